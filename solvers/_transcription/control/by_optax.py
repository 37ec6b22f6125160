"""Train the shares of a `ControlProblem` with the user's optax optimiser, through diffrax."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxalloc._checks import is_staged
from jaxalloc._control import ControlProblem, is_plain, state_size
from jaxalloc._derivatives import first_order_only, held
from jaxalloc._errors import InputError
from jaxalloc._flow import PerInterval
from jaxalloc._host import on_host, to_host
from jaxalloc._simulate import simulate
from jaxalloc._status import Status
from jaxalloc._time_grid import Nodes
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.control.check import (
    Integrator,
    checked_status,
    integrate_controls,
)
from jaxalloc.solvers._transcription.control.collocation import radau
from jaxalloc.solvers._transcription.control.collocation.program import SIDES
from jaxalloc.solvers._transcription.control.collocation.sensitivity import bounds_term
from jaxalloc.solvers._transcription.control.controls import guessed_controls
from jaxalloc.solvers._transcription.control.model import ControlModel
from jaxalloc.solvers._transcription.control.solution import (
    ControlOptimum,
    ControlSolution,
    Multipliers,
    solution_of,
)
from jaxalloc.solvers._transcription.control.task import survey
from jaxalloc.solvers._transcription.creators.few.optimise import optimise_few
from jaxalloc.solvers._transcription.envelope import with_gradient
from jaxalloc.solvers._transcription.mesh import first_nodes
from jaxalloc.solvers._transcription.optimum import Optimum
from jaxalloc.solvers._transcription.settings import Settings
from jaxalloc.solvers._transcription.warm_start import resumed

# The user's guess is read on a mesh of this size, which is the smallest that training uses.
_GUESS_INTERVALS = 32
# The first shares are changed by up to this fraction, since a symmetric start may be a saddle.
_UNEVENNESS = 0.1
_FIRST_ORDER = (
    "With an optax optimiser, the npv of a ControlProblem has no second derivative. Leave out the "
    "optimiser: the default method gives one."
)


def solve_by_optax(
    problem: ControlProblem,
    settings: Settings,
    integrator: Any,
    earlier: Any,
    progress: Progress | None,
) -> ControlSolution:
    """The best piecewise constant shares, from an earlier solution if there is one."""
    if not is_plain(problem):
        raise InputError(
            "An optax optimiser trains shares, and cannot honour control_bounds, horizon_bounds "
            "or constraints. Leave out the optimiser: the default method does."
        )
    fixed = held(problem)
    start = resumed(earlier, ControlSolution, "states", problem.controls, fixed.initial_state)
    model, start = _model_and_start(fixed, _breaks(fixed), start, integrator)
    optimum = optimise_few(model, settings, start, progress)
    solution = _solution(model, optimum, settings.tolerance)

    def lagrangian() -> Array:
        npv = simulate(problem, solution.policy, times=[], integrator=integrator, throw=False).npv
        npv += bounds_term(problem, solution.multipliers.control_bounds)
        return first_order_only(npv, _FIRST_ORDER)

    return with_gradient(solution, problem, lagrangian)


def _breaks(problem: ControlProblem) -> Array:
    """The times that must be nodes. Each adds an interval, so under a trace only those given."""
    if is_staged(problem):
        return problem.breakpoints
    with on_host():
        breaks = survey(to_host(problem)).breaks
    return breaks[np.isfinite(breaks)]


@eqx.filter_jit
def _model_and_start(
    problem: ControlProblem, breaks: Array, start: tuple[Nodes, PerInterval] | None, integrator: Any
) -> tuple[ControlModel, tuple[Nodes, PerInterval]]:
    model = ControlModel(problem, breaks, integrator)
    if start is None:
        nodes = first_nodes(model, _GUESS_INTERVALS)
        shares = jax.vmap(partial(guessed_controls, problem))(nodes[:-1])
    else:
        nodes, shares = start
    phases = jnp.arange(problem.controls) ** 2 + nodes[:-1, None] / model.end
    return model, (nodes, model.feasible(shares * (1 + _UNEVENNESS * jnp.cos(phases))))


@jax.jit
def _solution(model: ControlModel, trained: Optimum, tolerance: Array) -> ControlSolution:
    problem = model.problem
    net_values = trained.switching_values - trained.price[:, None]
    net_slopes = net_values * model.volumes(trained.nodes)[:, None]
    optimum = ControlOptimum(
        nodes=trained.nodes,
        controls=trained.shares[:, None],
        path=_straight_path(trained.states),
        costates=trained.costates,
        switching_values=trained.switching_values,
        optimality_gap=trained.optimality_gap,
        multipliers=Multipliers(
            path_inequality=jnp.zeros((len(trained.shares), 0)),
            terminal_equality=jnp.zeros(0),
            terminal_inequality=jnp.zeros(0),
            control_bounds=jnp.maximum(SIDES * net_slopes[:, None], 0.0).sum(0),
            horizon_bounds=jnp.zeros(2),
        ),
        shortfall=trained.shortfall,
        steps=trained.steps,
    )
    scale = model.scale(trained.value)
    units = jnp.append(state_size(problem), scale)
    true = integrate_controls(
        problem, optimum, units, Integrator(model.integrator), is_careful=True
    )
    return solution_of(
        optimum,
        is_endless=problem.horizon is None,
        status=checked_status(problem, true, trained.status, tolerance * scale),
        npv=true.npv,
        states=true.states,
        violations=true.violations,
        violation=jnp.zeros(()),
        optima=jnp.where(trained.status == Status.converged, true.npv, -jnp.inf)[None],
        is_stable=jnp.ones((), bool),
    )


def _straight_path(states: Array) -> Array:
    """The states at each interval's points, on straight lines between the nodes."""
    changes = jnp.diff(states, axis=0, append=states[-1:])
    return states[:, None] + changes[:, None] * radau.POINTS[:, None]
