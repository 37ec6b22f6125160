"""Each creator's followers per view today, and what one more follower is worth."""

from typing import NamedTuple

import numpy as np

from jaxalloc._creators.problem import Problem
from jaxalloc.solvers._calibration.step import (
    CAPACITY,
    CHURN,
    WORD_OF_MOUTH,
    followers_per_view,
    parameter_rows,
)

# A rate counts as constant if all of the platform's traffic, for 1/δ, would lower it by less.
_NEGLIGIBLE_SATURATION = 0.02


class GrowthNow(NamedTuple):
    """Followers per usual view, those lost to churn a day, and the revenue of one more follower."""

    rate: np.ndarray
    lost: np.ndarray
    follower_value: np.ndarray


def growth_of(problem: Problem) -> GrowthNow:
    """A fitted problem's growth, under its limits.

    At a constant rate a follower is worth its fees, ρr/(δ + churn). On a curve it also speeds or
    slows later growth, so its worth is the costate of the optimal schedule.
    """
    values = parameter_rows(problem)
    followers = np.asarray(problem.followers)
    discount = float(problem.discount_rate)
    rate = followers_per_view(values, followers)
    could_win = rate * float(problem.traffic) / discount
    room = values[CAPACITY] - followers
    saturates = (could_win > _NEGLIGIBLE_SATURATION * room).any()
    if saturates or values[WORD_OF_MOUTH].any():
        from jaxalloc.solvers._solve import solve

        follower_value = np.asarray(solve(problem, "transcription").costates[0]).clip(0)
    else:
        fees = np.asarray(problem.capability) * float(problem.fee)
        follower_value = fees / (discount + values[CHURN])
    return GrowthNow(rate=rate, lost=values[CHURN] * followers, follower_value=follower_value)
