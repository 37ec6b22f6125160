"""The best ratios for one period, given what a view is worth to each creator.

At k times its usual traffic u, a creator earns  u (ρ k + w h(k)),  where w is the worth of the
followers that a usual view wins. h is concave, so at the optimum every creator between its limits
has the same marginal worth, the price:

    ρ + w h′(k) = price

The price is found by bisection. This is all in NumPy, so a weekly run compiles nothing for it.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxalloc._numerics import TINY

# h is tabulated at these ratios, 2 % apart. Beyond them nothing is known of it.
KNOTS = np.exp(np.arange(-200, 201) * 0.02)
# Each step halves the bracket of the price's logarithm, so this many reach the last digit.
_STEPS = 60
# The lowest price tried, as a part of the highest. At it, everybody wants its cap.
_LOWEST_PRICE = 1e-30
# The least fall of the logarithm of h′ from one knot to the next.
_TILT = 1e-9


@dataclass(frozen=True)
class Market:
    """The creators who compete for a period's traffic.

    Attributes:
        usual: each one's usual traffic in the period, above zero.
        capability: ρ.
        worth: w.
        change: h − 1 at the `KNOTS`.
        delivery: γ, such that a ratio of k^γ is delivered where k is asked for.
        floor, cap: the least and the largest ratio to ask for.
        total: the traffic to give out.
    """

    usual: np.ndarray
    capability: np.ndarray
    worth: np.ndarray
    change: np.ndarray
    delivery: float
    floor: np.ndarray
    cap: np.ndarray
    total: float

    def pinned(self, rows: np.ndarray, ratios: np.ndarray | float) -> "Market":
        """The market in which some creators' ratios are fixed."""
        return replace(
            self, floor=np.where(rows, ratios, self.floor), cap=np.where(rows, ratios, self.cap)
        )

    def surplus(self, ratios: np.ndarray | float, price: float) -> np.ndarray:
        """What each creator earns over usual at some ratios asked, if it pays for its views."""
        delivered = np.power(ratios, self.delivery)
        growth = self.worth * np.interp(delivered, KNOTS, self.change).clip(-1)
        return self.usual * (growth + (self.capability - price) * (delivered - 1))


def allocate(market: Market) -> tuple[np.ndarray, float]:
    """The best ratios to ask for, and the price."""
    slopes = np.diff(market.change) / np.diff(KNOTS)
    # `interp` needs them to rise, and to differ even where h is straight.
    falling = np.maximum.accumulate(-np.log(slopes.clip(TINY))) + _TILT * np.arange(len(slopes))
    log_middles = (np.log(KNOTS[:-1]) + np.log(KNOTS[1:])) / 2
    # Only differences in capability matter, and without its least the price keeps its digits.
    premium = market.capability - market.capability.min()

    def demand(price: float) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            log_slope = np.log((price - premium).clip(0)) - np.log(market.worth.clip(TINY))
            log_ratio = np.interp(-log_slope, falling, log_middles, left=-np.inf, right=np.inf)
            return np.exp(log_ratio / market.delivery).clip(market.floor, market.cap)

    high = 2 * float((premium + market.worth * slopes.max()).max()) + TINY / _LOWEST_PRICE
    low = high * _LOWEST_PRICE
    for _ in range(_STEPS):
        price = np.sqrt(low) * np.sqrt(high)
        if market.usual @ demand(price) > market.total:
            low = price
        else:
            high = price

    # Demand may jump at the price, so the two sides are mixed to spend exactly the total. If even
    # the lowest price leaves some over, it goes to those who have room.
    fewer, more = demand(high), demand(low)
    if market.usual @ more < market.total:
        fewer, more = more, market.cap
    gap = market.usual @ (more - fewer)
    part = np.clip((market.total - market.usual @ fewer) / gap, 0, 1) if gap > 0 else 0.0
    ratios = (fewer + part * (more - fewer)).clip(market.floor, market.cap)
    return ratios, high + float(market.capability.min())
