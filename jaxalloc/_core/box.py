"""Values within bounds, as functions of free weights that any optimiser may move.

A value between two bounds is a sine of its weight, and one with a single bound a hyperbola, as in
James and Roos, "Minuit", Computer Physics Communications 10 (1975). Either reaches its bound at a
finite weight, and leaves it again if that pays.
"""

from typing import NamedTuple

from jaxtyping import Array

from jaxalloc._core.host import xp


class Box(NamedTuple):
    """Bounds, which may be infinite, and the change of value for a weight's change of 1."""

    low: Array
    high: Array
    unit: Array

    def values(self, weights: Array) -> Array:
        """What some weights stand for."""
        middle, half, side, edge = self._shape()
        between = middle + half * xp.sin(weights * self.unit / xp.where(half > 0, half, 1.0))
        beyond = edge + side * self.unit * (xp.sqrt(1 + weights**2) - 1)
        unbounded = xp.where(side == 0, self.unit * weights, beyond)
        return xp.where(xp.isfinite(self.high - self.low), between, unbounded)

    def weights(self, values: Array, inset: float) -> Array:
        """The weights of values, which are first moved this part of a unit inside their bounds."""
        middle, half, side, edge = self._shape()
        margin = inset * xp.minimum(self.unit, self.high - self.low)
        values = xp.clip(values, self.low + margin, self.high - margin)
        between = xp.arcsin((values - middle) / xp.where(half > 0, half, 1.0)) * half / self.unit
        beyond = xp.sqrt((1 + side * (values - edge) / self.unit) ** 2 - 1)
        unbounded = xp.where(side == 0, values / self.unit, beyond)
        return xp.where(xp.isfinite(self.high - self.low), between, unbounded)

    def _shape(self) -> tuple[Array, ...]:
        """The middle and half the range; and for a single bound the inward sign, and that bound."""
        has_low, has_high = xp.isfinite(self.low), xp.isfinite(self.high)
        low, high = xp.where(has_low, self.low, 0.0), xp.where(has_high, self.high, 0.0)
        return (low + high) / 2, (high - low) / 2, 1.0 * has_low - has_high, low + high
