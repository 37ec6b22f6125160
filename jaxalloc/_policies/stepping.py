"""Unroll a rule in short rounds, where no formula gives its path."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._core.numerics import positive_or_one
from jaxalloc._core.time_grid import exponential_grid, with_times
from jaxalloc._creators.flow import gain
from jaxalloc._creators.problem import (
    Problem,
    each,
    effective_traffic,
    growth_rate,
    last_time,
    peak_traffic,
    unchecked,
)
from jaxalloc._limits.limits import least_traffic
from jaxalloc._policies.schedule import Schedule

_Memory = TypeVar("_Memory")

# Rounds are about equally long up to a quarter of the time that would fill every creator, while
# most switches happen, and lengthen after it. That time is kept within these parts of the whole:
# less would starve the later rounds, and more the first.
_EVEN_PART = 1 / 4
_LEAST_EVEN = 1e-6
_MOST_EVEN = 1 / 128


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
        followers, memory = carry
        start, end = span
        kept = jnp.exp(-each(problem, "churn") * (end - start) / 2)
        rate = problem.traffic_at(start)
        budget = rate * (end - start)
        # A round without traffic still needs shares, and a rule may divide by the rate.
        traffic = jnp.where(rate > 0, rate, busiest)
        now = unchecked(problem, followers=followers * kept, traffic=traffic)
        if problem.min_traffic is not None:
            # A promise keeps the share that it needs at the lowest rate.
            scale = traffic / least_traffic(problem.traffic)
            now = unchecked(now, min_traffic=scale * problem.min_traffic)
        shares, memory = decide(now, budget, memory)
        grown = now.followers + gain(now, effective_traffic(now, budget, shares))
        return (grown * kept, memory), shares

    _, shares = jax.lax.scan(play, (problem.followers, memory), (times[:-1], times[1:]))
    return Schedule(times[:-1], shares)


def round_times(problem: Problem, rounds: int) -> Float[Array, " nodes"]:
    """Rounds that lengthen with time, and break wherever the traffic changes."""
    end = last_time(problem)
    halfway = growth_rate(problem, problem.capacity / 2)
    fastest = jnp.maximum(halfway, growth_rate(problem, problem.followers))
    views_to_fill = each(problem, "count") * problem.capacity / positive_or_one(fastest)
    time_to_fill = jnp.where(fastest > 0, views_to_fill, 0.0).sum() / peak_traffic(problem)
    even_until = jnp.clip(_EVEN_PART * time_to_fill, _LEAST_EVEN * end, _MOST_EVEN * end)
    times = exponential_grid(end, rounds, stretch=jnp.log1p(end / even_until))
    return with_times(times, problem._jumps())
