"""Judge where a search has ended, by integrating its controls."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxalloc._control.problem import is_constrained
from jaxalloc._control.violations import UNMET, worst_of_each_kind
from jaxalloc._core.host import xp
from jaxalloc._core.status import Status
from jaxalloc._core.trajectory import Violations
from jaxalloc.solvers._transcription.control.check import (
    Integrated,
    checked_status,
    integrate_controls,
)
from jaxalloc.solvers._transcription.control.collocation.program import Program
from jaxalloc.solvers._transcription.control.collocation.results import read_optimum
from jaxalloc.solvers._transcription.control.collocation.scaling import measure_units
from jaxalloc.solvers._transcription.control.collocation.state import (
    VIOLATION,
    VIOLATION_AT_POINTS,
    CollocationState,
    Targets,
)
from jaxalloc.solvers._transcription.control.collocation.tuning import ERRORS
from jaxalloc.solvers._transcription.control.solution import ControlOptimum
from jaxalloc.solvers._transcription.control.task import Task
from jaxalloc.solvers._transcription.control.tuning import CHECK
from jaxalloc.solvers._transcription.settings import Integrator

# What each kind of constraint may be broken by.
_ALLOWED = VIOLATION * np.where(
    np.array(Violations._fields) == "path_equality", ERRORS.equality_lenience, 1
)


class Verdict(NamedTuple):
    """What a search has found, and what it is worth.

    Attributes:
        optimum: the controls and multipliers.
        true: what those controls really do.
        status: the solution's.
        violation: the worst of the constraints', as a fraction of its typical size.
        is_stable: whether the integration went through without being guided.
        has_converged: whether the status says so.
        is_inexact: whether the integration disagrees with the collocation.
        can_improve: whether to try again.
    """

    optimum: ControlOptimum
    true: Integrated
    status: Status
    violation: Float[Array, ""]
    is_stable: Bool[Array, ""]
    has_converged: Bool[Array, ""]
    is_inexact: Bool[Array, ""]
    can_improve: Bool[Array, ""]


def judge(task: Task, state: CollocationState, targets: Targets, integrator: Integrator) -> Verdict:
    """Integrate a search's controls, and give the solution its status."""
    problem, tolerance = task.problem, targets.tolerance
    optimum = read_optimum(task, state)
    allowed_loss = state.scale * tolerance
    constraint_units = _constraint_units(task, state)
    depends_on_time = task.jumps is not None

    def integrate(is_guided: bool) -> Integrated:
        units = xp.append(state.units.unknowns.states, state.scale)
        is_careful = depends_on_time & ~(state.error <= 1)
        return integrate_controls(
            problem, optimum, units, integrator, is_careful=is_careful, is_guided=is_guided
        )

    def relative_violations(true: Integrated) -> Array:
        pairs = zip(true.violations, constraint_units, strict=True)
        return worst_of_each_kind(Violations(*(violation / unit for violation, unit in pairs)))

    def agrees(true: Integrated) -> Array:
        """False for NaN too."""
        disagreement = xp.abs(true.npv - state.value) + true.correction_cost
        has_same_npv = disagreement <= CHECK.allowed_disagreement * allowed_loss
        is_near = has_same_npv & (true.corrections < CHECK.lost)
        is_feasible = (relative_violations(true) <= _ALLOWED).all()
        return is_near & is_feasible

    free = integrate(is_guided=False)
    may_be_unstable = (state.rounds > 0) & ~(agrees(free) & (free.tail <= allowed_loss))
    guided = integrate(is_guided=True) if may_be_unstable else free
    has_drifted = ~free.succeeded | (free.drift > CHECK.magnification * guided.corrections)
    is_unstable = may_be_unstable & guided.succeeded & has_drifted
    true = guided if is_unstable else free

    worst = relative_violations(true)
    peaks_unseen = depends_on_time & (state.overshoot > CHECK.unseen_overshoot * VIOLATION)
    is_inexact = ~agrees(true) | peaks_unseen
    is_optimal = state.solved & ~is_inexact & (state.shortfall <= tolerance)
    status = Status.converged if is_optimal else Status.not_converged
    # No mesh mends a constraint that is broken at the points, or by the initial state.
    is_spent = state.steps >= targets.max_steps
    is_infeasible = ~(worst <= _ALLOWED).all() & (state.excess > VIOLATION_AT_POINTS) & ~is_spent
    if is_infeasible:
        status = UNMET[xp.argmax(worst)]

    is_sound = true.succeeded & problem._is_valid()
    is_whole = is_sound & (true.tail <= allowed_loss)
    is_hopeful = ~is_infeasible | (state.excess < CHECK.nearly_met)
    can_refine = state.solved & is_whole & ~is_optimal & is_hopeful
    can_restart = ~state.solved & is_sound
    return Verdict(
        optimum=optimum,
        true=true,
        status=checked_status(problem, true, status, allowed_loss),
        violation=worst.max(),
        is_stable=~is_unstable,
        has_converged=is_whole & is_optimal,
        is_inexact=is_inexact,
        can_improve=(can_refine | can_restart) & ~is_spent,
    )


def _constraint_units(task: Task, state: CollocationState) -> tuple[Array, ...]:
    """The units for each field of `Violations`, measured on the solution itself."""
    units = state.units
    if is_constrained(task.problem):
        nodes, unknowns, _, _ = state.iterate
        mesh = Program.on(task, nodes, unknowns.free)
        units, _ = measure_units(mesh, unknowns, units.unknowns)
    return task.by_kind(units.path, units.terminal)
