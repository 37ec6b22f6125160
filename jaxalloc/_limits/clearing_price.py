"""Find the price at which a falling demand meets a target, in JAX or in NumPy."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxalloc._limits.limits import array_module
from jaxalloc._limits.tuning import PRICING

# A sum of shares that is this near to its target is exact to rounding.
EXACT = 1e-13
# A bracket this narrow, relative to the price, is a few floats wide: demand jumps there.
CLOSED = 1e-15
# Steps −2 and −1 try the bracket's ends. They are in the loop, so that JAX compiles the demand less
# often: in nested searches the copies multiply.
_AT_LOW = -2

Demand = Callable[[Any], Any]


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


def clearing_price(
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
        narrowest = CLOSED * abs(now.high.price) + width * (now.high.price - low)
        is_wide = now.high.price - now.low.price > narrowest
        both_miss = xp.minimum(now.low.surplus, -now.high.surplus) > tolerance
        return (now.steps < 0) | ((is_wide & both_miss).any() & (now.steps < PRICING.max_steps))

    def narrow(now: _Bracket) -> _Bracket:
        new, old = quote(now.trial), now.latest
        is_low = xp.where(now.steps < 0, now.steps == _AT_LOW, new.surplus >= 0)
        lower = choose(is_low, new, now.low)
        upper = choose(is_low, now.high, new)
        is_converging = abs(new.surplus) < PRICING.secant_progress * abs(old.surplus)
        change = xp.where(new.surplus == old.surplus, xp.inf, new.surplus - old.surplus)
        secant = new.price - new.surplus * (new.price - old.price) / change
        is_inside = (lower.price < secant) & (secant < upper.price)
        takes_secant = is_inside & (is_converging | (now.steps < PRICING.trusted_steps))
        trial = xp.where(takes_secant, secant, (lower.price + upper.price) / 2)
        opening = xp.where(now.steps == _AT_LOW, high, xp.clip(guess, low, high))
        trial = xp.where(now.steps < 0, opening, trial)
        return _Bracket(low=lower, high=upper, latest=new, trial=trial, steps=now.steps + 1)

    unknown = _Quote(price=low, surplus=xp.zeros_like(low))
    end = _Bracket(low=unknown, high=unknown, latest=unknown, trial=low, steps=_AT_LOW)
    if xp is jnp:
        end = jax.lax.while_loop(is_open, narrow, end)
        both = jax.lax.map(demand, jnp.stack([end.low.price, end.high.price]))
        demands = [jax.tree.map(itemgetter(side), both) for side in (0, 1)]
    else:
        while is_open(end):
            end = narrow(end)
        demands = [demand(end.low.price), demand(end.high.price)]

    fall = xp.maximum(end.low.surplus - end.high.surplus, EXACT)
    towards_high = xp.where(-end.high.surplus <= EXACT, 1.0, end.low.surplus / fall)
    towards_high = xp.where(end.low.surplus <= EXACT, 0.0, towards_high)
    weight = towards_high if group is None else towards_high[group]

    def between(most: Any, least: Any) -> Any:
        return xp.where(weight < 1, most + weight * (least - most), least)

    price = end.low.price + towards_high * (end.high.price - end.low.price)
    return price, jax.tree.map(between, *demands)
