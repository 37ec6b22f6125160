"""Solve a `ControlProblem` by direct transcription."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxalloc._control import ControlProblem
from jaxalloc._derivatives import held
from jaxalloc._policies.schedule import Schedule
from jaxalloc._simulate import simulate
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.control import ControlModel
from jaxalloc.solvers._transcription.control_solution import ControlSolution
from jaxalloc.solvers._transcription.envelope import limits_term, with_gradient
from jaxalloc.solvers._transcription.optimum import final_status, optimise
from jaxalloc.solvers._transcription.settings import Choices, Settings
from jaxalloc.solvers._transcription.warm_start import resumed

_model = eqx.filter_jit(lambda problem, integrator: ControlModel(problem, integrator))


def solve_control(
    problem: ControlProblem, choices: Choices, earlier: Any, progress: Progress | None
) -> ControlSolution:
    """The best piecewise constant controls."""
    fixed = held(problem._for_jit())
    start = resumed(earlier, ControlSolution, "states", problem.controls, fixed.initial_state)
    optimum = optimise(_model(fixed, choices.integrator), Settings(choices, 5e-6), start, progress)
    if progress is not None:
        progress(0.95, "integrating the schedule")
    schedule = Schedule(optimum.nodes[:-1], optimum.shares)
    path = simulate(problem, schedule, times=[], integrator=choices.integrator, throw=False)
    solution = ControlSolution(
        problem=problem,
        status=final_status(fixed._is_valid(), path.status, optimum.status),
        npv=held(path.npv),
        upper_bound=jnp.asarray(np.inf),
        policy=schedule,
        states=optimum.states,
        costates=optimum.costates,
        switching_values=optimum.switching_values,
        optimality_gap=optimum.optimality_gap,
        estimated_shortfall=optimum.shortfall,
        steps=optimum.steps,
    )
    held_values = (schedule, optimum.switching_values, optimum.price)
    return with_gradient(
        solution, problem, lambda: path.npv + limits_term(ControlModel(problem), *held_values)
    )
