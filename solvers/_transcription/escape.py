"""Leave a local optimum by changing whose turn comes when.

Where growth accelerates, every order of launches is a local optimum: no small step leads from one
to another. So whole turns are moved, and a move is kept if the objective itself says that it pays.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxalloc.solvers._transcription.mesh import resample, with_breaks
from jaxalloc.solvers._transcription.model import Model, Nodes, Table

_LEAPS = np.array([1, 2, 3, 5])  # how many earlier turns a turn may overtake
# New turns: their first and last interval, in sixteenths of the mesh.
_OPENINGS = np.array(
    [
        (0, 2),
        (0, 4),
        (0, 6),
        (0, 8),
        (0, 10),
        (0, 12),
        (0, 14),
        (4, 8),
        (8, 10),
        (8, 12),
        (12, 13),
        (12, 14),
    ]
)
_MAX_NEWCOMERS = 16


class Move(NamedTuple):
    """Serve `creator` alone from the start of interval `first`, and put the others off.

    The turn is made of the creator's own traffic up to interval `stop`, or, if `whole`, is as long
    as those intervals together.
    """

    creator: Int[Array, "..."]
    first: Int[Array, "..."]
    stop: Int[Array, "..."]
    whole: Bool[Array, "..."]


def escape(
    model: Model, nodes: Nodes, shares: Table, errors: Array, least: Array
) -> tuple[Table, Float[Array, ""]]:
    """The shares after the best moves that do not overlap, and what those gain.

    A move must gain `least`, and more than the mesh's `errors` in its reach could explain.
    """
    moves, wanted = _candidates(model, nodes, shares)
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
    gains = jnp.where(gains > least + reach @ errors, gains, 0.0)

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


def _candidates(model: Model, nodes: Nodes, shares: Table) -> tuple[Move, Bool[Array, " moves"]]:
    """Each turn ahead of some earlier ones, and a first turn for those who have none."""
    intervals, size = shares.shape
    most = jnp.minimum(model.cap - model.floor, 1 - model.floor.sum())
    taken = (shares - model.floor) / jnp.maximum(most, 1e-9)
    leader = jnp.where(taken.max(1) > 0.6, taken.argmax(1), -1)
    before, after = jnp.append(-1, leader[:-1]), jnp.append(leader[1:], -1)
    turns = min(intervals // 2, 2 * size + 2)
    starts = jnp.nonzero((leader >= 0) & (leader != before), size=turns, fill_value=-1)[0]
    ends = jnp.nonzero((leader >= 0) & (leader != after), size=turns, fill_value=-1)[0]
    turn, leap = (grid.ravel() for grid in np.meshgrid(np.arange(1, turns), _LEAPS))
    turn, leap = turn[leap <= turn], leap[leap <= turn]
    # One more interval at each end takes in a switch that falls between nodes.
    first = jnp.maximum(starts[turn - leap] - 1, 0)
    stop = jnp.minimum(ends[turn] + 2, intervals)
    overtaking = Move(leader[ends[turn]], first, stop, jnp.zeros(len(turn), bool))

    idleness, idle = jax.lax.top_k(-taken.max(0), min(size, _MAX_NEWCOMERS))
    who, opening = (grid.ravel() for grid in np.indices((len(idle), len(_OPENINGS))))
    first, stop = jnp.asarray(_OPENINGS[opening].T * intervals // 16)
    opened = Move(idle[who], first, stop, jnp.ones(len(who), bool))

    nothing = Move(*jnp.zeros((3, 1), int), jnp.zeros(1, bool))  # type: ignore[call-arg]
    moves = jax.tree.map(lambda *parts: jnp.concatenate(parts), nothing, overtaking, opened)
    return moves, jnp.concatenate([jnp.ones(1, bool), ends[turn] >= 0, idleness[who] > -0.01])


def _apply(
    model: Model, nodes: Nodes, shares: Table, move: Move, inside: Bool[Array, " intervals"]
) -> tuple[Nodes, Table]:
    """Cut every interval into the mover's part and the rest, and put the parts in their order."""
    intervals, size = shares.shape
    place, lengths = jnp.arange(intervals), jnp.diff(nodes)
    spare = jnp.maximum(1 - model.floor.sum(), 1e-9)
    mover = jnp.broadcast_to(jax.nn.one_hot(move.creator, size), shares.shape) * inside[:, None]
    above = shares - model.floor
    own = (above * mover).sum(1) / spare
    rest = above * (1 - mover) / jnp.maximum(1 - own, 1e-12)[:, None]
    early = place + jnp.where(inside, move.first, place)
    late = place + jnp.where(inside, move.stop, place + 1)
    order = jnp.zeros(2 * intervals, int).at[jnp.append(early, late)].set(jnp.arange(2 * intervals))
    turn = lengths * jnp.where(move.whole & inside, 1.0, own)
    parts = jnp.append(turn, lengths * jnp.maximum(1 - own, 0))[order]
    cut = jnp.minimum(jnp.append(0.0, jnp.cumsum(parts)), model.end)
    rows = model.feasible(model.floor + jnp.concatenate([mover * spare, rest])[order])
    if not len(model.breaks):
        return cut, rows
    onto = with_breaks(model, cut)
    return onto, resample(model, cut, rows, onto)
