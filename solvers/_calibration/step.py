"""Bass growth with churn over one interval, in the coefficients in which it is nearly linear.

Followers per view, F(S) = (pρ + qS/m)(1 − S/m), is a parabola in S. The data fix a parabola's
coefficients far better than they fix p, q and m, so the fit measures its evidence in those.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.numerics import NEGLIGIBLE
from jaxalloc._creators.growth import riccati_gain, riccati_terms
from jaxalloc._creators.problem import Problem, each

# The rows of every parameter array. The first holds pρ, not p.
PARAMETERS = ("conversion", "word_of_mouth", "capacity", "churn")
CONVERSION, WORD_OF_MOUTH, CAPACITY, CHURN = range(4)

# What is set up in NumPy and then passed through `jit`.
AnyArray = Array | np.ndarray
Each = Float[np.ndarray, " creators"]
Parameters = Float[np.ndarray, "4 creators"]

# Room below this part of a creator's followers would be lost to round-off in 1 − S/m.
_LEAST_ROOM = 1e-3


def coefficients(values: Float[ArrayLike, "4 ..."], centre: ArrayLike, width: ArrayLike) -> Array:
    """b0, b1 and b2 of F = b0 + b1·u + b2·u² in u = (S − centre)/width, followed by the churn."""
    direct, word_of_mouth, capacity, churn = jnp.asarray(values)
    appeal = direct + word_of_mouth * centre / capacity
    room = (capacity - centre) / capacity
    relative_width = width / capacity
    b0 = appeal * room
    b1 = (word_of_mouth * room - appeal) * relative_width
    b2 = -word_of_mouth * relative_width**2
    return jnp.stack([b0, b1, b2, churn])


def gain_from(
    terms: Array, u: Array, width: ArrayLike, followers: Array, traffic: Array, elapsed: Array
) -> Array:
    """The exact change in followers while `traffic` arrives at a steady rate.

    `terms` are the `coefficients`, and `u` is where the interval starts on their scale.
    """
    b0, b1, b2, churn = terms
    # With time from 0 to 1, the gain g follows g' = constant + linear·g + square·g².
    constant = traffic * (b0 + u * (b1 + u * b2)) - churn * followers * elapsed
    linear = traffic * (b1 + 2 * u * b2) / width - churn * elapsed
    square = traffic * b2 / width**2
    discriminant = linear**2 - 4 * constant * square
    return riccati_gain(constant, linear, square, riccati_terms(discriminant))


@jax.jit
def gain(values: Float[Array, "4 ..."], followers: Array, traffic: Array, elapsed: Array) -> Array:
    """The same change, from the parameters themselves."""
    width = values[CAPACITY]
    terms = coefficients(values, followers, width)
    return gain_from(terms, jnp.zeros(()), width, followers, traffic, elapsed)


def parameter_rows(problem: Problem) -> Parameters:
    """A problem's growth parameters as the fit holds them."""
    values = np.stack([each(problem, field) for field in PARAMETERS])
    values[CONVERSION] *= np.asarray(problem.capability)
    return values


def followers_per_view(values: np.ndarray, followers: np.ndarray) -> np.ndarray:
    """F(S), from parameters that are stacked along the first axis."""
    direct, word_of_mouth, capacity, _ = values
    filled = followers / np.maximum(capacity, followers)
    return (direct + word_of_mouth * filled) * (1 - filled)


def without_saturation(
    rate: np.ndarray, followers: np.ndarray, churn: np.ndarray, views_to_fill: float
) -> np.ndarray:
    """The parameters under which followers per view stay at `rate`.

    A problem needs a finite capacity. Each creator gets the room that `views_to_fill` would fill at
    its rate. A view then lowers every creator's rate by the same negligible fraction, so capacity
    decides nothing.
    """
    room = np.maximum(rate * views_to_fill, _LEAST_ROOM * followers + NEGLIGIBLE)
    capacity = followers + room
    direct = rate * capacity / room
    return np.stack(np.broadcast_arrays(direct, 0.0, capacity, churn))
