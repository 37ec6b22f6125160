"""The allocation problem on a mesh."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._problem import PER_CREATOR, Problem, each, share_limits, unchecked
from jaxalloc._revenue import stock
from jaxalloc.solvers._transcription.chains import newton_step
from jaxalloc.solvers._transcription.flow import POINTS, WEIGHTS, flow, growth_terms
from jaxalloc.solvers._transcription.model import (
    SPAN,
    Expansion,
    Model,
    Nodes,
    Sensitivities,
    Table,
    discounted_length,
)

# A stretch without traffic gets this much of the busiest, so that it still has best shares.
_TRICKLE = 1e-12


class CreatorModel(Model):
    """A `Problem` whose types, if it has any, are split evenly.

    Attributes:
        problem: its growth and revenue only, in one shape, so that problems which differ in their
            limits, horizon or types share a compiled search.
        stock: what today's followers pay whatever the shares.
        afterlife: the discounted time for which a follower goes on paying after the last node.
    """

    problem: Problem
    stock: Float[Array, ""]
    afterlife: Float[Array, " creators"]

    def __init__(self, problem: Problem) -> None:
        # `astype` drops weak types, which would also compile anew.
        shared = ("conversion", "word_of_mouth", "count")
        fields = {field: each(problem, field).astype(float) for field in shared}
        churn = None if problem.churn is None else each(problem, "churn")
        dropped = dict.fromkeys(("min_share", "max_share", "horizon"))
        self.problem = unchecked(problem, churn=churn, types="even", **fields, **dropped)
        self.discount_rate, self.stock = problem.discount_rate, stock(problem)
        self.floor, self.cap = (limit.astype(float) for limit in share_limits(problem))
        self.start, self.breaks = jnp.zeros(()), jnp.zeros(0)
        if problem.traffic.ndim:
            starts, rates = problem.traffic.T
            self.start, self.breaks = starts[jnp.argmax(rates > 0)], starts[1:]
        self.end = self.start + SPAN / problem.discount_rate
        decay = problem.discount_rate + each(problem, "churn")
        lifetime = 1 / decay
        if problem.horizon is not None:
            self.end = jnp.minimum(self.end, problem.horizon)
            self.start = jnp.where(self.start < self.end, self.start, 0.0)
            lifetime = discounted_length(decay, problem.horizon - self.end)
        self.afterlife = jnp.exp(-problem.discount_rate * self.end) * lifetime
        # By value, not by position, so that the order of the input changes nothing.
        order = jnp.lexsort([each(problem, field) for field in PER_CREATOR[:3]])
        self.rank = jnp.zeros(problem.size).at[order].set(jnp.arange(problem.size) / problem.size)

    @property
    def fineness(self) -> int:
        # A law of the user's own has no exact flow, and may have several launches a creator.
        return 1 if self.problem.growth is None else 4

    def rewards(self, nodes: Nodes, shares: Table) -> Float[Array, " intervals"]:
        return self._run(nodes, shares)[0]

    def expand(self, nodes: Nodes, shares: Table) -> Expansion:
        def total(shares: Table) -> tuple[Array, tuple[Array, Array]]:
            rewards, followers = self._run(nodes, shares)
            return rewards.sum(), (rewards, followers)

        gradient, (rewards, followers) = jax.grad(total, has_aux=True)(shares)
        newton = partial(newton_step, *self._chains(nodes, followers, gradient))
        return Expansion(rewards, gradient, jnp.abs(gradient * shares).sum(1), newton)

    def scale(self, expansion: Expansion) -> Float[Array, ""]:
        # Below a part in a billion of the whole, differences drown in rounding.
        return jnp.maximum(expansion.value - self.stock, 1e-9 * expansion.value)

    def traffic(self, nodes: Nodes) -> Float[Array, " intervals"]:
        """A in each interval."""
        rates = self.problem.traffic_at((nodes[:-1] + nodes[1:]) / 2)
        busiest = self.problem.traffic[:, 1].max() if self.problem.traffic.ndim else 0.0
        return rates + jax.lax.stop_gradient(_TRICKLE * busiest)

    def weights(self, nodes: Nodes) -> Float[Array, "4 intervals"]:
        """Discounted quadrature weights, exact for a constant."""
        lengths = jnp.diff(nodes)
        shape = WEIGHTS[:, None] * jnp.exp(-self.discount_rate * lengths * POINTS[:, None])
        whole = jnp.exp(-self.discount_rate * nodes[:-1])
        return shape * whole * discounted_length(self.discount_rate, lengths) / shape.sum(0)

    def sensitivities(self, nodes: Nodes, shares: Table) -> Sensitivities:
        def total(shares: Table, gifts: Table) -> tuple[Array, Array]:
            rewards, followers = self._run(nodes, shares, gifts)
            return rewards.sum(), jnp.concatenate([followers[0], followers[-1, -1:]])

        both = jax.grad(total, argnums=(0, 1), has_aux=True)
        (gradient, costates), followers = both(shares, jnp.zeros_like(shares))
        volumes = self.traffic(nodes) * self.weights(nodes).sum(0)
        return Sensitivities(followers, costates / each(self.problem, "count"), gradient, volumes)

    def _run(self, nodes: Nodes, shares: Table, gifts: Table | None = None) -> tuple[Array, Array]:
        problem, weights = self.problem, self.weights(nodes)
        rates = self.traffic(nodes)[:, None] * shares / each(problem, "count")
        followers = flow(problem, jnp.diff(nodes), rates, gifts)
        held = sum(
            weight[:, None] * point for weight, point in zip(weights, followers, strict=True)
        )
        served = (weights.sum(0) * self.traffic(nodes))[:, None] * shares
        rewards = (problem.capability * served + self._fees() * held).sum(1)
        afterwards = (self._fees() * self.afterlife * followers[-1, -1]).sum()
        return rewards + afterwards * (jnp.arange(len(rewards)) == len(rewards) - 1), followers

    def _fees(self) -> Float[Array, " creators"]:
        return self.problem.fee * self.problem.capability * each(self.problem, "count")

    def _chains(self, nodes: Nodes, followers: Array, gradient: Table) -> tuple[Table, ...]:
        """Each creator's dynamics and curvature, with exposure x as the state.

        Traffic moves x linearly, dx/dt = A_i − churn·S/F, so all curvature lies in the state.
        """
        problem, weights, lengths = self.problem, self.weights(nodes), jnp.diff(nodes)[:, None]
        count, traffic = each(problem, "count"), self.traffic(nodes)[:, None]
        rate, slope, bend = growth_terms(problem, followers)
        rate = jnp.maximum(rate, 1e-9 * jnp.abs(slope) * problem.capacity + 1e-100)
        concavity = -self._fees() * rate * slope
        last = concavity[-1, -1] * self.afterlife
        carry, push = jnp.ones_like(gradient), traffic * lengths / count
        progress = jnp.asarray(POINTS[:, None, None])
        if problem.churn is not None:
            volume = traffic * weights.sum(0)[:, None]
            worth = count * (gradient / jnp.where(volume > 0, volume, 1.0) - problem.capability)
            upkeep = followers * (slope**2 / rate - bend) - slope
            concavity = concavity + worth * problem.churn * upkeep
            pull = (WEIGHTS[:, None, None] * (1 - followers * slope / rate)).sum(0)
            fading = jnp.clip(lengths * problem.churn * pull, -3.0, 1e6)
            kept = discounted_length(fading, jnp.ones(()))
            carry, push = jnp.exp(-fading), push * kept
            progress = discounted_length(fading, progress) / kept
        curvature = weights[..., None] * concavity
        at_start, at_end = (curvature * (1 - progress)).sum(0), (curvature * progress).sum(0)
        following = jnp.concatenate([at_start[1:], jnp.maximum(last, 0.0)[None]])
        return carry, jnp.broadcast_to(push, carry.shape), at_end + following
