"""How much of each plan the platform delivered.

A creator who is asked to get k times its usual traffic is taken to get n · k^γ times it. γ is the
*delivery*: 1 if the plan is carried out, 0 if it never shipped, and above 1 if it is overdone. The
factor n keeps the platform's total as it was.

1. Estimate γ in each period from its random creators, and from all creators. The second is more
   precise, but biased: those whom a plan raises were lately lucky, and fall back anyway.
2. Pool the periods that agree with each other, since a ranker seldom changes.
3. Give a period that clearly differs its own estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxalloc._results.notices import Notices
from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._platform.evidence.periods import PlanPeriod
from jaxalloc.solvers._platform.evidence.tuning import DELIVERY
from jaxalloc.solvers._platform.trial.effect import Sample, estimate_effect
from jaxalloc.solvers._platform.trial.observe import LEAST_CHANGE

# Noise-free data would give a standard error of zero, and an infinite weight.
_LEAST_ERROR = 1e-3
# Keeps a ratio or a factor of zero out of a logarithm.
_LEAST_RATIO = 0.02
_Z_95 = 1.96


class Normal(NamedTuple):
    """A value with its standard error."""

    value: float
    error: float

    def interval(self) -> Measurement:
        """The value with its 95 % interval."""
        margin = _Z_95 * self.error
        return Measurement(value=self.value, low=self.value - margin, high=self.value + margin)


# Before any evidence, a plan is expected to be carried out, give or take this much.
_PRIOR = Normal(value=1.0, error=0.3)


@dataclass(frozen=True)
class Delivery:
    """γ for a plan that ships, and in each past period. `differs` marks those with their own."""

    usual: Normal
    by_period: tuple[Normal, ...]
    differs: tuple[bool, ...]

    def shifted(self, errors: float) -> list[float]:
        """Each period's γ, moved by so many of its standard errors."""
        return [
            float(np.clip(one.value + errors * one.error, *DELIVERY.range))
            for one in self.by_period
        ]


def estimate_delivery(periods: Sequence[PlanPeriod]) -> Delivery:
    """Estimate γ from the traffic that followed some plans."""
    random = [_estimate(period, period.is_random) for period in periods]
    overall = [_estimate(period, ~period.is_random) for period in periods]
    own = [_combined([one, _with_bias(other)]) for one, other in zip(random, overall, strict=True)]

    in_time = [one for one, period in zip(own, periods, strict=True) if not period.is_overtime]
    shipped = [one.value for one in in_time if one and one.value > DELIVERY.not_shipped * one.error]
    typical = float(np.median(shipped)) if shipped else _PRIOR.value
    agrees = [
        not period.is_overtime and (one is None or not _differs(one, typical))
        for one, period in zip(own, periods, strict=True)
    ]
    of_random = [one for one, counts in zip(random, agrees, strict=True) if counts]
    of_all = _combined([one for one, counts in zip(overall, agrees, strict=True) if counts])
    usual = _combined([_PRIOR, _with_bias(of_all), *of_random]) or _PRIOR

    by_period = [
        usual if counts else _on_its_own(one) for one, counts in zip(own, agrees, strict=True)
    ]
    return Delivery(
        usual=usual, by_period=tuple(by_period), differs=tuple(not one for one in agrees)
    )


def delivered_ratios(period: PlanPeriod, delivery: float) -> tuple[np.ndarray, float]:
    """Each creator's traffic over what it would have had with no plan, n · k^γ; and that n."""
    if period.logged is not None:
        return _logged_ratios(period), 1.0
    powers = period.asked.clip(_LEAST_RATIO) ** delivery
    views = np.where(period.is_known, period.outcome.views, 0.0)
    common = float((views / powers).sum() / views.sum()) if views.sum() > 0 else 1.0
    return common * powers, common


def _estimate(period: PlanPeriod, rows: np.ndarray) -> Normal | None:
    """γ, from the traffic of those raised against that of those lowered, among some rows."""
    rows = rows & period.is_known & (np.abs(period.asked - 1) > LEAST_CHANGE)
    asked = period.asked[rows]
    is_raised = asked > 1
    if min(is_raised.sum(), (~is_raised).sum()) < DELIVERY.fewest_a_side:
        return None
    log_asked = np.log(asked.clip(_LEAST_RATIO))
    usual = period.expected("usual_traffic")[rows]
    zeros = np.zeros(len(asked))
    effect = estimate_effect(
        Sample(
            planned=is_raised,
            ratio=asked,
            proposed=np.full(len(asked), asked.max()),
            outcome=period.outcome.views[rows],
            expected=usual,
            step=zeros,
            curvature=zeros,
            weight=np.abs(log_asked),
            covariates=np.log(usual)[:, None],
        )
    )
    if effect is None:
        return None

    def as_power(theta: float) -> float:
        """The γ that fits the straight line 1 + θ (k − 1) at the ratios asked."""
        log_factors = np.log((1 + theta * (asked - 1)).clip(_LEAST_RATIO))
        return float(np.polyfit(log_asked, log_factors, 1)[0])

    error = float(np.linalg.norm(effect.errors))
    spread = (as_power(effect.value + error) - as_power(effect.value - error)) / 2
    return Normal(value=as_power(effect.value), error=max(spread, _LEAST_ERROR))


def _differs(own: Normal, typical: float) -> bool:
    """Whether a period is clearly off the typical γ, or is surely nearer to 0 than to it."""
    is_far = abs(own.value - typical) > DELIVERY.clearly_different * own.error
    return is_far or own.value + own.error < typical / 2


def _on_its_own(own: Normal | None) -> Normal:
    if own is None or own.value < DELIVERY.not_shipped * own.error:
        return Normal(value=0.0, error=0.0)
    return own


def _with_bias(estimate: Normal | None) -> Normal | None:
    return estimate and estimate._replace(error=float(np.hypot(estimate.error, DELIVERY.bias)))


def _combined(estimates: Sequence[Normal | None]) -> Normal | None:
    """The mean of those that exist, weighted by their precisions."""
    known = [one for one in estimates if one is not None]
    if not known:
        return None
    values, errors = np.transpose(known)
    precisions = errors**-2
    return Normal(
        value=float(precisions @ values / precisions.sum()), error=float(precisions.sum() ** -0.5)
    )


def logged_delivery(period: PlanPeriod) -> Normal:
    """γ among the boosted requests of a log, which has each creator's views with and without."""
    assert period.logged is not None
    log_asked = np.log(period.asked.clip(_LEAST_RATIO))
    log_found = np.log(_logged_ratios(period, period.logged.boosted_part))
    weights = period.logged.usual
    if not (moved := weights @ log_asked**2) > _LEAST_ERROR**2 * weights.sum():
        return Normal(value=0.0, error=0.0)
    value = float(weights @ (log_asked * log_found) / moved)
    error = float(np.linalg.norm(weights * log_asked * (log_found - value * log_asked)) / moved)
    return _on_its_own(Normal(value=value, error=error) if value > DELIVERY.least_shipped else None)


def check_logged_delivery(periods: Sequence[PlanPeriod], notices: Notices) -> None:
    """Say what the log shows of the last plan that calls for action."""
    for period in (one for one in periods if one.plan is periods[-1].plan and one.logged):
        assert period.logged is not None
        has_shipped = logged_delivery(period).value > 0
        if period.is_overtime and has_shipped:
            notices.add("plan_overran", overran(period))
        elif not (period.is_overtime or has_shipped) and np.ptp(period.asked) > LEAST_CHANGE:
            notices.add(
                "not_delivered",
                f"The log {period.dates} does not follow the plan: it seems never to have shipped.",
            )
        low, high = period.plan.limits
        views, usual = period.logged.views, period.logged.usual
        least, most = usual * np.minimum(low, period.asked), usual * np.maximum(high, period.asked)
        # A small count passes a limit by chance.
        beyond = (np.abs(views - views.clip(least, most)) - 2 * np.sqrt(usual + 1)).clip(0)
        if beyond.sum() > DELIVERY.many_beyond * usual.sum():
            notices.add(
                "beyond_limits",
                f"{100 * beyond.sum() / usual.sum():.0f} % of the views {period.dates} lay beyond "
                f"the limits of {low:g} to {high:g}. Run `jaxalloc pace --served` to keep them.",
            )


def overran(period: PlanPeriod) -> str:
    """What to say of a plan that was in force after its end."""
    return (
        f"The last plan stayed in force after its period, {period.dates}. That is allowed for. "
        "Plan again when each period ends."
    )


def _logged_ratios(period: PlanPeriod, boosted_part: float = 1.0) -> np.ndarray:
    """Views over usual views, each with one more so that neither is zero."""
    assert period.logged is not None
    extra = (period.logged.views - period.logged.usual) / (period.logged.usual + 1)
    return (1 + extra / max(boosted_part, _LEAST_RATIO)).clip(_LEAST_RATIO)
