"""The figures of an evaluation.

The assignment is an instrument for traffic, so the lift is the plan's effect on followers over its
effect on traffic: Angrist, Imbens and Rubin (1996), "Identification of causal effects using
instrumental variables", Journal of the American Statistical Association 91.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._results.trial import Contrast, Evaluation, Measurement
from jaxalloc.solvers._platform.trial.delivery import own_ratios
from jaxalloc.solvers._platform.trial.effect import Effect, Sample, estimate_effect
from jaxalloc.solvers._platform.trial.observe import LEAST_CHANGE, Observed, can_compare
from jaxalloc.solvers._platform.trial.pooling import Clusters, Estimated, gained, pooled, summed

_DIRECTIONS = {"raised": 1, "lowered": -1}


@dataclass(frozen=True)
class _Effects:
    """One trial, its plan's effects, and the ratios in which that was carried out."""

    seen: Observed
    on_traffic: Effect
    on_followers: Effect
    ratio: np.ndarray


def measure(trials: Sequence[Observed]) -> Evaluation:
    """What some trials measured together. The caller adds the periods, readings and warnings."""
    clusters = Clusters(
        creator=np.concatenate([seen.place for seen in trials]),
        planned=np.concatenate([seen.traffic.planned for seen in trials]),
    )
    effects = [_effects(seen) for seen in trials]
    weights = [one.on_traffic.information for one in effects]
    delivered = pooled([one.on_traffic for one in effects], weights)
    gains = [gained(one.seen.followers, one.on_followers, one.ratio) for one in effects]
    contrasts = [_contrast(trials, change) for change in _DIRECTIONS]

    revenue_gain = promised_revenue = None
    if all(seen.trial.design.has_revenue for seen in trials):
        revenue_gain = clusters.interval(summed([_revenue(one) for one in effects]))
        promised_revenue = sum(_promised_revenue(seen) for seen in trials)
    return Evaluation(
        delivered=clusters.interval(delivered),
        lift=_lift(effects, weights, delivered, clusters),
        gain=clusters.interval(summed(gains)),
        promised=sum(seen.part * float(seen.rows["promised"].sum()) for seen in trials),
        revenue_gain=revenue_gain,
        promised_revenue=promised_revenue,
        contrasts=tuple(contrast for contrast in contrasts if contrast is not None),
        periods=(),
        readings=(),
        warnings=(),
    )


def _effects(seen: Observed) -> _Effects:
    on_traffic = _required_effect(seen, seen.traffic, "traffic")
    return _Effects(
        seen=seen,
        on_traffic=on_traffic,
        on_followers=_required_effect(seen, seen.followers, "followers"),
        ratio=own_ratios(seen.traffic, on_traffic.value),
    )


def _required_effect(seen: Observed, sample: Sample, outcome: str) -> Effect:
    effect = estimate_effect(sample)
    if effect is None:
        raise InputError(
            f"{seen.trial._source}: no effect of the plan fits the groups' {outcome}: too few "
            "creators have any in the period. Check the history with `jaxalloc read`, or run a "
            "larger or longer trial."
        )
    return effect


def _without_curvature(followers: Sample) -> Sample:
    """The sample as if followers were proportional to traffic."""
    return replace(followers, curvature=np.zeros_like(followers.curvature))


def _lift(
    effects: Sequence[_Effects], weights: Sequence[float], delivered: Estimated, clusters: Clusters
) -> Measurement | None:
    """The fitted curve may be wrong, so the interval also holds what a straight one would give."""
    curved = [one.on_followers for one in effects]
    straight = [
        estimate_effect(_without_curvature(one.seen.followers)) or one.on_followers
        for one in effects
    ]
    lift = clusters.ratio(pooled(curved, weights), delivered)
    other = clusters.ratio(pooled(straight, weights), delivered)
    if lift is None or other is None:
        return lift
    return replace(lift, low=min(lift.low, other.low), high=max(lift.high, other.high))


def _revenue(effects: _Effects) -> Estimated:
    """Fees, and advertising revenue: measured if the history has it, and else priced per view."""
    seen, ratio = effects.seen, effects.ratio
    follower_value = seen.rows["follower_value"].to_numpy()
    fees = gained(seen.followers, effects.on_followers, ratio, follower_value)
    on_advertising = estimate_effect(seen.advertising) if seen.advertising else None
    if seen.advertising and on_advertising:
        advertising = gained(seen.advertising, on_advertising, ratio)
    else:
        capability = seen.rows["capability"].to_numpy()
        advertising = gained(seen.traffic, effects.on_traffic, ratio, capability)
    return Estimated(
        value=fees.value + advertising.value,
        errors=fees.errors + advertising.errors,
        further_error=fees.further_error + advertising.further_error,
    )


def _promised_revenue(seen: Observed) -> float:
    rows = seen.rows
    advertising = rows["capability"] * (rows["traffic"] - rows["usual_traffic"])
    fees = rows["follower_value"] * rows["promised"]
    return seen.part * float((advertising + fees).sum())


def _contrast(trials: Sequence[Observed], change: str) -> Contrast | None:
    """The same comparison among the creators whom the plan would have moved one way."""
    places, samples, on_traffic, on_followers = [], [], [], []
    for seen in trials:
        rows = _DIRECTIONS[change] * (seen.traffic.proposed - 1) > LEAST_CHANGE
        traffic = seen.traffic.keep(rows)
        if not can_compare(traffic.planned, traffic.proposed):
            continue
        traffic_effect = estimate_effect(traffic)
        followers_effect = estimate_effect(_without_curvature(seen.followers).keep(rows))
        if traffic_effect and followers_effect:
            places.append(seen.place[rows])
            samples.append(traffic)
            on_traffic.append(traffic_effect)
            on_followers.append(followers_effect)
    if not samples:
        return None

    planned = np.concatenate([sample.planned for sample in samples])
    mean_ratio = float(np.concatenate([sample.ratio for sample in samples])[planned].mean())
    clusters = Clusters(creator=np.concatenate(places), planned=planned)
    weights = [effect.information for effect in on_traffic]

    def multiple(effects: list[Effect]) -> Measurement:
        """1 + θ (k − 1) at the mean ratio."""
        theta = pooled(effects, weights)
        value = 1 + theta.value * (mean_ratio - 1)
        return clusters.interval(Estimated(value=value, errors=theta.errors * (mean_ratio - 1)))

    return Contrast(
        change=change,
        planned=mean_ratio,
        traffic=multiple(on_traffic),
        followers=multiple(on_followers),
    )
