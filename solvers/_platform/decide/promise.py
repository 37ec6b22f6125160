"""What a plan promises, and whether it is worth making at all."""

import numpy as np
from scipy.special import ndtri

from jaxalloc._core.words import whole
from jaxalloc._results.notices import Notices
from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._platform.decide.tuning import PROMISE
from jaxalloc.solvers._platform.evidence.response import interval


def promise(draws: np.ndarray, fulfilment: list[tuple[float, float]]) -> Measurement:
    """The gain to expect, given equally likely predictions of it.

    They are scaled by the part of such predictions that past plans won, and spread by how much that
    part has varied. `fulfilment` has what each of those won, and what was predicted for it.
    """
    parts = [won / predicted for won, predicted in fulfilment if predicted > 0]
    clipped = np.clip(parts, 1 / PROMISE.most_fulfilment, PROMISE.most_fulfilment)
    count = len(parts) + PROMISE.prior_periods
    mean = (clipped.sum() + PROMISE.prior_periods * PROMISE.usual_fulfilment) / count
    squares = (np.log(clipped / mean) ** 2).sum()
    variance = (squares + PROMISE.prior_periods * PROMISE.error**2) / count
    # The next period strays from the mean, which is itself uncertain.
    deviation = np.sqrt(variance * (1 + 1 / count))
    factors = mean * np.exp(normal_draws(-(deviation**2) / 2, deviation))
    return interval(mean * draws.mean(), np.outer(draws, factors))


def normal_draws(mean: float, deviation: float) -> np.ndarray:
    """Equally likely values of a normal distribution."""
    return mean + deviation * ndtri((np.arange(PROMISE.draws) + 0.5) / PROMISE.draws)


def is_worth_moving(gain: float, noise: float, notices: Notices) -> bool:
    """Whether the best plan gains more than its standard error over the least change."""
    if gain > noise:
        return True
    why = (
        "the creators differ too little, for the counts at hand, to tell whom a view serves better"
        if gain > 0
        else "no move is expected to win more than usual traffic does"
    )
    notices.add("change_nothing", f"Change nothing that no rule demands: {why}.")
    return False


def check_sign(promised: Measurement, is_for_revenue: bool, notices: Notices) -> None:
    """Say why a plan is expected to lose followers, if it is."""
    if round(promised.value) >= 0:
        return
    lost = f"This plan is expected to lose {whole(-promised.value)} followers"
    if is_for_revenue:
        notices.add("followers_traded", f"{lost}: it trades them for revenue that is worth more.")
    else:
        notices.add(
            "expected_loss",
            f"{lost}, because contracts, tries of newcomers or other rules force traffic to move. "
            "--details gives each rule's price.",
        )
