"""The most probable parameters given the evidence and the prior.

Levenberg–Marquardt on an arrow-shaped system: a 4×4 block for each creator, joined by five common
numbers. General solvers would treat it as dense, or damp all creators alike; here the cost is
linear in creators and each has its own damping. A cost is twice a negative log probability.
See Nocedal and Wright (2006), "Numerical Optimization", section 10.3.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc.solvers._calibration.curve.evidence import Evidence
from jaxalloc.solvers._calibration.curve.prior import Prior
from jaxalloc.solvers._calibration.curve.stacked import apply, in_groups, invert, product, transpose
from jaxalloc.solvers._calibration.step import CAPACITY, AnyArray, coefficients
from jaxalloc.solvers._compiling import compiled

_LONGEST_STEP = 1.5


class Point(NamedTuple):
    """Each creator's log parameters, and the numbers common to the panel."""

    logs: Float[AnyArray, "4 creators"]
    common: Float[AnyArray, " 5"]


class Curvature(NamedTuple):
    """The neighbourhood of a point.

    Attributes:
        values: the parameters there.
        deviation: their logs, less the prior's centre.
        information: the precision of each creator's logs from its data alone.
        variance: that of its own logs, with the prior.
        system: the precision of the common numbers, with the creators integrated out.
        slope: the gradient in them of half that marginal cost, by Laplace's method.
    """

    values: Float[Array, "4 creators"]
    deviation: Float[AnyArray, "4 creators"]
    information: Float[Array, "4 4 creators"]
    variance: Float[Array, "4 creators"]
    system: Float[Array, "5 5"]
    slope: Float[Array, " 5"]


class _State(NamedTuple):
    point: Point
    damping: Float[Array, " creators"]
    reach: Float[Array, ""]
    steps_left: Array


def find_mode(evidence: Evidence, prior: Prior, start: Point, steps: int) -> Point:
    """Take up to `steps` steps; fewer once the cost stops falling.

    A common number whose `common_spread` is zero is held at the prior's value.
    """
    if np.any(prior.design, (0, 2)) @ prior.common_spread > 0:
        return jax.device_get(_descend(evidence, prior, start, steps))

    def logs(evidence: Evidence, prior: Prior, start: Point) -> AnyArray:
        return _descend(evidence, prior, start, steps).logs

    # No free number joins the creators.
    return Point(in_groups(logs, start.logs, evidence, prior, start), np.asarray(prior.common))


@compiled
def _descend(evidence: Evidence, prior: Prior, start: Point, steps: ArrayLike) -> Point:
    common = jnp.where(prior.common_spread > 0, start.common, prior.common)
    start = Point(jnp.where(prior.is_own, start.logs, prior.centre(common)), common)
    state = _State(start, jnp.full_like(evidence.centre, 0.1), jnp.ones(()), jnp.asarray(steps))
    return jax.lax.while_loop(
        lambda state: state.steps_left > 0, lambda state: _step(evidence, prior, state), state
    ).point


@compiled
def curvature_at(evidence: Evidence, prior: Prior, point: Point) -> Curvature:
    """Describe a mode."""

    def information_at(logs: AnyArray) -> Array:
        slopes = _slopes(evidence, prior, logs)
        return product(transpose(slopes), slopes)

    information, pull_back = jax.vjp(information_at, point.logs)
    inverse, response, system = _eliminate(prior, information, jnp.zeros(()))
    own, deviation = prior.is_own, point.logs - prior.centre(point.common)
    # Without the log determinant, a large panel of weak creators would drift to wherever its
    # parameters can bend most to the noise.
    (volume,) = pull_back(own[:, None] * inverse * own[None] / 2)
    gradient = -deviation * own / prior.spread**2 - apply(transpose(response), volume)
    slope = _gathered(prior, gradient) + (point.common - prior.common) / prior.common_spread**2
    variance = jnp.diagonal(inverse).T
    return Curvature(prior.values(point.logs), deviation, information, variance, system, slope)


def _step(evidence: Evidence, prior: Prior, state: _State) -> _State:
    own, (logs, common) = prior.is_own, state.point
    precision, is_free = own / prior.spread**2, prior.common_spread > 0
    common_precision = is_free / jnp.where(is_free, prior.common_spread, 1) ** 2

    def costs(logs: AnyArray, centre: Array) -> Array:
        found = (residuals_at(evidence, prior, logs) ** 2 + precision * (logs - centre) ** 2).sum(
            axis=0
        )
        return jnp.where(jnp.isnan(found), jnp.inf, found)

    slopes, residuals = _slopes(evidence, prior, logs), residuals_at(evidence, prior, logs)
    centre, pull = prior.centre(common), apply(transpose(slopes), residuals)
    inverse, response, system = _eliminate(prior, product(transpose(slopes), slopes), state.damping)
    own_pull = own * pull + precision * (logs - centre)
    gradient = (
        prior.is_shared * pull - precision * (logs - centre) - apply(transpose(response), own_pull)
    )
    load = is_free * _gathered(prior, gradient) + common_precision * (common - prior.common)
    move = -invert(jnp.where(is_free & is_free[:, None], system, jnp.eye(5))) @ load
    move = jnp.nan_to_num(state.reach * _shortened(move))
    moved = prior.centre(common + move)

    stride = _shortened(-apply(inverse, own_pull) - apply(response, moved - centre))
    trial = jnp.where(own, logs + stride, moved)
    # Before the peak the data fix a curved valley; a second solve bends the step along it.
    nonlinearity = residuals_at(evidence, prior, trial) - residuals - apply(slopes, trial - logs)
    trial -= apply(inverse, own * apply(transpose(slopes), nonlinearity)).clip(-1, 1)
    stay = jnp.where(own, logs, moved)
    tried, stayed = costs(trial, moved), costs(stay, moved)
    helps = tried <= stayed
    trial, tried = jnp.where(helps, trial, stay), jnp.minimum(tried, stayed)
    mirror = _across_the_peak(prior, trial, evidence.centre)
    mirrored = costs(mirror, moved)
    proposal = Point(jnp.where(mirrored < tried, mirror, trial), common + move)

    fall = (costs(logs, centre) - jnp.minimum(tried, mirrored)).sum()
    fall -= common_precision @ (move * (move + 2 * (common - prior.common)))
    promised = (own_pull * apply(inverse, own_pull)).mean() - load @ move
    is_settled = (jnp.abs(fall) < 1e-4 * len(helps)) & (promised < 1e-3)
    return _State(
        jax.tree.map(lambda new, old: jnp.where(fall >= 0, new, old), proposal, state.point),
        jnp.where(helps, state.damping / 5, jnp.maximum(state.damping * 8, 0.3)),
        jnp.where(fall >= 0, jnp.minimum(2 * state.reach, 1), state.reach / 4),
        jnp.where(is_settled, 0, state.steps_left - 1),
    )


def residuals_at(evidence: Evidence, prior: Prior, logs: AnyArray) -> Array:
    """How far each creator's parameters are from its evidence, in standard errors."""
    terms = coefficients(prior.values(logs), evidence.centre, evidence.width)
    return apply(evidence.root, terms - evidence.anchor) - evidence.target


def _slopes(evidence: Evidence, prior: Prior, logs: AnyArray) -> Array:
    def along(axis: Array) -> Array:
        return jax.jvp(lambda logs: residuals_at(evidence, prior, logs), (logs,), (axis,))[1]

    return jax.vmap(along, out_axes=1)(jnp.broadcast_to(jnp.eye(4)[..., None], evidence.root.shape))


def _eliminate(prior: Prior, information: Array, damping: Array) -> tuple[Array, Array, Array]:
    """Each block's inverse, its response to a move of the centre, and the common system."""
    own, shared, identity = prior.is_own, prior.is_shared, jnp.eye(4)[..., None]
    precision = identity * (own / prior.spread**2)[:, None]
    block = own[:, None] * information * own[None] * (1 + 1e-14 * identity) + precision
    inverse = invert(block + identity * (damping + ~own[:, None]))
    link = own[:, None] * information * shared[None] - precision
    response = product(inverse, link)
    reduced = shared[:, None] * information * shared[None] * (1 + 1e-14 * identity) + precision
    reduced -= product(transpose(link), response)
    system = jnp.einsum("ian,ibn->ab", prior.design, product(reduced, prior.design))
    return (
        inverse,
        response,
        system + jnp.diag(jnp.where(prior.common_spread > 0, prior.common_spread, 1) ** -2),
    )


def _gathered(prior: Prior, gradient: Array) -> Array:
    return (prior.design * gradient[:, None]).sum(axis=(0, 2))


def _shortened(step: Array) -> Array:
    return step / jnp.maximum(1, jnp.abs(step).max(axis=0) / _LONGEST_STEP)


def _across_the_peak(prior: Prior, logs: AnyArray, followers: AnyArray) -> Array:
    """The other capacity that gives the same growth: a second minimum that no step would reach."""
    direct, word_of_mouth, capacity, _ = prior.values(logs)
    other = followers / (1 - direct / word_of_mouth - followers / capacity)
    room = jnp.log(other - prior.base[CAPACITY])
    usable = prior.is_own[CAPACITY] & jnp.isfinite(room)
    return jnp.asarray(logs).at[CAPACITY].set(jnp.where(usable, room, logs[CAPACITY]))
