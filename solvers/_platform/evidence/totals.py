"""What past plans won, by the creators' totals and the response that random tests measured."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxalloc._io.files.plan_file import StoredPlan
from jaxalloc._io.history.read import History
from jaxalloc._results.notices import Notices
from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._platform.evidence.contrasts import measure_contrasts, sizes_of
from jaxalloc.solvers._platform.evidence.delivery import (
    Delivery,
    delivered_ratios,
    estimate_delivery,
    overran,
)
from jaxalloc.solvers._platform.evidence.periods import PlanPeriod
from jaxalloc.solvers._platform.evidence.response import Belief, Responses, believe, interval
from jaxalloc.solvers._platform.evidence.tuning import DELIVERY

_Z_95 = 1.96


@dataclass(frozen=True)
class FromTotals:
    """What the totals show of some periods.

    Attributes:
        is_measured: whether the belief rests on any data.
        won: the extra followers in each period.
        expected: those that each period's forecasts would promise under today's belief.
        won_so_far: those of all periods together.
    """

    delivery: Delivery
    belief: Belief
    is_measured: bool
    won: list[Measurement]
    expected: list[float]
    won_so_far: Measurement


def from_totals(periods: list[PlanPeriod], reference: float) -> FromTotals:
    """`reference` is the daily traffic of the creators whose lift is stated."""
    delivery = estimate_delivery(periods)
    contrasts = measure_contrasts(periods, delivery.shifted(0), reference)
    belief = believe(contrasts)

    def won_by_draw(belief: Belief, deliveries: list[float]) -> np.ndarray:
        pairs = zip(periods, deliveries, strict=True)
        rows = [_won(period, one, belief, reference) for period, one in pairs]
        return np.reshape(rows, (len(periods), len(belief.draws.lift)))

    # The delivery's own error enters as two more cases, one standard error to either side.
    won = won_by_draw(belief, delivery.shifted(0))
    sides = [delivery.shifted(errors) for errors in (-1, 1)]
    beliefs = [believe(measure_contrasts(periods, side, reference)) for side in sides]
    spread = np.hstack([won_by_draw(*case) for case in zip(beliefs, sides, strict=True)])

    def expected(period: PlanPeriod, delivered: float) -> float:
        ratios, _ = delivered_ratios(period, delivered)
        forecast = period.expected("usual_won") * period.is_known * _at_the_margin(period, belief)
        return float(
            extra_followers(forecast, ratios, sizes(period, reference), belief.draws).mean()
        )

    return FromTotals(
        delivery=delivery,
        belief=_widened(belief, beliefs),
        is_measured=contrasts is not None,
        # A response near zero makes 1/h huge, so the mean would follow a few unlikely draws.
        won=[interval(np.median(own), wider) for own, wider in zip(won, spread, strict=True)],
        expected=[
            expected(period, one.value) if one.value > 0 else 0.0
            for period, one in zip(periods, delivery.by_period, strict=True)
        ],
        won_so_far=interval(np.median(won.sum(axis=0)), spread.sum(axis=0)),
    )


def extra_followers(
    usual_won: np.ndarray, ratio: np.ndarray, size: np.ndarray, draws: Responses
) -> np.ndarray:
    """Under each response, Σ usual_won · (h − 1): what some ratios win over usual traffic."""
    return _total(usual_won, ratio, size, lambda ratio, size: draws.at(ratio, size) - 1)


def _won(period: PlanPeriod, delivery: float, belief: Belief, reference: float) -> np.ndarray:
    """Under each response, Σ won · (1 − 1/h): the part of the real gains that the plan caused."""
    delivered, _ = delivered_ratios(period, delivery)
    won = np.where(period.is_known, period.outcome.won + period.expected("usual_lost"), 0.0)
    at_stake, draws = won.clip(0) * _at_the_margin(period, belief), belief.draws
    size = sizes(period, reference)
    return _total(at_stake, delivered, size, lambda ratio, size: 1 - 1 / draws.at(ratio, size))


def _at_the_margin(period: PlanPeriod, belief: Belief) -> np.ndarray:
    usual, won = period.column("usual_traffic"), period.column("usual_won")
    return belief.at_the_margin(won / np.where(usual > 0, usual, np.inf), usual)


def _total(
    weights: np.ndarray, ratio: np.ndarray, size: np.ndarray, function: Callable[..., np.ndarray]
) -> np.ndarray:
    """Σ weight · function(ratio, size), with like creators taken together."""
    log_ratio = np.log(ratio.clip(DELIVERY.ratio_step))
    cells = np.rint(log_ratio / DELIVERY.ratio_step) + 1j * np.rint(size / DELIVERY.size_step)
    counted = weights > 0
    _, group = np.unique(cells[counted], return_inverse=True)
    totals = np.bincount(group, weights[counted])

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, (weights * values)[counted]) / totals

    return function(np.exp(mean(log_ratio)), mean(size)) @ totals


def sizes(period: PlanPeriod, reference: float) -> np.ndarray:
    """The usual traffic of a plan's creators, in decades above the reference."""
    return sizes_of(period.column("usual_traffic") / period.plan.days, reference)


def reference_traffic(history: History, periods: list[PlanPeriod]) -> float:
    """The geometric mean of traffic a day, with each creator weighted by the followers it wins."""
    if periods:
        daily = periods[-1].column("usual_traffic") / periods[-1].plan.days
        won = periods[-1].column("usual_won")
    else:
        days = history.total(history.elapsed, history.usable)
        daily = history.total(history.traffic, history.usable) / np.where(days > 0, days, 1)
        won = history.total(history.gain, history.usable).clip(0)
    has_traffic = daily > 0
    weights = won[has_traffic] if won[has_traffic].any() else None
    return float(np.exp(np.average(np.log(daily[has_traffic]), weights=weights)))


def _widened(belief: Belief, others: list[Belief]) -> Belief:
    """The belief, with intervals that also allow for how far the other cases move its means."""

    def widened(name: str) -> Measurement:
        own = getattr(belief, name)
        shift = _Z_95 * np.std([getattr(other, name).value for other in others])
        low = own.value - np.hypot(own.value - own.low, shift)
        high = own.value + np.hypot(own.high - own.value, shift)
        return Measurement(value=own.value, low=float(max(low, 0.0)), high=float(high))

    return replace(belief, lift=widened("lift"), diminishing_returns=widened("diminishing_returns"))


def check_delivery(
    periods: list[PlanPeriod], delivery: Delivery, last: StoredPlan, notices: Notices
) -> None:
    """Say what the `last` plan's delivery calls for, and that of plans in general."""
    usual = delivery.usual.interval()
    if usual.high < DELIVERY.as_asked[0] or usual.low > DELIVERY.as_asked[1]:
        notices.add(
            "not_delivered",
            f"Plans are not delivered as asked: a creator who is to get twice its usual traffic "
            f"gets {2**usual.value:.2f} times it. The new plan allows for that. Check the ranker.",
        )
    for period, own, differs in zip(periods, delivery.by_period, delivery.differs, strict=True):
        if period.plan is not last:
            continue
        if period.is_overtime and own.value > 0:
            notices.add("plan_overran", overran(period))
        elif differs and not period.is_overtime:
            found = f"twice was asked for, and {2**own.value:.2f} times came"
            notices.add(
                "not_delivered",
                f"Traffic {period.dates} did not follow the plan as it usually does: "
                f"{found if own.value else 'it seems never to have shipped'}. That is allowed for.",
            )
        low, high = period.plan.limits
        surely_delivered = period.asked ** max(own.interval().low, 0)
        is_within = (low <= period.asked) & (period.asked <= high)
        is_above = surely_delivered > DELIVERY.beyond * high
        is_beyond = is_above | (DELIVERY.beyond * surely_delivered < low)
        if beyond := int((is_within & is_beyond).sum()):
            notices.add(
                "beyond_limits",
                f"{beyond:,} creator(s) were taken beyond the limits of {low:g} to {high:g} "
                f"{period.dates}. The new plan asks for less, so as to stay within them.",
            )
