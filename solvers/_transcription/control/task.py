"""A `ControlProblem`, with what is found out about it once, before any search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxalloc._control.jumps import jumps_in_time
from jaxalloc._control.problem import ControlProblem, rates, terminal_values
from jaxalloc._control.violations import ConstraintValues, path_constraints
from jaxalloc._core.host import on_host, xp
from jaxalloc._core.jaxprs import uses_first_argument
from jaxalloc.solvers._runtime.compiling import by_shapes, kernel

# Room is made for the first number of jumps, or where that is not enough for the second.
_FEW_JUMPS = 384
_MANY_JUMPS = 4096


class Task(NamedTuple):
    """A problem and its structure.

    Attributes:
        problem: what to solve.
        jumps: the times, other than its breakpoints, at which its functions were seen to jump or
            to have a kink, padded with infinity. `None` if they do not depend on time.
        has_jumps: whether any of those is a jump.
        is_state_bound: which path constraints are `state_bounds`, which come last.
        is_path_equality: which are equalities, which come first.
        is_equality: which terminal constraints are equalities, those of the boundary among them.
        kinds: a zero for each constraint. Their numbers are known under a trace too.
    """

    problem: ControlProblem
    jumps: Float[Array, " jumps"] | None
    has_jumps: Bool[Array, ""]
    is_state_bound: Bool[Array, " paths"]
    is_path_equality: Bool[Array, " paths"]
    is_equality: Bool[Array, " terminals"]
    kinds: ConstraintValues

    @property
    def breaks(self) -> Float[Array, " breaks"]:
        """All the times that must be nodes, in no order."""
        given = self.problem.breakpoints
        return given if self.jumps is None else xp.concatenate([given, self.jumps])

    @property
    def counts(self) -> tuple[int, ...]:
        """How many constraints there are of each kind in `Violations`."""
        return tuple(map(len, self.kinds))

    @property
    def free(self) -> int:
        """How many unknowns belong to no one interval."""
        problem = self.problem
        chosen = 0 if problem.initial_bounds is None else len(problem.initial_state)
        return (problem.horizon_bounds is not None) + chosen

    def without_problem(self) -> "Task":
        """What derivatives are given beside the problem, so that it has none of its own."""
        return self._replace(problem=None)  # type: ignore[arg-type]

    def by_kind(self, path: Array, terminal: Array) -> ConstraintValues:
        """Split what the programme holds for its path and its terminal constraints."""
        _, at_end, below, equalities, _ = self.counts
        on_the_way = (path[..., equalities:], path[..., :equalities])
        at_the_end = (
            terminal[:at_end],
            terminal[at_end : at_end + below],
            terminal[at_end + below :],
        )
        return ConstraintValues.of(on_the_way, at_the_end)

    def no_constraints(self, times: int) -> ConstraintValues:
        """A zero for each constraint, and for one on the path at so many times."""
        zeros: Any = np.zeros
        return self.by_kind(zeros((times, len(self.is_state_bound))), zeros(len(self.is_equality)))


def survey(problem: ControlProblem, keeps_shapes: bool = False) -> Task:
    """Count the problem's constraints, and look for jumps in time: if it may, for very many."""
    task = outline(problem)
    if task.jumps is None:
        return task
    jumps, has_jumps = _find_jumps(problem, task.jumps)
    if np.isfinite(jumps).sum() > _FEW_JUMPS / 2 and not keeps_shapes:
        jumps, has_jumps = _find_jumps(problem, np.zeros(_MANY_JUMPS))
    return task._replace(jumps=jumps, has_jumps=has_jumps)


@kernel
def _find_jumps(problem: ControlProblem, room: Any) -> tuple[Array, Array]:
    return jumps_in_time(problem, len(room), with_kinks=True)


def outline(problem: ControlProblem) -> Task:
    """The task as far as the problem's shapes tell it, which is without any jump."""
    return _outline(problem)._replace(problem=problem)


@by_shapes
def _outline(problem: ControlProblem) -> Task:
    with on_host(False):
        program, (_, *shapes) = jax.make_jaxpr(_functions, return_shape=True)(np.zeros(()), problem)
    kinds = ConstraintValues.of(*jax.tree.map(lambda like: np.zeros(like.shape), shapes))
    unequal, at_end, below, equal, between_ends = map(len, kinds)
    depends_on_time = uses_first_argument(program.jaxpr)

    bounds = 0 if problem.state_bounds is None else 2 * problem.initial_state.size
    arrays: dict[str, Any] = {
        "jumps": np.full(_FEW_JUMPS, np.inf) if depends_on_time else None,
        "has_jumps": np.zeros((), bool),
        "is_state_bound": np.repeat([False, True], [equal + unequal - bounds, bounds]),
        "is_path_equality": np.repeat([True, False], [equal, unequal]),
        "is_equality": np.repeat([True, False, True], [at_end, below, between_ends]),
    }
    return Task(problem=problem, kinds=kinds, **arrays)


def _functions(time: Array, problem: ControlProblem) -> tuple:
    arguments = (problem, time, problem.initial_state, jnp.zeros(problem.controls))
    terminal = terminal_values(problem, problem.initial_state, problem.initial_state)
    return rates(*arguments), path_constraints(*arguments), terminal
