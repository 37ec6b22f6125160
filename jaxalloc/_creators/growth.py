"""Growth laws: how traffic turns into followers."""

from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

# The cap on the exponent of a flow. Without it, a creator who cannot start would give 0/0.
_LONGEST = 200.0
# Below this discriminant the series of `riccati_terms` is exact to rounding.
_SMALL_DISCRIMINANT = 1e-3
# A negative discriminant comes from a convex law; the series is not trusted beyond this one.
_LEAST_DISCRIMINANT = -2.0
# A convex law runs off to infinity in a step that is far too long. The denominator, which has then
# passed zero, is taken as this part of its positive terms.
_BLOW_UP = 0.1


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
    discriminant: Array, fraction: ArrayLike = 1.0, longest: float = _LONGEST
) -> tuple[Array, Array]:
    """The parts of a Riccati equation's flow that do not depend on the state.

    With ω² the discriminant and θ the fraction of the interval, they are `rest` = ω/(e^(ωθ) − 1)
    and `root` = ω. The flow needs only rest + root/2 = (ω/2)·coth(ωθ/2), which is smooth in ω². So
    near ω = 0, `rest` is the Taylor series of that sum, and `root` is 0. `longest` caps ωθ.
    """
    is_small = discriminant < _SMALL_DISCRIMINANT
    root = jnp.sqrt(jnp.where(is_small, 1.0, discriminant))
    growth = jnp.exp(jnp.minimum(root * fraction, longest))
    # x·coth(x) = 1 + x²/3 − x⁴/45 + 2x⁶/945 − ..., with x = ωθ/2.
    x_squared = jnp.maximum(discriminant, _LEAST_DISCRIMINANT) * (fraction**2 / 4)
    series = 1 + x_squared * (1 / 3 - x_squared * (1 / 45 - x_squared * (2 / 945)))
    rest = jnp.where(is_small, series * (1 / fraction), root / (growth - 1))
    return rest, jnp.where(is_small, 0.0, root)


def riccati_gain(constant: Array, linear: Array, square: Array, terms: tuple[Array, ...]) -> Array:
    """Solve g' = constant + linear·g + square·g² from g = 0, and return g at time 1.

        g = constant / (rest + (root − linear)/2)

    `terms` are the `riccati_terms` of the discriminant, linear² − 4·constant·square. No step
    subtracts nearly equal numbers, so this is accurate for a tiny gain, a slow start and near
    capacity.
    """
    rest, root = terms
    would_cancel = (linear > 0) & (root > 0)
    # This is (root − linear)/2, multiplied above and below by root + linear.
    rationalised = -2 * constant * square / jnp.where(would_cancel, root + linear, 1.0)
    denominator = rest + jnp.where(would_cancel, rationalised, (root - linear) / 2)
    return constant / jnp.where(denominator > 0, denominator, _BLOW_UP * (rest + root))


class BassFlow(NamedTuple):
    """An interval of steady traffic under Bass's law, with or without churn.

    The law is a Riccati equation, so it moves the audience's two parts, filled = S/m and
    room = 1 − S/m, by a linear map, up to a common factor:

        filled ← (rest + rise) · filled + direct · room
        room   ← lost · filled + (rest + fall) · room
    """

    rest: Array
    rise: Array
    fall: Array
    direct: Array
    lost: ArrayLike

    @staticmethod
    def of(exposure: Array, creator: Creator, lost: ArrayLike = 0.0) -> "BassFlow":
        """The map for an interval, over which churn alone keeps e^(−lost) of the followers."""
        return BassFlow.of_parts(exposure, creator, lost, [1.0], _LONGEST)[0]

    @staticmethod
    def of_parts(
        exposure: Array, creator: Creator, lost: ArrayLike, fractions: Iterable, longest: float
    ) -> list["BassFlow"]:
        """The maps from an interval's start to some fractions of it. They share most terms."""
        direct = exposure * (creator.conversion * creator.capability / creator.capacity)
        net = direct + exposure * (creator.word_of_mouth / creator.capacity) - lost
        discriminant = net**2 + 4 * direct * lost
        terms = [riccati_terms(discriminant, fraction, longest) for fraction in fractions]
        _, root = terms[0]
        rise, fall = (root + net) / 2, (root - net) / 2
        return [
            BassFlow(rest=rest, rise=rise, fall=fall, direct=direct, lost=lost) for rest, _ in terms
        ]

    def apply(self, filled: Array, room: Array) -> tuple[Array, Array]:
        """S/m and 1 − S/m at the end, up to the common factor."""
        return (
            (self.rest + self.rise) * filled + self.direct * room,
            (self.rest + self.fall) * room + self.lost * filled,
        )


def bass_gain(followers: Array, exposure: Array, creator: Creator, lost: ArrayLike = 0.0) -> Array:
    """The followers won, net of churn. It is no difference, so a tiny gain keeps its digits."""
    filled = followers / creator.capacity
    room = (creator.capacity - followers) / creator.capacity
    filled_after, room_after = BassFlow.of(exposure, creator, lost).apply(filled, room)
    return (exposure * bass(followers, creator) - lost * followers) / (filled_after + room_after)
