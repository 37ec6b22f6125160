"""The best ratios for one period, given what a view is worth to each creator.

At k times its usual traffic u, a creator earns  u (ρ k + w h(k)),  where w is the worth of the
followers that a usual view wins. h is concave, so at the optimum every creator between its limits
has the same marginal worth, the price:

    ρ + w h′(k) = price

Joint limits add prices of their own. This is all in NumPy, so a weekly run compiles nothing for it.
"""

from dataclasses import dataclass

import numpy as np

from jaxalloc._core.numerics import TINY
from jaxalloc._limits.pricing import Prices, clear
from jaxalloc.solvers._platform.decide.room import Room

# h is tabulated at these ratios, 2 % apart. Beyond them nothing is known of it.
KNOTS = np.exp(np.arange(-200, 201) * 0.02)
# The highest price is raised by this part of a view's revenue, so that it is above the lowest.
_SLACK = 1e-9
_LOG_MIDDLES = (np.log(KNOTS[:-1]) + np.log(KNOTS[1:])) / 2
# The least fall of the logarithm of h′ from one knot to the next.
_TILT = 1e-9


@dataclass(frozen=True)
class Market(Room):
    """The creators who compete for a period's traffic, and how each answers to it.

    Attributes:
        capability: ρ.
        worth: w.
        change: h − 1 at the `KNOTS`.
        delivery: γ, such that a ratio of k^γ is delivered where k is asked for.
    """

    capability: np.ndarray
    worth: np.ndarray
    change: np.ndarray
    delivery: float

    def surplus(self, ratios: np.ndarray | float, price: np.ndarray | float) -> np.ndarray:
        """What each creator earns over usual at some ratios asked, if it pays for its views."""
        delivered = np.power(ratios, self.delivery)
        growth = self.worth * np.interp(delivered, KNOTS, self.change).clip(-1)
        return self.usual * (growth + (self.capability - price) * (delivered - 1))

    def cost(self, ratio: float, best: np.ndarray, prices: Prices) -> np.ndarray:
        """What the plan loses if one creator gets some ratio, and the others make up for it."""
        price = prices.of_creators(self.limits)
        more_bought = max(ratio - 1, 0) - (best - 1).clip(0)
        forgone = self.surplus(best, price) - self.surplus(ratio, price)
        return forgone + prices.surcharge * self.usual * more_bought

    def marginal_worth(self, ratios: np.ndarray) -> np.ndarray:
        """ρ + w h′: what one more delivered view is worth to each creator."""
        slopes = np.diff(self.change) / np.diff(KNOTS)
        log_ratios = self.delivery * np.log(ratios.clip(KNOTS[0]))
        return self.capability + self.worth * np.interp(log_ratios, _LOG_MIDDLES, slopes)


def allocate(market: Market) -> tuple[np.ndarray, Prices]:
    """The best ratios to ask for, and the prices."""
    slopes = np.diff(market.change) / np.diff(KNOTS)
    # `interp` needs them to rise, and to differ even where h is straight.
    falling = np.maximum.accumulate(-np.log(slopes.clip(TINY))) + _TILT * np.arange(len(slopes))
    # Only differences in capability matter, and without its least the price keeps its digits.
    least_capability = float(market.capability.min())
    premium = market.capability - least_capability
    log_worth = np.log(market.worth.clip(TINY))
    limits = market.limits

    def demand(price: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            log_slope = np.log((price - premium).clip(0)) - log_worth
            log_ratio = np.interp(-log_slope, falling, _LOG_MIDDLES, left=-np.inf, right=np.inf)
            ratios = np.exp(log_ratio / market.delivery).clip(market.floor, market.cap)
        return limits.usual * ratios

    # At a price of zero everybody wants its cap, and above every worth at the floor, its floor.
    at_floor = market.marginal_worth(market.floor) - least_capability
    high = 2 * at_floor.max() + _SLACK * least_capability
    guess = Prices.single(np.median(at_floor), limits)
    prices, shares = clear(demand, limits, np.zeros(()), high, guess=guess)
    ratios = (shares / limits.usual).clip(market.floor, market.cap)
    return ratios, prices._replace(
        common=prices.common + least_capability, of_category=prices.of_category + least_capability
    )
