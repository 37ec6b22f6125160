"""How finely a history counts followers."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxalloc._io.history.read import History

# Above this a float cannot hold every whole number, so any value would pass for a count.
_LARGEST_COUNT = 2.0**53
_MOST_DIGITS = 15
# No platform shows fewer significant figures. Without this, counts of 0 to 9 would seem rounded.
_FEWEST_FIGURES = 2
# A step is believed once the latest gains end in this many zeros that a finer step would not
# explain. Chance gives that once in a thousand times.
_TELLING_ZEROS = 3
# Followers that are not whole numbers are taken to be known to this part of their range.
_RESOLUTION = 1e-4
# The variance of the difference of two counts, each rounded to a step of 1: twice 1/12.
ROUNDING_VARIANCE = 1 / 6


@dataclass(frozen=True)
class Counting:
    """The range and resolution of each creator's followers.

    Attributes:
        lowest, highest: the extremes in its history.
        steps: the step to which each row is rounded; 0 if it is not.
        rounding: that of each creator's last row.
        unit: the least change that could have been seen.
        least_change: the same where nothing is rounded: one follower, if they are counted.
        is_counted: whether followers are whole numbers, and so carry count noise.
    """

    lowest: Float[np.ndarray, " creators"]
    highest: Float[np.ndarray, " creators"]
    steps: Float[np.ndarray, " rows"]
    rounding: Float[np.ndarray, " creators"]
    unit: Float[np.ndarray, " creators"]
    least_change: float
    is_counted: bool


def counting_of(history: History) -> Counting:
    """Find from the values themselves whether, and how, followers were rounded."""
    followers = history.followers
    first_rows = np.flatnonzero(history.first)
    lowest = np.minimum.reduceat(followers, first_rows)
    highest = np.maximum.reduceat(followers, first_rows)
    is_counted = bool(np.all(followers == np.rint(followers)) and followers.max() < _LARGEST_COUNT)
    if is_counted:
        power = np.maximum(_power_of_totals(followers), _power_of_gains(history))
        steps = np.where(power > 0, 10.0**power, 0.0)
        least_change = 1.0
    else:
        steps = np.zeros(len(followers))
        least_change = _RESOLUTION * ((highest - lowest).mean() or highest.mean())
    rounding = steps[history.last]
    return Counting(
        lowest=lowest,
        highest=highest,
        steps=steps,
        rounding=rounding,
        unit=np.maximum(rounding, least_change),
        least_change=least_change,
        is_counted=is_counted,
    )


def _power_of_totals(followers: np.ndarray) -> np.ndarray:
    """The power of ten to which each row is rounded, if all have a fixed step or a few figures."""
    values = np.unique(followers[followers > 0])
    if len(values) < 2:
        return np.zeros(len(followers))
    zeros = _trailing_zeros(values)
    figures = max(_FEWEST_FIGURES, (_digits(values) - zeros).max())
    return np.maximum(_digits(followers.clip(1)) - figures, zeros.min())


def _power_of_gains(history: History) -> np.ndarray:
    """The same, by the creator's latest gains up to each row.

    Totals that were summed from rounded gains need not look round. Nor need the step be fixed: it
    grows with the creator, and a platform may begin to round on any day.
    """
    gain = history.gain
    changes = np.flatnonzero(gain)
    zeros, creator = _trailing_zeros(gain[changes]), history.creator[changes]
    earlier_changes = np.arange(len(changes)) - np.searchsorted(creator, creator)
    shared_zeros, power = zeros, np.zeros(len(gain))
    for count in range(1, _TELLING_ZEROS + 1):
        has_enough = earlier_changes >= count - 1
        shared_zeros = np.minimum(shared_zeros, np.roll(zeros, count - 1)) * has_enough
        by_chance = (_TELLING_ZEROS - 1) // count
        power[changes] = np.maximum(power[changes], shared_zeros - by_chance)
    is_news = (gain != 0) | history.first
    return power[np.maximum.accumulate(np.arange(len(gain)) * is_news)]


def _trailing_zeros(values: np.ndarray) -> np.ndarray:
    whole = values.astype(np.int64)
    return np.sum([whole % 10**power == 0 for power in range(1, _MOST_DIGITS + 1)], axis=0)


def _digits(values: np.ndarray) -> np.ndarray:
    return np.floor(np.log10(values)) + 1
