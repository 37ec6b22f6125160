"""Compute all that a report says."""

from dataclasses import dataclass

from jaxalloc._errors import InputError
from jaxalloc._io.files.problem_file import ProblemFile
from jaxalloc._plan import Plan, checked_period
from jaxalloc._results.calibration import Outlook
from jaxalloc._solution import Solution
from jaxalloc.scripts._gain import usual_period
from jaxalloc.solvers._admission import Admission, admission
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._calibration.outlook.decision import outlook
from jaxalloc.solvers._compare import Comparison, compare
from jaxalloc.solvers._gain import Gain, gain_by_width, gain_over_usual
from jaxalloc.solvers._plan import plan as make_plan
from jaxalloc.solvers._sensitivities import Sensitivity, sensitivities
from jaxalloc.solvers._solve import solve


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
    upper_bound: float
    over_usual: Gain | None
    by_width: dict[float, float]

    @property
    def gain(self) -> float:
        """What the optimum earns over today's rule."""
        return float(self.solution.npv) - self.comparison.policies[self.baseline].npv

    @property
    def expected_part(self) -> float:
        """The part of the model's gain over usual traffic that a fitted problem should deliver."""
        expected, modelled = self.outlook and self.outlook.gain_over_usual, self.over_usual
        if not expected or not modelled or modelled.long_run <= 0:
            return 1.0
        return expected.value / modelled.long_run


def gather(
    opened: ProblemFile,
    period: float | None,
    baseline: str | None,
    tolerance: float | None,
    progress: Progress,
) -> Findings:
    """Solve, plan, compare and differentiate; for a calibrated problem, also weigh the draws."""
    problem, record = opened.problem, opened.calibration
    has_usual = problem.usual_traffic is not None
    if baseline == "usual" and not has_usual:
        raise InputError("The problem has no usual_traffic. Add it, or choose another --baseline.")

    def stage(start: float, length: float) -> Progress:
        return lambda fraction, words: progress(start + length * fraction, words)

    length = checked_period(problem, usual_period(opened) if period is None else period)
    plan = make_plan(problem, length, tolerance=tolerance, progress=stage(0, 0.2), throw=False)
    solution = plan.solution or solve(problem, throw=False)
    comparison = compare(problem, solution=solution, progress=stage(0.2, 0.3))
    by_width = gain_by_width(plan, stage(0.5, 0.2)) if has_usual else {}
    progress(0.7, "differentiating")
    return Findings(
        opened,
        solution,
        plan,
        comparison,
        baseline or ("usual" if has_usual else "proportional"),
        sensitivities(solution),
        admission(problem) if solution.index is not None else None,
        outlook(problem, record, float(length), solution, stage(0.8, 0.15)) if record else None,
        float(solution.upper_bound),
        gain_over_usual(plan, float(solution.npv)) if has_usual else None,
        by_width,
    )
