"""Steps of gradient ascent on the NPV, with the augmented `lagrangian` for any constraints."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxalloc._control.violations import ConstraintValues
from jaxalloc.solvers._training.lagrangian import forces_of, moved_multipliers, penalty_of
from jaxalloc.solvers._training.objective import Accuracy, Performance, run_batch
from jaxalloc.solvers._training.tuning import LAGRANGIAN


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
        forces = forces_of(performance.constraints, multipliers)
        problems, paths, *_ = forces.path_inequality.shape
        mean_penalty = penalty_of(forces, LAGRANGIAN.weight_of_a_time) / (problems * paths)
        return value - mean_penalty, (performance, forces)

    gradient, (performance, forces) = eqx.filter_grad(lagrangian, has_aux=True)(policy)
    if multipliers is not None:
        mean_forces = jax.tree.map(lambda force: force.mean(1, keepdims=True), forces)
        multipliers = moved_multipliers(multipliers, mean_forces)
    return Slope(performance, gradient, multipliers)


@eqx.filter_jit
def ascend(
    policy: Any, optimiser: optax.GradientTransformation, state: Any, gradient: Any
) -> tuple[Any, Any]:
    """One step of the optimiser, which itself descends."""
    weights = eqx.filter(policy, eqx.is_inexact_array)
    updates, state = optimiser.update(jax.tree.map(jnp.negative, gradient), state, weights)
    return eqx.apply_updates(policy, updates), state
