"""Find the best schedule for many creators, in time and memory linear in their number.

1. Start on a geometric mesh, from an earlier schedule, from `look_ahead` or from an even split.
2. Take steps of `ddp`, damped as in the Levenberg–Marquardt method, until they gain little.
3. If some creators would do far better alone at the prices found, make `restarts`.
4. While the mesh loses more than the tolerance, move its nodes or add more, and go on.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.checks import is_traced
from jaxalloc._core.memory import FLOAT_BYTES, memory_limit, require_memory
from jaxalloc._core.numerics import tree_where
from jaxalloc._core.time_grid import Nodes, geometric_grid
from jaxalloc._creators.flow import PerInterval
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.creators.many.ddp import Rollout, backward, forward, roll_out
from jaxalloc.solvers._transcription.creators.many.examine import Examination, examine
from jaxalloc.solvers._transcription.creators.many.look_ahead import look_ahead
from jaxalloc.solvers._transcription.creators.many.restarts import (
    Ascended,
    may_need_restarts,
    restart,
)
from jaxalloc.solvers._transcription.creators.many.tuning import DDP, MANY
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.mesh import adapt, resample, with_breaks
from jaxalloc.solvers._transcription.optimum import Optimum
from jaxalloc.solvers._transcription.refinement import MeshSearch, refine
from jaxalloc.solvers._transcription.settings import Settings

# At the peak, memory holds so many arrays of one value an interval and creator, and JAX itself.
_ARRAYS = 10
_OVERHEAD_BYTES = 2**30


# The number of steps is not known. Half of this progress is shown after so many of them.
_PROGRESS_AT_END = 0.9
_TYPICAL_STEPS = 3


class _Ascent(NamedTuple):
    """Where the steps on one mesh stand.

    Attributes:
        rollout: the best so far.
        damping: that of all creators.
        own_damping: what each has on top of it.
        direction: how each creator's shares changed in all, in the last step that was kept.
        steps: how many were tried on this mesh.
        settled: whether more would gain little.
    """

    rollout: Rollout
    damping: Any
    own_damping: Float[Array, " creators"]
    direction: Float[Array, " creators"]
    steps: Any
    settled: Any


def optimise_many(
    model: CreatorModel,
    settings: Settings,
    start: tuple[Nodes, PerInterval] | None,
    progress: Progress | None,
) -> Optimum:
    """The best shares, from an earlier schedule if there is one."""
    return refine(_ManySearch(model, settings, start), progress)


def only_schedule(model: CreatorModel) -> Optimum:
    """The optimum where the limits allow one set of shares only. It takes no step."""
    nodes = _geometric_nodes(model, _generous_intervals(model))
    rollout = _from_even_split(model, nodes)
    found = examine(model, nodes, rollout, np.bool_(True), np.float64(np.inf))
    return _optimum(nodes, rollout, found._replace(shortfall=jnp.zeros(())), steps=0)


class _ManySearch(MeshSearch[Optimum]):
    def __init__(
        self, model: CreatorModel, settings: Settings, start: tuple[Nodes, PerInterval] | None
    ) -> None:
        self.model = model
        self.settings = settings
        self.start = start
        self.is_traced = is_traced(model, start)
        self.steps: Any = 0
        self.has_moved = False

    def first_intervals(self) -> int:
        is_large = len(self.model.floor) > MANY.generous_up_to
        is_narrow = self.model.cap.sum() <= MANY.room_to_launch
        return MANY.narrow_intervals if is_large and is_narrow else MANY.intervals

    def generous_intervals(self) -> int:
        return _generous_intervals(self.model)

    def begin(self, intervals: int) -> None:
        model = self.model
        require_memory(
            self._memory_needed(intervals + len(model.breaks)),
            f"Solving for {len(model.floor):,} creators",
            "Group small creators into types with `count`, or plan on several machines.",
        )
        self.intervals = intervals
        self.nodes = _geometric_nodes(model, intervals)
        if self.start is not None:
            rollout = _from_schedule(model, *self.start, self.nodes)
        elif self.is_traced or model.cap.sum() > MANY.room_to_launch:
            rollout = _look_ahead(model, self.nodes)
        else:
            rollout = _from_even_split(model, self.nodes)
        is_near = self.start is not None and not self.is_traced
        damping = DDP.light_damping if is_near else DDP.first_damping
        self.start_on_mesh = _before_any_step(rollout, damping)

    def optimise(self, progress: Progress | None) -> None:
        model, nodes, settings = self.model, self.nodes, self.settings
        start = self.start_on_mesh
        del self.start_on_mesh  # Its memory is reused.
        self.best = self._ascend(start, self.steps, progress)

        def ascend_from(shares: PerInterval, steps: Any) -> Ascended:
            rollout = _from_schedule(model, nodes, shares, nodes)
            return self._ascend(_before_any_step(rollout, DDP.first_damping), steps, progress)

        if not self.has_moved and may_need_restarts(model):
            limits = (settings.tolerance, settings.max_steps)
            self.best = restart(model, nodes, self.best, ascend_from, self.repeat, *limits)
        self.steps = self.best.steps

    def _ascend(self, start: _Ascent, steps_before: Any, progress: Progress | None) -> Ascended:
        model, nodes, tolerance = self.model, self.nodes, self.settings.tolerance
        steps_left = self.settings.max_steps - steps_before

        def goes_on(state: _Ascent) -> Array:
            has_steps_left = (state.steps < steps_left) & (state.steps < DDP.max_steps)
            return ~state.settled & has_steps_left & jnp.isfinite(state.rollout.value)

        def step(state: _Ascent) -> _Ascent:
            if progress is not None:
                done = int(steps_before + state.steps)
                fraction = _PROGRESS_AT_END * done / (done + _TYPICAL_STEPS)
                progress(fraction, f"step {done + 1}, on {len(nodes) - 1} intervals")
            return _step(model, nodes, state, tolerance)

        end = self.repeat(goes_on, step, start)
        found = examine(model, nodes, end.rollout, end.settled, tolerance)
        steps = end.steps if self.is_traced else np.int64(end.steps)
        return Ascended(rollout=end.rollout, found=found, steps=steps_before + steps)

    def next_intervals(self) -> int | None:
        shortfall = float(self.best.found.shortfall)
        tolerance = self.settings.tolerance
        # The nodes are moved once before there are more of them.
        needs_more = self.has_moved or shortfall > MANY.mended_by_moving * tolerance
        intervals = 2 * self.intervals if needs_more else self.intervals
        fits = intervals <= MANY.most_intervals and self._memory_needed(intervals) <= memory_limit()
        has_steps_left = self.steps < self.settings.max_steps
        return intervals if shortfall > tolerance and fits and has_steps_left else None

    def move_to(self, intervals: int) -> None:
        onto = _adapt(self.model, self.nodes, self.best.found.errors, intervals)
        shares = self.best.rollout.shares
        # The old mesh's other arrays are freed before the new ones are made.
        del self.best
        rollout = _from_schedule(self.model, self.nodes, shares, onto)
        self.start_on_mesh = _before_any_step(rollout, DDP.first_damping)
        self.nodes = onto
        self.intervals = intervals
        self.has_moved = True

    def conclude(self) -> Optimum:
        return _optimum(self.nodes, self.best.rollout, self.best.found, self.steps)

    def _memory_needed(self, intervals: int) -> float:
        """The bytes that one process needs."""
        values = _ARRAYS * intervals * len(self.model.floor) / jax.process_count()
        return _OVERHEAD_BYTES + FLOAT_BYTES * values


def _generous_intervals(model: CreatorModel) -> int:
    return MANY.generous_intervals if len(model.floor) <= MANY.generous_up_to else MANY.intervals


@partial(jax.jit, static_argnames="intervals")
def _geometric_nodes(model: CreatorModel, intervals: int) -> Nodes:
    length = model.end - model.start
    first = jnp.minimum(MANY.first_length / model.discount_rate, length * MANY.longest_first)
    first = first * MANY.intervals / intervals
    if model.period is not None:
        first = jnp.minimum(first, model.period / 2)
    return with_breaks(model, model.start + geometric_grid(first, length, intervals))


_adapt = jax.jit(adapt, static_argnums=3)
_look_ahead = jax.jit(look_ahead)


@jax.jit
def _from_even_split(model: CreatorModel, nodes: Nodes) -> Rollout:
    shares = model.even_split
    return roll_out(model, nodes, lambda *_: shares, None)


@jax.jit
def _from_schedule(
    model: CreatorModel, nodes: Nodes, shares: PerInterval, onto: Float[Array, " new_nodes"]
) -> Rollout:
    rows = resample(model, nodes, shares, onto)
    return roll_out(model, onto, lambda followers, interval, row: row, rows)


def _before_any_step(rollout: Rollout, damping: float) -> _Ascent:
    return _without_rollout(rollout.last_followers, np.float64(damping))._replace(rollout=rollout)


@partial(jax.jit, keep_unused=True)
def _without_rollout(followers: Array, damping: ArrayLike) -> _Ascent:
    """The other fields, on the rollout's device as `_step` returns them, or it would compile twice.

    `_step` reuses the memory of its argument, so no two fields may share an array.
    """
    return _Ascent(
        rollout=None,  # type: ignore[arg-type]
        damping=damping,
        own_damping=jnp.zeros_like(followers),
        direction=jnp.zeros_like(followers),
        steps=jnp.zeros((), int),
        settled=jnp.array(False),
    )


@partial(jax.jit, donate_argnames="state")
def _step(model: CreatorModel, nodes: Nodes, state: _Ascent, tolerance: ArrayLike) -> _Ascent:
    """Try one step. It is kept, and the damping eased, if it raises the objective."""
    rollout, damping = state.rollout, state.damping
    feedback = backward(model, nodes, rollout, damping + state.own_damping)
    trial = forward(model, nodes, rollout, feedback)
    gain = (trial.value - rollout.value) / model.scale(rollout.value)
    is_kept = gain > 0

    # As products, these sums over time need no array for the difference.
    ones = jnp.ones(len(nodes) - 1)
    direction = ones @ trial.shares - ones @ rollout.shares
    # The first step leaves the first guess, so undoing some of it is no oscillation.
    oscillates = (direction * state.direction < 0) & (state.steps > 1)
    raised = jnp.clip(DDP.own_damping_rise * state.own_damping, *DDP.own_damping_range)

    has_converged = (damping <= DDP.light_damping) & (jnp.abs(gain) < tolerance * DDP.small_gain)
    if model.period is not None:
        views = model.traffic(nodes) * jnp.diff(nodes) * (nodes[1:] <= model.period)
        moved_views = jnp.abs(views @ trial.shares - views @ rollout.shares).sum() / 2
        is_smooth = model.problem.diminishing_returns is not None
        allowed = DDP.misallocated_if_smooth if is_smooth else DDP.misallocated
        has_converged &= moved_views <= allowed * views.sum()
    has_nothing_left = (damping >= DDP.heavy_damping) & ~(gain > DDP.rounding_gain)

    eased = jnp.maximum(damping / DDP.damping_fall, DDP.least_damping)
    return _Ascent(
        rollout=tree_where(is_kept, trial, rollout),
        damping=jnp.where(is_kept, eased, damping * DDP.damping_rise),
        own_damping=jnp.where(oscillates, raised, state.own_damping / DDP.own_damping_fall),
        direction=jnp.where(is_kept, direction, state.direction),
        steps=state.steps + 1,
        settled=has_converged | has_nothing_left,
    )


def _optimum(nodes: Nodes, rollout: Rollout, found: Examination, steps: Any) -> Optimum:
    return Optimum(
        nodes=nodes,
        shares=rollout.shares,
        states=rollout.followers,
        value=found.value,
        costates=found.costates,
        switching_values=found.switching_values,
        price=found.prices.common,
        optimality_gap=found.optimality_gap,
        shortfall=found.shortfall,
        steps=jnp.asarray(steps, int),
        status=found.status,
    )
