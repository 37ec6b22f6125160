"""Train a `ControlProblem`'s controls in rounds.

Each round measures the units anew, and takes the steps of `descent`. If the constraints are then
not much nearer to holding, the penalty rises. Once they hold and little was gained, `optimality`
says whether to stop, to go on with shorter steps, or to go on with a finer mesh.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxalloc._control.problem import ControlProblem
from jaxalloc._control.values import control_limits
from jaxalloc._control.violations import ALLOWED_VIOLATION, ConstraintValues
from jaxalloc._core.box import Box
from jaxalloc._core.host import xp
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._training.tuning import LAGRANGIAN
from jaxalloc.solvers._transcription.control.collocation.guess import at_stages
from jaxalloc.solvers._transcription.control.collocation.iterate import MeshIterate
from jaxalloc.solvers._transcription.control.collocation.program import (
    Program,
    Units,
    Unknowns,
)
from jaxalloc.solvers._transcription.control.collocation.scaling import measure_units
from jaxalloc.solvers._transcription.control.free import (
    final_time,
)
from jaxalloc.solvers._transcription.control.nodes import through_breaks
from jaxalloc.solvers._transcription.control.shooting.objective import (
    Probe,
    Shooting,
    evaluate,
    train_round,
)
from jaxalloc.solvers._transcription.control.shooting.optimality import Gaps, gaps_of
from jaxalloc.solvers._transcription.control.shooting.stages import PLACES, Integration
from jaxalloc.solvers._transcription.control.shooting.tuning import SHOOTING
from jaxalloc.solvers._transcription.control.shooting.weights import (
    Coding,
    ControlCourse,
    tied_sources,
)
from jaxalloc.solvers._transcription.control.sizes import knots_of
from jaxalloc.solvers._transcription.control.task import Task
from jaxalloc.solvers._transcription.settings import Settings

# Constraints must hold this well where they are read. What lies between needs the rest.
AIMED_VIOLATION = ALLOWED_VIOLATION / 2
# Times within this part of the horizon from a break stand on it.
_ROUNDING = 1e-9


class ShootingSearch:
    """One run of the optimiser. Its attributes say where that stands after each round."""

    shooting: Shooting
    reached: Probe

    def __init__(
        self, task: Task, first: MeshIterate, settings: Settings, sizes: tuple[int, ...]
    ) -> None:
        self.task = task
        self.settings = settings
        self.finer_sizes = list(sizes[1:])
        self.nodes = first.nodes
        controls, self.states, free = first.unknowns
        self.first = self.course = ControlCourse(controls[:, [0, -1]], free)
        self.earlier_units = jax.tree.map(
            np.zeros_like, Unknowns(controls[0, 0], self.states[0, 0], free)
        )
        # These are in money, for a unit of each constraint, and for a path's per unit of weight.
        self.prices = task.no_constraints(len(controls) * len(PLACES))
        self.penalty = LAGRANGIAN.penalty
        self.pace = 1.0
        self.rounding = 0.0
        self.losses: list[Array] = []
        self.gaps = Gaps(training=np.inf, mesh=0.0)
        self.has_converged = False

    @property
    def problem(self) -> ControlProblem:
        """What is solved."""
        return self.task.problem

    @property
    def steps(self) -> int:
        """The optimiser's steps so far."""
        return sum(map(len, self.losses))

    @property
    def scale(self) -> float:
        """What the tolerance is a fraction of."""
        npv = abs(float(self.reached.shot.npv))
        return max(npv, SHOOTING.least_scale * float(self.shooting.scale), self.rounding)

    @property
    def violation(self) -> Array:
        """The worst of the constraints where they are read, as a fraction of its size."""
        pairs = zip(self.reached.shot.constraints.worst(), self.shooting.sizes, strict=True)
        return xp.concatenate([worst / size for worst, size in pairs]).max(initial=0.0)

    def run(self, progress: Progress) -> None:
        """Take rounds until the test of optimality is passed, or more are of no use."""
        if not self._begin():
            return
        # Where the optimum earns exactly 0 the unit falls for ever, so the scale stops at this.
        self.rounding = float(np.finfo(float).eps * self.shooting.scale)
        idle, least_violation = 0, xp.asarray(np.inf)
        while len(self.losses) < SHOOTING.most_rounds and self.steps < self.settings.max_steps:
            npv, violation = self.reached.shot.npv, self.violation
            words = f"step {self.steps:,}, NPV {npv:,.6g}, violation {violation:.0e}"
            progress(1 - SHOOTING.slowing ** (len(self.losses) / SHOOTING.patience), words)
            self._train()
            gain = self.reached.shot.npv - npv
            change = abs(gain) / (self.settings.tolerance * self.scale)
            is_feasible = self.violation <= AIMED_VIOLATION
            if not is_feasible and self.violation > violation / SHOOTING.violation_fall:
                self.penalty = min(SHOOTING.violation_fall * self.penalty, SHOOTING.most_penalty)
            if not is_feasible and self._has_collapsed():
                if not self._begin_again():
                    return
                continue
            has_fallen = is_feasible and violation <= AIMED_VIOLATION and gain < 0
            if change < 1 or has_fallen:
                self.pace = max(SHOOTING.slowing * self.pace, SHOOTING.least_pace)
            is_nearer = not is_feasible and self.violation < least_violation / 2
            least_violation = self.violation if is_nearer else least_violation
            idle = 0 if is_nearer or change > 1 / SHOOTING.patience else idle + 1
            if is_feasible and self._has_stale_scale():
                idle = 0  # Neither the gain nor the gap can be judged by it.
            elif (is_feasible and self._is_done()) or idle >= SHOOTING.patience:
                return

    def _begin(self) -> bool:
        """Find a start whose path is not lost, and say whether there is one."""
        for _ in range(SHOOTING.most_retreats):
            weights, multipliers = self._prepare()
            self.reached = evaluate(self.shooting, weights, multipliers)
            if np.isfinite(self.reached.loss):
                self.states = at_stages(self.reached.shot.states)[:-1]
                return True
            self.course = self._gentler()
        return False

    def _has_collapsed(self) -> Array:
        now, first = (final_time(self.problem, one.free) for one in (self.course, self.first))
        return now < SHOOTING.collapsed * first

    def _begin_again(self) -> bool:
        """Go back to the first course with a higher penalty, unless that is the highest."""
        if self.penalty >= SHOOTING.most_penalty or len(self.first.knots) < len(self.states):
            return False
        self.penalty = min(SHOOTING.violation_fall**2 * self.penalty, SHOOTING.most_penalty)
        self.course = self.first
        self.prices = jax.tree.map(np.zeros_like, self.prices)
        self.earlier_units = jax.tree.map(np.zeros_like, self.units)
        return self._begin()

    def _gentler(self) -> ControlCourse:
        """The course with a free horizon halved, or else the controls halfway to zero."""
        knots, free = self.course
        if (bounds := self.problem.horizon_bounds) is not None:
            return ControlCourse(knots, xp.append(xp.maximum(free[0] / 2, bounds[0]), free[1:]))
        return ControlCourse(xp.clip(knots / 2, *control_limits(self.problem)), free)

    def _train(self) -> None:
        weights, multipliers = self._prepare()
        if not self.losses:
            phases = np.arange(self.problem.controls) ** 2 + self.nodes[:-1, None, None]
            weights = weights._replace(knots=weights.knots + SHOOTING.unevenness * xp.cos(phases))
        steps_left = self.settings.max_steps - self.steps
        trained = train_round(
            self.shooting, weights, multipliers, self.settings, steps_left, np.float64(self.pace)
        )
        self.losses.append(self.shooting.scale * trained.losses[: trained.steps])
        self.multipliers = trained.multipliers
        self.earlier_units = self.units
        self.reached = evaluate(self.shooting, trained.weights, trained.multipliers)
        self.course = self.reached.course
        self.states = at_stages(self.reached.shot.states)[:-1]
        self.prices = jax.tree.map(
            lambda held, size: held * self.shooting.scale / size,
            trained.multipliers,
            self.shooting.sizes,
        )

    def _is_done(self) -> bool:
        """Test for optimality, and move to a finer mesh if it is that which falls short."""
        allowed = self.settings.tolerance * self.scale / self.shooting.scale
        self.gaps = gaps_of(self.shooting, self.reached, self.multipliers, allowed / 2)
        if not self.gaps.training <= allowed / 2:
            return False
        self.has_converged = sum(self.gaps) <= allowed
        if self.has_converged:
            return True
        if not self.finer_sizes or self.steps >= self.settings.max_steps:
            return True
        self._refine(self.finer_sizes.pop(0) // len(self.states))
        return False

    def _has_stale_scale(self) -> bool:
        """Whether the scale stems from where the round began, which was far worse than its end."""
        if self.scale > SHOOTING.least_scale * float(self.shooting.scale):
            return False
        _, units = self._measured()
        return bool(units.cost < self.shooting.scale / SHOOTING.violation_fall)

    def _measured(self) -> tuple[Program, Units]:
        """The mesh, and the units at the present course."""
        knots, free = self.course
        mesh = Program.on(self.task, self.nodes, free)
        reached = Unknowns(knots, self.states, free)
        units, _ = measure_units(mesh, reached, self.earlier_units, SHOOTING.range_per_magnitude)
        return mesh, units

    def _refine(self, parts: int) -> None:
        """Cut each interval into equal parts."""
        places = xp.linspace(0, 1, parts + 1)
        first, last = self.course.knots[:, :1], self.course.knots[:, 1:]
        at_places = first + places[:, None] * (last - first)
        knots = xp.stack([at_places[:, :-1], at_places[:, 1:]], axis=2)
        self.course = self.course._replace(knots=knots.reshape(-1, *knots.shape[2:]))
        starts = self.nodes[:-1, None] + xp.diff(self.nodes)[:, None] * places[:-1]
        self.nodes = xp.append(starts, 1.0)
        self.states = xp.repeat(self.states, parts, axis=0)
        self.prices = self.prices.along_path(lambda rows: xp.repeat(rows, parts, axis=0))

    def _prepare(self) -> tuple[ControlCourse, ConstraintValues]:
        """Measure the units for a round, and return its first weights and multipliers in them."""
        task, problem = self.task, self.problem
        end = final_time(problem, self.course.free)
        if problem.horizon_bounds is not None and self.losses:
            # The breaks keep their times, so a new horizon moves them to other fractions of it.
            self.nodes = through_breaks(task, self.nodes, end)
        mesh, units = self._measured()
        # Controls that have hardly left a guess of zero say little of their unit.
        of_controls = xp.maximum(
            units.unknowns.controls, self.earlier_units.controls / SHOOTING.violation_fall
        )
        self.units = units.unknowns._replace(controls=of_controls)

        low, high = control_limits(problem)
        is_break = xp.abs(self.nodes[1:-1, None] - task.breaks / end) < _ROUNDING
        least, most = mesh._replace(units=units).free_limits * units.unknowns.free
        coding = Coding(
            controls=Box(low, high, self.units.controls),
            free=Box(least, most, units.unknowns.free / 2),
            sources=tied_sources(knots_of(problem), is_break.any(1)),
        )
        tolerance = SHOOTING.integration_part * min(self.settings.tolerance, AIMED_VIOLATION)
        state_and_cost = xp.append(units.unknowns.states, units.cost)
        self.shooting = Shooting(
            problem=problem,
            timing=mesh.timing,
            coding=coding,
            integration=Integration(
                np.float64(tolerance), state_and_cost, self.settings.integrator
            ),
            scale=units.cost,
            sizes=task.by_kind(units.path, units.terminal),
            time_weights=xp.repeat(
                SHOOTING.weight_of_path * mesh.volumes / len(PLACES), len(PLACES)
            )[:, None],
            penalty=np.float64(self.penalty),
        )
        multipliers: Any = jax.tree.map(
            lambda price, size: price * size / units.cost, self.prices, self.shooting.sizes
        )
        return coding.weights(problem, self.course, SHOOTING.inset), multipliers
