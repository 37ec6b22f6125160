"""Find the price at which the creators' demands use up an interval's traffic, without a sort."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._numerics import TINY, tree_where

# A sum of shares that is this near to 1 is exact to rounding.
_EXACT = 1e-13
# A bracket this narrow, relative to the price, is a few floats wide: demand jumps there.
_CLOSED = 1e-15
# Bisection closes any bracket in about 60 steps, and at worst every second step is one.
_MAX_STEPS = 120
# After the first few steps, a secant step is trusted only if the last cut the surplus by this much.
_SECANT_PROGRESS = 0.7
_TRUSTED_STEPS = 2


class _Quote(NamedTuple):
    """A price, and by how much the demands at it sum to more than 1."""

    price: Array
    surplus: Array


class _Bracket(NamedTuple):
    """Quotes with too much and too little demand, the latest one, and the price to try next."""

    low: _Quote
    high: _Quote
    latest: _Quote
    trial: Array
    steps: Array | int


def clearing_price(
    demand: Callable[[Array], Float[Array, " creators"]],
    low: Array,
    high: Array,
    *,
    guess: Array,
    tolerance: float = _EXACT,
) -> tuple[Float[Array, ""], Float[Array, " creators"]]:
    """The price between `low` and `high` at which a falling `demand` sums to 1, and those shares.

    It takes secant steps, safeguarded by bisection. Whatever the `tolerance` on the sum, and where
    demand jumps, the shares are interpolated between the bracket's ends so that they sum to 1.
    """

    def quote(price: Array) -> _Quote:
        return _Quote(price=price, surplus=demand(price).sum() - 1)

    def is_open(now: _Bracket) -> Array:
        is_wide = now.high.price - now.low.price > _CLOSED * jnp.abs(now.high.price)
        both_miss = jnp.minimum(now.low.surplus, -now.high.surplus) > tolerance
        return is_wide & both_miss & (now.steps < _MAX_STEPS)

    def narrow(now: _Bracket) -> _Bracket:
        new, old = quote(now.trial), now.latest
        low, high = tree_where(new.surplus >= 0, (new, now.high), (now.low, new))
        secant = new.price - new.surplus * (new.price - old.price) / (new.surplus - old.surplus)
        is_inside = (low.price < secant) & (secant < high.price)
        is_converging = jnp.abs(new.surplus) < _SECANT_PROGRESS * jnp.abs(old.surplus)
        takes_secant = is_inside & (is_converging | (now.steps < _TRUSTED_STEPS))
        trial = jnp.where(takes_secant, secant, (low.price + high.price) / 2)
        return _Bracket(low=low, high=high, latest=new, trial=trial, steps=now.steps + 1)

    at_high = quote(high)
    start = _Bracket(
        low=quote(low), high=at_high, latest=at_high, trial=jnp.clip(guess, low, high), steps=0
    )
    end = jax.lax.while_loop(is_open, narrow, start)

    towards_high = end.low.surplus / (end.low.surplus - end.high.surplus + TINY)
    towards_high = jnp.where(-end.high.surplus <= _EXACT, 1.0, towards_high)
    towards_high = jnp.where(end.low.surplus <= _EXACT, 0.0, towards_high)
    most, least = demand(end.low.price), demand(end.high.price)
    shares = jnp.where(towards_high < 1, most + towards_high * (least - most), least)
    return end.low.price + towards_high * (end.high.price - end.low.price), shares


def clear_linear_demand(
    value: Array,
    slope: Array,
    shares: Array,
    limits: tuple[Array, Array],
    *,
    guess: Array,
    tolerance: float = _EXACT,
) -> tuple[Float[Array, ""], Float[Array, " creators"]]:
    """The `clearing_price` where each share moves by `slope` times its `value` less the price.

    The `shares` sum to 1 already, so that price lies among the values.
    """

    def demand(price: Array) -> Array:
        return jnp.clip(shares + slope * (value - price), *limits)

    return clearing_price(demand, value.min(), value.max(), guess=guess, tolerance=tolerance)
