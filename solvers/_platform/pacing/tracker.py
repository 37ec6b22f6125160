"""Correct the boosts against what the same requests give with none, so that demand may move.

A creator with the width w, whose boost has been corrected by c, gets

    views = usual views · exp(θ + c / w)

θ is the logarithm of the ratio that its first boost gives. An update takes these steps:

1. Estimate θ by a Kalman filter, for a θ that drifts at random and is seen through Poisson counts.
2. Project the period's end: the views so far, and the rest at the ratio exp(θ).
3. Find the nearest shares that keep all limits. A plan with boosts of its own asks for no more. A
   plan of ratios asks for those ratios.
4. Set c to give each creator what it then still lacks. That is 0 wherever no limit binds.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxalloc._core.numerics import TINY
from jaxalloc.solvers._platform.pacing.controller import Progress, Response
from jaxalloc.solvers._platform.pacing.goal import Goal, within
from jaxalloc.solvers._platform.pacing.tuning import CONTROLLER, TRACKER


class Course(eqx.Module):
    """What the filter knows of each creator.

    Attributes:
        first: its boost when the period began.
        usual: its views so far with no boosts.
        log_ratio, variance: θ, and the variance of that estimate.
    """

    first: Any
    usual: Any
    log_ratio: Any
    variance: Any


def track(
    goal: Goal,
    response: Response,
    before: tuple[Progress, Course],
    counts: tuple[np.ndarray, np.ndarray],
    elapsed: float,
) -> tuple[Progress, Course]:
    """The state after more `counts` of views and of usual views. NaN is taken to be on course."""
    progress, course = jax.device_get(before)
    widths, bound = np.asarray(response.widths), float(response.bound)
    elapsed = float(np.clip(elapsed, progress.elapsed, 1.0))
    latest = np.nan_to_num(counts[0])
    is_repeat = elapsed == progress.elapsed and (latest == progress.latest).all()
    if is_repeat or not latest.sum() > 0:
        return before

    correction = np.where(goal.is_barred, 0.0, np.asarray(progress.boosts) - course.first)
    ratio = np.exp(course.log_ratio + correction / widths)
    views, usual = _filled(*counts, ratio, goal.usual_shares(course.usual))
    course = _filtered(course, views, usual, ratio, elapsed - float(progress.elapsed))
    delivered = np.asarray(progress.delivered) + views

    # All in shares of the period's views.
    rest = max(1 - elapsed, TRACKER.shortest_rest)
    gone = max(elapsed, TINY)
    so_far = gone / (gone + rest) * delivered / delivered.sum()
    coming = rest / (gone + rest) * goal.usual_shares(course.usual)
    at_the_end = gone / (gone + rest) * course.usual / max(course.usual.sum(), TINY) + coming
    free = np.exp(course.log_ratio)
    total = expected_total(delivered.sum(), goal.usual.sum(), elapsed)
    limits = goal.limits(at_the_end / at_the_end.sum(), total)
    least = so_far + coming * np.minimum(free, limits.cap / at_the_end) / TRACKER.most_catch_up
    most = so_far + coming * np.maximum(free, limits.floor / at_the_end) * TRACKER.most_catch_up
    if goal.boosts is None:
        least = np.minimum(least, so_far + coming * goal.ratio / TRACKER.most_catch_up)
        most = np.maximum(most, so_far + coming * goal.ratio * TRACKER.most_catch_up)
    reachable = limits._replace(
        floor=limits.floor.clip(least, most), cap=limits.cap.clip(least, most)
    )
    if goal.boosts is None:
        _, shares = within(np.zeros(len(views)), goal.ratio * at_the_end, reachable)
        level = np.log(coming @ free / coming.sum())
    else:
        level, shares = within(so_far, coming * free, reachable)

    needed = ((shares - so_far) / coming).clip(TINY)
    correction = widths * (np.log(needed) - course.log_ratio + level)
    reach = np.maximum(bound, np.abs(course.first))
    after = replace(
        progress,
        boosts=(course.first + correction).clip(-reach, reach),
        aims=shares.clip(limits.floor, limits.cap),
        delivered=delivered,
        latest=latest,
        dispersion=np.ones(()),
        updates=progress.updates + 1,
        elapsed=np.asarray(elapsed),
    )
    return jax.device_put((after, course))


def expected_total(delivered: Any, planned: Any, elapsed: Any) -> Any:
    """A period's views. The rate so far replaces the plan's as the period goes by."""
    return delivered + (1 - elapsed) * (delivered + (1 - elapsed) * planned)


def _filled(
    views: np.ndarray, usual: np.ndarray, ratio: np.ndarray, usual_shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Both counts, with a missing one taken from the other, or from the creator's share."""
    is_counted = np.isfinite(views)
    in_all = views[is_counted].sum() / max(usual_shares @ (ratio * is_counted), TINY)
    usual = np.where(
        np.isfinite(usual), usual, np.where(is_counted, views / ratio, in_all * usual_shares)
    )
    return np.where(is_counted, views, usual * ratio), usual


def _filtered(
    course: Course, views: np.ndarray, usual: np.ndarray, ratio: np.ndarray, step: float
) -> Course:
    """With E the views expected:  P += drift² · step,  θ += P (views − E) / (P E + 1)."""
    expected = usual * ratio
    expected *= views.sum() / max(expected.sum(), TINY)
    variance = course.variance + CONTROLLER.drift**2 * step
    gain = np.minimum(
        variance / (variance * expected + 1), CONTROLLER.largest_step / expected.clip(TINY)
    )
    move = (gain * (views - expected)).clip(-TRACKER.largest_move, TRACKER.largest_move)
    return Course(
        first=course.first,
        usual=course.usual + usual,
        log_ratio=course.log_ratio + move,
        variance=variance * (1 - gain * expected),
    )
