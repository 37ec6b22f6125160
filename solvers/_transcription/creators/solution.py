"""What transcription returns."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxalloc._core.checks import is_traced
from jaxalloc._core.derivatives import held
from jaxalloc._creators.flow import interval_flow
from jaxalloc._creators.problem import (
    Numbers,
    Problem,
    anonymous,
    each,
    effective_traffic,
    last_time,
)
from jaxalloc._creators.solution import Phase, Solution
from jaxalloc._policies.schedule import Schedule
from jaxalloc.solvers._transcription.creators.long_run import LongRun, find_long_run
from jaxalloc.solvers._transcription.creators.phases import entry_times, find_phases
from jaxalloc.solvers._transcription.creators.steady_state import steady_state
from jaxalloc.solvers._transcription.creators.upper_bound import upper_bound
from jaxalloc.solvers._transcription.envelope import NumericResult, refused
from jaxalloc.solvers._transcription.model import SPAN


class TranscriptionSolution(Solution, NumericResult):
    """A numeric optimum. Arrays over time have one row for each of `policy.times`.

    Attributes:
        followers: S as each interval begins.
        costates: what one more follower is worth then, in the money of that time.
        switching_values: σ, what one more unit of traffic is worth to each creator in each
            interval, all later effects included. The creators served have the highest.
        price: σ of the marginal creator: what one more unit of traffic is worth to the platform.
        optimality_gap: the most that any other shares gain to first order, as a fraction of the
            NPV less the stock. It is zero at an exact local optimum.
        estimated_shortfall: the estimated loss to the mesh, as the same fraction.
        steps: how many steps the optimiser took.
        losses: an optax optimiser's loss at each step: minus the NPV, plus any penalty.
        members: where types are served one by one, the solution with the members listed apart.
            It is that one's policy which earns `npv`, since `simulate` splits a type evenly.
        member_entry: the entry that each of those members belongs to.
    """

    policy: Schedule
    followers: Float[Array, "intervals creators"]
    costates: Float[Array, "intervals creators"]
    switching_values: Float[Array, "intervals creators"]
    price: Float[Array, " intervals"]
    optimality_gap: Float[Array, ""]
    estimated_shortfall: Float[Array, ""]
    steps: Int[Array, ""]
    losses: Float[Array, " steps"] | None = None
    members: "TranscriptionSolution | None" = None
    member_entry: Int[Array, " members"] | None = None
    _usual_npv: Float[Array, ""] | None = None  # where the search has had to find it

    @property
    def usual_npv(self) -> Float[Array, ""] | None:
        if is_traced(self.problem) or self._usual_npv is None:
            return super().usual_npv
        return self._usual_npv

    @property
    def method(self) -> str:  # type: ignore[override]
        """The method's name: "optax" if an optax optimiser did the training."""
        return "transcription" if self.losses is None else "optax"

    @property  # type: ignore[misc]
    def upper_bound(self) -> Float[Array, ""]:  # type: ignore[override]
        """No policy earns more. It costs more than the solve, so it is computed when read."""
        if self.problem.growth is not None:
            return jnp.asarray(jnp.inf)
        return self._derived(upper_bound, self.policy.times, self.price, self.policy.shares)

    @property  # type: ignore[misc]
    def entry_time(self) -> Float[Array, " creators"]:  # type: ignore[override]
        if self.members is None:
            return self._derived(entry_times, self.policy)
        times = jnp.full((*self.npv.shape, self.problem.size), jnp.inf)
        return times.at[..., self.member_entry].min(self.members.entry_time)

    @property  # type: ignore[misc]
    def ceiling(self) -> Float[Array, " creators"]:  # type: ignore[override]
        if self.members is None:
            return self._derived(_ceiling, self.policy, self.followers)
        return mean_by_entry(self.members.ceiling, self.members, self)

    def _derived(self, function: Callable[..., Array], *results: Any) -> Array:
        """Apply a function to the problem and some results, or to a batch, without derivative."""
        problem = anonymous(self.problem)
        for _ in self.npv.shape:
            function = jax.vmap(function)
        return refused(function(*held((problem, *results))), problem)

    @property
    def phases(self) -> list[Phase]:
        values = self.marginal_values_at(self.policy.times)
        return find_phases(self.problem, self.policy, values)

    @property
    def long_run(self) -> LongRun | None:
        """Where churn leads in endless time; `None` for other problems. Not under `jit`."""
        if self.problem.churn is None or self.problem.horizon is not None:
            return None
        if self.members is not None:
            return _by_type(self.members.long_run, self.members, self)
        return find_long_run(self.problem, self.policy, self.followers)

    def exposure_at(self, times: Numbers) -> Float[Array, "*times creators"]:
        return self._derived(partial(_exposure, times=jnp.asarray(times, float)), self.policy)

    def followers_at(self, times: Numbers) -> Float[Array, "*times creators"]:
        if self.members is not None:
            return mean_by_entry(self.members.followers_at(times), self.members, self)
        along = partial(followers_along, times=jnp.asarray(times, float))
        return self._derived(along, self.policy, self.followers)

    def shares_at(self, times: Numbers) -> Float[Array, "*times creators"]:
        return self._derived(lambda _, schedule: schedule.shares[schedule._row(times)], self.policy)


def _by_type(long_run: Any, members: Solution, whole: TranscriptionSolution) -> LongRun:
    means = {
        field: np.asarray(mean_by_entry(getattr(long_run, field), members, whole))
        for field in ("followers", "low", "high")
    }
    shares = np.bincount(np.asarray(whole.member_entry), long_run.shares)
    return dataclasses.replace(long_run, shares=shares, **means)


def mean_by_entry(values: Array, members: Solution, whole: TranscriptionSolution) -> Array:
    """The mean over each type's members, along the last axis."""
    totals = jnp.zeros((*values.shape[:-1], whole.problem.size))
    totals = totals.at[..., whole.member_entry].add(values * each(members.problem, "count"))
    return totals / each(whole.problem, "count")


@jax.jit
def _ceiling(problem: Problem, schedule: Schedule, followers: Array) -> Array:
    """The followers at the horizon, or in the long run."""
    if problem.horizon is None and problem.churn is not None:
        return steady_state(problem, schedule, followers).followers
    end = last_time(problem, SPAN) if problem.horizon is None else problem.horizon
    return followers_along(problem, schedule, followers, end)


@jax.jit
def followers_along(problem: Problem, schedule: Schedule, followers: Array, times: Array) -> Array:
    """S at any times, given S at the schedule's own."""

    def at(time: Array) -> Array:
        row = schedule._row(time)
        length = jnp.maximum(time - schedule.times[row], 0.0)
        traffic = problem.traffic_at(schedule.times[row])
        rates = effective_traffic(problem, traffic, schedule.shares[row])
        return interval_flow(problem, followers[row], length, rates)[-1]

    return jax.vmap(at)(times.ravel()).reshape(*times.shape, problem.size)


@jax.jit
def _exposure(problem: Problem, schedule: Schedule, times: Array) -> Array:
    spent = problem.traffic_until(schedule.times)
    since = problem.traffic_until(times)[..., None] - spent
    return jnp.clip(since, 0, jnp.diff(spent, append=jnp.inf)) @ schedule.shares
