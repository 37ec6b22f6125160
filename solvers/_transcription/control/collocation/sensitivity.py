"""Derivatives of an optimum in its problem, by implicit differentiation of the KKT conditions.

The NPV's first derivative is the Lagrangian's. The optimum itself moves with the parameters θ as
the linearised conditions say, which is one more Newton step:

    (∇²L + JᵀΣJ) δz + ∇defectsᵀ δλ = −∂(∇L)/∂θ δθ − JᵀΣ ∂constraints/∂θ δθ
    ∇defects δz                    = −∂defects/∂θ δθ

Σ is each constraint's dual over its slack: huge where it binds, and near zero elsewhere. The same
step gives the NPV's second derivative. See Fiacco, "Sensitivity analysis for nonlinear programming
using penalty methods", Mathematical Programming 10 (1976).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxalloc._control.problem import ControlProblem
from jaxalloc._core.derivatives import held, no_derivative, tangent, warning_if
from jaxalloc._core.numerics import TINY
from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.collocation import newton
from jaxalloc.solvers._transcription.control.collocation.derivatives import (
    Derivatives,
    differentiate,
)
from jaxalloc.solvers._transcription.control.collocation.iterate import scaled
from jaxalloc.solvers._transcription.control.collocation.program import (
    Constraints,
    Layout,
    Program,
    Unknowns,
    Values,
    Variables,
    at_places,
    flat,
    product,
)
from jaxalloc.solvers._transcription.control.collocation.state import CollocationState
from jaxalloc.solvers._transcription.control.collocation.tuning import INTERIOR_POINT
from jaxalloc.solvers._transcription.control.curves import Polynomials
from jaxalloc.solvers._transcription.control.free import (
    first_state,
)
from jaxalloc.solvers._transcription.control.task import Task
from jaxalloc.solvers._transcription.envelope import NO_MAXIMUM, ValueModels

# A path constraint binds if its scaled multipliers sum to more than this.
_BINDING = 1e-5
# A control jumps where its neighbours differ by more than this part of its unit.
_JUMP = 1e-3
_NO_SECOND = "The controls, states and horizon of a ControlSolution have no second derivative."
_NOT_STRICT = (
    "This solution is no strict maximum, as when two choices tie, so the derivative of its "
    "controls and states may be too small. Check it against differences."
)
_ON_PATH = (
    "Where a path_inequality binds, the npv has no second derivative here. Take differences of "
    "its gradient, at a tight tolerance."
)


def bounds_term(bounds: tuple[Array, Array], multipliers: Float[Array, "2 *values"]) -> Array:
    """The Lagrangian's terms for some bounds, of which an infinite one has none."""
    low, high = map(_finite, bounds)
    return (multipliers[1] * high - multipliers[0] * low).sum()


@jax.jit
def lagrangian(
    problem: ControlProblem, task: Task, state: CollocationState, of_bounds: Array
) -> Array:
    """The Lagrangian at a solution, as an NPV. Its gradient in the problem is the optimum's.

    `of_bounds` are the multipliers of the controls' bounds, which replace the barrier's.
    """
    unknowns, costates, duals = scaled(state.iterate, state.units)
    values = _program(problem, task, state).evaluate(unknowns)
    duals = duals._replace(control_bounds=0 * duals.control_bounds)
    return (
        bounds_term(problem._limits(), of_bounds)
        - _weighted(values, costates, duals) * state.units.cost
    )


@eqx.filter_jit
def quadratic_value(
    problem: ControlProblem, task: Task, state: CollocationState, of_bounds: Array
) -> Array:
    """The Lagrangian after the step that a change of the problem causes, as an NPV.

    Its second derivatives in the problem are the optimum's.
    """
    _, _, duals = scaled(state.iterate, state.units)
    state = eqx.error_if(
        state, (duals.path.sum((0, 1)) > _BINDING).any(where=~task.is_path_equality), _ON_PATH
    )
    _, value = _response(_program(problem, task, state), state, refuses=True)
    return -value * state.units.cost


VALUE_MODELS = ValueModels(first_order=lagrangian, second_order=quadratic_value)


@eqx.filter_custom_jvp
def curves_change(problem: ControlProblem, task: Task, state: CollocationState) -> Polynomials:
    """Zeros, with the first derivatives of the solution's curves in the problem."""
    nodes, unknowns, _, _ = state.iterate
    intervals, stages, states = unknowns.states.shape
    return Polynomials(
        nodes=jnp.zeros(nodes.shape),
        controls=jnp.zeros(unknowns.controls.shape),
        states=jnp.zeros((intervals, stages + 1, states)),
    )


@curves_change.def_jvp
def _curves_change_jvp(primals: tuple, tangents: tuple) -> tuple[Polynomials, Polynomials]:
    problem, task, state = primals
    change = _curves_tangent(held(problem), tangents[0], task, state)
    # The derivative of this derivative would else be a silent zero.
    one = no_derivative(jnp.ones(()), problem, _NO_SECOND)
    return curves_change(*primals), Polynomials(*(one * part for part in change))


# Under `checkpoint` all the work is in the linear part, which reverse mode drops if only the NPV is
# differentiated.
@jax.jit
@jax.checkpoint
def _curves_tangent(
    problem: ControlProblem, change: ControlProblem, task: Task, state: CollocationState
) -> Polynomials:
    def curves(problem: ControlProblem) -> Polynomials:
        program = _program(problem, task, state)
        step, _ = _response(program, state, refuses=False)
        step = Unknowns(*map(jnp.multiply, step, state.units.unknowns))
        return Polynomials(
            nodes=program.times(state.iterate.unknowns.free + step.free),
            controls=step.controls,
            states=at_places(first_state(problem, step.free), step)[..., Layout.of(problem).state],
        )

    _, curves_tangent = eqx.filter_jvp(curves, (problem,), (change,))
    zeros = curves_change(problem, task, state)
    return Polynomials(
        *(zero if one is None else one for zero, one in zip(zeros, curves_tangent, strict=True))
    )


def _program(problem: ControlProblem, task: Task, state: CollocationState) -> Program:
    nodes, unknowns, _, _ = state.iterate
    return Program.on(task._replace(problem=problem), nodes, unknowns.free, state.units)


def _response(program: Program, state: CollocationState, refuses: bool) -> tuple[Unknowns, Array]:
    """The scaled step that a change of the problem causes, and the Lagrangian after it.

    The step is zero, and has the optimum's derivative. If that is no strict maximum, it `refuses`
    with an error, or else warns and gives the derivative of a problem with added curvature.
    """
    fixed = held(program)
    unknowns, costates, duals = scaled(state.iterate, state.units)
    constraints = fixed.evaluate(unknowns).constraints
    found = differentiate(fixed, Variables(unknowns=unknowns, costates=costates, duals=duals))
    sigma = _sigma(fixed, constraints, duals, found)

    # A control without choice moves with its bounds, and the other shares make up the sum.
    low, high = fixed.limits
    is_free = high > low
    with_bounds = jnp.where(is_free, 0.0, tangent(program.limits[0]))
    if program.problem.control_bounds is None:
        units = state.units.unknowns.controls
        with_bounds -= is_free / jnp.maximum(is_free.sum(), 1) * (with_bounds @ units) / units

    def with_moved_bounds(step: Unknowns) -> Unknowns:
        of_free = jnp.where(fixed.has_choice, 0.0, tangent(_finite(program.free_limits[0])))
        return step._replace(controls=step.controls + with_bounds, free=step.free + of_free)

    def augmented_lagrangian(step: Unknowns, costate_step: Array) -> Array:
        values = program.evaluate(jax.tree.map(jnp.add, unknowns, with_moved_bounds(step)))
        penalty = flat(sigma) @ (flat(values.constraints) - flat(constraints)) ** 2 / 2
        return _weighted(values, costates + costate_step, duals) + penalty

    def newton_step(gradient: Unknowns, defects: Array) -> tuple[Unknowns, Array]:
        gradient = gradient._replace(controls=gradient.controls @ fixed.free_directions)
        system = newton.condense(fixed, found, defects, gradient, sigma)
        factors, shift = newton.factorise(
            fixed, unknowns, system, last_shift=jnp.zeros(()), least_shift=jnp.zeros(())
        )
        is_no_maximum = shift > INTERIOR_POINT.saddle_shift
        if refuses:
            factors = eqx.error_if(factors, is_no_maximum, NO_MAXIMUM)
        else:
            factors = warning_if(factors, is_no_maximum, _NOT_STRICT)
        return newton.substitute(fixed, system, factors)

    no_step = jax.tree.map(jnp.zeros_like, (unknowns, costates))
    residuals = jax.tree.map(tangent, jax.grad(augmented_lagrangian, (0, 1))(*no_step))
    # This tells JAX that the step is a symmetric linear map, which it may then transpose. It takes
    # one vector, since JAX cannot transpose a solve of which some parts go unused.
    vector, as_parts = ravel_pytree(residuals)
    solved = jax.lax.custom_linear_solve(
        lambda x: x,
        vector,
        lambda _, vector: ravel_pytree(newton_step(*as_parts(vector)))[0],
        symmetric=True,
    )
    step, costate_step = as_parts(solved)
    # The function is stationary in the step, so the step's rounding errors count only squared.
    value = augmented_lagrangian(step, costate_step)
    return with_moved_bounds(step), value


def _finite(bounds: Array) -> Array:
    return jnp.where(jnp.isfinite(bounds), bounds, 0.0)


def _weighted(values: Values, costates: Array, duals: Constraints) -> Array:
    """The programme's Lagrangian."""
    return values.cost + jnp.vdot(costates, values.defects) + flat(duals) @ flat(values.constraints)


def _sigma(
    program: Program, constraints: Constraints, duals: Constraints, found: Derivatives
) -> Constraints:
    """Σ, how fast each multiplier grows as its constraint is pushed: the dual over the slack."""

    def dual_over_slack(value: Array, dual: Array) -> Array:
        least_slack = INTERIOR_POINT.dual_shift**2 * abs(dual)
        return abs(dual) / (jnp.maximum(-value, 0) + least_slack + TINY)

    plain = jax.tree.map(dual_over_slack, constraints, duals)
    sigma = plain._replace(
        path=jnp.where(program.is_held, jnp.inf, plain.path),
        terminal=jnp.where(program.task.is_equality, jnp.inf, plain.terminal),
        control_bounds=_sigma_at_switches(
            program, constraints.control_bounds, duals.control_bounds, plain.control_bounds, found
        ),
    )
    return jax.tree.map(lambda part: jnp.minimum(part, 1 / INTERIOR_POINT.dual_shift), sigma)


def _sigma_at_switches(
    program: Program, values: Array, duals: Array, elsewhere: Array, found: Derivatives
) -> Array:
    """Σ of the controls' bounds, with the cost of moving a switch where a control jumps.

    A mesh has no variable for the time of a switch. Moving it by τ costs ½ · jump · rate · τ²,
    where the rate is how fast the multiplier per unit of time changes. The two knots beside the
    jump stand in for it. Each moves it by its length times its change over the jump, and since they
    share the move, each has twice the curvature. A control may jump because the cost is concave
    between its two values. It never takes one from between, so that curvature is made up for.
    """

    def across(sequence: Array) -> Array:
        """The difference between each knot's two neighbours."""
        padded = jnp.concatenate([sequence[:1], sequence, sequence[-1:]])
        return jnp.abs(padded[2:] - padded[:-2])

    _, knots, sides, controls = values.shape
    in_time_order = (-1, sides, controls)
    lengths = jnp.repeat(program.lengths / knots, knots)[:, None, None]
    times = jnp.cumsum(lengths, 0) - lengths / 2
    jump = across(values.reshape(in_time_order))
    rate = across(duals.reshape(in_time_order) / lengths) / across(times)
    curvature = jnp.diagonal(found.hessian, axis1=2, axis2=3)[..., :controls]
    of_knots = product(radau.knot_weights(radau.POINTS, knots).T, curvature)
    concavity = jnp.maximum(-of_knots, 0.0).reshape(-1, 1, controls)
    at_switch = 2 * lengths**2 * rate / jump + concavity * (values.reshape(in_time_order) > -_JUMP)
    sigma = jnp.where(jump > _JUMP, at_switch, elsewhere.reshape(in_time_order))
    return sigma.reshape(values.shape)
