"""Metropolis steps that take the bias out of refitted draws.

Refits to perturbed data reach too little into the long tail of capacity. One creator's interval
hardly shows it, but the error has one sign, so it does not average out of a large panel's NPV.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc.solvers._calibration.curve.evidence import Evidence
from jaxalloc.solvers._calibration.curve.posterior import residuals_at
from jaxalloc.solvers._calibration.curve.prior import Prior, redraw_panel
from jaxalloc.solvers._calibration.curve.stacked import in_groups
from jaxalloc.solvers._compiling import compiled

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
    given = (evidence, prior, logs)
    for _ in range(_STEPS // _STEPS_A_PANEL):
        setting = Setting(*redraw_panel(prior, logs, *setting[:2], random), setting.noise)
        order = np.stack([random.permutation(len(logs)) for _ in range(_STEPS_A_PANEL)], axis=1)
        randomness = (
            np.stack([order, np.roll(order, 1, axis=0)], axis=-1),
            np.broadcast_to(np.exp(random.uniform(-2, 0, _STEPS_A_PANEL)), order.shape),
            random.standard_exponential((*order.shape, logs.shape[-1]), np.float32),
        )
        logs = in_groups(_steps, logs, *given, (setting, logs, randomness))
    return logs


@compiled
def _steps(evidence: Evidence, prior: Prior, refits: Array, draws: tuple) -> Array:
    def walk(setting: Setting, start: Array, randomness: tuple) -> Array:
        def cost(logs: Array) -> Array:
            misfit = (residuals_at(evidence, prior, logs) / setting.noise) ** 2
            return (misfit + (prior.is_own * (logs - setting.centre) / setting.spread) ** 2).sum(0)

        def step(now: tuple[Array, Array], drawn: tuple) -> tuple[tuple[Array, Array], None]:
            (logs, before), (pair, stride, slack) = now, drawn
            trial = logs + stride * prior.is_own * (refits[pair[0]] - refits[pair[1]])
            after = cost(trial)
            is_taken = after < before + 2 * slack
            return (jnp.where(is_taken, trial, logs), jnp.where(is_taken, after, before)), None

        return jax.lax.scan(step, (start, cost(start)), randomness)[0][0]

    # One draw at a time stays in the processor's cache.
    return jax.lax.map(lambda draw: walk(*draw), draws)
