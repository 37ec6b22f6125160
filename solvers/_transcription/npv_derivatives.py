"""The first and second derivatives of the optimal NPV of a `Problem`, from a solution at hand.

The first is the Lagrangian's. For the second, the optimum moves with the parameters as a quadratic
model of the objective says, which is the accessory problem of Bryson and Ho, *Applied Optimal
Control* (1975), chapter 6. A mesh has no variable for the time of a switch, so the shares
beside each jump stand in for it, at the cost of moving that switch.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._derivatives import held, tangent
from jaxalloc._flow import HALVES, PerInterval
from jaxalloc._memory import require_memory
from jaxalloc._policies.schedule import Schedule
from jaxalloc._problem import Problem
from jaxalloc.solvers._transcription.creators import CreatorModel
from jaxalloc.solvers._transcription.envelope import NO_MAXIMUM, limits_term, moving_nodes
from jaxalloc.solvers._transcription.mesh import changes, relative_drift

_AT_LIMIT = 1e-3  # of a share's range, or of an even share if that is less
_LONG = 0.01  # in units of 1/δ
_MAX_STEPS = 300


@jax.jit
def lagrangian(problem: Problem, schedule: Schedule, values: Array, price: Array) -> Array:
    """What has the optimal NPV's gradient in the problem, given a solution's switching values."""
    model = CreatorModel(problem)
    earned, afterwards = model.integrated(
        moving_nodes(model, schedule.times), schedule.shares, HALVES
    )
    return earned.sum() + afterwards + limits_term(model, schedule, values, price)


@jax.jit
def quadratic_value(problem: Problem, schedule: Schedule, *_: Array) -> Float[Array, ""]:
    """A function of the problem whose second derivatives are those of the optimal NPV."""
    require_memory(8 * 400 * schedule.shares.size, "The second derivative", "Use fewer creators.")
    model, shares = CreatorModel(problem), schedule.shares
    fixed, nodes = held(model), moving_nodes(model, schedule.times)
    drift, jumps = changes(fixed, held(nodes), shares)[1:]
    near = _AT_LIMIT * jnp.minimum(fixed.cap - fixed.floor, 1 / problem.size)
    on_floor, on_cap = shares <= fixed.floor + near, shares >= fixed.cap - near
    # A share's inverse cost is the jump that it can shift, over how fast its lead is changing. On
    # a balanced arc no lead changes, so it is free.
    is_inside = ~on_floor & ~on_cap
    # Near a switch too a few intervals are inside, but they are short.
    lasting = jnp.pad(is_inside, ((1, 1), (0, 0)), mode="edge")
    is_long = jnp.diff(held(nodes)) * jnp.maximum(fixed.discount_rate, 1 / fixed.end) > _LONG
    is_balanced = is_inside & lasting[2:] & lasting[:-2] & is_long[:, None]
    weights = jumps * (jumps > near) + jnp.where(is_balanced, 100.0, 1e-4) * is_inside * shares
    expansion = fixed.expand(held(nodes), shares)
    rate = jnp.abs(relative_drift(drift, weights + 1e-300)) + 1e-9 * jnp.abs(expansion.gradient)
    inverse_diagonal = weights / (16 * rate + 1e-300)

    # Shares on a limit move with it, and the freest make up the sum.
    moved = jnp.where(on_floor, tangent(model.floor), jnp.where(on_cap, tangent(model.cap), 0.0))
    spread = inverse_diagonal / (inverse_diagonal.sum(1, keepdims=True) + 1e-300)
    moved = shares + moved - spread * moved.sum(1, keepdims=True)
    value, gradient = jax.value_and_grad(lambda at: model.rewards(nodes, at).sum())(moved)
    slope = jax.grad(lambda at: fixed.rewards(held(nodes), at).sum())
    diagonal = jnp.where(inverse_diagonal > 0, 1 / inverse_diagonal, 0.0)

    def curvature(step: PerInterval) -> PerInterval:
        return diagonal * step - jax.jvp(slope, (shares,), (step,))[1]

    def solve(_: Callable, residual: PerInterval) -> PerInterval:
        return _conjugate_gradients(
            curvature, lambda left: expansion.newton(left, inverse_diagonal), spread, residual
        )

    residual = tangent(gradient)
    step = jax.lax.custom_linear_solve(lambda x: x, residual, solve, symmetric=True)
    return value + jnp.vdot(residual, step) / 2


def _conjugate_gradients(
    curvature: Callable, precondition: Callable, spread: PerInterval, residual: PerInterval
) -> PerInterval:
    """Projected CG, as in Nocedal and Wright, section 16.3."""

    def without_price(residual: PerInterval) -> PerInterval:
        return residual - (spread * residual).sum(1, keepdims=True)

    def advance(state: tuple) -> tuple:
        step, residual, direction, size, count = state
        bent = curvature(direction)
        bend = jnp.vdot(direction, bent)
        length = jnp.where(bend > 0, size / bend, jnp.nan)
        residual = without_price(residual - length * bent)
        guess = precondition(residual)
        new = jnp.vdot(residual, guess)
        return step + length * direction, residual, guess + new / size * direction, new, count + 1

    residual = without_price(residual)
    guess = precondition(residual)
    first = jnp.vdot(residual, guess)
    step, *_, size, _ = jax.lax.while_loop(
        lambda state: (state[3] > 1e-7 * first) & (state[4] < _MAX_STEPS),
        advance,
        (0 * residual, residual, guess, first, 0),
    )
    return eqx.error_if(step, ~(size <= 1e-7 * first), NO_MAXIMUM)
