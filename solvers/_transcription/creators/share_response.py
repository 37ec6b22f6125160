"""How the optimal shares move with a problem's parameters, by the implicit function theorem.

Shares on a limit move with it. The others move as a quadratic model of the objective says. If a
change of the parameters changes the gradient in the shares by g, and H is the objective's concavity
in them, they move by H⁻¹g, within the `binding` limits, and gain ½ gᵀH⁻¹g.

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
from jaxalloc._flow import PerInterval
from jaxalloc._memory import FLOAT_BYTES, require_memory
from jaxalloc._numerics import TINY, positive_or_one
from jaxalloc._policies.schedule import Schedule
from jaxalloc._problem import Problem, share_concavity, usual_shares
from jaxalloc._time_grid import Nodes
from jaxalloc.solvers._transcription.creators.binding import Binding, Projection
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.envelope import NO_MAXIMUM, moving_nodes
from jaxalloc.solvers._transcription.mesh import halve, relative_drift

# A share is on a limit within this part of its range, or of an even share if that is less.
_AT_LIMIT = 1e-3
# An interval longer than this, in units of 1/δ, is no mere neighbour of a switch.
_LONG = 0.01
# A share inside its limits counts as a jump of this many times itself. On a balanced arc that makes
# it all but free, and elsewhere it only keeps the system regular.
_BALANCED_JUMP = 100.0
_INSIDE_JUMP = 1e-4
# A drift is that of `mesh.Halves`. The gradient falls by 4 of them over an interval, and a
# switch's jump is counted 4 times: at both ends of the interval that holds it, and once by each
# neighbour, over which its move is spread.
_SWITCH_COST = 16
# A drift below this part of the gradient is rounding.
_LEAST_DRIFT = 1e-9
# Diminishing returns hold a share if doubling it would lower its worth by this part.
_LEAST_CONCAVITY = 1e-3
# Such a share's diagonal term is this part of its concavity, which only keeps the inverse finite.
_LEAST_DIAGONAL = 1e-6
# Conjugate gradients stop once the residual's squared norm has fallen by this factor.
_RESIDUAL_FALL = 1e-7
_MAX_STEPS = 300
# At the peak, memory holds this many arrays of one value an interval and creator.
_ARRAYS = 400


class ShareResponse(NamedTuple):
    """A solution whose arrays have the optimum's first derivatives in the problem.

    Attributes:
        nodes, shares: the schedule.
        value: the objective, if the shares only keep up with their limits.
        gain: zero, with the second derivatives that the shares' response adds to the value's.
        slack: how far each share is from reaching or leaving a limit, as a part of itself.
    """

    nodes: Nodes
    shares: PerInterval
    value: Float[Array, ""]
    gain: Float[Array, ""]
    slack: PerInterval


def share_response(model: CreatorModel, schedule: Schedule) -> ShareResponse:
    """The response of a schedule that is optimal for the model."""
    is_smooth = model.problem.diminishing_returns is not None
    if model.limits.is_joint and not is_smooth:
        raise InputError(
            "Under max_moved or the categories' limits the NPV has a second derivative only with "
            "diminishing returns. Take differences of the gradient."
        )
    shares = schedule.shares
    needed = FLOAT_BYTES * _ARRAYS * shares.size
    require_memory(needed, "This derivative", "Use fewer creators.")
    nodes = moving_nodes(model, schedule.times)
    fixed, fixed_nodes = held((model, nodes))
    expansion = fixed.expand(fixed_nodes, shares)
    volumes = positive_or_one(fixed.volumes(fixed_nodes))[:, None]
    switching_values = expansion.gradient / volumes

    near = _AT_LIMIT * jnp.minimum(fixed.cap - fixed.floor, _typical_shares(fixed.problem))
    own_concavity = volumes * share_concavity(fixed.problem, shares, switching_values)
    binding = Binding.of(fixed.limits, shares, near)
    slack = jnp.full(shares.shape, jnp.inf)
    if is_smooth:
        binding, slack = _sharpened(binding, shares, expansion.gradient, own_concavity)
    inverse_diagonal = _inverse_diagonal(
        fixed, fixed_nodes, shares, expansion.gradient, binding.is_free, near
    )
    if is_smooth:
        # A share that its own concavity holds has no switch, and needs no diagonal term.
        all_but_free = binding.is_free / (_LEAST_DIAGONAL * positive_or_one(own_concavity))
        is_curved = own_concavity * shares > _LEAST_CONCAVITY * jnp.abs(expansion.gradient)
        inverse_diagonal = jnp.where(is_curved, all_but_free, inverse_diagonal)
    diagonal = jnp.where(inverse_diagonal > 0, 1 / inverse_diagonal, 0.0)
    projection = Projection.of(binding, inverse_diagonal / (1 + own_concavity * inverse_diagonal))

    moved = shares + projection.with_limits(model.limits)
    value, gradient = jax.value_and_grad(lambda at: model.rewards(nodes, at).sum())(moved)
    fixed_gradient = jax.grad(lambda at: fixed.rewards(fixed_nodes, at).sum())

    def times_h(step: PerInterval) -> PerInterval:
        _, gradient_change = jax.jvp(fixed_gradient, (shares,), (step,))
        return diagonal * step - gradient_change

    def precondition(residual: PerInterval) -> PerInterval:
        # `newton` keeps the shares' sum, but no joint limit. Under those, H's diagonal must do.
        if model.limits.is_joint:
            return projection.mobility * projection.without_prices(residual)
        return expansion.newton(residual, inverse_diagonal)

    def solve(_: Callable, residual: PerInterval) -> PerInterval:
        return _conjugate_gradients(times_h, precondition, projection.without_prices, residual)

    # g is zero, but has the gradient's derivatives in the problem. So has the step, through H⁻¹.
    g = tangent(gradient)
    # This tells JAX that the loop is a symmetric linear map, which it may then transpose. JAX reads
    # the matrix only for its own derivative, which multiplies a step of zero: the identity will do.
    step = jax.lax.custom_linear_solve(lambda x: x, g, solve, symmetric=True)
    gain = jnp.vdot(g, step) / 2
    return ShareResponse(nodes=nodes, shares=moved + step, value=value, gain=gain, slack=slack)


def _sharpened(
    binding: Binding, shares: PerInterval, gradient: PerInterval, concavity: PerInterval
) -> tuple[Binding, PerInterval]:
    """The binding limits and the slack, judged by where Newton's step would take each share.

    The interior-point method stops short of a limit that binds only weakly.
    """
    limits = binding.limits
    mobility = jnp.where(concavity > 0, 1 / positive_or_one(concavity), 0.0)
    prices = Projection.of(binding, binding.is_free * mobility).prices(gradient)
    wanted = shares + mobility * (gradient - binding.spread(prices))
    distance = jnp.minimum(jnp.abs(wanted - limits.floor), jnp.abs(wanted - limits.cap))
    if limits.max_moved is not None:
        # Under a spent budget, a creator at its usual share is about to move if it would want that
        # share either at the price of selling or at that of buying, which has the surcharge.
        as_buyers = binding._replace(is_buying=binding.is_buying | binding.on_usual)
        at_surcharge = shares + mobility * (gradient - as_buyers.spread(prices))
        from_usual = jnp.minimum(abs(wanted - limits.usual), abs(at_surcharge - limits.usual))
        is_spent = binding.is_buying.any(1, keepdims=True)
        distance = jnp.where(is_spent, jnp.minimum(distance, from_usual), distance)

    # Without a free share there is no price to judge by.
    can_judge = (mobility > 0) & (limits.cap > limits.floor) & binding.is_free.any(1, keepdims=True)
    # Below a floor of zero the step only overshoots: a view's worth is infinite there.
    passes_floor = can_judge & binding.is_free & (wanted <= limits.floor) & (limits.floor > 0)
    passes_cap = can_judge & binding.is_free & (wanted >= limits.cap)
    sharpened = binding._replace(
        on_floor=binding.on_floor | passes_floor, on_cap=binding.on_cap | passes_cap
    )
    return sharpened, jnp.where(can_judge, distance / positive_or_one(shares), jnp.inf)


def _typical_shares(problem: Problem) -> Array:
    """An even share, or under diminishing returns the usual one if that is less."""
    even = jnp.full(problem.size, 1 / problem.size)
    if problem.diminishing_returns is None:
        return even
    usual = usual_shares(problem)
    return jnp.where(usual > 0, jnp.minimum(usual, even), even)


def _inverse_diagonal(
    model: CreatorModel,
    nodes: Nodes,
    shares: PerInterval,
    gradient: PerInterval,
    is_inside: Array,
    least_jump: Array,
) -> PerInterval:
    """The inverse of H's diagonal term: the jump that a share can shift, over its worth's drift."""
    _, drift, jumps = halve(model, nodes, shares)
    padded = jnp.pad(is_inside, ((1, 1), (0, 0)), mode="edge")
    is_long = jnp.diff(nodes) * jnp.maximum(model.discount_rate, 1 / model.end) > _LONG
    is_balanced = is_inside & padded[2:] & padded[:-2] & is_long[:, None]
    as_if_jumping = jnp.where(is_balanced, _BALANCED_JUMP, _INSIDE_JUMP) * is_inside * shares
    jumps = jumps * (jumps > least_jump) + as_if_jumping
    worth_drift = jnp.abs(relative_drift(drift, jumps + TINY)) + _LEAST_DRIFT * jnp.abs(gradient)
    return jumps / (_SWITCH_COST * worth_drift + TINY)


class _Conjugate(NamedTuple):
    step: PerInterval
    residual: PerInterval
    direction: PerInterval
    squared_norm: Float[Array, ""]
    steps: Array | int


def _conjugate_gradients(
    times_h: Callable, precondition: Callable, without_prices: Callable, residual: PerInterval
) -> PerInterval:
    """Solve H·step = residual, less prices, for a step that keeps the binding limits.

    This is the projected conjugate gradient method: Nocedal and Wright, *Numerical Optimization*,
    second edition (2006), section 16.3. The preconditioner is also the projection. It ignores
    prices, but would lose digits to large ones, so they are taken off first.
    """

    def advance(now: _Conjugate) -> _Conjugate:
        h_direction = times_h(now.direction)
        concavity = jnp.vdot(now.direction, h_direction)
        length = jnp.where(concavity > 0, now.squared_norm / concavity, jnp.nan)
        residual = without_prices(now.residual - length * h_direction)
        projected = precondition(residual)
        squared_norm = jnp.vdot(residual, projected)
        return _Conjugate(
            step=now.step + length * now.direction,
            residual=residual,
            direction=projected + squared_norm / now.squared_norm * now.direction,
            squared_norm=squared_norm,
            steps=now.steps + 1,
        )

    residual = without_prices(residual)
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
