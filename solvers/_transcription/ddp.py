"""Improve the shares of many creators by differential dynamic programming.

The method is that of Jacobson and Mayne, *Differential Dynamic Programming* (1970), with the limits
and regularisation of Tassa, Mansard and Todorov, *Control-Limited Differential Dynamic Programming*
(2014). Creators meet only in each interval's price of traffic, so every matrix is diagonal, and
time and memory are linear in their number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._flow import POINTS, Interval, PerInterval, cross_intervals, growth_terms
from jaxalloc._problem import growth_rate, marginal_traffic
from jaxalloc.solvers._transcription.creators import CreatorModel
from jaxalloc.solvers._transcription.model import Nodes
from jaxalloc.solvers._transcription.pricing import linear_demand


class Path(NamedTuple):
    """Shares, the followers as each interval begins and at the end, and what they earn."""

    shares: PerInterval
    followers: PerInterval
    last: Float[Array, " creators"]
    earned: Float[Array, " intervals"]
    value: Float[Array, ""]


class Feedback(NamedTuple):
    """A share moves by `slope` · (`excess` − `gain` · change of exposure − change of price)."""

    excess: PerInterval
    slope: PerInterval
    gain: PerInterval


def roll_out(
    model: CreatorModel, nodes: Nodes, decide: Callable[[Array, Interval, Any], Array], rows: Any
) -> Path:
    """The path under `decide(followers, interval, its row of rows) -> shares`."""
    last, (shares, followers, earned) = cross_intervals(
        model.problem, model.intervals(nodes), decide, rows
    )
    value = earned.sum() + (model.fees * model.tail * last).sum()
    return Path(shares, followers, last, earned, value)


def adjoint(
    model: CreatorModel, interval: Interval, followers: Array, shares: Array, costate: Array
) -> tuple[Array, Array]:
    """The costate one interval earlier, and the switching values in the interval."""

    def worth(followers: Array, shares: Array) -> Array:
        earned, after = interval.run(model.problem, followers, shares)
        return (earned + costate * after).sum()

    earlier, gradient = jax.grad(worth, (0, 1))(followers, shares)
    return earlier, gradient * (1 / volume(interval))


def volume(interval: Interval) -> Array:
    """An interval's discounted traffic, safe to divide by."""
    return jnp.maximum(interval.traffic * interval.weights.sum(-1), 1e-300)


def backward(model: CreatorModel, nodes: Nodes, path: Path, damping: Array) -> Feedback:
    """How each share should answer a change of its creator's exposure and of the price."""
    problem = model.problem
    # Damping holds back the exposure where growth bends, and the share where it does not.
    inertia = (
        (0.01 * damping + 1e-9) * problem.capability.max() / (model.cap - model.floor + 1e-100)
    )

    def retreat(later: tuple[Array, ...], row: tuple[Any, ...]) -> tuple[tuple, Feedback]:
        (after, costate, curvature, pull, guess), (interval, followers, shares) = later, row
        costate, value = adjoint(model, interval, followers, shares, costate)
        duration, middle = interval.weights.sum(), (followers + after) / 2
        concavity, decay = model.curvature(middle, value)
        # Rational stand-ins for e^(−fading) and its mean: the curvature need not be exact.
        fading = jnp.maximum(interval.length * decay, -1.0)
        kept = 1 / (1 + fading / 2 + jnp.maximum(fading, 0) ** 2 / (12 + 2 * jnp.abs(fading)))
        carry = jnp.maximum(1 - fading * kept, 0.0)
        push = interval.traffic * interval.length * marginal_traffic(problem) * kept
        rate, slope, bend = growth_terms(problem, middle)
        bent = model.fees * jnp.abs(rate) * (jnp.abs(slope) + jnp.sqrt(jnp.abs(rate * bend)))
        at_end = interval.weights @ POINTS
        ahead = jnp.maximum(curvature + at_end * concavity, 0.0) + damping * duration * bent
        held = inertia * jnp.clip(model.discount_rate * interval.length, 1e-6, 1.0)
        gain = push * ahead * (1 / volume(interval))
        slope = 1 / (held + push * gain)
        value = value + push * pull * (1 / volume(interval))
        price, moved = linear_demand(value, slope, shares, (model.floor, model.cap), guess, 1e-4)
        is_free = (moved > model.floor) & (moved < model.cap)
        pull = carry * (pull - ahead * push * (moved - shares))
        curvature = carry**2 * ahead * jnp.where(is_free, held * slope, 1.0)
        earlier = (followers, costate, curvature + (duration - at_end) * concavity, pull, price)
        return earlier, Feedback(value - price, slope, gain * carry)

    end, tail = path.last, model.fees * model.tail
    last = (end, tail, model.tail_curvature(end), jnp.zeros_like(end), problem.capability.max())
    rows = (model.intervals(nodes), path.followers, path.shares)
    return jax.lax.scan(retreat, last, rows, reverse=True)[1]


def forward(model: CreatorModel, nodes: Nodes, path: Path, feedback: Feedback) -> Path:
    """The path under that feedback, with each interval priced anew."""

    def decide(followers: Array, interval: Interval, row: tuple[Any, ...]) -> Array:
        before, shares, (excess, slope, gain) = row
        rate = growth_rate(model.problem, (followers + before) / 2)
        change = jnp.where(rate > 0, (followers - before) / rate, 0.0)
        value = excess - gain * change
        return linear_demand(value, slope, shares, (model.floor, model.cap), jnp.zeros(()))[1]

    return roll_out(model, nodes, decide, (path.followers, path.shares, feedback))
