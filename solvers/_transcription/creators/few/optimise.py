"""Find the best shares for few creators, and what the first-order conditions say of them.

1. Run `rounds` on a mesh whose size is guessed from the creators and the tolerance.
2. While the estimated shortfall is above the tolerance, go on with a larger mesh.
3. Put on their limits the shares that only the barrier keeps off them, and read the multipliers.

An optax optimiser takes this way for any number of creators.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxalloc._core.checks import is_traced
from jaxalloc._core.memory import FLOAT_BYTES, require_memory
from jaxalloc._core.numerics import positive_or_one
from jaxalloc._core.status import Status
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval
from jaxalloc._limits.shares import missing_share, repair_shares
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._runtime.compiling import compiled
from jaxalloc.solvers._transcription.creators.few.rounds import (
    RoundState,
    advance,
    final_barrier,
    for_optax,
    from_even_split,
    from_schedule,
)
from jaxalloc.solvers._transcription.creators.few.tuning import FEW
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.optimum import Optimum
from jaxalloc.solvers._transcription.refinement import MeshSearch, refine
from jaxalloc.solvers._transcription.settings import Settings

# Doubling the intervals quarters the shortfall. Where that is not enough they are quadrupled at
# once, since every size on the way would have to be compiled.
_FALL_BY_DOUBLING = 4
# At the peak, memory holds this many arrays of one value an interval and creator.
_ARRAYS = 200

# The parts of the barrier's residue that are tried for clearing, the most first.
_CLEARED_PARTS = np.array([1, 0.1, 0.01, 1e-3, 0])
# The room that is left for repairing the shares' sum may fall short by this much rounding.
_ROOM_ROUNDING = 1e-14

# The number of rounds is not known, so each shows this part of the progress that is left.
_PROGRESS_PER_ROUND = 1 / 6
_PROGRESS_AT_END = 0.85


def optimise_few(
    model: CreatorModel,
    settings: Settings,
    start: tuple[Nodes, PerInterval] | None,
    progress: Progress | None,
) -> Optimum:
    """The best shares, from a schedule if there is one, and else from an even split."""
    return refine(_FewSearch(model, settings, start), progress)


class _FewSearch(MeshSearch[Optimum]):
    state: RoundState

    def __init__(
        self, model: CreatorModel, settings: Settings, start: tuple[Nodes, PerInterval] | None
    ) -> None:
        self.model = model
        self.settings = settings
        self.start = start
        self.is_traced = is_traced(model, start)
        self.fraction_done = 0.0
        self.earlier_losses: list[Array] = []

    def first_intervals(self) -> int:
        creators = len(self.model.floor)
        tightness = (FEW.reference_tolerance / self.settings.tolerance) ** FEW.tolerance_exponent
        wanted = (
            FEW.intervals_for_one
            * self.model.fineness
            * creators**FEW.creators_exponent
            * tightness
        )
        intervals = min(
            max(2 ** math.ceil(math.log2(wanted)), FEW.fewest_at_first), FEW.most_at_first
        )
        if self.settings.optimiser is not None:
            intervals = min(intervals, FEW.most_at_first_for_optax)
        require_memory(
            FLOAT_BYTES * _ARRAYS * intervals * creators,
            f"Training {creators:,} creators with this optimiser",
            "Leave out the optimiser: the default needs far less.",
        )
        return intervals

    def generous_intervals(self) -> int:
        return min(4 * self.first_intervals(), FEW.most_when_traced)

    def begin(self, intervals: int) -> None:
        if self.start is None:
            self._start_from(from_even_split(self.model, intervals), intervals)
        else:
            state = from_schedule(self.model, *self.start, np.int64(0), intervals)
            self._start_from(state, intervals)

    def optimise(self, progress: Progress | None) -> None:
        if progress is None:
            self.state = advance(self.model, self.state, self.settings, np.int64(FEW.max_rounds))
            return
        progress(self.fraction_done, self._doing())
        while not self._on_host().finished:
            self.fraction_done += (_PROGRESS_AT_END - self.fraction_done) * _PROGRESS_PER_ROUND
            self.state = advance(self.model, self.state, self.settings, np.int64(1))
            progress(self.fraction_done, self._doing())

    def next_intervals(self) -> int | None:
        state = self._on_host()
        is_spent = self.intervals >= FEW.most_intervals or state.steps >= self.settings.max_steps
        if state.converged or is_spent or np.isnan(state.shortfall):
            return None
        if self.settings.optimiser is not None and state.unwon > self.settings.tolerance:
            return None  # It is the optimiser that falls short, and not the mesh.
        doubling_suffices = state.shortfall < _FALL_BY_DOUBLING * self.settings.tolerance
        return min(self.intervals * (2 if doubling_suffices else 4), FEW.most_intervals)

    def move_to(self, intervals: int) -> None:
        state = self.state
        if state.losses is not None:
            self.earlier_losses.append(state.losses)
        finer = from_schedule(self.model, state.nodes, state.shares, state.steps, intervals)
        self._start_from(finer, intervals)

    def conclude(self) -> Optimum:
        optimum = _conclude(self.model, self.state._replace(losses=None), self.settings.tolerance)
        if self.state.losses is None:
            return optimum
        return optimum._replace(losses=_in_one_row([*self.earlier_losses, self.state.losses]))

    def _start_from(self, state: RoundState, intervals: int) -> None:
        self.intervals = intervals
        self.state = state if self.settings.optimiser is None else for_optax(state)

    def _doing(self) -> str:
        words = f"training on {self.intervals} intervals"
        state = self._on_host()
        if self.settings.optimiser is None or not np.isfinite(state.best):
            return words
        return f"{words}: step {state.steps:,}, NPV {state.best:,.8g}"

    def _on_host(self) -> RoundState:
        """The state in NumPy's arrays. On JAX's, each comparison would be compiled."""
        return jax.device_get(self.state)


def _in_one_row(losses: list[Array]) -> Array:
    """The losses of the steps that were taken. Under a trace the last is repeated to fill up."""
    if not is_traced(losses):
        row = np.concatenate(losses).ravel()
        return jax.device_put(row[~np.isnan(row)])
    is_taken = ~jnp.isnan(jnp.concatenate(losses).ravel())
    (places,) = jnp.nonzero(is_taken, size=len(is_taken))
    return jnp.concatenate(losses).ravel()[jax.lax.cummax(places)]


@compiled
def _conclude(model: CreatorModel, state: RoundState, tolerance: ArrayLike) -> Optimum:
    """Clear the barrier's residue from the shares, as far as that leaves them optimal.

    Under heavy traffic even a tiny share does real work, and must stay.
    """
    if model.limits.is_joint:
        # A share that is moved onto its own limit could break a joint one.
        return _examine(model, state, state.shares)
    # The barrier makes a share's distance from its limit, times its gap in value, equal to
    # barrier/creators. Whichever factor is below the root of that should be zero.
    residue = jnp.sqrt(final_barrier(tolerance) / len(model.floor))

    def cleared(part: Array) -> Optimum:
        return _examine(model, state, _snap_to_limits(model, state.shares, part * residue))

    trials = jax.lax.map(cleared, _CLEARED_PARTS)
    gaps = trials.optimality_gap
    first_good = jnp.argmax(gaps <= jnp.maximum(tolerance, 2 * gaps.min()))
    return jax.tree.map(lambda field: field[first_good], trials)


def _examine(model: CreatorModel, state: RoundState, shares: PerInterval) -> Optimum:
    """The optimum, with these shares in place of the state's own."""
    nodes = state.nodes
    last_trusted = (model.discount_rate * (nodes[1:] - model.start) < FEW.hold).sum()
    shares = shares[jnp.minimum(jnp.arange(len(shares)), last_trusted)]

    found = model.sensitivities(nodes, shares)
    volumes = model.volumes(nodes)
    switching_values = found.gradient / positive_or_one(volumes)[:, None]
    price, gains = model.first_order_gain(switching_values, shares)

    status = Status.where(state.is_reordered, Status.local_optimum, Status.not_converged)
    status = Status.where(state.converged, Status.converged, status)
    status = Status.where(jnp.isnan(state.shortfall), Status.integration_failed, status)
    return Optimum(
        nodes=nodes,
        shares=shares,
        states=found.states[:-1],
        value=state.best,
        costates=found.costates * jnp.exp(model.discount_rate * nodes[:-1, None]),
        switching_values=switching_values,
        price=price,
        optimality_gap=volumes @ gains / state.scale,
        shortfall=state.shortfall,
        steps=state.steps,
        status=status,
    )


def _snap_to_limits(model: CreatorModel, shares: PerInterval, residue: Array) -> PerInterval:
    """Put each share within `residue` of a limit on it, if the others can make up for that."""
    floor, cap = model.floor, model.cap
    near = jnp.minimum(residue, (cap - floor) * FEW.furthest_snap)
    snapped = jnp.where(cap - shares < near, cap, shares)
    snapped = jnp.where(shares - floor < near, floor, snapped)
    room = jnp.minimum(snapped - floor, cap - snapped)
    has_room = jnp.abs(missing_share(snapped)) <= room.sum(1, keepdims=True) + _ROOM_ROUNDING
    return jnp.where(has_room, repair_shares(snapped, floor, cap, room), model.feasible(shares))
