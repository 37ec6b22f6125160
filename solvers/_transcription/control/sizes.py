"""The numbers of intervals that a `ControlProblem`'s mesh may have."""

import numpy as np

from jaxalloc._control.problem import ControlProblem, is_plain
from jaxalloc.solvers._transcription.control.nodes import MOST_TAKEN, is_inside
from jaxalloc.solvers._transcription.control.task import Task

# The sizes for constant and for linear controls. They are few, since each is compiled.
_FOR_CONSTANT = (64, 256, 1024)
_FOR_LINEAR = (32, 128, 512)
# Each size is so many times the one before.
_FINER = 4


def knots_of(problem: ControlProblem) -> int:
    """Plain shares are constant in each interval, and any other controls linear."""
    return 1 if is_plain(problem) else 2


def mesh_sizes(task: Task, most: int | None = None) -> tuple[int, ...]:
    """The sizes to try in turn, up to `most`. Each has room for the breaks, if any has."""
    breaks = int(np.sum(is_inside(task.breaks, task.problem._end())))
    sizes = _sizes(task.problem, breaks)
    sizes = tuple(size for size in sizes if size <= (most or size))
    return (*(size for size in sizes[:-1] if breaks <= MOST_TAKEN * size), sizes[-1])


def staged_size(problem: ControlProblem) -> int:
    """The size of a solution under `jit`: the largest that the problem's shapes ask for."""
    return _sizes(problem, len(problem.breakpoints))[-1]


def _sizes(problem: ControlProblem, breaks: int) -> tuple[int, ...]:
    sizes: tuple[int, ...] = _FOR_CONSTANT if knots_of(problem) == 1 else _FOR_LINEAR
    # The finest mesh has at least as many free nodes as breaks.
    while sizes[-1] < 2 * breaks:
        sizes += (_FINER * sizes[-1],)
    return sizes
