"""The limits that bind at a solution, and the changes of shares that keep them binding.

In each interval they are linear equations A u = b: the sum of all shares, that of the shares above
usual if the budget is spent, and that of each category which is on a limit. Given the shares'
mobility D, a diagonal matrix, the prices that best explain some values r are

    p = (A D Aᵀ)⁺ A D r,

and the cheapest change that raises the sums by e is D Aᵀ (A D Aᵀ)⁺ e.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxalloc._core.derivatives import tangent
from jaxalloc._core.numerics import positive_or_one
from jaxalloc._creators.flow import PerInterval
from jaxalloc._limits.limits import Limits

# A joint limit binds within this part of all traffic. The solver meets it to rounding.
_BINDS = 1e-9
# Equations repeat each other, as when all categories are on a limit, if they agree to this part.
_DEPENDENT = 1e-10

Sums = Float[Array, "intervals equations"]


class Binding(NamedTuple):
    """Which limits bind in each interval.

    Attributes:
        limits: their values.
        on_floor, on_cap: the shares on a creator's own limits.
        on_usual: those that a spent budget holds at the usual share.
        is_buying: those above it, in intervals whose budget is spent.
        on_category_floor, on_category_cap: the categories whose totals are on their limits.
    """

    limits: Limits
    on_floor: Bool[Array, "intervals creators"]
    on_cap: Bool[Array, "intervals creators"]
    on_usual: Bool[Array, "intervals creators"]
    is_buying: Bool[Array, "intervals creators"]
    on_category_floor: Bool[Array, "intervals categories"]
    on_category_cap: Bool[Array, "intervals categories"]

    @staticmethod
    def of(limits: Limits, shares: PerInterval, near: Array) -> "Binding":
        """Those of some shares, which are on a creator's limit if they are `near` it."""
        on_usual = is_buying = jnp.zeros(shares.shape, bool)
        if limits.max_moved is not None:
            is_spent = jax.vmap(limits.moved)(shares)[:, None] >= limits.max_moved - _BINDS
            on_usual = is_spent & (jnp.abs(shares - limits.usual) <= near)
            is_buying = is_spent & (shares > limits.usual + near)
        on_category_floor = on_category_cap = jnp.zeros((len(shares), 0), bool)
        if limits.category is not None:
            totals = jax.vmap(limits.totals)(shares)
            on_category_floor = totals <= limits.category_floor + _BINDS
            on_category_cap = totals >= limits.category_cap - _BINDS
        return Binding(
            limits=limits,
            on_floor=shares <= limits.floor + near,
            on_cap=shares >= limits.cap - near,
            on_usual=on_usual,
            is_buying=is_buying,
            on_category_floor=on_category_floor,
            on_category_cap=on_category_cap,
        )

    @property
    def is_free(self) -> Bool[Array, "intervals creators"]:
        """The shares that no limit of their own holds."""
        return ~(self.on_floor | self.on_cap | self.on_usual)

    def sums(self, values: PerInterval) -> Sums:
        """A u. The equation of a limit that does not bind is 0 = 0."""
        columns = [values.sum(1)]
        if self.limits.max_moved is not None:
            columns.append((self.is_buying * values).sum(1))
        if self.limits.category is not None:
            binds = self.on_category_floor | self.on_category_cap
            columns.append(binds * jax.vmap(self.limits.totals)(values))
        return jnp.column_stack(columns)

    def targets(self, limits: Limits) -> Sums:
        """b, under some limits."""
        columns = [jnp.ones(len(self.on_floor))]
        if limits.max_moved is not None:
            columns.append(self.is_buying.any(1) * limits.max_moved + self.is_buying @ limits.usual)
        if limits.category is not None:
            of_caps = self.on_category_cap * limits.category_cap
            columns.append(jnp.where(self.on_category_floor, limits.category_floor, of_caps))
        return jnp.column_stack(columns)

    def spread(self, prices: Sums) -> PerInterval:
        """Aᵀ p: each share's price."""
        shape = jax.ShapeDtypeStruct(self.on_floor.shape, prices.dtype)
        (spread,) = jax.linear_transpose(self.sums, shape)(prices)
        return spread


class Projection(NamedTuple):
    """The binding limits, the mobility D, and (A D Aᵀ)⁺ for each interval."""

    binding: Binding
    mobility: PerInterval
    inverse: Float[Array, "intervals equations equations"]

    @staticmethod
    def of(binding: Binding, mobility: PerInterval) -> "Projection":
        """The projection under a mobility, which is 0 for a share that cannot move."""
        intervals, equations = jax.eval_shape(binding.sums, mobility).shape

        def column(unit: Array) -> Sums:
            return binding.sums(mobility * binding.spread(jnp.tile(unit, (intervals, 1))))

        matrix = jax.lax.map(column, jnp.eye(equations)).transpose(1, 2, 0)
        # A unit diagonal keeps a small category from looking like rounding.
        roots = jnp.sqrt(positive_or_one(jnp.diagonal(matrix, axis1=1, axis2=2)))
        scale = roots[:, :, None] * roots[:, None, :]
        inverse = jnp.linalg.pinv(matrix / scale, _DEPENDENT, hermitian=True) / scale
        return Projection(binding=binding, mobility=mobility, inverse=inverse)

    def prices(self, values: PerInterval) -> Sums:
        """p."""
        return self._solve(self.binding.sums(self.mobility * values))

    def without_prices(self, values: PerInterval) -> PerInterval:
        """r − Aᵀ p."""
        return values - self.binding.spread(self.prices(values))

    def with_limits(self, limits: Limits) -> PerInterval:
        """Zero, with the derivatives of the cheapest change that keeps up with moving limits."""
        binding = self.binding
        held_at = jnp.where(binding.on_usual, 0.0 if limits.usual is None else limits.usual, 0.0)
        held_at = jnp.where(binding.on_cap, limits.cap, held_at)
        own = tangent(jnp.where(binding.on_floor, limits.floor, held_at))
        missing = tangent(binding.targets(limits)) - binding.sums(own)
        return own + self.mobility * binding.spread(self._solve(missing))

    def _solve(self, sums: Sums) -> Sums:
        return jnp.einsum("kij,kj->ki", self.inverse, sums)
