"""Solve a problem with thresholds or kinks, by `smoothing` them less and less.

Newton's method cannot see a jump in the state, and cannot come to rest on a kink. So each smoothed
problem starts the next, until the controls stop gaining on the problem as it was given.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxalloc._control import ControlProblem, is_constrained, rates
from jaxalloc._control_values import generic_point
from jaxalloc._host import on_host, xp
from jaxalloc._jaxprs import may_jump
from jaxalloc._numerics import TINY
from jaxalloc._status import Status
from jaxalloc._switches import crosses_jump
from jaxalloc.solvers._compiling import kernel
from jaxalloc.solvers._transcription.control.check import integrate_controls
from jaxalloc.solvers._transcription.control.curves import Polynomials
from jaxalloc.solvers._transcription.control.smoothing import (
    Widths,
    distances_to_switches,
    smoothed,
)
from jaxalloc.solvers._transcription.control.solution import ControlOptimum, ControlSolution
from jaxalloc.solvers._transcription.settings import Settings

# The widths, as parts of how far the first path gets from each switch. The first is so wide that a
# threshold pulls on a path that does not reach it.
_NARROWING = 0.3
_WIDTHS = _NARROWING ** np.arange(1, 14)
# Newton's method loses a kink that is narrower than about a tenth of this. So unless the user names
# a tolerance, narrowing aims at the default one, but has converged at this one.
SMOOTHED_TOLERANCE = 1e-4
# So many smoothed problems may fail to converge.
_MOST_FAILURES = 2
# NPVs within so many tolerances are the same.
_SAME = 3
# The smoothed NPV must be within this part of the true one.
_NEAR = 1e-2
# Constraints still hold on a true path that keeps this near to the smoothed one, in its own sizes.
_DRIFT = 1e-5
_UNSEEN_JUMP = (
    "The dynamics or the reward jump along this solution's path, and the solver could not smooth "
    "that jump, so better controls may exist. Write a threshold as a comparison or with "
    "`jnp.where`, or put a sigmoid in its place."
)


class Outcome(NamedTuple):
    """A solution, what its derivatives need, and the widths that it was found with."""

    solution: ControlSolution
    found: Any
    widths: Widths


class Switches(NamedTuple):
    """Zero widths for a problem's switches, and whether its functions may jump in the state."""

    widths: Widths
    may_jump: bool


def switches_of(problem: ControlProblem) -> Switches:
    """What the problem's programs show. They are traced once for each problem's shapes."""
    point = (np.zeros(()), np.zeros(len(problem.initial_state)), np.zeros(problem.controls))
    with on_host(False):
        shapes = _distances.trace(problem, *point).out_info
        program = _rewards_and_motion.trace(*point, problem).jaxpr.jaxpr
    is_varied = [place in (1, 2) for place in range(len(program.invars))]
    widths = jax.tree.map(lambda like: np.zeros(like.shape), shapes)
    return Switches(widths, may_jump(program, is_varied))


def through_switches(
    problem: ControlProblem,
    search: Callable[[ControlProblem, ControlSolution | None], tuple[ControlSolution, Any]],
    settings: Settings,
    accepted: float,
) -> Outcome:
    """The better of the plain and the smoothed optimum. `search` may take an earlier solution.

    A smoothed one has converged if the loss to its widths is within the `accepted` part of it.
    """
    no_widths, may_jump = switches_of(problem)
    plain = Outcome(*search(problem, None), no_widths)
    has_converged = bool(plain.solution.status == Status.converged)
    if has_converged and not may_jump:
        return plain
    rounded = (
        _less_and_less(problem, plain.solution, search, settings, accepted) if no_widths else None
    )
    if rounded is not None:
        gain = _gain(rounded.solution.npv, plain.solution.npv) / settings.tolerance
        if not has_converged or gain > _SAME:
            return rounded
    if has_converged and _has_jump(problem, plain.solution._curves):
        if rounded is not None and rounded.solution.status == Status.converged and gain > -_SAME:
            return rounded  # Its derivatives include the jump's.
        warnings.warn(_UNSEEN_JUMP, RuntimeWarning, stacklevel=2)
    return plain


def _less_and_less(
    problem: ControlProblem,
    plain: ControlSolution,
    search: Callable[[ControlProblem, ControlSolution | None], tuple[ControlSolution, Any]],
    settings: Settings,
    accepted: float,
) -> Outcome | None:
    """The last smoothed solution that is feasible, with its true NPV."""
    sizes = _farthest(problem, plain._curves)
    earlier, best, failures = None, None, 0
    for part in _WIDTHS:
        widths = {field: part * size for field, size in sizes.items()}
        solution, found = search(smoothed(problem, widths), earlier)
        if solution.status != Status.converged:
            failures += 1
            if failures > _MOST_FAILURES or (best and best.solution.status == Status.converged):
                break
            continue
        earlier = solution
        true, keeps_constraints = _on_true_problem(problem, solution, settings)
        if not keeps_constraints:
            continue
        # The loss falls at least as fast as the width, so the last gain shows what is left. But
        # controls that rest on their bounds stand still at any width, so the NPVs must meet too.
        loss = np.inf
        if best is not None and abs(_gain(true.npv, solution.npv)) < _NEAR:
            loss = abs(_gain(true.npv, best.solution.npv)) * _NARROWING / (1 - _NARROWING)
        status = Status.converged if loss <= accepted else Status.not_converged
        shortfall = true.estimated_shortfall + loss
        true = dataclasses.replace(true, status=status, estimated_shortfall=shortfall)
        best = Outcome(true, found, widths)
        if loss <= settings.tolerance:
            break
    return best


def _on_true_problem(
    problem: ControlProblem, solution: ControlSolution, settings: Settings
) -> tuple[ControlSolution, bool]:
    """The solution with what its controls do without smoothing, and whether that is feasible."""
    nodes, controls, path = solution._curves
    optimum = ControlOptimum(nodes, controls, path, solution.costates, *[None] * 5)  # type: ignore[arg-type, call-arg]
    sizes = xp.abs(path).max((0, 1))
    units = xp.append(xp.where(sizes > 0, sizes, 1.0), abs(solution.npv) or 1.0)
    true = integrate_controls(
        problem,
        optimum,
        units,
        settings.integrator,
        is_careful=True,
        is_guided=not solution.is_stable,
    )
    checked = dataclasses.replace(
        solution,
        npv=true.npv,
        states=true.states,
        violations=true.violations,
        optima=xp.append(true.npv, solution.optima[1:]),
    )
    keeps_path = true.drift < _DRIFT or not is_constrained(problem)
    return checked, bool(true.succeeded and keeps_path)


def _gain(npv: Array, other: Array) -> float:
    """By what part of the larger one NPV is above another."""
    return float((npv - other) / (max(abs(npv), abs(other)) + TINY))


_distances = jax.jit(distances_to_switches)


@jax.jit
def _rewards_and_motion(
    time: Array, state: Array, controls: Array, problem: ControlProblem
) -> list:
    parameters = problem._parameters
    running = [one for one in (problem.dynamics, problem.reward) if one is not None]
    closing = (
        [] if problem.terminal_reward is None else [problem.terminal_reward(state, parameters)]
    )
    return [*(one(time, state, controls, parameters) for one in running), *closing]


@kernel
def _farthest(problem: ControlProblem, curves: Polynomials) -> Widths:
    """How far a path, or a generic point, gets from each switch before much is discounted."""
    state, controls = generic_point(problem)
    times = jnp.append(curves.nodes[:-1], 0.0)
    states = jnp.concatenate([curves.states[:, -1], state[None]])
    chosen = jnp.concatenate([curves.controls[:, 0], controls[None]])
    found = jax.vmap(_distances, (None, 0, 0, 0))(problem, times, states, chosen)
    discount = jnp.exp(-problem.discount_rate * times)[:, None]
    return {field: jnp.nanmax(discount * rows, axis=0) for field, rows in found.items()}


@kernel
def _has_jump(problem: ControlProblem, curves: Polynomials) -> Array:
    """Whether the dynamics or the reward jump in the state or the controls along a path."""
    size = len(problem.initial_state)

    def in_interval(time: Array, states: Array, knots: Array) -> Array:
        def read(point: Array) -> Array:
            return jnp.append(*rates(problem, time, point[:size], point[size:]))

        return crosses_jump(read, jnp.concatenate([states, knots], axis=1))

    nodes, knots, path = curves
    ends = np.array([0, -1])
    return jax.vmap(in_interval)((nodes[:-1] + nodes[1:]) / 2, path[:, ends], knots[:, ends]).any()
