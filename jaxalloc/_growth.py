"""Growth laws: how traffic turns into followers."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._problem import Problem, each


class Creator(eqx.Module):
    """What a growth law may read of one creator: ρ, m, p and q."""

    capability: Float[Array, "..."]
    capacity: Float[Array, "..."]
    conversion: Float[Array, "..."]
    word_of_mouth: Float[Array, "..."]


def creators(problem: Problem) -> Creator:
    """All creators' parameters, one value each."""
    fields = ("capability", "capacity", "conversion", "word_of_mouth")
    return Creator(*(each(problem, field) for field in fields))


def bass(followers: Float[Array, "..."], creator: Creator) -> Float[Array, "..."]:
    """F(S) = (pρ + qS/m)(1 − S/m), which is the linear law where q = 0."""
    room = (creator.capacity - followers) / creator.capacity
    return appeal(followers, creator) * room


def appeal(followers: Float[Array, "..."], creator: Creator) -> Float[Array, "..."]:
    """pρ + qS/m: the chance, under Bass's law, that a viewer who does not follow yet will."""
    direct = creator.conversion * creator.capability
    return direct + creator.word_of_mouth * followers / creator.capacity


def growth_rate(
    problem: Problem, followers: Float[Array, " creators"]
) -> Float[Array, " creators"]:
    """F(S): the followers that each creator wins per unit of traffic."""
    if problem.growth is None:
        return bass(followers, creators(problem))
    return jax.vmap(problem.growth)(followers, creators(problem))


def bass_gain(
    followers: Float[Array, "..."], exposure: Float[Array, "..."], creator: Creator
) -> Float[Array, "..."]:
    """The followers won under Bass's law by `exposure` more traffic, x, in closed form.

    No step subtracts nearly equal numbers, so it is accurate for a tiny gain and near capacity,
    and smooth at S = 0, S = m, p = 0 and q = 0.
    """
    now = appeal(followers, creator)
    room = creator.capacity - followers
    waiting = creator.word_of_mouth * room / creator.capacity
    # The cap keeps the ratio below from 0/0 for a creator who cannot start.
    clock = jnp.minimum((now + waiting) * exposure / creator.capacity, 200.0)
    small = clock < 1e-6
    won = now * -jnp.expm1(-clock)
    total = jnp.where(small, 1.0, now + waiting * jnp.exp(-clock))
    # To second order in the clock, which also covers p = q = 0.
    early = now * exposure / creator.capacity
    early = early * (1 + (waiting - now) * exposure / (2 * creator.capacity))
    return room * jnp.where(small, early, won / total)
