"""The augmented Lagrangian of a `ControlProblem` on one mesh, as a function of free weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._control.problem import ControlProblem, starting_at
from jaxalloc._control.violations import ConstraintValues
from jaxalloc.solvers._runtime.compiling import kernel
from jaxalloc.solvers._transcription.control.free import (
    final_time,
    first_state,
)
from jaxalloc.solvers._transcription.control.nodes import Timing
from jaxalloc.solvers._transcription.control.shooting.stages import Integration, Shot, shoot
from jaxalloc.solvers._transcription.control.shooting.tuning import SHOOTING
from jaxalloc.solvers._transcription.control.shooting.weights import Coding, ControlCourse
from jaxalloc.solvers._transcription.descent import Descent, Objective, descend
from jaxalloc.solvers._transcription.settings import Settings


class Shooting(NamedTuple):
    """All that is fixed during a round.

    Attributes:
        problem: what is solved.
        timing: the nodes' times.
        coding: what the weights stand for.
        integration: how the stages are integrated.
        scale: the NPV's unit.
        sizes: each constraint's.
        time_weights: what each time of a path constraint counts.
        penalty: ρ.
    """

    problem: ControlProblem
    timing: Timing
    coding: Coding
    integration: Integration
    scale: Float[Array, ""]
    sizes: ConstraintValues
    time_weights: Float[Array, "times 1"]
    penalty: Float[ArrayLike, ""]

    def times(self, course: ControlCourse) -> Float[Array, " intervals+1"]:
        """The time of each node."""
        end = final_time(self.problem, course.free)
        return self.timing.base + self.timing.stretch * end

    def shot(self, course: ControlCourse, added: Array | None = None) -> Shot:
        """What a course leads to."""
        times = self.times(course)
        problem = starting_at(self.problem, first_state(self.problem, course.free))
        return shoot(problem, times, course.knots, self.integration, added=added)

    def scaled(self, shot: Shot) -> tuple[Array, ConstraintValues]:
        """The NPV and the constraints in their units."""
        return shot.npv / self.scale, jax.tree.map(jnp.divide, shot.constraints, self.sizes)

    @property
    def objective(self) -> Objective:
        """What the optimiser sees."""

        def outcome(weights: ControlCourse) -> tuple[Array, ConstraintValues]:
            return self.scaled(self.shot(self.coding.course(self.problem, weights)))

        return Objective(outcome, self.time_weights, self.penalty)


class Probe(NamedTuple):
    """The augmented Lagrangian at some weights, with its derivatives.

    Attributes:
        course: what the weights stand for.
        shot: what that leads to.
        loss: minus the augmented Lagrangian, in the NPV's unit.
        forces: the constraints' forces, which estimate their multipliers.
        gradient: the loss's, in the weights.
        slopes: the Lagrangian's derivatives in the course, in money.
        costates: those in the state as each interval begins.
    """

    course: ControlCourse
    shot: Shot
    loss: Float[Array, ""]
    forces: ConstraintValues
    gradient: ControlCourse
    slopes: ControlCourse
    costates: Float[Array, "intervals states"]


@kernel
def evaluate(shooting: Shooting, weights: ControlCourse, multipliers: ConstraintValues) -> Probe:
    """Run the course that some weights stand for, and differentiate."""
    problem = shooting.problem
    course, pull_back = jax.vjp(lambda it: shooting.coding.course(problem, it), weights)

    def loss(course: ControlCourse, added: Array) -> tuple[Array, tuple[Shot, ConstraintValues]]:
        shot = shooting.shot(course, added)
        value, forces = shooting.objective.loss_of(*shooting.scaled(shot), multipliers)
        return value, (shot, forces)

    nothing = jnp.zeros((len(weights.knots), len(problem.initial_state)))
    (value, (shot, forces)), slopes = jax.value_and_grad(loss, (0, 1), has_aux=True)(
        course, nothing
    )
    (gradient,) = pull_back(slopes[0])
    in_money = jax.tree.map(lambda slope: -shooting.scale * slope, slopes)
    return Probe(course, shot, value, forces, gradient, *in_money)


@kernel
def train_round(
    shooting: Shooting,
    weights: ControlCourse,
    multipliers: ConstraintValues,
    settings: Settings,
    max_steps: ArrayLike,
    pace: ArrayLike,
) -> Descent:
    """One round of the optimiser's steps."""
    return descend(
        shooting.objective,
        weights,
        multipliers,
        settings.optimiser,
        length=SHOOTING.round_steps,
        max_steps=max_steps,
        pace=pace,
    )
