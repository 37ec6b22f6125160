"""Measure what boosts won, by comparing boosted requests with those that were held out.

Both slates of a request, with boosts and without, follow from its scores. Let m be the model's
prediction for a view and y its outcome. The added views are seen in the boosted requests T, and the
displaced ones in the held-out requests C. The doubly robust estimate of what T won is

    Σ_T (added y − displaced m)  −  |T|/|C| · Σ_C displaced (y − m)

It is unbiased whatever the model, so long as an item does not change what a viewer does with the
others (Dudík, Langford and Li, "Doubly robust policy evaluation and learning", 2011). The plain
difference between the groups needs no such assumption, and is far less precise.

Each sum is kept by bucket of viewers, and the spread of the buckets gives the errors.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import stdtrit

from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._platform.evidence.days import BUCKETS, ServedLog
from jaxalloc.solvers._platform.evidence.rates import Rates
from jaxalloc.solvers._platform.evidence.tuning import HOLDOUT

Buckets = Mapping[str, np.ndarray]


class Won(NamedTuple):
    """An estimate, with each bucket's error term, and an error that all its parts share."""

    value: float = 0.0
    errors: np.ndarray = np.zeros(BUCKETS)
    least_variance: float = 0.0
    model_error: float = 0.0

    def plus(self, other: "Won") -> "Won":
        return Won(*(own + more for own, more in zip(self, other, strict=True)))  # type: ignore[operator, arg-type]

    def interval(self) -> Measurement:
        variance = max(self.errors @ self.errors * BUCKETS / (BUCKETS - 1), self.least_variance)
        margin = float(stdtrit(BUCKETS - 1, 0.975) * np.sqrt(variance + self.model_error**2))
        return Measurement(value=self.value, low=self.value - margin, high=self.value + margin)


def request_sums(
    served: ServedLog,
    changes: pl.DataFrame,
    halves: Sequence[Mapping[str, Rates]],
    creator: np.ndarray,
) -> pl.DataFrame:
    """Each request's terms in the estimates. `creator` renumbers the log's creators for the rates.

    A request's predictions come from the rates of the other half of the viewers, so that they do
    not depend on its own outcomes.
    """
    log, size = served.log, len(served.day)
    is_held = held_out(served)
    request = log.rows["request"][changes["row"]]
    changes = changes.with_columns(creator=creator[changes["creator"]])
    is_added = changes["views"].to_numpy() > 0
    is_seen = log.rows["shown"][changes["row"]] & (is_added != is_held[request])

    def by_request(values: np.ndarray) -> np.ndarray:
        return np.bincount(request, values, size)

    sums = {"boosted": 1.0 * ~is_held, "held": 1.0 * is_held}
    for name in log.outcomes:
        of_half = [rates[name].of(changes) for rates in halves]
        predicted = np.where(served.bucket[request] % 2, *of_half)
        outcome = log.rows[name][changes["row"]] * np.where(is_added, 1.0, -1.0)
        residual = by_request(is_seen * (outcome - predicted))
        displaced = -by_request(predicted * ~is_added)
        total = np.bincount(served.shown["request"], served.shown[name], size)
        sums |= {
            f"{name}_gain": (by_request(predicted) + residual) * ~is_held,
            f"{name}_correction": residual * is_held,
            f"{name}_displaced": displaced * ~is_held,
            f"{name}_boosted": total * ~is_held,
            f"{name}_held": total * is_held,
        }
    return pl.DataFrame(sums)


def held_out(served: ServedLog) -> np.ndarray:
    """Whether each request was drawn to be served without boosts."""
    requests = served.log.requests
    return (
        requests["holdout"].to_numpy() if "holdout" in requests else np.zeros(len(requests), bool)
    )


def has_holdout(buckets: Buckets) -> bool:
    """Whether both groups are large enough to compare."""
    return min(buckets["boosted"].sum(), buckets["held"].sum()) >= HOLDOUT.fewest_in_a_group


def doubly_robust(buckets: Buckets, outcome: str, scale: float) -> Won:
    """What the boosted requests won, times a `scale`. With no holdout it rests on the model."""
    gain, correction, displaced = (
        scale * buckets[f"{outcome}_{part}"] for part in ("gain", "correction", "displaced")
    )
    value, errors = gain.sum(), _centred(gain, buckets["boosted"])
    if not has_holdout(buckets):
        return Won(float(value), errors, model_error=HOLDOUT.model_error * float(displaced.sum()))
    odds = buckets["boosted"].sum() / buckets["held"].sum()
    # A holdout that happens to see few follows also shows little spread, so Poisson's is the least.
    poisson = odds * scale * displaced.sum() if outcome == "followed" else 0.0
    return Won(
        value=float(value + odds * correction.sum()),
        errors=errors + odds * _centred(correction, buckets["held"]),
        least_variance=float(poisson),
    )


def plain_difference(buckets: Buckets, outcome: str, scale: float) -> Won:
    """What the boosted requests won over as many held-out ones, times a `scale`."""
    boosted, held = (scale * buckets[f"{outcome}_{group}"] for group in ("boosted", "held"))
    odds = buckets["boosted"].sum() / buckets["held"].sum()
    return Won(
        value=float(boosted.sum() - odds * held.sum()),
        errors=_centred(boosted, buckets["boosted"]) - odds * _centred(held, buckets["held"]),
    )


def imbalances(served: ServedLog) -> list[str]:
    """The ways in which the two groups differed before any boost, beyond what chance gives."""
    log, is_held = served.log, held_out(served)
    size = len(is_held)
    # Days before the holdout began are no part of the draw.
    is_drawn = served.day >= served.day[is_held].min(initial=np.inf)
    usual = served.usual
    slots = np.bincount(usual["request"], minlength=size).clip(1)
    traits = {
        "their scores": np.bincount(usual["request"], usual["level"], size) / slots,
        "their number of candidates": np.bincount(log.rows["request"], minlength=size),
    }
    traits |= {
        f"their size on {pl.Series([int(day)]).cast(pl.Date).item()}": served.day == day
        for day in np.unique(served.day[is_drawn])
    }
    if "viewer" in log.requests:
        by_viewer = log.requests.select(
            pl.len().over("viewer"), pl.col("holdout").n_unique().over("viewer")
        )
        if (by_viewer["holdout"] == 1).all():
            traits["their requests per viewer"] = np.log(by_viewer["len"].to_numpy())
    groups = (is_drawn & is_held, is_drawn & ~is_held)
    counts = [np.bincount(served.bucket, group, BUCKETS) for group in groups]
    if min(np.count_nonzero(count) for count in counts) < HOLDOUT.fewest_in_a_group:
        return []

    def differs(trait: np.ndarray) -> bool:
        trait = trait - trait[is_drawn].mean()
        held, boosted = (np.bincount(served.bucket, trait * group, BUCKETS) for group in groups)
        sums = {"held": counts[0], "boosted": counts[1], "_held": held, "_boosted": boosted}
        difference = plain_difference(sums, "", 1.0)
        noise = np.linalg.norm(difference.errors) + np.finfo(np.float32).eps * size
        return bool(abs(difference.value) > HOLDOUT.beyond_chance * noise)

    return [words for words, trait in traits.items() if differs(trait)]


def _centred(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each bucket's sum, less what as many average requests would have."""
    return sums - counts * sums.sum() / max(counts.sum(), 1.0)
