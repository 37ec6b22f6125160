"""The boosts that win the most worth on a log of requests, within all limits.

A view j is worth v_j. A small rise in a creator's boost b makes some *swaps*: one of its candidates
takes the place of another creator's, its *rival*, in a request where the two were close. So the
worth μ of one more view to creator c solves

    μ_c = mean over its swaps of (v_own − v_rival + μ_rival)

The ranker's score is worth a little too, ε a point. That keeps boosts small where little is to be
won, and makes them unique. At the optimum, a creator who is at no limit has

    μ_c − ε b_c = price

This is the paper's rule, score + κ · worth, with κ = 1/ε and each limit's price added. Each pass:

1. Serves the log, and counts each creator's views V and its swaps. Their ratio is its width w, the
   boost that multiplies its views by e.
2. Takes one Jacobi step on μ.
3. Finds the prices at which the shares  V · exp((μ − ε b − price) / (w (ε + s)))  meet all limits.
   s is how fast worth falls as a boost rises, so this is a Newton step, projected on the limits.
4. Moves each boost most of the way to b + w · log(share / V), and keeps it within its bound.

A limit on engagement adds η times a view's engagement to its worth, and step 3 finds η as well.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxalloc._core.numerics import TINY
from jaxalloc._limits.clearing_price import clearing_price
from jaxalloc._limits.limits import Limits
from jaxalloc._limits.pricing import Prices, clear
from jaxalloc.solvers._platform.decide.tuning import BOOSTS
from jaxalloc.solvers._platform.ranker.requests import Block, RequestLog, top_places


@dataclass(frozen=True)
class BoostProblem:
    """What to find boosts for. The log numbers the creators as the limits do, and then all others.

    Attributes:
        values: for each block, the worth of each candidate's view, and then any engagement.
        typical: for each of those, its value for each creator's view at a typical last slot. So μ
            has a row for worth and any for engagement, and a last column for all other creators.
        scale: the size of the differences in worth that matter.
        gap, bound: the scale of the scores, and the largest boost.
        prior: the views that each creator is taken to have beside those of the log. They answer to
            a boost as is typical, and stand for the many requests that the log lacks.
        max_engagement_lost: the part of all engagement that may be given up, if that is limited.
    """

    log: RequestLog
    values: list[np.ndarray]
    typical: np.ndarray
    scale: float
    gap: float
    bound: float
    prior: np.ndarray
    limits: Limits
    max_engagement_lost: float | None = None


class Boosts(NamedTuple):
    """The boosts, with a last one of 0 for all others.

    `shares` are what the last pass aimed at. They keep the limits, but a boost at its bound falls
    short of them. `worth` is μ − ε b, with the worth of engagement. `engagement_price` is η.
    """

    boosts: np.ndarray
    shares: np.ndarray
    worth: np.ndarray
    prices: Prices
    engagement_price: float


class _Swaps(NamedTuple):
    """Each creator's views, its swaps per unit of boost and their worth; and the values shown."""

    views: np.ndarray
    swaps: np.ndarray
    swap_values: np.ndarray
    totals: np.ndarray


def best_boosts(problem: BoostProblem) -> Boosts:
    """Start from no boosts, and take a fixed number of passes."""
    limits, size = problem.limits, problem.log.size
    slope = problem.scale / problem.gap
    epsilon = BOOSTS.score_worth * slope
    is_barred = limits.cap == 0
    boosts, mu = np.zeros(size + 1), problem.typical
    usual = _serve(problem, boosts, mu)
    usual_views = usual.views[:-1] + problem.prior
    typical_width = min(
        usual.views.sum() / max(usual.swaps.sum(), TINY), BOOSTS.widest * problem.gap
    )
    prior_swaps = BOOSTS.prior_views * problem.log.view / typical_width
    # Far enough below every score that no other boost can make up for it.
    boosts[:-1][is_barred] = -3 * problem.bound

    prices, eta = Prices.single(np.median(mu[0]), limits), 0.0
    for _ in range(BOOSTS.passes):
        served = _serve(problem, boosts, mu)
        mu = (served.swap_values + prior_swaps * problem.typical) / (served.swaps + prior_swaps)
        views = served.views[:-1] + problem.prior * np.exp(boosts[:-1] / typical_width)
        widths = (served.views + prior_swaps * typical_width) / (served.swaps + prior_swaps)
        widths = widths[:-1].clip(None, BOOSTS.widest * problem.gap)
        # The log's usual shares may differ from those that the limits are stated in.
        now = (limits.usual * views / usual_views).clip(TINY)
        step = _Step(
            shares=now / now.sum(),
            worth=np.where(is_barred, 0.0, mu[0, :-1] - epsilon * boosts[:-1]),
            stiffness=widths * (epsilon + slope),
            limits=limits,
        )
        if problem.max_engagement_lost is None:
            prices, shares = step.cleared(prices)
        else:
            allowed = (1 - problem.max_engagement_lost) * usual.totals[1]
            needed = (allowed - served.totals[1]) / served.views.sum()
            highest = (
                BOOSTS.highest_engagement_price
                * problem.scale
                * usual.views.sum()
                / usual.totals[1]
            )
            step, prices, shares, eta = step.keeping(mu[1, :-1], needed, prices, eta, highest)

        needed_change = np.log(shares.clip(TINY) / step.shares)
        change = needed_change.clip(-BOOSTS.largest_step, BOOSTS.largest_step)
        moved = boosts[:-1] + BOOSTS.damping * widths * change
        # Only differences matter. The level is that at which a boost of 0 keeps usual traffic.
        beyond_ratio = moved - widths * np.log(shares.clip(TINY) / limits.usual)
        level = np.average(beyond_ratio, weights=limits.usual * ~is_barred)
        within = (moved - level).clip(-problem.bound, problem.bound)
        boosts[:-1] = np.where(is_barred, boosts[:-1], within)
    return Boosts(boosts, shares, step.worth, prices, float(eta))


class _Step(NamedTuple):
    """The shares now, the worth of a view, and how fast that falls with the log of the share."""

    shares: np.ndarray
    worth: np.ndarray
    stiffness: np.ndarray
    limits: Limits

    def cleared(self, guess: Prices) -> tuple[Prices, np.ndarray]:
        """The prices at which the step meets all limits, and its shares."""
        limits = self.limits

        def demand(price: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                wanted = self.shares * np.exp((self.worth - price) / self.stiffness)
            return wanted.clip(limits.floor, limits.cap)

        def price_at(shares: np.ndarray) -> np.ndarray:
            # A floor of 0 is never reached, so a millionth of the usual share stands for it.
            return self.worth - self.stiffness * np.log(
                shares.clip(1e-6 * limits.usual) / self.shares
            )

        is_open = limits.cap > 0
        low, high = price_at(limits.cap)[is_open].min(), price_at(limits.floor)[is_open].max()
        return clear(demand, limits, low, high, guess=guess)

    def keeping(
        self, engagement: np.ndarray, needed: float, guess: Prices, last: float, highest: float
    ) -> tuple["_Step", Prices, np.ndarray, float]:
        """The step with the least η at which a view gains `needed` engagement on average."""
        # Engagement counts over its mean, so that η does not shift the price of traffic.
        engagement = engagement - self.shares @ engagement

        def priced(eta: float) -> "_Step":
            return self._replace(worth=self.worth + eta * engagement)

        def lacking(cleared: tuple[Prices, np.ndarray]) -> np.ndarray:
            return (needed - engagement @ (cleared[1] - self.shares)) / abs(engagement).max(
                initial=TINY
            )

        cleared = self.cleared(guess)
        if lacking(cleared) <= 0:
            return self, *cleared, 0.0
        eta, cleared = clearing_price(
            lambda eta: priced(eta).cleared(guess),
            lacking,
            np.zeros(()),
            np.asarray(highest),
            np.asarray(last or highest / BOOSTS.highest_engagement_price),
            tolerance=0.0,
            width=BOOSTS.engagement_price_width,
        )
        return priced(eta), cleared[0], cleared[1], float(eta)


def _serve(problem: BoostProblem, boosts: np.ndarray, mu: np.ndarray) -> _Swaps:
    passes = (
        _serve_block(block, values, boosts, mu, BOOSTS.reach * problem.gap)
        for block, values in zip(problem.log.blocks, problem.values, strict=True)
    )
    return _Swaps(*map(sum, zip(*passes, strict=True)))  # type: ignore[arg-type]


def _serve_block(
    block: Block, values: np.ndarray, boosts: np.ndarray, mu: np.ndarray, reach: float
) -> _Swaps:
    size, slots = len(boosts), len(block.weights)
    boosted = block.scores + boosts[block.creators]
    best = top_places(boosted, 2 * slots)
    scores = np.take_along_axis(boosted, best, axis=1)
    creators = np.take_along_axis(block.creators, best, axis=1)
    values = np.take_along_axis(values, best[None], axis=2)
    weights = np.broadcast_to(block.weights, (len(best), slots))
    views = np.bincount(creators[:, :slots].ravel(), weights.ravel(), size)
    totals = values[:, :, :slots].sum(axis=1, dtype=float) @ block.weights
    if best.shape[1] <= slots:
        return _Swaps(views, np.zeros(size), np.zeros(mu.shape), totals)

    # A shown item's rival is the first one out, and any other's is the last one in.
    rival_of = np.where(np.arange(best.shape[1]) < slots, slots, slots - 1)
    with np.errstate(invalid="ignore"):
        distance = np.abs(scores - scores[:, rival_of])
    request, place = np.nonzero((distance < reach) & (creators != creators[:, rival_of]))
    own, rival = (request, place), (request, rival_of[place])
    density = (1 - distance[own] / reach) / reach * block.weights.mean()
    swap_values = [
        np.bincount(
            creators[own], density * (value[own] - value[rival] + of[creators[rival]]), size
        )
        for value, of in zip(values, mu, strict=True)
    ]
    return _Swaps(views, np.bincount(creators[own], density, size), np.array(swap_values), totals)
