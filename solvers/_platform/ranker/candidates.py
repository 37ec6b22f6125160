"""Describe a log's candidates on scales that mean the same from week to week.

A candidate has two coordinates, both from its score before boosts:

- its *level*, which is how high that score is among the contenders of all requests;
- its *margin*, which is how far that score lies above or below its own request's cut.

The cut lies between the last candidate that is shown with no boosts and the first that is not. The
contenders are those within as many places of it as there are slots. Both coordinates are normal
scores, Φ⁻¹ of a quantile among the contenders, so a new scale of scores changes neither.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtr

from jaxalloc.solvers._platform.ranker.requests import Block, RequestLog, slots_of

# The normal scores at which quantiles are taken. Beyond them too few contenders lie.
_KNOTS = np.linspace(0, 2.5, 6)
# Below the contenders a coordinate goes on in a straight line, down to this.
LOWEST = -5.0
# Slots from this one on are alike.
LAST_SLOT = 9


class Described(NamedTuple):
    """A block, and the coordinates of its candidates."""

    block: Block
    level: np.ndarray
    margin: np.ndarray

    def of(self, requests: np.ndarray | slice) -> "Described":
        """Some of its requests."""
        return Described(self.block.of(requests), self.level[requests], self.margin[requests])


@dataclass(frozen=True)
class Candidates:
    """The described blocks of a log.

    Attributes:
        size: the number of its creators.
        has_positions: whether it matters in which slot an item is shown.
    """

    parts: tuple[Described, ...]
    size: int
    has_positions: bool

    @staticmethod
    def of(log: RequestLog, has_positions: bool) -> "Candidates":
        cuts, scores, margins = [], [], []
        for block in log.blocks:
            slots = len(block.weights)
            top = -np.sort(-block.scores, axis=1)[:, : 2 * slots]
            last_in, first_out = top[:, slots - 1], top[:, min(slots, top.shape[1] - 1)]
            cut = np.where(np.isfinite(first_out), (last_in + first_out) / 2, last_in)[:, None]
            cuts.append(cut)
            scores.append(top[np.isfinite(top)])
            margins.append((top - cut)[np.isfinite(top)])
        contenders, distances = np.concatenate(scores), np.concatenate(margins)
        median = np.median(contenders)
        of_levels, of_margins = _Scale.of(contenders - median), _Scale.of(distances)
        parts = (
            Described(block, of_levels.at(block.scores - median), of_margins.at(block.scores - cut))
            for block, cut in zip(log.blocks, cuts, strict=True)
        )
        return Candidates(tuple(parts), log.size, has_positions)

    @property
    def log(self) -> RequestLog:
        return RequestLog(tuple(part.block for part in self.parts), self.size)

    def views(self, part: Described, slots: np.ndarray) -> pl.DataFrame:
        """A row for each candidate that has a slot, with the `views` that this brings."""
        at = np.nonzero(slots >= 0)
        assert part.block.rows is not None
        columns = {
            "row": part.block.rows[at],
            "creator": part.block.creators[at],
            "level": part.level[at],
            "margin": part.margin[at],
            "slot": slots[at].clip(None, LAST_SLOT * self.has_positions).astype(np.int8),
            "views": part.block.weights[slots[at]],
        }
        return pl.DataFrame(columns)

    def changes(self, boosts: Iterator[np.ndarray]) -> pl.DataFrame:
        """The views that some boosts add, and with a negative sign those that they displace.

        `boosts` gives each part's, for its candidates. An item in both slates cancels, unless
        positions matter and it has another.
        """
        frames = []
        for part, own in zip(self.parts, boosts, strict=True):
            count = len(part.block.weights)
            usual, boosted = (slots_of(part.block.scores + one, count) for one in (0.0, own))
            differs = usual != boosted if self.has_positions else (usual >= 0) != (boosted >= 0)
            frames.append(self.views(part, np.where(differs, boosted, -1)))
            displaced = self.views(part, np.where(differs, usual, -1))
            frames.append(displaced.with_columns(-pl.col("views")))
        return pl.concat(frames)


class _Scale(NamedTuple):
    """A rising broken line from distances to normal scores, which keeps 0 at 0."""

    distances: np.ndarray
    normal_scores: np.ndarray

    @staticmethod
    def of(distances: np.ndarray) -> "_Scale":
        parts_of_a_side = 2 * ndtr(_KNOTS[1:]) - 1
        above, below = (
            np.quantile(side, parts_of_a_side) if len(side) else np.zeros(len(parts_of_a_side))
            for side in (distances[distances > 0], -distances[distances < 0])
        )
        lowest = below[-1] * LOWEST / _KNOTS[-1]
        return _Scale(
            distances=np.concatenate([[lowest], -below[::-1], [0.0], above]),
            normal_scores=np.concatenate([[LOWEST], -_KNOTS[:0:-1], _KNOTS]),
        )

    def at(self, distances: np.ndarray) -> np.ndarray:
        return np.interp(distances, *self).astype(np.float32)
