"""Newton's step for the programme, in time linear in the number of intervals.

The states inside each interval are condensed out, and a Riccati recursion solves what is left
(Rao, Wright and Rawlings 1998, *Application of interior-point methods to model predictive
control*). Its pivots are all positive exactly when the KKT matrix has the inertia of a minimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxalloc.solvers._transcription.collocation import radau
from jaxalloc.solvers._transcription.collocation.program import (
    SIDES,
    Program,
    Rows,
    Unknowns,
    at_places,
    mix,
    product,
)


class Derivatives(NamedTuple):
    """The Jacobians of `running` and `closing`, and the Lagrangian's Hessian, at the points."""

    running: Float[Array, "intervals points outputs inputs"]
    closing: Float[Array, "outputs inputs"]
    hessian: Float[Array, "intervals points inputs inputs"]


class System(NamedTuple):
    """The KKT system in each interval's own variables: knots, first state, horizon, and 1.

    Attributes:
        spread: how the interval's points move with those variables.
        model: the quadratic model in them.
        pull: the model's gradient in the states at the collocation points.
        transition: the next interval's first state, horizon and 1.
        inverse: that of the defects' Jacobian in the states.
    """

    spread: Float[Array, "intervals points inputs variables"]
    model: Float[Array, "intervals variables variables"]
    pull: Float[Array, "intervals stages states variables"]
    transition: Float[Array, "intervals carried variables"]
    inverse: Float[Array, "intervals inner inner"]


def differentiate(
    program: Program, unknowns: Unknowns, costates: Array, duals: Rows
) -> Derivatives:
    """The derivatives, given the multipliers of the defects and of the rows."""

    def expand(function: Callable[..., Array], point: Array, weights: Array) -> tuple[Array, ...]:
        def first_order(point: Array) -> tuple[Array, Array]:
            values, back = jax.vjp(function, point)
            return values, back(weights)[0]

        return jax.jacfwd(first_order)(point)

    def along(point: Array, fraction: Array, weights: Array) -> tuple[Array, ...]:
        return expand(lambda point: program.running(point, fraction), point, weights)

    points = program.points(unknowns)
    weights = _weights(program, costates, duals.path)
    slopes, hessian = jax.vmap(jax.vmap(along))(points, program.fractions(), weights)
    last, bend = expand(program.closing, points[-1, -1], jnp.append(1.0, duals.terminal))
    # The initial state is given, so the functions need no derivative there.
    given = _only(points, 0, 0)[..., None]
    slopes, hessian = (jnp.where(given & ~jnp.isfinite(one), 0.0, one) for one in (slopes, hessian))
    return Derivatives(slopes, last, hessian + jnp.where(_only(points, -1, -1)[..., None], bend, 0))


def gradient(program: Program, found: Derivatives, costates: Array, duals: Rows) -> Array:
    """The Lagrangian's gradient at each point, without the bounds."""
    slopes = (_weights(program, costates, duals.path)[..., None] * found.running).sum(2)
    last = (jnp.append(1.0, duals.terminal)[:, None] * found.closing).sum(0)
    return slopes + jnp.where(_only(slopes, -1, -1), last, 0.0)


def residual(program: Program, slopes: Array, costates: Array, duals: Rows) -> Unknowns:
    """The Lagrangian's gradient in the unknowns, from that at the points."""
    first, size = program.problem.controls, costates.shape[2]
    controls, states, horizon = jnp.split(slopes, [first, first + size], axis=2)
    states = states + mix(radau.DIFFERENCES.T, costates)
    following = jnp.pad(states[1:, :1], ((0, 1), (radau.STAGES - 1, 0), (0, 0)))
    controls = mix(radau.blend(radau.POINTS, duals.limits.shape[1]).T, controls)
    controls = controls + (SIDES * duals.limits).sum(2)
    return Unknowns(
        product(controls, program.directions()[0]),
        states[:, 1:] + following,
        horizon.sum((0, 1)) + (SIDES * duals.horizon).sum(0),
    )


def condense(
    program: Program, found: Derivatives, defects: Array, slopes: Unknowns, diagonals: Rows
) -> System:
    """The system with this gradient, and with each row's diagonal term along its own gradient."""
    intervals, stages, size = defects.shape
    _, knots, first = slopes.controls.shape
    inputs, free = found.closing.shape[1], len(slopes.horizon)
    steered, states = knots * first, slice(first, first + size)
    basis, kernel = program.directions()
    unit = np.eye(steered + size + free + 1)

    # How the points move with the interval's variables while the inner states are held.
    at_knots = product(basis, unit[:steered].reshape(knots, first, -1))
    controls = (radau.blend(radau.POINTS, knots)[..., None, None] * at_knots).sum(1)
    carried = np.tile(unit[steered:-1], (stages + 1, 1, 1))
    carried[1:, :size] = 0
    direct = jnp.concatenate([controls, carried], axis=1)

    motion = program.quadrature[:, 1:, None, None] * found.running[:, 1:, 1 : 1 + size]
    own = np.eye(stages)[:, None, :, None] * motion[:, :, :, None, states]
    jacobian = jnp.kron(radau.DIFFERENCES[:, 1:], np.eye(size)) - own.reshape(
        intervals, stages * size, -1
    )
    forcing = product(motion, direct[1:]) - defects[..., None] * unit[-1]
    forcing = forcing - radau.DIFFERENCES[:, :1, None] * unit[steered : steered + size]
    inverse = _invert(jacobian)
    inner = product(inverse, forcing.reshape(intervals, stages * size, -1))
    moved = inner.reshape(forcing.shape)
    spread = direct + jnp.pad(moved, ((0, 0), (1, 0), (first, free), (0, 0)))

    paths, ends = found.running[:, :, 1 + size :], found.closing[1:]
    hessian = found.hessian + product(paths.mT, diagonals.path[..., None] * paths)
    last = product(ends.T, diagonals.terminal[:, None] * ends)
    hessian = hessian + jnp.where(_only(hessian[..., 0], -1, -1)[..., None], last, 0.0)
    bent = product(hessian, spread)
    flat = (intervals, (stages + 1) * inputs, -1)
    model = spread.reshape(flat).mT @ bent.reshape(flat)
    bounded = at_knots.reshape(steered, -1)
    model += product(bounded.T, diagonals.limits.sum(2).reshape(intervals, -1, 1) * bounded)
    filling = jnp.pad(jnp.kron(np.eye(knots), kernel), (0, size + free + 1))
    if program.problem.control_bounds is None and not len(ends):
        # At any scale but the interval's own, its rounding would pass for curvature late in time.
        scale = jnp.abs(model[:, :steered, :steered]).max((1, 2)) + program.volumes
        filling = scale[:, None, None] * filling
    model += filling
    linear = (slopes.states.reshape(intervals, -1, 1) * inner).sum(1)
    linear += jnp.pad(slopes.controls.reshape(intervals, -1), ((0, 0), (0, size + free + 1)))
    kept = np.tile(unit[steered + size :], (intervals, 1, 1))
    return System(
        spread,
        model + linear[:, :, None] * unit[-1] + linear[:, None, :] * unit[-1][:, None],
        bent[:, 1:, states] + slopes.states[..., None] * unit[-1],
        jnp.concatenate([moved[:, -1], kept], axis=1),
        inverse,
    )


def factorise(system: System, shifts: Array, horizon: Array) -> tuple[Array, Bool[Array, ""]]:
    """The Riccati recursion with `shifts` on each interval's diagonal, and whether it is convex.

    Each interval's table holds the feedback gains above the Hessian of the cost to go. `horizon`
    is the curvature of a free horizon's bounds.
    """
    carried, variables = system.transition.shape[1:]
    steered = variables - carried

    def eliminate(place: int, held: tuple[Array, Array]) -> tuple[Array, Array]:
        table, least = held
        pivot = table[place, place]
        row = table[place] / pivot
        here = (jnp.arange(variables) == place)[:, None]
        return jnp.where(here, row, table - table[:, place, None] * row), jnp.minimum(least, pivot)

    def back(later: tuple[Array, Array], stage: tuple[Array, Array]) -> tuple[tuple, Array]:
        (to_go, least), (model, transition) = later, stage
        table = model + product(transition.T, product(to_go, transition))
        table, least = jax.lax.fori_loop(0, steered, eliminate, (table, least), unroll=steered <= 8)
        to_go = table[steered:, steered:]
        return ((to_go + to_go.T) / 2, least), table[:, steered:]

    stages = (system.model + shifts[:, None] * np.eye(variables), system.transition)
    start = (jnp.zeros((carried, carried)), jnp.ones(()))
    (to_go, least), tables = jax.lax.scan(back, start, stages, reverse=True)
    return tables, (least > 0) & (to_go[-2, -2] + horizon > 0).all()


def substitute(
    program: Program, system: System, tables: Array, horizon: tuple[Array, Array]
) -> tuple[Unknowns, Array]:
    """The step in the unknowns and in the costates. `horizon` is its own slope and curvature."""
    intervals, _, size, variables = system.pull.shape
    first, steered = program.problem.controls, variables - tables.shape[2]
    longer = -(tables[0, -2, -1] + horizon[0]) / (tables[0, -2, -2] + horizon[1])

    def forth(carried: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, transition = stage
        own = jnp.append(-(gain * carried).sum(1), carried)
        return (transition * own).sum(1), own

    start = jnp.concatenate([jnp.zeros(size), longer, jnp.ones(1)])
    own = jax.lax.scan(forth, start, (tables[:, :steered], system.transition))[1]
    states = (system.spread[:, 1:, first : first + size] * own[:, None, None]).sum(3)
    controls = product(own[:, :steered].reshape(intervals, -1, first), program.directions()[0])
    later = (tables[1:, steered : steered + size] * own[1:, None, steered:]).sum(2)
    pull = (system.pull * own[:, None, None]).sum(3)
    pull += jnp.pad(later[:, None], ((0, 1), (radau.STAGES - 1, 0), (0, 0)))
    costates = -(system.inverse * pull.reshape(intervals, -1, 1)).sum(1)
    return Unknowns(controls, states, longer), costates.reshape(states.shape)


def changes(program: Program, found: Derivatives, step: Unknowns) -> tuple[Array, Rows]:
    """What a step does to the cost and to the rows, to first order."""
    size = step.states.shape[2]
    moved = at_places(jnp.zeros(size), step)
    along = (found.running * moved[:, :, None]).sum(3)
    last = (found.closing * moved[-1, -1]).sum(1)
    limits = SIDES * step.controls[:, :, None]
    rows = Rows(along[..., 1 + size :], last[1:], limits, SIDES * step.horizon)
    return (program.quadrature * along[..., 0]).sum() + last[0], rows


def _invert(matrices: Float[Array, "batch size size"]) -> Float[Array, "batch size size"]:
    """Gauss–Jordan elimination, all matrices at once: LAPACK's calls cost more than its work.

    It needs no pivoting here, where the collocation's own matrix or a decay fills the diagonal.
    """
    size = matrices.shape[1]

    def eliminate(place: int, table: Array) -> Array:
        here = (jnp.arange(size) == place)[:, None]
        row = jnp.where(here, 1.0, table[place]) / table[place, place]
        rest = jnp.where(here, 0.0, table) - table[:, place, None] * row
        return jnp.where(here[:, None], row, rest)

    return jax.lax.fori_loop(0, size, eliminate, matrices.transpose(1, 2, 0)).transpose(2, 0, 1)


def _weights(program: Program, costates: Array, path: Array) -> Array:
    """The Lagrangian's weights on the outputs of `running`."""
    quadrature = program.quadrature[..., None]
    costates = jnp.pad(costates, ((0, 0), (1, 0), (0, 0)))
    return jnp.concatenate([quadrature, -quadrature * costates, path], axis=2)


def _only(points: Array, interval: int, point: int) -> np.ndarray:
    mask = np.zeros((*points.shape[:2], 1), bool)
    mask[interval, point] = True
    return mask
