"""What a plan gains over usual traffic, and how that depends on the width of its limits."""

from dataclasses import dataclass

import numpy as np

from jaxalloc._errors import InputError
from jaxalloc._flow import under_usual_traffic, usual_npv
from jaxalloc._plan import Plan
from jaxalloc._problem import Problem, anonymous, each
from jaxalloc._revenue import follower_worth
from jaxalloc._status import Status
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._plan import plan as make_plan

_WIDTHS = (1.1, 1.25, 1.5, 2.0, 3.0, 5.0)
_FAR = 10.0


@dataclass(frozen=True)
class Gain:
    """What the model gains over usual traffic.

    Attributes:
        usual_npv: the NPV of usual traffic.
        long_run: the whole schedule's NPV less that.
        in_period: the part that the period secures: its extra advertising revenue, and all the
            future fees of its extra followers.
        followers: those extra followers.
    """

    usual_npv: float
    long_run: float
    in_period: float
    followers: float


def gain_over_usual(plan: Plan, npv: float) -> Gain:
    """The gain of a plan whose problem has usual traffic, given the NPV of its whole schedule."""
    problem = anonymous(plan.problem)
    anyway = under_usual_traffic(problem, np.asarray(plan.period))[1]
    extra = np.asarray(each(problem, "count") * (plan.followers_after - anyway))
    views = plan.traffic - plan.usual_traffic + follower_worth(problem) * extra  # type: ignore[operator]
    usual = float(usual_npv(problem))
    return Gain(usual, npv - usual, float(problem.capability @ views), float(extra.sum()))


def beyond_usual(plan: Plan) -> str | None:
    """A warning where a plan without a cap goes far beyond what creators get today."""
    if plan.ratio is None:
        return None
    ratio, is_free = np.asarray(plan.ratio), np.isinf(each(plan.problem, "max_ratio"))
    if (most := ratio[np.isfinite(ratio) & is_free].max(initial=0)) <= _FAR:
        return None
    return (
        f"This is the unlimited optimum: it gives a creator up to {most:,.0f} times its usual "
        f"traffic, and {(ratio == 0).sum():,} creators none. No history supports that. For a plan "
        "that can be run, add --min-ratio 0.5 --max-ratio 2."
    )


def gain_by_width(plan: Plan, progress: Progress) -> dict[float, float]:
    """The long-run gain within 1/w to w times usual traffic, for each w that can be met."""
    problem, gains = anonymous(plan.problem), {}
    usual = float(usual_npv(problem))
    for done, width in enumerate(_WIDTHS):
        progress(done / len(_WIDTHS), f"trying limits of {1 / width:.2g} to {width:g}")
        try:
            limited: Problem = problem.replace(min_ratio=1 / width, max_ratio=width)
        except InputError:
            continue  # Share limits clash with so narrow a band.
        # The period is kept only so that what is compiled serves again.
        found = make_plan(limited, plan.period, throw=False).solution
        if found is not None and found.status == Status.converged:
            gains[width] = float(found.npv) - usual
    return gains
