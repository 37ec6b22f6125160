"""Fit the growth parameters, and draw others that the data allow as well."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxalloc.solvers._calibration.blocks import Blocks
from jaxalloc.solvers._calibration.evidence import Evidence, Noise, gather_evidence
from jaxalloc.solvers._calibration.posterior import Mode, Point, find_mode
from jaxalloc.solvers._calibration.prior import Prior, Sharing, learn_spread, make_prior
from jaxalloc.solvers._calibration.step import CHURN

_ROUNDS, _STEPS, _DRAW_STEPS = 40, 25, 15


@dataclass(frozen=True)
class Fit:
    """The parameters, with all that is needed to say how sure they are.

    Attributes:
        spread_freedom: the degrees of freedom of the prior's spreads.
        is_settled: whether the last round moved the fit by a small part of its standard error.
    """

    values: np.ndarray
    mode: Mode
    evidence: Evidence
    noise: Noise
    prior: Prior
    spread_freedom: np.ndarray
    is_settled: bool


def fit_growth(blocks: Blocks, capability: np.ndarray, modes: Sequence[Sharing]) -> Fit:
    """Alternate between weighing the rows at the present fit and finding the mode."""
    prior = make_prior(blocks, capability, modes)
    point, values, spent = _centre_of(prior), None, np.zeros(len(capability))
    if "shared" in modes:
        # Pooling first finds which side of its peak each creator is on.
        looser = ["pooled" if mode == "shared" else mode for mode in modes]
        values = fit_growth(blocks, capability, looser).values
        logs = logs_of(prior, values)
        point = Point(logs, np.append(np.median(logs, axis=1), 1.0))  # type: ignore[arg-type]
    for _ in range(_ROUNDS):
        evidence, noise = gather_evidence(blocks, values, spent, isinstance(modes[CHURN], str))
        mode = find_mode(evidence, prior, point, _STEPS)
        information, precision = (np.moveaxis(m, -1, 0) for m in (mode.information, mode.precision))
        covariance = stable_inverse(precision)
        variance = np.einsum("nii->in", covariance)
        own = np.asarray(prior.is_own)
        spent = (own * (1 - variance / np.asarray(prior.spread) ** 2)).sum(axis=0)
        spent = spent + np.sum(prior.is_shared) / len(spent)
        moved = np.asarray(mode.point.logs) - np.asarray(point.logs)
        distance = np.einsum("in,nij,jn->n", moved, information + precision, moved)
        distance[np.abs(moved).max(axis=0) < 1e-9] = 0
        before, point, values = np.asarray(prior.spread), mode.point, np.asarray(mode.values)
        prior, freedom = learn_spread(prior, np.asarray(mode.deviation), variance)
        if distance.mean() < 1e-3 and np.allclose(prior.spread, before, rtol=0.01):
            break
    return Fit(values, mode, evidence, noise, prior, freedom, bool(np.median(distance) < 0.1))  # type: ignore[arg-type]


def logs_of(prior: Prior, values: np.ndarray) -> np.ndarray:
    """The inverse of `Prior.values`; zero for a fixed parameter."""
    is_free = np.asarray(prior.scale) > 0
    ratios = (values - np.asarray(prior.base)) / np.where(is_free, prior.scale, 1)
    return np.log(np.where(is_free, ratios.clip(1e-100), 1))


def _centre_of(prior: Prior) -> Point:
    centre = np.asarray(prior.offset) + np.einsum("ian,a->in", prior.design, prior.common)
    return Point(centre, prior.common)  # type: ignore[arg-type]


def stable_inverse(matrices: np.ndarray) -> np.ndarray:
    """Of positive semi-definite matrices; a direction without information gets a huge variance."""
    scale = np.sqrt(np.einsum("...ii->...i", matrices)).clip(1e-100)
    outer = scale[..., :, None] * scale[..., None, :]
    return np.linalg.inv(matrices / outer + 1e-14 * np.eye(matrices.shape[-1])) / outer


def draw_values(
    fit: Fit, count: int, random: np.random.Generator, tick: Callable[[float], None]
) -> np.ndarray:
    """Refit with the data and the prior each shaken by its own uncertainty.

    For a linear model these are exact posterior draws. Unlike a normal approximation, they follow
    the curved valley along which capacity and word of mouth trade off.
    """

    def shake(shape: tuple[int, ...], freedom: np.ndarray) -> np.ndarray:
        freedom = freedom.clip(2)
        return random.standard_normal(shape) * np.sqrt(freedom / random.chisquare(freedom))

    prior, drawn = fit.prior, []
    for done in range(count):
        target = np.asarray(fit.evidence.target) + shake(fit.values.shape, fit.noise.freedom)
        jitter = np.asarray(prior.is_own * prior.spread) * shake(
            fit.values.shape, fit.spread_freedom
        )
        common = np.asarray(prior.common + prior.doubt * random.standard_normal(5))
        shaken = replace(prior, offset=prior.offset + jitter, common=common)
        mode = find_mode(replace(fit.evidence, target=target), shaken, fit.mode.point, _DRAW_STEPS)
        drawn.append(np.asarray(mode.values))
        tick(done / count)
    return np.stack(drawn)
