"""An upper bound on the NPV, by Lagrangian relaxation of the platform's limit on traffic.

At any price of traffic over time, the optimum is at most

    the worth of all traffic at that price + Σ over creators of the best profit of each alone.

1. Take the price from the schedule found.
2. Solve each creator alone by dynamic programming on a grid of its followers.
3. Add the most that can be earned after the mesh ends.

Every approximation is in the creator's favour: a step's churn comes first, its traffic all arrives
at its start, and values between grid points take the higher of the two parabolas through their
neighbours. That last is no proof, so the bound is numerical. Diminishing returns are replaced by
their tangent at the schedule's shares, which lies above them.

That takes a thousand steps in time. For many creators, and under joint limits, `regret_bound` does
the same on the schedule's own mesh, and adds a margin for what a finer one could gain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._core.numerics import TINY, bisect, discounted_length, mean_decay
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval
from jaxalloc._creators.problem import (
    Problem,
    each,
    effective_shares,
    effective_slope,
    has_joint_limits,
    is_narrow,
    limits_per_member,
    peak_traffic,
    usual_shares,
)
from jaxalloc.solvers._runtime.compiling import compiled
from jaxalloc.solvers._transcription.creators.many.best_response import (
    best_responses,
    unused_limits,
)
from jaxalloc.solvers._transcription.creators.many.ddp import roll_out
from jaxalloc.solvers._transcription.creators.many.examine import examine
from jaxalloc.solvers._transcription.creators.many.tuning import RESTARTS
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.creators.reachable import reachable_bound
from jaxalloc.solvers._transcription.creators.tuning import BOUND
from jaxalloc.solvers._transcription.creators.window_maximum import window_maximum
from jaxalloc.solvers._transcription.mesh import with_breaks

# Steps in time, by the most creators that they are affordable for.
_STEPS_UP_TO = ((12, 2048), (128, 1024), (BOUND.most_creators, 512))
# At this log-odds, less than a millionth of the capacity is left, and the creator counts as full.
_FULL = 14.0
# The least width of the grid, and the least distance that all traffic would move a creator on it.
_LEAST_RANGE = 1e-6
# The least direct appeal, without which a creator with no followers would be at −∞.
_LEAST_APPEAL = 1e-12
# Keeps e^(churn · length) finite.
_LARGEST_EXPONENT = 500


class _Line(NamedTuple):
    """In each step, a member grows on no more than the share  base + slope · its own share."""

    base: Float[Array, "steps creators"]
    slope: Float[Array, "steps creators"]


@compiled
def upper_bound(
    problem: Problem,
    starts: Float[Array, " intervals"],
    price: Float[Array, " intervals"],
    shares: Float[Array, "intervals creators"],
) -> Float[Array, ""]:
    """A bound for a problem with Bass's law, from the prices and the shares of any schedule."""
    model = CreatorModel(problem)
    bound = jnp.asarray(jnp.inf)
    if problem.size <= BOUND.most_creators:
        bound = _dual_bound(problem, model, starts, price, shares)
        if problem.diminishing_returns is None:
            bound = _if_lift_allows(problem, model, bound)
    # That dynamic programme leaves out the joint limits.
    if problem.size > BOUND.most_creators or has_joint_limits(problem):
        bound = jnp.fmin(bound, _cheap_bound(problem, model, starts, shares))
    fees_when_full = problem.fee * (problem.capability * each(problem, "count")) @ problem.capacity
    highest_rate = peak_traffic(problem) * problem.capability.max() + fees_when_full
    bound += model.time_left * highest_rate
    # A loose bound may pass what a platform of full creators would earn for ever.
    bound = jnp.minimum(bound, highest_rate / problem.discount_rate)
    return jnp.where(jnp.isnan(bound), jnp.inf, bound)


def _cheap_bound(problem: Problem, model: CreatorModel, starts: Array, shares: Array) -> Array:
    """The bound from regrets where the limits are narrow, and else the loose one."""

    def loose() -> Array:
        return _if_lift_allows(problem, model, reachable_bound(problem, model.end))

    if problem.max_ratio is None:
        return loose()
    is_resolved = jnp.all(problem.max_ratio <= RESTARTS.most_ratio)
    return jax.lax.cond(is_resolved, lambda: regret_bound(model, starts, shares), loose)


def _if_lift_allows(problem: Problem, model: CreatorModel, bound: Array) -> Array:
    """A bound that takes the response as a straight line; NaN if that is negative at a floor."""
    if problem.lift is None:
        return bound
    usual = usual_shares(problem)
    return jnp.where(jnp.all(problem.lift * (usual - model.floor) <= usual), bound, jnp.nan)


def regret_bound(model: CreatorModel, starts: Array, shares: PerInterval) -> Array:
    """A bound on all schedules on this mesh, by `best_responses`, plus what the mesh may lose."""
    nodes = jnp.append(starts, model.end)
    rollout = roll_out(model, nodes, lambda followers, interval, row: row, shares)
    found = examine(model, nodes, rollout, settled=True, tolerance=jnp.inf)
    entries = jnp.arange(shares.shape[1])
    regrets = best_responses(model, nodes, shares, found.prices, entries).regrets
    on_mesh = rollout.value + regrets.sum() + unused_limits(model, nodes, shares, found.prices)
    return on_mesh + BOUND.mesh_margin * found.errors.sum()


def _dual_bound(
    problem: Problem, model: CreatorModel, starts: Array, price: Array, shares: Array
) -> Array:
    """The bound up to the end of the mesh, at the better of two prices."""
    rate = problem.discount_rate
    steps = next(steps for most, steps in _STEPS_UP_TO if problem.size <= most)
    if is_narrow(problem):
        steps = BOUND.narrow_steps
    # A step gives away about its length times its weight, so equal parts of e^(−δt/2) are best.
    span = -jnp.expm1(-rate * (model.end - model.start) / 2)
    times = jnp.append(0.0, model.start - 2 * jnp.log1p(-span * jnp.linspace(0, 1, steps)) / rate)
    prices = _prices(rate, jnp.append(starts, model.end), price, times)
    if is_narrow(problem):
        prices = prices[:1]  # Without launches there is nothing to smooth.
    rows = jnp.searchsorted(starts, (times[:-1] + times[1:]) / 2, side="right") - 1
    line = _tangents(problem, model, shares[rows])
    values = jax.lax.map(lambda prices: _dual_value(problem, times, prices, line), prices)
    bound = jnp.nanmin(values)

    # Every view earns the least capability, whoever gets it, so that part need not come early.
    views_if_early = jnp.exp(-rate * times[:-1]) @ jnp.diff(problem.traffic_until(times))
    views = model.volumes(with_breaks(model, times[:2])).sum()
    return bound - problem.capability.min() * (views_if_early - views)


def _tangents(problem: Problem, model: CreatorModel, shares: Array) -> _Line:
    """Lines that lie above the response between the limits, and touch it near the shares."""
    count = each(problem, "count")
    if problem.diminishing_returns is None:
        slope = jnp.broadcast_to(effective_slope(problem, shares), shares.shape)
        usual = 0.0 if problem.lift is None else usual_shares(problem)
        return _Line(base=(1 - slope) * usual / count, slope=slope)

    def at_floor(touching: Array) -> Array:
        fall = effective_slope(problem, touching) * (touching - model.floor)
        return effective_shares(problem, touching) - fall

    # Growth is never below zero, so neither may a line be. The further right a tangent touches, the
    # higher it is at the floor. Where even the cap's is negative there, it is raised.
    _, least = bisect(lambda touching: at_floor(touching) < 0, model.floor, model.cap)
    touching = jnp.maximum(shares, least)
    slope = effective_slope(problem, touching)
    base = jnp.maximum(at_floor(touching), 0.0) - slope * model.floor
    return _Line(base=base / count, slope=slope)


def _prices(rate: Array, nodes: Nodes, price: Array, times: Array) -> Float[Array, "2 steps"]:
    """Two guesses at the best price, in today's money.

    One is the marginal creator's value. That swells in the middle of a launch, which a creator
    alone would exploit, so the other is its convex minorant as a function of the discount factor.
    """
    lengths = jnp.diff(nodes)
    # An empty interval has no price of its own, and takes that of the next.
    own_row = jnp.where(lengths > 0, jnp.arange(len(price)), len(price) - 1)
    row = jax.lax.cummin(own_row, reverse=True)
    mean_discount = jnp.exp(-rate * nodes[:-1]) * mean_decay(rate * lengths)
    rising_discount = mean_discount[row][::-1]
    value = (mean_discount * price)[row][::-1]

    # Each step takes the price at its middle, as if paid at its start.
    at_middles = jnp.exp(-rate * (times[:-1] + times[1:]) / 2)
    guesses = [
        jnp.interp(at_middles, rising_discount, curve, left="extrapolate", right="extrapolate")
        for curve in (value, _convex_minorant(rising_discount, value))
    ]
    return jnp.stack(guesses) * jnp.exp(rate * jnp.diff(times) / 2)


def _convex_minorant(x: Array, y: Array) -> Array:
    """The greatest convex function below the points (x, y), at each x; these must be sorted.

    Its slope from point k to k + 1 is the max over i ≤ k of the min over j > k of the chord i to j.
    """
    run = x[None] - x[:, None]
    chords = jnp.where(run > 0, (y[None] - y[:, None]) / run, jnp.inf)
    least = jax.lax.cummin(chords, axis=1, reverse=True)[:-1, 1:]
    slopes = jnp.where(jnp.triu(jnp.isfinite(least)), least, -jnp.inf).max(0)
    rises = jnp.where(jnp.diff(x) > 0, slopes * jnp.diff(x), 0.0)
    return y[0] + jnp.append(0.0, jnp.cumsum(rises))


def _dual_value(problem: Problem, times: Array, prices: Array, line: _Line) -> Array:
    """The worth of all traffic at these prices, plus each creator's best profit.

    A creator's state is its log-odds z = log((a + (1 − a)s)/(1 − s)), where s = S/m and
    a = pρ/(pρ + q). Traffic raises z at a constant speed, so a step can reach a window of fixed
    width, at a cost that is linear in z. With V the best profit from a step on, and y the state
    after the step's churn,

        V(z) = max over z' in y + [floor, cap] · stride  of  V_next(z') + fees(z') − cost(z' − y).

    Arrays have a row for each creator, and a column for each grid point.
    """
    points = BOUND.narrow_grid_points if is_narrow(problem) else BOUND.grid_points
    rate = problem.discount_rate
    volumes = jnp.diff(problem.traffic_until(times))

    def column(field: str) -> Array:
        return each(problem, field)[:, None]

    count = column("count")
    capability = column("capability")
    capacity = column("capacity")
    churn = column("churn")

    floor, cap = (limit[:, None] for limit in limits_per_member(problem))
    spare = 1 - (count * floor).sum()
    cap = jnp.minimum(cap, floor + (spare / count if problem.types == "even" else spare))
    most_exposure = (volumes @ line.base)[:, None] + (volumes @ line.slope)[:, None] * cap

    # Raising a speed or an appeal that is all but zero can only raise the bound.
    direct = column("conversion") * capability
    word_of_mouth = column("word_of_mouth")
    speed = jnp.maximum((direct + word_of_mouth) / capacity, _LEAST_RANGE / volumes.sum())
    appeal = jnp.clip(1 - word_of_mouth / (speed * capacity), _LEAST_APPEAL, 1.0)
    filled_now = column("followers") / capacity
    can_start = (direct > 0) | (filled_now > 0)
    fees_when_full = jnp.where(can_start, problem.fee * capability * capacity, 0.0)

    def log_odds(filled: Array) -> Array:
        return jnp.log((appeal + (1 - appeal) * filled) / jnp.maximum(1 - filled, TINY))

    # The grid is even in z, from the least that churn leaves to the most that the cap brings.
    top = jnp.minimum(log_odds(filled_now) + speed * most_exposure, _FULL)
    fall = BOUND.narrow_deepest_fall if is_narrow(problem) else BOUND.deepest_fall
    least_filled = filled_now if problem.churn is None else filled_now / fall
    bottom = jnp.minimum(log_odds(least_filled), top - _LEAST_RANGE)
    spacing = (top - bottom) / (points - 1)
    grid = jnp.arange(points)
    odds = jnp.exp(bottom + spacing * grid)
    filled = jnp.maximum(odds - appeal, 0) / (odds + 1 - appeal)
    filled = filled.at[:, -1:].set(jnp.where(top >= _FULL, 1.0, filled[:, -1:]))

    def on_grid(filled: Array) -> Array:
        return jnp.clip((log_odds(filled) - bottom) / spacing, 0, points - 1)

    def step_back(later: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
        time, length, volume, price, base, slope = step
        discount = jnp.exp(-rate * time)
        # The followers who churn at the step's start still pay for as long as they would stay.
        before_churn = jnp.exp(jnp.minimum(churn * length, _LARGEST_EXPONENT))
        paid_time = filled * (before_churn * discounted_length(rate + churn, length))
        fees = discount * fees_when_full * jnp.minimum(paid_time, discounted_length(rate, length))

        # Where views earn more than they cost, a creator buys its cap, and any growth is free.
        net_price = price - discount * capability
        bought_anyway = jnp.where(net_price > 0, floor, cap)
        cost_per_point = jnp.maximum(net_price, 0) / slope * spacing / speed

        after_churn = jnp.broadcast_to(grid, filled.shape)
        if problem.churn is not None:
            after_churn = on_grid(filled * jnp.exp(-churn * length))
        stride = volume * speed / spacing
        lowest = jnp.minimum(after_churn + (base + slope * floor) * stride, points - 1)
        width = slope * (cap - floor) * stride
        best = window_maximum(later + fees - cost_per_point * grid, lowest, width)
        return best + cost_per_point * lowest - net_price * volume * bought_anyway, None

    steps = (
        times[:-1],
        jnp.diff(times),
        volumes,
        prices,
        line.base[..., None],
        line.slope[..., None],
    )
    values, _ = jax.lax.scan(step_back, jnp.zeros_like(filled), steps, reverse=True)
    profits = window_maximum(values, on_grid(filled_now), jnp.zeros_like(filled_now))
    return prices @ volumes + (count * profits).sum()
