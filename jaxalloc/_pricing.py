"""Find the prices at which the creators' demands use up the traffic, within all limits.

A *demand* gives each creator's share at a price of traffic, between its floor and cap, and falls as
the price rises. Floors and caps alone need one price. The joint limits add more:

- A budget of moved traffic adds a *surcharge* on each view above a creator's usual share. So a
  creator buys at price + surcharge, sells at the price, and between the two keeps its usual share.
- A category whose total is on a limit has a price of its own.

Each price is the root of a falling function. They are found one inside the other: the surcharge,
the common price, and then the categories' prices. There is no sort, which would shard badly.

The same code runs in JAX and, for callers that must compile nothing, in NumPy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxalloc._limits import Limits, array_module
from jaxalloc._numerics import TINY

# A sum of shares that is this near to its target is exact to rounding.
_EXACT = 1e-13
# A bracket this narrow, relative to the price, is a few floats wide: demand jumps there.
_CLOSED = 1e-15
# Bisection closes any bracket in about 60 steps, and at worst every second step is one.
_MAX_STEPS = 120
# After the first few steps, a secant step is trusted only if the last cut the surplus by this much.
_SECANT_PROGRESS = 0.7
_TRUSTED_STEPS = 2
# Under joint limits the searches are nested, so their steps multiply. Each therefore stops once its
# bracket is this part of the price's height above the lowest, which loses about that part of a
# gain.
_NESTED_WIDTH = 1e-5
# No swap of traffic between two creators gains more than the range of their values, so at this
# multiple of the range nobody pays the surcharge unless a limit forces it.
_HIGHEST_SURCHARGE = 2.0
# Moved traffic may pass the budget by this much through rounding.
_BUDGET_ROUNDING = 1e-11

Demand = Callable[[Any], Any]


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

    def of_creators(self, limits: Limits) -> Any:
        """The price of each creator's category."""
        return self.common if limits.category is None else self.of_category[limits.category]


def clear(
    demand: Demand,
    limits: Limits,
    low: Any,
    high: Any,
    *,
    guess: Any,
    tolerance: float = _EXACT,
    feasible: Any = None,
) -> tuple[Prices, Any]:
    """The prices at which a demand meets all limits, and the shares there.

    There must be feasible shares that are no more than the demand at `low`, and no less than that
    at `high`. The limits hold to rounding. A `tolerance` on the sums only makes the shares less
    than the best; with a budget it needs those `feasible` shares, as a last resort.
    """
    xp = array_module(low, high, *limits)
    if not limits.is_joint:
        price, shares = _root(
            demand, lambda shares: shares.sum() - 1, low, high, guess, tolerance=tolerance
        )
        return Prices(common=price, of_category=price, surcharge=xp.zeros(())), shares
    if limits.max_moved is None:
        return _clear_categories(demand, limits, low, high, guess, tolerance)

    def with_surcharge(surcharge: Any) -> tuple[Prices, Any]:
        def sticky_demand(price: Any) -> Any:
            return xp.clip(limits.usual, demand(price + surcharge), demand(price))

        prices, shares = _clear_categories(
            sticky_demand, limits, low - surcharge, high, guess - surcharge / 2, tolerance
        )
        return prices._replace(surcharge=surcharge), shares

    def beyond_budget(cleared: tuple[Prices, Any]) -> Any:
        return limits.moved(cleared[1]) - limits.max_moved

    highest = _HIGHEST_SURCHARGE * (high - low)
    _, (prices, shares) = _root(
        with_surcharge,
        beyond_budget,
        xp.zeros(()),
        highest,
        guess=(guess - low).clip(0),
        tolerance=tolerance,
        width=_NESTED_WIDTH,
    )
    if feasible is not None:
        shares = xp.where(beyond_budget((prices, shares)) > _BUDGET_ROUNDING, feasible, shares)
    return prices, shares


def clear_linear_demand(
    value: Any, slope: Any, shares: Any, limits: Limits, *, guess: Any, tolerance: float = _EXACT
) -> tuple[Prices, Any]:
    """`clear`, where each share moves by `slope` times its `value` less the price.

    The `shares` are feasible already, so the prices lie among the values.
    """
    xp = array_module(value)

    def demand(price: Any) -> Any:
        return xp.clip(shares + slope * (value - price), limits.floor, limits.cap)

    low, high = value.min(), value.max()
    return clear(demand, limits, low, high, guess=guess, tolerance=tolerance, feasible=shares)


def best_shares(values: Any, limits: Limits) -> tuple[Prices, Any]:
    """The shares that maximise Σ value · share: a linear programme, with its prices."""
    xp = array_module(values, *limits)
    margin = _NESTED_WIDTH * (values.max() - values.min()) + _CLOSED * abs(values).max() + TINY

    def demand(price: Any) -> Any:
        return xp.where(values > price, limits.cap, limits.floor)

    return clear(demand, limits, values.min() - margin, values.max(), guess=values.mean())


def nearest_shares(shares: Any, limits: Limits) -> Any:
    """The feasible shares nearest to any others, with each change weighed against its range."""
    xp = array_module(shares, *limits)
    within = xp.clip(shares, limits.floor, limits.cap)

    def demand(price: Any) -> Any:
        return xp.clip(within - price * (limits.cap - limits.floor), limits.floor, limits.cap)

    one = xp.ones(())
    return clear(demand, limits, -one, one, guess=0 * one)[1]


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
    demand: Demand, limits: Limits, low: Any, high: Any, guess: Any, tolerance: float
) -> tuple[Prices, Any]:
    """`clear` without a budget."""
    xp = array_module(low, high, *limits)
    settings = {"tolerance": tolerance, "width": _NESTED_WIDTH}
    if limits.category is None:
        price, shares = _root(demand, lambda shares: shares.sum() - 1, low, high, guess, **settings)
        return Prices(common=price, of_category=price, surcharge=xp.zeros(())), shares

    def allowed_totals(price: Any) -> Any:
        return xp.clip(limits.totals(demand(price)), limits.category_floor, limits.category_cap)

    common, targets = _root(
        allowed_totals, lambda totals: totals.sum() - 1, low, high, guess, **settings
    )
    each = xp.ones_like(targets)
    own, shares = _root(
        lambda prices: demand(prices[limits.category]),
        lambda shares: limits.totals(shares) - targets,
        low * each,
        high * each,
        common * each,
        group=limits.category,
        **settings,
    )
    # Only a cap can hold a category's price above the common one, and only a floor below it.
    least = xp.where(targets >= limits.category_cap - _EXACT, own, -xp.inf)
    most = xp.where(targets <= limits.category_floor + _EXACT, own, xp.inf)
    # If every total is on a limit, many common prices will do. Take one among the categories' own,
    # and their mean if the totals are fixed.
    is_free = (least == -xp.inf) & (most == xp.inf)
    common = xp.where(is_free.any(), common, xp.clip(common, own.min(), own.max()))
    common = xp.where((least == most).all(), targets @ own, common)
    prices = Prices(common=common, of_category=xp.clip(common, least, most), surcharge=xp.zeros(()))
    return prices, shares


class _Quote(NamedTuple):
    """A price, and by how much the demand at it is too large."""

    price: Any
    surplus: Any


class _Bracket(NamedTuple):
    """Quotes with too much and too little demand, the latest one, and the price to try next."""

    low: _Quote
    high: _Quote
    latest: _Quote
    trial: Any
    steps: Any


def _root(
    demand: Demand,
    surplus_of: Callable[[Any], Any],
    low: Any,
    high: Any,
    guess: Any,
    *,
    tolerance: float,
    width: float = 0.0,
    group: Any = None,
) -> tuple[Any, Any]:
    """The price between `low` and `high` at which a falling surplus is 0, and the demand there.

    It takes secant steps, safeguarded by bisection. Whatever the `tolerance` and the `width`, and
    where demand jumps, the demand is interpolated between the bracket's ends to a surplus of 0.
    Several prices are sought at once if `group` says which one each creator pays.
    """
    xp = array_module(low, high, guess)

    def quote(price: Any) -> _Quote:
        return _Quote(price=price, surplus=surplus_of(demand(price)))

    def choose(condition: Any, this: _Quote, other: _Quote) -> _Quote:
        return _Quote(*(xp.where(condition, *pair) for pair in zip(this, other, strict=True)))

    def is_open(now: _Bracket) -> Any:
        narrowest = _CLOSED * abs(now.high.price) + width * (now.high.price - low)
        is_wide = now.high.price - now.low.price > narrowest
        both_miss = xp.minimum(now.low.surplus, -now.high.surplus) > tolerance
        return (is_wide & both_miss).any() & (now.steps < _MAX_STEPS)

    def narrow(now: _Bracket) -> _Bracket:
        new, old = quote(now.trial), now.latest
        low = choose(new.surplus >= 0, new, now.low)
        high = choose(new.surplus >= 0, now.high, new)
        is_converging = abs(new.surplus) < _SECANT_PROGRESS * abs(old.surplus)
        change = xp.where(new.surplus == old.surplus, xp.inf, new.surplus - old.surplus)
        secant = new.price - new.surplus * (new.price - old.price) / change
        is_inside = (low.price < secant) & (secant < high.price)
        takes_secant = is_inside & (is_converging | (now.steps < _TRUSTED_STEPS))
        trial = xp.where(takes_secant, secant, (low.price + high.price) / 2)
        return _Bracket(low=low, high=high, latest=new, trial=trial, steps=now.steps + 1)

    at_high = quote(high)
    end = _Bracket(
        low=quote(low), high=at_high, latest=at_high, trial=xp.clip(guess, low, high), steps=0
    )
    if xp is jax.numpy:
        end = jax.lax.while_loop(is_open, narrow, end)
    else:
        while is_open(end):
            end = narrow(end)

    fall = xp.maximum(end.low.surplus - end.high.surplus, _EXACT)
    towards_high = xp.where(-end.high.surplus <= _EXACT, 1.0, end.low.surplus / fall)
    towards_high = xp.where(end.low.surplus <= _EXACT, 0.0, towards_high)
    weight = towards_high if group is None else towards_high[group]

    def between(most: Any, least: Any) -> Any:
        return xp.where(weight < 1, most + weight * (least - most), least)

    price = end.low.price + towards_high * (end.high.price - end.low.price)
    return price, jax.tree.map(between, demand(end.low.price), demand(end.high.price))
