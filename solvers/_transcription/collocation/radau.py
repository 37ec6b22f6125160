"""Radau IIA collocation on the unit interval (Hairer and Wanner, *Solving ODEs II*, IV.5).

Four stages give order 7 at the nodes, and the method is L-stable, so it suits stiff dynamics.
"""

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre, polynomial

STAGES = 4
# The interval's start, and then the collocation points, of which the last is its end.
POINTS = np.append(0.0, (legendre.legroots([0] * (STAGES - 1) + [-1, 1])[:-1] + 1) / 2)
POINTS = np.append(POINTS, 1.0)
# Where constraints are checked: the points, and three more between each two.
BETWEEN = 4
SAMPLES = np.interp(np.arange(BETWEEN * STAGES + 1) / BETWEEN, np.arange(STAGES + 1), POINTS)
# Column j holds the coefficients of the polynomial that is 1 at point j and 0 at the others.
LAGRANGE = np.linalg.inv(polynomial.polyvander(POINTS, STAGES))
WEIGHTS = np.append(
    0.0,
    np.linalg.solve(polynomial.polyvander(POINTS[1:], STAGES - 1).T, 1 / np.arange(1, STAGES + 1)),
)


def values_at(places: np.ndarray) -> Float[np.ndarray, "places points"]:
    """The matrix that takes a polynomial's values at the points to those at other places."""
    return polynomial.polyvander(places, STAGES) @ LAGRANGE


def slopes_at(places: np.ndarray) -> Float[np.ndarray, "places points"]:
    """Likewise, to its derivative there."""
    return polynomial.polyvander(places, STAGES - 1) @ polynomial.polyder(LAGRANGE)


def blend(places: np.ndarray, knots: int) -> Float[np.ndarray, "places knots"]:
    """The weights of a control's knots: one if it is constant, or one at each end if linear."""
    return np.ones((len(places), 1)) if knots == 1 else np.stack([1 - places, places], axis=1)


# Weighted by the quadrature, so that the multipliers of the defects are the costates.
DIFFERENCES = (WEIGHTS[:, None] * slopes_at(POINTS))[1:]
