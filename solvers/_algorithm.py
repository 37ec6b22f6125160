"""What `solve` and `plan` ask of an algorithm."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxalloc._creators.plan import Plan, plan_from
from jaxalloc._creators.problem import Problem

# Called with the fraction done and a few words.
Progress = Callable[[float, str], None]


class AbstractAlgorithm(eqx.Module):
    """A way to find the optimum, with its settings. Implement `solve`, and pass it as `method`."""

    @abc.abstractmethod
    def solve(
        self, problem: Any, *, warm_start: Any = None, progress: Progress | None = None
    ) -> Any:
        """A `Solution`, or a `ControlSolution`, whose `status` says how it went. It never throws.

        Raise `InputError` for a problem that the algorithm does not suit.
        """

    def plan(
        self,
        problem: Problem,
        period: Float[Array, ""],
        *,
        warm_start: Any = None,
        progress: Progress | None = None,
    ) -> Plan:
        """The first period. Override this where it can be had faster or better than by `solve`."""
        return plan_from(self.solve(problem, warm_start=warm_start, progress=progress), period)

    def _plan_jointly(self, problem: Problem, period: Array, progress: Progress | None) -> Plan:
        """The same in every process of a `jax.distributed` run, each of which holds the problem."""
        return self.plan(problem, period, progress=progress)
