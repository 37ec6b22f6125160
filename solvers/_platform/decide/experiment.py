"""The random test of a plan, from which later plans learn, and its holdout.

Giving a creator a random ratio costs what it would have earned at its best one. That is little for
a small creator, and for one near the price. So each creator's chance of being drawn rises with what
it can tell over what it would cost, until the expected cost meets a budget. The creators drawn are
lined up by size, and each block of eight shares out the same eight ratios at random.
"""

import bisect
import hashlib
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from jaxalloc._io.files.plan_file import ARMS
from jaxalloc._limits.pricing import Prices
from jaxalloc.solvers._platform.decide.allocate import Market
from jaxalloc.solvers._platform.decide.tuning import EXPERIMENT

# The arms of a block. The widest say most of the lift and of diminishing returns, and the two
# between them tell a kink from a smooth bend.
_BLOCK = np.array([-2, -2, -1, 0, 0, 1, 2, 2])
# The natural logarithm of the scale of the chances is sought within this distance of zero.
_SCALE_RANGE = 100.0
# As a part of the budget, a cost that stands for none.
_LEAST_COST = 1e-9
_ROUNDING = 1e-12
_HASH_BYTES = 6


def default_budget(relative_error: float) -> float:
    """The part of the gain to spend on learning, which falls as the response becomes known."""
    return float(np.clip(EXPERIMENT.cost_per_error * relative_error, *EXPERIMENT.cost_range))


def random_ratios(min_ratio: float, max_ratio: float, max_change: float) -> tuple[float, ...]:
    """The ratio of each of the `ARMS`, within some limits.

    They span at most `max_change`, so that a creator may draw any of them after any other.
    """
    low = max(min_ratio, EXPERIMENT.widest[0], max_change**-0.5)
    high = min(max_ratio, EXPERIMENT.widest[1], max_change**0.5)
    return low, low**0.5, 1.0, high**0.5, high


def draw_arms(
    market: Market,
    best: tuple[np.ndarray, Prices],
    ratios: Sequence[float],
    precision: np.ndarray,
    budget: float,
    random: np.random.Generator,
) -> np.ndarray:
    """Each creator's arm, or NaN if it follows the plan.

    `best` is the allocation and the prices with no random test. `budget` is the part of its gain
    that may be given up. `precision` is what each creator's outcome can tell.
    """
    planned, prices = best
    block = np.asarray(ratios)[_BLOCK - ARMS[0]]
    cost = np.mean([market.cost(ratio, planned, prices) for ratio in block], axis=0).clip(0)
    allowed = budget * market.surplus(planned, prices.common).sum()
    arms = np.full(len(cost), np.nan)
    if not (allowed > 0 and block.min() < 1 < block.max()):
        return arms
    # One creator who could take the whole budget would make the cost a lottery.
    can_draw_any = (market.floor <= block.min() + _ROUNDING) & (
        block.max() <= market.cap + _ROUNDING
    )
    is_open = can_draw_any & (cost <= allowed)
    merit = is_open * precision / (cost / allowed + _LEAST_COST)

    def chances(log_scale: float) -> np.ndarray:
        unlimited = np.exp(log_scale) * merit**EXPERIMENT.steepness
        return unlimited.clip(None, EXPERIMENT.highest_chance)

    def excess(log_scale: float) -> float:
        return float(chances(log_scale) @ cost - allowed)

    log_scale = _SCALE_RANGE
    if excess(log_scale) > 0:
        log_scale = brentq(excess, -_SCALE_RANGE, _SCALE_RANGE)
    drawn = np.flatnonzero(random.random(len(cost)) < chances(log_scale))
    drawn = drawn[np.argsort(market.usual[drawn], kind="stable")]

    def are_too_many(count: int) -> bool:
        """Whether the others cannot make up for so many, if all draw the least or the most."""
        rows = np.isin(np.arange(len(cost)), drawn[:count])
        return not all(market.pinned(rows, end).is_feasible for end in (block.min(), block.max()))

    drawn = drawn[: bisect.bisect_left(range(1, len(drawn) + 1), True, key=are_too_many)]

    blocks = np.tile(_BLOCK, (-(-len(drawn) // len(_BLOCK)), 1))
    arms[drawn] = random.permuted(blocks, axis=1).ravel()[: len(drawn)]
    is_possible = market.pinned(~np.isnan(arms), np.interp(arms, ARMS, ratios)).is_feasible
    return arms if is_possible else np.full(len(cost), np.nan)


def is_held_out(names: Sequence[str], fraction: float) -> np.ndarray:
    """Whether each creator is in the holdout. It goes by the name alone, so it never changes.

    A larger fraction keeps all who were held out under a smaller one.
    """
    hashes = [
        hashlib.sha256(name.encode(errors="replace")).digest()[:_HASH_BYTES] for name in names
    ]
    return np.array([int.from_bytes(one) for one in hashes]) < fraction * 256**_HASH_BYTES
