"""Units in which the unknowns, the cost and the constraints are all about 1."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxalloc._control import ControlProblem
from jaxalloc.solvers._transcription.collocation.program import (
    Program,
    Sizes,
    Unknowns,
    at_places,
    closing,
    control_limits,
    running,
)


def measure_sizes(
    problem: ControlProblem, nodes: Array, unknowns: Unknowns, earlier: Unknowns
) -> tuple[Sizes, Bool[Array, " paths"]]:
    """The units near this path, and which path constraints the first controls can move.

    An unknown's unit is its largest magnitude, but at least a thousandth of its `earlier` unit,
    which is 0 at first. A function's is its magnitude, or what a unit of an unknown does to it.
    """
    mesh, first = Program(problem, nodes, None), problem.controls  # type: ignore[arg-type]
    size = len(problem.initial_state)
    points = at_places(problem.initial_state, unknowns)

    def with_slopes(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
        pair = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(point)
        return _magnitude(pair[0]), _magnitude(pair[1])

    slopes, values = jax.vmap(
        jax.vmap(lambda point, at: with_slopes(lambda it: running(problem, it, at), point))
    )(points, mesh.fractions())
    last_slopes, last = with_slopes(lambda point: closing(problem, point), points[-1, -1])

    # In endless time a state may grow for ever, and its late values matter little.
    fading = jnp.exp(-problem.discount_rate * problem._end() * mesh.fractions())[..., None]
    fading = fading if problem.horizon is None else jnp.ones(())
    seen = jnp.maximum(jnp.abs(points * fading).max((0, 1)), 1e-3 * jnp.concatenate(earlier))
    controls, states, horizon = jnp.split(seen, [first, first + size])
    low, high = control_limits(problem)
    ranges = jnp.where(high > low, high - low, 1.0)
    if problem.control_bounds is None:
        controls = ranges
    else:
        plain = jnp.where(jnp.isfinite(ranges), ranges, jnp.maximum(controls, 1.0))
        refined = jnp.minimum(ranges, jnp.where(jnp.isfinite(ranges), 100, 1) * controls)
        controls = jnp.where(earlier.controls > 0, refined, plain)

    # A state that the path leaves at rest takes its unit from what drives it.
    coupling = (mesh.quadrature[..., None, None] * slopes[:, :, 1 : 1 + size]).sum((0, 1))

    is_known = (earlier.states > 0) | (problem.initial_state != 0)

    def drive(_: int, states: Array) -> Array:
        driven = (coupling * jnp.concatenate([controls, states, horizon])).sum(1)
        driven /= 1 + jnp.diagonal(coupling, first)  # A quick state stays near its balance.
        return jnp.where((states > 1e-9 * driven) | is_known, states, driven)

    states = _or_one(jax.lax.fori_loop(0, size, drive, states))
    units = jnp.concatenate([controls, states, horizon])
    along = jnp.maximum(values, (slopes * units).max(3))
    at_end = jnp.maximum(last, (last_slopes * units).max(1))
    # At the bottom of a bowl the cost has neither size nor slope, but a little way off it has.
    aside = points + 1e-2 * units * np.cos(np.arange(len(units)))
    nearby = jax.vmap(jax.vmap(running, (None, 0, 0)), (None, 0, 0))(
        problem, aside, mesh.fractions()
    )
    nearby = (mesh.quadrature * _magnitude(nearby[..., 0])).sum()
    nearby += _magnitude(closing(problem, aside[-1, -1])[0])
    cost = (mesh.quadrature * along[..., 0]).sum() + at_end[0]
    cost = jnp.where(cost < nearby / 100, 1e4 * nearby, cost)
    sizes = Sizes(
        Unknowns(controls, states, horizon),
        _or_one(cost),
        _or_one((along[..., 1 + size :] * fading).max((0, 1))),
        _or_one(at_end[1:]),
    )
    return sizes, (slopes[:, :, 1 + size :, :first] > 0).any((0, 1, 3))


def _magnitude(values: Array) -> Array:
    return jnp.where(jnp.abs(values) < 1e99, jnp.abs(values), 0.0)


def _or_one(size: Array) -> Array:
    return jnp.where(size > 1e-100, size, 1.0)
