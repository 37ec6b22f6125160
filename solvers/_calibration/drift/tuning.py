"""The tuning numbers of the drifting level.

docs/methods/tuning.md says which of them matter, from the study `calibration`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class DriftTuning:
    """The smoothed rates, and their weight beside the spreadsheet's."""

    # Of the `fastest` rates, which have the shortest half-lives, the model takes the mean of the
    # `lowest`. These two and `fewest_changes` are chosen by benchmarks/forecast_settings.py.
    fastest: int = 4
    lowest: int = 3
    # With a recent gain of fewer visible changes, the model's rate would be mostly its priors. It
    # is then at most the spreadsheet's.
    fewest_changes: float = 1.0
    # A gain may differ from the expected one by this many times the sum of that, the mean error and
    # one step of rounding. Below 1 an ordinary step would be cut. Above 2, bursts on real panels
    # lift the rate for longer than they last.
    outlier: float = 1.5
    # In horizons: the half-life of the running means by which outliers are judged.
    slow_half_life: float = 2
    # While a rounded count of followers stands still, it is taken to have gained at most this part
    # of a step of rounding.
    most_of_a_step: float = 0.8
    # A dormant creator's views are credited with at most so many steps of rounding, and so many
    # followers: where five are expected, none come less than once in a hundred times.
    most_steps_unseen: float = 2.0
    most_followers_unseen: float = 5.0
    # While the last period bears it out, a rate is at least this part of the plain recent one. Some
    # surges last, and raising a creator wins far more if one does than it loses if it does not.
    part_of_a_surge: float = 0.5
    # Rates bend away from zero at this part of the panel's, so that creators who lose followers
    # stay in order.
    soft_floor: float = 0.01

    # The spreadsheet starts with the weight of this many independent forecasts.
    prior_forecasts: float = 20
    # The first third of a history is not scored: its forecasts had far less to go on than the next.
    warm_up: float = 1 / 3
    # The most past forecasts that are scored. More hardly move the result.
    most_cases: int = 6_000

    # The spread of the creators' rates is taken at so many standard errors from its estimate, which
    # are the ends of a 95 % interval.
    margin: float = 2.0


@dataclass(frozen=True)
class SpreadTuning:
    """The uncertainty of a level."""

    # Ranges are also tested this many horizons ahead, where the history holds two such spans.
    longer_leads: tuple[int, ...] = (2, 3)
    # Rates may agree by chance, so a level is taken to be uncertain by at least this part. The
    # quantiles of past errors set the overall width, so it is not tuned.
    least_relative_error: float = 0.25
    # The relative error of a whole panel's gain where no past forecast shows it, and the most.
    untested_common_error: float = 0.5
    most_common_error: float = 1.0
    # The relative variance of a rate of which nothing is known, as under Jeffreys's prior.
    most_doubt: float = 2.0
    # With a wider log-normal law, a few draws would hold all of its mean.
    most_log_spread: float = 1.5


DRIFT = DriftTuning()
SPREAD = SpreadTuning()
