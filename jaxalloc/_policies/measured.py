"""The follower-growth rule for a platform that knows no growth law."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._creators.flow import gain
from jaxalloc._creators.policy import Policy
from jaxalloc._creators.problem import Problem, each
from jaxalloc._policies.limits import LEAST_SHARE, to_the_best
from jaxalloc._policies.scores import one_number
from jaxalloc._policies.stepping import unroll_in_rounds


class MeasuredGrowth(Policy):
    """Each round, serve the highest ρ(1 + κW), with W the growth last measured for the creator.

    W is followers gained per unit of traffic in the latest round in which the creator had any.
    Creators who have had no traffic rank above all others, so they share the first round evenly.

    Args:
        kappa: κ, the weight of growth.
        noise: the standard deviation of a measurement's logarithm.
        seed: of the noise.
        rounds: how many decisions are made over the horizon.
    """

    kappa: Float[Array, ""]
    noise: float = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    rounds: int = eqx.field(static=True)

    def __init__(
        self, kappa: ArrayLike, *, noise: float = 0.0, seed: int = 0, rounds: int = 2048
    ) -> None:
        self.kappa = one_number("kappa", kappa, least=0)
        with jax.ensure_compile_time_eval():  # These are static, under `jit` too.
            self.noise = float(one_number("noise", noise, least=0))
            self.seed, self.rounds = seed, int(one_number("rounds", rounds, least=1))

    def __call__(
        self, time: Float[Array, ""], followers: Float[Array, " creators"], problem: Problem
    ) -> Float[Array, " creators"]:
        return self.unroll(problem)(time, followers, problem)

    def unroll(self, problem: Problem) -> Policy:
        unmeasured = jnp.full(problem.size, -1.0)
        memory = (unmeasured, jax.random.key(self.seed))
        return unroll_in_rounds(problem, self.rounds, self._round, memory)

    def _round(
        self, now: Problem, budget: Array, memory: tuple[Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        measured, key = memory
        score = now.capability * (1 + self.kappa * measured.clip(0))
        is_unmeasured = measured < 0
        shares = to_the_best(now, jnp.where(is_unmeasured, 2 * score.max(), score))
        key, draw = jax.random.split(key)
        # The error is lognormal, with a mean of 1.
        error = jnp.exp(self.noise * jax.random.normal(draw, (now.size,)) - self.noise**2 / 2)
        served = (shares > LEAST_SHARE) & (budget > 0)
        traffic = jnp.where(served, budget * shares, 1.0) / each(now, "count")
        found = error * gain(now, traffic).clip(0) / traffic
        return shares, (jnp.where(served, found, measured), key)
