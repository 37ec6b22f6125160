"""The experiments of the paper's section 6, on two evenly split types of five, swept by `vmap`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxalloc._creators.problem import Problem
from jaxalloc._policies.scores import FollowerBase, FollowerGrowth
from jaxalloc._policies.splits import Myopic
from jaxalloc.solvers._score import score
from jaxalloc.solvers._solve import solve
from jaxalloc.validation._problems import BASE

Values = dict[str, Any]

_BATCH = 32
_DEFAULTS = BASE | {"parameter": 0.0}
_WEIGHTS = np.concatenate([-np.geomspace(30, 3e-3, 21), [0, 0.01, 1]])
_SIDE = 8

AS_PRINTED = {"conversion": 20.0, "word_of_mouth": 1.0}
EXTREME = {"capability": [15, 1.5], "fee": 0.2}
FIGURE_8 = {"capability": [5, 2.5]}


@dataclass(frozen=True)
class Result:
    """A policy over a sweep: its NPV, long-run followers, and the NPV's derivatives by name."""

    npv: np.ndarray
    followers: np.ndarray
    slopes: Values
    parameter: np.ndarray


@dataclass(frozen=True)
class Contest:
    """The optimum, the myopic rule and the tuned follower-base rule over one sweep of `values`."""

    values: Values
    optimal: Result
    myopic: Result
    tuned: Result


@dataclass(frozen=True)
class Scan:
    """One rule over its parameter, beside the optimum and the myopic rule."""

    rule: Result
    optimal: Result
    myopic: Result


@dataclass(frozen=True)
class Experiments:
    """All sweeps. Where a caption is in doubt, the reading as printed comes second."""

    capabilities: Contest
    weights: tuple[Scan, Scan]
    patience: tuple[Contest, Contest]
    growth: Contest
    kappas: tuple[Scan, Scan]
    true_kappa: Result
    ecosystem: Scan


def run_experiments() -> Experiments:
    """The data of Figures 3 to 8. The paper gives no ranges, so these are round ones."""
    capability = np.stack([np.linspace(1.6, 3, 15), np.full(15, 1.5)], axis=1)
    weights = np.concatenate([np.linspace(-1, 0, 121), np.linspace(0.01, 0.25, 7)])
    discount, fee = np.meshgrid(np.linspace(0.5, 2, _SIDE), np.linspace(0.5, 4, _SIDE))
    direct, spread = np.meshgrid(np.linspace(0.5, 4, _SIDE), np.linspace(2, 30, _SIDE))
    patience = {"discount_rate": discount, "fee": fee}
    kappas = np.linspace(0, 8, 161)
    return Experiments(
        capabilities=_contest(capability=capability),
        weights=(_scan(follower_base, weights), _scan(follower_base, weights, **AS_PRINTED)),
        patience=(_contest(**patience), _contest(**patience, **AS_PRINTED)),
        growth=_contest(conversion=direct, word_of_mouth=spread),
        kappas=(_scan(follower_growth, kappas), _scan(follower_growth, kappas, **EXTREME)),
        true_kappa=follower_growth(capability=capability, parameter=2.0),
        ecosystem=_scan(follower_base, weights, **FIGURE_8),
    )


def _swept(measure: Callable[[Problem, Array], tuple[Array, Array]]) -> Callable[..., Result]:
    """Make a function of one problem into one of broadcast arrays, with a single compilation."""

    def one(values: Values) -> tuple[Array, Array]:
        fields = {name: value for name, value in values.items() if name != "parameter"}
        return measure(Problem(**fields, count=5, types="even"), values["parameter"])

    batched = jax.jit(jax.vmap(jax.value_and_grad(one, has_aux=True)))

    def sweep(**changes: Any) -> Result:
        given = {name: np.asarray(value, float) for name, value in (_DEFAULTS | changes).items()}
        own = {name: np.shape(value) for name, value in _DEFAULTS.items()}
        shape = np.broadcast_shapes(
            *(one.shape[: one.ndim - len(own[name])] for name, one in given.items())
        )
        flat = {
            name: np.broadcast_to(value, shape + own[name]).reshape(-1, *own[name])
            for name, value in given.items()
        }
        count = len(flat["fee"])
        batches = np.arange(count + -count % _BATCH).reshape(-1, _BATCH) % count
        parts = [batched({name: value[rows] for name, value in flat.items()}) for rows in batches]
        (npv, followers), slopes = jax.tree.map(
            lambda *leaves: np.concatenate(leaves)[:count].reshape(shape + leaves[0].shape[1:]),
            *parts,
        )
        return Result(npv, followers, slopes, flat["parameter"].reshape(shape))

    return sweep


def _optimum(problem: Problem, _: Array) -> tuple[Array, Array]:
    solution = solve(problem, throw=False)
    return solution.npv, solution.ceiling


def _rule(make: Callable[[Array], Any]) -> Callable[..., Result]:
    def measure(problem: Problem, parameter: Array) -> tuple[Array, Array]:
        outcome = score(problem, make(parameter))
        return outcome.npv, outcome.followers

    return _swept(measure)


optimal, myopic = _swept(_optimum), _rule(lambda _: Myopic())
follower_base, follower_growth = _rule(FollowerBase), _rule(FollowerGrowth)


def _scan(rule: Callable[..., Result], parameters: np.ndarray, **values: Any) -> Scan:
    return Scan(rule(parameter=parameters, **values), optimal(**values), myopic(**values))


def _contest(**values: Any) -> Contest:
    """Tune r̂ at each point: a scan, and then halving on the sign of the derivative."""
    best = optimal(**values)
    scan = follower_base(parameter=_WEIGHTS.reshape(-1, *(1,) * best.npv.ndim), **values)
    peak = scan.npv.argmax(axis=0)
    low, high = (_WEIGHTS[(peak + side).clip(0, len(_WEIGHTS) - 1)] for side in (-1, 1))
    weight, npv = _WEIGHTS[peak], scan.npv.max(axis=0)
    for _ in range(12):
        trial = follower_base(parameter=(low + high) / 2, **values)
        rising = trial.slopes["parameter"] > 0
        low, high = np.where(rising, trial.parameter, low), np.where(rising, high, trial.parameter)
        weight, npv = np.where(trial.npv > npv, trial.parameter, weight), np.maximum(trial.npv, npv)
    return Contest(values, best, myopic(**values), follower_base(parameter=weight, **values))
