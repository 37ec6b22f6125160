"""The index policy and its exact worth."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._growth import bass_gain, creators
from jaxalloc._policies.levels import Levels
from jaxalloc._policies.sweep import Allocation, Sweep, allocate, by_creator, lowest_gap
from jaxalloc._problem import Numbers, Problem, anonymous, each
from jaxalloc._problem_checks import is_valid
from jaxalloc._revenue import marginal_value, stock
from jaxalloc._solution import Phase, Solution
from jaxalloc._status import Status
from jaxalloc.solvers._index.fast import fast_sums
from jaxalloc.solvers._index.gittins import index_levels
from jaxalloc.solvers._index.phases import list_phases
from jaxalloc.solvers._index.segments import direct_spent_before, direct_sums

_DIRECT_UP_TO = 1024


class IndexSolution(Solution):
    """The exact optimum. Paths are computed when asked for, at any time."""

    method: ClassVar[str] = "index"

    policy: Sweep
    spent_before: Float[Array, " slots"]

    @property
    def entry_time(self) -> Float[Array, " creators"]:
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


@jax.jit
def solve_exactly(problem: Problem) -> IndexSolution:
    """Solve a nameless base problem."""
    levels = index_levels(problem)
    impatience = problem.discount_rate / problem.traffic
    many = problem.size > _DIRECT_UP_TO and problem.growth is None
    sums = (fast_sums if many else direct_sums)(levels, impatience)
    npv = stock(problem) + (levels.floor + sums.integral) / impatience
    in_the_end = by_creator(levels.exposure(lowest_gap(levels)), problem)
    return IndexSolution(
        problem=problem,
        status=_status(problem, npv),
        npv=npv,
        upper_bound=npv,
        index=levels.floor + _first_slots(levels.entry, problem),
        ceiling=_followers_after(problem, in_the_end / each(problem, "count")),
        policy=Sweep(levels),
        spent_before=jax.lax.stop_gradient(sums.spent_before),
    )


@jax.jit
def moment_exactly(problem: Problem, time: Float[Array, ""]) -> Moment:
    """Where the optimal path of a nameless base problem is at one time, without solving it all."""
    return _moment(problem, index_levels(problem), time)


@jax.jit
def _entry_time(problem: Problem, levels: Levels, spent_before: Array) -> Array:
    if spent_before.ndim > 1:
        return jax.vmap(_entry_time)(problem, levels, spent_before)
    time = _differentiable(spent_before, levels) / problem.traffic
    return _first_slots(jnp.where(levels.entry > 0, time, jnp.inf), problem)


@jax.custom_jvp
def _differentiable(spent_before: Array, levels: Levels) -> Array:
    return spent_before


@_differentiable.defjvp
def _differentiable_jvp(
    primals: tuple[Array, Levels], tangents: tuple[Array, Levels]
) -> tuple[Array, Array]:
    return _differentiable(*primals), jax.jvp(direct_spent_before, primals[1:], tangents[1:])[1]


@jax.jit
def _moments(problem: Problem, levels: Levels, times: Float[Array, "*times"]) -> Moment:
    flat = jax.lax.map(lambda time: _moment(problem, levels, time), times.ravel())
    return jax.tree.map(lambda leaf: leaf.reshape(times.shape + leaf.shape[1:]), flat)


def _moment(problem: Problem, levels: Levels, time: Float[Array, ""]) -> Moment:
    allocation = allocate(levels, problem.traffic * time)
    exposure = by_creator(allocation.exposure, problem)
    followers = _mean_followers(problem, allocation)
    shares = by_creator(allocation.shares, problem)
    return Moment(exposure, followers, shares, _status(problem, exposure.sum()))


def _mean_followers(problem: Problem, allocation: Allocation) -> Float[Array, " creators"]:
    count = each(problem, "count")
    exposure = by_creator(allocation.exposure, problem)
    if problem.count is None or problem.types == "even":
        return _followers_after(problem, exposure / count)
    # In a type's launch some members are through, one is under way, and the rest wait.
    run = by_creator(allocation.whole, problem) / count
    through = jnp.floor(exposure / jnp.where(run > 0, run, 1.0)).clip(0, count - 1)
    stages = jnp.stack([run, exposure - through * run, jnp.zeros_like(run)])
    numbers = jnp.stack([through, jnp.ones_like(run), count - through - 1])
    return (numbers * jax.vmap(lambda x: _followers_after(problem, x))(stages)).sum(0) / count


def _followers_after(problem: Problem, exposure: Array) -> Float[Array, " creators"]:
    return problem.followers + bass_gain(problem.followers, exposure, creators(problem))


def _first_slots(values: Float[Array, " slots"], problem: Problem) -> Float[Array, " creators"]:
    return values.reshape(problem.size, -1)[:, 0]


def _status(problem: Problem, result: Array) -> Status:
    sound = is_valid(problem) & jnp.isfinite(result)
    return Status.where(sound, Status.converged, Status.invalid_problem)
