"""What past plans have shown, and the history as it would have been without them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxalloc._errors import InputError
from jaxalloc._io.files.plan_folder import PlanFolder
from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.history.read import History
from jaxalloc._printing import Figures
from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._platform.evidence.contrasts import measure_contrasts, sizes_of
from jaxalloc.solvers._platform.evidence.delivery import (
    Delivery,
    delivered_ratios,
    estimate_delivery,
)
from jaxalloc.solvers._platform.evidence.periods import PlanPeriod, periods_of
from jaxalloc.solvers._platform.evidence.response import Belief, Responses, believe, interval

# Delivery is far off once its whole 95 % interval is outside this range.
_AS_ASKED = (0.85, 1.15)
_Z_95 = 1.96
# Creators are taken beyond their limits if they miss them by more than this factor.
_BEYOND = 1.1
# Sums over creators are taken over groups whose log ratio and size agree to these steps, which
# bounds the cost, and changes them by under a thousandth.
_RATIO_STEP = 0.005
_SIZE_STEP = 0.1


@dataclass(frozen=True, repr=False)
class PastPlan(Figures):
    """What one plan promised and won, in extra followers over usual traffic.

    Attributes:
        start: the plan's first date.
        end: its last date, or the history's if the period has not ended.
        delivered: γ. A creator who was to get k times its usual traffic got about k^γ times it.
        promised: what the plan said, scaled to those dates.
        won: the estimate of what it did.
    """

    start: str
    end: str
    delivered: Measurement
    promised: Measurement
    won: Measurement

    def _headline(self) -> str:
        return f"The plan from {self.start} to {self.end}, with 95 % intervals"


@dataclass(frozen=True)
class PlanEvidence:
    """What the plans in a folder have shown.

    Attributes:
        reference: the daily traffic of the creators who win most followers. The lift is theirs.
        is_measured: whether the belief rests on any data.
        past: one entry for each period in which a plan was meant to hold, or did.
        fulfilment: in each period that shipped, what was won and what its forecasts would promise
            under today's belief.
    """

    periods: list[PlanPeriod]
    delivery: Delivery
    belief: Belief
    reference: float
    is_measured: bool
    past: tuple[PastPlan, ...]
    won_so_far: Measurement
    fulfilment: list[tuple[float, float]]

    def without_plans(self, history: History) -> tuple[History, History]:
        """Two versions of a history, with the true followers, and other traffic under past plans.

        In the first, traffic is what each creator would have had with no plan. In the second it is
        that times h: the usual views that would have won the followers who really came.
        """
        assert history.origin is not None
        ratio, response = np.ones(len(history.time)), np.ones(len(history.time))
        ends = history.origin + history.time
        elapsed = history.elapsed
        for period, delivery in zip(self.periods, self.delivery.shifted(0), strict=True):
            delivered, common = delivered_ratios(period, delivery)
            # A creator whom the plan does not know gets only the common factor.
            own, size = np.full(len(history.names), common), np.zeros(len(history.names))
            is_there = period.place >= 0
            own[period.place[is_there]] = delivered[is_there]
            size[period.place[is_there]] = _sizes(period, self.reference)[is_there]
            overlap = np.minimum(ends, period.end) - np.maximum(ends - elapsed, period.start)
            part = overlap.clip(0) / np.where(elapsed > 0, elapsed, 1)
            ratio += part * (own - 1)[history.creator]
            response += part * (self.belief.mean_response(own, size) - 1)[history.creator]
        usual = history.traffic / ratio
        return replace(history, traffic=usual), replace(history, traffic=usual * response)


def gather_evidence(folder: PlanFolder, history: History, warnings: list[str]) -> PlanEvidence:
    """Measure a folder's plans on a history."""
    if history.origin is None:
        raise InputError(
            "The history has no calendar dates, so plans cannot be matched with what followed "
            "them. Export it with a column of dates, such as 2025-03-31."
        )
    periods = periods_of(folder, history, warnings)
    delivery = estimate_delivery(periods)
    warnings += _delivery_warnings(periods, delivery)
    reference = _reference_traffic(history, periods)
    contrasts = measure_contrasts(periods, delivery.shifted(0), reference)
    belief = believe(contrasts)

    def won_by_draw(belief: Belief, deliveries: list[float]) -> np.ndarray:
        pairs = zip(periods, deliveries, strict=True)
        rows = [_won(period, one, belief.draws, reference) for period, one in pairs]
        return np.reshape(rows, (len(periods), len(belief.draws.lift)))

    # The delivery's own error enters as two more cases, one standard error to either side.
    won = won_by_draw(belief, delivery.shifted(0))
    sides = [delivery.shifted(errors) for errors in (-1, 1)]
    beliefs = [believe(measure_contrasts(periods, side, reference)) for side in sides]
    spread = np.hstack([won_by_draw(*case) for case in zip(beliefs, sides, strict=True)])

    past, fulfilment = [], []
    for number, (period, delivered) in enumerate(zip(periods, delivery.by_period, strict=True)):
        # A response near zero makes 1/h huge, so the mean would follow a few unlikely draws.
        estimate = interval(np.median(won[number]), spread[number])
        if delivered.value > 0:
            ratios, _ = delivered_ratios(period, delivered.value)
            forecast = period.expected("usual_won") * period.is_known
            expected = extra_followers(forecast, ratios, _sizes(period, reference), belief.draws)
            fulfilment.append((estimate.value, float(expected.mean())))
        if delivered.value > 0 or not period.is_overtime:
            past.append(
                PastPlan(
                    start=moment_text(period.start),
                    end=moment_text(period.end),
                    delivered=delivered.interval(),
                    promised=_promised(period),
                    won=estimate,
                )
            )
    return PlanEvidence(
        periods=periods,
        delivery=delivery,
        belief=_widened(belief, beliefs),
        reference=reference,
        is_measured=contrasts is not None,
        past=tuple(past),
        won_so_far=interval(np.median(won.sum(axis=0)), spread.sum(axis=0)),
        fulfilment=fulfilment,
    )


def extra_followers(
    usual_won: np.ndarray, ratio: np.ndarray, size: np.ndarray, draws: Responses
) -> np.ndarray:
    """Under each response, Σ usual_won · (h − 1): what some ratios win over usual traffic."""
    return _total(usual_won, ratio, size, lambda ratio, size: draws.at(ratio, size) - 1)


def _won(period: PlanPeriod, delivery: float, draws: Responses, reference: float) -> np.ndarray:
    """Under each response, Σ won · (1 − 1/h): the part of the real gains that the plan caused."""
    delivered, _ = delivered_ratios(period, delivery)
    won = np.where(period.is_known, period.outcome.won + period.expected("usual_lost"), 0.0)
    sizes = _sizes(period, reference)
    return _total(won.clip(0), delivered, sizes, lambda ratio, size: 1 - 1 / draws.at(ratio, size))


def _total(
    weights: np.ndarray, ratio: np.ndarray, size: np.ndarray, function: Callable[..., np.ndarray]
) -> np.ndarray:
    """Σ weight · function(ratio, size), with like creators taken together."""
    log_ratio = np.log(ratio.clip(_RATIO_STEP))
    cells = np.rint(log_ratio / _RATIO_STEP) + 1j * np.rint(size / _SIZE_STEP)
    counted = weights > 0
    _, group = np.unique(cells[counted], return_inverse=True)
    totals = np.bincount(group, weights[counted])

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, (weights * values)[counted]) / totals

    return function(np.exp(mean(log_ratio)), mean(size)) @ totals


def _sizes(period: PlanPeriod, reference: float) -> np.ndarray:
    return sizes_of(period.column("usual_traffic") / period.plan.days, reference)


def _reference_traffic(history: History, periods: list[PlanPeriod]) -> float:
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


def _promised(period: PlanPeriod) -> Measurement:
    part = 0.0 if period.is_overtime else (period.end - period.start) / period.plan.days
    promised = period.plan.promised
    return Measurement(
        value=part * promised.value, low=part * promised.low, high=part * promised.high
    )


def _widened(belief: Belief, others: list[Belief]) -> Belief:
    """The belief, with intervals that also allow for how far the other cases move its means."""

    def widened(name: str) -> Measurement:
        own = getattr(belief, name)
        shift = _Z_95 * np.std([getattr(other, name).value for other in others])
        low = own.value - np.hypot(own.value - own.low, shift)
        high = own.value + np.hypot(own.high - own.value, shift)
        return Measurement(value=own.value, low=float(max(low, 0.0)), high=float(high))

    return replace(belief, lift=widened("lift"), diminishing_returns=widened("diminishing_returns"))


def _delivery_warnings(periods: list[PlanPeriod], delivery: Delivery) -> list[str]:
    """What the last plan's delivery calls for, and that of plans in general."""
    warnings = []
    usual = delivery.usual.interval()
    if usual.high < _AS_ASKED[0] or usual.low > _AS_ASKED[1]:
        warnings.append(
            f"Plans are not delivered as asked: a creator who is to get twice its usual traffic "
            f"gets {2**usual.value:.2f} times it. The new plan allows for that. Check the ranker."
        )
    for period, own, differs in zip(periods, delivery.by_period, delivery.differs, strict=True):
        if period.plan is not periods[-1].plan:
            continue
        if period.is_overtime and own.value > 0:
            warnings.append(
                f"The last plan stayed in force after its period, {period.dates}. That is allowed "
                "for. Plan again when each period ends."
            )
        elif differs and not period.is_overtime:
            found = f"twice was asked for, and {2**own.value:.2f} times came"
            warnings.append(
                f"Traffic {period.dates} did not follow the plan as it usually does: "
                f"{found if own.value else 'it seems never to have shipped'}. That is allowed for."
            )
        low, high = period.plan.limits
        surely_delivered = period.asked ** max(own.interval().low, 0)
        is_within = (low <= period.asked) & (period.asked <= high)
        is_beyond = (surely_delivered > _BEYOND * high) | (_BEYOND * surely_delivered < low)
        if beyond := int((is_within & is_beyond).sum()):
            warnings.append(
                f"{beyond:,} creator(s) were taken beyond the limits of {low:g} to {high:g} "
                f"{period.dates}. The new plan asks for less, so as to stay within them."
            )
    return warnings
