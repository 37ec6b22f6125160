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
# Followers that are not whole numbers are taken to be known to this part of their range.
_RESOLUTION = 1e-4
# The variance of the difference of two counts, each rounded to a step of 1: twice 1/12.
ROUNDING_VARIANCE = 1 / 6


@dataclass(frozen=True)
class Counting:
    """The range and resolution of each creator's followers.

    Attributes:
        lowest, highest: the extremes in its history.
        rounding: the step to which they are rounded; 0 if they are not.
        unit: the least change that could have been seen.
        is_counted: whether followers are whole numbers, and so carry count noise.
    """

    lowest: Float[np.ndarray, " creators"]
    highest: Float[np.ndarray, " creators"]
    rounding: Float[np.ndarray, " creators"]
    unit: Float[np.ndarray, " creators"]
    is_counted: bool


def counting_of(history: History) -> Counting:
    """Find from the values themselves whether, and how, followers were rounded."""
    followers = history.followers
    first_rows = np.flatnonzero(history.first)
    lowest = np.minimum.reduceat(followers, first_rows)
    highest = np.maximum.reduceat(followers, first_rows)
    is_counted = bool(np.all(followers == np.rint(followers)) and followers.max() < _LARGEST_COUNT)
    if is_counted:
        rounding = _rounding_steps(followers, highest)
        least_change = 1.0
    else:
        rounding = np.zeros_like(highest)
        least_change = _RESOLUTION * ((highest - lowest).mean() or highest.mean())
    return Counting(
        lowest=lowest,
        highest=highest,
        rounding=rounding,
        unit=np.maximum(rounding, least_change),
        is_counted=is_counted,
    )


def _rounding_steps(followers: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """The step at each creator's size. Platforms round to a fixed step or to a few figures."""
    values = np.unique(followers[followers > 0]).astype(np.int64)
    if len(values) < 2:
        return np.zeros_like(highest)
    is_multiple = [values % 10**power == 0 for power in range(1, _MOST_DIGITS + 1)]
    trailing_zeros = np.sum(is_multiple, axis=0)
    figures = max(_FEWEST_FIGURES, (_digits(values) - trailing_zeros).max())
    power = np.maximum(_digits(highest.clip(1)) - figures, trailing_zeros.min())
    return np.where(power > 0, 10.0**power, 0.0)


def _digits(values: np.ndarray) -> np.ndarray:
    return np.floor(np.log10(values)) + 1
