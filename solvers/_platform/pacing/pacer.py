"""`Pacer`: the boosts with which a ranker delivers a plan."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.checks import as_numbers, is_traced, require_float64
from jaxalloc._core.display import Tabular
from jaxalloc._core.errors import InputError
from jaxalloc._core.numerics import TINY
from jaxalloc._io.files.delivered_table import Counts
from jaxalloc._io.files.paced_plan import PlannedTraffic
from jaxalloc._io.history.moments import moment_text
from jaxalloc.solvers._platform.pacing import inputs
from jaxalloc.solvers._platform.pacing.controller import Progress, Response, advance, is_stuck
from jaxalloc.solvers._platform.pacing.goal import Goal
from jaxalloc.solvers._platform.pacing.start import (
    Start,
    start_from_log,
    start_from_scale,
    started,
)
from jaxalloc.solvers._platform.pacing.tracker import expected_total, track
from jaxalloc.solvers._platform.ranker.requests import as_weights

# In bounds. So low a boost is below what any other can make up for.
_BARRED = 3.0


class Pacer(Tabular):
    """Boosts to add to a ranker's scores, so that it meets a plan at the least loss of score.

    Plain shares are met as they stand. A plan with usual traffic is met relative to what the same
    requests give with no boosts, so demand may move: the pacer delivers its ratios, or, if it has
    boosts of its own, starts from those and only keeps its limits, categories and contracts.

    Args:
        shares: each creator's planned share or views; or a plan, or its table or file.
        scores: past scores without boosts. Either requests × creators, with NaN where a creator is
            no candidate; or a table with the columns request, creator and score. In a table, a
            creator may have several items in a request, and one outside the plan has no boost.
        slots: how many candidates a request shows, or the views that each position brings.
        score_scale: in place of `scores`, the standard deviation of a request's scores.
        max_boost: the largest size of a boost. By default, about the range of a request's scores.

    Attributes:
        names: the creators, in the order of every array; "0", "1" and so on for bare shares.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _labels: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    _goal: Goal | None
    _state: Start

    def __init__(
        self,
        shares: Any,
        scores: Any = None,
        slots: int | ArrayLike | list[float] = 5,
        *,
        score_scale: float | None = None,
        max_boost: float | None = None,
    ) -> None:
        require_float64()
        targets = inputs.as_targets(shares)
        planned = targets.traffic / targets.traffic.sum()
        weights = as_weights(slots)
        if max_boost is not None:
            max_boost = inputs.as_positive("max_boost", max_boost)
        if (scores is None) == (score_scale is None):
            raise InputError("Give either scores, a log of past requests, or score_scale.")
        self.names = targets.creators.names
        self._labels = _labels_of(targets)
        self._goal = Goal.of(targets)
        if scores is None:
            scale = inputs.as_positive("score_scale", score_scale)
            self._state = start_from_scale(planned, self._goal, scale, max_boost)
        else:
            log = inputs.as_log(scores, targets.creators, weights)
            self._state = start_from_log(planned, self._goal, log, max_boost)

    @property
    def boosts(self) -> Float[Array, " creators"]:
        """What to add to each creator's scores until the next update."""
        boosts = self._state.progress.boosts
        if self._goal is None:
            return boosts
        return jnp.where(self._goal.is_barred, -_BARRED * self._state.response.bound, boosts)

    @property
    def delivered(self) -> Float[Array, " creators"]:
        """The views counted so far."""
        return self._state.progress.delivered

    @property
    def relevance_kept(self) -> Float[Array, ""]:
        """The total score shown on the log, over that with no boosts.

        It is NaN with no log, or if the score with no boosts is not above zero.
        """
        return self._state.prediction.relevance_kept

    @property
    def score_lost(self) -> Float[Array, ""]:
        """The score given up for each view on the log; NaN with no log."""
        return self._state.prediction.score_lost

    @property
    def shortfall(self) -> Float[Array, " creators"]:
        """The part of its target that a creator misses if it is clearly behind, and else 0.

        It comes from the log at first, and from the views delivered once there are some.
        """
        response, progress, prediction, _ = self._state
        due = response.shares * progress.delivered.sum()
        missed = jnp.maximum(due - progress.delivered, 0.0) / jnp.where(due > 0, due, 1.0)
        observed = missed * is_stuck(response, progress)
        if self._goal is not None:
            # Such a plan's shares move with demand, so only a boost at its bound shows a lack.
            observed *= (progress.boosts >= response.bound) | ~self._state.course.usual.any()
        return jnp.where(progress.updates > 0, observed, prediction.shortfall)

    def update(
        self, views: ArrayLike, elapsed: ArrayLike, usual: ArrayLike | None = None
    ) -> "Pacer":
        """A pacer with corrected boosts. This one does not change.

        Counts may come late, in any later update. An update that repeats the last is ignored.

        Args:
            views: each creator's views since the last update; NaN where a count is missing.
            elapsed: the part of the period's requests that is gone, from 0 to 1.
            usual: the views that the same requests give with no boosts. Without them, a plan of
                ratios is met as fixed shares, and one of boosts keeps only its contracts. Plain
                shares have no use for them. Only fixed shares can be updated under `jit`.
        """
        views, elapsed = (
            inputs.as_counts("views", views, len(self.names)),
            as_numbers("elapsed", elapsed),
        )
        if elapsed.ndim or not (is_traced(elapsed) or 0 <= elapsed < np.inf):
            raise InputError(f"elapsed is {elapsed}. Give the part of the period gone: 0 to 1.")
        if usual is not None:
            usual = inputs.as_counts("usual", usual, len(self.names))
        goal, (response, progress, prediction, course) = self._goal, self._state
        if goal is not None and (usual is not None or goal.boosts is not None):
            if is_traced((views, elapsed, usual)):
                raise InputError(
                    "Only fixed shares can be updated under jit. Call update outside it."
                )
            counts = views, np.full(len(views), np.nan) if usual is None else np.asarray(usual)
            progress, course = track(goal, response, (progress, course), counts, float(elapsed))
            response = replace(response, shares=progress.aims)
        else:
            if goal is not None:
                response, progress = _with_room(goal, response, progress, views, elapsed)
            progress = advance(response, progress, views, elapsed)
        return self._with_state(Start(response, progress, prediction, course))

    def to_frame(self) -> pl.DataFrame:
        """One row a creator: name, boost, share (planned), delivered (views) and shortfall.

        Then come those of id, plan_id and until that the plan has.
        """
        columns = {
            "boost": self.boosts,
            "share": self._state.response.shares,
            "delivered": self.delivered,
            "shortfall": self.shortfall,
        }
        arrays = {heading: np.asarray(column) for heading, column in columns.items()}
        labels = {key: pl.Series(values, dtype=pl.String) for key, values in self._labels}
        return pl.DataFrame({"name": self.names, **arrays, **labels})

    def _with_state(self, state: Start) -> "Pacer":
        return eqx.tree_at(lambda pacer: pacer._state, self, state)

    def _with_totals(self, totals: Counts, elapsed: float) -> "Pacer":
        """The pacer after some counts since the period began, which replace those that it has."""
        more_views = (totals.views - np.asarray(self.delivered)).clip(0)
        more_usual = None
        if totals.usual is not None:
            more_usual = (totals.usual - np.asarray(self._state.course.usual)).clip(0)
        response, progress, prediction, course = self.update(more_views, elapsed, more_usual)._state
        delivered: Any = np.where(np.isnan(totals.views), progress.delivered, totals.views)
        if totals.usual is not None:
            course = replace(
                course, usual=np.where(np.isnan(totals.usual), course.usual, totals.usual)
            )
        return self._with_state(
            Start(response, replace(progress, delivered=delivered), prediction, course)
        )

    def _from_the_start(self) -> "Pacer":
        """The pacer at its first boosts, with all that it learnt from counts forgotten."""
        response, _, prediction, course = self._state
        first = np.asarray(course.first)
        return self._with_state(
            started(response, first, prediction, first / np.asarray(response.widths))
        )

    def _headline(self) -> str:
        elapsed = float(self._state.progress.elapsed)
        return f"Boosts after {100 * elapsed:.0f} % of the period"


def _labels_of(plan: PlannedTraffic) -> tuple[tuple[str, Any], ...]:
    """The columns by which a ranker knows a creator, and the plan that a boost belongs to."""
    labels: dict[str, Any] = {"id": plan.creators.ids} if plan.creators.ids else {}
    if "plan_id" in plan.columns and plan.period is not None:
        labels["plan_id"] = tuple(plan.columns["plan_id"])
        labels["until"] = (moment_text(plan.period[1]),) * len(plan.creators)
    return tuple(labels.items())


@eqx.filter_jit
def _with_room(
    goal: Goal, response: Response, progress: Progress, views: Array, elapsed: Array
) -> tuple[Response, Progress]:
    """Fixed shares, raised to what a contract needs, and to what an unknown creator gets."""
    views = jnp.nan_to_num(views)
    totals = progress.delivered + views
    is_unknown = (goal.usual == 0) & ~goal.is_barred
    total = expected_total(totals.sum(), goal.usual.sum(), jnp.minimum(elapsed, 1))
    promised = jnp.minimum(goal.promised / jnp.maximum(total, TINY), 1)
    least = jnp.maximum(promised, is_unknown * totals / jnp.maximum(totals.sum(), TINY))
    shares = jnp.maximum(response.shares, least)
    aims = jnp.maximum(progress.aims, is_unknown * views / jnp.maximum(views.sum(), TINY))
    return replace(response, shares=shares / shares.sum()), replace(
        progress, aims=aims / aims.sum()
    )
