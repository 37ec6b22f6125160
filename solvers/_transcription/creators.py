"""The allocation problem on a mesh."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._flow import (
    POINTS,
    WEIGHTS,
    Interval,
    PerInterval,
    cross_intervals,
    flow,
    growth_terms,
    revenue,
    subdivided,
    usual_npv,
    weights,
)
from jaxalloc._limits import LIMITS
from jaxalloc._numerics import discounted_length, mean_decay
from jaxalloc._problem import (
    PER_CREATOR,
    Problem,
    each,
    effective_traffic,
    has_ratios,
    marginal_traffic,
    share_limits,
    unchecked,
)
from jaxalloc._revenue import stock
from jaxalloc.solvers._transcription.chains import newton_step
from jaxalloc.solvers._transcription.model import (
    SPAN,
    Expansion,
    Model,
    Nodes,
    Sensitivities,
)

# A stretch without traffic gets this much of the busiest, so that it still has best shares.
_TRICKLE = 1e-12


class CreatorModel(Model):
    """A `Problem` whose types, if it has any, are split evenly.

    Attributes:
        problem: its growth and revenue only, in one shape, so that problems which differ in their
            limits, horizon or types share a compiled search.
        baseline: what gains are measured from: the NPV of usual traffic where limits are relative
            to that, and else the stock.
        least_scale: the smallest gain that a tolerance is a fraction of.
        tail: the discounted time for which a follower goes on paying after the last node.
        later: the discounted time that is left then.
    """

    problem: Problem
    baseline: Float[Array, ""]
    least_scale: Float[Array, ""]
    tail: Float[Array, " creators"]
    later: Float[Array, ""]

    def __init__(self, problem: Problem, period: Array | None = None) -> None:
        # `astype` drops weak types, which would also compile anew.
        shared = ("conversion", "word_of_mouth", "count")
        fields = {field: each(problem, field).astype(float) for field in shared}
        churn = None if problem.churn is None else each(problem, "churn")
        dropped = dict.fromkeys((*LIMITS, "horizon", *["usual_traffic"] * (problem.lift is None)))
        self.problem = unchecked(problem, churn=churn, types="even", **fields, **dropped)
        self.discount_rate, self.period = problem.discount_rate, period
        self.baseline = usual_npv(problem) if has_ratios(problem) else stock(problem)
        # Limits may leave no gain at all; and a billionth of the whole drowns in rounding.
        self.least_scale = jnp.maximum(
            1e-3 * (self.baseline - stock(problem)), 1e-9 * self.baseline
        )
        self.floor, self.cap = (limit.astype(float) for limit in share_limits(problem))
        self.start, self.breaks = jnp.zeros(()), jnp.zeros(0)
        if problem.traffic.ndim:
            starts, rates = problem.traffic.T
            self.start, self.breaks = starts[jnp.argmax(rates > 0)], starts[1:]
        if period is not None:
            self.breaks = jnp.append(self.breaks, period)
        self.end = self.start + SPAN / problem.discount_rate
        decay = problem.discount_rate + each(problem, "churn")
        lifetime, left = 1 / decay, 1 / problem.discount_rate
        if problem.horizon is not None:
            self.end = jnp.minimum(self.end, problem.horizon)
            self.start = jnp.where(self.start < self.end, self.start, 0.0)
            lifetime = discounted_length(decay, problem.horizon - self.end)
            left = discounted_length(problem.discount_rate, problem.horizon - self.end)
        discount = jnp.exp(-problem.discount_rate * self.end)
        self.tail, self.later = discount * lifetime, discount * left

    @property
    def rank(self) -> Float[Array, " creators"]:
        # By value, not by position, so that the order of the input changes nothing.
        order = jnp.lexsort([each(self.problem, field) for field in PER_CREATOR[:3]])
        return jnp.zeros(len(order)).at[order].set(jnp.arange(len(order)) / len(order))

    @property
    def fineness(self) -> int:
        # A law of the user's own has no exact flow, and may have several launches a creator.
        return 1 if self.problem.growth is None else 4

    def rewards(self, nodes: Nodes, shares: PerInterval) -> Float[Array, " intervals"]:
        return self._run(nodes, shares)[0]

    def expand(self, nodes: Nodes, shares: PerInterval) -> Expansion:
        def total(shares: PerInterval) -> tuple[Array, tuple[Array, Array]]:
            rewards, followers = self._run(nodes, shares)
            return rewards.sum(), (rewards, followers)

        gradient, (rewards, followers) = jax.grad(total, has_aux=True)(shares)
        newton = partial(newton_step, *self._chains(nodes, followers, gradient))
        return Expansion(rewards, gradient, jnp.abs(gradient * shares).sum(1), newton)

    def scale(self, value: Array, magnitudes: ArrayLike = 0.0) -> Float[Array, ""]:
        return jnp.maximum(value - self.baseline, self.least_scale)

    def traffic(self, nodes: Nodes) -> Float[Array, " intervals"]:
        """A in each interval."""
        rates = self.problem.traffic_at((nodes[:-1] + nodes[1:]) / 2)
        busiest = self.problem.traffic[:, 1].max() if self.problem.traffic.ndim else 0.0
        return rates + jax.lax.stop_gradient(_TRICKLE * busiest)

    def sensitivities(self, nodes: Nodes, shares: PerInterval) -> Sensitivities:
        def total(shares: PerInterval, added: PerInterval) -> tuple[Array, Array]:
            rewards, followers = self._run(nodes, shares, added)
            return rewards.sum(), jnp.concatenate([followers[0], followers[-1, -1:]])

        both = jax.grad(total, argnums=(0, 1), has_aux=True)
        (gradient, costates), followers = both(shares, jnp.zeros_like(shares))
        return Sensitivities(followers, costates / each(self.problem, "count"), gradient)

    def volumes(self, nodes: Nodes) -> Float[Array, " intervals"]:
        return self.traffic(nodes) * weights(self.discount_rate, nodes).sum(0)

    def intervals(self, nodes: Nodes) -> Interval:
        """A mesh's intervals, to be crossed one at a time."""
        return Interval.between(self.problem, nodes, self.traffic(nodes))

    def integrated(
        self, nodes: Nodes, shares: PerInterval, cuts: np.ndarray
    ) -> tuple[Array, Array]:
        """Each interval's revenue, crossed in parts, and what is earned after the last."""
        parts, rows = (
            self.intervals(subdivided(nodes, cuts)),
            np.arange(len(shares)).repeat(len(cuts)),
        )
        last, (*_, earned) = cross_intervals(
            self.problem, parts, lambda _, __, row: shares[row], rows
        )
        return earned.reshape(len(shares), -1).sum(1), (self.fees * self.tail * last).sum()

    def later_advertising(self, shares: Array) -> Float[Array, ""]:
        """What the last shares earn from views after the last node: a few billionths at most."""
        return self.problem.traffic_at(self.end) * self.later * (self.problem.capability @ shares)

    @property
    def fees(self) -> Float[Array, " creators"]:
        """What one more follower of each member pays per unit of time."""
        return self.problem.fee * self.problem.capability * each(self.problem, "count")

    def _run(
        self, nodes: Nodes, shares: PerInterval, added: PerInterval | None = None
    ) -> tuple[Array, Array]:
        problem, traffic = self.problem, self.traffic(nodes)[:, None]
        followers = flow(
            problem, jnp.diff(nodes), effective_traffic(problem, traffic, shares), added
        )
        weight = weights(self.discount_rate, nodes)[..., None]
        rewards = revenue(problem, weight, traffic * shares, followers).sum(1)
        afterwards = (self.fees * self.tail * followers[-1, -1]).sum()
        return rewards + afterwards * (jnp.arange(len(rewards)) == len(rewards) - 1), followers

    def curvature(self, followers: Array, value: Array) -> tuple[Array, Array]:
        """The loss's curvature in exposure x, and how fast a change of x fades, per unit of time.

        Traffic moves x linearly, dx/dt = A_i − churn·S/F, so all curvature lies in the state.
        `value` is the switching value σ.
        """
        problem = self.problem
        rate, slope, bend = growth_terms(problem, followers)
        rate = jnp.maximum(rate, 1e-9 * jnp.abs(slope) * problem.capacity + 1e-100)
        concavity = -self.fees * rate * slope
        if problem.churn is None:
            return concavity, jnp.zeros_like(rate)
        worth, elasticity = (
            (value - problem.capability) / marginal_traffic(problem),
            followers * slope / rate,
        )
        upkeep = (elasticity - 1) * slope - followers * bend
        return concavity + worth * problem.churn * upkeep, problem.churn * (1 - elasticity)

    def tail_curvature(self, followers: Array) -> Float[Array, " creators"]:
        """The curvature in exposure of what is earned after the last node."""
        return jnp.maximum(self.curvature(followers, self.problem.capability)[0] * self.tail, 0.0)

    def _chains(self, nodes: Nodes, followers: Array, gradient: PerInterval) -> tuple[Array, ...]:
        """Each creator's linear dynamics in exposure, and the curvature at each interval's end."""
        weight, lengths = weights(self.discount_rate, nodes), jnp.diff(nodes)[:, None]
        traffic = self.traffic(nodes)[:, None]
        volume = traffic * weight.sum(0)[:, None]
        concavity, decay = self.curvature(followers, gradient / jnp.where(volume > 0, volume, 1.0))
        carry, push = jnp.ones_like(gradient), traffic * lengths * marginal_traffic(self.problem)
        progress = jnp.asarray(POINTS[:, None, None])
        if self.problem.churn is not None:
            fading = jnp.clip(lengths * (WEIGHTS[:, None, None] * decay).sum(0), -3.0, 1e6)
            kept = mean_decay(fading)
            carry, push = jnp.exp(-fading), push * kept
            progress = discounted_length(fading, progress) / kept
        curvature = weight[..., None] * concavity
        at_start, at_end = (curvature * (1 - progress)).sum(0), (curvature * progress).sum(0)
        following = jnp.concatenate([at_start[1:], self.tail_curvature(followers[-1, -1])[None]])
        return carry, jnp.broadcast_to(push, carry.shape), at_end + following
