"""Search for an optimum from one start.

1. Run the rounds of `collocation` on a small mesh.
2. Integrate the controls found. If the NPV or a constraint disagrees, try again with a tighter
   target, or from the true states if the search was lost.
3. While the tolerance is not met, go on with a mesh four times as fine.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxalloc._control import is_constrained, is_plain
from jaxalloc._host import is_on_host, on_host, select, switch, xp
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.control.check import Integrator
from jaxalloc.solvers._transcription.control.collocation import start
from jaxalloc.solvers._transcription.control.collocation.nodes import is_inside
from jaxalloc.solvers._transcription.control.collocation.rounds import (
    CollocationState,
    Targets,
    run_rounds,
)
from jaxalloc.solvers._transcription.control.task import Task
from jaxalloc.solvers._transcription.control.verdict import Verdict, judge
from jaxalloc.solvers._transcription.refinement import MeshSearch

# The sizes of mesh, for constant and for linear controls. They are few, since each is compiled.
_INTERVALS_FOR_CONSTANT = (64, 256, 1024)
_INTERVALS_FOR_LINEAR = (32, 128, 512)
# The tries on one mesh, and the factor by which each tightens the target for the integration.
_TRIES = 3
_TIGHTENING = 30.0


class Attempt(NamedTuple):
    """Where a search has ended. An abandoned one is not judged, and its verdict means nothing."""

    state: CollocationState
    verdict: Verdict


class Collocation(MeshSearch[Attempt]):
    """A search from the state that `first_state` makes for a number of intervals."""

    def __init__(
        self,
        task: Task,
        first_state: Callable[[int], CollocationState],
        targets: Targets,
        integrator: Integrator,
    ) -> None:
        self.task = task
        self.first_state = first_state
        self.targets = targets
        self.integrator = integrator
        self.is_traced = not is_on_host()
        is_constant = is_plain(task.problem)
        self.sizes: tuple[int, ...] = (
            _INTERVALS_FOR_CONSTANT if is_constant else _INTERVALS_FOR_LINEAR
        )
        self.meshes_tried = 0
        self.last_solved: Attempt | None = None

    def first_intervals(self) -> int:
        # The NPV's error is the square of the controls', so a mesh that suits it is too coarse for
        # their derivatives.
        if self.targets.for_derivatives:
            self.sizes = self.sizes[1:]
        # Breaks may take half of the nodes.
        breaks = is_inside(self.task.breaks, self.task.problem._end()).sum()
        self.sizes = (*(size for size in self.sizes[:-1] if size >= 2 * breaks), self.sizes[-1])
        return self.sizes[0]

    def generous_intervals(self) -> int:
        breaks = len(self.task.problem.breakpoints)
        return self.sizes[1] if self.sizes[1] >= 2 * breaks else self.sizes[-1]

    def begin(self, intervals: int) -> None:
        self.state = self.first_state(intervals)

    def optimise(self, progress: Progress | None) -> None:
        if self.is_traced:
            self.last = _try_in_trace(self.task, self.state, self.targets, self.integrator)
            return
        if progress is not None:
            intervals = self.sizes[self.meshes_tried]
            with on_host(False):
                progress(self.meshes_tried / len(self.sizes), f"training on {intervals} intervals")
        self.meshes_tried += 1
        for _ in range(_TRIES):
            state, verdict = self._try_once()
            if not _is_worth_improving(self.last, self.targets):
                break
            if not state.solved:
                self.state = start.from_failure(self.task, state, verdict.true.states)
            elif verdict.is_inexact and state.error <= 1:
                # The mesh meets its own estimate, so that estimate was too kind.
                self.targets = self.targets._replace(accuracy=self.targets.accuracy / _TIGHTENING)
            else:
                break

    def next_intervals(self) -> int | None:
        if self.meshes_tried == len(self.sizes) or not _is_worth_improving(self.last, self.targets):
            return None
        # One finer mesh may save a lost search, unless it is the constraints that cannot be met.
        may_be_saved = self.meshes_tried == 1 and not is_constrained(self.task.problem)
        return self.sizes[self.meshes_tried] if self.state.solved or may_be_saved else None

    def move_to(self, intervals: int) -> None:
        self.state = start.on_finer_mesh(self.task, self.state, intervals)

    def conclude(self) -> Attempt:
        # A search that is lost later has not shown the problem to be infeasible.
        return self.last_solved or self.last

    def _try_once(self) -> Attempt:
        """Run the rounds and judge them, with an implicit integrator if the default fails."""
        self.state = run_rounds(self.task, self.state, self.targets)
        if self.state.abandoned:
            self.last = Attempt(state=self.state, verdict=None)  # type: ignore[arg-type]
            self.last_solved = None
            return self.last
        verdict = _judge(self.task, self.state, self.targets, self.integrator)
        if self.integrator.solver is None and np.isnan(verdict.true.npv):
            import diffrax

            self.integrator = Integrator(diffrax.Kvaerno5())
            verdict = _judge(self.task, self.state, self.targets, self.integrator)
        self.last = Attempt(state=self.state, verdict=verdict)
        if self.state.solved:
            self.last_solved = self.last
        return self.last


def untried(
    task: Task, state: CollocationState, targets: Targets, integrator: Integrator
) -> Attempt:
    """An attempt with a blank verdict, for a traced loop to start from."""
    shapes = jax.eval_shape(_traced_judge, task, state, targets, integrator)
    return Attempt(state=state, verdict=jax.tree.map(jnp.zeros_like, shapes))


def _is_worth_improving(attempt: Attempt, targets: Targets) -> Array:
    """Whether another try may help, and could then beat the rival."""
    state, verdict = attempt
    is_beaten = state.value + 2 * state.shortfall * state.scale < targets.rival
    return switch(
        state.abandoned, lambda: verdict.can_improve & ~is_beaten, lambda: xp.asarray(False)
    )


@jax.jit
def _try_in_trace(
    task: Task, state: CollocationState, targets: Targets, integrator: Integrator
) -> Attempt:
    """The tries on the only mesh. No other mesh or integrator can follow, so every try tightens."""

    def try_again(so_far: tuple[Attempt, Array]) -> tuple[Attempt, Array]:
        (state, verdict), tries = so_far
        restarted = start.from_failure(task, state, verdict.true.states)
        state = select((tries > 0) & ~state.solved, restarted, state)
        tighter = targets._replace(accuracy=targets.accuracy / _TIGHTENING**tries)
        state = run_rounds(task, state, tighter)
        judged = switch(
            state.abandoned,
            lambda: _traced_judge(task, state, targets, integrator),
            lambda: verdict,
        )
        return Attempt(state=state, verdict=judged), tries + 1

    def goes_on(so_far: tuple[Attempt, Array]) -> Array:
        last, tries = so_far
        return (tries == 0) | (_is_worth_improving(last, targets) & (tries < _TRIES))

    first = (untried(task, state, targets, integrator), jnp.array(0))
    last, _ = jax.lax.while_loop(goes_on, try_again, first)
    return last


def _judge(
    task: Task, state: CollocationState, targets: Targets, integrator: Integrator
) -> Verdict:
    return judge(task, state, targets.tolerance, targets.max_steps, integrator)  # type: ignore[arg-type]


_traced_judge = jax.jit(_judge)
