"""Integrate the followers and the revenue under a schedule with diffrax.

It gives a numeric solution its NPV, and an optax optimiser its gradient. Once the shares are fixed
the creators do not interact. So in each interval, with R its traffic, every one follows

    dS/dt = R F(S) − churn · S

on a clock of its own, which stops when its followers have come to rest. Bass's law is then never
stiff, however heavy the traffic.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.numerics import TINY, discounted_length
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval, growth_terms
from jaxalloc._creators.problem import Problem, each, effective_traffic, growth_rate, select
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.creators.tuning import SCORING
from jaxalloc.solvers._transcription.settings import Integrator


def follower_fees(
    problem: Problem,
    rates: PerInterval,
    tail: Array,
    nodes: Nodes,
    tolerance: ArrayLike,
    integrator: Integrator,
) -> Float[Array, " creators"]:
    """What each entry's followers pay in all, discounted, in no particular order."""
    if problem.size <= SCORING.group:
        return _fees_of_group(problem, rates, tail, nodes, tolerance, integrator)

    def of_group(entries: Array) -> Array:
        group = (select(problem, entries), rates[:, entries], tail[entries])
        return _fees_of_group(*group, nodes, tolerance, integrator)

    # A group takes the steps of its quickest creator, so like goes with like. The last group is
    # filled up with the first creators again.
    order = jnp.argsort(_settling_rate(problem, problem.followers, rates.max(0)))
    groups = jnp.resize(order, (-(-problem.size // SCORING.group), SCORING.group))
    return jax.lax.map(of_group, groups).ravel()[: problem.size]


def integrated_npv(
    model: CreatorModel,
    nodes: Nodes,
    shares: PerInterval,
    tolerance: ArrayLike,
    integrator: Integrator,
    fees_of: Callable[..., Array] = follower_fees,
) -> Float[Array, ""]:
    """A schedule's NPV, with its first derivative in the shares. NaN if the integration fails."""
    problem = model.problem
    rates = effective_traffic(problem, model.traffic(nodes)[:, None], shares)
    fees = fees_of(problem, rates, model.tail, nodes, tolerance, integrator)
    advertising = model.volumes(nodes) @ shares @ problem.capability
    return fees.sum() + advertising + model.later_advertising(shares[-1])


def _fees_of_group(
    problem: Problem,
    rates: PerInterval,
    tail: Array,
    nodes: Nodes,
    tolerance: ArrayLike,
    integrator: Integrator,
) -> Float[Array, " creators"]:
    def advance(followers: Array, interval: tuple[Array, ...]) -> tuple[Array, Array]:
        start, length, rate = interval
        # An error counts only as much as its discount since the first traffic.
        allowed = tolerance * jnp.exp(problem.discount_rate * (start - nodes[1]).clip(0))
        allowed = jnp.minimum(allowed, SCORING.loosest_when_late)
        after, follower_time = _cross(integrator, (problem, length, allowed), followers, rate)
        return after, jnp.exp(-problem.discount_rate * start) * follower_time

    intervals = (nodes[:-1], jnp.diff(nodes), rates)
    last, follower_times = jax.lax.scan(advance, problem.followers, intervals)
    fee = problem.fee * problem.capability * each(problem, "count")
    return fee * (follower_times.sum(0) + tail * last)


def _integrate(
    integrator: Integrator, given: tuple, followers: Array, rates: Array, is_linearised: bool
) -> Float[Array, "2 creators"]:
    """The followers after one interval, and their discounted time in it."""
    from jaxalloc._simulation.integrate import cross_interval  # Loads diffrax.

    problem, length, tolerance = given
    churn = each(problem, "churn")
    time_scales = length * _settling_rate(problem, *jax.lax.stop_gradient((followers, rates)))
    if problem.growth is None:
        # It takes log(1/tolerance) of them to come to rest, and as many to launch from so little.
        at_rest = -2 * jnp.log(tolerance)
        moving = length * jnp.minimum(at_rest / (time_scales + TINY), 1.0)
        time_scales = jnp.minimum(time_scales, at_rest)
    else:
        moving = length

    # The integrated state is the gain in followers, and its discounted mean so far.
    def field(clock: Array, state: Array) -> Array:
        now = followers + state[0]
        growth = moving * (rates * growth_rate(problem, now) - churn * now)
        return jnp.stack([growth, jnp.exp(-problem.discount_rate * moving * clock) * state[0]])

    size = jnp.where(followers > 0, followers, SCORING.size_of_empty * problem.capacity)
    (gain, mean_gain), _ = cross_interval(
        field,
        jnp.zeros((2, problem.size)),
        rtol=tolerance,
        atol=tolerance * jax.lax.stop_gradient(size),
        # At rest the state shows no error, and the steps would grow too long for its derivatives.
        longest=SCORING.stable_step / time_scales.max() if is_linearised else None,
        is_forward=True,
        integrator=integrator.solver,
    )
    whole = discounted_length(problem.discount_rate, length)
    resting = whole - discounted_length(problem.discount_rate, moving)
    return jnp.stack([followers + gain, whole * followers + moving * mean_gain + resting * gain])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _cross(integrator: Integrator, given: tuple, followers: Array, rates: Array) -> Array:
    return _integrate(integrator, given, followers, rates, is_linearised=False)


@_cross.defjvp
def _cross_jvp(integrator: Integrator, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The Jacobians are diagonal, so two tangents through diffrax give them all."""
    given, followers, rates = primals
    _, followers_change, rates_change = tangents
    cross = partial(_integrate, integrator, given, is_linearised=True)

    def along(direction: Array) -> Any:
        return jax.jvp(cross, (followers, rates), tuple(direction[:, None] * jnp.ones_like(rates)))

    after, (by_followers, by_rates) = jax.vmap(along, out_axes=(None, 0))(jnp.eye(2))
    return after, by_followers * followers_change + by_rates * rates_change


def _settling_rate(problem: Problem, followers: Array, rates: Array) -> Float[Array, " creators"]:
    """How fast followers near their rest: exactly under Bass's law, and else where they are now."""
    rate, slope, curvature = (rates * term for term in growth_terms(problem, followers))
    churn = each(problem, "churn")
    # The discriminant of the parabola dS/dt, which under Bass's law is the same at any S.
    return jnp.sqrt(jnp.abs((slope - churn) ** 2 - 2 * (rate - churn * followers) * curvature))
