"""Solve a `Problem` by transcription: choose the method, search, and score the schedule found."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxalloc._core.checks import is_traced
from jaxalloc._core.derivatives import held
from jaxalloc._core.status import Status
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval, usual_npv
from jaxalloc._creators.problem import (
    Problem,
    anonymous,
    has_ratios,
    is_narrow,
    limit_fields_in_numpy,
    usual_shares,
)
from jaxalloc._limits.limits import member_limits
from jaxalloc._limits.shares import SUM_ROUNDING
from jaxalloc._policies.schedule import Schedule
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._runtime.compiling import compiled
from jaxalloc.solvers._transcription.creators.cohorts import split_types
from jaxalloc.solvers._transcription.creators.few.optimise import optimise_few
from jaxalloc.solvers._transcription.creators.integration import integrated_npv
from jaxalloc.solvers._transcription.creators.many.optimise import only_schedule, optimise_many
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.creators.npv_derivatives import VALUE_MODELS
from jaxalloc.solvers._transcription.creators.solution import TranscriptionSolution, mean_by_entry
from jaxalloc.solvers._transcription.creators.tuning import METHOD, SCORING
from jaxalloc.solvers._transcription.creators.two_starts import from_two_starts, needs_two_starts
from jaxalloc.solvers._transcription.envelope import npv_change, with_gradient
from jaxalloc.solvers._transcription.mesh import first_nodes
from jaxalloc.solvers._transcription.optimum import final_status
from jaxalloc.solvers._transcription.settings import Choices, Settings
from jaxalloc.solvers._transcription.warm_start import resumed

# The progress shown once only the scoring is left.
_SEARCH_DONE = 0.95


@compiled
def creator_model(problem: Problem, period: Any) -> CreatorModel:
    """The problem on a mesh."""
    return CreatorModel(problem, period)


@jax.jit
def usual_schedule(model: CreatorModel) -> tuple[Nodes, PerInterval]:
    """Usual shares throughout, as a start under diminishing returns.

    Far below its usual traffic a creator may win nothing, and no small step would lead back.
    """
    nodes = first_nodes(model, METHOD.start_intervals)
    return nodes, jnp.tile(model.feasible(usual_shares(model.problem)), (len(nodes) - 1, 1))


def has_many(problem: Problem) -> bool:
    """Whether a problem is better solved by differential dynamic programming."""
    return problem.size > METHOD.few or is_narrow(problem) or _is_all_but_linear(problem)


def _is_all_but_linear(problem: Problem) -> bool:
    """Whether creators are capped, and are known to win followers at a rate that hardly changes.

    The interior-point method has no curvature to go by there, and would refine for minutes.
    """
    if problem.max_ratio is None or problem.growth is not None or is_traced(problem):
        return False
    given = jax.device_get(anonymous(problem))
    _, cap = member_limits(limit_fields_in_numpy(problem), problem.size)
    views = cap * np.max(given.traffic) / given.discount_rate
    filled = views * given.conversion * given.capability / given.capacity
    return not np.any(given.word_of_mouth) and bool(filled.max() < METHOD.hardly_filled)


def has_no_choice(floor: Array, cap: Array) -> bool:
    """Whether the limits are known to allow one set of shares only."""
    if is_traced(floor, cap):
        return False
    floors_take_all = np.asarray(floor).sum() >= 1 - SUM_ROUNDING
    caps_leave_none = np.asarray(cap).sum() <= 1 + SUM_ROUNDING
    return bool(floors_take_all or caps_leave_none)


def default_tolerance(problem: Problem, by_optax: bool = False) -> float:
    """The shortfall to aim for, where the user names none."""
    tolerance = METHOD.tolerance_per_creator * max(problem.size, METHOD.counted_at_least)
    if has_ratios(problem):
        tolerance *= METHOD.loosening_under_ratios
    if by_optax:
        return min(METHOD.loosening_for_optax * tolerance, METHOD.loosest_for_optax)
    if has_many(problem):
        return (
            METHOD.tolerance_for_many_under_ratios
            if has_ratios(problem)
            else METHOD.tolerance_for_many
        )
    return min(tolerance, METHOD.loosest_for_few)


def solve_creators(
    problem: Problem,
    choices: Choices,
    warm_start: Any,
    progress: Progress | None,
    period: Array | None,
) -> TranscriptionSolution:
    """The best schedule. Members of a type are listed apart, unless they are to be split evenly."""
    if problem.count is None or problem.types == "even":
        return _solve_evenly(problem, choices, warm_start, progress, period)
    apart, entry = split_types(anonymous(problem), held(problem.count))
    earlier = getattr(warm_start, "members", None) or warm_start
    members = _solve_evenly(apart, choices, earlier, progress, period)
    whole = _by_entry(held(problem), held(members), entry)
    return with_gradient(whole, problem, lambda: members.npv, members=members)


def _solve_evenly(
    problem: Problem,
    choices: Choices,
    earlier: Any,
    progress: Progress | None,
    period: Array | None,
) -> TranscriptionSolution:
    fixed = held(anonymous(problem))
    model = creator_model(fixed, held(period))
    settings = Settings(choices, default_tolerance(problem, choices.optimiser is not None))
    start = resumed(earlier, TranscriptionSolution, "followers", problem.size, fixed.followers)
    if start is None and problem.diminishing_returns is not None:
        start = usual_schedule(model)
    is_forced = has_no_choice(model.floor, model.cap)
    by_ddp = has_many(problem) and choices.optimiser is None
    if is_forced:
        optimum = only_schedule(model)
        if choices.optimiser is not None:
            optimum = optimum._replace(losses=jnp.zeros(0))
    elif by_ddp:
        optimum = optimise_many(model, settings, start, progress)
    elif start is None and needs_two_starts(fixed):
        optimum = from_two_starts(model, settings, progress)
    else:
        optimum = optimise_few(model, settings, start, progress)

    if progress is not None:
        progress(_SEARCH_DONE, "integrating the schedule")
    schedule = Schedule(optimum.nodes[:-1], optimum.shares)
    integration = Status.converged
    if is_forced and _is_usual(fixed, optimum.shares[0]):
        # By the same quadrature as `usual_npv`, so that the gain is exactly zero.
        npv = usual_npv(fixed)
    elif problem.growth is not None and not by_ddp:
        # A law of the user's own may be stiff, and `simulate` then takes implicit steps.
        npv, integration = _simulated_npv(fixed, schedule, choices.integrator)
    else:
        npv, integration = _scored(model, optimum.nodes, optimum.shares, settings)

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
        losses=optimum.losses,
        _usual_npv=model.baseline if has_ratios(fixed) and not is_forced else None,
    )
    results = (schedule, optimum.switching_values, optimum.price)
    return with_gradient(
        solution, problem, lambda: npv_change(anonymous(problem), results, VALUE_MODELS)
    )


def _is_usual(problem: Problem, shares: Array) -> bool:
    if problem.usual_traffic is None:
        return False
    return np.allclose(shares, usual_shares(problem), rtol=0, atol=SUM_ROUNDING)


def _simulated_npv(problem: Problem, schedule: Schedule, integrator: Any) -> tuple[Array, Status]:
    from jaxalloc._simulation.simulate import simulate  # Loads diffrax.

    path = simulate(
        problem,
        schedule,
        times=[],
        tolerance=SCORING.tightest_tolerance,
        integrator=integrator,
        throw=False,
    )
    return path.npv, path.status


def scoring_tolerance(settings: Settings) -> Array:
    """The integrator's tolerance for the NPV that is reported."""
    return jnp.clip(settings.tolerance**2, SCORING.tightest_tolerance, SCORING.loosest_tolerance)


@compiled
def _scored(
    model: CreatorModel, nodes: Nodes, shares: PerInterval, settings: Settings
) -> tuple[Array, Status]:
    """A schedule's NPV by diffrax, and whether the integration succeeded."""
    npv = integrated_npv(model, nodes, shares, scoring_tolerance(settings), settings.integrator)
    return npv, Status.where(jnp.isfinite(npv), Status.converged, Status.integration_failed)


@jax.jit
def _status(problem: Problem, integration: Status, optimisation: Status) -> Status:
    return final_status(problem._is_valid(), integration, optimisation)


def _by_entry(
    problem: Problem, members: TranscriptionSolution, entry: np.ndarray
) -> TranscriptionSolution:
    """Gather the members of each type. Its values are those of its most valuable member."""
    shares = jax.ops.segment_sum(members.policy.shares.T, entry, problem.size).T
    whole = dataclasses.replace(
        members, problem=problem, members=members, member_entry=jnp.asarray(entry)
    )
    return dataclasses.replace(
        whole,
        policy=Schedule(members.policy.times, shares),
        followers=mean_by_entry(members.followers, members, whole),
        costates=mean_by_entry(members.costates, members, whole),
        switching_values=jax.ops.segment_max(members.switching_values.T, entry, problem.size).T,
    )
