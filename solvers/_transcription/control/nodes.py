"""Place the nodes of a mesh, some of them on the times at which the functions jump."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxalloc._core.host import without_derivative, xp
from jaxalloc._core.time_grid import Nodes
from jaxalloc.solvers._transcription.control.task import Task

# A break within this part of the horizon from either end is no break.
_AT_AN_END = 1e-6
# Times that differ by less than this part of the horizon are the same.
_ROUNDING = 1e-12
# Breaks take at most this part of the nodes.
MOST_TAKEN = 3 / 4


class Timing(NamedTuple):
    """The time of each node as  base + stretch · horizon.

    A node keeps its relative place between the breaks on its two sides. So the nodes follow the
    breaks' derivatives, and only those after the last break stretch with a free horizon.

    Attributes:
        base: the part that does not depend on the horizon.
        stretch: the derivative in the horizon.
        last_break: the time below which a free horizon must not fall.
    """

    base: Nodes
    stretch: Nodes
    last_break: Float[Array, ""]


def timing(task: Task, nodes: Nodes, end: Array) -> Timing:
    """The timing of nodes that are fractions of a horizon now at `end`."""
    end = without_derivative(end)
    marks = xp.append(0.0, xp.where(is_inside(task.breaks, end), task.breaks, 0.0))
    times = nodes * end
    is_passed = without_derivative(marks) <= times[:, None] + _ROUNDING * end
    left = xp.where(is_passed, marks, -1.0).max(1)
    is_last = is_passed.all(1)
    right = xp.where(is_last, end, xp.where(is_passed, 2 * end, marks).min(1))
    place = without_derivative((times - left) / (right - left))
    place = xp.where(xp.abs(times - left) <= _ROUNDING * end, 0.0, place)
    # The cut-off of endless time moves with the discount rate, but nothing happens there.
    stretches = is_last & (task.problem.horizon is not None)
    return Timing(
        base=(1 - place) * left + xp.where(stretches, 0.0, place * right),
        stretch=xp.where(stretches, place, 0.0),
        last_break=left[-1],
    )


def is_inside(breaks: Array, end: Array) -> Array:
    """Which breaks lie within a horizon."""
    return (breaks > _AT_AN_END * end) & (breaks < (1 - _AT_AN_END) * end)


def through_breaks(task: Task, nodes: Nodes, end: Array) -> Nodes:
    """As many nodes, about as dense, with one on each break. Both are fractions of `end`.

    Each break takes the nearest node that is still free, and the others spread out between them.
    If there are too many breaks, the earliest have nodes.
    """
    if not len(task.breaks):
        return nodes
    intervals = len(nodes) - 1
    breaks = xp.sort(xp.where(is_inside(task.breaks, end), task.breaks / end, xp.inf))
    is_new = xp.append(True, xp.diff(breaks) > _ROUNDING)
    breaks = xp.sort(xp.where(is_new, breaks, xp.inf))[: int(MOST_TAKEN * intervals)]
    is_used = breaks < 1

    numbers = xp.arange(intervals + 1.0)
    places = xp.interp(breaks, nodes, numbers)
    rank = xp.arange(len(breaks))
    free_before = xp.clip(xp.round(places) - rank, 1, intervals - is_used.sum())
    taken = xp.where(is_used, xp.maximum.accumulate(free_before) + rank, intervals)

    def with_ends(inner: Array) -> Array:
        return xp.concatenate([numbers[:1], inner, numbers[-1:]])

    moved = xp.interp(xp.interp(numbers, with_ends(taken), with_ends(places)), numbers, nodes)
    return with_exact_ends(moved)


def with_exact_ends(nodes: Nodes) -> Nodes:
    """Fractions that begin at 0 and end at 1, without rounding."""
    return xp.concatenate([xp.zeros(1), nodes[1:-1], xp.ones(1)])
