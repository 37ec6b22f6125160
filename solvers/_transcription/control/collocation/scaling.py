"""Choose units in which the unknowns, the cost and the constraints are all about 1.

An unknown's unit is its largest magnitude on the present path. A function's is its magnitude, or
what one unit of an unknown does to it, whichever is larger.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxalloc._control.problem import ControlProblem
from jaxalloc._control.values import control_limits
from jaxalloc._core.host import xp
from jaxalloc._core.numerics import NEGLIGIBLE
from jaxalloc.solvers._runtime.compiling import kernel
from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.collocation.program import (
    Layout,
    Program,
    Units,
    Unknowns,
    at_places,
    closing,
    running,
)
from jaxalloc.solvers._transcription.control.collocation.tuning import ROUNDS
from jaxalloc.solvers._transcription.control.free import (
    final_time,
    first_state,
    free_values,
)

# A state below this part of what drives it is at rest.
_AT_REST = 1e-9
# A larger magnitude is infinite, or stands for an inequality that is switched off.
_LARGEST_MAGNITUDE = 1e99


def measure_units(
    mesh: Program,
    unknowns: Unknowns,
    earlier: Unknowns,
    range_per_magnitude: float = ROUNDS.range_per_magnitude,
) -> tuple[Units, Bool[Array, " paths"]]:
    """The units near this path, and which path constraints can be steered at time 0.

    `earlier` holds the unknowns' units in the round before, which are 0 at first.
    """
    problem = mesh.problem
    at = Layout.of(problem)
    points = at_places(first_state(problem, unknowns.free), unknowns)
    clocks = mesh.clocks()
    slopes, values, end_slopes, end_values = _magnitudes(problem, points, clocks)

    # In endless time a state may grow for ever, and its late values matter little.
    discount = xp.ones(())
    if problem.horizon is None:
        fractions = mesh.nodes[:-1, None] + mesh.lengths[:, None] * radau.POINTS
        discount = xp.exp(-mesh.discount_rate * fractions)[..., None]
    largest = xp.abs(points * discount).max((0, 1))
    largest = xp.maximum(largest, ROUNDS.largest_fall_of_unit * xp.concatenate(earlier))
    of_unknowns = Unknowns(
        controls=_control_units(
            problem, largest[at.controls], earlier.controls, range_per_magnitude
        ),
        states=largest[at.state],
        free=largest[at.free],
    )
    coupling = (mesh.quadrature[..., None, None] * slopes[:, :, at.motion]).sum((0, 1))
    is_known = (earlier.states > 0) | (problem.initial_state != 0)
    of_states = _state_units(of_unknowns, coupling, is_known)
    of_free = free_values(problem, final_time(problem, of_unknowns.free), of_states)
    of_unknowns = of_unknowns._replace(states=of_states, free=of_free)

    of_point = xp.concatenate(of_unknowns)
    along = xp.maximum(values, (slopes * of_point).max(3))
    at_end = xp.maximum(end_values, (end_slopes * of_point).max(1))
    cost = (mesh.quadrature * along[..., at.cost]).sum() + at_end[0]
    aside = points + ROUNDS.aside * of_point * np.cos(np.arange(len(of_point)))
    _, values_aside, _, end_values_aside = _magnitudes(problem, aside, clocks)
    cost_aside = (mesh.quadrature * values_aside[..., at.cost]).sum() + end_values_aside[0]
    cost = xp.where(cost < cost_aside / ROUNDS.far_larger, ROUNDS.aside**-2 * cost_aside, cost)
    units = Units(
        unknowns=of_unknowns,
        cost=_or_one(cost),
        path=_or_one((along[..., at.path] * discount).max((0, 1))),
        terminal=_or_one(at_end[1:]),
    )
    is_moved = (slopes[:, :, at.path] > 0).any((0, 1))
    is_steerable = is_moved[:, at.controls].any(1)
    if problem.initial_bounds is not None:
        is_chosen = xp.less(*problem.initial_bounds)
        is_steerable |= (is_moved[:, at.state] & is_chosen).any(1) & ~mesh.task.is_state_bound
    return units, is_steerable


def _control_units(
    problem: ControlProblem, magnitudes: Array, earlier: Array, range_per_magnitude: float
) -> Array:
    """A share's unit is its range. So is a bounded control's, until it proves far smaller."""
    low, high = control_limits(problem)
    ranges = xp.where(high > low, high - low, 1.0)
    if problem.control_bounds is None:
        return ranges
    is_bounded = xp.isfinite(ranges)
    at_first = xp.where(is_bounded, ranges, xp.maximum(magnitudes, 1.0))
    later = xp.minimum(ranges, xp.where(is_bounded, range_per_magnitude, 1) * magnitudes)
    return xp.where(earlier > 0, later, at_first)


def _state_units(units: Unknowns, coupling: Array, is_known: Array) -> Array:
    """Give each state that the path leaves at rest the unit of what drives it.

    `coupling` holds the integral over time of |∂motion/∂point|. One state may drive the next, so
    this is repeated once for each.
    """
    own_rate = xp.diagonal(coupling, len(units.controls))
    states = units.states
    for _ in range(0 if is_known.all() else len(states)):
        driven = (coupling * xp.concatenate(units._replace(states=states))).sum(1)
        driven /= 1 + own_rate  # A quick state stays near its balance.
        states = xp.where((states > _AT_REST * driven) | is_known, states, driven)
    return _or_one(states)


@kernel
def _magnitudes(problem: ControlProblem, points: Array, clocks: Array) -> tuple[Array, ...]:
    """The magnitudes of the Jacobian and the values of `running`, and then of `closing`."""

    def expand(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(point)

    def expand_running(point: Array, clock: Array) -> tuple[Array, Array]:
        return expand(lambda point: running(problem, point, clock), point)

    along = jax.vmap(jax.vmap(expand_running))(points, clocks)
    at_end = expand(lambda point: closing(problem, point), points[-1, -1])
    sizes = map(xp.abs, (*along, *at_end))
    return tuple(xp.where(size < _LARGEST_MAGNITUDE, size, 0.0) for size in sizes)


def _or_one(unit: Array) -> Array:
    return xp.where(unit > NEGLIGIBLE, unit, 1.0)
