"""Keep the best policy that training has seen, and judge whether more was to be had.

Steps of many lengths are tried along the best one's gradient, and in any weights that have none.
The search has converged if neither those nor training's last steps gained anything that counts.
"""

import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax

from jaxalloc._core.status import Status
from jaxalloc.solvers._training.train import Scored, Training
from jaxalloc.solvers._training.tuning import TRAINING

# The lengths of the steps along the gradient, as parts of the weights' norm plus 1.
_PROBES = np.geomspace(1e-3, 0.3, 6)
_FLAT_WEIGHTS = (
    "Some weights were not trained: their gradient is zero, and yet changing them earns more. A "
    "threshold has no gradient, so put a sigmoid in place of each comparison."
)


def best_policy(training: Training, trained: list[Scored], draw: np.ndarray) -> Scored:
    """The best of the first policy, the `trained` ones and the trials, with the search's status."""
    start = training.start
    if not trained:
        return start
    late, *others = trained
    before = max(start, late, key=Scored.rank)
    best = max(before, *others, key=Scored.rank)
    probed = max([best, *_along_gradient(training, best.policy, draw)], key=Scored.rank)
    if probed.status != Status.converged:
        return probed

    size = max(abs(probed.npv), abs(np.nan_to_num(probed.npv - start.npv)))
    least_gain = max(TRAINING.gain_that_counts * size, probed.standard_error)
    jumped = max([probed, *_with_flat_weights_changed(training, probed.policy)], key=Scored.rank)
    if jumped.npv - probed.npv > least_gain:
        warnings.warn(_FLAT_WEIGHTS, RuntimeWarning, stacklevel=4)
        return jumped._replace(status=Status.not_converged)
    if before.status == Status.converged and probed.npv - before.npv <= least_gain:
        return probed
    if best is start:
        warnings.warn(
            "No step of the search improved the policy. Lower the optimiser's learning rate.",
            RuntimeWarning,
            stacklevel=4,
        )
    return probed._replace(status=Status.not_converged)


def _along_gradient(training: Training, policy: Any, draw: np.ndarray) -> list[Scored]:
    gradient = training.gradient(policy, draw)
    steepness = float(optax.tree.norm(gradient))
    if not 0 < steepness < np.inf:
        return []
    size = 1 + float(optax.tree.norm(eqx.filter(policy, eqx.is_inexact_array)))
    steps = (optax.tree.scale(part * size / steepness, gradient) for part in _PROBES)
    return [training.feasible(eqx.apply_updates(policy, step)) for step in steps]


def _with_flat_weights_changed(training: Training, policy: Any) -> list[Scored]:
    """Scores after the weights that never had a gradient have all been raised or lowered."""
    if not any(flat.any() for flat in jax.tree.leaves(training.is_flat)):
        return []
    weights = eqx.filter(policy, eqx.is_inexact_array)
    direction = jax.tree.map(lambda flat, leaf: flat * (1 + abs(leaf)), training.is_flat, weights)
    changes = (optax.tree.scale(part, direction) for part in TRAINING.jumps)
    return [training.feasible(eqx.apply_updates(policy, change)) for change in changes]
