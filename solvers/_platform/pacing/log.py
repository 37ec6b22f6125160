"""A log of past requests, and what a ranker would show for them under given boosts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# A pass works on this many candidates at a time, which bounds its memory.
_BLOCK_SIZE = 500_000


class Block(NamedTuple):
    """Requests × candidates. A score of −∞ pads a request that has fewer."""

    creators: np.ndarray
    scores: np.ndarray


class Served(NamedTuple):
    """Each creator's views and the total score shown, both weighted by position."""

    views: np.ndarray
    relevance: float


@dataclass(frozen=True)
class RequestLog:
    """Requests in blocks of similar length.

    Attributes:
        blocks: the candidates.
        size: the plan's creators. All others share the number `size`.
        weights: the views that each slot brings, from the top.
    """

    blocks: tuple[Block, ...]
    size: int
    weights: np.ndarray

    @classmethod
    def from_matrix(cls, scores: np.ndarray, weights: np.ndarray) -> "RequestLog":
        """From requests × creators, where NaN or −∞ marks one who is not a candidate."""
        size = scores.shape[1]
        rows = max(1, _BLOCK_SIZE // size)
        parts = (scores[first : first + rows] for first in range(0, len(scores), rows))
        blocks = tuple(
            Block(
                np.broadcast_to(np.arange(size), part.shape),
                np.where(np.isnan(part), -np.inf, part),
            )
            for part in parts
        )
        return cls(blocks, size, weights)

    @classmethod
    def from_rows(
        cls,
        requests: np.ndarray,
        creators: np.ndarray,
        scores: np.ndarray,
        size: int,
        weights: np.ndarray,
    ) -> "RequestLog":
        """From one row a candidate, in any order. Requests and creators are numbered from 0."""
        order = np.argsort(requests, kind="stable")
        lengths = np.bincount(requests)
        starts = np.cumsum(lengths) - lengths
        blocks = []
        for chosen in _similar_requests(lengths):
            places = np.arange(lengths[chosen].max())
            is_real = places < lengths[chosen, None]
            rows = order[starts[chosen, None] + places * is_real]
            blocks.append(Block(creators[rows], np.where(is_real, scores[rows], -np.inf)))
        return cls(tuple(blocks), size, weights)

    def serve(self, boosts: np.ndarray) -> Served:
        """Fill each request's slots by score plus boost. Both arrays end with the others' entry."""
        views, relevance = np.zeros(self.size + 1), 0.0
        for block in self.blocks:
            best = top_places(block.scores + boosts[block.creators], len(self.weights))
            scores = np.take_along_axis(block.scores, best, axis=1)
            creators = np.take_along_axis(block.creators, best, axis=1)
            is_filled = np.isfinite(scores)
            weights = np.broadcast_to(self.weights[: best.shape[1]], best.shape)[is_filled]
            views += np.bincount(creators[is_filled], weights, len(views))
            relevance += float((weights * scores[is_filled]).sum())
        return Served(views, relevance)


def top_places(scores: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's `count` highest scores, from the highest."""
    count = min(count, scores.shape[1])
    best = np.argpartition(-scores, count - 1, axis=1)[:, :count]
    order = np.argsort(-np.take_along_axis(scores, best, axis=1), axis=1, kind="stable")
    return np.take_along_axis(best, order, axis=1)


def _similar_requests(lengths: np.ndarray) -> Iterator[np.ndarray]:
    """Groups of requests whose lengths are within a factor of two, so that padding stays small."""
    octaves = np.frexp(lengths)[1]
    for octave in np.unique(octaves[lengths > 0]):
        members = np.flatnonzero(octaves == octave)
        rows = max(1, _BLOCK_SIZE // int(lengths[members].max()))
        for first in range(0, len(members), rows):
            yield members[first : first + rows]
