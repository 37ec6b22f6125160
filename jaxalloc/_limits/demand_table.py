"""The demand of many creators, summed by category and tabulated at a few prices.

The search for the prices of joint limits tries hundreds of prices, but needs only two curves of
each category: the total of its shares up to the usual ones, and the total above them. So each curve
stands in for its creators as one *aggregate*, whose demand is linear between the tabulated prices.
The table is then refined near the prices found, which takes a few passes over the creators.

Any total between two tabulated ones is met by a mixture of the creators' demands at those two
prices. So the limits hold exactly however coarse the table is, and only some value is lost.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.numerics import positive_or_one
from jaxalloc._limits.limits import Limits
from jaxalloc._limits.tuning import PRICING

PerAggregate = Float[Array, " aggregates"]

# The first prices lie this far from a guess, in units of the prices' scale.
_OFFSETS = np.array([-0.1, -0.02, -4e-3, -1e-3, 1e-3, 4e-3, 0.02, 0.1])
# A refinement cuts one step of the table at these points.
_CUTS = np.arange(1, len(_OFFSETS) + 1) / (len(_OFFSETS) + 1)


class Step(NamedTuple):
    """The step of the table that holds some totals, and how far along it they lie."""

    low_price: PerAggregate
    high_price: PerAggregate
    fall: PerAggregate
    along: PerAggregate

    @property
    def most_loss(self) -> Float[Array, ""]:
        """The most value that mixing the demands at its two ends can lose."""
        mixed = self.fall * jnp.minimum(self.along, 1 - self.along)
        return (self.high_price - self.low_price) @ mixed


class DemandTable(NamedTuple):
    """Each aggregate's total at some prices, in no order. The first two are the outermost."""

    prices: Float[Array, "aggregates points"]
    totals: Float[Array, "aggregates points"]

    def curves(self) -> Callable[[Array], PerAggregate]:
        """The aggregates' demand, at one price or at one each."""
        prices, totals = self._sorted()
        inverse_widths = 1 / positive_or_one(jnp.diff(prices))
        falls = -jnp.diff(totals)

        def demand(price: Array) -> PerAggregate:
            not_passed = (prices[:, 1:] - price[..., None]) * inverse_widths
            return totals[:, -1] + (falls * jnp.clip(not_passed, 0, 1)).sum(1)

        return demand

    def step_at(self, wanted: PerAggregate) -> Step:
        """Where the aggregates have some totals."""
        prices, totals = self._sorted()
        first = jnp.clip((totals > wanted[:, None]).sum(1) - 1, 0, prices.shape[1] - 2)
        rows = jnp.arange(len(wanted))
        fall = totals[rows, first] - totals[rows, first + 1]
        along = jnp.clip((totals[rows, first] - wanted) / positive_or_one(fall), 0, 1)
        return Step(
            low_price=prices[rows, first],
            high_price=prices[rows, first + 1],
            fall=fall,
            along=along,
        )

    def _sorted(self) -> tuple[Array, Array]:
        return jnp.sort(self.prices), jnp.sort(self.totals, descending=True)


class Aggregation(NamedTuple):
    """A demand under joint limits. The aggregates up to usual shares come first, by category."""

    demand: Callable[[Array], Array]
    limits: Limits

    def aggregate_limits(self) -> Limits:
        """The joint limits, as they hold for the aggregates."""
        usual = self._by_category(self.limits.usual)
        both = jnp.concatenate([usual, jnp.zeros_like(usual)])
        category = None if self.limits.category is None else jnp.tile(jnp.arange(len(usual)), 2)
        return self.limits._replace(floor=None, cap=None, usual=both, category=category)

    def first_table(
        self, low: Array, high: Array, guess: PerAggregate, scale: Array
    ) -> DemandTable:
        """A table from `low` to `high` that is fine near a guess."""
        near = jnp.clip(guess[:, None] + scale * _OFFSETS, low, high)
        ends = jnp.broadcast_to(jnp.stack([low, high]), (len(guess), 2))
        prices = jnp.concatenate([ends, near], axis=1)
        columns = np.append([0, 1], np.tile(2 + np.arange(len(_OFFSETS)), PRICING.most_passes))
        return DemandTable(prices=prices[:, columns], totals=self._totals(prices)[:, columns])

    def refined(self, table: DemandTable, step: Step) -> DemandTable:
        """The table with new prices inside a step, in place of some that it held twice."""
        prices = step.low_price[:, None] + (step.high_price - step.low_price)[:, None] * _CUTS
        new = DemandTable(prices=prices, totals=self._totals(prices))

        def renewed(old: Array, new: Array) -> Array:
            return jnp.concatenate([old[:, :2], new, old[:, 2 : -len(_CUTS)]], axis=1)

        return jax.tree.map(renewed, table, new)

    def shares(self, step: Step) -> Float[Array, " creators"]:
        """The creators' shares that add up to the aggregates' totals."""
        most = self._parts(step.low_price)
        least = self._parts(step.high_price)
        along = [self._of_creators(half) for half in jnp.split(step.along, 2)]
        below, above = (
            high + weight * (low - high)
            for high, low, weight in zip(most, least, along, strict=True)
        )
        # The sum may pass a limit by its rounding.
        return jnp.clip(below + above, self.limits.floor, self.limits.cap)

    def _parts(self, prices: PerAggregate) -> tuple[Array, Array]:
        """Each creator's share up to its usual one, and that above it, at some prices."""
        for_below, for_above = (self._of_creators(half) for half in jnp.split(prices, 2))
        usual = self.limits.usual
        below = jnp.minimum(self.demand(for_below), usual)
        return below, jnp.maximum(self.demand(for_above) - usual, 0.0)

    def _totals(self, prices: Float[Array, "aggregates points"]) -> Array:
        parts = jax.vmap(self._parts, in_axes=1, out_axes=1)(prices)
        return jnp.concatenate([self._by_category(part) for part in parts])

    def _of_creators(self, values: Array) -> Array:
        return values[0] if self.limits.category is None else values[self.limits.category]

    def _by_category(self, values: Array) -> Array:
        return values.sum(0)[None] if self.limits.category is None else self.limits.totals(values)
