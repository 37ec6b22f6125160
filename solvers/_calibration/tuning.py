"""The tuning numbers of the choice of a growth model, and of the fit of revenue.

docs/methods/tuning.md says which of them matter, from the study `calibration`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ModelChoiceTuning:
    """Which rows count, and which model a history gets."""

    # Fewer rows with traffic and no follower are an ordinary slow start. So are any that a steady
    # rate would bring with more than this chance: to skip those would credit a long tail with its
    # luck.
    idle_rows: int = 3
    idle_chance: float = 1e-3
    # Falls in followers above this part of the rises are more than corrections, and point to churn.
    many_falls: float = 0.2

    # Each cut costs the fixed curve a whole fit.
    curve_cuts: int = 3
    # A curve whose errors are below this part of the drifting level's is kept, whatever its
    # residuals.
    clear_lead: float = 0.98
    # Below this many visible changes, a level owes much to the panel's.
    own_changes: float = 4
    # By default there are 200 draws, or as many as make this many parameter sets over all creators.
    usual_draws: int = 200
    most_drawn_creators: int = 200_000
    # Without saturation, a creator has room for this many times the followers that all the
    # platform's traffic would win it in 1/δ. A rate then falls by under 1 % in the time that
    # counts.
    ample: float = 100

    # Three years of days. A longer or finer history has several rows in a period, to bound the
    # cost.
    most_periods: int = 1100
    # Three forecasts must fit into the later half of a history.
    horizons_a_history: int = 6


@dataclass(frozen=True)
class RevenueTuning:
    """The fit of capabilities and the fee."""

    # The panel's scatter counts as this many rows of each creator's, so that two rows that agree by
    # chance do not give an exact ratio.
    borrowed_rows: int = 4
    # A row's relative variance where no creator has two rows to show it.
    unknown_variance: float = 0.25
    # Added to the sum of squares of the log capabilities, so that a few creators who are alike are
    # not all pulled onto their mean.
    prior_squares: float = 0.5
    # The capability of a creator who earns nothing, as a part of the least among those who earn.
    no_earnings: float = 1e-3
    # Billing by a period's first, mean or last followers is believed only if it fits this many
    # times better than billing throughout. A choice left to the noise would add an error that no
    # interval shows.
    clearly_better: float = 1.5
    # From this many creators on, their scatter gives the fee's error.
    enough_creators: int = 8
    quadrature_points: int = 6


MODEL_CHOICE = ModelChoiceTuning()
REVENUE = RevenueTuning()
