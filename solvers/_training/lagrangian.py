"""The augmented Lagrangian by which an optax optimiser keeps constraints.

With each constraint's value c, as a fraction of its size, its multiplier λ and the penalty ρ, a
step raises

    NPV / scale − Σ f² / (2ρ),     f = λ + ρ c for an equality, and max(λ + ρ c, 0) otherwise,

and then moves λ a part of the way to f, which is the force that the constraint exerts. See Nocedal
and Wright, *Numerical Optimization*, second edition (2006), section 17.4.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._control.violations import ConstraintValues
from jaxalloc.solvers._training.tuning import LAGRANGIAN


def forces_of(
    values: ConstraintValues, multipliers: ConstraintValues, penalty: ArrayLike = LAGRANGIAN.penalty
) -> ConstraintValues:
    """f, for each constraint."""
    forces = jax.tree.map(lambda value, held: held + penalty * value, values, multipliers)
    return forces._replace(
        path_inequality=jax.nn.relu(forces.path_inequality),
        terminal_inequality=jax.nn.relu(forces.terminal_inequality),
    )


def penalty_of(
    forces: ConstraintValues, time_weights: ArrayLike, penalty: ArrayLike = LAGRANGIAN.penalty
) -> Float[Array, ""]:
    """Σ f² / (2ρ). Each time of a path constraint counts by its weight."""
    # Weights with a column for each inequality do not fit the absent equalities.
    squares = jax.tree.map(jnp.square, forces).along_path(
        lambda rows: time_weights * rows if rows.size else rows
    )
    return sum(square.sum() for square in squares) / (2 * penalty)  # type: ignore[return-value]


def moved_multipliers(
    multipliers: ConstraintValues,
    forces: ConstraintValues,
    part: ArrayLike = LAGRANGIAN.multiplier_step,
) -> ConstraintValues:
    """λ, a part of the way to f. One whose force is unknown stays."""
    return jax.tree.map(
        lambda held, force: held + jnp.nan_to_num(part * (force - held)), multipliers, forces
    )
