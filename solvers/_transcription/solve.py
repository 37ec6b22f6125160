"""Solve a problem by direct transcription."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxalloc._derivatives import held
from jaxalloc._flow import FINE
from jaxalloc._interface import AbstractProblem
from jaxalloc._policies.schedule import Schedule
from jaxalloc._problem import Problem, anonymous, has_ratios, is_narrow
from jaxalloc._status import Status
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._compiling import compiled
from jaxalloc.solvers._transcription.cohorts import split_types
from jaxalloc.solvers._transcription.creators import CreatorModel
from jaxalloc.solvers._transcription.envelope import npv_change, with_gradient
from jaxalloc.solvers._transcription.many import optimise_many
from jaxalloc.solvers._transcription.npv_derivatives import lagrangian, quadratic_value
from jaxalloc.solvers._transcription.optimum import Optimum, final_status, optimise
from jaxalloc.solvers._transcription.settings import Choices, Settings
from jaxalloc.solvers._transcription.solution import TranscriptionSolution, mean_by_entry
from jaxalloc.solvers._transcription.warm_start import resumed

_SCORING = 1e-12  # so that no error of integration lifts a schedule above the optimum
# Beyond so many creators, differential dynamic programming takes over from the interior-point
# method. That one reorders launches, which narrow limits leave little need for.
_FEW = 1000


@compiled
def creator_model(problem: Problem, period: Any) -> CreatorModel:
    """The problem on a mesh."""
    return CreatorModel(problem, period)


def has_many(problem: Problem) -> bool:
    """Whether a problem is better solved by differential dynamic programming."""
    return problem.size > _FEW or is_narrow(problem)


def default_tolerance(problem: Problem) -> float:
    """Looser for many creators: each launch needs nodes, and each matters less."""
    if has_many(problem):
        return 1e-3 if has_ratios(problem) else 3e-3
    return min(5e-7 * max(problem.size, 10) * (10 if has_ratios(problem) else 1), 5e-4)


@functools.singledispatch
def transcribe(
    problem: AbstractProblem,
    choices: Choices,
    warm_start: Any,
    progress: Progress | None,
    period: Array | None = None,
) -> Any:
    """The best controls on a mesh, accurate also for the `period` of a plan."""
    from jaxalloc.solvers._transcription.control_solve import solve_control  # Loads diffrax.

    return solve_control(problem, choices, warm_start, progress)  # type: ignore[arg-type]


@transcribe.register
def _transcribe_creators(
    problem: Problem,
    choices: Choices,
    warm_start: Any,
    progress: Progress | None,
    period: Array | None = None,
) -> TranscriptionSolution:
    """Creators meet only in the sum of their shares, which makes far faster steps possible."""
    if problem.count is not None and problem.types != "even":
        apart, entry = split_types(anonymous(problem), held(problem.count))
        earlier = getattr(warm_start, "members", None) or warm_start
        members = _transcribe_evenly(apart, choices, earlier, progress, period)
        whole = _by_entry(*held((problem, members)), entry)
        return with_gradient(whole, problem, lambda: members.npv, members=members)
    return _transcribe_evenly(problem, choices, warm_start, progress, period)


def _transcribe_evenly(
    problem: Problem,
    choices: Choices,
    earlier: Any,
    progress: Progress | None,
    period: Array | None,
) -> TranscriptionSolution:
    fixed = held(anonymous(problem))
    model, settings = (
        creator_model(fixed, held(period)),
        Settings(choices, default_tolerance(problem)),
    )
    start = resumed(earlier, TranscriptionSolution, "followers", problem.size, fixed.followers)
    by_ddp = has_many(problem) and choices.optimiser is None
    optimum = (optimise_many if by_ddp else optimise)(model, settings, start, progress)  # type: ignore[operator]
    if progress is not None:
        progress(0.95, "integrating the schedule")
    schedule = Schedule(optimum.nodes[:-1], optimum.shares)
    npv, integration = optimum.value, Status.converged
    if choices.integrator is not None or (problem.growth is not None and not by_ddp):
        from jaxalloc._simulate import simulate  # Loads diffrax.

        path = simulate(
            fixed,
            schedule,
            times=[],
            tolerance=_SCORING,
            integrator=choices.integrator,
            throw=False,
        )
        npv, integration = path.npv, path.status
    elif not by_ddp:
        npv = _closed_npv(model, optimum)
    solution = TranscriptionSolution(  # type: ignore[call-arg]
        problem=fixed,
        status=_status(fixed, integration, optimum.status),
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
    results = (schedule, optimum.switching_values, optimum.price)
    orders = (lagrangian, quadratic_value)
    return with_gradient(solution, problem, lambda: npv_change(anonymous(problem), results, orders))


@compiled
def _closed_npv(model: CreatorModel, optimum: Optimum) -> Array:
    earned, afterwards = model.integrated(optimum.nodes, optimum.shares, FINE)
    return earned.sum() + afterwards + model.later_advertising(optimum.shares[-1])


@jax.jit
def _status(problem: Problem, integration: Status, optimisation: Status) -> Status:
    return final_status(problem._is_valid(), integration, optimisation)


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
