"""How much traffic brings each creator's score down to a common level.

A rule that serves the highest score lowers one level c through the population. The level is
written as its *margin* above the floor that it tends to, which keeps it precise as it gets there.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxalloc._core.derivatives import at_least, tangent
from jaxalloc._core.numerics import safe_sqrt
from jaxalloc._creators.growth import appeal
from jaxalloc._creators.problem import Problem, creators, each, has_limits

# A full creator, or one who cannot grow, is given this much room. No float notices it, and it
# spares every formula a special case.
SLIVER = 1e-40
# This near to the peak of F, where y = 1/2, a launch changes nothing beyond rounding.
_AT_PEAK = 1e-8
# In units of A/δ, an exposure that takes so long that the discount has long been zero.
_ENDLESS = 1e9


class Curves(eqx.Module):
    """The falling side of each creator's score, which ends `offset` below the common floor."""

    offset: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def exposure(self, margin: Array) -> Array:
        """x(c): the traffic after which the score has fallen to the level."""


class Levels(eqx.Module):
    """Everything that water-filling needs to know. A slot is usually one creator.

    Attributes:
        floor: the level that margins are measured from.
        entry: the margin at which a slot is first served; not positive for never.
        launches: whether its score rises at first, so that it enters with a run of its own.
        overflow: how traffic is split once the level is at the floor.
        curves: its exposure at lower levels, with a type's members taken together.
        in_turn: launches at one level go one after another; otherwise side by side.
    """

    floor: Float[Array, ""]
    entry: Float[Array, " slots"]
    launches: Bool[Array, " slots"]
    overflow: Float[Array, " slots"]
    curves: Curves
    in_turn: bool = eqx.field(static=True)

    def exposure(self, margin: Array) -> Float[Array, " slots"]:
        """Each slot's traffic once the level is down to `margin`, with the launches there."""
        served = (margin < self.entry) | ((margin == self.entry) & self.launches)
        return jnp.where(served, self.curves.exposure(margin), 0.0)


class Logistic(eqx.Module):
    """Bass growth as a logistic curve y = (pρ + qS/m)/k in exposure, with k = pρ + q.

    Attributes:
        speed: k.
        start: y now.
        room: 1 − S/m now.
        bend: q/k; 0 is the linear model.
        scale: m/k, the exposure in which the odds of y grow e-fold.
        frozen: where the creator cannot grow, and the rest holds stand-in values.
    """

    speed: Float[Array, " creators"]
    start: Float[Array, " creators"]
    room: Float[Array, " creators"]
    bend: Float[Array, " creators"]
    scale: Float[Array, " creators"]
    frozen: Bool[Array, " creators"]

    def __init__(self, problem: Problem, frozen: Array | bool = False) -> None:
        creator = creators(problem)
        now = appeal(problem.followers, creator)
        self.frozen = frozen | (now == 0)
        self.speed = jnp.where(self.frozen, 1.0, appeal(problem.capacity, creator))
        self.start = jnp.where(self.frozen, 1.0, now / self.speed)
        room = (problem.capacity - problem.followers) / problem.capacity
        self.room = jnp.where(self.frozen, SLIVER, at_least(room, SLIVER))
        self.bend = jnp.where(self.frozen, 0.0, creator.word_of_mouth / self.speed)
        self.scale = jnp.where(self.frozen, endless(problem), problem.capacity / self.speed)

    @property
    def is_before_peak(self) -> Bool[Array, " creators"]:
        """Whether F still rises with more followers."""
        return self.start < 0.5 - _AT_PEAK


class GrowthCurves(Curves):
    """Scores that are a constant plus a multiple of Bass's F, as Φ is.

    With y as in `Logistic` and room = 1 − S/m, the ratio room/y shrinks e-fold in every `pace` of
    exposure. So x(c) = pace · (head_start − log(room/y at the level c)).

    Attributes:
        pace: the exposure in which a score's excess over its own floor shrinks e-fold, at last.
        head_start: the logarithm of room/y now.
        bend: q/k.
        offset: how far the common floor is above the creator's own.
        steepness: F/k per unit of score.
    """

    pace: Array
    head_start: Array
    bend: Array
    offset: Array
    steepness: Array

    def exposure(self, margin: Array) -> Array:
        height = (margin + self.offset) * self.steepness
        is_reached = height > 0
        ratio = self._room_over_appeal(jnp.where(is_reached, height, 1.0))
        exposure = self.pace * at_least(self.head_start - jnp.log(ratio), 0)
        return jnp.where(is_reached, exposure, jnp.inf)

    def _room_over_appeal(self, height: Array) -> Array:
        """Solve y · room = height and y = 1 − bend · room, past the peak, for room/y."""
        return 4 * height / (1 + safe_sqrt(1 - 4 * self.bend * height)) ** 2


class RoomCurves(GrowthCurves):
    """Scores that are a constant plus a multiple of the room 1 − S/m."""

    def _room_over_appeal(self, height: Array) -> Array:
        """Solve room = height and y = 1 − bend · room for room/y."""
        return height / jnp.maximum(1 - self.bend * height, SLIVER)


def bass_levels(
    problem: Problem,
    curve: Logistic,
    kind: type[GrowthCurves],
    *,
    own_floor: Array,
    weight: Array,
    height: Array,
    launches: Array,
    in_turn: bool,
) -> Levels:
    """The levels of scores `own_floor + weight * height`, whose height falls as `kind` says."""
    weight = jnp.where(curve.frozen, jax.lax.stop_gradient(problem.capability.max()), weight)
    pace = each(problem, "count") * curve.scale
    floor, offset, overflow = common_floor(problem, own_floor, pace)
    head_start = jnp.log(curve.room) - jnp.log(curve.start)
    curves = kind(
        pace=pace, head_start=head_start, bend=curve.bend, offset=offset, steepness=1 / weight
    )
    return Levels(
        floor=floor,
        entry=weight * height - offset,
        launches=launches,
        overflow=overflow,
        curves=curves,
        in_turn=in_turn,
    )


def common_floor(problem: Problem, own_floor: Array, pace: Array) -> tuple[Array, Array, Array]:
    """The floor, each creator's offset from it, and the shares that hold at the floor.

    The level stops at the highest floor, unless caps push traffic on to the rest.
    """
    capped = has_limits(problem)
    floor = jax.lax.stop_gradient(own_floor.min() if capped else own_floor.max())
    lasting = own_floor == floor
    overflow = jnp.where(lasting, pace, 0.0)
    overflow = overflow / overflow.sum()
    # Tied creators move the floor as they share traffic; that cancels a pole in the derivative.
    floor = floor + jax.lax.stop_gradient(overflow) @ tangent(own_floor)
    offset = jnp.where(lasting & (lasting.sum() == 1), 0.0, floor - own_floor)
    return floor, offset, overflow


def endless(problem: Problem) -> Float[Array, ""]:
    """An exposure far beyond what discounting lets matter."""
    return jax.lax.stop_gradient(_ENDLESS * jnp.max(problem.traffic) / problem.discount_rate)
