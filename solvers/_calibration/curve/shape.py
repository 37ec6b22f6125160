"""A cheap test of whether a history gives the fixed curve a chance. It compiles nothing.

Under the curve, a block's gain is nearly its traffic times a parabola in followers. So:

1. Fit each creator's parabola, and a constant, by weighted linear least squares.
2. The history bends if the parabolas fit significantly better: an F test for each creator, combined
   by Fisher's method. Otherwise there is no curve to be found.
3. It drifts if the parabolas' residuals are autocorrelated, or if the rate just before its last
   blocks forecasts them significantly better than any such fit to all the earlier ones. Where
   counts are rounded or overdispersed, as on real platforms, a curve must forecast about as well.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool
from scipy.special import chdtrc, fdtrc

from jaxalloc._core.numerics import TINY
from jaxalloc.solvers._calibration.curve.blocks import Blocks
from jaxalloc.solvers._calibration.curve.evidence import autocorrelation
from jaxalloc.solvers._calibration.curve.tuning import SHAPE
from jaxalloc.solvers._calibration.outlook.backtest import is_significantly_less, scaled_errors
from jaxalloc.solvers._calibration.panel import ratio
from jaxalloc.solvers._calibration.rounding import ROUNDING_VARIANCE

_TERMS = 3
# The relative size of round-off in a sum of squares.
_ROUND_OFF = 1e-20


@dataclass(frozen=True)
class Shape:
    """What the test found.

    Attributes:
        bends: whether each creator's own rows show followers per view changing with followers.
        panel_bends: whether all creators' rows together do.
        drifts: whether followers per view stray from any curve for long stretches.
    """

    bends: Bool[np.ndarray, " creators"]
    panel_bends: bool
    drifts: bool

    @property
    def may_be_a_curve(self) -> bool:
        """Whether the curve is worth fitting."""
        return self.panel_bends and not self.drifts


def shape_of(blocks: Blocks, churn: float) -> Shape:
    """Test a panel whose followers leave at a known fraction a day."""
    creator, counting = blocks.creator, blocks.counting
    midpoint = blocks.start + blocks.gain / 2
    won = blocks.gain + churn * midpoint * blocks.elapsed
    count_noise = blocks.rate[creator] * blocks.traffic + counting.unit.min() / 2
    error = np.sqrt(count_noise + ROUNDING_VARIANCE * counting.rounding[creator] ** 2)
    u = (midpoint - blocks.centre[creator]) / blocks.width[creator]
    design = np.vander(u, _TERMS, increasing=True) * (blocks.traffic / error)[:, None]
    observed = won / error

    everywhere = np.ones(len(creator), bool)
    about_constant = _residuals(blocks, design[:, :1], observed, everywhere)
    about_parabola = _residuals(blocks, design, observed, everywhere)
    constant_squares = blocks.total(about_constant**2)
    parabola_squares = blocks.total(about_parabola**2)

    freedom = blocks.count - _TERMS
    is_tested = (freedom > 0) & (counting.highest > counting.lowest)
    least_variance = 1.0 if counting.is_counted else _ROUND_OFF * blocks.total(observed**2) + TINY
    variance = np.maximum(ratio(parabola_squares, freedom), least_variance)
    statistic = (constant_squares - parabola_squares).clip(0) / (_TERMS - 1) / variance
    chance = np.where(is_tested, fdtrc(_TERMS - 1, freedom.clip(1), statistic), 1.0)
    combined = chdtrc(2 * max(is_tested.sum(), 1), -2 * np.log(chance.clip(TINY)).sum())

    fits_poorly = is_tested & (parabola_squares > SHAPE.good_fit * constant_squares)
    _, runs = autocorrelation(blocks, about_parabola, fits_poorly)
    is_rough = (variance > SHAPE.overdispersed) | (counting.rounding > 0)
    is_rough_panel = counting.is_counted and is_rough[is_tested].sum() > is_tested.sum() / 2
    of_recent, of_constant, *of_curves = _held_out_errors(blocks, design, observed)
    # A constant or a line is the better forecast where a curve bends only a little.
    recent_wins = all(is_significantly_less(of_recent, one) for one in (of_constant, *of_curves))
    pairs = (scaled_errors(of_curve, of_recent) for of_curve in of_curves)
    keeps_up = any(curve.sum() < SHAPE.keeping_up * recent.sum() for curve, recent in pairs)
    return Shape(
        bends=chance < SHAPE.own_significance,
        panel_bends=bool(combined < SHAPE.panel_significance),
        drifts=bool(runs > SHAPE.certain or recent_wins or (is_rough_panel and not keeps_up)),
    )


def _held_out_errors(blocks: Blocks, design: np.ndarray, observed: np.ndarray) -> list[np.ndarray]:
    """Each creator's error over its last blocks: of the recent rate, and of each polynomial."""
    creator = blocks.creator
    count = blocks.count[creator]
    blocks_to_come = count - (np.arange(len(creator)) - np.searchsorted(creator, creator))
    held_out = np.ceil(SHAPE.held_out * count)
    is_earlier = blocks_to_come > held_out
    is_just_before = is_earlier & (blocks_to_come <= 2 * held_out)
    is_tested = blocks.total(is_earlier) > _TERMS

    def errors(terms: int, is_fitted: np.ndarray) -> np.ndarray:
        residuals = _residuals(blocks, design[:, :terms], observed, is_fitted)
        return np.abs(blocks.total(residuals * ~is_earlier))[is_tested]

    polynomials = [errors(terms, is_earlier) for terms in range(1, _TERMS + 1)]
    return [errors(1, is_just_before), *polynomials]


def _residuals(
    blocks: Blocks, design: np.ndarray, observed: np.ndarray, is_fitted: np.ndarray
) -> np.ndarray:
    """Of every block, about each creator's least-squares fit to some of its blocks."""
    columns = design.T * is_fitted
    normal = np.array([[blocks.total(one * other) for one in columns] for other in columns])
    moments = np.array([blocks.total(column * observed) for column in columns])
    inverse = np.linalg.pinv(np.moveaxis(normal, -1, 0), hermitian=True)
    coefficients = np.einsum("nij,jn->ni", inverse, moments)
    return observed - (design * coefficients[blocks.creator]).sum(axis=1)
