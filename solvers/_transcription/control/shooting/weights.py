"""The free weights that an optax optimiser moves, and the unknowns that they stand for.

Shares have `logits`, and all else a `Box`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxalloc._control.problem import ControlProblem
from jaxalloc._core.box import Box
from jaxalloc._core.host import xp
from jaxalloc.solvers._transcription.logits import logits_of, shares_of


class ControlCourse(NamedTuple):
    """The controls at both ends of each interval, and the `free` rest; or their weights."""

    knots: Float[Array, "intervals 2 controls"]
    free: Float[Array, " free"]


class Coding(NamedTuple):
    """How weights stand for a course.

    Attributes:
        controls: the box of the controls; for shares, their floors and caps.
        free: that of the free unknowns.
        sources: for each knot in order of time, the knot whose weights it takes.
    """

    controls: Box
    free: Box
    sources: Int[Array, " knots"]

    def course(self, problem: ControlProblem, weights: ControlCourse) -> ControlCourse:
        """What some weights stand for."""
        tied = weights.knots.reshape(len(self.sources), -1)[self.sources]
        if problem.control_bounds is None:
            knots = shares_of(tied, self.controls.low, self.controls.high)
        else:
            knots = self.controls.values(tied)
        return ControlCourse(knots.reshape(weights.knots.shape), self.free.values(weights.free))

    def weights(
        self, problem: ControlProblem, course: ControlCourse, inset: float
    ) -> ControlCourse:
        """The weights of a course, about this part of a unit inside its bounds."""
        if problem.control_bounds is None:
            knots = logits_of(course.knots, *self.controls[:2], largest=-np.log(inset))
        else:
            knots = self.controls.weights(course.knots, inset)
        return ControlCourse(knots, self.free.weights(course.free, inset))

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
