"""Functions of a `ControlProblem` that have the derivatives of its optimal NPV.

The first derivative is the Lagrangian's. For the second, the optimum moves with the parameters as
the linearised KKT conditions say, which is one more Newton step.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxalloc._control import ControlProblem
from jaxalloc._derivatives import held, tangent
from jaxalloc.solvers._transcription.collocation import newton
from jaxalloc.solvers._transcription.collocation.interior_point import DUAL_SHIFT, SADDLE, convexify
from jaxalloc.solvers._transcription.collocation.path import scaled
from jaxalloc.solvers._transcription.collocation.program import SIDES, Program, Rows, Unknowns
from jaxalloc.solvers._transcription.collocation.refine import Search
from jaxalloc.solvers._transcription.envelope import NO_MAXIMUM

_BINDING = 1e-5  # the sum of a path constraint's scaled multipliers
_JUMP = 1e-3  # of a control's unit
_ON_PATH = (
    "Where a path_inequality binds, the npv has no second derivative here. Take differences of "
    "its gradient, at a tight tolerance."
)


def bounds_term(problem: ControlProblem, multipliers: Float[Array, "2 controls"]) -> Array:
    """The Lagrangian's terms for the bounds on the controls."""
    bounds = jnp.stack(problem._limits())
    return (SIDES * multipliers * jnp.where(jnp.isfinite(bounds), bounds, 0.0)).sum()


@jax.jit
def lagrangian(problem: ControlProblem, search: Search, on_bounds: Array) -> Float[Array, ""]:
    """What has the optimal NPV's gradient, given the multipliers of the controls' bounds."""
    unknowns, costates, duals = scaled(search.path, search.sizes)
    values = Program(problem, search.path.nodes, search.sizes).evaluate(unknowns)
    cost = _weighted(values, costates, duals._replace(limits=0 * duals.limits))
    return bounds_term(problem, on_bounds) - cost * search.sizes.cost


@eqx.filter_jit
def quadratic_value(problem: ControlProblem, search: Search, _: Array) -> Float[Array, ""]:
    """What has the optimal NPV's second derivatives."""
    program = Program(problem, search.path.nodes, search.sizes)
    fixed, (unknowns, costates, duals) = held(program), scaled(search.path, search.sizes)
    duals = eqx.error_if(duals, (duals.path.sum((0, 1)) > _BINDING).any(), _ON_PATH)
    rows = fixed.evaluate(unknowns)[2]
    diagonals = _diagonals(fixed, rows, duals)

    # A control without choice moves with its bounds, and the other shares make up the sum.
    low, high = fixed.limits
    moved = jnp.where(high > low, 0.0, tangent(program.limits[0]))
    if problem.control_bounds is None:
        units = search.sizes.unknowns.controls
        moved -= (high > low) / jnp.maximum((high > low).sum(), 1) * (moved @ units) / units

    def augmented(step: Unknowns, costate_step: Array) -> Array:
        at = jax.tree.map(jnp.add, unknowns, step._replace(controls=step.controls + moved))
        values = program.evaluate(at)
        moved_rows = ravel_pytree(values[2])[0] - ravel_pytree(rows)[0]
        penalty = ravel_pytree(diagonals)[0] @ moved_rows**2 / 2
        return _weighted(values, costates + costate_step, duals) + penalty

    def solve(_: Callable, slopes: tuple[Unknowns, Array]) -> tuple[Unknowns, Array]:
        found = newton.differentiate(fixed, unknowns, costates, duals)
        downhill = slopes[0]._replace(controls=slopes[0].controls @ fixed.directions()[0])
        system = newton.condense(fixed, found, slopes[1], downhill, diagonals)
        horizon, none = diagonals.horizon.sum(0), jnp.zeros(())
        tables, shift = convexify(fixed, unknowns, system, horizon, (none, none))
        tables = eqx.error_if(tables, shift > SADDLE, NO_MAXIMUM)
        return newton.substitute(fixed, system, tables, (downhill.horizon, horizon))

    slopes = jax.grad(augmented, (0, 1))(*jax.tree.map(jnp.zeros_like, (unknowns, costates)))
    step = jax.lax.custom_linear_solve(
        lambda x: x, jax.tree.map(tangent, slopes), solve, symmetric=True
    )
    # The function is stationary in the step, so the step's rounding errors count only squared.
    return -augmented(*step) * search.sizes.cost


def _weighted(values: tuple[Array, Array, Rows], costates: Array, duals: Rows) -> Array:
    cost, defects, rows = values
    return cost + jnp.vdot(costates, defects) + ravel_pytree(duals)[0] @ ravel_pytree(rows)[0]


def _diagonals(program: Program, rows: Rows, duals: Rows) -> Rows:
    """How fast each row's multiplier grows as the row is pushed: its multiplier over its slack.

    A mesh has no variable for the time of a switch. So where a control jumps, its bounds take the
    change in the multiplier over the change in the slack, which is the cost of moving the switch.
    """
    diagonals = jax.tree.map(
        lambda row, dual: abs(dual) / (jnp.maximum(-row, 0) + DUAL_SHIFT**2 * abs(dual) + 1e-300),
        rows,
        duals,
    )
    terminal = jnp.where(program.equalities, jnp.inf, diagonals.terminal)
    diagonals = diagonals._replace(path=jnp.zeros_like(rows.path), terminal=terminal)

    def across(values: Array) -> Array:
        padded = jnp.concatenate([values[:1], values, values[-1:]])
        return jnp.abs(padded[2:] - padded[:-2])

    knots = rows.limits.shape[1]
    lengths = jnp.repeat(program.lengths / knots, knots)[:, None, None]
    slacks, multipliers, own = (
        one.limits.reshape(-1, 2, program.problem.controls) for one in (rows, duals, diagonals)
    )
    jump, times = across(slacks), jnp.cumsum(lengths, 0) - lengths / 2
    rate = across(multipliers / lengths) / across(times)
    limits = jnp.where(jump > _JUMP, 2 * lengths**2 * rate / jump, own).reshape(rows.limits.shape)
    return jax.tree.map(
        lambda one: jnp.minimum(one, 1 / DUAL_SHIFT), diagonals._replace(limits=limits)
    )
