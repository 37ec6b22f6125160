"""Rules that serve the highest score: the paper's follower-base and follower-growth heuristics."""

import abc
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.checks import as_numbers, is_traced
from jaxalloc._core.errors import InputError
from jaxalloc._core.numerics import NEGLIGIBLE
from jaxalloc._creators.flow import growth_terms
from jaxalloc._creators.growth import bass_gain
from jaxalloc._creators.levels import (
    Curves,
    GrowthCurves,
    Levels,
    Logistic,
    RoomCurves,
    bass_levels,
    endless,
)
from jaxalloc._creators.policy import Policy
from jaxalloc._creators.problem import (
    Problem,
    creators,
    each,
    extensions,
    growth_rate,
    has_joint_limits,
    has_limits,
    share_limits,
)
from jaxalloc._creators.water_filling import WaterFilling, allocate
from jaxalloc._policies.limits import in_proportion, to_the_best
from jaxalloc._policies.stepping import unroll_in_rounds

# Outside the base model a rule decides this many times. The error is of second order in a round.
_ROUNDS = 512
# A round without traffic takes the shares of this much, in units of A/δ.
_IDLE_BUDGET = 1e-6
# The exposure that settles ties between rising scores, in units of the quickest creator's scale.
_TIE_BREAK = 1e-10


class ScorePolicy(Policy):
    """Serve the highest score; equal scores share the traffic that keeps them equal.

    Calling it gives the choice of an instant, which would chatter if integrated. `simulate` uses
    `unroll`, which is exact in the base model and else solves for equal scores round by round.
    """

    @abc.abstractmethod
    def score(
        self, problem: Problem, followers: Float[Array, " creators"]
    ) -> Float[Array, " creators"]:
        """Each creator's score."""

    @abc.abstractmethod
    def _levels(self, problem: Problem) -> Levels:
        """The score's levels under Bass growth."""

    def __call__(
        self, time: Float[Array, ""], followers: Float[Array, " creators"], problem: Problem
    ) -> Float[Array, " creators"]:
        return to_the_best(problem, self.score(problem, followers))

    def unroll(self, problem: Problem) -> Policy:
        if problem.growth is None and set(extensions(problem)) <= {"a horizon"}:
            return WaterFilling(self._levels(problem))
        return unroll_in_rounds(problem, _ROUNDS, self._round, None)

    def _round(self, now: Problem, budget: Array, memory: None) -> tuple[Array, None]:
        budget = jnp.where(budget > 0, budget, _IDLE_BUDGET * now.traffic / now.discount_rate)
        if has_joint_limits(now):
            return to_the_best(now, self.score(now, now.followers)), None
        floor, cap = share_limits(now)
        levels = self._levels(now) if now.growth is None else self._local_levels(now)
        limited = has_limits(now) or now.growth is not None
        limits = (budget * floor, budget * cap) if limited else None
        return in_proportion(now, allocate(levels, budget, limits).exposure.clip(0)), None

    def _local_levels(self, now: Problem) -> Levels:
        """The levels under any growth law, which is replaced by its tangent for one round.

        Each score then falls exponentially in its exposure x:

            score(x) = score − fall · (1 − e^(−x/pace))
        """
        count = each(now, "count")
        far = endless(now)
        rate, rate_slope, _ = growth_terms(now, now.followers)
        score, slope = jax.jvp(partial(self.score, now), (now.followers,), (rate / count,))
        magnitude = jax.lax.stop_gradient(jnp.abs(score).max()) + NEGLIGIBLE
        # A score that does not fall is given a fall so slow that no round notices it.
        pace = 1 / jnp.maximum(jnp.where(slope < 0, -rate_slope / count, 0.0), 1 / far)
        fall = pace * jnp.maximum(-slope, magnitude / far)
        floor = jax.lax.stop_gradient(score.min() - magnitude)
        entry = score - floor
        return Levels(
            floor=floor,
            entry=entry,
            launches=jnp.zeros(now.size, bool),
            overflow=jnp.ones(now.size),
            curves=_Exponentials(offset=fall - entry, entry=entry, pace=pace),
            in_turn=False,
        )


class _Exponentials(Curves):
    """Scores that fall from `entry`; what is left of the fall shrinks e-fold in `pace`."""

    offset: Array
    entry: Array
    pace: Array

    def exposure(self, margin: Array) -> Array:
        part_of_fall = (self.entry - margin) / (self.entry + self.offset)
        is_reached = part_of_fall < 1
        exposure = -self.pace * jnp.log1p(-jnp.where(is_reached, part_of_fall, 0.0))
        return jnp.where(is_reached, exposure, jnp.inf)


class FollowerBase(ScorePolicy):
    """Serve the highest ρ(1 + r̂S). A negative `weight` r̂ favours the small."""

    weight: Float[Array, ""]

    def __init__(self, weight: ArrayLike) -> None:
        self.weight = one_number("weight", weight)

    def score(
        self, problem: Problem, followers: Float[Array, " creators"]
    ) -> Float[Array, " creators"]:
        return problem.capability * (1 + self.weight * followers)

    def _levels(self, problem: Problem) -> Levels:
        # A score that never falls acts as that of a creator who cannot grow.
        curve = Logistic(problem, frozen=self.weight >= 0)
        ahead = jnp.where(self.weight > 0, _a_moment_later(problem), problem.followers)
        return bass_levels(
            problem,
            curve,
            RoomCurves,
            own_floor=self.score(problem, jnp.where(curve.frozen, ahead, problem.capacity)),
            weight=-self.weight * problem.capability * problem.capacity,
            height=curve.room,
            launches=jnp.zeros(problem.size, bool),
            in_turn=False,
        )


class FollowerGrowth(ScorePolicy):
    """Serve the highest ρ(1 + κF), where F is the followers won per unit of traffic just now.

    With `kappa` κ = r/δ the score is the marginal value Φ, and the rule differs from the optimum
    only in that it does not look ahead to a creator's acceleration.
    """

    kappa: Float[Array, ""]

    def __init__(self, kappa: ArrayLike) -> None:
        self.kappa = one_number("kappa", kappa, least=0)

    def score(
        self, problem: Problem, followers: Float[Array, " creators"]
    ) -> Float[Array, " creators"]:
        return problem.capability * (1 + self.kappa * growth_rate(problem, followers))

    def _levels(self, problem: Problem) -> Levels:
        curve = Logistic(problem, frozen=self.kappa <= 0)
        launches = curve.is_before_peak
        later = growth_rate(problem, _a_moment_later(problem)) / curve.speed
        return bass_levels(
            problem,
            curve,
            GrowthCurves,
            own_floor=problem.capability,
            weight=self.kappa * problem.capability * curve.speed,
            height=jnp.where(launches, later, curve.start * curve.room),
            launches=launches,
            in_turn=False,
        )


def _a_moment_later(problem: Problem) -> Float[Array, " creators"]:
    """Followers after a trace of traffic each.

    Equal scores that are rising do not stay equal: the one that rises faster takes all. Ranking
    them a moment later settles that, and leaves identical creators tied.
    """
    trace = jax.lax.stop_gradient(_TIE_BREAK * Logistic(problem).scale.min())
    return problem.followers + bass_gain(problem.followers, trace, creators(problem))


def one_number(name: str, given: ArrayLike, least: float = -np.inf) -> Float[Array, ""]:
    """A policy's parameter as an array, checked if it is concrete."""
    value = as_numbers(name, given)
    if value.ndim or not (is_traced(value) or (np.isfinite(value) and value >= least)):
        bound = "" if least == -np.inf else f", {least:g} or more"
        raise InputError(f"{name} is {given}; give one finite number{bound}.")
    return jnp.asarray(value)
