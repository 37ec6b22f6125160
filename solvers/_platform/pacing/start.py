"""The first boosts of a period: from a log of requests, or from nothing but the scale of scores."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.errors import InputError
from jaxalloc.solvers._platform.pacing.controller import Progress, Response
from jaxalloc.solvers._platform.pacing.goal import Goal
from jaxalloc.solvers._platform.pacing.tracker import Course
from jaxalloc.solvers._platform.pacing.tuning import CONTROLLER, TRACKER
from jaxalloc.solvers._platform.ranker.prices import LogPrices, find_prices
from jaxalloc.solvers._platform.ranker.requests import RequestLog
from jaxalloc.solvers._platform.ranker.scales import response_widths, score_scales

# Keeps a ratio of zero out of a logarithm.
_LEAST_RATIO = 1e-3


class Prediction(eqx.Module):
    """What the log predicts: see `Pacer`. Without a log, the first two are NaN."""

    relevance_kept: Float[Array, ""]
    score_lost: Float[Array, ""]
    shortfall: Float[Array, " creators"]


class Start(NamedTuple):
    """All that a `Pacer` holds but the names and the goal."""

    response: Response
    progress: Progress
    prediction: Prediction
    course: Course


def start_from_log(
    shares: np.ndarray, goal: Goal | None, log: RequestLog, max_boost: float | None
) -> Start:
    """Start at the plan's own boosts, or else at the prices that meet it on the log."""
    gap, bound = score_scales(log)
    if not gap > 0:
        raise InputError(
            f"No request in the log has more than {len(log.blocks[0].weights)} candidates with "
            "scores that differ, so it does not show what a boost does. Log the candidates that "
            "were not shown too, or give fewer slots."
        )
    bound = max_boost or bound
    usual = log.serve(np.zeros(log.size + 1))
    log_ratio = np.zeros(log.size)
    if goal is not None:
        shares = goal.first_shares(usual.views[:-1])
        log_ratio = np.log((shares / goal.usual_shares(usual.views[:-1])).clip(_LEAST_RATIO))
    if goal is None or goal.boosts is None:
        prices = find_prices(log, usual, shares, gap, bound)
    else:
        boosts = np.append(_own_boosts(goal, max_boost), 0.0)
        served = log.serve(boosts)
        prices = LogPrices(boosts, served.views, served, usual, np.zeros(len(boosts), bool))
        log_ratio = np.log(goal.ratio.clip(_LEAST_RATIO))
    widths = response_widths(log, prices.boosts, gap)
    served = prices.served
    is_judged = prices.is_stuck & (prices.targets >= CONTROLLER.fewest_views * log.view)
    reached = np.divide(served.views, prices.targets, np.ones(len(widths)), where=is_judged)
    relevance_kept = served.relevance / usual.relevance if usual.relevance > 0 else np.nan
    prediction = Prediction(
        relevance_kept=_array(relevance_kept),
        score_lost=_array((usual.relevance - served.relevance) / usual.views.sum()),
        shortfall=_array(np.maximum(1 - reached[:-1], 0.0)),
    )
    response = Response(
        shares=_array(shares),
        widths=_array(widths[:-1]),
        bound=_array(bound),
        price_variance=_array(0.0),
        chance=_array(CONTROLLER.ignored_correlation_if_measured),
    )
    return started(response, prices.boosts[:-1], prediction, log_ratio)


def start_from_scale(
    shares: np.ndarray, goal: Goal | None, scale: float, max_boost: float | None
) -> Start:
    """Start at the plan's boosts or at 0. `scale` is the standard deviation of scores."""
    zeros = np.zeros_like(shares)
    response = Response(
        shares=_array(shares),
        widths=_array(zeros + width_for(scale)),
        bound=_array(max_boost or CONTROLLER.bound * scale),
        price_variance=_array(CONTROLLER.plan_variance),
        chance=_array(CONTROLLER.ignored_correlation_if_guessed),
    )
    unknown = _array(np.nan)
    prediction = Prediction(relevance_kept=unknown, score_lost=unknown, shortfall=_array(zeros))
    if goal is None or goal.boosts is None:
        return started(response, zeros, prediction, zeros)
    log_ratio = np.log(goal.ratio.clip(_LEAST_RATIO))
    return started(response, _own_boosts(goal, max_boost), prediction, log_ratio)


def width_for(scale: float) -> float:
    """The width that is taken for scores with some standard deviation."""
    return CONTROLLER.width * scale


def _own_boosts(goal: Goal, max_boost: float | None) -> np.ndarray:
    assert goal.boosts is not None
    return goal.boosts if max_boost is None else goal.boosts.clip(-max_boost, max_boost)


def started(
    response: Response, prices: np.ndarray, prediction: Prediction, log_ratio: np.ndarray
) -> Start:
    """The state before any view, at some first boosts and the log ratios that they give."""
    zeros, zero = _array(np.zeros_like(prices)), _array(0.0)
    progress = Progress(
        prices=_array(prices),
        boosts=_array(prices),
        aims=response.shares,
        delivered=zeros,
        latest=zeros,
        residuals=zeros,
        dispersion=zero,
        stretch=_array(1.0),
        updates=zero,
        elapsed=zero,
    )
    variance = np.full(len(prices), TRACKER.first_variance + float(response.price_variance))
    course = Course(
        first=_array(prices), usual=zeros, log_ratio=_array(log_ratio), variance=_array(variance)
    )
    return Start(response=response, progress=progress, prediction=prediction, course=course)


def _array(value: np.ndarray | float) -> Array:
    return jax.device_put(np.asarray(value, float))
