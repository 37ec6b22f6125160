"""How the optimal shares move with a problem's parameters, by the implicit function theorem.

Let J(u, θ) be the objective in the shares u and the parameters θ, and A u = b(θ) the limits that
are `binding`. When θ changes, the shares change in two parts:

1. They keep up with those limits, by some m with  A m = δb.
2. That and δθ change the gradient ∂J/∂u by g. The shares answer with the step s that maximises
   g·s − ½ sᵀ H s  subject to  A s = 0,  which gains ½ g·s.

A mesh has no variable for the time of a switch. So the shares beside each jump stand in for it, and

    H = −∂²J/∂u² + D,        D = diag(16 · |drift of a view's worth| / jump),

where D is the cost of moving that switch. A share that has no jump beside it, or is on a limit, has
1/D = 0 and stands still. Under diminishing returns a share also has a concavity c of its own, which
is part of −∂²J/∂u². `conjugate_gradients` finds s from products with H alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._core.derivatives import held, tangent
from jaxalloc._core.errors import InputError
from jaxalloc._core.memory import FLOAT_BYTES, require_memory
from jaxalloc._core.numerics import TINY, positive_or_one
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval
from jaxalloc._creators.problem import Problem, share_concavity, usual_shares
from jaxalloc._policies.schedule import Schedule
from jaxalloc.solvers._transcription.creators.binding import Binding, Projection
from jaxalloc.solvers._transcription.creators.conjugate_gradients import conjugate_gradients
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.creators.tuning import SHARE_RESPONSE
from jaxalloc.solvers._transcription.envelope import moving_nodes
from jaxalloc.solvers._transcription.mesh import halve, relative_drift

# A drift is that of `mesh.Halves`. The gradient falls by 4 of them over an interval, and a
# switch's jump is counted 4 times: at both ends of the interval that holds it, and once by each
# neighbour, over which its move is spread.
_SWITCH_COST = 16
# A drift below this part of the gradient is rounding.
_LEAST_DRIFT = 1e-9
# Such a share's diagonal term is this part of its concavity, which only keeps the inverse finite.
_LEAST_DIAGONAL = 1e-6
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
    u = schedule.shares
    require_memory(FLOAT_BYTES * _ARRAYS * u.size, "This derivative", "Use fewer creators.")
    nodes = moving_nodes(model, schedule.times)
    h, slack = _concavity(*held((model, nodes)), u)

    m = h.projection.with_limits(model.limits)
    value, gradient = jax.value_and_grad(lambda at: model.rewards(nodes, at).sum())(u + m)
    # g is zero, but has the gradient's derivatives in the problem. So has s, through H⁻¹.
    g = tangent(gradient)
    # This tells JAX that the loop is a symmetric linear map, which it may then transpose. JAX reads
    # the matrix only for its own derivative, which multiplies a step of zero: the identity will do.
    s = jax.lax.custom_linear_solve(lambda x: x, g, lambda _, g: h.solve(g), symmetric=True)
    gain = jnp.vdot(g, s) / 2
    return ShareResponse(nodes=nodes, shares=u + m + s, value=value, gain=gain, slack=slack)


class _Concavity(NamedTuple):
    """H at the shares u, within the binding limits.

    Attributes:
        model, nodes, u: where it is taken, without derivatives.
        inverse_d: 1/D.
        projection: onto A s = 0, in the metric D + c.
        newton: `(g, 1/D) ->` nearly H⁻¹g, for a step that keeps the shares' sum.
    """

    model: CreatorModel
    nodes: Nodes
    u: PerInterval
    inverse_d: PerInterval
    projection: Projection
    newton: Callable[[PerInterval, PerInterval], PerInterval]

    def times(self, s: PerInterval) -> PerInterval:
        """H s."""
        gradient = jax.grad(lambda at: self.model.rewards(self.nodes, at).sum())
        _, gradient_change = jax.jvp(gradient, (self.u,), (s,))
        return jnp.where(self.inverse_d > 0, 1 / self.inverse_d, 0.0) * s - gradient_change

    def solve(self, g: PerInterval) -> PerInterval:
        """The step s that answers g."""
        return conjugate_gradients(self.times, self._nearly, self.projection.without_prices, g)

    def _nearly(self, g: PerInterval) -> PerInterval:
        # `newton` keeps no joint limit. Under those, H's diagonal must do.
        if self.model.limits.is_joint:
            return self.projection.mobility * self.projection.without_prices(g)
        return self.newton(g, self.inverse_d)


def _concavity(model: CreatorModel, nodes: Nodes, u: PerInterval) -> tuple[_Concavity, PerInterval]:
    """H, and `ShareResponse.slack`."""
    expansion = model.expand(nodes, u)
    gradient = expansion.gradient
    volumes = positive_or_one(model.volumes(nodes))[:, None]
    c = volumes * share_concavity(model.problem, u, gradient / volumes)
    sizes = jnp.minimum(model.cap - model.floor, _typical_shares(model.problem))
    near = SHARE_RESPONSE.at_limit * sizes
    binding = Binding.of(model.limits, u, near)

    if model.problem.diminishing_returns is None:
        slack = jnp.full(u.shape, jnp.inf)
        inverse_d = _inverse_d(model, nodes, u, gradient, binding.is_free, near)
    else:
        binding, slack = _sharpened(binding, u, gradient, c)
        # A share that its own concavity holds has no switch, and needs next to no D.
        inverse_d = jnp.where(
            c * u > SHARE_RESPONSE.least_concavity * jnp.abs(gradient),
            binding.is_free / (_LEAST_DIAGONAL * positive_or_one(c)),
            _inverse_d(model, nodes, u, gradient, binding.is_free, near),
        )
    projection = Projection.of(binding, inverse_d / (1 + c * inverse_d))
    return _Concavity(model, nodes, u, inverse_d, projection, expansion.newton), slack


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


def _inverse_d(
    model: CreatorModel,
    nodes: Nodes,
    shares: PerInterval,
    gradient: PerInterval,
    is_inside: Array,
    least_jump: Array,
) -> PerInterval:
    """1/D: the jump that a share can shift, over its worth's drift."""
    _, drift, jumps = halve(model, nodes, shares)
    padded = jnp.pad(is_inside, ((1, 1), (0, 0)), mode="edge")
    lengths = jnp.diff(nodes) * jnp.maximum(model.discount_rate, 1 / model.end)
    is_long = lengths > SHARE_RESPONSE.long
    is_balanced = is_inside & padded[2:] & padded[:-2] & is_long[:, None]
    multiple = jnp.where(is_balanced, SHARE_RESPONSE.balanced_jump, SHARE_RESPONSE.inside_jump)
    as_if_jumping = multiple * is_inside * shares
    jumps = jumps * (jumps > least_jump) + as_if_jumping
    worth_drift = jnp.abs(relative_drift(drift, jumps + TINY)) + _LEAST_DRIFT * jnp.abs(gradient)
    return jumps / (_SWITCH_COST * worth_drift + TINY)
