"""Solve a `ControlProblem` with an optax optimiser, by `shooting`, and check the result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._control.problem import ControlProblem, starting_at
from jaxalloc._control.values import feasible_controls
from jaxalloc._control.violations import (
    ALLOWED_VIOLATION,
    UNMET,
    ConstraintValues,
    worst_of_each_kind,
)
from jaxalloc._core.box import Box
from jaxalloc._core.host import on_host, xp
from jaxalloc._core.numerics import discounted_length
from jaxalloc._core.status import Status
from jaxalloc._core.time_grid import Nodes
from jaxalloc._core.trajectory import Violations
from jaxalloc._limits.shares import fill_best
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.control.check import checked_status, integrate_controls
from jaxalloc.solvers._transcription.control.collocation import start
from jaxalloc.solvers._transcription.control.collocation.guess import at_stages
from jaxalloc.solvers._transcription.control.collocation.program import SIDES
from jaxalloc.solvers._transcription.control.collocation.sensitivity import bounds_term
from jaxalloc.solvers._transcription.control.differentiable import warning_of_jumps
from jaxalloc.solvers._transcription.control.free import (
    by_bound,
    final_time,
    first_state,
)
from jaxalloc.solvers._transcription.control.nodes import timing
from jaxalloc.solvers._transcription.control.shooting.stages import PLACES, Integration, shoot
from jaxalloc.solvers._transcription.control.shooting.training import ShootingSearch
from jaxalloc.solvers._transcription.control.shooting.tuning import SHOOTING
from jaxalloc.solvers._transcription.control.shooting.weights import ControlCourse
from jaxalloc.solvers._transcription.control.sizes import knots_of, mesh_sizes
from jaxalloc.solvers._transcription.control.solution import (
    ControlOptimum,
    ControlSolution,
    Multipliers,
    solution_of,
)
from jaxalloc.solvers._transcription.control.staged import blank_solution
from jaxalloc.solvers._transcription.control.task import Task, outline, survey
from jaxalloc.solvers._transcription.envelope import ValueModels, npv_change, with_gradient
from jaxalloc.solvers._transcription.settings import Settings

# An optax optimiser needs many steps for each further digit.
DEFAULT_TOLERANCE = 1e-3
# A value within this part of its unit from a bound is held by it.
_TOUCHING = 1e-2
# A constraint that is broken by more than this when training has stalled counts as out of reach.
_FAR_FROM_MET = 1e-2
_FIRST_ORDER = (
    "With an optax optimiser, the npv of a ControlProblem has no second derivative. Leave out the "
    "optimiser: the default method gives one."
)


class TrainedPoint(NamedTuple):
    """What the NPV's derivative needs. The nodes are fractions of the horizon."""

    task: Task
    nodes: Nodes
    course: ControlCourse
    integration: Integration
    prices: ConstraintValues


def search(
    problem: ControlProblem,
    warm_start: start.WarmStart | None,
    settings: Settings,
    starts: int | None,
    for_derivatives: bool,
    *,
    intervals: int | None = None,
    progress: Progress | None = None,
) -> tuple[ControlSolution, TrainedPoint]:
    """The solution from one start, and what its derivative needs, padded to any `intervals`."""

    def report(fraction: float, words: str) -> None:
        if progress is not None:
            with on_host(False):
                progress(fraction, words)

    task = survey(problem, keeps_shapes=intervals is not None)
    sizes = mesh_sizes(task, most=intervals)
    if warm_start is None:
        first = start.from_guess(task, sizes[0])
    else:
        first = start.from_solution(task, warm_start, sizes[0])
    trained = ShootingSearch(task, first.iterate, settings, sizes)
    trained.run(report)

    shooting = trained.shooting
    prices = jax.tree.map(
        lambda force, size: force * shooting.scale / size, trained.reached.forces, shooting.sizes
    ).along_path(lambda rows: rows * shooting.time_weights)
    point = TrainedPoint(
        task=task.without_problem(),
        nodes=trained.nodes,
        course=trained.reached.course,
        integration=shooting.integration,
        prices=prices,
    )
    solution = _checked(trained, _optimum(trained, prices))
    return solution, point if intervals is None else _padded(point, intervals)


def blank(
    problem: ControlProblem, settings: Settings, starts: int | None, intervals: int
) -> tuple[ControlSolution, TrainedPoint]:
    """What `search` returns for so many intervals, without its values."""
    task = outline(problem)
    losses = min(settings.max_steps, SHOOTING.most_rounds * SHOOTING.round_steps)
    zeros: Any = np.zeros
    return blank_solution(task, intervals, 1, losses), TrainedPoint(
        task=task.without_problem(),
        nodes=zeros(intervals + 1),
        course=ControlCourse(zeros((intervals, 2, problem.controls)), zeros(task.free)),
        integration=Integration(1.0, zeros(len(problem.initial_state) + 1), settings.integrator),
        prices=task.no_constraints(intervals * len(PLACES)),
    )


def with_derivatives(
    solution: ControlSolution, problem: ControlProblem, point: TrainedPoint
) -> ControlSolution:
    """The solution with the user's problem, and with the NPV's first derivative in that."""

    def change() -> Array:
        solved = warning_of_jumps(problem, point.task)
        return npv_change(solved, (point, solution.multipliers), _VALUE_MODELS)

    return with_gradient(solution, problem, change)


@jax.jit
def _lagrangian(problem: ControlProblem, point: TrainedPoint, multipliers: Multipliers) -> Array:
    """The Lagrangian at the trained controls. Its gradient in the problem is the optimum's."""
    knots, free = point.course
    end = final_time(problem, free)
    base, stretch, _ = timing(point.task._replace(problem=problem), point.nodes, end)
    started = starting_at(problem, first_state(problem, free))
    shot = shoot(started, base + stretch * end, knots, point.integration, in_problem=True)
    value = shot.npv - sum(map(jnp.vdot, point.prices, shot.constraints))
    value += bounds_term(problem._limits(), multipliers.control_bounds)
    for field in ("horizon_bounds", "initial_bounds"):
        if (bounds := getattr(problem, field)) is not None:
            value += bounds_term(bounds, getattr(multipliers, field))
    return value


def _no_second_order(*_: Any) -> Array:
    raise NotImplementedError(_FIRST_ORDER)


_VALUE_MODELS = ValueModels(first_order=_lagrangian, second_order=_no_second_order)


def _optimum(trained: ShootingSearch, prices: ConstraintValues) -> ControlOptimum:
    """The controls and multipliers, in the user's units and signs."""
    problem, shooting, reached = trained.problem, trained.shooting, trained.reached
    course, slopes = reached.course, reached.slopes
    times = shooting.times(course)
    net_slopes = slopes.knots
    if problem.control_bounds is None:
        price, _ = fill_best(net_slopes, problem.min_share, problem.max_share)
        net_slopes = net_slopes - price[..., None]
    of_intervals = prices.along_path(
        lambda rows: rows.reshape(len(times) - 1, len(PLACES), rows.shape[1]).sum(1)
    )
    of_free = _bound_prices(shooting.coding.free, course.free, slopes.free)
    multipliers = Multipliers(
        **of_intervals._asdict(),
        control_bounds=_bound_prices(shooting.coding.controls, course.knots, net_slopes),
        **by_bound(problem, of_free),
    )
    to_own_time = xp.exp(problem.discount_rate * times[:-1, None])
    durations = discounted_length(problem.discount_rate, xp.diff(times))[:, None]
    states = reached.shot.states
    in_scales = shooting.scale / trained.scale
    return ControlOptimum(
        nodes=times,
        controls=feasible_controls(problem, course.knots[:, : knots_of(problem)]),
        path=xp.concatenate([states[:, None], at_stages(states)], axis=1)[:-1],
        costates=reached.costates * to_own_time,
        switching_values=slopes.knots.sum(1) * to_own_time / durations,
        optimality_gap=xp.asarray(trained.gaps.training * in_scales),
        multipliers=multipliers,
        shortfall=xp.asarray(sum(trained.gaps) * in_scales),
        steps=xp.asarray(trained.steps),
    )


def _bound_prices(box: Box, values: Array, slopes: Array) -> Float[Array, "2 values"]:
    """What easing each low and each high bound gains: the slopes of the values that it holds."""
    rows = (int(np.prod(values.shape[:-1])), 1, values.shape[-1])
    is_held = xp.abs(values.reshape(rows) - xp.stack(box[:2])) < _TOUCHING * box.unit
    return xp.maximum((is_held * SIDES * slopes.reshape(rows)).sum(0), 0.0)


def _checked(trained: ShootingSearch, optimum: ControlOptimum) -> ControlSolution:
    """The solution, with the NPV and the violations of an integration at a tight tolerance."""
    problem, shooting, settings = trained.problem, trained.shooting, trained.settings
    true = integrate_controls(
        problem,
        optimum,
        shooting.integration.units,
        settings.integrator,
        is_careful=trained.task.jumps is not None,
    )
    worst = worst_of_each_kind(Violations(*map(xp.divide, true.violations, shooting.sizes)))
    allowed_loss = settings.tolerance * trained.scale
    agrees = abs(true.npv - trained.reached.shot.npv) <= allowed_loss
    status = Status.not_converged
    if trained.has_converged and agrees and worst.max() <= ALLOWED_VIOLATION:
        status = Status.converged
    elif worst.max() > _FAR_FROM_MET and trained.steps < settings.max_steps:
        status = UNMET[np.argmax(worst)]
    status = checked_status(problem, true, status, allowed_loss)
    return solution_of(
        optimum,
        is_endless=problem.horizon is None,
        status=status,
        npv=true.npv,
        states=true.states,
        violations=true.violations,
        violation=worst.max(),
        optima=xp.array([true.npv if status == Status.converged else -np.inf]),
        is_stable=xp.ones((), bool),
        losses=xp.concatenate(trained.losses or [xp.full(1, np.inf)]),
    )


def _padded(point: TrainedPoint, intervals: int) -> TrainedPoint:
    """The same point with empty intervals at its end."""
    more = intervals - len(point.course.knots)
    knots = point.course.knots
    return point._replace(
        nodes=xp.pad(point.nodes, (0, more), "edge"),
        course=point.course._replace(
            knots=xp.concatenate([knots, xp.tile(knots[-1, -1], (more, 2, 1))])
        ),
        prices=point.prices.along_path(
            lambda rows: xp.pad(rows, ((0, more * len(PLACES)), (0, 0)))
        ),
    )
