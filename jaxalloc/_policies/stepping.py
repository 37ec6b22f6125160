"""Unroll a rule in short rounds, where no formula gives its path."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._flow import gain
from jaxalloc._policies.schedule import Schedule
from jaxalloc._problem import (
    Problem,
    each,
    effective_traffic,
    growth_rate,
    last_time,
    peak_traffic,
    unchecked,
)

_Memory = TypeVar("_Memory")


def unroll_in_rounds(
    problem: Problem,
    rounds: int,
    decide: Callable[[Problem, Array, _Memory], tuple[Array, _Memory]],
    memory: _Memory,
) -> Schedule:
    """The schedule made by `decide(problem as it is now, budget, memory) -> shares, memory`.

    Half of a round's churn comes before its growth and half after, which is second-order accurate.
    """
    times = round_times(problem, rounds)
    busiest = peak_traffic(problem)

    def play(carry: tuple[Array, _Memory], span: tuple[Array, Array]) -> tuple[tuple, Array]:
        start, end = span
        kept = jnp.exp(-each(problem, "churn") * (end - start) / 2)
        rate = problem.traffic_at(start)
        budget = rate * (end - start)
        now = unchecked(
            problem, followers=carry[0] * kept, traffic=jnp.where(rate > 0, rate, busiest)
        )
        shares, memory = decide(now, budget, carry[1])
        grown = now.followers + gain(now, effective_traffic(now, budget, shares))
        return (grown * kept, memory), shares

    _, shares = jax.lax.scan(play, (problem.followers, memory), (times[:-1], times[1:]))
    return Schedule(times[:-1], shares)


def round_times(problem: Problem, rounds: int) -> Float[Array, " nodes"]:
    """Rounds that lengthen with time, and break wherever the traffic changes."""
    end = last_time(problem)
    halfway = growth_rate(problem, problem.capacity / 2)
    fastest = jnp.maximum(halfway, growth_rate(problem, problem.followers))
    views = each(problem, "count") * problem.capacity / jnp.where(fastest > 0, fastest, 1.0)
    filling = jnp.where(fastest > 0, views, 0.0).sum() / peak_traffic(problem)
    quick = jnp.clip(filling / 4, 1e-6 * end, end / 128)
    times = quick * jnp.expm1(jnp.linspace(0, 1, rounds + 1) * jnp.log1p(end / quick))
    if problem.traffic.ndim:
        times = jnp.sort(jnp.concatenate([times, jnp.minimum(problem.traffic[1:, 0], end)]))
    return times
