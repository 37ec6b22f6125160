"""The free weights that an optax optimiser moves, and the controls and horizon that they stand for.

Shares have `logits`. A value between two bounds is a sine of its weight, and one with a single
bound a hyperbola, as in James and Roos, "Minuit", Computer Physics Communications 10 (1975). Either
reaches its bound at a finite weight, and leaves it again if that pays.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxalloc._control import ControlProblem
from jaxalloc._host import xp
from jaxalloc.solvers._transcription.logits import logits_of, shares_of


class Decision(NamedTuple):
    """The controls at both ends of each interval, and a free horizon; or the weights of those."""

    knots: Float[Array, "intervals 2 controls"]
    horizon: Float[Array, " free"]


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


class Coding(NamedTuple):
    """How weights stand for a decision.

    Attributes:
        controls: the box of the controls; for shares, their floors and caps.
        horizon: that of a free horizon.
        sources: for each knot in order of time, the knot whose weights it takes.
    """

    controls: Box
    horizon: Box
    sources: Int[Array, " knots"]

    def decision(self, problem: ControlProblem, weights: Decision) -> Decision:
        """What some weights stand for."""
        tied = weights.knots.reshape(len(self.sources), -1)[self.sources]
        if problem.control_bounds is None:
            knots = shares_of(tied, self.controls.low, self.controls.high)
        else:
            knots = self.controls.values(tied)
        return Decision(knots.reshape(weights.knots.shape), self.horizon.values(weights.horizon))

    def weights(self, problem: ControlProblem, decision: Decision, inset: float) -> Decision:
        """The weights of a decision, about this part of a unit inside its bounds."""
        if problem.control_bounds is None:
            knots = logits_of(decision.knots, *self.controls[:2], largest=-np.log(inset))
        else:
            knots = self.controls.weights(decision.knots, inset)
        return Decision(knots, self.horizon.weights(decision.horizon, inset))

    def untied(self) -> "Coding":
        """The same, with weights of its own for every knot."""
        return self._replace(sources=xp.arange(len(self.sources)))


def tied_sources(knots: int, may_jump: Array) -> Array:
    """`Coding.sources` for constant controls, or linear ones that jump only at some inner nodes."""
    own = xp.arange(2 * (len(may_jump) + 1))
    if knots == 1:
        return own - own % 2
    is_tied = xp.pad(xp.stack([xp.zeros_like(may_jump), ~may_jump], axis=1).ravel(), 1)
    return own - is_tied
