"""An upper bound on the NPV, by Lagrangian relaxation.

At any price of traffic over time, the traffic's worth at that price plus the best profit of each
creator alone is at least the optimum. Each creator is solved by dynamic programming, with every
approximation in its favour: a step's churn comes first, its traffic all arrives at its start, and
values between grid points take the higher of the two parabolas through their neighbours.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._numerics import discounted_length, mean_decay
from jaxalloc._problem import (
    Problem,
    each,
    is_narrow,
    limits_per_member,
    peak_traffic,
    usual_shares,
)
from jaxalloc.solvers._compiling import compiled
from jaxalloc.solvers._transcription.creators import CreatorModel
from jaxalloc.solvers._transcription.mesh import with_breaks
from jaxalloc.solvers._transcription.model import Nodes
from jaxalloc.solvers._transcription.reachable import reachable_bound

_MOST_CREATORS = 2000  # beyond, the dynamic programme takes minutes
_FULL = 14.0  # at this level, less than a millionth of the capacity is left


@compiled
def upper_bound(
    problem: Problem, starts: Float[Array, " intervals"], price: Float[Array, " intervals"]
) -> Float[Array, ""]:
    """A bound for a problem with Bass's law, from the price in each interval of a schedule."""
    model, rate = CreatorModel(problem), problem.discount_rate
    if problem.size <= _MOST_CREATORS:
        bound = _dual_bound(problem, model, starts, price)
    else:
        bound = reachable_bound(problem, model.end)
    full = problem.fee * (problem.capability * each(problem, "count")) @ problem.capacity
    rest = 1 / rate
    if problem.horizon is not None:
        rest = discounted_length(rate, problem.horizon - model.end)
    most = peak_traffic(problem) * problem.capability.max() + full
    if problem.lift is not None:
        # Neither bound covers a lift so high that the floor would stop a creator's growth.
        usual = usual_shares(problem)
        bound = jnp.where(jnp.all(problem.lift * (usual - model.floor) <= usual), bound, jnp.nan)
    return jnp.where(jnp.isnan(bound), jnp.inf, bound + jnp.exp(-rate * model.end) * rest * most)


def _dual_bound(problem: Problem, model: CreatorModel, starts: Array, price: Array) -> Array:
    rate = problem.discount_rate
    steps = 2048 if problem.size <= 12 else 1024 if problem.size <= 128 else 512
    # Under narrow limits followers move slowly, so time needs the detail, not levels.
    steps = 1024 if is_narrow(problem) else steps
    # A step gives away about its length times its weight, so equal parts of e^(−δt/2) are best.
    span = -jnp.expm1(-rate * (model.end - model.start) / 2)
    times = jnp.append(0.0, model.start - 2 * jnp.log1p(-span * jnp.linspace(0, 1, steps)) / rate)
    prices = _prices(rate, jnp.append(starts, model.end), price, times)
    prices = prices[:1] if is_narrow(problem) else prices
    bound = jnp.nanmin(jax.lax.map(lambda prices: _dual_value(problem, times, prices), prices))
    # Every view earns the least capability, whoever gets it, so that part need not come early.
    early = jnp.exp(-rate * times[:-1]) @ jnp.diff(problem.traffic_until(times))
    exact = model.volumes(with_breaks(model, times[:2])).sum()
    return bound - problem.capability.min() * (early - exact)


def _prices(rate: Array, nodes: Nodes, price: Array, times: Array) -> Float[Array, "2 steps"]:
    """Two guesses at the best price, in today's money.

    One is the marginal creator's value. That swells in the middle of a launch, which a creator
    alone would exploit, so the other is its convex minorant as a function of the discount factor.
    """
    lengths = jnp.diff(nodes)
    # An empty interval has no price of its own, and takes that of the next.
    row = jax.lax.cummin(
        jnp.where(lengths > 0, jnp.arange(len(price)), len(price) - 1), reverse=True
    )
    mean = jnp.exp(-rate * nodes[:-1]) * mean_decay(rate * lengths)
    factor, value = mean[row][::-1], (mean * price)[row][::-1]
    run = factor[None] - factor[:, None]
    chords = jnp.where(run > 0, (value[None] - value[:, None]) / run, jnp.inf)
    least = jax.lax.cummin(chords, axis=1, reverse=True)[:-1, 1:]
    slopes = jnp.where(jnp.triu(jnp.isfinite(least)), least, -jnp.inf).max(0)
    rises = jnp.where(jnp.diff(factor) > 0, slopes * jnp.diff(factor), 0.0)
    ironed = value[0] + jnp.append(0.0, jnp.cumsum(rises))
    # Each step takes the price at its middle, as if paid at its start.
    at = jnp.exp(-rate * (times[:-1] + times[1:]) / 2)
    lines = [jnp.interp(at, factor, line, "extrapolate", "extrapolate") for line in (value, ironed)]
    return jnp.stack(lines) * jnp.exp(rate * jnp.diff(times) / 2)


def _dual_value(problem: Problem, times: Array, prices: Array) -> Array:
    """The worth of all traffic at these prices, plus each creator's best profit.

    A creator's level is z = log((a + (1 − a)s)/(1 − s)), where s = S/m and a = pρ/(pρ + q).
    Traffic raises it at a constant speed, so what a step can reach is a window of fixed width.
    """

    size = 64 if is_narrow(problem) else 256

    def column(field: str) -> Array:
        return each(problem, field)[:, None]

    count, capability, churn = column("count"), column("capability"), column("churn")
    floor, cap = (limit[:, None] for limit in limits_per_member(problem))
    most = 1 - (count * floor).sum()
    cap = jnp.minimum(cap, floor + (most / count if problem.types == "even" else most))
    lift, usual = jnp.maximum(column("lift"), 1e-6), jnp.zeros(())
    if problem.lift is not None:
        # From here on, shares are those on which a creator grows.
        usual = usual_shares(problem)[:, None] / count
        floor, cap = (usual + lift * (limit - usual) for limit in (floor, cap))
    volumes, rate = jnp.diff(problem.traffic_until(times)), problem.discount_rate
    fee = problem.fee * capability * column("capacity")

    # Raising a speed or an appeal that is all but zero can only raise the bound.
    direct, spread = column("conversion") * capability, column("word_of_mouth")
    speed = jnp.maximum((direct + spread) / column("capacity"), 1e-6 / volumes.sum())
    appeal = jnp.clip(1 - spread / (speed * column("capacity")), 1e-12, 1.0)

    def level(filled: Array) -> Array:
        return jnp.log((appeal + (1 - appeal) * filled) / jnp.maximum(1 - filled, 1e-300))

    now = column("followers") / column("capacity")
    fee = jnp.where((direct > 0) | (now > 0), fee, 0.0)  # the others can never start
    top = jnp.minimum(level(now) + speed * cap * volumes.sum(), _FULL)
    fall = 30 if is_narrow(problem) else 1e4
    bottom = jnp.minimum(level(now if problem.churn is None else now / fall), top - 1e-6)
    spacing = (top - bottom) / (size - 1)
    grown = jnp.exp(bottom + spacing * jnp.arange(size))
    filled = jnp.maximum(grown - appeal, 0) / (grown + 1 - appeal)
    filled = filled.at[:, -1:].set(jnp.where(top >= _FULL, 1.0, filled[:, -1:]))

    def place(filled: Array) -> Array:
        return jnp.clip((level(filled) - bottom) / spacing, 0, size - 1)

    def back(later: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
        time, length, volume, price = step
        discount = jnp.exp(-rate * time)
        held = jnp.exp(jnp.minimum(churn * length, 500)) * discounted_length(rate + churn, length)
        earned = discount * fee * jnp.minimum(filled * held, discounted_length(rate, length))
        net = (price - discount * capability) / lift
        toll = jnp.maximum(net, 0) * spacing / speed
        start = jnp.broadcast_to(jnp.arange(size), filled.shape)
        if problem.churn is not None:
            start = place(filled * jnp.exp(-churn * length))
        stride = volume * speed / spacing
        low = jnp.minimum(start + floor * stride, size - 1)
        best = _highest(later + earned - toll * jnp.arange(size), low, (cap - floor) * stride)
        return best + toll * low - net * volume * (
            jnp.where(net > 0, floor, cap) + (lift - 1) * usual
        ), None

    steps = (times[:-1], jnp.diff(times), volumes, prices)
    values = jax.lax.scan(back, jnp.zeros_like(filled), steps, reverse=True)[0]
    return prices @ volumes + (count * _highest(values, place(now), jnp.zeros_like(now))).sum()


def _highest(values: Array, low: Array, width: Array) -> Array:
    """The most that each row's interpolant reaches between each `low` and `low + width`."""
    rises, size = jnp.diff(values, axis=1), values.shape[1]
    bends = jnp.pad(-jnp.diff(rises, axis=1) / 2, ((0, 0), (1, 1)), mode="edge")
    bulges = jnp.maximum(bends[:, :-1], bends[:, 1:])
    cells = (values[:, :-1], rises, bulges)

    def top(cells: Sequence[Array], left: Array | float, right: Array | float) -> Array:
        base, rise, bulge = cells
        crest = jnp.where(bulge > 0, 0.5 + rise / (2 * jnp.where(bulge > 0, bulge, 1.0)), right)
        points = (left, jnp.clip(crest, left, right))
        return base + jnp.maximum(*(at * (rise + bulge * (1 - at)) for at in points))

    def pick(table: Array, cell: Array) -> Array:
        return jnp.take_along_axis(table, cell, axis=1, mode="clip")

    high = jnp.minimum(low + width, size - 1)
    first, last = (jnp.minimum(edge.astype(jnp.int32), size - 2) for edge in (low, high))
    ends = [
        top(
            [pick(table, cell) for table in cells],
            jnp.maximum(low - cell, 0),
            jnp.minimum(high - cell, 1),
        )
        for cell in (first, last)
    ]
    # The whole cells between are covered by two runs whose length is a power of two.
    runs, length = top(cells, 0.0, 1.0), jnp.ones_like(width, jnp.int32)
    for power in [2**bit for bit in range(size.bit_length() - 1)]:
        ahead = jnp.pad(runs[:, power:], ((0, 0), (0, power)), constant_values=-jnp.inf)
        fits = 2 * power <= width - 1
        runs = jnp.where(fits, jnp.maximum(runs, ahead), runs)
        length = jnp.where(fits, 2 * power, length)
    inner = jnp.maximum(pick(runs, first + 1), pick(runs, jnp.maximum(last - length, first + 1)))
    return jnp.maximum(jnp.maximum(*ends), jnp.where(last > first + 1, inner, -jnp.inf))
