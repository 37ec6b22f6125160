"""Read a solution's states and controls at any time, smoothly enough to differentiate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxalloc._core.derivatives import held
from jaxalloc._core.numerics import NEGLIGIBLE
from jaxalloc._core.time_grid import Nodes
from jaxalloc.solvers._transcription.control import radau

# A control jumps where neighbouring knots differ by this part of its range. A range below the
# second part of its magnitude is the optimiser's noise.
_JUMP = 0.25
_NOISE = 1e-3
# Later than this, in units of 1/δ, an endless mesh is too coarse to tell a jump from a slope.
_RESOLVED_SPAN = 8.0
# Slopes that change a control by less than this part of its magnitude are not told apart.
_FLAT = 1e-4
# A node this near to a breakpoint, relatively, stands on it.
_ROUNDING = 1e-9


class Polynomials(NamedTuple):
    """The polynomials of a solution. Constant controls have one knot, and linear ones two."""

    nodes: Nodes
    controls: Float[Array, "intervals knots controls"]
    states: Float[Array, "intervals points states"]


@jax.jit
def states_on(curves: Polynomials, times: Array) -> Float[Array, "*times states"]:
    """The collocation's own states."""
    row, place = _locate(curves.nodes, times)
    return (radau.polynomial_weights(place)[..., None] * curves.states[row]).sum(-2)


@jax.jit
def smoothed_controls(curves: Polynomials, times: Array) -> Float[Array, "*times controls"]:
    """The controls with one more degree, which each interval takes from its neighbours.

    A derivative at a fixed time includes the controls' slope, since the nodes move. A constant has
    none, and a line's is right only at its middle. The added term has a mean of zero, and is taken
    mostly from the smoother side, as in a WENO scheme, so that it reaches across no jump or kink.
    """
    nodes, knots, _ = curves
    lengths = jnp.diff(nodes)[:, None]
    first, last = knots[:, 0], knots[:, -1]
    is_linear = knots.shape[1] == 2
    highest_term = (last - first) / lengths if is_linear else first
    at_nodes = jnp.diff(highest_term, axis=0) / ((lengths[1:] + lengths[:-1]) / 2)
    padded = jnp.concatenate([at_nodes[:1], at_nodes, at_nodes[-1:]])
    sides = jnp.stack([padded[:-1], padded[1:]])
    effects = sides * lengths ** knots.shape[1] / (jnp.abs(knots).max((0, 1)) + NEGLIGIBLE)
    weights = held(1 / (effects**2 + _FLAT**2))
    next_term = (weights * sides).sum(0) / weights.sum(0)

    row, place = _locate(nodes, times)
    if not is_linear:
        return first[row] + next_term[row] * lengths[row] * (place - 1 / 2)
    legendre = place**2 - place + 1 / 6
    line = first[row] + place * (last[row] - first[row])
    return line + next_term[row] * lengths[row] ** 2 * legendre / 2


@jax.jit
def has_switch(curves: Polynomials, breakpoints: Array, discount_rate: Array) -> Bool[Array, ""]:
    """Whether a control jumps at a time that the solver chose."""
    nodes, knots, _ = curves
    ends = jnp.stack([nodes[:-1], nodes[1:]], axis=1)[:, : knots.shape[1]].ravel()
    values = knots.reshape(len(ends), -1)
    is_resolved = (discount_rate * ends < _RESOLVED_SPAN)[:, None]
    highest = values.max(0, where=is_resolved, initial=-jnp.inf)
    lowest = values.min(0, where=is_resolved, initial=jnp.inf)
    least_jump = jnp.maximum(_JUMP * (highest - lowest), _NOISE * jnp.maximum(highest, -lowest))
    is_given = jnp.isclose(ends[:, None], breakpoints, rtol=_ROUNDING, atol=0).any(1, keepdims=True)
    jumps = jnp.abs(jnp.diff(values, axis=0)) > least_jump
    return (jumps & (is_resolved & ~is_given)[1:]).any()


def _locate(nodes: Nodes, times: Array) -> tuple[Array, Array]:
    """The interval that holds each time, and where in it. Past the end, the end holds."""
    row = jnp.searchsorted(held(nodes[1:-1]), held(times), side="right")
    place = (times - nodes[row]) / (nodes[row + 1] - nodes[row])
    # Unlike `clip`, this keeps the whole derivative at the horizon itself.
    return row, jnp.where(place > 1, 1.0, jnp.where(place < 0, 0.0, place))[..., None]
