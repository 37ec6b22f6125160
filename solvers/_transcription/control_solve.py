"""Solve a `ControlProblem` by direct transcription."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxalloc._checks import is_staged
from jaxalloc._control import ControlProblem, is_constrained, is_plain, state_size
from jaxalloc._derivatives import first_order_only, held
from jaxalloc._errors import InputError
from jaxalloc._policies.schedule import LinearSchedule, Schedule
from jaxalloc._simulate import simulate
from jaxalloc._status import Status
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._compiling import compiled
from jaxalloc.solvers._transcription.collocation import refine
from jaxalloc.solvers._transcription.collocation.guess import guessed_controls
from jaxalloc.solvers._transcription.collocation.interior_point import choose
from jaxalloc.solvers._transcription.collocation.program import SIDES
from jaxalloc.solvers._transcription.collocation.refine import VIOLATION, Search, Targets
from jaxalloc.solvers._transcription.collocation.results import Results, read
from jaxalloc.solvers._transcription.collocation.scaling import measure_sizes
from jaxalloc.solvers._transcription.collocation.sensitivity import (
    bounds_term,
    lagrangian,
    quadratic_value,
)
from jaxalloc.solvers._transcription.collocation.start import Earlier, begin, grow, restore
from jaxalloc.solvers._transcription.control import ControlModel
from jaxalloc.solvers._transcription.control_check import Check, check
from jaxalloc.solvers._transcription.control_solution import ControlSolution, Multipliers
from jaxalloc.solvers._transcription.envelope import npv_change, with_gradient
from jaxalloc.solvers._transcription.mesh import first_nodes
from jaxalloc.solvers._transcription.optimum import final_status, optimise
from jaxalloc.solvers._transcription.settings import Choices, Settings
from jaxalloc.solvers._transcription.warm_start import resumed

_FIRST_ORDER = (
    "With an optax optimiser, the npv of a ControlProblem has no second derivative. Leave out the "
    "optimiser: the default method gives one."
)
# The sizes of mesh, for constant and for linear controls. Each size has to be compiled.
_INTERVALS = {1: (64, 256, 1024), 2: (32, 128, 512)}
_TRIES = 3
_UNMET = (
    Status.infeasible_path_inequality,
    Status.infeasible_terminal_equality,
    Status.infeasible_terminal_inequality,
)


class _Integrator(eqx.Module):
    """A diffrax solver as an argument that `jit` takes."""

    solver: Any = eqx.field(static=True)


class _Verdict(NamedTuple):
    """A solution without its problem, and whether diffrax disagrees with the collocation."""

    solution: ControlSolution
    is_inexact: Bool[Array, ""]
    can_improve: Bool[Array, ""]


def solve_control(
    problem: ControlProblem, choices: Choices, earlier: Any, progress: Progress | None
) -> ControlSolution:
    """The best controls: piecewise constant for plain shares, and else piecewise linear."""
    fixed, settings = held(problem._for_jit()), Settings(choices, 5e-6)
    schedule = resumed(earlier, ControlSolution, "states", problem.controls, fixed.initial_state)
    if choices.optimiser is not None:
        return _solve_by_optax(problem, settings, choices.integrator, schedule, progress)
    start = schedule and Earlier(
        *schedule,
        *held((earlier.costates, earlier.multipliers, earlier.horizon - earlier.policy.times[-1])),
    )
    sizes = _INTERVALS[1 if is_plain(problem) else 2]
    accuracy = VIOLATION if is_constrained(problem) else settings.tolerance
    targets = Targets(settings.tolerance, np.float64(accuracy), settings.max_steps)
    integrator = _Integrator(choices.integrator)
    if is_staged(fixed, start):
        search, verdict = _on_one_mesh(fixed, begin(fixed, start, sizes[1]), targets, integrator)
    else:
        search, verdict = _on_growing_meshes(fixed, start, sizes, targets, integrator, progress)
    results = (search, verdict.solution.multipliers.control_bounds)
    orders = (lagrangian, quadratic_value)
    return with_gradient(verdict.solution, problem, lambda: npv_change(problem, results, orders))


def _on_growing_meshes(
    problem: ControlProblem,
    start: Earlier | None,
    sizes: tuple[int, ...],
    targets: Targets,
    integrator: _Integrator,
    progress: Progress | None,
) -> tuple[Search, _Verdict]:
    search, solved = begin(problem, start, sizes[0]), None
    for place, intervals in enumerate(sizes):
        if progress is not None:
            progress(place / len(sizes), f"training on {intervals} intervals")
        if place:
            search = grow(problem, search, intervals)
        for _ in range(_TRIES):
            search = refine.refine(problem, search, targets)
            verdict = _conclude(problem, search, targets, integrator)
            if integrator.solver is None and np.isnan(verdict.solution.npv):
                integrator = _Integrator(diffrax.Kvaerno5())
                verdict = _conclude(problem, search, targets, integrator)
            # A search that is lost later has not shown the problem to be infeasible.
            solved = (search, verdict) if search.solved else solved
            result = solved or (search, verdict)
            if not verdict.can_improve:
                return result
            if not search.solved:
                search = restore(problem, search, verdict.solution.states)
            elif verdict.is_inexact and float(search.error) <= 1:
                targets = targets._replace(accuracy=targets.accuracy / 30)
            else:
                break
        # A finer mesh may save a lost search, unless it is the constraints that cannot be met.
        if not search.solved and (place or is_constrained(problem)):
            break
    return result


@jax.jit
def _on_one_mesh(
    problem: ControlProblem, search: Search, targets: Targets, integrator: _Integrator
) -> tuple[Search, _Verdict]:
    """Under a trace the size cannot depend on the values, so one generous mesh is used."""

    def again(carry: tuple[Search, _Verdict, Array]) -> tuple[Search, _Verdict, Array]:
        search, verdict, tries = carry
        restored = restore(problem, search, verdict.solution.states)
        search = choose((tries > 0) & ~search.solved, restored, search)
        tighter = targets._replace(accuracy=targets.accuracy / 30.0**tries)
        search = refine.refine(problem, search, tighter)
        return search, _conclude(problem, search, targets, integrator), tries + 1

    def goes_on(carry: tuple[Search, _Verdict, Array]) -> Array:
        _, verdict, tries = carry
        return (tries == 0) | verdict.can_improve & (tries < _TRIES)

    shapes = jax.eval_shape(_conclude, problem, search, targets, integrator)
    blank = jax.tree.map(jnp.zeros_like, shapes)
    return jax.lax.while_loop(goes_on, again, (search, blank, jnp.array(0)))[:2]


@compiled
def _conclude(
    problem: ControlProblem, search: Search, targets: Targets, integrator: _Integrator
) -> _Verdict:
    results, sizes, (nodes, unknowns, *_) = read(problem, search), search.sizes, search.path
    units = jnp.append(sizes.unknowns.states, search.scale)
    seen = check(problem, results.nodes, results.controls, units, integrator.solver)
    if is_constrained(problem):
        sizes = measure_sizes(problem, nodes, unknowns, sizes.unknowns)[0]
    parts = jnp.split(sizes.terminal, [len(seen.violations.terminal_equality)])
    pairs = zip(seen.violations, (sizes.path, *parts), strict=True)
    worst = jnp.stack([(broken / unit).max(initial=0.0) for broken, unit in pairs])
    is_broken = ~(worst.max() <= VIOLATION)
    is_inexact = is_broken | ~(
        abs(seen.npv - search.value) <= 10 * targets.tolerance * search.scale
    )

    is_met = search.solved & ~is_inexact & (search.shortfall <= targets.tolerance)
    status = Status.where(is_met, Status.converged, Status.not_converged)
    # No mesh mends a constraint that is broken at the points, or by the initial state.
    is_spent = search.steps >= targets.max_steps
    is_infeasible = is_broken & (search.excess > VIOLATION / 10) & ~is_spent
    for place, unmet in enumerate(_UNMET):
        status = Status.where(is_infeasible & (jnp.argmax(worst) == place), unmet, status)
    solution = _solution(problem, results, seen, status, search.scale * targets.tolerance)
    solution = dataclasses.replace(
        solution, estimated_shortfall=search.shortfall, steps=search.steps, violation=worst.max()
    )
    is_marginal = is_infeasible & (search.excess < 1e-3)
    can_improve = ((solution.status == Status.not_converged) | is_marginal) & search.solved
    can_improve |= ~search.solved & seen.fine & problem._is_valid()
    return _Verdict(solution, is_inexact, can_improve & ~is_spent)


def _solution(
    problem: ControlProblem, results: Results, seen: Check, status: Status, allowed: Array
) -> ControlSolution:
    """`allowed` is how much of the NPV may lie beyond the end of an endless mesh."""
    nodes, controls, zero = results.nodes, results.controls, jnp.zeros(())
    policy: Schedule | LinearSchedule = Schedule(nodes[:-1], controls[:, 0])
    if not is_plain(problem):
        policy = LinearSchedule(nodes[:-1], controls[:, 0], controls[:, 1], nodes[-1])
    integration = Status.where(seen.tail <= allowed, Status.converged, Status.truncated)
    integration = Status.where(seen.fine, integration, Status.integration_failed)
    return ControlSolution(
        problem=None,  # type: ignore[arg-type]
        status=final_status(problem._is_valid(), integration, status),
        npv=jnp.where(seen.fine, seen.npv, jnp.nan),
        upper_bound=zero + jnp.inf,
        policy=policy,
        states=seen.states,
        costates=results.costates,
        switching_values=results.switching_values,
        optimality_gap=results.optimality_gap,
        estimated_shortfall=zero,
        steps=jnp.zeros((), int),
        horizon=zero + jnp.inf if problem.horizon is None else nodes[-1],
        multipliers=results.multipliers,
        violations=seen.violations,
        violation=zero,
    )


def _solve_by_optax(
    problem: ControlProblem, settings: Settings, integrator: Any, start: Any, progress: Any
) -> ControlSolution:
    if not is_plain(problem):
        raise InputError(
            "An optax optimiser trains shares, and cannot honour control_bounds, horizon_bounds "
            "or constraints. Leave out the optimiser: the default method does."
        )
    fixed = held(problem)
    model, start = _for_optax(fixed, start, integrator)
    optimum = optimise(model, settings, start, progress)
    solution = _score(model, optimum, settings.tolerance)

    def value() -> Array:
        npv = simulate(problem, solution.policy, times=[], integrator=integrator, throw=False).npv
        npv += bounds_term(problem, solution.multipliers.control_bounds)
        return first_order_only(npv, _FIRST_ORDER)

    return with_gradient(solution, problem, value)


@eqx.filter_jit
def _for_optax(problem: ControlProblem, start: Any, integrator: Any) -> tuple[ControlModel, Any]:
    """The model and a start that is a little uneven, since a symmetric one may be a saddle."""
    model = ControlModel(problem, integrator)
    nodes = first_nodes(model, 32)
    nodes, shares = start or (nodes, jax.vmap(partial(guessed_controls, problem))(nodes[:-1]))
    uneven = 1 + 0.1 * jnp.cos(jnp.arange(problem.controls) ** 2 + nodes[:-1, None] / model.end)
    return model, (nodes, model.feasible(shares * uneven))


@jax.jit
def _score(model: ControlModel, optimum: Any, tolerance: Array) -> ControlSolution:
    problem, nodes, controls = model.problem, optimum.nodes, optimum.shares[:, None]
    scale = model.scale(optimum.value)
    seen = check(problem, nodes, controls, jnp.append(state_size(problem), scale), model.integrator)
    excess = (optimum.switching_values - optimum.price[:, None]) * model.volumes(nodes)[:, None]
    limits, none = jnp.maximum(SIDES * excess[:, None], 0.0).sum(0), jnp.zeros(0)
    multipliers = Multipliers(jnp.zeros((len(controls), 0)), none, none, limits, jnp.zeros(2))
    results = Results(
        nodes,
        controls,
        optimum.costates,
        optimum.switching_values,
        optimum.optimality_gap,
        multipliers,
    )
    solution = _solution(problem, results, seen, optimum.status, tolerance * scale)
    return dataclasses.replace(solution, estimated_shortfall=optimum.shortfall, steps=optimum.steps)
