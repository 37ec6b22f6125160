"""Leave a local optimum, by starting again from the creators' best responses to its prices.

If all creators took their responses at once, they would overshoot, as in a cobweb model. So after
the first round a random half does. Each round goes on from the last one's optimum, even if that was
worse, and the best is kept.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxalloc._core.checks import is_traced
from jaxalloc._core.numerics import positive_or_one, running_sum, tree_where
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval
from jaxalloc._creators.growth import peak
from jaxalloc._creators.problem import creators, each, effective_traffic, growth_rate
from jaxalloc._limits.limits import least_traffic
from jaxalloc._limits.pricing import Prices
from jaxalloc.solvers._runtime.compiling import compiled
from jaxalloc.solvers._transcription.creators.many.best_response import best_responses
from jaxalloc.solvers._transcription.creators.many.ddp import Rollout
from jaxalloc.solvers._transcription.creators.many.examine import Examination
from jaxalloc.solvers._transcription.creators.many.tuning import RESTARTS
from jaxalloc.solvers._transcription.creators.model import CreatorModel


class Ascended(NamedTuple):
    """A local optimum, and the steps that it took."""

    rollout: Rollout
    found: Examination
    steps: Any


class _Search(NamedTuple):
    """The best and the latest optimum, all rounds, and those since the last gain."""

    best: Ascended
    latest: Ascended
    rounds: Any
    idle_rounds: Any
    has_regrets: Any


def may_need_restarts(model: CreatorModel) -> bool:
    """Whether, as far as is known, some growth accelerates, under limits that responses resolve."""
    if model.problem.growth is not None:
        return False
    return is_traced(model) or bool(_accelerates_within_limits(model))


def restart(
    model: CreatorModel,
    nodes: Nodes,
    first: Ascended,
    ascend: Callable[[PerInterval, Any], Ascended],
    repeat: Callable[..., Any],
    tolerance: float,
    max_steps: int,
) -> Ascended:
    """The best optimum found, with the steps of all.

    `ascend(shares, steps so far)` optimises from some shares, and `repeat` is a while loop.
    """
    patience = RESTARTS.patience_for_few if len(model.floor) <= RESTARTS.few else RESTARTS.patience

    def goes_on(search: _Search) -> Any:
        has_time = (search.rounds < RESTARTS.most_rounds) & (search.latest.steps < max_steps)
        return search.has_regrets & (search.idle_rounds < patience) & has_time

    def one_round(search: _Search) -> _Search:
        latest = search.latest
        shares = _mixed(model, nodes, latest.rollout.shares, latest.found.prices, search.rounds)
        latest = ascend(shares, latest.steps)
        best, is_idle = _better(model, search.best, latest, tolerance)
        return _Search(
            best=best,
            latest=latest,
            rounds=search.rounds + 1,
            idle_rounds=is_idle * (search.idle_rounds + 1),
            has_regrets=_has_regrets(model, nodes, latest, tolerance),
        )

    start = _Search(
        best=first,
        latest=first,
        rounds=np.int64(0),
        idle_rounds=np.int64(0),
        has_regrets=_has_regrets(model, nodes, first, tolerance),
    )
    end = repeat(goes_on, one_round, start)
    return end.best._replace(steps=end.latest.steps)


@jax.jit
def _accelerates_within_limits(model: CreatorModel) -> Bool[Array, ""]:
    # The caps sum to the mean ratio. A little is added for rounding, and for newcomers.
    is_narrow = model.cap.sum() <= RESTARTS.most_ratio + 1
    return is_narrow & (peak(creators(model.problem)) > 0).any()


@compiled
def _has_regrets(
    model: CreatorModel, nodes: Nodes, at: Ascended, tolerance: ArrayLike
) -> Bool[Array, ""]:
    entries, weights = _sample(model)
    regrets = best_responses(model, nodes, at.rollout.shares, at.found.prices, entries).regrets
    tolerated = RESTARTS.tolerated_regret * tolerance * model.scale(at.rollout.value)
    return (weights @ regrets > tolerated) & _accelerates_within_limits(model)


def _sample(model: CreatorModel) -> tuple[Array, Float[Array, " sample"]]:
    """A systematic sample of entries in proportion to their caps, and what each stands for.

    Past its peak a creator's growth is concave, which leaves it no regret. So it is not drawn.
    """
    size = len(model.cap)
    if size <= RESTARTS.sample:
        return jnp.arange(size), jnp.ones(size)
    cumulative = running_sum(model.cap * _may_lie_before_peak(model))
    spacing = cumulative[-1] / RESTARTS.sample
    entries = jnp.searchsorted(cumulative, spacing * (jnp.arange(RESTARTS.sample) + 0.5))
    return entries, spacing / positive_or_one(model.cap[entries])


def _may_lie_before_peak(model: CreatorModel) -> Bool[Array, " creators"]:
    """Whether a creator is before its peak of growth, or churn would take it there at its floor."""
    problem = model.problem
    at_peak = peak(creators(problem))
    traffic = effective_traffic(problem, least_traffic(problem.traffic), model.floor)
    falls_below = traffic * growth_rate(problem, at_peak) < each(problem, "churn") * at_peak
    return (problem.followers < at_peak) | falls_below


def _mixed(
    model: CreatorModel, nodes: Nodes, shares: PerInterval, prices: Prices, rounds: Any
) -> PerInterval:
    """The shares, with some creators' responses in place of their own. Rows need not sum to 1."""
    entries, takes_response = _draw(model, rounds)
    responses = best_responses(model, nodes, shares, prices, entries)
    return jnp.where(takes_response, responses.shares, shares)


@jax.jit
def _draw(model: CreatorModel, rounds: Array) -> tuple[Array, Bool[Array, " creators"]]:
    """All entries, and those who respond in a round. The order of the input changes nothing."""
    size = len(model.cap)
    coins = jax.random.bernoulli(jax.random.key(rounds), shape=(size,))
    place = jnp.round(model.rank * size).astype(int)
    return jnp.arange(size), coins[place] | (rounds == 0)


@jax.jit
def _better(
    model: CreatorModel, best: Ascended, latest: Ascended, tolerance: ArrayLike
) -> tuple[Ascended, Bool[Array, ""]]:
    """The better of two, and whether the latest gained next to nothing."""
    gain = (latest.found.value - best.found.value) / model.scale(best.found.value)
    return tree_where(gain > 0, latest, best), ~(gain > RESTARTS.small_gain * tolerance)
