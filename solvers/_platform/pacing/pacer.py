"""`Pacer`: the boosts with which a ranker delivers a plan."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._checks import as_numbers, is_traced, require_float64
from jaxalloc._display import Tabular
from jaxalloc._errors import InputError
from jaxalloc.solvers._platform.pacing import inputs
from jaxalloc.solvers._platform.pacing.controller import advance, is_stuck
from jaxalloc.solvers._platform.pacing.start import Start, start_from_log, start_from_scale


class Pacer(Tabular):
    """Boosts to add to a ranker's scores, so that it meets a plan at the least loss of score.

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
        weights = inputs.as_weights(slots)
        if max_boost is not None:
            max_boost = inputs.as_positive("max_boost", max_boost)
        if (scores is None) == (score_scale is None):
            raise InputError("Give either scores, a log of past requests, or score_scale.")
        self.names = targets.names
        if scores is None:
            scale = inputs.as_positive("score_scale", score_scale)
            self._state = start_from_scale(planned, scale, max_boost)
        else:
            log = inputs.as_log(scores, targets.names, weights)
            self._state = start_from_log(planned, log, max_boost)

    @property
    def boosts(self) -> Float[Array, " creators"]:
        """What to add to each creator's scores until the next update."""
        return self._state.progress.boosts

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
        response, progress, prediction = self._state
        due = response.shares * progress.delivered.sum()
        missed = jnp.maximum(due - progress.delivered, 0.0) / jnp.where(due > 0, due, 1.0)
        observed = missed * is_stuck(response, progress)
        return jnp.where(progress.updates > 0, observed, prediction.shortfall)

    def update(self, views: ArrayLike, elapsed: ArrayLike) -> "Pacer":
        """A pacer with corrected boosts. This one does not change.

        Counts may come late, in any later update. An update that repeats the last is ignored.

        Args:
            views: each creator's views since the last update; NaN where a count is missing.
            elapsed: the part of the period's requests that is gone, from 0 to 1.
        """
        views, elapsed = as_numbers("views", views), as_numbers("elapsed", elapsed)
        if views.shape != self.boosts.shape:
            raise InputError(
                f"views has the shape {views.shape}. Give one count for each of the "
                f"{len(self.names):,} creators."
            )
        if not is_traced(views) and ((views < 0) | np.isinf(views)).any():
            raise InputError("views must be counts of zero or more. Give NaN for a missing one.")
        if elapsed.ndim or not (is_traced(elapsed) or 0 <= elapsed < np.inf):
            raise InputError(f"elapsed is {elapsed}. Give the part of the period gone: 0 to 1.")
        progress = advance(self._state.response, self._state.progress, views, elapsed)
        return eqx.tree_at(lambda pacer: pacer._state.progress, self, progress)

    def to_frame(self) -> pl.DataFrame:
        """One row a creator: name, boost, share (planned), delivered (views) and shortfall."""
        columns = {
            "boost": self.boosts,
            "share": self._state.response.shares,
            "delivered": self.delivered,
            "shortfall": self.shortfall,
        }
        arrays = {heading: np.asarray(column) for heading, column in columns.items()}
        return pl.DataFrame({"name": self.names, **arrays})

    def _headline(self) -> str:
        elapsed = float(self._state.progress.elapsed)
        return f"Boosts after {100 * elapsed:.0f} % of the period"
