"""Metropolis steps that take the bias out of refitted draws.

Refits to perturbed data reach too little into the long tail of capacity. One creator's interval
hardly shows it, but the error has one sign, so it does not average out of a large panel's NPV.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc.solvers._calibration.evidence import Evidence
from jaxalloc.solvers._calibration.posterior import residuals_at
from jaxalloc.solvers._calibration.prior import Prior, redraw_panel

_STEPS, _STEPS_A_PANEL = 150, 5


class Setting(NamedTuple):
    """What each draw takes as given: the prior's centre and spread, and a factor on the noise."""

    centre: Float[np.ndarray, "draws 4 creators"]
    spread: Float[np.ndarray, "draws 4 1"]
    noise: Float[np.ndarray, "draws creators"]


def mix(
    evidence: Evidence,
    prior: Prior,
    logs: Float[np.ndarray, "draws 4 creators"],
    setting: Setting,
    random: np.random.Generator,
) -> Float[np.ndarray, "draws 4 creators"]:
    """Move every draw towards the exact posterior, creators and panel in turn.

    A step is along the difference of two refits, which has the posterior's own scale and slant:
    ter Braak (2006), "A Markov chain Monte Carlo version of differential evolution".
    """
    given = jax.device_put((evidence, prior, logs))
    moved = given[-1]
    misfit = jnp.full(setting.noise.shape, jnp.inf)
    for number in range(_STEPS):
        if number % _STEPS_A_PANEL == 0:
            centre, spread = redraw_panel(prior, np.asarray(moved), *setting[:2], random)
            setting = Setting(centre, spread, setting.noise)
        # The first step has no length, and finds the misfit of the start.
        stride = np.exp(random.uniform(-2, 0)) * (number > 0)
        randomness = (
            random.permutation(len(logs)),
            stride,
            random.standard_exponential(misfit.shape),
        )
        moved, misfit = _step(*given, setting, moved, misfit, *randomness)
    return np.asarray(moved)


@jax.jit
def _step(
    evidence: Evidence,
    prior: Prior,
    refits: Array,
    setting: Setting,
    logs: Array,
    misfit: Array,
    order: Array,
    stride: Array,
    slack: Array,
) -> tuple[Array, Array]:
    def prior_cost(logs: Array) -> Array:
        return ((prior.is_own * (logs - setting.centre) / setting.spread) ** 2).sum(axis=1)

    trial = logs + stride * prior.is_own * (refits[order] - refits[jnp.roll(order, 1)])
    residuals = jax.vmap(residuals_at, (None, None, 0))(evidence, prior, trial)
    tried = (residuals**2).sum(axis=1) / setting.noise**2
    is_taken = tried + prior_cost(trial) < misfit + prior_cost(logs) + 2 * slack
    return jnp.where(is_taken[:, None], trial, logs), jnp.where(is_taken, tried, misfit)
