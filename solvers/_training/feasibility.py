"""Move a policy that nearly keeps its constraints to one that does.

A penalty leaves a small violation. Each Gauss–Newton step removes it to first order, by the
smallest change of the weights: Δw = −J⁺ v, with v the violations and J their Jacobian.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from jaxalloc._control.violations import ALLOWED_VIOLATION
from jaxalloc.solvers._training.objective import Accuracy, run_one, with_keys
from jaxalloc.solvers._training.tuning import LAGRANGIAN

# The aim lies well within what `simulate` allows, so that little is earned by breaking a limit.
_AIM = ALLOWED_VIOLATION / 10
# A direction in which the violations change by less than this part of the most is left alone.
_LEAST_SLOPE = 1e-6


def made_feasible(policy: Any, batch: Any, key: PRNGKeyArray, accuracy: Accuracy) -> Any:
    """The policy near this one that breaks the constraints least, of those tried."""
    best, least = policy, np.inf
    for _ in range(LAGRANGIAN.most_repair_steps):
        worst, after = _gauss_newton_step(policy, batch, key, accuracy)
        if worst < least:
            best, least = policy, float(worst)
        if not worst > _AIM:
            break
        policy = after
    return best


@eqx.filter_jit
def _gauss_newton_step(
    policy: Any, batch: Any, key: PRNGKeyArray, accuracy: Accuracy
) -> tuple[Float[Array, ""], Any]:
    """The policy's worst violation, and the policy after one step."""
    weights, rest = eqx.partition(policy, eqx.is_inexact_array)
    flat, unflatten = ravel_pytree(weights)

    def linearise(row: tuple[Any, PRNGKeyArray]) -> tuple[Array, Array]:
        def violations(flat: Array) -> tuple[Array, Array]:
            found = run_one(eqx.combine(unflatten(flat), rest), *row, accuracy).violations
            return found, found

        return jax.jacrev(violations, has_aux=True)(flat)

    jacobian, violations = jax.lax.map(linearise, with_keys(batch, key))
    change, *_ = jnp.linalg.lstsq(jacobian.reshape(-1, len(flat)), violations.ravel(), _LEAST_SLOPE)
    return violations.max(), eqx.combine(unflatten(flat - change), rest)
