"""Find the price at which the creators' demands use up an interval's traffic, without a sort."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_EXACT = 1e-13
_MAX_STEPS = 120


class _Point(NamedTuple):
    price: Array
    surplus: Array  # of the demands' sum over 1


def clearing_price(
    demand: Callable[[Array], Float[Array, " creators"]],
    low: Array,
    high: Array,
    guess: Array,
    tolerance: float = _EXACT,
) -> tuple[Float[Array, ""], Float[Array, " creators"]]:
    """The price between `low` and `high` at which a falling `demand` sums to 1, and those shares.

    This is Dekker's method: secant steps, safeguarded by bisection. Whatever the `tolerance` on
    the sum, and where demand jumps, the shares are interpolated so that they sum to 1.
    """

    def at(price: Array) -> _Point:
        return _Point(price, demand(price).sum() - 1)

    def is_open(state: tuple[Any, ...]) -> Array:
        low, high, *_, steps = state
        is_wide = high.price - low.price > 1e-15 * jnp.abs(high.price)
        return (
            is_wide & (jnp.minimum(low.surplus, -high.surplus) > tolerance) & (steps < _MAX_STEPS)
        )

    def narrow(state: tuple[Any, ...]) -> tuple[Any, ...]:
        low, high, last, trial, steps = state
        new = at(trial)
        low, high = jax.tree.map(partial(jnp.where, new.surplus >= 0), (new, high), (low, new))
        secant = trial - new.surplus * (trial - last.price) / (new.surplus - last.surplus)
        is_sound = (low.price < secant) & (secant < high.price)
        is_sound &= (jnp.abs(new.surplus) < 0.7 * jnp.abs(last.surplus)) | (steps < 2)
        trial = jnp.where(is_sound, secant, (low.price + high.price) / 2)
        return low, high, new, trial, steps + 1

    ends = at(low), at(high)
    start = (*ends, ends[1], jnp.clip(guess, low, high), 0)
    below, above, *_ = jax.lax.while_loop(is_open, narrow, start)
    part = below.surplus / (below.surplus - above.surplus + 1e-300)
    part = jnp.where(below.surplus <= _EXACT, 0.0, jnp.where(-above.surplus <= _EXACT, 1.0, part))
    most, least = demand(below.price), demand(above.price)
    shares = jnp.where(part < 1, most + part * (least - most), least)
    return below.price + part * (above.price - below.price), shares


def linear_demand(
    value: Array, slope: Array, shares: Array, limits: tuple[Array, Array], *search: Any
) -> tuple[Float[Array, ""], Float[Array, " creators"]]:
    """The same where each share moves from `shares` by `slope` times its `value` less the price.

    The shares sum to 1, so that price lies among the values.
    """

    def demand(price: Array) -> Array:
        return jnp.clip(shares + slope * (value - price), *limits)

    return clearing_price(demand, value.min(), value.max(), *search)


def best_shares(
    value: Array, limits: tuple[Array, Array], *search: Any
) -> tuple[Float[Array, ""], Float[Array, " creators"]]:
    """The same where the highest values are filled to their caps."""
    (floor, cap), low = limits, value.min()
    low = low - 1e-12 * jnp.abs(low) - 1e-300
    return clearing_price(lambda bar: jnp.where(value > bar, cap, floor), low, value.max(), *search)
