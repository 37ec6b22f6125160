"""Solve the base model exactly. It is a deterministic bandit, so the index policy is optimal.

1. Find each creator's Gittins index G, by `gittins`, or by `any_law` under the user's own growth.
2. Lower a common level from the highest G. A creator enters when the level reaches its index, and
   is then served so that its marginal value follows the level down. That is `water_filling`.
3. Integrate the NPV over that level, by `segments`, or by `fast` for many creators.
"""

import dataclasses
import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._core.numerics import positive_or_one
from jaxalloc._core.status import Status
from jaxalloc._creators.growth import bass_gain
from jaxalloc._creators.levels import Levels
from jaxalloc._creators.problem import Numbers, Problem, anonymous, creators, each
from jaxalloc._creators.revenue import marginal_value, stock
from jaxalloc._creators.solution import Phase, Solution
from jaxalloc._creators.water_filling import (
    Allocation,
    WaterFilling,
    allocate,
    by_creator,
    lowest_margin,
)
from jaxalloc.solvers._index.fast import fast_sums
from jaxalloc.solvers._index.gittins import index_levels
from jaxalloc.solvers._index.phases import list_phases
from jaxalloc.solvers._index.segments import direct_spent_before, direct_sums
from jaxalloc.solvers._index.tuning import FAST_SUM


class IndexSolution(Solution):
    """The exact optimum. Paths are computed when asked for, at any time."""

    method: ClassVar[str] = "index"

    index: Float[Array, " creators"]
    upper_bound: Float[Array, ""]
    ceiling: Float[Array, " creators"]
    policy: WaterFilling
    spent_before: Float[Array, " slots"]

    # mypy takes equinox's AbstractVar for a field, here and where the class is built.
    @property  # type: ignore[misc]
    def entry_time(self) -> Float[Array, " creators"]:  # type: ignore[override]
        # A property, so that only those who read it pay for its derivative, which is quadratic.
        return _entry_time(anonymous(self.problem), self.policy.levels, self.spent_before)

    @property
    def activation_threshold(self) -> Float[Array, " creators"]:
        """η = G − Φ: by how much a creator's marginal value may trail when it is launched."""
        return jnp.maximum(self.index - marginal_value(self.problem, self.problem.followers), 0)

    @property
    def phases(self) -> list[Phase]:
        return list_phases(anonymous(self.problem), self.policy.levels, self.spent_before)

    def exposure_at(self, times: Numbers) -> Float[Array, "*times creators"]:
        return self._sample(times).exposure

    def followers_at(self, times: Numbers) -> Float[Array, "*times creators"]:
        return self._sample(times).followers

    def shares_at(self, times: Numbers) -> Float[Array, "*times creators"]:
        return self._sample(times).shares

    def _sample(self, times: Numbers) -> "Moment":
        return _moments(anonymous(self.problem), self.policy.levels, jnp.asarray(times, float))


class Moment(eqx.Module):
    """The optimal path at one time."""

    exposure: Float[Array, "*times creators"]
    followers: Float[Array, "*times creators"]
    shares: Float[Array, "*times creators"]
    status: Status


def solve_exactly(problem: Problem) -> IndexSolution:
    """Solve a base problem."""
    return dataclasses.replace(_solve(anonymous(problem), _humps(problem)), problem=problem)


def moment_exactly(problem: Problem, time: Float[Array, ""]) -> Moment:
    """Where the optimal path of a base problem is at one time, without solving it all."""
    return _one_moment(anonymous(problem), _humps(problem), time)


def _humps(problem: Problem) -> int:
    if problem.growth is None:
        return 1
    from jaxalloc.solvers._index.any_law import count_humps  # Loads diffrax.

    return count_humps(anonymous(problem))


def _levels(problem: Problem, humps: int) -> Levels:
    if problem.growth is None:
        return index_levels(problem)
    from jaxalloc.solvers._index.any_law import any_law_levels

    return any_law_levels(problem, humps)


@functools.partial(jax.jit, static_argnums=1)
def _solve(problem: Problem, humps: int) -> IndexSolution:
    levels = _levels(problem, humps)
    discount = problem.discount_rate / problem.traffic
    takes_fast_sum = problem.size > FAST_SUM.direct_up_to and problem.growth is None
    sums = (fast_sums if takes_fast_sum else direct_sums)(levels, discount)
    npv = stock(problem) + (levels.floor + sums.integral) / discount
    in_the_end = by_creator(levels.exposure(lowest_margin(levels)), problem)
    return IndexSolution(  # type: ignore[call-arg]
        problem=problem,
        status=_status(problem, npv + levels.entry.sum()),
        npv=npv,
        upper_bound=npv,
        index=levels.floor + _first_slots(levels.entry, problem),
        ceiling=_followers_after(problem, levels, in_the_end / each(problem, "count")),
        policy=WaterFilling(levels),
        spent_before=jax.lax.stop_gradient(sums.spent_before),
    )


@functools.partial(jax.jit, static_argnums=1)
def _one_moment(problem: Problem, humps: int, time: Float[Array, ""]) -> Moment:
    return _moment(problem, _levels(problem, humps), time)


@jax.jit
def _entry_time(problem: Problem, levels: Levels, spent_before: Array) -> Array:
    if spent_before.ndim > 1:
        return jax.vmap(_entry_time)(problem, levels, spent_before)
    time = _differentiable(spent_before, levels) / problem.traffic
    return _first_slots(jnp.where(levels.entry > 0, time, jnp.inf), problem)


@jax.custom_jvp
def _differentiable(spent_before: Array, levels: Levels) -> Array:
    """The values as given, with the derivatives of `direct_spent_before`."""
    return spent_before


@_differentiable.defjvp
def _differentiable_jvp(
    primals: tuple[Array, Levels], tangents: tuple[Array, Levels]
) -> tuple[Array, Array]:
    _, change = jax.jvp(direct_spent_before, primals[1:], tangents[1:])
    return _differentiable(*primals), change


@jax.jit
def _moments(problem: Problem, levels: Levels, times: Float[Array, "*times"]) -> Moment:
    flat = jax.lax.map(lambda time: _moment(problem, levels, time), times.ravel())
    return jax.tree.map(lambda leaf: leaf.reshape(times.shape + leaf.shape[1:]), flat)


def _moment(problem: Problem, levels: Levels, time: Float[Array, ""]) -> Moment:
    allocation = allocate(levels, problem.traffic * time)
    exposure = by_creator(allocation.exposure, problem)
    return Moment(
        exposure=exposure,
        followers=_mean_followers(problem, levels, allocation),
        shares=by_creator(allocation.shares, problem),
        status=_status(problem, exposure.sum() + levels.entry.sum()),
    )


def _mean_followers(
    problem: Problem, levels: Levels, allocation: Allocation
) -> Float[Array, " creators"]:
    count = each(problem, "count")
    exposure = by_creator(allocation.exposure, problem)
    if problem.count is None or problem.types == "even":
        return _followers_after(problem, levels, exposure / count)
    # In a type's launch some members are through, one is under way, and the rest wait.
    under_way = allocation.launch > 0
    before = by_creator(jnp.where(under_way, 0.0, allocation.exposure), problem) / count
    run = by_creator(allocation.launch, problem) / count
    spent_on_launch = exposure - count * before
    through = jnp.floor(spent_on_launch / positive_or_one(run)).clip(0, count - 1)
    stages = before + jnp.stack([run, spent_on_launch - through * run, jnp.zeros_like(run)])
    numbers = jnp.stack([through, jnp.ones_like(run), count - through - 1])
    grown = jax.vmap(lambda stage: _followers_after(problem, levels, stage))(stages)
    return (numbers * grown).sum(axis=0) / count


def _followers_after(
    problem: Problem, levels: Levels, exposure: Array
) -> Float[Array, " creators"]:
    if problem.growth is not None:
        return levels.curves.followers_after(problem, exposure)  # type: ignore[attr-defined]
    return problem.followers + bass_gain(problem.followers, exposure, creators(problem))


def _first_slots(values: Float[Array, " slots"], problem: Problem) -> Float[Array, " creators"]:
    return values.reshape(problem.size, -1)[:, 0]


def _status(problem: Problem, result: Array) -> Status:
    sound = problem._is_valid() & jnp.isfinite(result)
    return Status.where(sound, Status.converged, Status.invalid_problem)
