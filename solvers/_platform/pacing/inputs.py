"""Check what a user gives to `Pacer`, and bring it into one form."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxalloc._checks import as_numbers
from jaxalloc._display import Tabular
from jaxalloc._errors import InputError
from jaxalloc._io.files.pacing_tables import (
    Candidates,
    PlannedTraffic,
    read_candidates,
    read_targets,
)
from jaxalloc._io.tables.options import KEYWORD, TableOptions
from jaxalloc.solvers._platform.pacing.log import RequestLog

_OPTIONS = TableOptions(style=KEYWORD)
# No page has this many slots, so more is a slip.
_MOST_SLOTS = 10_000


def as_targets(plan: Any) -> PlannedTraffic:
    """From shares, a plan or a table. Creators without names are called "0", "1" and so on."""
    if isinstance(plan, PlannedTraffic):
        return plan
    if isinstance(plan, Tabular):
        plan = plan.to_frame()
    if _is_table(plan):
        return read_targets(plan, _OPTIONS)
    shares = as_numbers("shares", plan)
    if shares.ndim != 1 or not _are_amounts(shares):
        raise InputError("shares must be one number a creator: none negative, and not all zero.")
    return PlannedTraffic(tuple(map(str, range(len(shares)))), shares, is_in_views=False)


def as_weights(slots: Any) -> np.ndarray:
    """The views that each slot brings, from a number of slots or from their weights."""
    weights = as_numbers("slots", slots)
    if weights.ndim == 0 and 1 <= weights <= _MOST_SLOTS and weights % 1 == 0:
        return np.ones(int(weights))
    if weights.ndim != 1 or not _are_amounts(weights) or (np.diff(weights) > 0).any():
        raise InputError(
            f"slots is {slots!r:.60}. Give a whole number from 1 to {_MOST_SLOTS:,}, or a weight "
            "for each slot from the top, none negative and none above the one before."
        )
    return weights[weights > 0]


def as_log(scores: Any, names: tuple[str, ...], weights: np.ndarray) -> RequestLog:
    """From a matrix of requests × creators, or a table with a row a candidate."""
    if _is_table(scores):
        scores = read_candidates(scores, names, _OPTIONS)
    if isinstance(scores, Candidates):
        return RequestLog.from_rows(*scores, len(names), weights)
    matrix = as_numbers("scores", scores)
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise InputError(
            f"scores has the shape {matrix.shape}. Give requests × {len(names):,} creators, or a "
            "table with the columns request, creator and score."
        )
    if np.isposinf(matrix).any():
        raise InputError("scores holds +inf. Give finite scores, and NaN for no candidate.")
    return RequestLog.from_matrix(matrix, weights)


def as_positive(field: str, given: Any) -> float:
    """One finite number above zero."""
    value = as_numbers(field, given)
    if value.ndim or not 0 < value < np.inf:
        raise InputError(f"{field} is {given!r:.60}. Give one number above zero.")
    return float(value)


def _is_table(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | Mapping) or hasattr(value, "columns")


def _are_amounts(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values >= 0).all() and values.sum() > 0)
