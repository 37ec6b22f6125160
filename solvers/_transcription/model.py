"""What the optimiser needs to know of a problem, once time is cut into intervals."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._flow import PerInterval

Nodes = Float[Array, " intervals+1"]

# Where the mesh of an endless problem ends, in units of 1/δ; the discount there is 2e-9.
SPAN = 20.0
_PERIOD_LOSS = 1e-4


class Expansion(NamedTuple):
    """The objective near some shares.

    Attributes:
        rewards: the discounted reward of each interval.
        gradient: its derivative in each share.
        magnitudes: how much value a change of shares can move in each interval.
        newton: maps a residual, and the inverse of a diagonal that is added to the Hessian, to
            Newton's step. Each row of the step sums to 0.
    """

    rewards: Float[Array, " intervals"]
    gradient: PerInterval
    magnitudes: Float[Array, " intervals"]
    newton: Callable[[PerInterval, PerInterval], PerInterval]

    @property
    def value(self) -> Float[Array, ""]:
        """The objective."""
        return self.rewards.sum()


class Sensitivities(NamedTuple):
    """The path under some shares, and what a change of state or of shares is worth today.

    Attributes:
        states: the state at each node.
        costates: the objective's derivative in the state at the start of each interval.
        gradient: its derivative in each share.
    """

    states: Float[Array, "intervals+1 states"]
    costates: Float[Array, "intervals states"]
    gradient: PerInterval


class Model(eqx.Module):
    """A problem as a function of shares that are constant between nodes.

    Attributes:
        floor: the least share of each control.
        cap: the largest.
        start: when shares begin to matter.
        end: the last node.
        breaks: times that must be nodes.
        discount_rate: δ.
        period: the coming period, if the schedule is wanted for a plan; it is one of the breaks.
    """

    floor: Float[Array, " creators"]
    cap: Float[Array, " creators"]
    start: Float[Array, ""]
    end: Float[Array, ""]
    breaks: Float[Array, " breaks"]
    discount_rate: Float[Array, ""]
    period: Float[Array, ""] | None

    @abc.abstractmethod
    def rewards(self, nodes: Nodes, shares: PerInterval) -> Float[Array, " intervals"]:
        """The discounted reward of each interval; the last includes what comes after it."""

    @abc.abstractmethod
    def expand(self, nodes: Nodes, shares: PerInterval) -> Expansion:
        """The objective to second order."""

    @abc.abstractmethod
    def sensitivities(self, nodes: Nodes, shares: PerInterval) -> Sensitivities:
        """The path, and the objective to first order."""

    @abc.abstractmethod
    def volumes(self, nodes: Nodes) -> Float[Array, " intervals"]:
        """The discounted amount that is shared out in each interval."""

    @abc.abstractmethod
    def scale(self, value: Array, magnitudes: ArrayLike = 0.0) -> Float[Array, ""]:
        """The amount of value that the tolerance is a fraction of."""

    def first_order_gain(self, values: PerInterval, shares: PerInterval) -> tuple[Array, Array]:
        """Each interval's marginal value if the best are filled first, and what that gains."""
        order = jnp.argsort(-values, axis=1)
        filled = self.floor.sum() + jnp.cumsum((self.cap - self.floor)[order], axis=1)
        last = jnp.minimum((filled < 1 - 1e-12).sum(1, keepdims=True), values.shape[1] - 1)
        price = jnp.take_along_axis(values, jnp.take_along_axis(order, last, 1), 1)
        best = jnp.where(values > price, self.cap, self.floor)
        return price[:, 0], ((values - price) * (best - shares)).sum(1)

    def feasible(self, shares: Float[Array, "*rows creators"]) -> Float[Array, "*rows creators"]:
        """Clip to the limits, and spread what is then missing from 1 over those with room."""
        shares = jnp.clip(shares, self.floor, self.cap)
        missing = 1 - shares.sum(-1, keepdims=True)
        room = jnp.where(missing > 0, self.cap - shares, shares - self.floor)
        total = room.sum(-1, keepdims=True)
        spread = shares + missing * room / jnp.where(total > 0, total, 1.0)
        return jnp.clip(spread, self.floor, self.cap)

    @property
    def rank(self) -> Float[Array, " creators"]:
        """Each control's place, from 0 to 1, in an order that breaks exact ties."""
        return jnp.arange(len(self.floor)) / len(self.floor)

    @property
    def fineness(self) -> int:
        """By what factor the first mesh should be finer than the number of controls suggests."""
        return 1

    def emphasis(self, nodes: Nodes, tolerance: ArrayLike) -> tuple[Array, Array]:
        """How many times over each interval's errors count, and its barrier is weakened.

        A short period is little of the NPV, and a delay within it costs little again. So its
        errors are held to the square of its length, for the plan to be right and not only the NPV.
        """
        if self.period is None:
            return jnp.ones(len(nodes) - 1), jnp.ones(len(nodes) - 1)
        length = self.period * jnp.maximum(self.discount_rate, 1 / self.end)
        later = jnp.maximum(nodes[:-1] / self.period, 1.0)
        errors = jnp.minimum(tolerance / (_PERIOD_LOSS * length**2), 1e7) / (1 + (later / 2) ** 4)
        return jnp.maximum(errors, 1.0), jnp.maximum(errors * length * later, 1.0)

    @property
    def even_split(self) -> Float[Array, " creators"]:
        """Equal shares, or with limits an equal part of each one's range."""
        return self.feasible(self.floor)
