"""How the commands set a plan beside usual traffic."""

import math
from typing import TYPE_CHECKING

from jaxalloc.scripts._answer.promise import shows_long_run
from jaxalloc.scripts._terminal import output

if TYPE_CHECKING:
    from jaxalloc import Solution
    from jaxalloc._io.files.problem_file import ProblemFile

_WEEK = {"hour": 168.0, "day": 7.0, "week": 1.0}


def usual_period(opened: "ProblemFile") -> float:
    """A week where the unit is known; else the power of ten near a tenth of 1/δ, at most 1."""
    problem = opened.problem
    plain = min(1.0, 10.0 ** round(math.log10(0.1 / float(problem.discount_rate))))
    period = _WEEK.get((opened.time_unit or "").lower().removesuffix("s"), plain)
    return period if problem.horizon is None else min(period, float(problem.horizon))


def warn_of_doubts(opened: "ProblemFile", solution: "Solution") -> None:
    """Warn of an NPV that rests on an assumed capacity, and of a plan far from usual traffic."""
    from jaxalloc._creators.plan import checked_period, plan_from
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
