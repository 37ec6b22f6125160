"""Solve a `ControlProblem` by direct collocation, and check the result with diffrax.

1. Run the rounds of `collocation` on a small mesh.
2. Integrate the controls found. If the NPV or a constraint disagrees, try again with a tighter
   target, or from the true states if the search was lost.
3. While the tolerance is not met, go on with a mesh four times as fine.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxalloc._checks import is_staged
from jaxalloc._control import ControlProblem, is_constrained, is_plain
from jaxalloc._derivatives import held
from jaxalloc._errors import InputError
from jaxalloc._numerics import tree_where
from jaxalloc._status import Status
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._compiling import compiled
from jaxalloc.solvers._transcription.control.by_optax import solve_by_optax
from jaxalloc.solvers._transcription.control.check import checked_solution, integrate_controls
from jaxalloc.solvers._transcription.control.collocation import start
from jaxalloc.solvers._transcription.control.collocation.results import read_optimum
from jaxalloc.solvers._transcription.control.collocation.rounds import (
    VIOLATION,
    VIOLATION_AT_POINTS,
    CollocationState,
    Targets,
    run_rounds,
)
from jaxalloc.solvers._transcription.control.collocation.scaling import measure_units
from jaxalloc.solvers._transcription.control.collocation.sensitivity import VALUE_MODELS
from jaxalloc.solvers._transcription.control.solution import ControlSolution, Violations
from jaxalloc.solvers._transcription.envelope import npv_change, with_gradient
from jaxalloc.solvers._transcription.refinement import MeshSearch, refine
from jaxalloc.solvers._transcription.settings import Choices, Settings
from jaxalloc.solvers._transcription.warm_start import resumed

_DEFAULT_TOLERANCE = 5e-6
# The sizes of mesh, for constant and for linear controls. They are few, since each is compiled.
_INTERVALS_FOR_CONSTANT = (64, 256, 1024)
_INTERVALS_FOR_LINEAR = (32, 128, 512)
# The tries on one mesh, and the factor by which each tightens the target for the integration.
_TRIES = 3
_TIGHTENING = 30.0
# The NPVs of the collocation and of diffrax may differ by this many tolerances.
_ALLOWED_DISAGREEMENT = 10
# A constraint that is broken by less than this at the points may yet be met on a finer mesh.
_NEARLY_MET = 1e-3
# The status for each field of `Violations`.
_UNMET = (
    Status.infeasible_path_inequality,
    Status.infeasible_terminal_equality,
    Status.infeasible_terminal_inequality,
)


class _Integrator(eqx.Module):
    """A diffrax solver as an argument that `jit` takes."""

    solver: Any = eqx.field(static=True)


class _Verdict(NamedTuple):
    """A solution, whether diffrax disagrees with the collocation, and whether to try again."""

    solution: ControlSolution
    is_inexact: Bool[Array, ""]
    can_improve: Bool[Array, ""]


class _Attempt(NamedTuple):
    state: CollocationState
    verdict: _Verdict


def solve_control(
    problem: ControlProblem, choices: Choices, earlier: Any, progress: Progress | None
) -> ControlSolution:
    """The best controls: piecewise constant for plain shares, and else piecewise linear."""
    if problem.diffusion is not None:
        raise InputError(
            "This problem has a diffusion, and solve finds controls that cannot react to noise. "
            "Train a feedback policy with search(problem, policy, key=key), or solve "
            "problem.replace(diffusion=None)."
        )
    fixed = held(problem._for_jit())
    settings = Settings(choices, _DEFAULT_TOLERANCE)
    schedule = resumed(earlier, ControlSolution, "states", problem.controls, fixed.initial_state)
    if choices.optimiser is not None:
        return solve_by_optax(problem, settings, choices.integrator, schedule, progress)
    warm_start = None
    if schedule is not None:
        nodes, controls = schedule
        warm_start = start.WarmStart(
            nodes=nodes,
            controls=controls,
            costates=held(earlier.costates),
            multipliers=held(earlier.multipliers),
            last_length=held(earlier.horizon - earlier.policy.times[-1]),
        )
    state, verdict = refine(_Collocation(fixed, settings, choices.integrator, warm_start), progress)
    results = (state, verdict.solution.multipliers.control_bounds)
    return with_gradient(
        verdict.solution, problem, lambda: npv_change(problem, results, VALUE_MODELS)
    )


class _Collocation(MeshSearch[_Attempt]):
    def __init__(
        self,
        problem: ControlProblem,
        settings: Settings,
        integrator: Any,
        warm_start: start.WarmStart | None,
    ) -> None:
        self.problem = problem
        self.warm_start = warm_start
        self.is_traced = is_staged(problem, warm_start)
        self.integrator = _Integrator(integrator)
        self.sizes = _INTERVALS_FOR_CONSTANT if is_plain(problem) else _INTERVALS_FOR_LINEAR
        self.meshes_tried = 0
        self.last_solved: _Attempt | None = None
        self.targets = Targets(
            tolerance=settings.tolerance,
            accuracy=np.float64(VIOLATION if is_constrained(problem) else settings.tolerance),
            max_steps=settings.max_steps,
        )

    def first_intervals(self) -> int:
        return self.sizes[0]

    def generous_intervals(self) -> int:
        return self.sizes[1]

    def begin(self, intervals: int) -> None:
        if self.warm_start is None:
            self.state = start.from_guess(self.problem, intervals)
        else:
            self.state = start.from_solution(self.problem, self.warm_start, intervals)

    def optimise(self, progress: Progress | None) -> None:
        if self.is_traced:
            self.last = _try_in_trace(self.problem, self.state, self.targets, self.integrator)
            return
        if progress is not None:
            intervals = self.sizes[self.meshes_tried]
            progress(self.meshes_tried / len(self.sizes), f"training on {intervals} intervals")
        self.meshes_tried += 1
        for _ in range(_TRIES):
            state, verdict = self._try_once()
            if not verdict.can_improve:
                break
            if not state.solved:
                self.state = start.from_failure(self.problem, state, verdict.solution.states)
            elif verdict.is_inexact and float(state.error) <= 1:
                # The mesh meets its own estimate, so that estimate was too kind.
                self.targets = self.targets._replace(accuracy=self.targets.accuracy / _TIGHTENING)
            else:
                break

    def next_intervals(self) -> int | None:
        if not self.last.verdict.can_improve or self.meshes_tried == len(self.sizes):
            return None
        # One finer mesh may save a lost search, unless it is the constraints that cannot be met.
        may_be_saved = self.meshes_tried == 1 and not is_constrained(self.problem)
        return self.sizes[self.meshes_tried] if self.state.solved or may_be_saved else None

    def move_to(self, intervals: int) -> None:
        self.state = start.on_finer_mesh(self.problem, self.state, intervals)

    def conclude(self) -> _Attempt:
        # A search that is lost later has not shown the problem to be infeasible.
        return self.last_solved or self.last

    def _try_once(self) -> _Attempt:
        """Run the rounds and judge them, with an implicit integrator if the default fails."""
        self.state = run_rounds(self.problem, self.state, self.targets)
        verdict = _judge(self.problem, self.state, self.targets, self.integrator)
        if self.integrator.solver is None and np.isnan(verdict.solution.npv):
            self.integrator = _Integrator(diffrax.Kvaerno5())
            verdict = _judge(self.problem, self.state, self.targets, self.integrator)
        self.last = _Attempt(state=self.state, verdict=verdict)
        if self.state.solved:
            self.last_solved = self.last
        return self.last


@jax.jit
def _try_in_trace(
    problem: ControlProblem, state: CollocationState, targets: Targets, integrator: _Integrator
) -> _Attempt:
    """The tries on the only mesh. No other mesh or integrator can follow, so every try tightens."""

    def try_again(so_far: tuple[_Attempt, Array]) -> tuple[_Attempt, Array]:
        (state, verdict), tries = so_far
        restarted = start.from_failure(problem, state, verdict.solution.states)
        state = tree_where((tries > 0) & ~state.solved, restarted, state)
        tighter = targets._replace(accuracy=targets.accuracy / _TIGHTENING**tries)
        state = run_rounds(problem, state, tighter)
        return _Attempt(state=state, verdict=_judge(problem, state, targets, integrator)), tries + 1

    def goes_on(so_far: tuple[_Attempt, Array]) -> Array:
        last, tries = so_far
        return (tries == 0) | (last.verdict.can_improve & (tries < _TRIES))

    shapes = jax.eval_shape(_judge, problem, state, targets, integrator)
    untried = _Attempt(state=state, verdict=jax.tree.map(jnp.zeros_like, shapes))
    last, _ = jax.lax.while_loop(goes_on, try_again, (untried, jnp.array(0)))
    return last


@compiled
def _judge(
    problem: ControlProblem, state: CollocationState, targets: Targets, integrator: _Integrator
) -> _Verdict:
    """Integrate a search's controls, and give the solution its status."""
    optimum = read_optimum(problem, state)
    units = jnp.append(state.units.unknowns.states, state.scale)
    true = integrate_controls(problem, optimum, units, integrator.solver)
    worst = _worst_violations(problem, state, true.violations)
    allowed_loss = state.scale * targets.tolerance
    # These two are written as negations, so that NaN counts against the solution.
    is_broken = ~(worst.max() <= VIOLATION)
    disagrees = ~(abs(true.npv - state.value) <= _ALLOWED_DISAGREEMENT * allowed_loss)
    is_inexact = is_broken | disagrees

    has_converged = state.solved & ~is_inexact & (state.shortfall <= targets.tolerance)
    status = Status.where(has_converged, Status.converged, Status.not_converged)
    # No mesh mends a constraint that is broken at the points, or by the initial state.
    is_spent = state.steps >= targets.max_steps
    is_infeasible = is_broken & (state.excess > VIOLATION_AT_POINTS) & ~is_spent
    for kind, unmet in enumerate(_UNMET):
        status = Status.where(is_infeasible & (jnp.argmax(worst) == kind), unmet, status)
    solution = checked_solution(
        problem, optimum, true, status=status, violation=worst.max(), allowed_tail=allowed_loss
    )

    is_nearly_feasible = is_infeasible & (state.excess < _NEARLY_MET)
    can_refine = state.solved & ((solution.status == Status.not_converged) | is_nearly_feasible)
    can_restart = ~state.solved & true.succeeded & problem._is_valid()
    can_improve = (can_refine | can_restart) & ~is_spent
    return _Verdict(solution=solution, is_inexact=is_inexact, can_improve=can_improve)


def _worst_violations(
    problem: ControlProblem, state: CollocationState, violations: Violations
) -> Array:
    """The worst violation of each kind of constraint, in units measured on the solution itself."""
    units = state.units
    if is_constrained(problem):
        iterate = state.iterate
        units, _ = measure_units(problem, iterate.nodes, iterate.unknowns, units.unknowns)
    terminal_units = jnp.split(units.terminal, [len(violations.terminal_equality)])
    pairs = zip(violations, (units.path, *terminal_units), strict=True)
    return jnp.stack([(violation / unit).max(initial=0.0) for violation, unit in pairs])
