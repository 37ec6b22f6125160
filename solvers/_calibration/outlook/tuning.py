"""The tuning numbers of forecasts and backtests."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OutlookTuning:
    """How much of the past a verdict needs, and how ranges widen."""

    # A year of monthly forecasts. Older ones say little of the fit of today.
    most_cuts: int = 12
    # With fewer cuts or forecast rows than these, a verdict would be chance.
    fewest_cuts: int = 2
    fewest_rows: int = 30
    # A smaller lead than this over a baseline is not called a win.
    margin: float = 0.05
    # In standard errors.
    significant: float = 2.0

    # Fewer dates give no interval worth the name, and among fewer creators one decides everything.
    fewest_cuts_for_plans: int = 3
    fewest_creators: int = 8
    # A large panel keeps only its last cuts, so that its problem file stays of a size.
    most_cells: int = 300_000

    # The sample size at which observed quantiles count as much as the normal ones.
    prior_cases: float = 40
    # Past the longest horizon tested, a range widens by this power of time. It lies between an
    # error that the scale already covers (0) and one that is all a random walk (½).
    widening: float = 0.25


OUTLOOK = OutlookTuning()
