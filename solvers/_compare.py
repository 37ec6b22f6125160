"""What the simple rules cost, against the optimum."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._display import Tabular
from jaxalloc._policies.base import Policy
from jaxalloc._policies.measured import MeasuredGrowth
from jaxalloc._policies.scores import FollowerBase, FollowerGrowth
from jaxalloc._policies.splits import EvenSplit, Myopic, Proportional, UsualTraffic
from jaxalloc._problem import Problem, each, extensions, is_narrow, select, unchecked
from jaxalloc._solution import Solution
from jaxalloc._status import raise_unless_converged
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._index.rule import IndexRule
from jaxalloc.solvers._score import score
from jaxalloc.solvers._search import search
from jaxalloc.solvers._solve import solve

if TYPE_CHECKING:
    import polars as pl

_SMOOTH, _MANY, _TUNING_SIZE = 256, 4096, 1024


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
    """
    report = progress or (lambda fraction, words: None)

    def stage(start: float, words: str) -> Progress:
        return lambda fraction, _: report(start + fraction / 4, words)

    # Built first, so that a bad value is refused before the long work.
    base, growth = FollowerBase(weight or 0.0), FollowerGrowth(kappa or 0.0)
    MeasuredGrowth(growth.kappa, noise=noise or 0.0)
    best = solution or solve(problem, progress=stage(0, "solving"))
    sample = _sample(problem)
    if weight is None:
        base = _tuned(sample, base, stage(0.25, "tuning follower-base"))
    if kappa is None:
        growth = _tuned(sample, growth, stage(0.5, "tuning follower-growth"))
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
        report(0.75 + done / len(rules) / 4, f"scoring {name}")
        # Among many creators the integrator's errors average out, and its steps cost the most.
        outcome = score(problem, rule, 1e-5 if problem.size > _MANY else 1e-9)
        raise_unless_converged(outcome, outcome.status)
        policies[name] = _standing(best, rule, outcome.npv, outcome.followers)
    return Comparison(best, policies)


def _tuned(problem: Problem, rule: Any, progress: Progress) -> Any:
    if problem.size <= _SMOOTH and not is_narrow(problem):
        return search(problem, rule, progress=progress).policy
    from scipy.optimize import minimize_scalar

    # Among many creators no one switch shows in the NPV, so a short scan brackets its top.
    scan = np.concatenate([-np.logspace(3, -3, 25), [0, 0.1, 10]]) / np.median(problem.capacity)
    if isinstance(rule, FollowerGrowth):
        scan = np.append(0, np.logspace(-2, 2, 9)) * float(problem.fee / problem.discount_rate)
    tried: dict[float, float] = {}

    def loss(place: float) -> float:
        """At a place in the scan, which is geometric between values of one sign."""
        low, high = scan[int(place)], scan[int(np.ceil(place))]
        value = (
            low * (high / low) ** (place % 1)
            if low * high > 0
            else low + (high - low) * (place % 1)
        )
        tried[value] = float(score(problem, type(rule)(value)).npv)
        progress(min(len(tried) / (len(scan) + 10), 1), "tuning")
        return -tried[value]

    peak = int(np.argmin([loss(place) for place in range(len(scan))]))
    bounds = (max(peak - 1, 0), min(peak + 1, len(scan) - 1))
    minimize_scalar(loss, bounds=bounds, options={"xatol": 0.01, "maxiter": 10})
    return type(rule)(max(tried, key=tried.__getitem__))


def _sample(problem: Problem) -> Problem:
    """A stand-in of bounded size to tune on: each entry stands for a run of similar capability."""
    if problem.size <= _MANY or problem.min_share is not None:
        return problem
    order = np.argsort(-np.asarray(problem.capability), kind="stable")
    starts = np.linspace(0, problem.size, _TUNING_SIZE, endpoint=False).astype(int)
    count = np.add.reduceat(np.asarray(each(problem, "count"))[order], starts)
    return unchecked(select(problem, order[starts]), count=count)


def _standing(best: Solution, policy: Policy, npv: Array, followers: Array) -> Standing:
    order = np.argsort(np.asarray(followers))
    count, sizes = np.asarray(each(best.problem, "count"))[order], np.asarray(followers)[order]
    total = float(count @ sizes)
    # One minus twice the area under the Lorenz curve.
    lorenz = np.cumsum(count * sizes) - count * sizes / 2
    gini = 1 - 2 * float(count @ lorenz) / (count.sum() * total) if total else 0.0
    gap = float(best.npv) / float(npv) - 1
    top_share = float(sizes[-1]) / total if total else 0.0
    return Standing(policy, float(npv), gap, followers, total, max(float(gini), 0.0), top_share)


def _parameter(policy: Policy) -> float | None:
    value = getattr(policy, "weight", getattr(policy, "kappa", None))
    return None if value is None else float(value)
