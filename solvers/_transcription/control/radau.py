"""Radau IIA collocation on the unit interval.

Four stages give order 7 at the nodes, and the method is L-stable, so it suits stiff dynamics. See
Hairer and Wanner, *Solving Ordinary Differential Equations II: Stiff and Differential-Algebraic
Problems*, chapter IV.
"""

import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre, polynomial

STAGES = 4
# On [−1, 1] the collocation points are the roots of P_s − P_{s−1}, of which the last is 1.
# They are real, but NumPy 2.5 returns them as complex numbers.
_INNER_ROOTS = legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real[:-1]
# The interval's start, and then the collocation points, of which the last is its end.
POINTS = np.concatenate([[0.0], (_INNER_ROOTS + 1) / 2, [1.0]])
# Where constraints are checked: the points, and three more between each two.
BETWEEN = 4
SAMPLES = np.interp(np.arange(BETWEEN * STAGES + 1) / BETWEEN, np.arange(STAGES + 1), POINTS)
# Column j holds the coefficients of the polynomial that is 1 at point j and 0 at the others.
LAGRANGE = np.linalg.inv(polynomial.polyvander(POINTS, STAGES))
# The quadrature weights integrate each power exactly. The interval's start has none.
_INTEGRALS_OF_POWERS = 1 / np.arange(1, STAGES + 1)
_POWERS = polynomial.polyvander(POINTS[1:], STAGES - 1).T
WEIGHTS = np.append(0.0, np.linalg.solve(_POWERS, _INTEGRALS_OF_POWERS))

# A linear control's knots are read this far inside the interval, clear of any jump at its ends.
_KNOT_INSET = 1e-6


def values_at(places: np.ndarray) -> Float[np.ndarray, "places points"]:
    """The matrix that takes a polynomial's values at the points to those at other places."""
    return polynomial.polyvander(places, STAGES) @ LAGRANGE


def polynomial_weights(place: Float[Array, "*rows 1"]) -> Float[Array, "*rows points"]:
    """`values_at` for places that may be traced, by Horner's rule."""
    weights = 0 * place
    for coefficients in LAGRANGE[::-1]:
        weights = weights * place + coefficients
    return weights


def slopes_at(places: np.ndarray) -> Float[np.ndarray, "places points"]:
    """The matrix that takes a polynomial's values at the points to its derivative elsewhere."""
    return polynomial.polyvander(places, STAGES - 1) @ polynomial.polyder(LAGRANGE)


def knot_weights(places: np.ndarray, knots: int) -> Float[np.ndarray, "places knots"]:
    """The weights of a control's knots: one if it is constant, or one at each end if linear."""
    return np.ones((len(places), 1)) if knots == 1 else np.stack([1 - places, places], axis=1)


def knot_places(knots: int) -> np.ndarray:
    """Where in an interval to read the controls that its knots are to take."""
    return np.array([0.5] if knots == 1 else [_KNOT_INSET, 1 - _KNOT_INSET])


# D, the derivative at each collocation point, times that point's weight. With the weights in it,
# the multipliers of the defects are the costates.
DIFFERENCES = (WEIGHTS[:, None] * slopes_at(POINTS))[1:]
