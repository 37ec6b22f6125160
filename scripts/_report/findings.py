"""Compute all that a report says."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from jaxalloc._io.files.problem_file import ProblemFile
from jaxalloc._io.files.record import Outlook
from jaxalloc._solution import Solution
from jaxalloc.solvers._admission import Admission, admission
from jaxalloc.solvers._calibration.decision import outlook
from jaxalloc.solvers._compare import Comparison, compare
from jaxalloc.solvers._plan import Plan, checked_period, plan_from
from jaxalloc.solvers._sensitivities import Sensitivity, sensitivities
from jaxalloc.solvers._solve import solve

_WEEK = {"hour": 168.0, "day": 7.0, "week": 1.0}


@dataclass(frozen=True)
class Findings:
    """The results for one problem file. `baseline` names today's rule in the comparison."""

    opened: ProblemFile
    solution: Solution
    plan: Plan
    comparison: Comparison
    baseline: str
    sensitivities: list[Sensitivity]
    admission: Admission | None
    outlook: Outlook | None

    @property
    def gain(self) -> float:
        """What the optimum earns over today's rule."""
        return float(self.solution.npv) - self.comparison.policies[self.baseline].npv


def gather(
    opened: ProblemFile,
    period: float | None,
    baseline: str,
    tolerance: float | None,
    progress: Callable[[float, str], None],
) -> Findings:
    """Solve, plan, compare and differentiate; for a calibrated problem, also weigh the draws."""
    problem, record = opened.problem, opened.calibration

    def stage(start: float, length: float) -> Callable[[float, str], None]:
        return lambda fraction, words: progress(start + length * fraction, words)

    length = checked_period(problem, _usual_period(opened) if period is None else period)
    solution = solve(problem, tolerance=tolerance, progress=stage(0, 0.2), throw=False)
    comparison = compare(problem, solution=solution, progress=stage(0.2, 0.5))
    progress(0.7, "differentiating")
    return Findings(
        opened,
        solution,
        plan_from(solution, length),
        comparison,
        baseline,
        sensitivities(solution, tolerance),
        admission(problem) if solution.method == "index" else None,
        outlook(problem, record, float(length), solution, stage(0.8, 0.15)) if record else None,
    )


def _usual_period(opened: ProblemFile) -> float:
    """A week where the unit is known; else the power of ten near a tenth of 1/δ, at most 1."""
    problem = opened.problem
    plain = min(1.0, 10.0 ** round(math.log10(0.1 / float(problem.discount_rate))))
    period = _WEEK.get((opened.time_unit or "").lower().removesuffix("s"), plain)
    return period if problem.horizon is None else min(period, float(problem.horizon))
