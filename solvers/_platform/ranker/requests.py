"""A log of past requests, and what a ranker would show for them under given boosts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxalloc._core.checks import as_numbers
from jaxalloc._core.errors import InputError

# A pass works on this many candidates at a time, which bounds its memory.
_BLOCK_SIZE = 500_000
# No page has this many slots, so more is a slip.
_MOST_SLOTS = 10_000


class Block(NamedTuple):
    """Requests × candidates. A score of −∞ pads a request that has fewer.

    `weights` are the views that each of their slots brings, from the top. `rows` are the
    candidates' numbers in the table that they came from, if any.
    """

    creators: np.ndarray
    scores: np.ndarray
    weights: np.ndarray
    rows: np.ndarray | None = None

    def of(self, requests: np.ndarray | slice) -> "Block":
        """Some of its requests."""
        rows = None if self.rows is None else self.rows[requests]
        return Block(self.creators[requests], self.scores[requests], self.weights, rows)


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
    """

    blocks: tuple[Block, ...]
    size: int

    @property
    def view(self) -> float:
        """What one slot brings on average."""
        return float(np.mean([block.weights.mean() for block in self.blocks]))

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
                weights,
            )
            for part in parts
        )
        return cls(blocks, size)

    @classmethod
    def from_rows(
        cls,
        requests: np.ndarray,
        creators: np.ndarray,
        scores: np.ndarray,
        size: int,
        weights: np.ndarray,
        slots: np.ndarray | None = None,
    ) -> "RequestLog":
        """From one row a candidate, in any order. Requests and creators are numbered from 0.

        `slots` is how many candidates each request shows, where that is not the number of weights.
        Slots beyond the last weight bring as much as it does.
        """
        order = np.argsort(requests, kind="stable").astype(np.int32)
        lengths = np.bincount(requests)
        starts = np.cumsum(lengths) - lengths
        if slots is None:
            slots = np.full(len(lengths), len(weights))
        blocks = []
        for count in np.unique(slots[slots > 0]):
            own_weights = weights[np.arange(count).clip(None, len(weights) - 1)]
            for chosen in _similar_requests(lengths * (slots == count)):
                places = np.arange(lengths[chosen].max())
                is_real = places < lengths[chosen, None]
                rows = order[starts[chosen, None] + places * is_real]
                padded = np.where(is_real, scores[rows], -np.inf)
                blocks.append(Block(creators[rows], padded, own_weights, rows))
        return cls(tuple(blocks), size)

    def serve(self, boosts: np.ndarray) -> Served:
        """Fill each request's slots by score plus boost. Both arrays end with the others' entry."""
        views, relevance = np.zeros(self.size + 1), 0.0
        for block in self.blocks:
            best = top_places(block.scores + boosts[block.creators], len(block.weights))
            scores = np.take_along_axis(block.scores, best, axis=1)
            creators = np.take_along_axis(block.creators, best, axis=1)
            is_filled = np.isfinite(scores)
            weights = np.broadcast_to(block.weights[: best.shape[1]], best.shape)[is_filled]
            views += np.bincount(creators[is_filled], weights, len(views))
            relevance += float((weights * scores[is_filled]).sum())
        return Served(views, relevance)


def as_weights(slots: Any) -> np.ndarray:
    """The views that each slot brings, from a number of slots or from their weights."""
    weights = as_numbers("slots", slots)
    if weights.ndim == 0 and 1 <= weights <= _MOST_SLOTS and weights % 1 == 0:
        return np.ones(int(weights))
    if weights.ndim != 1 or not are_amounts(weights) or (np.diff(weights) > 0).any():
        raise InputError(
            f"slots is {slots!r:.60}. Give a whole number from 1 to {_MOST_SLOTS:,}, or a weight "
            "for each slot from the top, none negative and none above the one before."
        )
    return weights[weights > 0]


def are_amounts(values: np.ndarray) -> bool:
    """Whether some numbers are finite, none negative and not all zero."""
    return bool(np.isfinite(values).all() and (values >= 0).all() and values.sum() > 0)


def top_places(scores: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's `count` highest scores, from the highest."""
    count = min(count, scores.shape[1])
    best = np.argpartition(-scores, count - 1, axis=1)[:, :count]
    order = np.argsort(-np.take_along_axis(scores, best, axis=1), axis=1, kind="stable")
    return np.take_along_axis(best, order, axis=1)


def slots_of(scores: np.ndarray, count: int) -> np.ndarray:
    """The slot in which each candidate is shown, from 0, or −1."""
    best = top_places(scores, count)
    slots = np.full(scores.shape, -1, np.int32)
    np.put_along_axis(slots, best, np.arange(best.shape[1], dtype=np.int32), axis=1)
    slots[np.isneginf(scores)] = -1
    return slots


def _similar_requests(lengths: np.ndarray) -> Iterator[np.ndarray]:
    """Groups of requests whose lengths are within a factor of two, so that padding stays small."""
    octaves = np.frexp(lengths)[1]
    for octave in np.unique(octaves[lengths > 0]):
        members = np.flatnonzero(octaves == octave)
        rows = max(1, _BLOCK_SIZE // int(lengths[members].max()))
        for first in range(0, len(members), rows):
            yield members[first : first + rows]
