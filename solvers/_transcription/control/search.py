"""Search for an optimum from one start.

1. Run the rounds of `collocation` on a small mesh.
2. Integrate the controls found. If the NPV or a constraint disagrees, try again with a tighter
   target, or from the true states if the search was lost.
3. While the tolerance is not met, go on with a mesh four times as fine.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxalloc._control.problem import is_constrained
from jaxalloc._core.host import on_host
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.control.collocation import start
from jaxalloc.solvers._transcription.control.collocation.rounds import run_rounds
from jaxalloc.solvers._transcription.control.collocation.state import (
    CollocationState,
    Targets,
)
from jaxalloc.solvers._transcription.control.task import Task
from jaxalloc.solvers._transcription.control.tuning import CHECK
from jaxalloc.solvers._transcription.control.verdict import Verdict, judge
from jaxalloc.solvers._transcription.refinement import MeshSearch
from jaxalloc.solvers._transcription.settings import Integrator


class Attempt(NamedTuple):
    """Where a search has ended. An abandoned one is not judged, and its verdict means nothing."""

    state: CollocationState
    verdict: Verdict


class Collocation(MeshSearch[Attempt]):
    """A search from the state that `first_state` makes for a number of intervals."""

    is_traced = False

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
        self.sizes = targets.sizes
        self.meshes_tried = 0
        self.last_solved: Attempt | None = None

    def first_intervals(self) -> int:
        return self.sizes[0]

    def begin(self, intervals: int) -> None:
        self.state = self.first_state(intervals)

    def optimise(self, progress: Progress | None) -> None:
        self.progress = progress
        self.meshes_tried += 1
        for _ in range(CHECK.tries):
            state, verdict = self._try_once()
            if not _is_worth_improving(self.last, self.targets):
                break
            if not state.solved:
                self.state = start.from_failure(self.task, state, verdict.true.states)
            elif verdict.is_inexact and state.error <= 1:
                # The mesh meets its own estimate, so that estimate was too kind.
                self.targets = self.targets._replace(
                    accuracy=self.targets.accuracy / CHECK.tightening
                )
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

    def _report(self, state: CollocationState) -> None:
        if self.progress is not None:
            words = f"step {state.steps + 1:,}, on {len(state.pieces)} intervals"
            with on_host(False):
                self.progress((self.meshes_tried - 1) / len(self.sizes), words)

    def _try_once(self) -> Attempt:
        """Run the rounds and judge them, with an implicit integrator if the default fails."""
        self.state = run_rounds(self.task, self.state, self.targets, self._report)
        if self.state.abandoned:
            self.last = Attempt(state=self.state, verdict=None)  # type: ignore[arg-type]
            self.last_solved = None
            return self.last
        verdict = judge(self.task, self.state, self.targets, self.integrator)
        if self.integrator.solver is None and np.isnan(verdict.true.npv):
            import diffrax

            self.integrator = Integrator(diffrax.Kvaerno5())
            verdict = judge(self.task, self.state, self.targets, self.integrator)
        self.last = Attempt(state=self.state, verdict=verdict)
        if self.state.solved:
            self.last_solved = self.last
        return self.last


def _is_worth_improving(attempt: Attempt, targets: Targets) -> bool:
    """Whether another try may help, and could then beat the rival."""
    state, verdict = attempt
    is_beaten = state.value + 2 * state.shortfall * state.scale < targets.rival
    return not state.abandoned and bool(verdict.can_improve) and not is_beaten
