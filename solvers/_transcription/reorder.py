"""Leave a local optimum by changing whose turn comes when.

Where growth accelerates, every order of launches is a local optimum: no small step leads from one
to another. So whole turns are moved, and a move is kept if the objective itself says that it pays.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxalloc._flow import PerInterval
from jaxalloc.solvers._transcription.mesh import resample, with_breaks
from jaxalloc.solvers._transcription.model import Model, Nodes

_LEAPS = np.array([-3, -2, -1, 1, 2, 3])  # how many other turns a turn may pass
_SLIDES = np.array([-32, -16, -8, -5, -3, -2, 2, 3, 5, 8, 16, 32, 1024])  # or how many intervals
# New turns: their first and last interval, in sixteenths of the mesh.
_OPENINGS = np.array(
    [(0, last) for last in range(2, 16, 2)] + [(4, 8), (8, 10), (8, 12), (12, 13), (12, 14)]
)
_MAX_NEWCOMERS = 16
_IDLE, _ALONE = 0.01, 0.9
_BUDGET = 10**7  # shares evaluated in one attempt


class Move(NamedTuple):
    """Gather what `creator` gets in the intervals from `first` up to `stop` into one turn.

    The turn comes before the others' traffic, or after it if `late`. If `whole`, it is as long as
    all those intervals together, and everything later is put off.
    """

    creator: Int[Array, "..."]
    first: Int[Array, "..."]
    stop: Int[Array, "..."]
    late: Bool[Array, "..."]
    whole: Bool[Array, "..."]


def reorder(
    model: Model,
    nodes: Nodes,
    shares: PerInterval,
    errors: Array,
    emphasis: Array,
    least: Array,
    attempt: Array,
) -> tuple[PerInterval, Float[Array, ""]]:
    """The shares after the best moves that do not overlap, and what those gain.

    A move must gain `least`, and more than the mesh's `errors` in its reach could explain.
    """
    moves, wanted = _candidates(model, nodes, shares)
    # Where trying them all would take too long, each attempt tries a different part.
    stride = 1 + wanted.sum() * shares.size // _BUDGET
    wanted = wanted.at[1:].set(wanted[1:] & ((jnp.cumsum(wanted[1:]) + attempt) % stride == 0))
    intervals = jnp.arange(len(shares))
    reach = (moves.first[:, None] <= intervals) & (intervals < moves.stop[:, None])
    queue = jnp.nonzero(wanted, size=len(wanted))[0]

    def try_one(place: Array, values: Array) -> Array:
        # The first candidate is always the move that changes nothing.
        move = jax.tree.map(lambda field: field[queue[place]], moves)
        moved = _apply(model, nodes, shares, move, reach[queue[place]])
        return values.at[queue[place]].set(model.rewards(*moved).sum())

    values = jax.lax.fori_loop(0, wanted.sum(), try_one, jnp.full(len(wanted), -jnp.inf))
    gains = values - values[0]
    weight = emphasis[moves.first]
    gains = jnp.where(gains > least / weight + reach @ errors, weight * gains, 0.0)

    def take_best(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gains, owner, total = state
        best = jnp.argmax(gains)
        stop = jnp.where(moves.whole, len(shares), moves.stop)
        apart = (stop <= moves.first[best]) | (moves.first >= stop[best])
        return gains * apart, jnp.where(reach[best], best, owner), total + gains[best]

    start = (gains, jnp.zeros_like(intervals), jnp.zeros(()))
    _, owner, total = jax.lax.while_loop(lambda state: state[0].max() > 0, take_best, start)
    chosen = jax.tree.map(lambda field: field[owner], moves)
    return resample(model, *_apply(model, nodes, shares, chosen, owner > 0), nodes), total


def _candidates(
    model: Model, nodes: Nodes, shares: PerInterval
) -> tuple[Move, Bool[Array, " moves"]]:
    """Each turn earlier and later, and a first turn for those who have none."""
    intervals, size = shares.shape
    most = jnp.minimum(model.cap - model.floor, 1 - model.floor.sum())
    taken = (shares - model.floor) / jnp.maximum(most, 1e-9)
    # A turn is a run of intervals in which a creator gets more than half of its peak.
    busy = taken > jnp.maximum(taken.max(0) / 2, _IDLE)
    # It also ends with a launch, though the creator may keep most of the traffic afterwards.
    alone = taken > _ALONE
    busy = busy & ~(jnp.pad(alone[:-1], ((1, 0), (0, 0))) & ~alone)
    edges = jnp.diff(jnp.pad(busy, ((1, 1), (0, 0))).astype(int), axis=0)
    turns = min(intervals, 4 * size)
    starts, owners = jnp.nonzero(edges > 0, size=turns, fill_value=-1)
    after = (edges[:, owners] < 0) & (jnp.arange(intervals + 1)[:, None] > starts)
    ends = jnp.where(starts >= 0, after.argmax(0) - 1, -1)
    # One more interval at each end takes in a switch that falls between nodes.
    opens, closes = starts[:, None] - 1, ends[:, None] + 2
    passed = np.arange(turns)[:, None] + _LEAPS
    other = np.clip(passed, 0, turns - 1)
    leapt = jnp.where(_LEAPS < 0, opens[other, 0], closes[other, 0])
    slid = jnp.where(_SLIDES < 0, opens + 1, closes - 2) + _SLIDES
    goal = jnp.concatenate([leapt, slid], axis=1)
    late = np.append(_LEAPS, _SLIDES) > 0
    first, stop = jnp.where(late, opens, goal), jnp.where(late, goal, closes)
    fields = (owners[:, None], first.clip(0), stop.clip(max=intervals), late, False)
    shifted = Move(*(jnp.broadcast_to(field, goal.shape).ravel() for field in fields))
    fits = jnp.concatenate([(passed == other) & (ends[other] >= 0), slid > -abs(_SLIDES) // 2], 1)
    # A small share that rises and falls slowly is no launch, and small steps place it well.
    peak, afterwards = taken.max(0)[owners], taken[jnp.minimum(ends + 3, intervals - 1), owners]
    sharp = (peak > 0.3) | (peak > 5 * afterwards) & (ends - starts < 4)
    fits = (fits & ((starts >= 0) & sharp)[:, None]).ravel()

    idleness, idle = jax.lax.top_k(-taken.max(0), min(size, _MAX_NEWCOMERS))
    who, opening = (grid.ravel() for grid in np.indices((len(idle), len(_OPENINGS))))
    first, stop = jnp.asarray(_OPENINGS[opening].T * intervals // 16)
    opened = Move(idle[who], first, stop, jnp.zeros(len(who), bool), jnp.ones(len(who), bool))

    nothing = Move(*jnp.zeros((3, 1), int), *jnp.zeros((2, 1), bool))  # type: ignore[call-arg]
    moves = jax.tree.map(lambda *parts: jnp.concatenate(parts), nothing, shifted, opened)
    return moves, jnp.concatenate([jnp.ones(1, bool), fits, idleness[who] > -_IDLE])


def _apply(
    model: Model, nodes: Nodes, shares: PerInterval, move: Move, inside: Bool[Array, " intervals"]
) -> tuple[Nodes, PerInterval]:
    """Cut every interval into the mover's part and the rest, and put the parts in their order."""
    intervals, size = shares.shape
    place, lengths = jnp.arange(intervals), jnp.diff(nodes)
    spare = jnp.maximum(1 - model.floor.sum(), 1e-9)
    mover = jnp.broadcast_to(jax.nn.one_hot(move.creator, size), shares.shape) * inside[:, None]
    above = shares - model.floor
    own = (above * mover).sum(1) / spare
    rest = above * (1 - mover) / jnp.maximum(1 - own, 1e-12)[:, None]
    front = place + jnp.where(inside, move.first, place)
    back = place + jnp.where(inside, move.stop, place + 1)
    slots = jnp.append(jnp.where(move.late, back, front), jnp.where(move.late, front, back))
    order = jnp.zeros(2 * intervals, int).at[slots].set(jnp.arange(2 * intervals))
    turn = lengths * jnp.where(move.whole & inside, 1.0, own)
    parts = jnp.append(turn, lengths * jnp.maximum(1 - own, 0))[order]
    cut = jnp.minimum(jnp.append(0.0, jnp.cumsum(parts)), model.end)
    rows = model.feasible(model.floor + jnp.concatenate([mover * spare, rest])[order])
    if not len(model.breaks):
        return cut, rows
    onto = with_breaks(model, cut)
    return onto, resample(model, cut, rows, onto)
