"""Check what a user gives to `Pacer`, and bring it into one form."""

import logging
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxalloc._core.checks import as_numbers, is_traced
from jaxalloc._core.display import Tabular
from jaxalloc._core.errors import InputError
from jaxalloc._io.files.paced_plan import PlannedTraffic, no_match, read_targets
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.log.padding import without_marks
from jaxalloc._io.log.read import RankerLog, marked_scores, read_log
from jaxalloc._io.tables.identity import Directory
from jaxalloc._io.tables.options import KEYWORD
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.ranker.requests import RequestLog, are_amounts

SCORE_ROLES = ("request", "score")
_OPTIONS = HistoryOptions(style=KEYWORD)
_LOGGER = logging.getLogger("jaxalloc")


def as_targets(plan: Any) -> PlannedTraffic:
    """From shares, a plan or a table. Creators without names are called "0", "1" and so on."""
    if isinstance(plan, PlannedTraffic):
        return plan
    if isinstance(plan, Tabular):
        plan = plan.to_frame()
    if _is_table(plan):
        return read_targets(plan, _OPTIONS, _LOGGER.warning)
    shares = as_numbers("shares", plan)
    if shares.ndim != 1 or not are_amounts(shares):
        raise InputError("shares must be one number a creator: none negative, and not all zero.")
    creators = Directory(tuple(map(str, range(len(shares)))))
    return PlannedTraffic(creators, shares, is_in_views=False, columns={})


def as_log(scores: Any, creators: Directory, weights: np.ndarray) -> RequestLog:
    """From a matrix of requests × creators, or a table with a row a candidate."""
    if isinstance(scores, RequestLog):
        return scores
    if _is_table(scores):
        notices = Notices()
        log = read_log(scores, _OPTIONS, notices, SCORE_ROLES)
        for notice in notices:
            _LOGGER.warning(notice.text)
        return requests_of(log, creators, weights, _OPTIONS)
    matrix = as_numbers("scores", scores)
    if matrix.ndim != 2 or matrix.shape[1] != len(creators) or not len(matrix):
        raise InputError(
            f"scores has the shape {matrix.shape}. Give requests × {len(creators):,} creators, or "
            "a table with the columns request, creator and score."
        )
    if np.isposinf(matrix).any():
        raise InputError("scores holds +inf. Give finite scores, and NaN for no candidate.")
    matrix, marks = without_marks(matrix)
    if marks:
        _LOGGER.warning(marked_scores("scores", marks))
    return RequestLog.from_matrix(matrix, weights)


def requests_of(
    log: RankerLog, creators: Directory, weights: np.ndarray, options: HistoryOptions
) -> RequestLog:
    """A log's requests, with its creators numbered as a plan's."""
    place = places_in_plan(log, creators, options)[log.rows["creator"]]
    return RequestLog.from_rows(
        log.rows["request"], place, log.rows["score"], len(creators), weights
    )


def places_in_plan(log: RankerLog, creators: Directory, options: HistoryOptions) -> np.ndarray:
    """Each of a log's creators by its place in a plan. Any other has the place after the last."""
    place = creators.find(log.creators.names, log.creators.ids)
    if (place < 0).all():
        raise no_match(log.source, creators, options)
    return np.where(place >= 0, place, len(creators)).astype(np.int32)


def as_counts(field: str, given: Any, size: int) -> Any:
    """One count for each creator."""
    counts = as_numbers(field, given)
    if counts.shape != (size,):
        raise InputError(
            f"{field} has the shape {counts.shape}. Give one count for each of the {size:,} "
            "creators."
        )
    if not is_traced(counts) and ((counts < 0) | np.isinf(counts)).any():
        raise InputError(f"{field} must be counts of zero or more. Give NaN for a missing one.")
    return counts


def as_positive(field: str, given: Any) -> float:
    """One finite number above zero."""
    value = as_numbers(field, given)
    if value.ndim or not 0 < value < np.inf:
        raise InputError(f"{field} is {given!r:.60}. Give one number above zero.")
    return float(value)


def _is_table(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | Mapping) or hasattr(value, "columns")
