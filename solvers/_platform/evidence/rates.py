"""What one view wins in follows, engagement or revenue, as a function of its score and its creator.

For a candidate of creator c with the level x and the margin z (see `ranker.candidates`):

    log rate = f(x) + slot + (a_c + b_c x + d_c z)          (a, b, d)_c ~ N(B · known_c, diag(v))

f is a broken line. The creators' terms are shrunk towards what is known of them: their size, and
for follows their terms in the far denser data on engagement. The variances v are estimated, so the
shrinkage needs no tuning. The fit is a penalised quasi-likelihood (Breslow and Clayton,
"Approximate inference in generalized linear mixed models", 1993).

Boosts only ever add or displace views near the cut, so those count most: this is a local linear
regression at z = 0. Which views were shown depends only on the scores and the boosts, and the fit
is conditional on the scores. So our own boosts do not bias it.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import sparse

from jaxalloc.solvers._platform.evidence.tuning import RATES
from jaxalloc.solvers._platform.ranker.candidates import LAST_SLOT

# f bends at these levels, which part the contenders into groups of 16, 34, 34 and 16 %.
_BENDS = np.array([-1.0, 0.0, 1.0])
# Where the search for v starts. It counts as this part of one creator, so that v stays above 0.
_FIRST_VARIANCES = np.array([0.1, 0.03, 0.03])


@dataclass(frozen=True)
class Rates:
    """The fitted rate of one outcome.

    Attributes:
        mean: the outcome per view, weighted as in the fit.
        dispersion: the variance of one view's outcome, over its mean.
        bends: the change in the slope of f at each of `_BENDS`.
        slots: the term of each slot.
        terms: each creator's (a, b, d), with the straight part of f. A last row is a stranger's.
        deviations: the part of the terms that its size does not explain.
    """

    mean: float
    dispersion: float
    bends: np.ndarray
    slots: np.ndarray
    terms: np.ndarray
    deviations: np.ndarray

    def at(
        self, creator: np.ndarray, level: np.ndarray, margin: np.ndarray, slot: np.ndarray | int
    ) -> np.ndarray:
        """The outcome per view of some candidates."""
        constant, per_level, per_margin = self.terms.T.astype(np.float32)
        log_ratio = constant[creator] + per_level[creator] * level + per_margin[creator] * margin
        for knot, bend in zip(_BENDS.tolist(), self.bends.tolist(), strict=True):
            log_ratio += bend * np.maximum(level - knot, 0)
        log_ratio += self.slots[slot]
        return self.mean * np.exp(np.minimum(log_ratio, float(np.log(RATES.most_over_mean))))

    def of(self, views: pl.DataFrame) -> np.ndarray:
        """The outcome that each row of a table of views is expected to have."""
        keys = (views[key].to_numpy() for key in ("creator", "level", "margin", "slot"))
        return views["views"].to_numpy() * self.at(*keys).astype(float)


def fit_rates(cells: pl.DataFrame, outcomes: tuple[str, ...], size: int) -> dict[str, Rates]:
    """The rates of some outcomes, from sums by creator, level, margin and slot."""
    sizes = np.log(np.bincount(cells["creator"], cells["views"], size + 1) + RATES.smallest_size)
    typical = np.average(sizes, weights=np.exp(sizes))
    # Nothing is known of a stranger, not even that it is small.
    sizes = np.append(sizes[:-1] - typical, 0.0)
    found = {name: _fit(cells, name, sizes, None) for name in outcomes if name != "followed"}
    guide = found["engagement"].deviations if "engagement" in found else None
    return {"followed": _fit(cells, "followed", sizes, guide)} | found


def _fit(cells: pl.DataFrame, outcome: str, sizes: np.ndarray, guide: np.ndarray | None) -> Rates:
    """One outcome's rates. `guide` are the deviations of an outcome that may foretell this one."""
    creator, level, margin, slot = (
        cells[key].to_numpy() for key in ("creator", "level", "margin", "slot")
    )
    kernel = np.exp(-((margin.clip(0).astype(float) / RATES.bandwidth) ** 2) / 2)
    views, won, squares = (
        kernel * cells[key].to_numpy() for key in ("views", outcome, f"{outcome}_squares")
    )
    zeros = np.zeros((len(sizes), len(_FIRST_VARIANCES)))
    if not won.sum() > 0:
        return Rates(0.0, 1.0, np.zeros(len(_BENDS)), np.zeros(LAST_SLOT + 1), zeros, zeros)
    mean = won.sum() / views.sum()
    dispersion = max(squares.sum() / won.sum() - mean, RATES.least_variance * mean)

    # Each entry of `known` is a table of (a, b, d) by creator, which gets one shared coefficient.
    own = np.column_stack([np.ones(len(level)), level, margin])
    unit = np.eye(own.shape[1])
    known = [zeros + row for row in unit] + [np.outer(sizes, row) for row in unit[:2]]
    known += [] if guide is None else [guide]
    later_slots = np.arange(1, slot.max() + 1)
    shared = np.column_stack(
        [
            *((own * table[creator]).sum(axis=1) for table in known),
            (level[:, None] - _BENDS).clip(0),
            slot[:, None] == later_slots,
        ]
    )
    exposure = views * mean / dispersion
    coefficients, random = _newton(shared, own, creator, exposure, won / dispersion, len(sizes))
    of_known, bends, of_slots = np.split(coefficients, np.cumsum([len(known), len(_BENDS)]))
    return Rates(
        mean=float(mean),
        dispersion=float(dispersion),
        bends=bends,
        slots=np.pad(np.append(0.0, of_slots), (0, LAST_SLOT - len(of_slots)), "edge"),
        terms=np.tensordot(of_known, known, 1) + random,
        deviations=random,
    )


def _newton(
    shared: np.ndarray,
    own: np.ndarray,
    creator: np.ndarray,
    exposure: np.ndarray,
    counts: np.ndarray,
    size: int,
) -> tuple[np.ndarray, np.ndarray]:
    """β and u in the Poisson model  counts ~ exposure · exp(X β + Z u),  β ~ N(0, I), u ~ N(0, v).

    X is `shared`, and Z holds `own` in its creator's columns. With W the fitted means and r the
    residuals, a step solves

        [A  B'] [Δβ]   [X'r − β  ]        A = X'WX + I      B = Z'WX
        [B  D ] [Δu] = [Z'r − u/v]        D = Z'WZ + 1/v

    D has a small block for each creator, so Δu is eliminated first. Then v takes MacKay's update:
    v ← Σ u² / Σ (1 − D⁻¹/v).
    """
    terms = own.shape[1]
    columns = (terms * creator[:, None] + np.arange(terms)).ravel()
    starts = terms * np.arange(len(own) + 1)
    z = sparse.csr_array((own.ravel(), columns, starts), shape=(len(own), terms * size))
    beta, u, v = np.zeros(shared.shape[1]), np.zeros((size, terms)), _FIRST_VARIANCES
    for _ in range(RATES.most_steps):
        means = exposure * np.exp(shared @ beta + z @ u.ravel())
        residuals = counts - means
        weighted = means[:, None] * shared
        a = shared.T @ weighted + np.eye(len(beta))
        b = (z.T @ weighted).reshape(size, terms, -1)
        d = (z.T @ (means[:, None] * own)).reshape(size, terms, terms) + np.diag(1 / v)
        own_slope = (z.T @ residuals).reshape(size, terms) - u / v

        d_inverse = np.linalg.inv(d)
        eliminated = d_inverse @ b
        schur = a - np.tensordot(b, eliminated, ((0, 1), (0, 1)))
        slope = shared.T @ residuals - beta - np.tensordot(own_slope, eliminated, 2)
        beta_step = np.linalg.solve(schur, slope)
        u_step = np.einsum("cij,cj->ci", d_inverse, own_slope) - eliminated @ beta_step
        beta = beta + beta_step.clip(-RATES.largest_step, RATES.largest_step)
        u = u + u_step.clip(-RATES.largest_step, RATES.largest_step)

        determined = (1 - np.einsum("cii->ci", d_inverse) / v).sum(axis=0)
        squares = (u**2).sum(axis=0) + RATES.prior_creators * _FIRST_VARIANCES
        v = squares / (determined + RATES.prior_creators)
        if max(np.abs(beta_step).max(), np.abs(u_step).max()) < RATES.tolerance:
            break
    return beta, u
