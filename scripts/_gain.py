"""How the commands set a plan beside usual traffic."""

import math
from typing import TYPE_CHECKING

from jaxalloc._words import number
from jaxalloc.scripts import _output as output

if TYPE_CHECKING:
    import polars as pl

    from jaxalloc._io.files.problem_file import ProblemFile
    from jaxalloc._solution import Solution
    from jaxalloc.solvers._gain import Gain

_WEEK = {"hour": 168.0, "day": 7.0, "week": 1.0}


def usual_period(opened: "ProblemFile") -> float:
    """A week where the unit is known; else the power of ten near a tenth of 1/δ, at most 1."""
    problem = opened.problem
    plain = min(1.0, 10.0 ** round(math.log10(0.1 / float(problem.discount_rate))))
    period = _WEEK.get((opened.time_unit or "").lower().removesuffix("s"), plain)
    return period if problem.horizon is None else min(period, float(problem.horizon))


def warn_if_unlimited(opened: "ProblemFile", solution: "Solution") -> None:
    """Name the flags that tame an optimum whose first period is far from usual traffic."""
    from jaxalloc._plan import checked_period, plan_from
    from jaxalloc.solvers._gain import beyond_usual

    problem = solution.problem
    if problem.usual_traffic is not None and problem.max_ratio is None:
        first = plan_from(solution, checked_period(problem, usual_period(opened)))
        if warning := beyond_usual(first):
            output.warn(warning)


def show_changes(table: "pl.DataFrame", top: int) -> None:
    """Print who gains the most traffic and who loses the most."""
    import polars as pl

    change = pl.col("traffic") - pl.col("usual_traffic")
    first = ("name", "usual_traffic", "traffic", "ratio")
    shown = table.select(*first, pl.exclude(*first, "share"))
    formats = {"ratio": lambda ratio: "new" if ratio is None else f"{ratio:.2f}"}
    for words, sign in (("gain", 1), ("lose", -1)):
        rows = shown.filter(sign * change > 1e-6 * pl.col("usual_traffic")).sort(-sign * change)
        moved = number(round(rows.select((sign * change).sum()).item(), 2), 3)
        title = f"{len(rows):,} of {len(table):,} creators {words} traffic, {moved} in all"
        output.show_table(rows, title, top=top, formats=formats)


def show_gain(gain: "Gain", period: float, is_fitted: bool) -> None:
    """Print the model's own gain. A fitted problem's is followed by what to expect of it."""
    opening = "If the fit were exact, the gain" if is_fitted else "The gain"
    followers = (
        f"{gain.followers:,.0f}" if abs(gain.followers) >= 100 else number(gain.followers, 3)
    )
    output.say(
        f"\n{opening} over usual traffic {'would be' if is_fitted else 'is'} "
        f"{number(gain.long_run, 4)} in the long run, or "
        f"{output.percent(gain.long_run / gain.usual_npv)}. The period of {period:g} secures "
        f"{number(gain.in_period, 4)} of it, with {followers} extra followers."
    )
