"""What the optimiser needs to know of a problem, once time is cut into intervals."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval
from jaxalloc._limits.shares import fill_best, repair_shares
from jaxalloc.solvers._transcription.tuning import MESH

# Where the mesh of an endless problem ends, in units of 1/δ; the discount there is 2e-9.
SPAN = 20.0
# Errors weighted by more than this would be mostly rounding.
_MOST_EMPHASIS = 1e7


class Emphasis(NamedTuple):
    """How much more accurate each interval must be than the NPV alone would ask. Both are ≥ 1.

    Attributes:
        errors: the factor on the interval's errors.
        barrier: the factor by which its barrier is weakened.
    """

    errors: Float[Array, " intervals"]
    barrier: Float[Array, " intervals"]


class Expansion(NamedTuple):
    """The objective near some shares.

    Attributes:
        rewards: the discounted reward of each interval.
        gradient: its derivative in each share.
        magnitudes: how much value a change of shares can move in each interval.
        newton: maps a residual, and the inverse of a diagonal that is added to the Hessian, to
            Newton's step. Each row of the step sums to 0.
        least_curvature: a diagonal that lies below minus the Hessian, where that is positive.
    """

    rewards: Float[Array, " intervals"]
    gradient: PerInterval
    magnitudes: Float[Array, " intervals"]
    newton: Callable[[PerInterval, PerInterval], PerInterval]
    least_curvature: PerInterval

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


class MeshModel(eqx.Module):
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

    def first_order_gain(self, values: Array, shares: Array) -> tuple[Array, Array]:
        """Each interval's price, and what the best shares at these values gain over `shares`.

        The gain is the Frank–Wolfe gap: zero exactly where the first-order conditions hold.
        """
        price, best = fill_best(values, self.floor, self.cap)
        return price, ((values - price[..., None]) * (best - shares)).sum(-1)

    def feasible(self, shares: Float[Array, "*rows creators"]) -> Float[Array, "*rows creators"]:
        """The shares, moved within their limits and to a sum of 1."""
        return repair_shares(shares, self.floor, self.cap)

    @property
    def rank(self) -> Float[Array, " creators"]:
        """Each control's place, from 0 to 1, in an order that breaks exact ties."""
        return jnp.arange(len(self.floor)) / len(self.floor)

    @property
    def fineness(self) -> int:
        """By what factor the first mesh should be finer than the number of controls suggests."""
        return 1

    def emphasis(self, nodes: Nodes, tolerance: ArrayLike) -> Emphasis:
        """The weights that make the plan for a period right, and not only the NPV.

        A period of length L, in units of 1/δ, holds about L of the NPV, and a wrong order within it
        delays that by about L. A wholly wrong plan thus costs only L², which the tolerance may not
        see. So errors in the period are weighted up until they are small beside L². After it, the
        weight fades with the fourth power of time.
        """
        if self.period is None:
            ones = jnp.ones(len(nodes) - 1)
            return Emphasis(errors=ones, barrier=ones)
        length = self.period * jnp.maximum(self.discount_rate, 1 / self.end)
        periods_passed = jnp.maximum(nodes[:-1] / self.period, 1.0)
        weight = jnp.minimum(tolerance / (MESH.period_loss * length**2), _MOST_EMPHASIS)
        weight = weight / (1 + (periods_passed / 2) ** 4)
        return Emphasis(
            errors=jnp.maximum(weight, 1.0),
            barrier=jnp.maximum(weight * length * periods_passed, 1.0),
        )

    @property
    def even_split(self) -> Float[Array, " creators"]:
        """Equal shares, or with limits an equal part of each one's range."""
        return self.feasible(self.floor)
