"""A `ControlProblem`, with what is found out about it once, before any search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxalloc._control import ControlProblem, path_values, rates, terminal_values
from jaxalloc._host import on_host, xp
from jaxalloc._violations import ConstraintValues
from jaxalloc.solvers._transcription.control.jumps import MOST_JUMPS, find_jumps


class Task(NamedTuple):
    """A problem and its structure.

    Attributes:
        problem: what to solve.
        jumps: the times, other than its breakpoints, at which its functions were seen to jump,
            padded with infinity. `None` if they do not depend on time.
        is_state_bound: which path constraints are `state_bounds`.
        is_equality: which terminal constraints are equalities.
        equalities: a zero for each of those. Its length is known under a trace too.
    """

    problem: ControlProblem
    jumps: Float[Array, " jumps"] | None
    is_state_bound: Bool[Array, " paths"]
    is_equality: Bool[Array, " terminals"]
    equalities: Float[Array, " equalities"]

    @property
    def breaks(self) -> Float[Array, " breaks"]:
        """All the times that must be nodes, in no order."""
        given = self.problem.breakpoints
        return given if self.jumps is None else xp.concatenate([given, self.jumps])

    @property
    def counts(self) -> tuple[int, ...]:
        """How many constraints there are of each kind in `Violations`."""
        return tuple(map(len, self.by_kind(self.is_state_bound, self.is_equality)))

    @property
    def free(self) -> int:
        """How many unknowns belong to no one interval."""
        return int(self.problem.horizon_bounds is not None)

    def without_problem(self) -> "Task":
        """What derivatives are given beside the problem, so that it has none of its own."""
        return self._replace(problem=None)  # type: ignore[arg-type]

    def by_kind(self, path: Array, terminal: Array) -> ConstraintValues:
        """Split what the programme holds for its path and its terminal constraints."""
        equalities = len(self.equalities)
        return ConstraintValues(path, terminal[:equalities], terminal[equalities:])

    def no_constraints(self, times: int) -> ConstraintValues:
        """A zero for each constraint, and for one on the path at so many times."""
        zeros: Any = np.zeros
        return self.by_kind(zeros((times, len(self.is_state_bound))), zeros(len(self.is_equality)))


def survey(problem: ControlProblem) -> Task:
    """Count the problem's constraints, and look for jumps in time."""
    task = outline(problem)
    return task if task.jumps is None else task._replace(jumps=find_jumps(problem))


def outline(problem: ControlProblem) -> Task:
    """The task as far as the problem's shapes tell it, which is without any jump."""
    with on_host(False):
        traced = _functions.trace(np.zeros(()), problem)
    _, paths, (equalities, inequalities) = traced.out_info
    program = traced.jaxpr.jaxpr
    used = [*program.outvars, *(value for step in program.eqns for value in step.invars)]
    depends_on_time = any(value is program.invars[0] for value in used)

    bounds = 0 if problem.state_bounds is None else 2 * len(problem.initial_state)
    arrays: dict[str, Any] = {
        "jumps": np.full(MOST_JUMPS, np.inf) if depends_on_time else None,
        "is_state_bound": np.arange(paths.size) >= paths.size - bounds,
        "is_equality": np.arange(equalities.size + inequalities.size) < equalities.size,
        "equalities": np.zeros(equalities.size),
    }
    return Task(problem=problem, **arrays)


@jax.jit
def _functions(time: Array, problem: ControlProblem) -> tuple:
    arguments = (problem, time, problem.initial_state, jnp.zeros(problem.controls))
    terminal = terminal_values(problem, problem.initial_state)
    return rates(*arguments), path_values(*arguments), terminal
