"""A fair try for creators with too little history to be judged."""

from collections.abc import Sequence

import numpy as np

from jaxalloc._creators.problem import Problem, each, select
from jaxalloc._io.history.read import History
from jaxalloc.solvers._platform.decide.tuning import EXPERIMENT


def with_listed(problem: Problem, new: Sequence[str]) -> Problem:
    """The problem with some creators added, each like the typical one."""
    if not new:
        return problem
    typical = np.argsort(np.asarray(each(problem, "conversion")))[problem.size // 2]
    grown = select(problem, np.append(np.arange(problem.size), np.full(len(new), typical)))
    is_new = np.arange(grown.size) >= problem.size
    fresh = {"followers": 0.0, "usual_traffic": 0.0, "max_share": 1.0}
    changes = {key: np.where(is_new, value, each(grown, key)) for key, value in fresh.items()}
    return grown.replace(names=[*problem.labels, *new], **changes)


def trial_traffic(
    problem: Problem, history: History, share: float, period: float, is_open: np.ndarray
) -> np.ndarray:
    """The views a day that each creator gets on top of its usual ones, to be tried.

    The `share` of all traffic is split evenly, but nobody gets more than it still needs. The
    problem's creators are the history's, and then any listed ones. Only those marked open are
    tried.
    """
    views = history.total(history.traffic, history.usable)
    won = history.total(history.gain, history.usable)
    is_growing = (views > 0) & (won > 0)
    if not is_growing.any():
        return np.zeros(problem.size)
    enough = EXPERIMENT.followers_to_judge / np.median(won[is_growing] / views[is_growing])
    seen = np.pad(views, (0, problem.size - len(views)))
    is_present = is_open & (np.asarray(each(problem, "max_share")) > 0)
    needed = is_present * ((enough - seen) / period - np.asarray(problem.usual_traffic)).clip(0)

    # Water-filling: the level at which those who need more, and the others' needs, take it all.
    in_order = np.sort(needed)
    before = np.cumsum(in_order) - in_order
    levels = (share * float(problem.traffic) - before) / np.arange(len(needed), 0, -1)
    return needed.clip(None, levels.max())
