"""Solve a problem by direct transcription."""

import dataclasses
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxalloc._control import ControlProblem, is_valid_control
from jaxalloc._control_simulate import simulate_control
from jaxalloc._errors import InputError
from jaxalloc._flow import PerInterval
from jaxalloc._numerics import tangent
from jaxalloc._policies.schedule import Schedule
from jaxalloc._problem import Problem, anonymous, has_ratios, is_narrow, share_limits
from jaxalloc._problem_checks import is_traced, is_valid
from jaxalloc._simulate import simulate
from jaxalloc._status import Status
from jaxalloc.solvers._transcription.cohorts import split_types
from jaxalloc.solvers._transcription.compiling import compiled
from jaxalloc.solvers._transcription.control import ControlModel
from jaxalloc.solvers._transcription.creators import CreatorModel
from jaxalloc.solvers._transcription.envelope import limits_term, moving_nodes, without_derivative
from jaxalloc.solvers._transcription.many import optimise_many, value_on_halves
from jaxalloc.solvers._transcription.model import Nodes
from jaxalloc.solvers._transcription.optimum import Progress, optimise
from jaxalloc.solvers._transcription.solution import (
    ControlSolution,
    TranscriptionSolution,
    mean_by_entry,
)

_SCORING = 1e-12  # so that no error of integration lifts a schedule above the optimum
# Beyond so many creators, differential dynamic programming takes over from the interior-point
# method. That one reorders launches, which narrow limits leave little need for.
_FEW = 1000
creator_model = jax.jit(lambda problem, period: CreatorModel(problem, period))
_control_model = jax.jit(lambda problem: ControlModel(problem))


def has_many(problem: Problem) -> bool:
    """Whether a problem is better solved by differential dynamic programming."""
    return problem.size > _FEW or is_narrow(problem)


def default_tolerance(problem: Problem) -> float:
    """Looser for many creators: each launch needs nodes, and each matters less."""
    if has_many(problem):
        return 1e-3 if has_ratios(problem) else 3e-3
    return min(5e-7 * max(problem.size, 10) * (10 if has_ratios(problem) else 1), 5e-4)


@overload
def transcribe(problem: Problem, **options: Any) -> TranscriptionSolution: ...
@overload
def transcribe(problem: ControlProblem, **options: Any) -> ControlSolution: ...
def transcribe(  # type: ignore[misc]
    problem: Problem | ControlProblem,
    *,
    tolerance: float | None = None,
    warm_start: Any = None,
    progress: Progress | None = None,
    period: Array | None = None,
) -> TranscriptionSolution | ControlSolution:
    """The best piecewise constant shares. This never throws.

    The arguments are those of `solve`, and the `period` that a plan needs to be accurate for.
    """
    if isinstance(problem, ControlProblem):
        return _solve_control(problem, tolerance, warm_start, progress)
    if problem.count is None or problem.types == "even":
        found = _solve_creators(anonymous(problem), tolerance, warm_start, progress, period)
        return dataclasses.replace(found, problem=problem)
    apart, entry = split_types(problem, _held(problem.count))
    earlier = getattr(warm_start, "members", None) or warm_start
    return _by_entry(problem, _solve_creators(apart, tolerance, earlier, progress, period), entry)


def _solve_creators(
    problem: Problem,
    tolerance: float | None,
    earlier: Any,
    progress: Progress | None,
    period: Array | None,
) -> TranscriptionSolution:
    """Solve with types split evenly."""
    fixed = _held(problem)
    model = creator_model(fixed, _held(period))
    start = _warm(earlier, TranscriptionSolution, problem.size, fixed.followers)
    search: Any = optimise_many if has_many(problem) else optimise
    optimum = search(model, tolerance or default_tolerance(problem), start, progress)
    if progress is not None:
        progress(0.95, "integrating the schedule")
    schedule = Schedule(optimum.nodes[:-1], optimum.shares)
    npv, status = _score(fixed, schedule, optimum.value, optimum.status)
    solution = TranscriptionSolution(  # type: ignore[call-arg]
        problem=fixed,
        status=status,
        npv=npv,
        index=None,
        policy=schedule,
        followers=optimum.states,
        costates=optimum.costates,
        switching_values=optimum.switching_values,
        price=optimum.price,
        optimality_gap=optimum.optimality_gap,
        estimated_shortfall=optimum.shortfall,
        steps=optimum.steps,
    )
    if not is_traced(problem):
        return solution
    refused = without_derivative(dataclasses.replace(solution, problem=None), problem)  # type: ignore[arg-type]
    npv = solution.npv + tangent(
        lagrangian(problem, schedule, optimum.switching_values, optimum.price)
    )
    return dataclasses.replace(refused, problem=problem, npv=npv)


def _solve_control(
    problem: ControlProblem, tolerance: float | None, earlier: Any, progress: Progress | None
) -> ControlSolution:
    fixed = _held(problem)
    start = _warm(earlier, ControlSolution, problem.controls, fixed.initial_state)
    optimum = optimise(_control_model(fixed), tolerance or 5e-6, start, progress)
    if progress is not None:
        progress(0.95, "integrating the schedule")
    schedule = Schedule(optimum.nodes[:-1], optimum.shares)
    path = simulate_control(problem, schedule, times=np.zeros(0), throw=False)
    solution = ControlSolution(
        problem=problem,
        status=_status(is_valid_control(fixed), path.status, optimum.status),
        npv=path.npv,
        upper_bound=jnp.asarray(np.inf),
        policy=schedule,
        states=optimum.states,
        costates=optimum.costates,
        switching_values=optimum.switching_values,
        optimality_gap=optimum.optimality_gap,
        estimated_shortfall=optimum.shortfall,
        steps=optimum.steps,
    )
    if not is_traced(problem):
        return solution
    refused = without_derivative(dataclasses.replace(solution, problem=None), problem)  # type: ignore[arg-type]
    npv = path.npv + tangent(
        limits_term(ControlModel(problem), schedule, optimum.switching_values, optimum.price)
    )
    return dataclasses.replace(refused, problem=problem, npv=npv)


@compiled
def _score(
    problem: Problem, schedule: Schedule, npv: Array, search: Status
) -> tuple[Array, Status]:
    """The schedule's NPV and the status. For many creators the closed flow's value stands."""
    integration = Status.converged
    if not has_many(problem):
        path = simulate(problem, schedule, times=np.zeros(0), tolerance=_SCORING, throw=False)
        npv, integration = path.npv, path.status
    floor, cap = share_limits(problem)
    valid = is_valid(problem) & (floor.sum() <= 1 + 1e-12) & (cap.sum() >= 1 - 1e-12)
    return npv, _status(valid & jnp.all(floor <= cap), integration, search)


@jax.jit
def lagrangian(problem: Problem, schedule: Schedule, values: Array, price: Array) -> Array:
    """What has the optimal NPV's gradient in the problem, given a solution's switching values."""
    model = CreatorModel(problem)
    nodes = moving_nodes(model, schedule.times)
    if has_many(problem):
        value = sum(part.sum() for part in value_on_halves(model, nodes, schedule.shares))
    else:
        value = model.rewards(nodes, schedule.shares).sum()
    return value + limits_term(model, schedule, values, price)


def _by_entry(
    problem: Problem, members: TranscriptionSolution, entry: np.ndarray
) -> TranscriptionSolution:
    """Gather the members of each type. Its values are those of its most valuable member."""
    times, shares = members.policy.times, members.policy.shares
    whole = dataclasses.replace(
        members, problem=problem, members=members, member_entry=jnp.asarray(entry)
    )
    return dataclasses.replace(
        whole,
        policy=Schedule(times, jax.ops.segment_sum(shares.T, entry, problem.size).T),
        followers=mean_by_entry(members.followers, members, whole),
        costates=mean_by_entry(members.costates, members, whole),
        switching_values=jax.ops.segment_max(members.switching_values.T, entry, problem.size).T,
    )


def _warm(
    earlier: Any, kind: type, controls: int, state: Array
) -> tuple[Nodes, PerInterval] | None:
    """An earlier schedule, from the time when its state was nearest to the present one."""
    if earlier is None:
        return None
    if not isinstance(earlier, kind):
        raise InputError(
            f"warm_start is a {type(earlier).__name__}; give a {kind.__name__}, which is what "
            "solve(..., method='transcription') returns for this kind of problem."
        )
    path: Any = earlier.states if isinstance(earlier, ControlSolution) else earlier.followers  # type: ignore[attr-defined]
    schedule: Any = earlier.policy  # type: ignore[attr-defined]
    if (schedule.shares.shape[1], path.shape[1]) != (controls, len(state)):
        raise InputError(
            f"warm_start has {schedule.shares.shape[1]} shares and {path.shape[1]} states, but "
            f"the problem has {controls} and {len(state)}. Leave it out when creators come or go."
        )
    return _shifted(*_held((schedule.times, schedule.shares, path)), state)


@jax.jit
def _shifted(
    times: Array, shares: PerInterval, path: Array, state: Array
) -> tuple[Nodes, PerInterval]:
    size = jnp.abs(path).max(0) + 1e-300
    ahead, legs = (state - path[:-1]) / size, jnp.diff(path, axis=0) / size
    along = jnp.clip((ahead * legs).sum(1) / ((legs**2).sum(1) + 1e-300), 0, 1)
    distance = ((ahead - along[:, None] * legs) ** 2).sum(1)
    # Once the state has come to rest every time is as near, and the first leaves most to use.
    leg = jnp.argmax(distance <= 1.01 * distance.min() + 1e-8)
    now = times[leg] + along[leg] * (times[leg + 1] - times[leg])
    return jnp.maximum(jnp.append(times, 2 * times[-1]) - now, 0.0), shares


def _held(tree: Any) -> Any:
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def _status(valid: Array, integration: Status, search: Status) -> Status:
    status = Status.where(integration == Status.converged, search, integration)
    return Status.where(valid, status, Status.invalid_problem)
