"""The most probable parameters given the evidence and the prior.

Levenberg–Marquardt on an arrow-shaped system: a 4×4 block for each creator, joined by five common
numbers. General solvers would treat it as dense, or damp all creators alike; here the cost is
linear in creators and each has its own damping. Creators are the last axis throughout.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxalloc.solvers._calibration.evidence import Evidence
from jaxalloc.solvers._calibration.prior import Prior
from jaxalloc.solvers._calibration.step import CAPACITY, coefficients

_LONGEST_STEP = 1.5


class Point(NamedTuple):
    """Each creator's log parameters, and the numbers common to the panel."""

    logs: Float[Array, "4 creators"]
    common: Float[Array, " 5"]


class Mode(NamedTuple):
    """A minimum, and the precision of the logs there: from the data alone, and with the prior."""

    point: Point
    values: Float[Array, "4 creators"]
    deviation: Float[Array, "4 creators"]
    information: Float[Array, "4 4 creators"]
    precision: Float[Array, "4 4 creators"]


class _State(NamedTuple):
    point: Point
    damping: Float[Array, " creators"]
    reach: Float[Array, ""]
    steps_left: Array
    mode: Mode


@jax.jit
def find_mode(evidence: Evidence, prior: Prior, start: Point, steps: ArrayLike) -> Mode:
    """Take up to `steps` steps; fewer once the cost stops falling."""
    start = Point(jnp.where(prior.is_own, start.logs, prior.centre(start.common)), start.common)
    square = jnp.zeros_like(evidence.root)
    blank = Mode(start, start.logs, start.logs, square, square)
    state = _State(
        start, jnp.full_like(evidence.centre, 0.1), jnp.ones(()), jnp.asarray(steps), blank
    )
    return jax.lax.while_loop(
        lambda state: state.steps_left > 0, lambda state: _step(evidence, prior, state), state
    ).mode


def _step(evidence: Evidence, prior: Prior, state: _State) -> _State:
    own, shared, point = prior.is_own, prior.is_shared, state.point
    precision, identity = own / prior.spread**2, jnp.eye(4)[:, :, None]

    def terms(logs: Array) -> Array:
        return coefficients(prior.values(logs), evidence.centre, evidence.width)

    def misses_at(logs: Array) -> Array:
        return _apply(evidence.root, terms(logs) - evidence.anchor) - evidence.target

    def costs(misses: Array, logs: Array, centre: Array) -> Array:
        found = (misses**2 + precision * (logs - centre) ** 2).sum(axis=0)
        return jnp.where(jnp.isnan(found), jnp.inf, found)

    def common_cost(common: Array) -> Array:
        return jnp.sum(((common - prior.common) / prior.doubt) ** 2)

    axes = jnp.broadcast_to(identity, evidence.root.shape)
    bends = jax.vmap(lambda axis: jax.jvp(terms, (point.logs,), (axis,))[1], out_axes=1)(axes)
    slopes, misses = _product(evidence.root, bends), misses_at(point.logs)
    information, pull = _product(_flip(slopes), slopes), _apply(_flip(slopes), misses)
    centre = prior.centre(point.common)
    deviation = point.logs - centre
    block = own[:, None] * information * own[None] + identity * (precision + ~own)[:, None]
    inverse = _inverse(block * (1 + 1e-14 * identity) + identity * state.damping)
    own_pull = own * pull + precision * deviation

    # Eliminate the creators, and solve for the common numbers.
    link = own[:, None] * information * shared[None] - identity * precision[:, None]
    response = _product(inverse, link)
    stiffness = shared[:, None] * information * shared[None] + identity * precision[:, None]
    stiffness -= _product(_flip(link), response)
    force = shared * pull - precision * deviation - _apply(_flip(response), own_pull)
    system = jnp.einsum("ian,ibn->ab", prior.design, _product(stiffness, prior.design))
    system += jnp.diag(prior.doubt**-2 + 1e-14 * jnp.diag(system))
    load = (
        jnp.einsum("ian,in->a", prior.design, force)
        + (point.common - prior.common) / prior.doubt**2
    )
    move = -_inverse(system) @ load
    move = jnp.nan_to_num(move * state.reach / jnp.maximum(1, jnp.abs(move).max() / _LONGEST_STEP))
    moved = prior.centre(point.common + move)

    stride = -_apply(inverse, own_pull) - _apply(response, moved - centre)
    stride /= jnp.maximum(1, jnp.abs(stride).max(axis=0) / _LONGEST_STEP)
    trial = jnp.where(own, point.logs + stride, moved)
    # Before the peak the data fix a curved valley; a second solve bends the step along it.
    surprise = misses_at(trial) - misses - _apply(slopes, trial - point.logs)
    trial -= _apply(inverse, own * _apply(_flip(slopes), surprise)).clip(-1, 1)
    stay = jnp.where(own, point.logs, moved)
    tried, stayed = (costs(misses_at(logs), logs, moved) for logs in (trial, stay))
    helps = tried <= stayed
    trial, tried = jnp.where(helps, trial, stay), jnp.minimum(tried, stayed)
    mirror = _across_the_peak(prior, trial, evidence.centre)
    mirrored = costs(misses_at(mirror), mirror, moved)
    fall = (costs(misses, point.logs, centre) - jnp.minimum(tried, mirrored)).sum()
    fall += common_cost(point.common) - common_cost(point.common + move)
    proposal = Point(jnp.where(mirrored < tried, mirror, trial), point.common + move)
    after = jax.tree.map(lambda new, old: jnp.where(fall >= 0, new, old), proposal, point)
    promised = (own_pull * _apply(inverse, own_pull)).max()
    is_settled = (jnp.abs(fall) < 1e-6 * len(helps)) & (promised < 1e-3)
    return _State(
        after,
        jnp.where(helps, state.damping / 5, jnp.maximum(state.damping * 8, 0.3)),
        jnp.where(fall >= 0, jnp.minimum(2 * state.reach, 1), state.reach / 4),
        jnp.where(is_settled, 0, state.steps_left - 1),
        Mode(
            after,
            prior.values(after.logs),
            after.logs - prior.centre(after.common),
            information,
            block,
        ),
    )


def _across_the_peak(prior: Prior, logs: Array, followers: Array) -> Array:
    """The other capacity that gives the same growth: a second minimum that no step would reach."""
    direct, word_of_mouth, capacity, _ = prior.values(logs)
    other = followers / (1 - direct / word_of_mouth - followers / capacity)
    room = jnp.log(other - prior.base[CAPACITY])
    usable = prior.is_own[CAPACITY] & jnp.isfinite(room)
    return logs.at[CAPACITY].set(jnp.where(usable, room, logs[CAPACITY]))


def _apply(matrix: Array, vector: Array) -> Array:
    return sum(matrix[:, k] * vector[k] for k in range(len(vector)))  # type: ignore[return-value]


def _product(left: Array, right: Array) -> Array:
    return sum(left[:, k, None] * right[k][None] for k in range(len(right)))  # type: ignore[return-value]


def _flip(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def _inverse(matrix: Array) -> Array:
    """Of positive definite matrices, by Gauss–Jordan sweeps: far faster than LAPACK at this size."""
    size = len(matrix)

    def sweep(pivot: Array, matrix: Array) -> Array:
        is_pivot = (jnp.arange(size) == pivot).reshape((size,) + (1,) * (matrix.ndim - 2))
        row = jnp.where(is_pivot, 1, matrix[pivot]) / matrix[pivot, pivot]
        rest = jnp.where(is_pivot[None], 0, matrix) - matrix[:, pivot, None] * row[None]
        return jnp.where(is_pivot[:, None], row[None], rest)

    return jax.lax.fori_loop(0, size, sweep, matrix)
