"""Derivatives of the programme, put together from those of the user's functions at each point.

The Lagrangian is   L = cost + costates · defects + duals · constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.collocation.program import (
    SIDES,
    Constraints,
    Layout,
    Program,
    Unknowns,
    Variables,
    at_places,
    is_point,
    product,
)
from jaxalloc.solvers._transcription.control.free import (
    first_state,
    free_values,
)


class Derivatives(NamedTuple):
    """The Jacobians of `running` and `closing`, and the Lagrangian's Hessian, at the points."""

    running: Float[Array, "intervals points outputs inputs"]
    closing: Float[Array, "outputs inputs"]
    hessian: Float[Array, "intervals points inputs inputs"]


def differentiate(program: Program, variables: Variables) -> Derivatives:
    """The derivatives at some unknowns and multipliers."""
    unknowns, costates, duals = variables

    def expand(function: Callable[..., Array], point: Array, weights: Array) -> tuple[Array, ...]:
        """The function's Jacobian, and the Hessian of its weighted sum, in one forward pass."""

        def with_gradient(point: Array) -> tuple[Array, Array]:
            values, pull_back = jax.vjp(function, point)
            (gradient,) = pull_back(weights)
            return values, gradient

        return jax.jacfwd(with_gradient)(point)

    def expand_running(point: Array, clock: Array, weights: Array) -> tuple[Array, ...]:
        return expand(lambda point: program.running(point, clock), point, weights)

    points = program.points(unknowns)
    weights = _running_weights(program, costates, duals)
    running, hessian = jax.vmap(jax.vmap(expand_running))(points, program.clocks(), weights)
    closing, closing_hessian = expand(program.closing, points[-1, -1], _closing_weights(duals))

    # The initial state is given, so the functions need no derivative there.
    is_first = is_point(points.shape, 0)[..., None]
    running = jnp.where(is_first & ~jnp.isfinite(running), 0.0, running)
    hessian = jnp.where(is_first & ~jnp.isfinite(hessian), 0.0, hessian)
    return Derivatives(
        running=running, closing=closing, hessian=add_at_end(hessian, closing_hessian)
    )


def gradient_at_points(
    program: Program, found: Derivatives, costates: Array, duals: Constraints
) -> Float[Array, "intervals points inputs"]:
    """The Lagrangian's gradient at each point, as far as it comes from the user's functions."""
    along = (_running_weights(program, costates, duals)[..., None] * found.running).sum(2)
    at_end = (_closing_weights(duals)[:, None] * found.closing).sum(0)
    return add_at_end(along, at_end)


def gradient_in_unknowns(
    program: Program, at_points: Array, costates: Array, duals: Constraints
) -> Unknowns:
    """The Lagrangian's whole gradient: that at the points, the defects' term D, and the bounds."""
    at = Layout.of(program.problem)
    by_states = at_points[..., at.state] + product(radau.DIFFERENCES.T, costates)
    # An interval's first point is the last collocation point of the one before.
    by_next_start = jnp.pad(by_states[1:, :1], ((0, 1), (radau.STAGES - 1, 0), (0, 0)))
    knots = duals.control_bounds.shape[1]
    by_knots = product(radau.knot_weights(radau.POINTS, knots).T, at_points[..., at.controls])
    by_knots = by_knots + (SIDES * duals.control_bounds).sum(2)
    by_free = at_points[..., at.free].sum((0, 1)) + (SIDES * duals.free_bounds).sum(0)
    return Unknowns(
        controls=product(by_knots, program.free_directions),
        states=by_states[:, 1:] + by_next_start,
        free=by_free + free_values(program.problem, 0.0, by_states[0, 0]),
    )


def first_order_change(
    program: Program, found: Derivatives, step: Unknowns
) -> tuple[Float[Array, ""], Constraints]:
    """What a step does to the cost and to the constraints, to first order."""
    at = Layout.of(program.problem)
    at_points = at_places(
        first_state(program.problem, step.free, jnp.zeros(step.states.shape[2])), step
    )
    along = (found.running * at_points[:, :, None]).sum(3)
    at_end = (found.closing * at_points[-1, -1]).sum(1)
    cost = (program.quadrature * along[..., at.cost]).sum() + at_end[0]
    return cost, Constraints(
        path=along[..., at.path],
        terminal=at_end[1:],
        control_bounds=SIDES * step.controls[:, :, None],
        free_bounds=SIDES * step.free,
    )


def add_at_end(at_points: Array, term: Array) -> Array:
    """Add a term at the last point of the last interval. As a mask this fuses; `.at` would not."""
    is_last = is_point(at_points.shape, -1).reshape(at_points.shape[:2] + (1,) * term.ndim)
    return at_points + jnp.where(is_last, term, 0.0)


def _running_weights(program: Program, costates: Array, duals: Constraints) -> Array:
    """The Lagrangian's weights on the outputs of `running`."""
    quadrature = program.quadrature[..., None]
    costates = jnp.pad(costates, ((0, 0), (1, 0), (0, 0)))
    return jnp.concatenate([quadrature, -quadrature * costates, duals.path], axis=2)


def _closing_weights(duals: Constraints) -> Array:
    """The Lagrangian's weights on the outputs of `closing`."""
    return jnp.append(1.0, duals.terminal)
