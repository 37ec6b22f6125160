"""Followers along intervals of constant traffic."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._growth import bass, creators
from jaxalloc._problem import Problem, each
from jaxalloc.solvers._transcription.model import Table

# The four-point Lobatto rule on [0, 1], exact to degree 5.
POINTS = np.array([0.0, (1 - 5**-0.5) / 2, (1 + 5**-0.5) / 2, 1.0])
WEIGHTS = np.array([1.0, 5.0, 5.0, 1.0]) / 12


def flow(
    problem: Problem, lengths: Float[Array, " intervals"], rates: Table, gifts: Table | None = None
) -> Float[Array, "4 intervals creators"]:
    """S at the Lobatto points of each interval, given one member's traffic per unit of time.

    `gifts` are followers added as each interval begins; the derivative in them is the costate.
    """
    if problem.growth is None:
        return _bass_flow(problem, lengths, rates, gifts)

    def advance(followers: Array, interval: tuple[Any, ...]) -> tuple[Array, Array]:
        length, rate, gift = interval

        def substep(now: Array, fraction: Array) -> tuple[Array, Array]:
            return _riccati_step(problem, now, rate, fraction * length), now

        followers = followers if gift is None else followers + gift
        end, starts = jax.lax.scan(substep, followers, jnp.repeat(np.diff(POINTS) / 2, 2))
        return end, jnp.concatenate([starts[::2], end[None]])

    return jax.lax.scan(advance, problem.followers, (lengths, rates, gifts))[1].swapaxes(0, 1)


def growth_terms(problem: Problem, followers: Array) -> tuple[Array, Array, Array]:
    """F, F' and F'' at any array whose last axis is the creators."""
    law = bass if problem.growth is None else jax.vmap(jax.vmap(problem.growth), (0, None))
    rows = followers.reshape(-1, problem.size)
    ones = jnp.ones_like(rows)

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda value: law(value, creators(problem)), (at,), (ones,))

    def tamed(term: Array) -> Array:
        # A law such as a square root has no slope at zero.
        return jnp.where(jnp.isfinite(term), term, 0.0).reshape(followers.shape)

    (rate, slope), (_, bend) = jax.jvp(with_slope, (rows,), (ones,))
    return rate.reshape(followers.shape), tamed(slope), tamed(bend)


def _bass_flow(problem: Problem, lengths: Array, rates: Table, gifts: Table | None) -> Array:
    """Exact, with or without churn: a Riccati equation moves S/m by a Möbius map.

    The maps of all intervals are computed at once, so only a few products are left in the loop.
    """
    creator = creators(problem)
    exposure = lengths[:, None] * rates / creator.capacity
    direct = exposure * (creator.conversion * creator.capability)
    lost = lengths[:, None] * each(problem, "churn")
    net = direct + exposure * creator.word_of_mouth - lost
    square = net**2 + 4 * direct * lost

    def move(filled: Array, reach: Array, net: Array, direct: Array, lost: Array) -> Array:
        won = filled * (1 + reach * net) + (1 - filled) * 2 * reach * direct
        left = filled * 2 * reach * lost + (1 - filled) * (1 - reach * net)
        return won / (won + left)

    def advance(filled: Array, interval: tuple[Any, ...]) -> tuple[Array, Array]:
        *terms, gift = interval
        filled = filled if gift is None else filled + gift / creator.capacity
        return move(filled, *terms), filled

    reach = _reach(square, POINTS[1:, None, None])
    first = problem.followers / creator.capacity
    _, starts = jax.lax.scan(advance, first, (reach[-1], net, direct, lost, gifts))
    later = move(starts, reach, net, direct, lost)
    return jnp.concatenate([starts[None], later]) * creator.capacity


def _riccati_step(problem: Problem, followers: Array, rates: Array, length: Array) -> Array:
    """Follow the law's local parabola exactly: of third order, and stable at any length."""
    rate, slope, bend = (length * rates * term for term in growth_terms(problem, followers))
    lost = length * each(problem, "churn")
    rate, slope = rate - lost * followers, slope - lost
    reach = _reach(slope**2 - 2 * rate * bend, np.ones(()))
    # A convex parabola runs off to infinity; the limits only tame a step that is far too long.
    gain = 2 * rate * reach / jnp.maximum(1 - slope * reach, 0.1)
    return jnp.maximum(followers + jnp.minimum(gain, problem.capacity / 4), 0.0)


def _reach(square: Array, fraction: np.ndarray) -> Array:
    """tanh(ωθ/2)/ω for ω² = `square` and θ = `fraction`, smooth through ω = 0."""
    small = square < 1e-3
    root = jnp.sqrt(jnp.where(small, 1.0, square))
    # Stopping short of 1 keeps a creator who cannot start from 0/0.
    decay = jnp.exp(-root * fraction) + 1e-14
    near = jnp.maximum(square, -2.0) * fraction**2 / 4
    series = fraction / 2 * (1 - near * (1 / 3 - near * 2 / 15))
    return jnp.where(small, series, (1 - decay) / ((1 + decay) * root))
