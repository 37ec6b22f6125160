"""What the simple rules cost, against the optimum."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.display import Tabular
from jaxalloc._core.status import raise_unless_converged
from jaxalloc._creators.policy import Policy
from jaxalloc._creators.problem import (
    Problem,
    each,
    extensions,
    has_joint_limits,
    is_narrow,
    select,
    unchecked,
)
from jaxalloc._creators.solution import Solution
from jaxalloc._policies.measured import MeasuredGrowth
from jaxalloc._policies.scores import FollowerBase, FollowerGrowth
from jaxalloc._policies.splits import EvenSplit, Myopic, Proportional, UsualTraffic
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._index.rule import IndexRule
from jaxalloc.solvers._score import score, tolerance_for
from jaxalloc.solvers._solve import solve
from jaxalloc.solvers._tuning import COMPARISON

if TYPE_CHECKING:
    import polars as pl

# The short scans: r̂ in units of one over the median capacity, and κ in units of r/δ.
_WEIGHT_SCAN = np.concatenate([-np.logspace(3, -3, 25), [0, 0.1, 10]])
_KAPPA_SCAN = np.append(0, np.logspace(-2, 2, 9))


class Standing(eqx.Module):
    """How one policy does.

    Attributes:
        policy: the policy, with its parameter if that was tuned.
        npv: its discounted revenue.
        gap: the paper's measure, (optimal NPV − NPV)/NPV, as a fraction.
        followers: each creator's followers in the long run; of one member for a type.
        total_followers: their sum over all creators.
        gini: their Gini coefficient: 0 if all have as many, close to 1 if one has all.
        top_share: the largest creator's part of them.
    """

    policy: Policy
    npv: float
    gap: float
    followers: Float[Array, " creators"]
    total_followers: float
    gini: float
    top_share: float


class Comparison(Tabular):
    """The optimal `solution`, and the standing of each of the `policies` by name."""

    solution: Solution
    policies: dict[str, Standing]

    def to_frame(self) -> "pl.DataFrame":
        """One row a policy; `parameter` is r̂ or κ where the policy has one.

        With usual traffic there is also `gain_over_usual`.
        """
        import polars as pl

        figures = ("npv", "gap", "total_followers", "gini", "top_share")
        rows = [
            {"policy": name, "parameter": _parameter(standing.policy)}
            | {figure: getattr(standing, figure) for figure in figures}
            for name, standing in self.policies.items()
        ]
        frame = pl.DataFrame(rows, schema_overrides={"parameter": pl.Float64})
        if "usual" not in self.policies:
            return frame
        return frame.with_columns(gain_over_usual=pl.col("npv") - self.policies["usual"].npv)

    def _headline(self) -> str:
        return f"Policies against the optimum, which was found by {self.solution.method}"


def compare(
    problem: Problem,
    *,
    weight: float | None = None,
    kappa: float | None = None,
    noise: float | None = None,
    solution: Solution | None = None,
    progress: Progress | None = None,
    rough: bool = False,
) -> Comparison:
    """Score the heuristics against the optimum.

    The policies are `optimal`, `myopic`, `follower_base`, `follower_growth`, `even_split` and
    `proportional`; also `usual` where usual traffic is known, `even_types` where there are types,
    and `index_rule` outside the base model, unless limits are narrow. The rules obey the limits.

    Args:
        problem: the platform.
        weight: r̂ of the follower-base rule; tuned unless given.
        kappa: κ of the follower-growth rule; tuned unless given.
        noise: if given, `measured_growth` is added, with this much noise in its measurements.
        solution: the optimum, if it is already at hand.
        progress: called with the fraction done and a few words.
        rough: score the rules to about three digits, and tune them by a scan, which may miss a
            narrow peak. That compiles far less.
    """
    report = progress or (lambda fraction, words: None)

    def stage(number: int, words: str) -> Progress:
        """The progress within one of the four stages."""
        return lambda fraction, _: report((number + fraction) / 4, words)

    # Built first, so that a bad value is refused before the long work.
    base, growth = FollowerBase(weight or 0.0), FollowerGrowth(kappa or 0.0)
    MeasuredGrowth(growth.kappa, noise=noise or 0.0)
    best = solution or solve(problem, progress=stage(0, "solving"))
    sample = _sample(problem)
    if weight is None:
        base = _tuned(sample, base, stage(1, "tuning follower-base"), rough)
    if kappa is None:
        growth = _tuned(sample, growth, stage(2, "tuning follower-growth"), rough)
    rules: dict[str, Policy] = {
        "myopic": Myopic(),
        "follower_base": base,
        "follower_growth": growth,
    }
    if noise is not None:
        rules["measured_growth"] = MeasuredGrowth(growth.kappa, noise=noise)
    if extensions(problem) and problem.growth is None and not is_narrow(problem):
        rules["index_rule"] = IndexRule()
    rules |= {"even_split": EvenSplit(), "proportional": Proportional()}
    if problem.usual_traffic is not None:
        rules["usual"] = UsualTraffic()

    policies = {"optimal": _standing(best, best.policy, best.npv, best.ceiling)}
    if problem.count is not None and problem.types != "even":
        even = solve(unchecked(problem, types="even"))
        policies["even_types"] = _standing(best, even.policy, even.npv, even.ceiling)
    for done, (name, rule) in enumerate(rules.items()):
        stage(3, f"scoring {name}")(done / len(rules), "")
        scored = score(problem, rule, tolerance_for(problem), rough)
        raise_unless_converged(scored, scored.status)
        policies[name] = _standing(best, rule, scored.npv, scored.followers)
    return Comparison(solution=best, policies=policies)


def _tuned(problem: Problem, rule: Any, progress: Progress, rough: bool) -> Any:
    if problem.size <= COMPARISON.smooth and not is_narrow(problem) and not rough:
        from jaxalloc.solvers._search import search  # Loads optax.

        return search(problem, rule, progress=progress).policy
    from scipy.optimize import minimize_scalar

    if isinstance(rule, FollowerGrowth):
        scan = _KAPPA_SCAN * float(problem.fee / problem.discount_rate)
    else:
        scan = _WEIGHT_SCAN / np.median(problem.capacity)
    tried: dict[float, float] = {}

    def loss(place: float) -> float:
        """Minus the NPV at a place in the scan, which is geometric between values of one sign."""
        low, high = scan[int(place)], scan[int(np.ceil(place))]
        part = place % 1
        value = low * (high / low) ** part if low * high > 0 else low + (high - low) * part
        tried[value] = float(score(problem, type(rule)(value), tolerance_for(problem), rough).npv)
        progress(min(len(tried) / (len(scan) + COMPARISON.refining_tries), 1), "tuning")
        return -tried[value]

    peak = int(np.argmin([loss(place) for place in range(len(scan))]))
    bounds = (max(peak - 1, 0), min(peak + 1, len(scan) - 1))
    options = {"xatol": COMPARISON.refining_tolerance, "maxiter": COMPARISON.refining_tries}
    minimize_scalar(loss, bounds=bounds, options=options)
    return type(rule)(max(tried, key=tried.__getitem__))


def _sample(problem: Problem) -> Problem:
    """A stand-in of bounded size to tune on: each entry stands for a run of similar capability."""
    has_floors = problem.min_share is not None or problem.min_traffic is not None
    if problem.size <= COMPARISON.many or has_floors or has_joint_limits(problem):
        return problem
    order = np.argsort(-np.asarray(problem.capability), kind="stable")
    starts = np.linspace(0, problem.size, COMPARISON.tuning_size, endpoint=False).astype(int)
    count = np.add.reduceat(np.asarray(each(problem, "count"))[order], starts)
    return unchecked(select(problem, order[starts]), count=count)


def _standing(best: Solution, policy: Policy, npv: Array, followers: Array) -> Standing:
    order = np.argsort(np.asarray(followers))
    count = np.asarray(each(best.problem, "count"))[order]
    sizes = np.asarray(followers)[order]
    total = float(count @ sizes)
    # One minus twice the area under the Lorenz curve.
    lorenz = np.cumsum(count * sizes) - count * sizes / 2
    gini = 1 - 2 * float(count @ lorenz) / (count.sum() * total) if total else 0.0
    return Standing(
        policy=policy,
        npv=float(npv),
        gap=float(best.npv) / float(npv) - 1,
        followers=followers,
        total_followers=total,
        gini=max(float(gini), 0.0),
        top_share=float(sizes[-1]) / total if total else 0.0,
    )


def _parameter(policy: Policy) -> float | None:
    value = getattr(policy, "weight", getattr(policy, "kappa", None))
    return None if value is None else float(value)
