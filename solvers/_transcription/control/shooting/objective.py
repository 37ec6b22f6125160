"""The augmented Lagrangian of a `ControlProblem` on one mesh, as a function of free weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._control import ControlProblem
from jaxalloc._violations import ConstraintValues
from jaxalloc.solvers._compiling import kernel
from jaxalloc.solvers._transcription.control.collocation.nodes import Timing
from jaxalloc.solvers._transcription.control.collocation.program import final_time
from jaxalloc.solvers._transcription.control.shooting.stages import Integration, Shot, shoot
from jaxalloc.solvers._transcription.control.shooting.weights import Coding, Decision
from jaxalloc.solvers._transcription.descent import Descent, Objective, descend
from jaxalloc.solvers._transcription.settings import Settings

# After so many steps the units are measured anew, and the optimiser starts afresh.
ROUND_STEPS = 400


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

    def times(self, decision: Decision) -> Float[Array, " intervals+1"]:
        """The time of each node."""
        end = final_time(self.problem._end(), decision.horizon)
        return self.timing.base + self.timing.stretch * end

    def shot(self, decision: Decision, added: Array | None = None) -> Shot:
        """What a decision leads to."""
        times = self.times(decision)
        return shoot(self.problem, times, decision.knots, self.integration, added=added)

    def scaled(self, shot: Shot) -> tuple[Array, ConstraintValues]:
        """The NPV and the constraints in their units."""
        return shot.npv / self.scale, jax.tree.map(jnp.divide, shot.constraints, self.sizes)

    @property
    def objective(self) -> Objective:
        """What the optimiser sees."""

        def outcome(weights: Decision) -> tuple[Array, ConstraintValues]:
            return self.scaled(self.shot(self.coding.decision(self.problem, weights)))

        return Objective(outcome, self.time_weights, self.penalty)


class Evaluation(NamedTuple):
    """The augmented Lagrangian at some weights, with its derivatives.

    Attributes:
        decision: what the weights stand for.
        shot: what that leads to.
        loss: minus the augmented Lagrangian, in the NPV's unit.
        forces: the constraints' forces, which estimate their multipliers.
        gradient: the loss's, in the weights.
        slopes: the Lagrangian's derivatives in the decision, in money.
        costates: those in the state as each interval begins.
    """

    decision: Decision
    shot: Shot
    loss: Float[Array, ""]
    forces: ConstraintValues
    gradient: Decision
    slopes: Decision
    costates: Float[Array, "intervals states"]


@kernel
def evaluate(shooting: Shooting, weights: Decision, multipliers: ConstraintValues) -> Evaluation:
    """Run the decision that some weights stand for, and differentiate."""
    problem = shooting.problem
    decision, pull_back = jax.vjp(lambda it: shooting.coding.decision(problem, it), weights)

    def loss(decision: Decision, added: Array) -> tuple[Array, tuple[Shot, ConstraintValues]]:
        shot = shooting.shot(decision, added)
        value, forces = shooting.objective.loss_of(*shooting.scaled(shot), multipliers)
        return value, (shot, forces)

    nothing = jnp.zeros((len(weights.knots), len(problem.initial_state)))
    (value, (shot, forces)), slopes = jax.value_and_grad(loss, (0, 1), has_aux=True)(
        decision, nothing
    )
    (gradient,) = pull_back(slopes[0])
    in_money = jax.tree.map(lambda slope: -shooting.scale * slope, slopes)
    return Evaluation(decision, shot, value, forces, gradient, *in_money)


@kernel
def train_round(
    shooting: Shooting,
    weights: Decision,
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
        length=ROUND_STEPS,
        max_steps=max_steps,
        pace=pace,
    )
