"""The outer loop of every method: optimise on a mesh, and move to a finer one while that helps."""

import abc
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax

from jaxalloc.solvers._algorithm import Progress

_Result = TypeVar("_Result")
_State = TypeVar("_State")


class MeshSearch(abc.ABC, Generic[_Result]):
    """One run of a numeric method. It holds its own iterate, which `refine` tells it to improve.

    Attributes:
        is_traced: whether the problem's values are unknown, as under `jit` or `vmap`.
    """

    is_traced: bool

    @abc.abstractmethod
    def first_intervals(self) -> int:
        """The size of the first mesh, if finer ones may follow."""

    def generous_intervals(self) -> int:
        """A size that is enough for most problems, if no finer mesh can follow."""
        return self.first_intervals()

    @abc.abstractmethod
    def begin(self, intervals: int) -> None:
        """Make the first iterate."""

    @abc.abstractmethod
    def optimise(self, progress: Progress | None) -> None:
        """Improve the iterate as far as this size of mesh allows."""

    @abc.abstractmethod
    def next_intervals(self) -> int | None:
        """The size of the next mesh; `None` if the result is good, or no mesh would improve it."""

    @abc.abstractmethod
    def move_to(self, intervals: int) -> None:
        """Carry the iterate over to a new mesh."""

    @abc.abstractmethod
    def conclude(self) -> _Result:
        """The result, with its multipliers and its status."""

    def repeat(
        self, goes_on: Callable[[_State], Any], step: Callable[[_State], _State], state: _State
    ) -> _State:
        """A while loop: JAX's under a trace, and else Python's, in which a step may report."""
        if self.is_traced:
            return jax.lax.while_loop(goes_on, step, state)
        while goes_on(state):
            state = step(state)
        return state


def refine(search: MeshSearch[_Result], progress: Progress | None) -> _Result:
    """Run a search on ever finer meshes, until it needs no other."""
    if search.is_traced:
        # Shapes cannot depend on traced values, so there is one mesh, and no progress to report.
        search.begin(search.generous_intervals())
        search.optimise(progress=None)
        return search.conclude()
    search.begin(search.first_intervals())
    search.optimise(progress)
    while (intervals := search.next_intervals()) is not None:
        search.move_to(intervals)
        search.optimise(progress)
    return search.conclude()
