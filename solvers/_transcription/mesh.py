"""Estimate what constant shares lose in each interval, and place the nodes where that is most."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxalloc._core.host import xp
from jaxalloc._core.numerics import TINY, discounted_length, positive_or_one
from jaxalloc._core.time_grid import Nodes, power_grid, subdivided
from jaxalloc._creators.flow import HALVES, PerInterval
from jaxalloc.solvers._transcription.model import Expansion, MeshModel
from jaxalloc.solvers._transcription.tuning import MESH


class MeshAssessment(NamedTuple):
    """A schedule, seen on a mesh twice as fine.

    Attributes:
        value: its worth.
        scale: what the tolerance is a fraction of.
        errors: an estimate of what each interval loses by holding its shares constant.
    """

    value: Float[Array, ""]
    scale: Float[Array, ""]
    errors: Float[Array, " intervals"]


class Halves(NamedTuple):
    """How the two halves of each interval differ.

    Attributes:
        expansion: the objective on the halved intervals.
        drift: half of how much each share's gradient falls from the first half to the second,
            beyond what discounting explains.
        jumps: how much each share jumps at the interval's two ends together.
    """

    expansion: Expansion
    drift: PerInterval
    jumps: PerInterval


def first_nodes(model: MeshModel, intervals: int) -> Nodes:
    """A mesh that is dense at the start, over several orders of magnitude."""
    length = model.end - model.start
    return with_breaks(model, model.start + graded(length, model.discount_rate, intervals))


def graded(length: ArrayLike, discount_rate: Array, intervals: int) -> Nodes:
    """Times from 0 to `length`, which crowd at the start the more, the more is discounted."""
    return power_grid(
        length, intervals, xp.clip(discount_rate * length, 1.0, MESH.steepest_grading)
    )


def halve(model: MeshModel, nodes: Nodes, shares: PerInterval) -> Halves:
    """Cut every interval in two, and compare the halves."""
    expansion = model.expand(subdivided(nodes, HALVES), jnp.repeat(shares, 2, axis=0))
    early, late = expansion.gradient[::2], expansion.gradient[1::2]
    discount = jnp.exp(-model.discount_rate * jnp.diff(nodes) / 2)[:, None]
    at_nodes = jnp.pad(jnp.abs(jnp.diff(shares, axis=0)), ((1, 1), (0, 0)))
    at_nodes = at_nodes * ~is_break(model, nodes)[:, None]
    return Halves(
        expansion=expansion,
        drift=(early * discount - late) / (1 + discount),
        jumps=at_nodes[:-1] + at_nodes[1:],
    )


def is_break(model: MeshModel, nodes: Nodes) -> Bool[Array, " intervals+1"]:
    """Which nodes are breaks. There the optimum may jump too, so a jump shows no error."""
    return (nodes[:, None] == model.breaks).any(1)


def assess(model: MeshModel, nodes: Nodes, shares: PerInterval) -> MeshAssessment:
    """Estimate each interval's error: its loss from constant shares, and that of its quadrature."""
    expansion, drift, jumps = halve(model, nodes, shares)
    finer_rewards = expansion.rewards.reshape(-1, 2).sum(1)
    quadrature_error = jnp.abs(finer_rewards - model.rewards(nodes, shares))
    return MeshAssessment(
        value=expansion.value,
        scale=model.scale(expansion.value, expansion.magnitudes),
        errors=switching_loss(drift, jumps, shares) + quadrature_error,
    )


def relative_drift(drift: Array, jumps: Array) -> Array:
    """The drift less that of the price, which is its mean over the shares that jump."""
    return drift - (jumps * drift).sum(-1, keepdims=True) / jumps.sum(-1, keepdims=True)


def switching_loss(drift: Array, jumps: Array, shares: Array) -> Array:
    """What constant shares lose in an interval, given the drift and jumps of its `Halves`.

    Each half could move a share by about a quarter of its jumps, towards the better half.
    """
    jumps = jumps + MESH.least_jump * shares
    return (jumps * jnp.abs(relative_drift(drift, jumps))).sum(-1) / 4


def adapt(model: MeshModel, nodes: Nodes, errors: Array, intervals: int) -> Nodes:
    """A mesh whose intervals have about equal errors (equidistribution).

    An interval's error grows as the cube of its length, so the nodes that an old interval gets go
    with the cube root of its error.
    """
    elapsed = jnp.maximum(nodes - model.start, 0.0)
    spread = equidistribute(nodes, jnp.cbrt(errors), elapsed, model.discount_rate, intervals)
    return with_breaks(model, spread)


def equidistribute(
    nodes: Nodes, wanted: Array, elapsed: Nodes, discount_rate: Array, intervals: int
) -> Nodes:
    """New nodes, of which each old interval gets about its part of what is `wanted`.

    `elapsed` is the time for which each old node has been discounted.
    """
    by_error = wanted / (wanted.sum() + TINY)
    by_discount = xp.diff(discounted_length(discount_rate / MESH.discount_slowing, elapsed))
    density = (
        by_error
        + MESH.by_discount * by_discount / by_discount.sum()
        + MESH.by_old_mesh / len(wanted)
    )
    cumulative = xp.append(0.0, xp.cumsum(density))
    return xp.interp(xp.linspace(0, cumulative[-1], intervals + 1), cumulative, nodes)


def like(model: MeshModel, nodes: Nodes, intervals: int) -> Nodes:
    """A mesh of another size that is dense where this one is. Empty intervals do not count."""
    return adapt(model, nodes, 1.0 * (jnp.diff(nodes) > 0), intervals)


def resample(
    model: MeshModel, nodes: Nodes, shares: PerInterval, onto: Float[Array, " new_nodes"]
) -> Float[Array, "new_nodes-1 creators"]:
    """The mean shares over the intervals of another mesh. The last row holds for ever."""
    after = jnp.searchsorted(nodes, onto, side="right", method="compare_all")
    row = jnp.clip(after - 1, 0, len(shares) - 1)
    integral_at_ends = jnp.cumsum(jnp.diff(nodes)[:, None] * shares, axis=0)
    integral = integral_at_ends[row] - (nodes[row + 1] - onto)[:, None] * shares[row]
    means = jnp.diff(integral, axis=0) / positive_or_one(jnp.diff(onto)[:, None])
    # Within one old interval the mean is known without the rounding of a difference.
    is_within_one = (row[:-1] == row[1:])[:, None]
    return model.feasible(jnp.where(is_within_one, shares[row[:-1]], means))


def with_breaks(model: MeshModel, nodes: Nodes) -> Nodes:
    """The mesh with exact ends, and with the times that must be nodes added."""
    nodes = nodes.at[0].set(0.0).at[-1].set(model.end)
    if not len(model.breaks):
        return nodes
    # A break past the end becomes an empty first interval, since the last one holds for ever.
    return jax.lax.sort(jnp.append(nodes, jnp.where(model.breaks < model.end, model.breaks, 0.0)))
