"""The boosts with which a log of requests meets a plan at the least loss of score.

Assigning slots to candidates at the most total score, with given views for each creator, is a
linear programme. Ranking by score plus the dual prices of those targets solves it. Each pass:

1. Serves the log under the present boosts.
2. Shares out among the rest whatever the creators at a bound cannot take or give up.
3. Moves each boost by its own step times log(target / views). The step grows while that error
   keeps its sign, and shrinks when the sign changes, as in Rprop.

The duality is that of Balseiro, Lu and Mirrokni, "The Best of Many Worlds: Dual Mirror Descent for
Online Allocation Problems" (2020).
"""

from typing import NamedTuple

import numpy as np

from jaxalloc.solvers._platform.ranker.requests import RequestLog, Served
from jaxalloc.solvers._platform.ranker.tuning import PRICES


class LogPrices(NamedTuple):
    """The boosts, and what the log gives with and without them. Arrays end with the others."""

    boosts: np.ndarray
    targets: np.ndarray
    served: Served
    usual: Served
    is_stuck: np.ndarray


def find_prices(
    log: RequestLog, usual: Served, shares: np.ndarray, gap: float, bound: float
) -> LogPrices:
    """Meet `shares` of the plan's creators' views. The others keep their views and a boost of 0.

    `usual` is what the log gives with no boosts.
    """
    total = usual.views.sum()
    targets = np.append(shares * usual.views[:-1].sum(), usual.views[-1])
    has_others = usual.views[-1] > 0
    # Views come whole, so an error of half a view is none.
    half_view = log.view / 2
    is_present = _is_candidate(log)

    boosts = np.where(np.append(shares == 0, False), -bound, 0.0)
    steps = np.full_like(boosts, gap)
    last_error = np.zeros_like(boosts)
    best = LogPrices(boosts, targets, usual, usual, ~is_present)
    least = np.inf
    for _ in range(PRICES.max_passes):
        served = log.serve(boosts)
        views = served.views
        is_stuck = np.where(views < targets, boosts >= bound, boosts <= -bound) | ~is_present
        due = _shared_out(targets, views, is_stuck)
        excess = np.maximum(np.abs(views - due) - half_view, 0.0)
        misplaced = (np.abs(views - targets).sum() + excess.sum()) / total
        if misplaced < least:
            best = LogPrices(boosts, targets, served, usual, is_stuck)
            least = misplaced
        if excess.sum() / 2 <= PRICES.tolerance * total:
            break

        error = np.log((due + half_view) / (views + half_view)) * (excess > 0)
        agreement = error * last_error
        steps *= np.select([agreement > 0, agreement < 0], [PRICES.growth, PRICES.shrinkage], 1.0)
        last_error = error
        moves = steps * error
        # Only differences of boosts matter, so one level has to be fixed.
        level = moves[-1] if has_others else _weighted_median(boosts + moves, due * ~is_stuck)
        boosts = np.clip(boosts + (moves - level) * (is_present & ~is_stuck), -bound, bound)
        boosts[-1] = 0.0
    return best


def _is_candidate(log: RequestLog) -> np.ndarray:
    is_candidate = np.zeros(log.size + 1, bool)
    for block in log.blocks:
        is_candidate[block.creators[np.isfinite(block.scores)]] = True
    return is_candidate


def _shared_out(targets: np.ndarray, views: np.ndarray, is_stuck: np.ndarray) -> np.ndarray:
    """Targets under which stuck creators keep their views, and the rest share what is left."""
    free = targets[~is_stuck].sum()
    factor = views[~is_stuck].sum() / free if free else 1.0
    return np.where(is_stuck, views, factor * targets)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(running, running[-1] / 2)]])
