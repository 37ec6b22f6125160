"""Steps of gradient ascent on the NPV, with an augmented Lagrangian for any constraints.

With each constraint's value c, as a fraction of its size, its multiplier λ and the penalty ρ, a
step raises

    NPV / scale − Σ f² / (2ρ),     f = λ + ρ c for an equality, and max(λ + ρ c, 0) otherwise,

and then moves λ a part of the way to f, which is the force that the constraint exerts. See Nocedal
and Wright, *Numerical Optimization*, second edition (2006), section 17.4.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxalloc._violations import ConstraintValues
from jaxalloc.solvers._training.objective import Accuracy, Performance, run_batch

# ρ. A constraint broken by a tenth of its size pushes back as hard as the NPV usually pulls. With
# more, the first large gradients linger in Adam's memory and shorten all later steps.
_PENALTY = 10.0
# The multipliers must move more slowly than the weights, or the two would chase each other.
_MULTIPLIER_STEP = 0.05
# A path constraint may bind at one time or at all. This weight on each lies between 1, which suits
# the first case, and one over their number, which suits the second.
_WEIGHT_OF_A_TIME = 1 / 8


class Slope(NamedTuple):
    """A policy's performance, the gradient of its Lagrangian, and the next multipliers."""

    performance: Performance
    gradient: Any
    multipliers: ConstraintValues | None


def no_multipliers(performance: Performance) -> ConstraintValues | None:
    """Zeros, one a problem and constraint, which all random paths share."""
    return jax.tree.map(lambda values: np.zeros(values[:, :1].shape), performance.constraints)


@eqx.filter_jit
def slope(
    policy: Any,
    batch: Any,
    key: PRNGKeyArray,
    accuracy: Accuracy,
    multipliers: ConstraintValues | None,
    scale: ArrayLike,
) -> Slope:
    """Run a policy on a batch, and differentiate its Lagrangian in its float arrays."""

    def lagrangian(policy: Any) -> tuple[Array, tuple[Performance, Any]]:
        performance = run_batch(policy, batch, key, accuracy)
        value = performance.npv.mean() / scale
        if multipliers is None or performance.constraints is None:
            return value, (performance, None)
        forces = _forces(performance.constraints, multipliers)
        return value - _penalty(forces), (performance, forces)

    gradient, (performance, forces) = eqx.filter_grad(lagrangian, has_aux=True)(policy)

    def moved(multiplier: Array, force: Array) -> Array:
        change = _MULTIPLIER_STEP * (force.mean(1, keepdims=True) - multiplier)
        return multiplier + jnp.nan_to_num(change)

    return Slope(performance, gradient, jax.tree.map(moved, multipliers, forces))


@eqx.filter_jit
def ascend(
    policy: Any, optimiser: optax.GradientTransformation, state: Any, gradient: Any
) -> tuple[Any, Any]:
    """One step of the optimiser, which itself descends."""
    weights = eqx.filter(policy, eqx.is_inexact_array)
    updates, state = optimiser.update(jax.tree.map(jnp.negative, gradient), state, weights)
    return eqx.apply_updates(policy, updates), state


def _forces(values: ConstraintValues, multipliers: ConstraintValues) -> ConstraintValues:
    forces = jax.tree.map(lambda value, held: held + _PENALTY * value, values, multipliers)
    return forces._replace(
        path_inequality=jax.nn.relu(forces.path_inequality),
        terminal_inequality=jax.nn.relu(forces.terminal_inequality),
    )


def _penalty(forces: ConstraintValues) -> Float[Array, ""]:
    """Σ f² / (2ρ), as a mean over the problems and paths, which are the first two axes."""
    on_the_way, equal, unequal = ((force**2).mean((0, 1)).sum() for force in forces)
    return (_WEIGHT_OF_A_TIME * on_the_way + equal + unequal) / (2 * _PENALTY)
