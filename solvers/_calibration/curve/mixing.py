"""Metropolis steps that take the bias out of refitted draws.

Refits to perturbed data reach too little into the long tail of capacity. One creator's interval
hardly shows it, but the error has one sign, so it does not average out of a large panel's NPV.

Each draw is a Markov chain, whose sweeps have two parts:

1. Draw the panel's centre and spread given the creators (Gibbs).
2. Move each creator along the difference of two refits, which has the posterior's own scale and
   correlations, and accept by Metropolis's rule.

The proposal is from ter Braak (2006), "A Markov Chain Monte Carlo version of the genetic algorithm
Differential Evolution: easy Bayesian computing for real parameter spaces", Statistics and
Computing 16.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxalloc._core.numerics import tree_where
from jaxalloc.solvers._calibration.curve.evidence import Evidence
from jaxalloc.solvers._calibration.curve.posterior import residuals_at
from jaxalloc.solvers._calibration.curve.prior import Prior, redraw_panel
from jaxalloc.solvers._calibration.curve.stacked import in_groups
from jaxalloc.solvers._calibration.curve.tuning import DRAWS
from jaxalloc.solvers._calibration.step import AnyArray
from jaxalloc.solvers._runtime.compiling import compiled


class Hyperparameters(NamedTuple):
    """What each draw takes as given: the prior's centre and spread, and a factor on the noise."""

    centre: Float[np.ndarray, "draws 4 creators"]
    spread: Float[np.ndarray, "draws 4 1"]
    noise: Float[np.ndarray, "draws creators"]


class _Proposals(NamedTuple):
    """The random numbers of one sweep.

    Attributes:
        pair: the two refits whose difference is a step's direction.
        length: the multiple of it that is taken.
        slack: −log of a uniform number: the fall in log probability that is still accepted.
    """

    pair: Int[AnyArray, "draws steps 2"]
    length: Float[AnyArray, "draws steps"]
    slack: Float[AnyArray, "draws steps creators"]


def mix(
    evidence: Evidence,
    prior: Prior,
    refits: Float[np.ndarray, "draws 4 creators"],
    given: Hyperparameters,
    random: np.random.Generator,
) -> Float[np.ndarray, "draws 4 creators"]:
    """Move the logs of every refit towards the exact posterior."""
    count, _, size = refits.shape
    logs = refits
    for _ in range(DRAWS.sweeps):
        centre, spread = redraw_panel(prior, logs, given.centre, given.spread, random)
        given = given._replace(centre=centre, spread=spread)
        order = np.stack([random.permutation(count) for _ in range(DRAWS.steps_a_sweep)], axis=1)
        lengths = np.exp(random.uniform(*DRAWS.log_lengths, DRAWS.steps_a_sweep))
        proposals = _Proposals(
            pair=np.stack([order, np.roll(order, 1, axis=0)], axis=-1),
            length=np.broadcast_to(lengths, order.shape),
            slack=random.standard_exponential((*order.shape, size), np.float32),
        )
        logs = in_groups(_sweep, logs, evidence, prior, refits, (logs, given, proposals))
    return logs


@compiled
def _sweep(
    evidence: Evidence,
    prior: Prior,
    refits: Array,
    chains: tuple[Array, Hyperparameters, _Proposals],
) -> Array:
    def run_chain(start: Array, given: Hyperparameters, proposals: _Proposals) -> Array:
        def cost(logs: Array) -> Array:
            """Twice each creator's negative log posterior."""
            misfit = (residuals_at(evidence, prior, logs) / given.noise) ** 2
            penalty = (prior.is_own * (logs - given.centre) / given.spread) ** 2
            return (misfit + penalty).sum(axis=0)

        def step(state: tuple[Array, Array], proposal: _Proposals) -> tuple[tuple, None]:
            logs, old_cost = state
            direction = refits[proposal.pair[0]] - refits[proposal.pair[1]]
            proposed = logs + proposal.length * prior.is_own * direction
            new_cost = cost(proposed)
            is_accepted = new_cost < old_cost + 2 * proposal.slack
            return tree_where(is_accepted, (proposed, new_cost), state), None

        (logs, _), _ = jax.lax.scan(step, (start, cost(start)), proposals)
        return logs

    # One chain at a time stays in the processor's cache.
    return jax.lax.map(lambda chain: run_chain(*chain), chains)
