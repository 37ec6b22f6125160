"""Choose units in which the unknowns, the cost and the constraints are all about 1.

An unknown's unit is its largest magnitude on the present path. A function's is its magnitude, or
what one unit of an unknown does to it, whichever is larger.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxalloc._control import ControlProblem
from jaxalloc._numerics import NEGLIGIBLE
from jaxalloc.solvers._transcription.control.collocation.program import (
    Layout,
    Program,
    Units,
    Unknowns,
    at_places,
    closing,
    control_limits,
    running,
)

# From one round to the next a unit falls by at most this factor, since a path may pass through
# zero.
_LARGEST_FALL = 1e-3
# A bounded control's unit is its range, but at most this many times its magnitude once that is
# known.
_RANGE_PER_MAGNITUDE = 100
# A state below this part of what drives it is at rest.
_AT_REST = 1e-9
# At the bottom of a bowl the cost has neither size nor slope. So it is also read this part of a
# unit aside. If it is far larger there, its unit is what a quadratic would reach at a whole unit.
_ASIDE = 1e-2
_FAR_LARGER = 100
# A larger magnitude is infinite, or stands for an inequality that is switched off.
_LARGEST_MAGNITUDE = 1e99


def measure_units(
    problem: ControlProblem, nodes: Array, unknowns: Unknowns, earlier: Unknowns
) -> tuple[Units, Bool[Array, " paths"]]:
    """The units near this path, and which path constraints depend on the controls.

    `earlier` holds the unknowns' units in the round before, which are 0 at first.
    """
    at = Layout.of(problem)
    mesh = Program(problem, nodes, units=None)  # type: ignore[arg-type]
    points = at_places(problem.initial_state, unknowns)

    def running_magnitudes(point: Array, fraction: Array) -> tuple[Array, Array]:
        return _magnitudes(lambda point: running(problem, point, fraction), point)

    slopes, values = jax.vmap(jax.vmap(running_magnitudes))(points, mesh.fractions())
    end_slopes, end_values = _magnitudes(lambda point: closing(problem, point), points[-1, -1])

    # In endless time a state may grow for ever, and its late values matter little.
    discount = jnp.ones(())
    if problem.horizon is None:
        discount = jnp.exp(-mesh.discount_rate * mesh.fractions())[..., None]
    largest = jnp.abs(points * discount).max((0, 1))
    largest = jnp.maximum(largest, _LARGEST_FALL * jnp.concatenate(earlier))
    of_unknowns = Unknowns(
        controls=_control_units(problem, largest[at.controls], earlier.controls),
        states=largest[at.state],
        horizon=largest[at.horizon],
    )
    coupling = (mesh.quadrature[..., None, None] * slopes[:, :, at.motion]).sum((0, 1))
    is_known = (earlier.states > 0) | (problem.initial_state != 0)
    of_unknowns = of_unknowns._replace(states=_state_units(of_unknowns, coupling, is_known))

    of_point = jnp.concatenate(of_unknowns)
    along = jnp.maximum(values, (slopes * of_point).max(3))
    at_end = jnp.maximum(end_values, (end_slopes * of_point).max(1))
    cost = (mesh.quadrature * along[..., at.cost]).sum() + at_end[0]
    cost_aside = _cost_magnitude(
        mesh, points + _ASIDE * of_point * np.cos(np.arange(len(of_point)))
    )
    cost = jnp.where(cost < cost_aside / _FAR_LARGER, _ASIDE**-2 * cost_aside, cost)
    units = Units(
        unknowns=of_unknowns,
        cost=_or_one(cost),
        path=_or_one((along[..., at.path] * discount).max((0, 1))),
        terminal=_or_one(at_end[1:]),
    )
    return units, (slopes[:, :, at.path, at.controls] > 0).any((0, 1, 3))


def _control_units(problem: ControlProblem, magnitudes: Array, earlier: Array) -> Array:
    """A share's unit is its range. So is a bounded control's, until it proves far smaller."""
    low, high = control_limits(problem)
    ranges = jnp.where(high > low, high - low, 1.0)
    if problem.control_bounds is None:
        return ranges
    is_bounded = jnp.isfinite(ranges)
    at_first = jnp.where(is_bounded, ranges, jnp.maximum(magnitudes, 1.0))
    later = jnp.minimum(ranges, jnp.where(is_bounded, _RANGE_PER_MAGNITUDE, 1) * magnitudes)
    return jnp.where(earlier > 0, later, at_first)


def _state_units(units: Unknowns, coupling: Array, is_known: Array) -> Array:
    """Give each state that the path leaves at rest the unit of what drives it.

    `coupling` holds the integral over time of |∂motion/∂point|. One state may drive the next, so
    this is repeated once for each.
    """
    own_rate = jnp.diagonal(coupling, len(units.controls))

    def drive(_: int, states: Array) -> Array:
        driven = (coupling * jnp.concatenate(units._replace(states=states))).sum(1)
        driven /= 1 + own_rate  # A quick state stays near its balance.
        return jnp.where((states > _AT_REST * driven) | is_known, states, driven)

    return _or_one(jax.lax.fori_loop(0, len(units.states), drive, units.states))


def _cost_magnitude(mesh: Program, points: Array) -> Array:
    """The integral of |running cost| along some points, plus |closing cost|."""
    at_each = jax.vmap(jax.vmap(running, (None, 0, 0)), (None, 0, 0))
    costs = at_each(mesh.problem, points, mesh.fractions())[..., 0]
    at_end = closing(mesh.problem, points[-1, -1])[0]
    return (mesh.quadrature * _magnitude(costs)).sum() + _magnitude(at_end)


def _magnitudes(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """The magnitudes of a function's Jacobian and of its values."""
    jacobian, values = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(point)
    return _magnitude(jacobian), _magnitude(values)


def _magnitude(values: Array) -> Array:
    return jnp.where(jnp.abs(values) < _LARGEST_MAGNITUDE, jnp.abs(values), 0.0)


def _or_one(unit: Array) -> Array:
    return jnp.where(unit > NEGLIGIBLE, unit, 1.0)
