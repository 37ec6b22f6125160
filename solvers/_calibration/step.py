"""Bass growth with churn over one interval, in the coefficients in which it is nearly linear."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._growth import riccati_gain, riccati_terms
from jaxalloc._problem import Problem, each

# The rows of every parameter array. The first holds pρ, not p.
PARAMETERS = ("conversion", "word_of_mouth", "capacity", "churn")
CONVERSION, WORD_OF_MOUTH, CAPACITY, CHURN = range(4)

# What is set up in NumPy and then passed through `jit`.
AnyArray = Array | np.ndarray


def coefficients(values: Float[ArrayLike, "4 ..."], centre: ArrayLike, width: ArrayLike) -> Array:
    """F = b0 + b1·u + b2·u² in u = (S − centre)/width, followed by the churn."""
    direct, word_of_mouth, capacity, churn = jnp.asarray(values)
    appeal = direct + word_of_mouth * centre / capacity
    room, stride = (capacity - centre) / capacity, width / capacity
    slope = (word_of_mouth * room - appeal) * stride
    return jnp.stack([appeal * room, slope, -word_of_mouth * stride**2, churn])


def gain_from(
    terms: Array, offset: Array, width: ArrayLike, followers: Array, traffic: Array, elapsed: Array
) -> Array:
    """The exact change in followers while `traffic` arrives at a steady rate; `offset` is u."""
    level, slope, bend, churn = terms
    # Over the interval, d(gain) = constant + linear·gain + square·gain²: a Riccati equation.
    constant = traffic * (level + offset * (slope + offset * bend)) - churn * followers * elapsed
    linear = traffic * (slope + 2 * offset * bend) / width - churn * elapsed
    square = traffic * bend / width**2
    return riccati_gain(constant, linear, square, riccati_terms(linear**2 - 4 * constant * square))


@jax.jit
def gain(values: Float[Array, "4 ..."], followers: Array, traffic: Array, elapsed: Array) -> Array:
    """The same from the parameters themselves."""
    width = values[CAPACITY]
    terms = coefficients(values, followers, width)
    return gain_from(terms, jnp.zeros(()), width, followers, traffic, elapsed)


def parameter_rows(problem: Problem) -> Float[np.ndarray, "4 creators"]:
    """A problem's growth parameters as the fit holds them."""
    values = np.stack([each(problem, field) for field in PARAMETERS])
    values[CONVERSION] *= np.asarray(problem.capability)
    return values
