"""The allocation problem on a mesh.

Both methods for creators take Newton's steps in each creator's *exposure* x, the traffic that it
has had, and not in its followers S. Traffic moves x linearly, dx/dt = A_i − churn · S/F, so the
objective's curvature lies in the state, where a Riccati recursion can follow it. Only diminishing
returns add curvature in the shares themselves.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.numerics import NEGLIGIBLE, discounted_length, mean_decay, positive_or_one
from jaxalloc._core.time_grid import Nodes, subdivided
from jaxalloc._creators.flow import (
    POINTS,
    WEIGHTS,
    Interval,
    PerInterval,
    cross_intervals,
    flow,
    growth_terms,
    revenue,
    usual_npv,
    weights,
)
from jaxalloc._creators.problem import (
    Problem,
    all_limits,
    each,
    effective_traffic,
    has_ratios,
    has_response,
    marginal_traffic,
    share_concavity,
    unchecked,
)
from jaxalloc._creators.revenue import stock
from jaxalloc._limits.limits import ALL_LIMITS, Limits
from jaxalloc._limits.pricing import Prices, best_shares, nearest_shares
from jaxalloc.solvers._transcription.creators.chains import Chains, newton_step
from jaxalloc.solvers._transcription.creators.tuning import METHOD
from jaxalloc.solvers._transcription.model import SPAN, Expansion, MeshModel, Sensitivities

# A stretch without traffic gets this much of the busiest, so that it still has best shares.
_TRICKLE = 1e-12
# Limits may leave no gain at all. The tolerance is then a fraction of this part of what usual
# traffic adds to the stock, or of this part of the whole NPV, below which all is rounding.
_LEAST_OF_USUAL = 1e-3
_LEAST_OF_NPV = 1e-9
# F is divided by, and is zero at capacity. It is kept above its value at this part of capacity off.
_LEAST_ROOM = 1e-9
# The range of the exponent by which a change of exposure fades in one interval. Faster growth than
# e³ is beyond a linear model, and the upper end only keeps the numbers finite.
_LEAST_FADING = -3.0
_MOST_FADING = 1e6


class ExposureCurvature(NamedTuple):
    """The problem to second order in one creator's exposure, per unit of time.

    Attributes:
        concavity: minus the Hamiltonian's second derivative in the exposure.
        decay: how fast a change of exposure fades through churn.
    """

    concavity: Array
    decay: Array


class CreatorModel(MeshModel):
    """A `Problem` whose types, if it has any, are split evenly.

    Attributes:
        problem: its growth and revenue only, in one shape, so that problems which differ in their
            limits, horizon or types share a compiled search.
        limits: the floors and caps, with any joint limits.
        baseline: what gains are measured from: the NPV of usual traffic where limits are relative
            to that, and else the stock.
        least_scale: the smallest gain that a tolerance is a fraction of.
        tail: the discounted time for which a follower goes on paying after the last node.
        time_left: the discounted time from the last node to the horizon.
    """

    problem: Problem
    limits: Limits
    baseline: Float[Array, ""]
    least_scale: Float[Array, ""]
    tail: Float[Array, " creators"]
    time_left: Float[Array, ""]

    def __init__(self, problem: Problem, period: Array | None = None) -> None:
        self.problem = _in_one_shape(problem)
        self.discount_rate = problem.discount_rate
        self.period = period
        limits = all_limits(problem)
        self.floor, self.cap = limits.floor.astype(float), limits.cap.astype(float)
        self.limits = limits._replace(floor=self.floor, cap=self.cap)
        self.baseline = usual_npv(problem) if has_ratios(problem) else stock(problem)
        self.least_scale = jnp.maximum(
            _LEAST_OF_USUAL * (self.baseline - stock(problem)), _LEAST_OF_NPV * self.baseline
        )

        self.start = jnp.zeros(())
        if problem.traffic.ndim:
            starts, rates = problem.traffic.T
            self.start = starts[jnp.argmax(rates > 0)]
        self.breaks = problem._jumps()
        if period is not None:
            self.breaks = jnp.append(self.breaks, period)
        self.end = self.start + SPAN / problem.discount_rate

        decay = problem.discount_rate + each(problem, "churn")
        if problem.horizon is None:
            lifetime = 1 / decay
            time_left = 1 / problem.discount_rate
        else:
            self.end = jnp.minimum(self.end, problem.horizon)
            self.start = jnp.where(self.start < self.end, self.start, 0.0)
            lifetime = discounted_length(decay, problem.horizon - self.end)
            time_left = discounted_length(problem.discount_rate, problem.horizon - self.end)
        discount = jnp.exp(-problem.discount_rate * self.end)
        self.tail = discount * lifetime
        self.time_left = discount * time_left

    @property
    def rank(self) -> Float[Array, " creators"]:
        # By value, not by position, so that the order of the input changes nothing.
        keys = [each(self.problem, field) for field in ("capability", "capacity", "followers")]
        pads_a_shard = each(self.problem, "count") == 0
        order = jnp.lexsort([*keys, pads_a_shard])
        return jnp.zeros(len(order)).at[order].set(jnp.arange(len(order)) / len(order))

    @property
    def fineness(self) -> int:
        return 1 if self.problem.growth is None else METHOD.own_law_fineness

    @property
    def fees(self) -> Float[Array, " creators"]:
        """What one more follower of each member pays per unit of time."""
        return self.problem.fee * self.problem.capability * each(self.problem, "count")

    @property
    def final_costate(self) -> Float[Array, " creators"]:
        """What one more follower of each member at the last node is worth today."""
        return self.fees * self.tail

    def rewards(self, nodes: Nodes, shares: PerInterval) -> Float[Array, " intervals"]:
        rewards, _ = self._run(nodes, shares)
        return rewards

    def expand(self, nodes: Nodes, shares: PerInterval) -> Expansion:
        def total(shares: PerInterval) -> tuple[Array, tuple[Array, Array]]:
            rewards, followers = self._run(nodes, shares)
            return rewards.sum(), (rewards, followers)

        gradient, (rewards, followers) = jax.grad(total, has_aux=True)(shares)
        chains = self._chains(nodes, shares, followers, gradient)
        # A change Δ of one share parts the exposures at its two nodes by bΔ, and each node has two
        # intervals. So it costs at least a quarter of the lesser node's q (bΔ)².
        lesser = jnp.minimum(chains.q, jnp.concatenate([chains.q[:1], chains.q[:-1]]))
        return Expansion(
            rewards=rewards,
            gradient=gradient,
            magnitudes=jnp.abs(gradient * shares).sum(1),
            newton=partial(newton_step, chains),
            least_curvature=lesser.clip(0) * chains.b**2 / 4 + chains.r,
        )

    def sensitivities(self, nodes: Nodes, shares: PerInterval) -> Sensitivities:
        def total(shares: PerInterval, added: PerInterval) -> tuple[Array, Array]:
            rewards, followers = self._run(nodes, shares, added)
            at_nodes = jnp.concatenate([followers[0], followers[-1, -1:]])
            return rewards.sum(), at_nodes

        both = jax.grad(total, argnums=(0, 1), has_aux=True)
        (gradient, costates), followers = both(shares, jnp.zeros_like(shares))
        return Sensitivities(
            states=followers, costates=costates / each(self.problem, "count"), gradient=gradient
        )

    def scale(self, value: Array, magnitudes: ArrayLike = 0.0) -> Float[Array, ""]:
        return jnp.maximum(value - self.baseline, self.least_scale)

    def first_order_gain(self, values: Array, shares: Array) -> tuple[Array, Array]:
        if not self.limits.is_joint:
            return super().first_order_gain(values, shares)
        if values.ndim > 1:
            return jax.lax.map(lambda row: self.first_order_gain(*row), (values, shares))
        prices, gain = self.prices_and_gain(values, shares)
        return prices.common, gain

    def prices_and_gain(
        self, values: Array, shares: Array, guess: Prices | None = None
    ) -> tuple[Prices, Array]:
        """`first_order_gain` for one interval, with the prices of any joint limits."""
        if not self.limits.is_joint:
            price, gain = super().first_order_gain(values, shares)
            return Prices.single(price, self.limits), gain
        prices, best = best_shares(values, self.limits, guess)
        return prices, (values - prices.common) @ (best - shares)

    def feasible(self, shares: Float[Array, "*rows creators"]) -> Float[Array, "*rows creators"]:
        if not self.limits.is_joint:
            return super().feasible(shares)
        rows = shares.reshape(-1, shares.shape[-1])
        nearest = jax.lax.map(partial(nearest_shares, limits=self.limits), rows)
        return nearest.reshape(shares.shape)

    def volumes(self, nodes: Nodes) -> Float[Array, " intervals"]:
        return self.traffic(nodes) * weights(self.discount_rate, nodes).sum(0)

    def traffic(self, nodes: Nodes) -> Float[Array, " intervals"]:
        """A in each interval."""
        rates = self.problem.traffic_at((nodes[:-1] + nodes[1:]) / 2)
        busiest = self.problem.traffic[:, 1].max() if self.problem.traffic.ndim else 0.0
        return rates + jax.lax.stop_gradient(_TRICKLE * busiest)

    def intervals(self, nodes: Nodes) -> Interval:
        """A mesh's intervals, to be crossed one at a time."""
        return Interval.between(self.problem, nodes, self.traffic(nodes))

    def integrated(
        self, nodes: Nodes, shares: PerInterval, cuts: np.ndarray
    ) -> tuple[Array, Array]:
        """Each interval's revenue, crossed in parts between `cuts`, and the fees after the last."""
        parts = self.intervals(subdivided(nodes, cuts))
        row_of_part = np.arange(len(shares)).repeat(len(cuts))
        last, (*_, earned) = cross_intervals(
            self.problem, parts, lambda followers, part, row: shares[row], row_of_part
        )
        return earned.reshape(len(shares), -1).sum(1), (self.final_costate * last).sum()

    def later_advertising(self, shares: Array) -> Float[Array, ""]:
        """What the last shares earn from views after the last node: a few billionths at most."""
        views = self.problem.traffic_at(self.end) * self.time_left
        return views * (self.problem.capability @ shares)

    def curvature(
        self, followers: Array, shares: Array, switching_value: Array
    ) -> ExposureCurvature:
        """The problem to second order in the exposure, at some shares and switching values σ.

        Since dS/dx = F, the fees' second derivative in x is fees · F · F'. Churn takes exposure
        away at the rate churn · S/F, whose first derivative in x is the decay, and whose second
        counts at the worth of a unit of exposure.
        """
        problem = self.problem
        rate, slope, bend = growth_terms(problem, followers)
        rate = jnp.maximum(rate, _LEAST_ROOM * jnp.abs(slope) * problem.capacity + NEGLIGIBLE)
        of_fees = -self.fees * rate * slope
        if problem.churn is None:
            return ExposureCurvature(concavity=of_fees, decay=jnp.zeros_like(rate))
        exposure_worth = (switching_value - problem.capability) / marginal_traffic(problem, shares)
        elasticity = followers * slope / rate
        of_churn = (elasticity - 1) * slope - followers * bend
        return ExposureCurvature(
            concavity=of_fees + exposure_worth * problem.churn * of_churn,
            decay=problem.churn * (1 - elasticity),
        )

    def tail_curvature(self, followers: Array) -> Float[Array, " creators"]:
        """The concavity in exposure of what is earned after the last node."""
        # Exposure is worth nothing more there, so σ = ρ whatever the shares.
        concavity = self.curvature(followers, self.cap, self.problem.capability).concavity
        return jnp.maximum(concavity * self.tail, 0.0)

    def _run(
        self, nodes: Nodes, shares: PerInterval, added: PerInterval | None = None
    ) -> tuple[Array, Float[Array, "4 intervals creators"]]:
        """Each interval's reward, and the followers at its Lobatto points."""
        problem = self.problem
        traffic = self.traffic(nodes)[:, None]
        rates = effective_traffic(problem, traffic, shares)
        followers = flow(problem, jnp.diff(nodes), rates, added)
        weight = weights(self.discount_rate, nodes)[..., None]
        rewards = revenue(problem, weight, traffic * shares, followers).sum(1)
        afterwards = (self.final_costate * followers[-1, -1]).sum()
        is_last = jnp.arange(len(rewards)) == len(rewards) - 1
        return rewards + afterwards * is_last, followers

    def _chains(
        self, nodes: Nodes, shares: PerInterval, followers: Array, gradient: PerInterval
    ) -> Chains:
        """Each creator's linear dynamics in exposure, and the curvature at each interval's end."""
        weight = weights(self.discount_rate, nodes)
        lengths = jnp.diff(nodes)[:, None]
        traffic = self.traffic(nodes)[:, None]
        volume = traffic * weight.sum(0)[:, None]
        switching_values = gradient / positive_or_one(volume)
        concavity, decay = self.curvature(followers, shares, switching_values)

        state_effect = jnp.ones_like(gradient)
        control_effect = traffic * lengths * marginal_traffic(self.problem, shares)
        # How much of the control's effect has arrived at each Lobatto point.
        arrived = jnp.asarray(POINTS[:, None, None])
        if self.problem.churn is not None:
            mean_rate = (WEIGHTS[:, None, None] * decay).sum(0)
            fading = jnp.clip(lengths * mean_rate, _LEAST_FADING, _MOST_FADING)
            kept = mean_decay(fading)
            state_effect = jnp.exp(-fading)
            control_effect = control_effect * kept
            arrived = discounted_length(fading, arrived) / kept

        # The curvature inside an interval is lumped onto its two nodes.
        curvature = weight[..., None] * concavity
        at_start = (curvature * (1 - arrived)).sum(0)
        at_end = (curvature * arrived).sum(0)
        of_next = jnp.concatenate([at_start[1:], self.tail_curvature(followers[-1, -1])[None]])
        return Chains(
            a=state_effect,
            b=jnp.broadcast_to(control_effect, gradient.shape),
            q=at_end + of_next,
            r=volume * share_concavity(self.problem, shares, switching_values),
        )


def _in_one_shape(problem: Problem) -> Problem:
    """The problem without what the model holds itself, and with one value a creator throughout."""
    # `astype` drops weak types, which would also compile anew.
    fields: dict = {
        field: each(problem, field).astype(float)
        for field in ("conversion", "word_of_mouth", "count")
    }
    if problem.churn is not None:
        fields["churn"] = each(problem, "churn")
    if not has_response(problem):
        fields["usual_traffic"] = None
    dropped = dict.fromkeys(("horizon", "category", *ALL_LIMITS))
    return unchecked(problem, types="even", **dropped, **fields)
