"""Growth laws: how traffic turns into followers."""

from typing import NamedTuple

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


def peak(creator: Creator) -> Float[Array, "..."]:
    """S̃, the followers at which Bass's F is highest; 0 for a creator who never accelerates."""
    excess = creator.word_of_mouth - creator.conversion * creator.capability
    spread = jnp.where(excess > 0, creator.word_of_mouth, 1.0)
    return creator.capacity * jnp.maximum(excess, 0) / (2 * spread)


def riccati_terms(
    discriminant: Array, fraction: ArrayLike = 1.0, longest: float = 200.0
) -> tuple[Array, Array]:
    """What `riccati_gain` needs for a fraction θ of the interval, apart from the state.

    With ω² the discriminant they are ω/(e^(ωθ) − 1) and ω. Near ω = 0, half the second goes to the
    first, which is then a smooth series in ω². `longest` caps ωθ, and keeps one who cannot start
    from 0/0.
    """
    small = discriminant < 1e-3
    root = jnp.sqrt(jnp.where(small, 1.0, discriminant))
    growth = jnp.exp(jnp.minimum(root * fraction, longest))
    near = jnp.maximum(discriminant, -2.0) * (fraction**2 / 4)
    series = (1 + near * (1 / 3 - near * (1 / 45 - near * (2 / 945)))) * (1 / fraction)
    return jnp.where(small, series, root / (growth - 1)), jnp.where(small, 0.0, root)


def riccati_gain(constant: Array, linear: Array, square: Array, terms: tuple[Array, ...]) -> Array:
    """g at time 1, where g' = constant + linear·g + square·g² from g = 0.

    The discriminant is linear² − 4·constant·square. No step subtracts nearly equal numbers, so this
    is accurate for a tiny gain, a slow start and near capacity.
    """
    rest, root = terms
    is_rising = (linear > 0) & (root > 0)
    bent = -2 * constant * square / jnp.where(is_rising, root + linear, 1.0)
    damping = rest + jnp.where(is_rising, bent, (root - linear) / 2)
    # A convex parabola runs off to infinity; the floor only tames a step that is far too long.
    return constant / jnp.where(damping > 0, damping, 0.1 * (rest + root))


class BassFlow(NamedTuple):
    """An interval of steady traffic under Bass's law, with or without churn.

    A Riccati equation moves the shares of followers and of others in the audience by a linear map,
    up to a common factor. Its matrix is [[rest + rise, direct], [lost, rest + fall]].
    """

    rest: Array
    rise: Array
    fall: Array
    direct: Array
    lost: ArrayLike

    @staticmethod
    def of(
        exposure: Array,
        creator: Creator,
        lost: ArrayLike = 0.0,
        fraction: ArrayLike = 1.0,
        longest: float = 200.0,
    ) -> "BassFlow":
        """For a fraction of an interval in which churn alone would keep e^(−lost)."""
        direct = exposure * (creator.conversion * creator.capability / creator.capacity)
        net = direct + exposure * (creator.word_of_mouth / creator.capacity) - lost
        rest, root = riccati_terms(net**2 + 4 * direct * lost, fraction, longest)
        return BassFlow(rest, (root + net) / 2, (root - net) / 2, direct, lost)

    def apply(self, filled: Array, room: Array) -> tuple[Array, Array]:
        """S/m and 1 − S/m at the end, up to that factor."""
        return (
            (self.rest + self.rise) * filled + self.direct * room,
            (self.rest + self.fall) * room + self.lost * filled,
        )


def bass_gain(followers: Array, exposure: Array, creator: Creator, lost: ArrayLike = 0.0) -> Array:
    """The followers won, net of churn. It is no difference, so a tiny gain keeps its digits."""
    room = (creator.capacity - followers) / creator.capacity
    filled, left = BassFlow.of(exposure, creator, lost).apply(followers / creator.capacity, room)
    return (exposure * bass(followers, creator) - lost * followers) / (filled + left)
