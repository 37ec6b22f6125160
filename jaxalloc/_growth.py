"""Growth laws: how traffic turns into followers."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


class Creator(eqx.Module):
    """What a growth law may read of one creator: ρ, m, p and q."""

    capability: Float[Array, "..."]
    capacity: Float[Array, "..."]
    conversion: Float[Array, "..."]
    word_of_mouth: Float[Array, "..."]


def bass(followers: Float[Array, "..."], creator: Creator) -> Float[Array, "..."]:
    """F(S) = (pρ + qS/m)(1 − S/m), which is the linear law where q = 0."""
    room = (creator.capacity - followers) / creator.capacity
    return appeal(followers, creator) * room


def appeal(followers: Float[Array, "..."], creator: Creator) -> Float[Array, "..."]:
    """pρ + qS/m: the chance, under Bass's law, that a viewer who does not follow yet will."""
    direct = creator.conversion * creator.capability
    return direct + creator.word_of_mouth * followers / creator.capacity


def riccati_terms(
    discriminant: Array, fraction: ArrayLike = 1.0, longest: float = 200.0
) -> tuple[Array, Array, Array]:
    """What `riccati_gain` needs for a fraction of the interval, apart from the state.

    With ω² the discriminant they are (1 − e^(−ω))/ω, e^(−ω) and ω. Near ω = 0 they are rescaled to
    a series in ω², which is smooth. `longest` caps ω, and keeps one who cannot start from 0/0.
    """
    small = discriminant < 1e-3
    root = jnp.sqrt(jnp.where(small, 1.0, discriminant))
    decay = jnp.exp(-jnp.minimum(root * fraction, longest))
    near = jnp.maximum(discriminant, -2.0) * fraction**2 / 4
    series = fraction * (1 - near * (1 / 3 - near * (2 / 15 - near * 17 / 315)))
    length = jnp.where(small, series, (1 - decay) / root)
    return length, jnp.where(small, 1.0, decay), jnp.where(small, 0.0, root)


def riccati_gain(constant: Array, linear: Array, square: Array, terms: tuple[Array, ...]) -> Array:
    """g at time 1, where g' = constant + linear·g + square·g² from g = 0.

    The discriminant is linear² − 4·constant·square. No step subtracts nearly equal numbers, so this
    is accurate for a tiny gain, a slow start and near capacity.
    """
    length, decay, root = terms
    is_rising = (linear > 0) & (root > 0)
    bent = -2 * constant * square / jnp.where(is_rising, root + linear, 1.0)
    damping = decay + length * jnp.where(is_rising, bent, (root - linear) / 2)
    # A convex parabola runs off to infinity; the floor only tames a step that is far too long.
    return constant * length / jnp.where(damping > 0, damping, 0.1)


def bass_discriminant(exposure: Array, creator: Creator, lost: ArrayLike) -> Array:
    """That of Bass's law over an interval in which churn alone would keep e^(−lost)."""
    direct = exposure * (creator.conversion * creator.capability / creator.capacity)
    return (
        direct + exposure * (creator.word_of_mouth / creator.capacity) - lost
    ) ** 2 + 4 * direct * lost


def bass_gain(
    followers: Array,
    exposure: Array,
    creator: Creator,
    lost: ArrayLike = 0.0,
    terms: tuple[Array, ...] | None = None,
) -> Array:
    """The followers won under Bass's law, net of churn, by `exposure` at a steady rate.

    `terms` may be given where they serve many states.
    """
    terms = terms or riccati_terms(bass_discriminant(exposure, creator, lost))
    per_follower = 1 / creator.capacity
    room, spread = (
        (creator.capacity - followers) * per_follower,
        creator.word_of_mouth * per_follower,
    )
    now = creator.conversion * creator.capability + spread * followers
    linear = exposure * (spread * room - now * per_follower) - lost
    square = -exposure * spread * per_follower
    return riccati_gain(exposure * now * room - lost * followers, linear, square, terms)
