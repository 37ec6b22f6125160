"""A round of steps by any optax optimiser, on an augmented Lagrangian.

The optimiser starts afresh in each round. Unless it has a line search, its steps are eased in and
then faded out along a cosine, so that one with a constant learning rate comes to rest too. See
Loshchilov and Hutter, "SGDR: Stochastic Gradient Descent with Warm Restarts", ICLR (2017).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxalloc._control.violations import ConstraintValues
from jaxalloc._core.numerics import tree_where
from jaxalloc.solvers._training.lagrangian import forces_of, moved_multipliers, penalty_of
from jaxalloc.solvers._training.tuning import LAGRANGIAN
from jaxalloc.solvers._transcription.tuning import DESCENT

# A line search that lowers the loss by less than this has nothing left to find.
_NO_FALL = 1e-11


class _DefaultOptimiser(optax.GradientTransformation):
    def __repr__(self) -> str:
        # Programs are kept on disk under their arguments' reprs, which must not hold an address.
        return "the default optimiser"


# Adam, for weights of order 1. The gradient has no noise and shrinks fast, so its memory is short.
DEFAULT_OPTIMISER = _DefaultOptimiser(*optax.adam(0.2, b2=0.95))


class Objective(NamedTuple):
    """What is trained.

    Attributes:
        outcome: `weights ->` the NPV over its scale, and the constraints over their sizes.
        time_weights: what each time of a path constraint counts.
        penalty: ρ.
    """

    outcome: Callable[[Any], tuple[Array, ConstraintValues]]
    time_weights: ArrayLike
    penalty: ArrayLike

    def loss(self, weights: Any, multipliers: ConstraintValues) -> tuple[Array, ConstraintValues]:
        """Minus the augmented Lagrangian, and the constraints' forces."""
        return self.loss_of(*self.outcome(weights), multipliers)

    def loss_of(
        self, value: Array, constraints: ConstraintValues, multipliers: ConstraintValues
    ) -> tuple[Array, ConstraintValues]:
        """`loss`, from an outcome."""
        forces = forces_of(constraints, multipliers, self.penalty)
        at_rest = penalty_of(multipliers, self.time_weights, self.penalty)
        return penalty_of(forces, self.time_weights, self.penalty) - at_rest - value, forces


class Descent(NamedTuple):
    """The last weights that had a finite loss, and each step's loss, which is NaN once it ended."""

    weights: Any
    multipliers: ConstraintValues
    losses: Float[Array, " length"]
    steps: Int[Array, ""]


class _Stepping(NamedTuple):
    reached: Descent
    forces: ConstraintValues
    trial: Any
    optimiser_state: Any
    pace: Float[Array, ""]
    is_at_rest: Bool[Array, ""]


def descend(
    objective: Objective,
    weights: Any,
    multipliers: ConstraintValues,
    optimiser: optax.GradientTransformation,
    *,
    length: int,
    max_steps: ArrayLike,
    pace: ArrayLike,
) -> Descent:
    """Take `length` steps, or `max_steps` if that is fewer, shortened by the factor `pace`."""
    optimiser = optax.with_extra_args_support(optimiser)
    first_state = optimiser.init(weights)
    # A line search needs a loss that stands still, so the multipliers then move after the round.
    has_line_search = bool(optax.tree.get_all_with_path(first_state, "value"))
    steps = jnp.minimum(length, max_steps)
    # This keeps each weight's gradient of order 1, clear of the ε of optimisers such as Adam.
    size = sum(leaf.size for leaf in jax.tree.leaves(weights))

    def step(now: _Stepping) -> _Stepping:
        _, multipliers, losses, count = now.reached

        def magnified(weights: Any) -> tuple[Array, ConstraintValues]:
            loss, forces = objective.loss(weights, multipliers)
            return size * loss, forces

        (loss, forces), gradient = jax.value_and_grad(magnified, has_aux=True)(now.trial)
        is_finite = jnp.isfinite(loss + optax.tree.norm(gradient))
        updates, optimiser_state = optimiser.update(
            gradient,
            now.optimiser_state,
            now.trial,
            value=loss,
            grad=gradient,
            value_fn=lambda weights: jnp.nan_to_num(magnified(weights)[0], nan=jnp.inf),
        )
        if has_line_search:
            is_at_rest = ~is_finite | (losses[count - 1] - loss / size < _NO_FALL)
        else:
            is_at_rest = ~is_finite & (count == 0)
            fading = _fading((count + 1) / steps)
            updates = optax.tree.scale(now.pace * fading, updates)
            multipliers = moved_multipliers(
                multipliers, forces, LAGRANGIAN.multiplier_step * fading
            )

        losses = losses.at[count].set(jnp.where(is_finite, loss / size, jnp.inf))
        advanced = _Stepping(
            reached=Descent(now.trial, multipliers, losses, count + 1),
            forces=forces,
            trial=optax.apply_updates(now.trial, updates),
            optimiser_state=optimiser_state,
            pace=now.pace,
            is_at_rest=is_at_rest & (count > 0),
        )
        retreated = now._replace(
            reached=now.reached._replace(losses=losses, steps=count + 1),
            trial=now.reached.weights,
            optimiser_state=first_state,
            pace=DESCENT.retreat * now.pace,
            is_at_rest=is_at_rest,
        )
        return tree_where(is_finite, advanced, retreated)

    first = _Stepping(
        reached=Descent(weights, multipliers, jnp.full(length, jnp.nan), jnp.zeros((), int)),
        forces=multipliers,
        trial=weights,
        optimiser_state=first_state,
        pace=jnp.asarray(pace, float),
        is_at_rest=jnp.zeros((), bool),
    )
    last = jax.lax.while_loop(
        lambda now: ~now.is_at_rest & (now.reached.steps < steps), step, first
    )
    return last.reached._replace(multipliers=last.forces) if has_line_search else last.reached


def _fading(done: Array) -> Array:
    """The factor on a step, when this part of the round is done."""
    cosine = (1 + jnp.cos(jnp.pi * done)) / 2
    return jnp.minimum(done / DESCENT.warm_up, DESCENT.last_pace + (1 - DESCENT.last_pace) * cosine)
