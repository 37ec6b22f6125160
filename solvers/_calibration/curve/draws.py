"""Draw parameters from the posterior of a fit, and say which of them the data settle.

Each draw is a refit with the data and the prior perturbed by their own uncertainty. For a linear
model those are exact posterior draws. Unlike a normal approximation, they follow the curved valley
along which capacity and word of mouth trade off. `mixing` then takes out what bias remains.

This is randomised maximum likelihood: Oliver, He and Reynolds (1996), "Conditioning permeability
fields to pressure data", ECMOR V.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxalloc._core.numerics import TINY
from jaxalloc.solvers._calibration.curve.fit import Fit
from jaxalloc.solvers._calibration.curve.mixing import Hyperparameters, mix
from jaxalloc.solvers._calibration.curve.posterior import find_mode
from jaxalloc.solvers._calibration.curve.stacked import covariance_from
from jaxalloc.solvers._calibration.curve.tuning import DRAWS
from jaxalloc.solvers._calibration.settings import Sharing
from jaxalloc.solvers._calibration.step import CAPACITY, PARAMETERS


def draw_values(
    fit: Fit, count: int, random: np.random.Generator, tick: Callable[[float], None]
) -> Float[np.ndarray, "draws 4 creators"]:
    """Parameter sets that the data allow. `tick` is called with the fraction done."""
    prior, shape = fit.prior, fit.values.shape

    def factors_on_deviation(freedom: np.ndarray) -> np.ndarray:
        """Draws of a true standard deviation over its estimate."""
        freedom = freedom.clip(2)
        return np.sqrt(freedom / random.chisquare(freedom, (count, *freedom.shape)))

    informed_creators = (prior.learnt_part(fit.curvature.variance) ** 2).sum(axis=1, keepdims=True)
    freedom = np.where(
        prior.is_pooled, informed_creators + DRAWS.prior_freedom, DRAWS.certain_freedom
    )
    spreads = np.asarray(prior.spread) * factors_on_deviation(freedom)
    noises = factors_on_deviation(fit.noise.freedom)
    covariance = covariance_from(np.asarray(fit.curvature.system))
    means = random.multivariate_normal(fit.point.common, covariance, count, check_valid="ignore")

    refits = []
    for mean, spread, noise in zip(means, spreads, noises, strict=True):
        target = fit.evidence.target + noise * random.standard_normal(shape)
        perturbed = replace(
            prior,
            offset=prior.offset + prior.is_own * spread * random.standard_normal(shape),
            common=prior.common + prior.common_spread * random.standard_normal(5),
        )
        if shape[1] >= DRAWS.few_creators:
            perturbed = perturbed.holding(mean)
        evidence = replace(fit.evidence, target=target)
        refits.append(find_mode(evidence, perturbed, fit.point, DRAWS.steps_a_refit))
        tick(len(refits) / count)

    logs = np.stack([refit.logs for refit in refits])
    common = np.stack([refit.common for refit in refits])
    centres = np.asarray(prior.offset) + np.einsum("ian,da->din", prior.design, common)
    given = Hyperparameters(centre=centres, spread=spreads, noise=noises)
    logs = mix(fit.evidence, prior, logs, given, random)
    return np.asarray(prior.base) + np.asarray(prior.scale) * np.exp(logs)


def bases(
    fit: Fit, modes: Sequence[Sharing], drawn: np.ndarray, grew: np.ndarray
) -> dict[str, np.ndarray]:
    """Each value's basis: "fitted", "borrowed" from the others, "undetermined" or "assumed".

    `grew` says which creators won followers. The capacity of one who did not is never settled.
    """
    own_errors = np.sqrt(np.einsum("nii->in", covariance_from(fit.own_information)).clip(0))
    enough_lenders = max(DRAWS.fewest_lenders, DRAWS.least_part_lending * len(grew))
    basis = {}
    for row, (name, mode) in enumerate(zip(PARAMETERS, modes, strict=True)):
        if not isinstance(mode, str):
            basis[name] = np.full(len(grew), "assumed")
            continue
        above_base = (drawn[:, row] - np.asarray(fit.prior.base)[row]).clip(TINY)
        is_settled = np.log(above_base).std(axis=0) < DRAWS.settled_error
        if mode != "shared":
            is_settled &= own_errors[row] < DRAWS.settled_error
            is_settled &= grew | (row != CAPACITY)
        can_borrow = mode == "pooled" and is_settled.sum() >= enough_lenders
        basis[name] = np.where(is_settled, "fitted", "borrowed" if can_borrow else "undetermined")
    return basis
