"""What a person needs to judge a plan: each creator's rate beside its break-even rate.

A view is worth ρ + μ f, where f is its chance of a follow. At the plan's last view that worth meets
the creator's price, unless a rule holds it. So the rate at which a view breaks even is

    f at the plan's last view − (worth − price) / μ

A creator is raised if f lies above that at its usual traffic, and cut if f lies below.
"""

from dataclasses import dataclass

import numpy as np

from jaxalloc.solvers._platform.decide.trade import EngagementTrade
from jaxalloc.solvers._platform.evidence.rates import Rates
from jaxalloc.solvers._platform.ranker.candidates import Candidates
from jaxalloc.solvers._platform.ranker.requests import top_places


@dataclass(frozen=True)
class Grounds:
    """Arrays have a value for each of the problem's creators, and NaN where none is known.

    Attributes:
        rate: the followers that one more view wins at usual traffic.
        break_even: the rate at which that view is worth its price.
        trade: finds what other limits on engagement would win, if the log has engagement.
    """

    rate: np.ndarray
    break_even: np.ndarray
    trade: EngagementTrade | None = None


def break_even(last_rate: np.ndarray, surplus: np.ndarray, value: np.ndarray) -> np.ndarray:
    """From the rate of the plan's last view, its worth less its price, and a follower's `value`.

    It is 0 for a creator whose revenue alone pays the price.
    """
    return (last_rate - surplus / np.where(value > 0, value, np.nan)).clip(0)


def rates_at_the_cut(
    candidates: Candidates, boosts: np.ndarray, rates: Rates, in_rates: np.ndarray
) -> np.ndarray:
    """Each creator's mean rate where it is the last one in a slate, or the first one out."""
    # One view at a typical cut stands in for a creator who is never there.
    typical = np.zeros(len(boosts))
    sums, counts = rates.at(in_rates, typical, typical, -1).astype(float), np.ones(len(boosts))
    for block, level, margin in candidates.parts:
        slots = len(block.weights)
        places = top_places(block.scores + boosts[block.creators], slots + 1)[:, slots - 1 :]
        scores, creator, *coordinates = (
            np.take_along_axis(one, places, axis=1)
            for one in (block.scores, block.creators, level, margin)
        )
        is_real = np.isfinite(scores)
        creator, level, margin = (one[is_real] for one in (creator, *coordinates))
        sums += np.bincount(creator, rates.at(in_rates[creator], level, margin, -1), len(boosts))
        counts += np.bincount(creator, minlength=len(boosts))
    return (sums / counts)[:-1]
