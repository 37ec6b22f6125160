"""How the commands set a plan beside usual traffic."""

import math
from typing import TYPE_CHECKING

from jaxalloc._words import number
from jaxalloc.scripts import _output as output
from jaxalloc.scripts._promise import shows_long_run

if TYPE_CHECKING:
    import polars as pl

    from jaxalloc._io.files.problem_file import ProblemFile
    from jaxalloc._solution import Solution

_WEEK = {"hour": 168.0, "day": 7.0, "week": 1.0}
# A change below this part of usual traffic is the solver's error.
NO_CHANGE = 1e-6


def usual_period(opened: "ProblemFile") -> float:
    """A week where the unit is known; else the power of ten near a tenth of 1/δ, at most 1."""
    problem = opened.problem
    plain = min(1.0, 10.0 ** round(math.log10(0.1 / float(problem.discount_rate))))
    period = _WEEK.get((opened.time_unit or "").lower().removesuffix("s"), plain)
    return period if problem.horizon is None else min(period, float(problem.horizon))


def warn_of_doubts(opened: "ProblemFile", solution: "Solution") -> None:
    """Warn of an NPV that rests on an assumed capacity, and of a plan far from usual traffic."""
    from jaxalloc._plan import checked_period, plan_from
    from jaxalloc.solvers._gain import beyond_usual

    if not shows_long_run(opened):
        output.warn(
            "Capacity was not fitted, so the data do not support these figures over endless time. "
            "`jaxalloc plan` gives those of the coming period."
        )
    problem = solution.problem
    if problem.usual_traffic is not None and problem.max_ratio is None:
        first = plan_from(solution, checked_period(problem, usual_period(opened)))
        if warning := beyond_usual(first):
            output.warn(warning)


def limit_prices_words(limit_prices: dict[str, float]) -> str:
    """What easing each limit would earn, the dearest first."""
    dearest_first = sorted(limit_prices.items(), key=lambda pair: -pair[1])
    listed = ", ".join(f"{number(gain, 3)} for {key}" for key, gain in dearest_first)
    return f"A limit that is 1 % easier in this period would add revenue of {listed}."


def show_limit_prices(limit_prices: dict[str, float]) -> None:
    """Print that, if any limit binds."""
    if limit_prices:
        output.say(f"\n{limit_prices_words(limit_prices)}")


def show_changes(table: "pl.DataFrame", top: int) -> None:
    """Print who gains the most traffic and who loses the most."""
    import polars as pl

    change = pl.col("traffic") - pl.col("usual_traffic")
    first = ("name", "usual_traffic", "traffic", "ratio")
    shown = table.select(*first, pl.exclude(*first, "share"))
    formats = {"ratio": lambda ratio: "new" if ratio is None else f"{ratio:.2f}"}
    for words, sign in (("gain", 1), ("lose", -1)):
        is_changed = sign * change > NO_CHANGE * pl.col("usual_traffic")
        rows = shown.filter(is_changed).sort(-sign * change)
        moved = number(round(rows.select((sign * change).sum()).item(), 2), 3)
        title = f"{len(rows):,} of {len(table):,} creators {words} traffic, {moved} in all"
        output.show_table(rows, title, top=top, formats=formats)
