"""Place the nodes where the error is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._flow import HALVES, PerInterval, subdivided
from jaxalloc._numerics import discounted_length
from jaxalloc.solvers._transcription.model import Expansion, Model, Nodes

_STEADY = 0.2
_STAY = 0.3


class Errors(NamedTuple):
    """A schedule, seen on a mesh twice as fine.

    Attributes:
        value: its worth.
        scale: what the tolerance is a fraction of.
        errors: an estimate of what each interval loses by holding its shares constant.
    """

    value: Float[Array, ""]
    scale: Float[Array, ""]
    errors: Float[Array, " intervals"]


def first_nodes(model: Model, intervals: int) -> Nodes:
    """A mesh that is dense at the start, over several orders of magnitude."""
    grading = jnp.clip(model.discount_rate * (model.end - model.start), 1.0, 4.0)
    nodes = model.start + (model.end - model.start) * jnp.linspace(0, 1, intervals + 1) ** grading
    return with_breaks(model, nodes)


def changes(model: Model, nodes: Nodes, shares: PerInterval) -> tuple[Expansion, Array, Array]:
    """The objective on halved intervals; half of how much each share's gradient falls between an
    interval's halves; and how much the share jumps at its two ends together."""
    expansion = model.expand(subdivided(nodes, HALVES), jnp.repeat(shares, 2, axis=0))
    early, late = expansion.gradient[::2], expansion.gradient[1::2]
    fading = jnp.exp(-model.discount_rate * jnp.diff(nodes) / 2)[:, None]
    jumps = jnp.pad(jnp.abs(jnp.diff(shares, axis=0)), ((1, 1), (0, 0)))
    # At a break the shares may jump at no loss.
    jumps = jumps * ~(nodes[:, None] == model.breaks).any(1, keepdims=True)
    return expansion, (early * fading - late) / (1 + fading), jumps[:-1] + jumps[1:]


def estimate_errors(model: Model, nodes: Nodes, shares: PerInterval) -> Errors:
    """Halve every interval, and see how much the halves disagree on who is worth most."""
    expansion, drift, jumps = changes(model, nodes, shares)
    switching = switching_loss(drift, jumps + 1e-4 * shares)
    rewards = expansion.rewards.reshape(-1, 2).sum(1)
    quadrature = jnp.abs(rewards - model.rewards(nodes, shares))
    return Errors(
        expansion.value, model.scale(expansion.value, expansion.magnitudes), switching + quadrature
    )


def relative_drift(drift: Array, jumps: Array) -> Array:
    """The drift less that of the price, which is its mean over the shares that jump."""
    return drift - (jumps * drift).sum(-1, keepdims=True) / jumps.sum(-1, keepdims=True)


def switching_loss(drift: Array, jumps: Array) -> Array:
    """What constant shares lose in an interval, given its `changes`."""
    return (jumps * jnp.abs(relative_drift(drift, jumps))).sum(-1) / 4


def adapt(model: Model, nodes: Nodes, errors: Array, intervals: int) -> Nodes:
    """A mesh whose intervals have about equal errors."""
    wanted = jnp.cbrt(errors)
    wanted = wanted / (wanted.sum() + 1e-300)
    # Some nodes go by the discount alone, so that the far future is still resolved.
    since = jnp.maximum(nodes - model.start, 0.0)
    steady = jnp.diff(discounted_length(model.discount_rate / 6, since))
    # Others stay as they are, which keeps a switch's neighbourhood from thinning out at once.
    mass = wanted + _STEADY * steady / steady.sum() + _STAY / len(errors)
    total = jnp.append(0.0, jnp.cumsum(mass))
    return with_breaks(model, jnp.interp(jnp.linspace(0, total[-1], intervals + 1), total, nodes))


def resample(model: Model, nodes: Nodes, shares: PerInterval, onto: Nodes) -> PerInterval:
    """The mean shares over the intervals of another mesh. The last row holds for ever."""
    spent = jnp.cumsum(jnp.diff(nodes)[:, None] * shares, axis=0)
    row = jnp.clip(
        jnp.searchsorted(nodes, onto, side="right", method="compare_all") - 1, 0, len(shares) - 1
    )
    at_nodes = spent[row] - (nodes[row + 1] - onto)[:, None] * shares[row]
    lengths = jnp.diff(onto)[:, None]
    means = jnp.diff(at_nodes, axis=0) / jnp.where(lengths > 0, lengths, 1.0)
    inside = (row[:-1] == row[1:])[:, None]
    return model.feasible(jnp.where(inside, shares[row[:-1]], means))


def with_breaks(model: Model, nodes: Nodes) -> Nodes:
    """The mesh with exact ends, and with the times that must be nodes added."""
    nodes = nodes.at[0].set(0.0).at[-1].set(model.end)
    if not len(model.breaks):
        return nodes
    # A break past the end becomes an empty first interval.
    return jax.lax.sort(jnp.append(nodes, jnp.where(model.breaks < model.end, model.breaks, 0.0)))
