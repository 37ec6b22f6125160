"""Fit the growth parameters, and draw others that the data allow as well."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxalloc.solvers._calibration.curve.blocks import Blocks
from jaxalloc.solvers._calibration.curve.evidence import Evidence, Noise, gather_evidence
from jaxalloc.solvers._calibration.curve.mixing import Setting, mix
from jaxalloc.solvers._calibration.curve.posterior import Curvature, Point, curvature_at, find_mode
from jaxalloc.solvers._calibration.curve.prior import Prior, Sharing, learn_spread, make_prior
from jaxalloc.solvers._calibration.step import CHURN

_ROUNDS, _PANEL_STEPS, _STEPS, _DRAW_STEPS = 30, 4, 20, 15
# Below this many creators the panel's means are refitted in each draw, which follows their
# skew; above, that would repeat the drift that Laplace's method removes.
_FEW = 8


@dataclass(frozen=True)
class Fit:
    """The parameters, with all that is needed to say how sure they are.

    Attributes:
        is_settled: whether the last round moved the fit by a small part of its standard error.
    """

    point: Point
    curvature: Curvature
    evidence: Evidence
    noise: Noise
    prior: Prior
    is_settled: bool

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self.curvature.values)


def fit_growth(blocks: Blocks, capability: np.ndarray, modes: Sequence[Sharing]) -> Fit:
    """Alternate between weighing the rows at the present fit, and fitting creators and panel."""
    prior = make_prior(blocks, capability, modes)
    logs = np.asarray(prior.offset) + np.einsum("ian,a->in", prior.design, prior.common)
    values, common, spent = None, np.asarray(prior.common), np.zeros(len(capability))
    if "shared" in modes:
        # Pooling first finds which side of its peak each creator is on.
        looser = ["pooled" if mode == "shared" else mode for mode in modes]
        values = fit_growth(blocks, capability, looser).values
        logs = logs_of(prior, values)
        common = np.append(np.median(logs, axis=1), 1.0)
    point, panel = Point(logs, common), _Panel(prior, common)
    for _ in range(_ROUNDS):
        evidence, noise = gather_evidence(blocks, values, spent, isinstance(modes[CHURN], str))
        before = point
        for _ in range(_PANEL_STEPS):
            point = find_mode(evidence, panel.held(), point, _STEPS)
            found = jax.device_get(curvature_at(evidence, panel.prior, point))
            if is_steady := panel.learn(found):
                break
        values, spread = found.values, np.asarray(panel.prior.spread)
        spent = (prior.is_own * (1 - found.variance / spread**2).clip(0, 1)).sum(axis=0)
        spent += np.sum(prior.is_shared) / len(spent)
        moved = point.logs - before.logs
        distance = np.einsum("in,ijn,jn->n", moved, found.information, moved) + (moved**2).sum(0)
        distance[np.abs(moved).max(axis=0) < 1e-9] = 0
        if is_steady and distance.mean() < 2e-3:
            break
    return Fit(point, found, evidence, noise, panel.prior, bool(np.median(distance) < 0.1))


class _Panel:
    """Newton's method on the pooled creators' means and spreads."""

    def __init__(self, prior: Prior, common: np.ndarray) -> None:
        self.prior, self.common = prior, common
        self.reach, self.last_move = 1.0, np.zeros(5)

    def held(self) -> Prior:
        return _holding(self.prior, self.common)

    def learn(self, found: Curvature) -> bool:
        """Take one step, and say whether it was negligible."""
        pooled = np.asarray(self.prior.is_pooled_common)
        system, move = np.asarray(found.system)[pooled][:, pooled], np.zeros(5)
        move[pooled] = np.nan_to_num(-stable_inverse(system) @ found.slope[pooled])
        turned = move[pooled] @ system @ self.last_move[pooled] < 0
        self.reach = self.reach / 2 if turned else min(1.0, 1.3 * self.reach)
        move *= self.reach / max(1.0, 2 * np.abs(move).max())
        before = self.prior.spread
        self.prior = learn_spread(self.prior, found.deviation, found.variance)
        self.common, self.last_move = self.common + move, move
        is_small = move[pooled] @ system @ move[pooled] < 0.01 or np.abs(move).max() < 0.005
        return bool(is_small and np.allclose(self.prior.spread, before, rtol=0.02))


def _holding(prior: Prior, common: np.ndarray) -> Prior:
    """The prior with the pooled creators' means held at given values."""
    pooled = prior.is_pooled_common
    return replace(
        prior,
        common=np.where(pooled, common, prior.common),
        common_spread=prior.common_spread * ~pooled,
    )


def logs_of(prior: Prior, values: np.ndarray) -> np.ndarray:
    """The inverse of `Prior.values`; zero for a fixed parameter."""
    is_free = np.asarray(prior.scale) > 0
    ratios = (values - np.asarray(prior.base)) / np.where(is_free, prior.scale, 1)
    return np.log(np.where(is_free, ratios.clip(1e-100), 1))


def stable_inverse(matrices: np.ndarray) -> np.ndarray:
    """Of positive semi-definite matrices; a direction without information gets a huge variance."""
    scale = np.sqrt(np.abs(np.einsum("...ii->...i", matrices))).clip(1e-100)
    outer = scale[..., :, None] * scale[..., None, :]
    return np.linalg.inv(matrices / outer + 1e-14 * np.eye(matrices.shape[-1])) / outer


def draw_values(
    fit: Fit, count: int, random: np.random.Generator, tick: Callable[[float], None]
) -> np.ndarray:
    """Refit with the data and the prior each perturbed by its own uncertainty, and then mix.

    For a linear model the refits are exact posterior draws. Unlike a normal approximation, they
    follow the curved valley along which capacity and word of mouth trade off. This is the
    randomised maximum likelihood of Oliver, He and Reynolds (1996), ECMOR V.
    """
    prior, shape = fit.prior, fit.values.shape

    def scale_draws(freedom: np.ndarray) -> np.ndarray:
        """Factors on standard deviations that are themselves estimates."""
        freedom = freedom.clip(2)
        return np.sqrt(freedom / random.chisquare(freedom, (count, *freedom.shape)))

    learnt = (1 - np.asarray(fit.curvature.variance) / np.asarray(prior.spread) ** 2).clip(0, 1)
    spread_freedom = np.where(prior.is_pooled, (learnt**2).sum(axis=1, keepdims=True) + 4, 1e6)
    spreads, noises = (
        np.asarray(prior.spread) * scale_draws(spread_freedom),
        scale_draws(fit.noise.freedom),
    )
    covariance = stable_inverse(np.asarray(fit.curvature.system))
    means = random.multivariate_normal(fit.point.common, covariance, count, check_valid="ignore")
    points = []
    for mean, spread, noise in zip(means, spreads, noises, strict=True):
        target = fit.evidence.target + noise * random.standard_normal(shape)
        perturbed = replace(
            prior,
            offset=prior.offset + prior.is_own * spread * random.standard_normal(shape),
            common=prior.common + prior.common_spread * random.standard_normal(5),
        )
        if shape[1] >= _FEW:
            perturbed = _holding(perturbed, mean)
        refit = find_mode(replace(fit.evidence, target=target), perturbed, fit.point, _DRAW_STEPS)
        points.append(refit)
        tick(len(points) / count)
    logs, common = map(np.stack, zip(*points, strict=True))
    centres = np.asarray(prior.offset) + np.einsum("ian,da->din", prior.design, common)
    logs = mix(fit.evidence, prior, logs, Setting(centres, spreads, noises), random)
    return np.asarray(prior.base) + np.asarray(prior.scale) * np.exp(logs)
