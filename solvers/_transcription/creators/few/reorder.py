"""Leave a local optimum by changing whose turn comes when.

Where growth accelerates, every order of launches is a local optimum: no small step leads from one
to another. So this is a local search over whole turns:

1. List the moves: each turn earlier and later, and a first turn for those who have none.
2. Evaluate the objective after each move alone.
3. Take the best moves that do not overlap, greedily.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval
from jaxalloc._limits.shares import SUM_ROUNDING
from jaxalloc.solvers._transcription.creators.few.tuning import REORDER
from jaxalloc.solvers._transcription.mesh import resample, with_breaks
from jaxalloc.solvers._transcription.model import MeshModel

# A turn may pass so many other turns, or slide by so many intervals; the last slides to the end.
_TURNS_PASSED = np.array([-3, -2, -1, 1, 2, 3])
_INTERVALS_SLID = np.array([-32, -16, -8, -5, -3, -2, 2, 3, 5, 8, 16, 32, 1024])
# Where a new turn may begin and end, in sixteenths of the mesh.
_SIXTEENTHS = 16
_NEW_TURNS = np.array(
    [(0, stop) for stop in range(2, 16, 2)] + [(4, 8), (8, 10), (8, 12), (12, 13), (12, 14)]
)

# Floors may leave nothing to share out, which is divided by.
_LEAST_SPARE = 1e-9


class Move(NamedTuple):
    """Gather what `creator` gets in the intervals from `first` up to `stop` into one turn.

    The turn comes before the others' traffic, or after it if `is_late`. If it `is_new`, it is as
    long as all those intervals together, and everything later is put off.
    """

    creator: Int[Array, "..."]
    first: Int[Array, "..."]
    stop: Int[Array, "..."]
    is_late: Bool[Array, "..."]
    is_new: Bool[Array, "..."]


class _Turns(NamedTuple):
    """Each turn's creator, and its first and last interval, in order of time; −1 pads the list."""

    creator: Int[Array, " turns"]
    first: Int[Array, " turns"]
    last: Int[Array, " turns"]


def reorder(
    model: MeshModel,
    nodes: Nodes,
    shares: PerInterval,
    errors: Array,
    emphasis: Array,
    least_gain: Array,
    attempt: Array,
) -> tuple[PerInterval, Float[Array, ""]]:
    """The shares after the best moves that do not overlap, and what those gain.

    A move must gain `least_gain`, and more than the mesh's `errors` in its reach could explain.
    """
    moves, is_wanted = _candidates(model, shares)
    # Where trying them all would take too long, each attempt tries a different part.
    stride = 1 + is_wanted.sum() * shares.size // REORDER.most_evaluated
    is_due = (jnp.cumsum(is_wanted[1:]) + attempt) % stride == 0
    is_wanted = is_wanted.at[1:].set(is_wanted[1:] & is_due)
    (queue,) = jnp.nonzero(is_wanted, size=len(is_wanted))
    intervals = jnp.arange(len(shares))
    reach = (moves.first[:, None] <= intervals) & (intervals < moves.stop[:, None])

    def evaluate(place: Array, values: Array) -> Array:
        number = queue[place]
        move = jax.tree.map(lambda field: field[number], moves)
        moved_nodes, moved_shares = _apply(model, nodes, shares, move, reach[number])
        return values.at[number].set(model.rewards(moved_nodes, moved_shares).sum())

    untried = jnp.full(len(is_wanted), -jnp.inf)
    values = jax.lax.fori_loop(0, is_wanted.sum(), evaluate, untried)
    gains = values - values[0]
    weight = emphasis[moves.first]
    is_real = gains > least_gain / weight + reach @ errors
    gains = jnp.where(is_real, weight * gains, 0.0)

    # A new turn puts off all that is later, so no other move may come after it.
    stops = jnp.where(moves.is_new, len(shares), moves.stop)

    def take_best(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gains, move_of_interval, total = state
        best = jnp.argmax(gains)
        is_apart = (stops <= moves.first[best]) | (moves.first >= stops[best])
        move_of_interval = jnp.where(reach[best], best, move_of_interval)
        return gains * is_apart, move_of_interval, total + gains[best]

    def any_gains(state: tuple[Array, Array, Array]) -> Array:
        gains, _, _ = state
        return gains.max() > 0

    start = (gains, jnp.zeros_like(intervals), jnp.zeros(()))
    _, move_of_interval, total = jax.lax.while_loop(any_gains, take_best, start)
    chosen = jax.tree.map(lambda field: field[move_of_interval], moves)
    moved_nodes, moved_shares = _apply(model, nodes, shares, chosen, move_of_interval > 0)
    return resample(model, moved_nodes, moved_shares, nodes), total


def _candidates(model: MeshModel, shares: PerInterval) -> tuple[Move, Bool[Array, " moves"]]:
    """A fixed number of moves, and which are worth trying. The first changes nothing."""
    most = jnp.minimum(model.cap - model.floor, 1 - model.floor.sum())
    taken = (shares - model.floor) / jnp.maximum(most, _LEAST_SPARE)
    zero, false = jnp.zeros(1, int), jnp.zeros(1, bool)
    no_move = Move(creator=zero, first=zero, stop=zero, is_late=false, is_new=false)
    return jax.tree.map(
        lambda *parts: jnp.concatenate(parts),
        (no_move, jnp.ones(1, bool)),
        _shifted_turns(taken),
        _new_turns(taken),
    )


def _find_turns(taken: PerInterval) -> _Turns:
    """The runs of intervals in which a creator gets more than half of its own peak.

    `taken` is each share above its floor, as a part of the most that it could be.
    """
    intervals, creators = taken.shape
    is_busy = taken > jnp.maximum(taken.max(0) / 2, REORDER.idle)
    # A turn also ends with a launch, though the creator may keep most of the traffic afterwards.
    is_alone = taken > REORDER.alone
    was_alone = jnp.pad(is_alone[:-1], ((1, 0), (0, 0)))
    is_busy = is_busy & ~(was_alone & ~is_alone)

    edges = jnp.diff(jnp.pad(is_busy, ((1, 1), (0, 0))).astype(int), axis=0)
    most_turns = min(intervals, REORDER.turns_per_creator * creators)
    first, creator = jnp.nonzero(edges > 0, size=most_turns, fill_value=-1)
    is_later_end = (edges[:, creator] < 0) & (jnp.arange(intervals + 1)[:, None] > first)
    last = jnp.where(first >= 0, is_later_end.argmax(0) - 1, -1)
    return _Turns(creator=creator, first=first, last=last)


def _shifted_turns(taken: PerInterval) -> tuple[Move, Bool[Array, " moves"]]:
    """Each turn moved past other turns, or slid by some intervals."""
    intervals = len(taken)
    turns = _find_turns(taken)
    count = len(turns.first)
    # One more interval at each end takes in a switch that falls between nodes.
    opens = turns.first[:, None] - 1
    closes = turns.last[:, None] + 2

    passed = np.arange(count)[:, None] + _TURNS_PASSED
    other = np.clip(passed, 0, count - 1)
    beyond_other = jnp.where(_TURNS_PASSED < 0, opens[other, 0], closes[other, 0])
    other_exists = (passed == other) & (turns.last[other] >= 0)

    slid = jnp.where(_INTERVALS_SLID < 0, turns.first[:, None], turns.last[:, None])
    slid = slid + _INTERVALS_SLID
    # A slide that is mostly before time 0 would only repeat a shorter one.
    slide_fits = slid > -abs(_INTERVALS_SLID) // 2

    goal = jnp.concatenate([beyond_other, slid], axis=1)
    is_late = np.append(_TURNS_PASSED, _INTERVALS_SLID) > 0
    moves = Move(
        creator=turns.creator[:, None],
        first=jnp.where(is_late, opens, goal).clip(0),
        stop=jnp.where(is_late, goal, closes).clip(max=intervals),
        is_late=jnp.asarray(is_late),
        is_new=jnp.asarray(False),
    )
    moves = jax.tree.map(lambda field: jnp.broadcast_to(field, goal.shape).ravel(), moves)

    peak = taken.max(0)[turns.creator]
    afterwards = taken[jnp.minimum(turns.last + REORDER.after_switch, intervals - 1), turns.creator]
    is_short = turns.last - turns.first < REORDER.short_turn
    is_spike = is_short & (peak > REORDER.sharp_fall * afterwards)
    is_launch = (turns.first >= 0) & ((peak > REORDER.high_peak) | is_spike)
    fits = jnp.concatenate([other_exists, slide_fits], axis=1)
    return moves, (fits & is_launch[:, None]).ravel()


def _new_turns(taken: PerInterval) -> tuple[Move, Bool[Array, " moves"]]:
    """A first turn, at several times, for each of the creators who get least."""
    intervals, creators = taken.shape
    minus_peak, least_served = jax.lax.top_k(-taken.max(0), min(creators, REORDER.most_idle))
    who, when = (grid.ravel() for grid in np.indices((len(least_served), len(_NEW_TURNS))))
    first, stop = jnp.asarray(_NEW_TURNS[when].T * intervals // _SIXTEENTHS)
    moves = Move(
        creator=least_served[who],
        first=first,
        stop=stop,
        is_late=jnp.zeros(len(who), bool),
        is_new=jnp.ones(len(who), bool),
    )
    return moves, -minus_peak[who] < REORDER.idle


def _apply(
    model: MeshModel,
    nodes: Nodes,
    shares: PerInterval,
    move: Move,
    in_reach: Bool[Array, " intervals"],
) -> tuple[Nodes, PerInterval]:
    """The schedule after one move, or one for each interval, on a mesh twice as large.

    Every interval is cut in two: a part in which the moved creator has all that the floors leave,
    and a part in which the others have it. The parts are then put in their new order.
    """
    intervals, creators = shares.shape
    spare = jnp.maximum(1 - model.floor.sum(), _LEAST_SPARE)
    is_moved = jnp.broadcast_to(jax.nn.one_hot(move.creator, creators), shares.shape)
    is_moved = is_moved * in_reach[:, None]
    above_floor = shares - model.floor
    own_part = (above_floor * is_moved).sum(1) / spare
    own_shares = is_moved * spare
    others_shares = above_floor * (1 - is_moved) / jnp.maximum(1 - own_part, SUM_ROUNDING)[:, None]

    lengths = jnp.diff(nodes)
    own_lengths = lengths * jnp.where(move.is_new & in_reach, 1.0, own_part)
    others_lengths = lengths * jnp.maximum(1 - own_part, 0)

    # A move's intervals fill the places from 2·first to 2·stop: all front parts, then all back.
    interval = jnp.arange(intervals)
    front = interval + jnp.where(in_reach, move.first, interval)
    back = interval + jnp.where(in_reach, move.stop, interval + 1)
    own_places = jnp.where(move.is_late, back, front)
    others_places = jnp.where(move.is_late, front, back)
    places = jnp.append(own_places, others_places)
    order = jnp.zeros(2 * intervals, int).at[places].set(jnp.arange(2 * intervals))

    new_lengths = jnp.append(own_lengths, others_lengths)[order]
    new_nodes = jnp.minimum(jnp.append(0.0, jnp.cumsum(new_lengths)), model.end)
    new_shares = model.feasible(model.floor + jnp.concatenate([own_shares, others_shares])[order])
    if not len(model.breaks):
        return new_nodes, new_shares
    onto = with_breaks(model, new_nodes)
    return onto, resample(model, new_nodes, new_shares, onto)
