"""Compute all that a report says."""

from dataclasses import dataclass

from jaxalloc import InputError, Solution
from jaxalloc._creators.plan import checked_period, plan_from
from jaxalloc._creators.problem import extensions, has_ratios
from jaxalloc._io.files.problem_file import ProblemFile
from jaxalloc.scripts._answer.assessment import JudgedPlan, assess
from jaxalloc.scripts._answer.gain import usual_period
from jaxalloc.scripts._answer.measured import lift_to_plan_with
from jaxalloc.scripts._answer.promise import has_revenue, shows_long_run, year_of
from jaxalloc.solvers import (
    Admission,
    Comparison,
    Measurement,
    Outlook,
    Plan,
    admission,
    compare,
    solve,
)
from jaxalloc.solvers import plan as make_plan
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._gain import Gain, gain_by_width
from jaxalloc.solvers._sensitivities import gains_per_percent


@dataclass(frozen=True)
class Findings:
    """The results for one problem file. `baseline` names today's rule in the comparison."""

    judged: JudgedPlan
    solution: Solution
    comparison: Comparison
    baseline: str
    per_percent: dict[str, float]
    admission: Admission | None
    by_width: dict[float, Gain]

    @property
    def opened(self) -> ProblemFile:
        return self.judged.opened

    @property
    def plan(self) -> Plan:
        return self.judged.plan

    @property
    def outlook(self) -> Outlook | None:
        return self.judged.outlook

    @property
    def changes_nothing(self) -> bool:
        return self.judged.advice.change_nothing

    @property
    def is_against_usual(self) -> bool:
        """Whether the page shows changes to usual traffic, and not a schedule."""
        return has_ratios(self.plan.problem) or self.changes_nothing

    @property
    def gain(self) -> float:
        """What the optimum earns over today's rule."""
        return float(self.solution.npv) - self.comparison.policies[self.baseline].npv

    @property
    def shows_long_run(self) -> bool:
        """Whether the page gives figures over endless time."""
        return shows_long_run(self.opened)

    @property
    def counts_followers(self) -> bool:
        """Whether gains are given in followers, since revenue is unknown."""
        return not has_revenue(self.opened)

    @property
    def expected_part(self) -> float:
        """The part of the model's gain over usual traffic that a fitted problem should win."""
        if self.outlook is None or self.judged.gain is None:
            return 1.0
        ahead = self.outlook
        expected = ahead.gain_over_usual if self.shows_long_run else ahead.gain_in_year
        expected = ahead.extra_followers if self.counts_followers else expected
        modelled = self.headline_gain(self.judged.gain)
        return expected.value / modelled if expected and modelled > 0 else 1.0

    def headline_gain(self, gain: Gain) -> float:
        """The extra followers, or else revenue: in the long run, or else over twelve months."""
        if self.counts_followers:
            return gain.followers
        if self.shows_long_run:
            return gain.long_run
        return gain.in_period if gain.in_year is None else gain.in_year


def gather(
    opened: ProblemFile,
    period: float | None,
    baseline: str | None,
    tolerance: float | None,
    progress: Progress,
    lift: Measurement | None = None,
) -> Findings:
    """Solve, plan, compare and differentiate; for a calibrated problem, also weigh the draws.

    A `lift` that a trial measured takes the place of the problem's own.
    """
    problem, record = opened.problem, opened.calibration
    has_usual = problem.usual_traffic is not None
    if baseline == "usual" and not has_usual:
        raise InputError("The problem has no usual_traffic. Add it, or choose another --baseline.")
    lift = lift if has_usual else None
    if lift is not None:
        problem = problem.replace(lift=lift_to_plan_with(lift))

    def stage(start: float, end: float) -> Progress:
        return lambda fraction, words: progress(start + (end - start) * fraction, words)

    year = year_of(opened)
    length = checked_period(problem, usual_period(opened) if period is None else period)
    if extensions(problem):
        plan = make_plan(problem, length, tolerance=tolerance, progress=stage(0, 0.2), throw=False)
    else:
        # The page needs the whole exact solution, so the plan need not compile a search of its own.
        plan = plan_from(solve(problem, tolerance=tolerance, throw=False), length)
    solution = plan.solution or solve(problem, throw=False)
    ahead = None
    if record is not None:
        from jaxalloc.solvers._calibration.outlook.decision import outlook  # Loads SciPy.

        ahead = outlook(problem, record, float(length), solution, stage(0.2, 0.4), lift)
    judged = assess(opened, plan, ahead)
    comparison = compare(problem, solution=solution, progress=stage(0.4, 0.7), rough=True)
    has_widths = has_usual and not judged.advice.change_nothing
    by_width = gain_by_width(plan, year, stage(0.7, 0.9)) if has_widths else {}
    progress(0.9, "differentiating")
    return Findings(
        judged=judged,
        solution=solution,
        comparison=comparison,
        baseline=baseline or ("usual" if has_usual else "proportional"),
        per_percent=gains_per_percent(solution) if shows_long_run(opened) else {},
        admission=admission(problem) if solution.index is not None else None,
        by_width=by_width,
    )
