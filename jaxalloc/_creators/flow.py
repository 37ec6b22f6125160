"""Followers and revenue along intervals of constant traffic, where Bass's law has a closed flow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.numerics import discounted_length
from jaxalloc._core.time_grid import exponential_grid, with_times
from jaxalloc._creators.growth import BassFlow, bass, bass_gain, riccati_gain, riccati_terms
from jaxalloc._creators.problem import (
    Problem,
    creators,
    each,
    effective_traffic,
    last_time,
    usual_shares,
)

PerInterval = Float[Array, "intervals creators"]

# The four-point Lobatto rule on [0, 1], exact to degree 5.
POINTS = np.array([0.0, (1 - 5**-0.5) / 2, (1 + 5**-0.5) / 2, 1.0])
WEIGHTS = np.array([1.0, 5.0, 5.0, 1.0]) / 12
# Where to cut an interval, as fractions of its length.
HALVES = np.array([0.0, 0.5])

# The cap on the exponent of an interval's flow. e⁻³² is lost in rounding already, and with a
# longer cap the costate of a creator who cannot start would overflow.
_LONGEST = 32.0
# Under a law of the user's own: the steps between two Lobatto points, and the part of capacity
# beyond which one step's parabola is not trusted.
_SUBSTEPS = 2
_LARGEST_GAIN = 1 / 4
# The flow is exact on any grid, and this many intervals give the revenue to about nine digits.
_USUAL_INTERVALS = 96


def flow(
    problem: Problem,
    lengths: Float[Array, " intervals"],
    rates: PerInterval,
    added: PerInterval | None = None,
) -> Float[Array, "4 intervals creators"]:
    """S at the Lobatto points of each interval, given one member's traffic per unit of time.

    `added` followers arrive as each interval begins; the derivative in them is the costate.
    """
    if problem.growth is None:
        return _bass_flow(problem, lengths, rates, added)

    def advance(followers: Array, interval: tuple[Any, ...]) -> tuple[Array, Array]:
        length, rate, extra = interval
        followers = followers if extra is None else followers + extra
        points = interval_flow(problem, followers, length, rate)
        return points[-1], jnp.stack(points)

    _, points = jax.lax.scan(advance, problem.followers, (lengths, rates, added))
    return points.swapaxes(0, 1)


def interval_flow(problem: Problem, followers: Array, length: Array, rates: Array) -> list[Array]:
    """`flow` for one interval. With many creators, four arrays run far faster than one stack."""
    if problem.growth is None:
        filled = followers / problem.capacity
        maps = _maps(problem, length, rates, POINTS[1:])
        return [followers, *(problem.capacity * _moved(filled, one) for one in maps)]

    def substep(now: Array, fraction: Array) -> tuple[Array, Array]:
        span = fraction * length
        won = _parabola_gain(problem, now, span * rates, span * each(problem, "churn"))
        return jnp.maximum(now + won, 0.0), now

    fractions = jnp.repeat(np.diff(POINTS) / _SUBSTEPS, _SUBSTEPS)
    end, starts = jax.lax.scan(substep, followers, fractions)
    return [*starts[::_SUBSTEPS], end]


def gain(problem: Problem, exposure: Float[Array, " creators"]) -> Float[Array, " creators"]:
    """The followers that each member wins from a little traffic of its own, before churn."""
    if problem.growth is None:
        return bass_gain(problem.followers, exposure, creators(problem))
    won = _parabola_gain(problem, problem.followers, exposure, 0.0)
    return jnp.minimum(won, problem.capacity - problem.followers)


def weights(rate: Array, nodes: Float[Array, " intervals+1"]) -> Float[Array, "4 intervals"]:
    """Discounted quadrature weights at the Lobatto points, exact for a constant."""
    lengths = jnp.diff(nodes)
    shape = WEIGHTS[:, None] * jnp.exp(-rate * lengths * POINTS[:, None])
    return shape * jnp.exp(-rate * nodes[:-1]) * discounted_length(rate, lengths) / shape.sum(0)


def revenue(problem: Problem, weight: Array, traffic: Array, points: Array | list[Array]) -> Array:
    """Each entry's discounted revenue in an interval, given its followers at the Lobatto points."""
    follower_time = sum(one * point for one, point in zip(weight, points, strict=True))
    views = weight.sum(0) * traffic
    fees = problem.fee * each(problem, "count") * follower_time
    return problem.capability * (views + fees)


class Interval(NamedTuple):
    """A stretch of constant traffic, or a batch of them, with its quadrature weights."""

    start: Float[Array, "..."]
    length: Float[Array, "..."]
    traffic: Float[Array, "..."]
    weights: Float[Array, "... 4"]

    @staticmethod
    def between(problem: Problem, nodes: Array, traffic: Array | None = None) -> "Interval":
        """The intervals of a mesh, by default with the problem's traffic."""
        if traffic is None:
            traffic = problem.traffic_at((nodes[:-1] + nodes[1:]) / 2)
        return Interval(
            start=nodes[:-1],
            length=jnp.diff(nodes),
            traffic=traffic,
            weights=weights(problem.discount_rate, nodes).T,
        )

    def run(self, problem: Problem, followers: Array, shares: Array) -> tuple[Array, Array]:
        """Each entry's discounted revenue under some shares, and its followers at the end."""
        rates = effective_traffic(problem, self.traffic, shares)
        points = interval_flow(problem, followers, self.length, rates)
        return revenue(problem, self.weights, self.traffic * shares, points), points[-1]


def cross_intervals(
    problem: Problem,
    intervals: Interval,
    decide: Callable[[Array, Interval, Any], Array],
    rows: Any = None,
) -> tuple[Array, tuple[PerInterval, PerInterval, Array]]:
    """The last followers; and each interval's shares, first followers and discounted revenue.

    `decide(followers, interval, its row of rows)` gives the shares. Under `jit`, results that are
    not used take no memory.
    """

    def advance(followers: Array, step: tuple[Interval, Any]) -> tuple[Array, tuple]:
        interval, row = step
        shares = decide(followers, interval, row)
        earned, after = interval.run(problem, followers, shares)
        return after, (shares, followers, earned.sum())

    return jax.lax.scan(jax.checkpoint(advance), problem.followers, (intervals, rows))


def run_in_intervals(
    problem: Problem,
    nodes: Float[Array, " intervals+1"],
    decide: Callable[[Array, Array], Array],
) -> tuple[Float[Array, ""], Float[Array, " creators"]]:
    """Discounted revenue up to the last node, and the followers there.

    `decide(time, followers)` gives the shares that hold from each node to the next.
    """

    def decide_at_start(followers: Array, interval: Interval, _: None) -> Array:
        return decide(interval.start, followers)

    last, (*_, earned) = cross_intervals(problem, Interval.between(problem, nodes), decide_at_start)
    return earned.sum(), last


def graded_times(problem: Problem, end: Array, intervals: int) -> Float[Array, " nodes"]:
    """Times from 0 to `end` that lengthen geometrically, with every change of traffic."""
    return with_times(exponential_grid(end, intervals), problem._jumps())


@jax.jit
def under_usual_traffic(problem: Problem, end: Array) -> tuple[Array, Array]:
    """Discounted revenue until `end`, and the followers then, if usual shares hold throughout."""
    shares = usual_shares(problem)
    times = graded_times(problem, end, _USUAL_INTERVALS)
    return run_in_intervals(problem, times, lambda time, followers: shares)


def usual_npv(problem: Problem) -> Float[Array, ""]:
    """The NPV of keeping every creator at its usual share."""
    return under_usual_traffic(problem, last_time(problem))[0]


def growth_terms(problem: Problem, followers: Array) -> tuple[Array, Array, Array]:
    """F, F' and F'' at any array whose last axis is the creators."""
    law = bass if problem.growth is None else jax.vmap(jax.vmap(problem.growth), (0, None))
    rows = followers.reshape(-1, problem.size)
    ones = jnp.ones_like(rows)

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda value: law(value, creators(problem)), (at,), (ones,))

    def finite(term: Array) -> Array:
        # A law such as a square root has no slope at zero.
        return jnp.where(jnp.isfinite(term), term, 0.0).reshape(followers.shape)

    (rate, slope), (_, curvature) = jax.jvp(with_slope, (rows,), (ones,))
    return rate.reshape(followers.shape), finite(slope), finite(curvature)


def _bass_flow(
    problem: Problem, lengths: Array, rates: PerInterval, added: PerInterval | None
) -> Array:
    """`flow` under Bass's law. All roots and exponentials come first, so the loop is cheap."""
    (maps,) = _maps(problem, lengths[:, None], rates, [POINTS[1:, None, None]])

    def advance(filled: Array, interval: tuple[Any, ...]) -> tuple[Array, Array]:
        whole, extra = interval
        filled = filled if extra is None else filled + extra / problem.capacity
        return _moved(filled, whole), filled

    whole_intervals = maps._replace(rest=maps.rest[-1])
    filled_now = problem.followers / problem.capacity
    _, starts = jax.lax.scan(advance, filled_now, (whole_intervals, added))
    return jnp.concatenate([starts[None], _moved(starts, maps)]) * problem.capacity


def _maps(problem: Problem, length: Array, rates: Array, fractions: Any) -> list[BassFlow]:
    lost = length * (0.0 if problem.churn is None else problem.churn)
    return BassFlow.of_parts(length * rates, creators(problem), lost, fractions, _LONGEST)


def _moved(filled: Array, maps: BassFlow) -> Array:
    filled, room = maps.apply(filled, 1 - filled)
    return filled / (filled + room)


def _parabola_gain(problem: Problem, followers: Array, exposure: Array, lost: Any) -> Array:
    """The followers won along the law's local parabola: of third order, and stable at any length.

    The gain g obeys g' = exposure · (F + F'g + F''g²/2) − lost · (S + g).
    """
    rate, slope, curvature = (exposure * term for term in growth_terms(problem, followers))
    constant = rate - lost * followers
    linear = slope - lost
    terms = riccati_terms(linear**2 - 2 * constant * curvature, longest=_LONGEST)
    won = riccati_gain(constant, linear, curvature / 2, terms)
    return jnp.minimum(won, problem.capacity * _LARGEST_GAIN)
