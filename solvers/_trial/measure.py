"""The figures of an evaluation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxalloc._errors import InputError
from jaxalloc._results.trial import Contrast, Evaluation, Measurement
from jaxalloc.solvers._trial.delivery import own_ratios
from jaxalloc.solvers._trial.effect import Effect, Sample, estimate_effect
from jaxalloc.solvers._trial.observe import Observed, can_compare
from jaxalloc.solvers._trial.pooling import Clusters, Estimated, gained, pooled

_Gain = tuple[Estimated, float]


def measure(trials: Sequence[Observed]) -> Evaluation:
    """The lift is the effect on followers over that on traffic: an instrumental-variable estimate.

    Angrist, Imbens and Rubin (1996), "Identification of causal effects using instrumental
    variables", JASA 91.
    """
    clusters = Clusters(
        np.concatenate([one.place for one in trials]),
        np.concatenate([one.traffic.planned for one in trials]),
    )
    on_traffic = [_effect(one, one.traffic, "traffic") for one in trials]
    on_followers = [_effect(one, one.followers, "followers") for one in trials]
    weights = [effect.information for effect in on_traffic]
    delivered = pooled(on_traffic, weights)
    lift = clusters.ratio(pooled(on_followers, weights), delivered)
    # The fitted curve may be wrong, so the interval also holds what a straight one would give.
    straight = [
        estimate_effect(replace(one.followers, curvature=one.traffic.curvature)) or effect
        for one, effect in zip(trials, on_followers, strict=True)
    ]
    if lift and (other := clusters.ratio(pooled(straight, weights), delivered)):
        lift = Measurement(lift.value, min(lift.low, other.low), max(lift.high, other.high))
    ratios = [own_ratios(t.traffic, e.value) for t, e in zip(trials, on_traffic, strict=True)]
    gains = list(map(gained, (one.followers for one in trials), on_followers, ratios))
    has_revenue = all(one.trial.design.has_revenue for one in trials)
    revenue = list(map(_revenue, trials, on_traffic, on_followers, ratios)) if has_revenue else None
    return Evaluation(
        clusters.interval(delivered),
        lift,
        _summed(gains, clusters),
        sum(one.part * float(one.rows["promised"].sum()) for one in trials),
        _summed(revenue, clusters) if revenue else None,
        sum(map(_promised_revenue, trials)) if revenue else None,
        tuple(filter(None, (_contrast(trials, change) for change in ("raised", "lowered")))),
        (),
        (),
        (),
    )


def _effect(trial: Observed, sample: Sample, words: str) -> Effect:
    if (found := estimate_effect(sample)) is None:
        raise InputError(
            f"{trial.trial._source}: no effect of the plan fits the groups' {words}: too few "
            "creators have any in the period. Check the history with `jaxalloc read`, or run a "
            "larger or longer trial."
        )
    return found


def _summed(gains: Sequence[_Gain], clusters: Clusters) -> Measurement:
    totals, extra_errors = zip(*gains, strict=True)
    errors = np.concatenate([one.errors for one in totals])
    total = Estimated(sum(one.value for one in totals), errors)
    return clusters.interval(total, float(np.linalg.norm(extra_errors)))


def _revenue(trial: Observed, on_traffic: Effect, on_followers: Effect, ratio: np.ndarray) -> _Gain:
    """Advertising revenue is measured if the history has it, and else priced by the problem."""
    fees = gained(trial.followers, on_followers, ratio, trial.rows["follower_value"].to_numpy())
    if trial.advertising and (effect := estimate_effect(trial.advertising)):
        views = gained(trial.advertising, effect, ratio)
    else:
        views = gained(trial.traffic, on_traffic, ratio, trial.rows["capability"].to_numpy())
    total = Estimated(fees[0].value + views[0].value, fees[0].errors + views[0].errors)
    return total, fees[1] + views[1]


def _promised_revenue(trial: Observed) -> float:
    rows = trial.rows
    views = rows["capability"] * (rows["traffic"] - rows["usual_traffic"])
    return trial.part * float((views + rows["follower_value"] * rows["promised"]).sum())


def _contrast(trials: Sequence[Observed], change: str) -> Contrast | None:
    """The same comparison among the creators whom the plan would have moved one way."""
    sides, effects = [], []
    for one in trials:
        rows = (one.traffic.proposed - 1) * (1 if change == "raised" else -1) > 1e-3
        if can_compare(one.traffic.planned[rows], one.traffic.proposed[rows]):
            samples = (one.traffic, replace(one.followers, curvature=one.traffic.curvature))
            on_traffic, on_followers = (estimate_effect(sample.keep(rows)) for sample in samples)
            if on_traffic and on_followers:
                sides.append((one.place[rows], one.traffic.planned[rows], one.traffic.ratio[rows]))
                effects.append((on_traffic, on_followers))
    if not sides:
        return None
    place, planned, ratio = map(np.concatenate, zip(*sides, strict=True))
    asked, weights = float(ratio[planned].mean()), [pair[0].information for pair in effects]
    traffic, followers = (
        Clusters(place, planned).interval(
            Estimated(1 + found.value * (asked - 1), found.errors * (asked - 1))
        )
        for found in (pooled(column, weights) for column in zip(*effects, strict=True))
    )
    return Contrast(change, asked, traffic, followers)
