"""One step of differential dynamic programming (DDP), for the shares of many creators.

The method is that of Jacobson and Mayne, *Differential Dynamic Programming* (1970), with limits on
the controls as in Tassa, Mansard and Todorov, "Control-Limited Differential Dynamic Programming",
ICRA (2014). Around the present rollout, each creator has one state and one control: the change x
in its exposure and the change u in its share. Exposure counts the views that a creator has had, so
that its followers S grow as dS = F(S) dx, where F is `growth_rate`. Over an interval

    x_next = a x + b u.

Creators meet only in each interval's price of traffic, which keeps the sum of the shares at 1. With
that price taken as given, and those of any joint limits, every matrix is diagonal, so time and
memory are linear in their number.

1. `backward` carries a quadratic model of each creator's value from the last interval to the
   first, and returns a feedback law for each share.
2. `forward` applies that law to the true dynamics, and finds each interval's price anew.

We maximise, so second derivatives are stored with their sign reversed, and positive means concave.
Where growth is convex they are negative, and `backward` cuts that off at zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._core.numerics import NEGLIGIBLE, TINY
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import POINTS, Interval, PerInterval, cross_intervals, growth_terms
from jaxalloc._creators.problem import growth_rate, marginal_traffic, share_concavity
from jaxalloc._limits.limits import Limits
from jaxalloc._limits.pricing import Prices, clear_linear_demand
from jaxalloc.solvers._transcription.creators.many.tuning import DDP
from jaxalloc.solvers._transcription.creators.model import CreatorModel


class Rollout(NamedTuple):
    """Shares, and what they lead to.

    Attributes:
        shares: the shares in each interval.
        followers: S as each interval begins.
        last_followers: S at the last node.
        earned: each interval's discounted revenue.
        value: the objective: their sum, and the fees after the last node.
    """

    shares: PerInterval
    followers: PerInterval
    last_followers: Float[Array, " creators"]
    earned: Float[Array, " intervals"]
    value: Float[Array, ""]


class Feedback(NamedTuple):
    """The law u = (q_u − q_ux · x − price) / q_uu, before the limits are applied.

    These are the derivatives of DDP's function Q, per unit of the interval's discounted traffic.
    The `prices` are the backward pass's, from which the forward pass starts.
    """

    q_u: PerInterval
    q_ux: PerInterval
    inverse_q_uu: PerInterval
    prices: Prices


class _ValueModel(NamedTuple):
    """What the backward pass knows at a node. A change x there is worth v·x − ½ P x² more than the
    costate says, once the later shares answer to it.

    Attributes:
        followers: S in the rollout.
        costate: the worth of one more follower, if the later shares stay as they are.
        v: the slope that the later shares' changes add.
        p: the concavity P.
        prices: those of the interval which begins here; the first guess for the one before.
    """

    followers: Float[Array, " creators"]
    costate: Float[Array, " creators"]
    v: Float[Array, " creators"]
    p: Float[Array, " creators"]
    prices: Prices


def roll_out(
    model: CreatorModel, nodes: Nodes, decide: Callable[[Array, Interval, Any], Array], rows: Any
) -> Rollout:
    """Follow the dynamics under `decide(followers, interval, its row of rows) -> shares`."""
    last_followers, (shares, followers, earned) = cross_intervals(
        model.problem, model.intervals(nodes), decide, rows
    )
    return Rollout(
        shares=shares,
        followers=followers,
        last_followers=last_followers,
        earned=earned,
        value=earned.sum() + (model.final_costate * last_followers).sum(),
    )


def adjoint(
    model: CreatorModel, interval: Interval, followers: Array, shares: Array, costate: Array
) -> tuple[Array, Array]:
    """From the costate at an interval's end: that at its start, and its switching values σ.

    σ is the objective's gradient in the shares, per unit of the interval's discounted traffic.
    """

    def worth(followers: Array, shares: Array) -> Array:
        earned, followers_after = interval.run(model.problem, followers, shares)
        return (earned + costate * followers_after).sum()

    earlier_costate, gradient = jax.grad(worth, (0, 1))(followers, shares)
    return earlier_costate, gradient * (1 / volume(interval))


def volume(interval: Interval) -> Array:
    """An interval's discounted traffic, safe to divide by."""
    return jnp.maximum(interval.traffic * interval.weights.sum(-1), TINY)


def backward(model: CreatorModel, nodes: Nodes, rollout: Rollout, damping: Array) -> Feedback:
    """Find how each share should answer a change of its creator's exposure and of the price.

    The value of a change x is v x − ½ P x², and v_next and P_next hold at the interval's end. W is
    its discounted traffic, C the concavity of its own revenue, split between its two ends, and R
    the share's damping and own concavity:

        s    = max(P_next + C_end, 0) + the state's damping
        q_u  = σ + b v_next / W        q_uu = R + b² s / W        q_ux = a b s / W
        u    = (q_u − price) / q_uu, clipped to the limits, at the price that makes Σ u = 0
        v    = a (v_next − s b u)
        P    = C_start + a² s · R / q_uu,   or C_start + a² s where the share is on a limit
    """
    problem = model.problem
    share_damping = (
        (DDP.share_damping * damping + DDP.least_share_damping)
        * problem.capability.max()
        / (model.cap - model.floor + NEGLIGIBLE)
    )

    def step_back(later: _ValueModel, row: tuple[Any, ...]) -> tuple[_ValueModel, Feedback]:
        interval, followers, shares = row
        costate, switching_value = adjoint(model, interval, followers, shares, later.costate)
        midway = (followers + later.followers) / 2
        concavity, decay = model.curvature(midway, shares, switching_value)
        a, b = _linear_dynamics(model, interval, shares, decay)

        duration = interval.weights.sum()
        weight_at_end = interval.weights @ POINTS
        state_damping = damping * duration * _typical_concavity(model, midway)
        s = jnp.maximum(later.p + weight_at_end * concavity, 0.0) + state_damping
        r = share_damping * jnp.clip(model.discount_rate * interval.length, *DDP.damped_lengths)
        r = r + (1 + damping) * share_concavity(problem, shares, switching_value)

        inverse_w = 1 / volume(interval)
        b_s_over_w = b * s * inverse_w
        q_u = switching_value + b * later.v * inverse_w
        inverse_q_uu = 1 / (r + b * b_s_over_w)
        limits = _step_limits(model, shares)
        prices, new_shares = clear_linear_demand(
            q_u, inverse_q_uu, shares, limits, guess=later.prices, tolerance=DDP.backward_tolerance
        )

        u = new_shares - shares
        is_free = (new_shares > limits.floor) & (new_shares < limits.cap)
        if limits.max_moved is not None:
            is_free &= new_shares != limits.usual
        passed_back = a**2 * s * jnp.where(is_free, r * inverse_q_uu, 1.0)
        earlier = _ValueModel(
            followers=followers,
            costate=costate,
            v=a * (later.v - s * b * u),
            p=passed_back + (duration - weight_at_end) * concavity,
            prices=prices,
        )
        return earlier, Feedback(
            q_u=q_u, q_ux=b_s_over_w * a, inverse_q_uu=inverse_q_uu, prices=prices
        )

    at_last_node = _ValueModel(
        followers=rollout.last_followers,
        costate=model.final_costate,
        v=jnp.zeros_like(rollout.last_followers),
        p=model.tail_curvature(rollout.last_followers),
        prices=Prices.single(problem.capability.max(), model.limits),
    )
    rows = (model.intervals(nodes), rollout.followers, rollout.shares)
    _, feedback = jax.lax.scan(step_back, at_last_node, rows, reverse=True)
    return feedback


def forward(model: CreatorModel, nodes: Nodes, rollout: Rollout, feedback: Feedback) -> Rollout:
    """The rollout under that feedback, with each interval priced anew."""

    def decide(followers: Array, interval: Interval, row: tuple[Any, ...]) -> Array:
        old_followers, old_shares, law = row
        # Since dS = F dx, the change in exposure is that in followers over F between the two.
        rate = growth_rate(model.problem, (followers + old_followers) / 2)
        x = jnp.where(rate > 0, (followers - old_followers) / rate, 0.0)
        limits = _step_limits(model, old_shares)
        _, shares = clear_linear_demand(
            law.q_u - law.q_ux * x, law.inverse_q_uu, old_shares, limits, guess=law.prices
        )
        return shares

    return roll_out(model, nodes, decide, (rollout.followers, rollout.shares, feedback))


def _step_limits(model: CreatorModel, shares: Array) -> Limits:
    """The limits on the shares after one step."""
    if model.problem.diminishing_returns is None:
        return model.limits
    return model.limits._replace(floor=jnp.maximum(model.floor, DDP.least_part_left * shares))


def _linear_dynamics(
    model: CreatorModel, interval: Interval, shares: Array, decay: Array
) -> tuple[Array, Array]:
    """The coefficients a and b. With z = decay · length, a ≈ e^(−z), and b has (1 − e^(−z))/z.

    The curvature need not be exact, so a rational function stands in for the exponential, which is
    costly. It matches the series 1/(1 + z/2 + z²/12) near 0, and tends to 1/z.
    """
    z = jnp.maximum(interval.length * decay, DDP.least_fading)
    kept = 1 / (1 + z / 2 + jnp.maximum(z, 0) ** 2 / (12 + 2 * jnp.abs(z)))
    a = jnp.maximum(1 - z * kept, 0.0)
    b = interval.traffic * interval.length * marginal_traffic(model.problem, shares) * kept
    return a, b


def _typical_concavity(model: CreatorModel, followers: Array) -> Array:
    """The size of the fees' second derivative in exposure, which is the unit of the damping.

    That derivative is fees · F · F'. The root keeps it from vanishing at the peak, where F' = 0.
    """
    rate, slope, bend = growth_terms(model.problem, followers)
    return model.fees * jnp.abs(rate) * (jnp.abs(slope) + jnp.sqrt(jnp.abs(rate * bend)))
