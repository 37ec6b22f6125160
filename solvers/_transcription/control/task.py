"""A `ControlProblem`, with what is found out about it once, before any search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxalloc._control import ControlProblem, path_values, rates, terminal_values
from jaxalloc._host import on_host, xp
from jaxalloc.solvers._transcription.control.jumps import find_jumps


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


def survey(problem: ControlProblem) -> Task:
    """Count the problem's constraints, and look for jumps in time."""
    with on_host(False):
        traced = _functions.trace(np.zeros(()), problem)
    _, paths, (equalities, inequalities) = traced.out_info
    program = traced.jaxpr.jaxpr
    used = [*program.outvars, *(value for step in program.eqns for value in step.invars)]
    depends_on_time = any(value is program.invars[0] for value in used)

    bounds = 0 if problem.state_bounds is None else 2 * len(problem.initial_state)
    return Task(
        problem=problem,
        jumps=find_jumps(problem) if depends_on_time else None,
        is_state_bound=xp.arange(paths.size) >= paths.size - bounds,
        is_equality=xp.arange(equalities.size + inequalities.size) < equalities.size,
        equalities=xp.zeros(equalities.size),
    )


@jax.jit
def _functions(time: Array, problem: ControlProblem) -> tuple:
    arguments = (problem, time, problem.initial_state, jnp.zeros(problem.controls))
    terminal = terminal_values(problem, problem.initial_state)
    return rates(*arguments), path_values(*arguments), terminal
