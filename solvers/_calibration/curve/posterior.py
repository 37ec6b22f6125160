"""The most probable parameters given the evidence and the prior.

With x a creator's log parameters, z the five common numbers and μ(z) the prior's centre, it solves

    minimise  Σ over creators of  |r(x)|² + |(x − μ(z))/spread|²   +   |(z − z₀)/common_spread|²

where r is the evidence's residuals. That cost is twice the negative log posterior.

The method is Levenberg–Marquardt. Its normal equations are arrow-shaped: a 4×4 block for each
creator, joined only through z. General solvers would treat them as dense, or damp all creators
alike. Here each step is linear in the creators:

1. Eliminate each creator's block, and solve the Schur complement for the step in z.
2. Substitute back for each creator's step, and add a second-order correction.
3. Let each creator keep its step only if it helps, and adapt its own damping.
4. Accept the whole if the total cost fell, and else shorten the step in z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.numerics import invert_small, positive_or_one, tree_where
from jaxalloc.solvers._calibration.curve.evidence import Evidence
from jaxalloc.solvers._calibration.curve.prior import Prior
from jaxalloc.solvers._calibration.curve.stacked import JITTER, apply, in_groups, product, transpose
from jaxalloc.solvers._calibration.curve.tuning import CURVE_FIT
from jaxalloc.solvers._calibration.step import CAPACITY, AnyArray, coefficients
from jaxalloc.solvers._runtime.compiling import compiled


class Point(NamedTuple):
    """Each creator's log parameters x, and the numbers z that are common to the panel."""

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


class _Elimination(NamedTuple):
    """The normal equations with each creator's own logs eliminated.

    Attributes:
        inverse: H⁻¹, where H is a creator's block.
        response: H⁻¹B, where B couples its logs to its centre. They move by −H⁻¹B times its move.
        schur: the Schur complement, which is the Hessian in z that remains.
    """

    inverse: Float[Array, "4 4 creators"]
    response: Float[Array, "4 4 creators"]
    schur: Float[Array, "5 5"]


class _Descent(NamedTuple):
    """The state of the search. `length` scales the step in the common numbers."""

    point: Point
    damping: Float[Array, " creators"]
    length: Float[Array, ""]
    steps_left: Array


def find_mode(evidence: Evidence, prior: Prior, start: Point, steps: int) -> Point:
    """Take up to `steps` steps; fewer once the cost stops falling.

    A common number whose `common_spread` is zero is held at the prior's value.
    """
    is_used = np.any(prior.design, (0, 2))
    creators_are_joined = is_used @ prior.common_spread > 0
    if creators_are_joined:
        return jax.device_get(_descend(evidence, prior, start, steps))

    def best_logs(evidence: Evidence, prior: Prior, start: Point) -> AnyArray:
        return _descend(evidence, prior, start, steps).logs

    logs = in_groups(best_logs, start.logs, evidence, prior, start)
    return Point(logs=logs, common=np.asarray(prior.common))


@compiled
def _descend(evidence: Evidence, prior: Prior, start: Point, steps: ArrayLike) -> Point:
    common = jnp.where(prior.common_spread > 0, start.common, prior.common)
    logs = jnp.where(prior.is_own, start.logs, prior.centre(common))
    first = _Descent(
        point=Point(logs=logs, common=common),
        damping=jnp.full_like(evidence.centre, CURVE_FIT.first_damping),
        length=jnp.ones(()),
        steps_left=jnp.asarray(steps),
    )
    last = jax.lax.while_loop(
        lambda state: state.steps_left > 0, lambda state: _step(evidence, prior, state), first
    )
    return last.point


@compiled
def curvature_at(evidence: Evidence, prior: Prior, point: Point) -> Curvature:
    """The Gauss–Newton curvature at a mode, and the marginal cost's slope in the common numbers."""

    def information_at(logs: AnyArray) -> Array:
        jacobian = _jacobian(evidence, prior, logs)
        return product(transpose(jacobian), jacobian)

    information, pull_back = jax.vjp(information_at, point.logs)
    inverse, response, schur = _eliminate(prior, information, damping=jnp.zeros(()))
    is_own = prior.is_own
    deviation = point.logs - prior.centre(point.common)
    # Laplace's method adds ½ log det H, whose gradient is ½ tr(H⁻¹ dH). Without it, a large panel
    # of weak creators would drift to wherever its parameters can bend most to the noise.
    (log_det_gradient,) = pull_back(is_own[:, None] * inverse * is_own[None] / 2)
    by_centre = -deviation * is_own / prior.spread**2 - apply(transpose(response), log_det_gradient)
    from_prior = (point.common - prior.common) / prior.common_spread**2
    return Curvature(
        values=prior.values(point.logs),
        deviation=deviation,
        information=information,
        variance=jnp.diagonal(inverse).T,
        system=schur,
        slope=_by_common(prior, by_centre) + from_prior,
    )


def _step(evidence: Evidence, prior: Prior, state: _Descent) -> _Descent:
    """One step. Gradients and Hessians are those of half the cost."""
    logs, common = state.point
    is_own = prior.is_own
    is_free = prior.common_spread > 0
    precision = is_own / prior.spread**2
    common_precision = is_free / positive_or_one(jnp.asarray(prior.common_spread)) ** 2

    def costs(logs: AnyArray, centre: Array) -> Array:
        misfit = residuals_at(evidence, prior, logs) ** 2
        cost = (misfit + precision * (logs - centre) ** 2).sum(axis=0)
        return jnp.where(jnp.isnan(cost), jnp.inf, cost)

    # 1. The step in the common numbers.
    centre = prior.centre(common)
    residuals = residuals_at(evidence, prior, logs)
    jacobian = _jacobian(evidence, prior, logs)
    information = product(transpose(jacobian), jacobian)
    inverse, response, schur = _eliminate(prior, information, state.damping)
    data_gradient = apply(transpose(jacobian), residuals)
    prior_gradient = precision * (logs - centre)
    own_gradient = is_own * data_gradient + prior_gradient
    by_centre = prior.is_shared * data_gradient - prior_gradient
    by_centre -= apply(transpose(response), own_gradient)
    common_gradient = is_free * _by_common(prior, by_centre)
    common_gradient += common_precision * (common - prior.common)
    free_schur = jnp.where(is_free & is_free[:, None], schur, jnp.eye(5))
    newton_step = -invert_small(free_schur) @ common_gradient
    common_step = jnp.nan_to_num(state.length * _shortened(newton_step))
    new_centre = prior.centre(common + common_step)

    # 2. Each creator's step. Before the peak the data fix a curved valley, and solving again for
    # the residuals' departure from their linear model bends the step along it.
    own_step = _shortened(-apply(inverse, own_gradient) - apply(response, new_centre - centre))
    moved = jnp.where(is_own, logs + own_step, new_centre)
    departure = residuals_at(evidence, prior, moved) - residuals - apply(jacobian, moved - logs)
    correction = apply(inverse, is_own * apply(transpose(jacobian), departure))
    moved -= correction.clip(-CURVE_FIT.longest_correction, CURVE_FIT.longest_correction)

    # 3. Each creator takes the best of moving, staying, and the mirror image of the better one.
    unmoved = jnp.where(is_own, logs, new_centre)
    moved_cost = costs(moved, new_centre)
    unmoved_cost = costs(unmoved, new_centre)
    step_helps = moved_cost <= unmoved_cost
    better = jnp.where(step_helps, moved, unmoved)
    better_cost = jnp.minimum(moved_cost, unmoved_cost)
    mirrored = _across_the_peak(prior, better, evidence.centre)
    mirrored_cost = costs(mirrored, new_centre)
    best = jnp.where(mirrored_cost < better_cost, mirrored, better)
    best_cost = jnp.minimum(better_cost, mirrored_cost)
    more_damping = jnp.maximum(
        state.damping * CURVE_FIT.damping_rise, CURVE_FIT.damping_after_failure
    )

    # 4. The whole step stands or falls by the total cost.
    common_rise = common_precision @ (common_step * (common_step + 2 * (common - prior.common)))
    fall = (costs(logs, centre) - best_cost).sum() - common_rise
    is_accepted = fall >= 0
    predicted_fall = (own_gradient * apply(inverse, own_gradient)).mean()
    predicted_fall -= common_gradient @ common_step
    hardly_fell = jnp.abs(fall) < CURVE_FIT.small_fall * len(step_helps)
    has_converged = hardly_fell & (predicted_fall < CURVE_FIT.small_predicted_fall)
    longer = jnp.minimum(CURVE_FIT.length_rise * state.length, 1)
    return _Descent(
        point=tree_where(is_accepted, Point(logs=best, common=common + common_step), state.point),
        damping=jnp.where(step_helps, state.damping / CURVE_FIT.damping_fall, more_damping),
        length=jnp.where(is_accepted, longer, state.length / CURVE_FIT.length_fall),
        steps_left=jnp.where(has_converged, 0, state.steps_left - 1),
    )


def residuals_at(evidence: Evidence, prior: Prior, logs: AnyArray) -> Array:
    """r(x): how far each creator's parameters are from its evidence, in standard errors."""
    terms = coefficients(prior.values(logs), evidence.centre, evidence.width)
    return apply(evidence.root, terms - evidence.anchor) - evidence.target


def _jacobian(evidence: Evidence, prior: Prior, logs: AnyArray) -> Float[Array, "4 4 creators"]:
    """∂r/∂x. Creators are independent, so four directional derivatives serve them all."""

    def along(direction: Array) -> Array:
        _, slope = jax.jvp(lambda at: residuals_at(evidence, prior, at), (logs,), (direction,))
        return slope

    directions = jnp.broadcast_to(jnp.eye(4)[..., None], evidence.root.shape)
    return jax.vmap(along, out_axes=1)(directions)


def _eliminate(prior: Prior, information: Array, damping: Array) -> _Elimination:
    """Eliminate the own logs from each creator's Hessian [[H, B], [Bᵀ, C]] in them and its centre.

    A shared parameter's log is its centre, so its information goes to B and C.
    """
    is_own, is_shared = prior.is_own, prior.is_shared
    identity = jnp.eye(4)[..., None]
    precision = identity * (is_own / prior.spread**2)[:, None]
    jitter = 1 + JITTER * identity
    own_block = is_own[:, None] * information * is_own[None] * jitter + precision
    coupling = is_own[:, None] * information * is_shared[None] - precision
    centre_block = is_shared[:, None] * information * is_shared[None] * jitter + precision

    # A 1 on the diagonal of each parameter that is not a creator's own keeps H invertible.
    inverse = invert_small(own_block + identity * (damping + ~is_own[:, None]))
    response = product(inverse, coupling)
    remaining = centre_block - product(transpose(coupling), response)
    schur = jnp.einsum("ian,ibn->ab", prior.design, product(remaining, prior.design))
    schur += jnp.diag(positive_or_one(jnp.asarray(prior.common_spread)) ** -2)
    return _Elimination(inverse=inverse, response=response, schur=schur)


def _by_common(prior: Prior, by_centre: Float[Array, "4 creators"]) -> Float[Array, " 5"]:
    """The chain rule, from a gradient in the centres to one in the common numbers."""
    return (prior.design * by_centre[:, None]).sum(axis=(0, 2))


def _shortened(step: Array) -> Array:
    """The step, scaled down if any of its entries is too long."""
    return step / jnp.maximum(1, jnp.abs(step).max(axis=0) / CURVE_FIT.longest_step)


def _across_the_peak(prior: Prior, logs: AnyArray, followers: AnyArray) -> Array:
    """The logs with the other capacity that gives the same growth at some followers.

    F is a parabola in S/m, whose two solutions sum to 1 − pρ/q. The other is a second minimum of
    the cost, which no step would reach.
    """
    direct, word_of_mouth, capacity, _ = prior.values(logs)
    other_capacity = followers / (1 - direct / word_of_mouth - followers / capacity)
    other_log = jnp.log(other_capacity - prior.base[CAPACITY])
    exists = prior.is_own[CAPACITY] & jnp.isfinite(other_log)
    return jnp.asarray(logs).at[CAPACITY].set(jnp.where(exists, other_log, logs[CAPACITY]))
