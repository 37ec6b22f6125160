"""Find the prices at which the creators' demands use up the traffic, within all limits.

A *demand* gives each creator's share at a price of traffic, between its floor and cap, and falls as
the price rises. Floors and caps alone need one price. The joint limits add more:

- A budget of moved traffic adds a *surcharge* on each view above a creator's usual share. So a
  creator buys at price + surcharge, sells at the price, and between the two keeps its usual share.
- A category whose total is on a limit has a price of its own.

Each price is the root of a falling function. They are found one inside the other: the surcharge,
the common price, and then the categories' prices. There is no sort, which would shard badly.
For many creators, that search runs on a `_demand_table`.

The same code runs in JAX and, for callers that must compile nothing, in NumPy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxalloc._core.numerics import TINY
from jaxalloc._limits.clearing_price import CLOSED, EXACT, Demand, clearing_price
from jaxalloc._limits.demand_table import Aggregation, DemandTable, Step
from jaxalloc._limits.limits import Limits, array_module
from jaxalloc._limits.tuning import PRICING

# No swap of traffic between two creators gains more than the range of their values, so at this
# multiple of the range nobody pays the surcharge unless a limit forces it.
_HIGHEST_SURCHARGE = 2.0
# Moved traffic may pass the budget by this much through rounding.
_BUDGET_ROUNDING = 1e-11


class Prices(NamedTuple):
    """What a view costs.

    Attributes:
        common: the price in every category whose total is free.
        of_category: each category's price; the common one where there are no categories.
        surcharge: what a view above a creator's usual share costs on top.
    """

    common: Any
    of_category: Any
    surcharge: Any

    @staticmethod
    def single(price: Any, limits: Limits) -> "Prices":
        """One price for all, with the shapes that some limits' prices have."""
        xp = array_module(price, *limits)
        shape = () if limits.category is None else limits.category_cap.shape
        return Prices(common=price, of_category=xp.full(shape, price), surcharge=xp.zeros(()))

    def of_creators(self, limits: Limits) -> Any:
        """The price of each creator's category."""
        return self.common if limits.category is None else self.of_category[limits.category]


def clear(
    demand: Demand,
    limits: Limits,
    low: Any,
    high: Any,
    *,
    guess: Prices,
    tolerance: float = EXACT,
    feasible: Any = None,
) -> tuple[Prices, Any]:
    """The prices at which a demand meets all limits, and the shares there.

    There must be feasible shares that are no more than the demand at `low`, and no less than that
    at `high`. The limits hold to rounding. A `tolerance` on the sums only makes the shares less
    than the best; with a budget it needs those `feasible` shares, as a last resort.
    """
    xp = array_module(low, high, *limits)
    if not limits.is_joint:
        price, shares = clearing_price(
            demand, lambda shares: shares.sum() - 1, low, high, guess.common, tolerance=tolerance
        )
        return Prices.single(price, limits), shares
    clear_joint = _clear_by_table if suits_a_table(limits) and xp is jnp else _clear_nested
    prices, shares = clear_joint(demand, limits, low, high, guess, tolerance)
    if feasible is not None and limits.max_moved is not None:
        is_beyond = limits.moved(shares) > limits.max_moved + _BUDGET_ROUNDING
        shares = xp.where(is_beyond, feasible, shares)
    return prices, shares


def suits_a_table(limits: Limits) -> bool:
    """Whether joint limits hold for so many creators that JAX prices them on a table."""
    categories = 1 if limits.category is None else len(limits.category_cap)
    return len(limits.floor) > PRICING.creators_for_table * categories


class _Tabulated(NamedTuple):
    """A table of demand, with the prices that cleared the last one, and the step where they did."""

    table: DemandTable
    prices: Prices
    step: Step
    passes: Any


def _clear_by_table(
    demand: Demand, limits: Limits, low: Any, high: Any, guess: Prices, tolerance: float
) -> tuple[Prices, Any]:
    """`clear` under joint limits for many creators, on ever finer tables of their demand."""
    aggregation = Aggregation(demand, limits)
    aggregate_limits = aggregation.aggregate_limits()

    def scale(prices: Prices) -> Any:
        return abs(prices.common - low) + prices.surcharge

    def is_coarse(now: _Tabulated) -> Any:
        loss = max(PRICING.table_loss, PRICING.loss_per_tolerance * tolerance)
        loses_more = now.step.most_loss > loss * scale(now.prices)
        return (now.passes == 0) | (loses_more & (now.passes < PRICING.most_passes))

    def clear_finer(now: _Tabulated) -> _Tabulated:
        table = jax.lax.cond(
            now.passes > 0, aggregation.refined, lambda same, _: same, now.table, now.step
        )
        prices, totals = _clear_nested(
            table.curves(), aggregate_limits, low, high, now.prices, EXACT
        )
        step = table.step_at(totals)
        return _Tabulated(table=table, prices=prices, step=step, passes=now.passes + 1)

    selling = jnp.atleast_1d(guess.of_category)
    both = jnp.concatenate([selling, selling + guess.surcharge])
    table = aggregation.first_table(low, high, both, scale(guess))
    no_step = Step(*[jnp.zeros_like(both)] * len(Step._fields))
    start = _Tabulated(table=table, prices=guess, step=no_step, passes=0)
    end = jax.lax.while_loop(is_coarse, clear_finer, start)
    return end.prices, aggregation.shares(end.step)


def _clear_nested(
    demand: Demand, limits: Limits, low: Any, high: Any, guess: Prices, tolerance: float
) -> tuple[Prices, Any]:
    """`clear` under joint limits. It reads no floor or cap."""
    xp = array_module(low, high, *limits)
    if limits.max_moved is None:
        return _clear_categories(demand, limits, low, high, guess, tolerance)

    def with_surcharge(surcharge: Any) -> tuple[Prices, Any]:
        def sticky_demand(price: Any) -> Any:
            return xp.clip(limits.usual, demand(price + surcharge), demand(price))

        # A higher surcharge raises the price of buying and lowers that of selling.
        fall = (surcharge - guess.surcharge) / 2
        near = guess._replace(common=guess.common - fall, of_category=guess.of_category - fall)
        prices, shares = _clear_categories(
            sticky_demand, limits, low - surcharge, high, near, tolerance
        )
        return prices._replace(surcharge=surcharge), shares

    def beyond_budget(cleared: tuple[Prices, Any]) -> Any:
        return limits.moved(cleared[1]) - limits.max_moved

    _, cleared = clearing_price(
        with_surcharge,
        beyond_budget,
        xp.zeros(()),
        _HIGHEST_SURCHARGE * (high - low),
        guess=xp.where(guess.surcharge > 0, guess.surcharge, (guess.common - low).clip(0)),
        tolerance=tolerance,
        width=PRICING.nested_width,
    )
    return cleared


def clear_linear_demand(
    value: Any, slope: Any, shares: Any, limits: Limits, *, guess: Prices, tolerance: float = EXACT
) -> tuple[Prices, Any]:
    """`clear`, where each share moves by `slope` times its `value` less the price.

    The `shares` are feasible already, so the prices lie among the values.
    """
    xp = array_module(value)

    def demand(price: Any) -> Any:
        return xp.clip(shares + slope * (value - price), limits.floor, limits.cap)

    low, high = value.min(), value.max()
    return clear(demand, limits, low, high, guess=guess, tolerance=tolerance, feasible=shares)


def best_shares(values: Any, limits: Limits, guess: Prices | None = None) -> tuple[Prices, Any]:
    """The shares that maximise Σ value · share: a linear programme, with its prices."""
    xp = array_module(values, *limits)
    spread = values.max() - values.min()
    margin = PRICING.nested_width * spread + CLOSED * abs(values).max() + TINY

    def demand(price: Any) -> Any:
        return xp.where(values > price, limits.cap, limits.floor)

    guess = guess or Prices.single(values.mean(), limits)
    return clear(demand, limits, values.min() - margin, values.max(), guess=guess)


def nearest_shares(shares: Any, limits: Limits) -> Any:
    """The feasible shares nearest to any others, with each change weighed against its range."""
    xp = array_module(shares, *limits)
    within = xp.clip(shares, limits.floor, limits.cap)

    def demand(price: Any) -> Any:
        return xp.clip(within - price * (limits.cap - limits.floor), limits.floor, limits.cap)

    one = xp.ones(())
    return clear(demand, limits, -one, one, guess=Prices.single(0 * one, limits))[1]


def dual_value(values: Any, limits: Limits, prices: Prices) -> Any:
    """The Lagrangian bound on Σ value · share. At the prices of `best_shares` it is that maximum.

    With those prices held, it also has the maximum's derivatives in the limits.
    """
    xp = array_module(values, *limits)
    net_values = values - prices.of_creators(limits)
    best = xp.where(net_values > 0, limits.cap, limits.floor)
    total = prices.common
    if limits.max_moved is not None:
        keeps_usual = (net_values > 0) & (net_values <= prices.surcharge)
        best = xp.where(keeps_usual, _clipped(limits.usual, limits.floor, limits.cap), best)
        total = total + prices.surcharge * (limits.max_moved - limits.moved(best))
    if limits.category is not None:
        premium = prices.of_category - prices.common
        total = total + premium @ xp.where(premium > 0, limits.category_cap, limits.category_floor)
    return total + (net_values * best).sum()


def unused_worth(limits: Limits, prices: Prices, shares: Any) -> Any:
    """What the room that feasible shares leave in the joint limits is worth at some prices."""
    xp = array_module(shares, *limits)
    worth = xp.zeros(())
    if limits.max_moved is not None:
        worth = worth + prices.surcharge * (limits.max_moved - limits.moved(shares))
    if limits.category is not None:
        premium = prices.of_category - prices.common
        limit = xp.where(premium > 0, limits.category_cap, limits.category_floor)
        worth = worth + premium @ (limit - limits.totals(shares))
    return worth


def _clipped(values: Any, floor: Any, cap: Any) -> Any:
    """A clip whose derivative at a tie is that of the values, and not half of it."""
    xp = array_module(values, floor, cap)
    return xp.where(values < floor, floor, xp.where(values > cap, cap, values))


def _clear_categories(
    demand: Demand, limits: Limits, low: Any, high: Any, guess: Prices, tolerance: float
) -> tuple[Prices, Any]:
    """`clear` without a budget."""
    xp = array_module(low, high, *limits)
    settings = {"tolerance": tolerance, "width": PRICING.nested_width}
    if limits.category is None:
        price, shares = clearing_price(
            demand, lambda shares: shares.sum() - 1, low, high, guess.common, **settings
        )
        return Prices.single(price, limits), shares

    def allowed_totals(price: Any) -> Any:
        return xp.clip(limits.totals(demand(price)), limits.category_floor, limits.category_cap)

    common, targets = clearing_price(
        allowed_totals, lambda totals: totals.sum() - 1, low, high, guess.common, **settings
    )
    each = xp.ones_like(targets)
    own, shares = clearing_price(
        lambda prices: demand(prices[limits.category]),
        lambda shares: limits.totals(shares) - targets,
        low * each,
        high * each,
        common + guess.of_category - guess.common,
        group=limits.category,
        **settings,
    )
    # Only a cap can hold a category's price above the common one, and only a floor below it.
    least = xp.where(targets >= limits.category_cap - EXACT, own, -xp.inf)
    most = xp.where(targets <= limits.category_floor + EXACT, own, xp.inf)
    # If every total is on a limit, many common prices will do. Take one among the categories' own,
    # and their mean if the totals are fixed.
    is_free = (least == -xp.inf) & (most == xp.inf)
    common = xp.where(is_free.any(), common, xp.clip(common, own.min(), own.max()))
    common = xp.where((least == most).all(), targets @ own, common)
    prices = Prices(common=common, of_category=xp.clip(common, least, most), surcharge=xp.zeros(()))
    return prices, shares
