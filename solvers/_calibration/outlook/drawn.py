"""A calibration's draws, as a batch of problems."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxalloc._creators.problem import Problem, anonymous, each, unchecked
from jaxalloc._results.calibration import Draws
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._sweep import sweep


def drawn_problems(problem: Problem, draws: Draws) -> Problem:
    """One batch: the problem itself, and then each draw. A creator added since stays as it is."""
    column = draws.columns(problem.labels)
    count = draws.count + 1
    batch = jax.tree.map(
        lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), anonymous(problem)
    )
    changes = {}
    for field, logs in draws.log_ratios().items():
        if getattr(problem, field, None) is None:
            continue
        ratios = np.exp(np.vstack([np.zeros_like(logs[:1]), logs]))
        if field == "fee":
            changes[field] = batch.fee * ratios[:, 0]
        else:
            own_ratios = np.where(column < 0, 1, ratios[:, column])
            changes[field] = np.asarray(each(problem, field)) * own_ratios
    changes["capacity"] = np.maximum(changes.get("capacity", batch.capacity), batch.followers)
    return unchecked(batch, **changes)


def map_problems(
    function: Callable[[Problem], Any], batch: Problem, progress: Progress | None = None
) -> Any:
    """A function of each problem in a batch. One a device at a time, so memory stays flat."""
    count, devices = len(batch.fee), jax.device_count()
    rounds = []
    for first in range(0, count, devices):
        rounds.append(sweep(function, part_of(batch, slice(first, first + devices))))
        if progress:
            progress(min((first + devices) / count, 1), "weighing each draw")
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *rounds)


def part_of(batch: Problem, draws: slice | int) -> Problem:
    """Some of a batch's problems, or one."""
    return jax.tree.map(lambda leaf: leaf[draws], batch)
