"""The first and second derivatives of the optimal NPV of a `Problem`, from a solution at hand.

The first is the Lagrangian's. For the second, the optimal shares move with the parameters as a
quadratic model of the objective says. If a change of the parameters changes the gradient in the
shares by g, and H is the objective's concavity in them, they move by H⁻¹g and gain ½ gᵀH⁻¹g.

A mesh has no variable for the time of a switch. So the shares beside each jump stand in for it,
with a diagonal term in H that is the cost of moving that switch.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._derivatives import held, tangent
from jaxalloc._errors import InputError
from jaxalloc._flow import HALVES, PerInterval
from jaxalloc._memory import FLOAT_BYTES, require_memory
from jaxalloc._numerics import TINY
from jaxalloc._policies.schedule import Schedule
from jaxalloc._pricing import best_shares, dual_value
from jaxalloc._problem import Problem, has_joint_limits
from jaxalloc._time_grid import Nodes
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.envelope import (
    NO_MAXIMUM,
    ValueModels,
    limits_term,
    moving_nodes,
)
from jaxalloc.solvers._transcription.mesh import halve, relative_drift

# A share is on a limit within this part of its range, or of an even share if that is less.
_AT_LIMIT = 1e-3
# An interval longer than this, in units of 1/δ, is no mere neighbour of a switch.
_LONG = 0.01
# A share inside its limits counts as a jump of this many times itself. On a balanced arc that makes
# it all but free, and elsewhere it only keeps the system regular.
_BALANCED_JUMP = 100.0
_INSIDE_JUMP = 1e-4
# The gradient falls by 4 drifts over an interval, and a switch's jump is counted 4 times: at both
# ends of the interval that holds it, and once by each neighbour, over which its move is spread.
_SWITCH_COST = 16
# A drift below this part of the gradient is rounding.
_LEAST_DRIFT = 1e-9
# Conjugate gradients stop once the residual's squared norm has fallen by this factor.
_RESIDUAL_FALL = 1e-7
_MAX_STEPS = 300
# At the peak, memory holds this many arrays of one value an interval and creator.
_ARRAYS = 400


@jax.jit
def lagrangian(problem: Problem, schedule: Schedule, values: Array, price: Array) -> Array:
    """The Lagrangian at a solution with these switching values. Its gradient is the optimum's."""
    model = CreatorModel(problem)
    nodes = moving_nodes(model, schedule.times)
    earned, afterwards = model.integrated(nodes, schedule.shares, HALVES)
    if model.limits.is_joint:
        return earned.sum() + afterwards + _joint_limits_term(model, schedule, values)
    return earned.sum() + afterwards + limits_term(model, schedule, values, price)


def _joint_limits_term(model: CreatorModel, schedule: Schedule, values: Array) -> Array:
    """A term with the Lagrangian's derivatives in all limits, at each interval's prices."""
    fixed, values = held((model, values))
    prices, _ = jax.lax.map(lambda row: best_shares(row, fixed.limits), values)
    worth = jax.vmap(dual_value, (0, None, 0))(values, model.limits, prices)
    return fixed.volumes(jnp.append(schedule.times, fixed.end)) @ worth


@jax.jit
def quadratic_value(problem: Problem, schedule: Schedule, *_: Array) -> Float[Array, ""]:
    """The objective plus ½ gᵀH⁻¹g. Its second derivatives in the problem are the optimum's."""
    if has_joint_limits(problem):
        raise InputError(
            "Under max_moved or the categories' limits the NPV has a gradient, but no second "
            "derivative. Take differences of the gradient."
        )
    shares = schedule.shares
    needed = FLOAT_BYTES * _ARRAYS * shares.size
    require_memory(needed, "The second derivative", "Use fewer creators.")
    model = CreatorModel(problem)
    nodes = moving_nodes(model, schedule.times)
    fixed, fixed_nodes = held((model, nodes))
    expansion = fixed.expand(fixed_nodes, shares)

    near = _AT_LIMIT * jnp.minimum(fixed.cap - fixed.floor, 1 / problem.size)
    on_floor = shares <= fixed.floor + near
    on_cap = shares >= fixed.cap - near
    inverse_diagonal = _mobility(
        fixed, fixed_nodes, shares, expansion.gradient, ~on_floor & ~on_cap, near
    )
    diagonal = jnp.where(inverse_diagonal > 0, 1 / inverse_diagonal, 0.0)
    freedom = inverse_diagonal / (inverse_diagonal.sum(1, keepdims=True) + TINY)

    # Shares on a limit move with it, and the freest make up the sum.
    with_cap = jnp.where(on_cap, tangent(model.cap), 0.0)
    with_limits = jnp.where(on_floor, tangent(model.floor), with_cap)
    moved = shares + with_limits - freedom * with_limits.sum(1, keepdims=True)
    value, gradient = jax.value_and_grad(lambda at: model.rewards(nodes, at).sum())(moved)
    fixed_gradient = jax.grad(lambda at: fixed.rewards(fixed_nodes, at).sum())

    def times_h(step: PerInterval) -> PerInterval:
        _, gradient_change = jax.jvp(fixed_gradient, (shares,), (step,))
        return diagonal * step - gradient_change

    def precondition(residual: PerInterval) -> PerInterval:
        return expansion.newton(residual, inverse_diagonal)

    def solve(_: Callable, residual: PerInterval) -> PerInterval:
        return _conjugate_gradients(times_h, precondition, freedom, residual)

    g = tangent(gradient)
    # This tells JAX that the loop is a symmetric linear map, which it may then transpose.
    step = jax.lax.custom_linear_solve(lambda x: x, g, solve, symmetric=True)
    return value + jnp.vdot(g, step) / 2


VALUE_MODELS = ValueModels(first_order=lagrangian, second_order=quadratic_value)


def _mobility(
    model: CreatorModel,
    nodes: Nodes,
    shares: PerInterval,
    gradient: PerInterval,
    is_inside: Array,
    least_jump: Array,
) -> PerInterval:
    """The inverse of H's diagonal term: the jump that a share can shift, over its lead's drift."""
    _, drift, jumps = halve(model, nodes, shares)
    padded = jnp.pad(is_inside, ((1, 1), (0, 0)), mode="edge")
    is_long = jnp.diff(nodes) * jnp.maximum(model.discount_rate, 1 / model.end) > _LONG
    is_balanced = is_inside & padded[2:] & padded[:-2] & is_long[:, None]
    if model.problem.diminishing_returns is not None:
        # The shares then change smoothly, and the objective's own concavity holds them.
        is_balanced = is_inside
    as_if_jumping = jnp.where(is_balanced, _BALANCED_JUMP, _INSIDE_JUMP) * is_inside * shares
    jumps = jumps * (jumps > least_jump) + as_if_jumping
    lead_drift = jnp.abs(relative_drift(drift, jumps + TINY)) + _LEAST_DRIFT * jnp.abs(gradient)
    return jumps / (_SWITCH_COST * lead_drift + TINY)


class _Conjugate(NamedTuple):
    step: PerInterval
    residual: PerInterval
    direction: PerInterval
    squared_norm: Float[Array, ""]
    steps: Array | int


def _conjugate_gradients(
    times_h: Callable, precondition: Callable, freedom: PerInterval, residual: PerInterval
) -> PerInterval:
    """Solve H·step = residual, less a price, for a step whose rows sum to 0.

    This is the projected conjugate gradient method: Nocedal and Wright, *Numerical Optimization*,
    second edition (2006), section 16.3. The preconditioner is also the projection.
    """

    def without_price(residual: PerInterval) -> PerInterval:
        # The projection ignores a price, but would lose digits to a large one.
        return residual - (freedom * residual).sum(1, keepdims=True)

    def advance(now: _Conjugate) -> _Conjugate:
        h_direction = times_h(now.direction)
        concavity = jnp.vdot(now.direction, h_direction)
        length = jnp.where(concavity > 0, now.squared_norm / concavity, jnp.nan)
        residual = without_price(now.residual - length * h_direction)
        projected = precondition(residual)
        squared_norm = jnp.vdot(residual, projected)
        return _Conjugate(
            step=now.step + length * now.direction,
            residual=residual,
            direction=projected + squared_norm / now.squared_norm * now.direction,
            squared_norm=squared_norm,
            steps=now.steps + 1,
        )

    residual = without_price(residual)
    projected = precondition(residual)
    start = _Conjugate(
        step=0 * residual,
        residual=residual,
        direction=projected,
        squared_norm=jnp.vdot(residual, projected),
        steps=0,
    )
    target = _RESIDUAL_FALL * start.squared_norm
    end = jax.lax.while_loop(
        lambda now: (now.squared_norm > target) & (now.steps < _MAX_STEPS), advance, start
    )
    return eqx.error_if(end.step, ~(end.squared_norm <= target), NO_MAXIMUM)
