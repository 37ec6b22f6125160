"""Shares that sum to 1 and lie between floors and caps: the best ones, and the nearest ones."""

from jaxtyping import Array, Float

from jaxalloc._core.host import while_loop, without_derivative, xp
from jaxalloc._core.numerics import positive_or_one

Shares = Float[Array, "*rows creators"]

# A sum of shares that is this near to 1 counts as 1.
SUM_ROUNDING = 1e-12


def fill_best(values: Shares, floor: Array, cap: Array) -> tuple[Float[Array, "*rows"], Shares]:
    """Give everyone the floor, and fill the highest values to their caps until nothing is left.

    This maximises Σ value · share along the last axis. It returns the price, which is the value of
    the last creator to be filled, and the shares. Creators at the price split what is left in
    proportion to their ranges.
    """
    price = marginal_price(values, floor, cap)
    shares = xp.where(values > price[..., None], cap, floor)
    room = xp.where(values == price[..., None], cap - floor, 0.0)
    return price, repair_shares(shares, floor, cap, room)


def marginal_price(values: Shares, floor: Array, cap: Array) -> Float[Array, "*rows"]:
    """The price of `fill_best`: the highest value such that all from there up can take the rest.

    It is found by bisection, with both ends of the bracket moved onto values at each step. That is
    exact after about log₂(creators) passes, and needs no sort, which shards badly. It has no
    derivative.
    """
    values, floor, cap = without_derivative((values, floor, cap))

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        # Between adjacent floats the middle may round up, and the bracket would never close.
        middle = xp.where(middle < high, middle, low)
        is_above = values > middle[..., None]
        demand = xp.where(is_above, cap, floor).sum(-1)
        price_is_above = (demand >= 1 - SUM_ROUNDING) & (low < high)
        next_above = xp.where(is_above, values, xp.inf).min(-1)
        next_below = xp.where(is_above, -xp.inf, values).max(-1)
        return (
            xp.where(price_is_above, next_above, low),
            xp.where(price_is_above, high, next_below),
        )

    def is_open(bracket: tuple[Array, Array]) -> Array:
        low, high = bracket
        return (low < high).any()

    price, _ = while_loop(is_open, halve, (values.min(-1), values.max(-1)))
    return price


def repair_shares(shares: Shares, floor: Array, cap: Array, room: Shares | None = None) -> Shares:
    """Clip shares to their limits, and spread what they then lack of 1 in proportion to `room`.

    By default that is `room_to_repair`, which always suffices.
    """
    shares = xp.clip(shares, floor, cap)
    if room is None:
        room = room_to_repair(shares, floor, cap)
    total_room = positive_or_one(room.sum(-1, keepdims=True))
    return xp.clip(shares + missing_share(shares) * room / total_room, floor, cap)


def room_to_repair(shares: Shares, floor: Array, cap: Array) -> Shares:
    """How far each share can move in the direction that brings their sum to 1."""
    return xp.where(missing_share(shares) > 0, cap - shares, shares - floor)


def missing_share(shares: Shares) -> Float[Array, "*rows 1"]:
    """What each row lacks of a sum of 1; negative if it has too much."""
    return 1 - shares.sum(-1, keepdims=True)
