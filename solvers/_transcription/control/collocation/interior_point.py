"""Solve the programme on one mesh by a primal-dual interior-point method.

It follows Wächter and Biegler, "On the implementation of an interior-point filter line-search
algorithm for large-scale nonlinear programming", Mathematical Programming 106 (2006), which is
IPOPT's algorithm, but with the elastic constraints of `barrier`. Each step:

1. lowers the barrier parameter μ, if its problem is nearly solved;
2. eliminates the slacks and duals from the optimality conditions, and takes the step of `newton`;
3. shortens it to keep the slacks positive, and until `line_search` accepts it.

With y a constraint's dual, s its slack or excess, and z the dual of s > 0, those conditions are

    ∇L = 0        z = penalty ± y        s z = μ · weight        constraint + slack − excess = 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxalloc._core.host import xp
from jaxalloc._core.numerics import tree_where
from jaxalloc.solvers._runtime.compiling import kernel
from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.collocation import newton
from jaxalloc.solvers._transcription.control.collocation.barrier import (
    FEASIBLE,
    FEASIBLE_ENOUGH,
    SIGNS,
    BarrierTerms,
)
from jaxalloc.solvers._transcription.control.collocation.derivatives import (
    Derivatives,
    differentiate,
    first_order_change,
    gradient_at_points,
    gradient_in_unknowns,
)
from jaxalloc.solvers._transcription.control.collocation.line_search import Line, line_search
from jaxalloc.solvers._transcription.control.collocation.program import (
    Layout,
    Program,
    Unknowns,
    Values,
    Variables,
    flat,
)
from jaxalloc.solvers._transcription.control.collocation.tuning import INTERIOR_POINT, LINE_SEARCH

# The error that rounding leaves in the last of them.
_ERROR_ROUNDING = 1e-8


class Iterate(NamedTuple):
    """The variables, with the slacks and excesses s and their duals z."""

    variables: Variables
    slacks: Float[Array, "2 constraints"]
    slack_duals: Float[Array, "2 constraints"]


class PointDerivatives(NamedTuple):
    """Derivatives at the last iterate, which the estimates of the errors need.

    Attributes:
        gradient: the Lagrangian's gradient in the controls at each point, without their bounds.
        curvature: its second derivative in each of them.
        normals: each path constraint's gradient in them.
        decay: how fast each state's own disturbances fade, at the end of each interval.
        free: the Lagrangian's gradient in the free unknowns.
    """

    gradient: Float[Array, "intervals points controls"]
    curvature: Float[Array, "intervals points controls"]
    normals: Float[Array, "intervals points paths controls"]
    decay: Float[Array, "intervals states"]
    free: Float[Array, " free"]


class InteriorPointState(NamedTuple):
    """Where the method stands.

    Attributes:
        iterate: the variables.
        values: the programme's functions there.
        at_points: derivatives there.
        barrier: μ.
        shift: the last correction of the inertia that was needed.
        damping: a shift that is kept on while the line search has to shorten the steps.
        filter: pairs of infeasibility and objective that a step must improve on.
        short_steps: how many steps in a row a bound has cut short.
        steps: how many were taken.
        solved: whether this is a local minimum of the elastic problem.
        at_saddle: whether it is stationary but no minimum.
        stuck: whether no step can be found.
    """

    iterate: Iterate
    values: Values
    at_points: PointDerivatives
    barrier: Float[Array, ""]
    shift: Float[Array, ""]
    damping: Float[Array, ""]
    filter: Float[Array, "pairs 2"]
    short_steps: Int[Array, ""]
    steps: Int[Array, ""]
    solved: Bool[Array, ""]
    at_saddle: Bool[Array, ""]
    stuck: Bool[Array, ""]


class _Direction(NamedTuple):
    """Newton's step in every variable, the cost's slope along it, and the shift that it took."""

    unknowns: Unknowns
    costates: Float[Array, "intervals stages states"]
    duals: Float[Array, " constraints"]
    slacks: Float[Array, "2 constraints"]
    slack_duals: Float[Array, "2 constraints"]
    cost_slope: Float[Array, ""]
    shift: Float[Array, ""]


def minimise(
    program: Program,
    terms: BarrierTerms,
    start: Variables,
    first_barrier: Array,
    last_barrier: Array,
    max_steps: ArrayLike,
    reach: ArrayLike,
    report: Callable[[Array], None],
) -> InteriorPointState:
    """Take steps while μ falls from the first value to the last.

    `start` holds unknowns strictly within their bounds, and any multipliers that are known. No
    step moves a control by more than `reach`. A long run returns to Python now and then, where it
    can be interrupted, and `report`s its steps.
    """
    intervals, _, states = start.costates.shape
    work = intervals * (states + program.problem.controls + INTERIOR_POINT.overhead) ** 3
    at_once = max(INTERIOR_POINT.work_at_once // work, 1)
    now: Any = (start, first_barrier)
    pause = 0
    while True:
        pause += at_once
        now = _take_steps(program, terms, now, last_barrier, np.minimum(max_steps, pause), reach)
        if now.steps < pause or not _goes_on(now, max_steps):
            return now
        report(now.steps)


@kernel
def _take_steps(
    program: Program,
    terms: BarrierTerms,
    now: InteriorPointState | tuple[Variables, Array],
    last_barrier: Array,
    max_steps: ArrayLike,
    reach: ArrayLike,
) -> InteriorPointState:
    """Go on from a state, or from the first variables and μ."""
    if not isinstance(now, InteriorPointState):
        now = _first_state(program, terms, *now)
    step = partial(_step, program, terms, last_barrier=last_barrier, reach=reach)
    return jax.lax.while_loop(partial(_goes_on, max_steps=max_steps), step, now)


def _goes_on(now: InteriorPointState, max_steps: ArrayLike) -> Array:
    is_near = now.barrier < INTERIOR_POINT.small_barrier
    allowed = xp.where(is_near, INTERIOR_POINT.max_steps_when_near, INTERIOR_POINT.max_steps)
    return ~now.solved & ~now.stuck & (now.steps < xp.minimum(allowed, max_steps))


def _first_state(
    program: Program, terms: BarrierTerms, start: Variables, first_barrier: Array
) -> InteriorPointState:
    values = program.evaluate(start.unknowns)
    controls = program.problem.controls
    for_controls = jnp.zeros((len(start.costates), radau.STAGES + 1, controls))
    false = jnp.zeros((), bool)
    return InteriorPointState(
        iterate=_first_iterate(terms, start, values, first_barrier),
        values=values,
        at_points=PointDerivatives(
            gradient=for_controls,
            curvature=for_controls,
            normals=jnp.zeros((*values.constraints.path.shape, controls)),
            decay=jnp.zeros_like(start.costates[:, 0]),
            free=jnp.zeros_like(start.unknowns.free),
        ),
        barrier=first_barrier,
        shift=jnp.zeros(()),
        damping=jnp.zeros(()),
        filter=jnp.full((LINE_SEARCH.filter_size, 2), jnp.inf),
        short_steps=jnp.zeros((), int),
        steps=jnp.zeros((), int),
        solved=false,
        at_saddle=false,
        stuck=false,
    )


def _first_iterate(
    terms: BarrierTerms, start: Variables, values: Values, barrier: Array
) -> Iterate:
    """Slacks and duals near the central path, which agree with the known duals where they can."""
    constraints, as_constraints = ravel_pytree(values.constraints)
    known = flat(start.duals)
    slack_target, excess_target = barrier * terms.weights

    # An elastic constraint that is violated or nearly so starts with a slack, off its equation.
    least_slack = jnp.sqrt(barrier) / INTERIOR_POINT.first_slack_divisor
    slack = jnp.where(terms.is_elastic, jnp.maximum(-constraints, least_slack), -constraints)

    duals = jnp.where(terms.is_equality, known, jnp.maximum(slack_target / slack, known))
    # Within half of the penalty, both z = penalty ± y are well above zero.
    half_penalty = terms.penalties[1] / 2
    duals = jnp.where(terms.is_elastic, jnp.clip(duals, -half_penalty, half_penalty), duals)
    duals = jnp.where(terms.is_used[0], duals, 0.0)
    slack_duals = jnp.where(terms.is_used, terms.penalties + SIGNS * duals, 1.0)

    slack = jnp.where(terms.is_equality, slack_target / slack_duals[0], slack)
    excess = excess_target / slack_duals[1]
    return Iterate(
        variables=start._replace(duals=as_constraints(duals)),
        slacks=jnp.where(terms.is_used, jnp.stack([slack, excess]), 0.0),
        slack_duals=slack_duals,
    )


def _step(
    program: Program,
    terms: BarrierTerms,
    now: InteriorPointState,
    last_barrier: Array,
    reach: ArrayLike,
) -> InteriorPointState:
    variables, slacks, slack_duals = now.iterate
    unknowns, costates, duals = variables
    found = differentiate(program, variables)
    at_points = gradient_at_points(program, found, costates, duals)

    # How far the conditions are from holding, and the next μ.
    infeasibility = terms.infeasibility(now.values, slacks, program.defect_units(unknowns))
    gradient = gradient_in_unknowns(program, at_points, costates, duals)
    dual_error = jnp.abs(flat(gradient._replace(free=gradient.free * program.has_choice))).sum()
    off_centre = jnp.abs(slacks * slack_duals - now.barrier * terms.weights).sum()
    error = jnp.maximum(dual_error, off_centre / jnp.maximum(terms.weights.sum(), 1.0))
    is_accurate = error <= INTERIOR_POINT.error_per_barrier * last_barrier + _ERROR_ROUNDING
    is_stationary = (now.barrier <= last_barrier) & is_accurate & (infeasibility <= FEASIBLE_ENOUGH)
    barrier = jnp.maximum(_next_barrier(terms, now, error, infeasibility), last_barrier)

    # At a stationary point the step is not taken. Its undamped shift tells a minimum from a saddle.
    damping = jnp.where(is_stationary, 0.0, now.damping)
    direction = _direction(program, terms, now, found, barrier, damping)
    is_minimum = is_stationary & (direction.shift <= INTERIOR_POINT.saddle_shift)
    is_saddle = is_stationary & ~is_minimum

    usable_part = 1 - jnp.clip(barrier, *INTERIOR_POINT.part_left)
    longest = _to_boundary(slacks, direction.slacks, usable_part)
    dual_length = _to_boundary(slack_duals, direction.slack_duals, usable_part)
    line = Line(
        unknowns=unknowns,
        slacks=slacks,
        values=now.values,
        step=direction.unknowns,
        slack_step=direction.slacks,
        slope=direction.cost_slope + (terms.slope(slacks, barrier) * direction.slacks).sum(),
        longest=jnp.minimum(longest, reach / jnp.abs(direction.unknowns.controls).max()),
    )
    # A new μ is a new objective, so it empties the filter.
    pairs = jnp.where(barrier != now.barrier, jnp.inf, now.filter)
    trial, pairs = line_search(program, terms, barrier, line, pairs)
    length = jnp.where(trial.is_accepted, trial.length, 0.0)
    is_accepted = length > 0

    new_unknowns, new_slacks = line.at(length)
    flat_duals, as_constraints = ravel_pytree(duals)
    moved = Iterate(
        variables=Variables(
            unknowns=new_unknowns,
            costates=costates + length * direction.costates,
            duals=as_constraints(flat_duals + dual_length * direction.duals),
        ),
        slacks=new_slacks,
        slack_duals=slack_duals + dual_length * direction.slack_duals,
    )
    moves = is_accepted & ~is_stationary
    return InteriorPointState(
        iterate=tree_where(moves, moved, now.iterate),
        values=tree_where(moves, trial.values, now.values),
        at_points=_for_errors(program, found, at_points, gradient.free),
        barrier=barrier,
        shift=jnp.where(direction.shift > INTERIOR_POINT.least_shift, direction.shift, now.shift),
        damping=_next_damping(damping, direction.shift, length, longest),
        filter=jnp.where(is_accepted, pairs, jnp.inf),
        short_steps=jnp.where(
            longest < INTERIOR_POINT.short_step, now.short_steps % INTERIOR_POINT.jams + 1, 0
        ),
        steps=now.steps + 1,
        solved=is_minimum,
        at_saddle=is_saddle,
        stuck=is_saddle | ~(direction.shift < INTERIOR_POINT.most_shift),
    )


def _direction(
    program: Program,
    terms: BarrierTerms,
    now: InteriorPointState,
    found: Derivatives,
    barrier: Array,
    damping: Array,
) -> _Direction:
    """Newton's step on the optimality conditions. Linearised, with c a constraint, they give

        δz = ±δy
        δs = μ · weight / z − s − (s/z) δz
        δy = Σ (c + δc + the sum of ±μ · weight / z),   where 1/Σ is the sum of s/z.

    Both sums are over the constraint's slack and excess. That leaves a system in the unknowns.
    """
    (unknowns, costates, duals), slacks, slack_duals = now.iterate
    constraints, as_constraints = ravel_pytree(now.values.constraints)
    has_slack = terms.is_used[0]
    centred_slacks = barrier * terms.weights / slack_duals
    inverse_sigma = (slacks / slack_duals).sum(0) + INTERIOR_POINT.dual_shift * terms.is_elastic
    sigma = jnp.where(has_slack, 1 / inverse_sigma, 0.0)

    # The part of δy that does not depend on δc goes into the gradient.
    dual_offset = sigma * (constraints + (SIGNS * centred_slacks).sum(0))
    offset_duals = as_constraints(flat(duals) + dual_offset)
    at_points = gradient_at_points(program, found, costates, offset_duals)
    gradient = gradient_in_unknowns(program, at_points, costates, offset_duals)
    system = newton.condense(program, found, now.values.defects, gradient, as_constraints(sigma))
    factors, shift = newton.factorise(program, unknowns, system, now.shift, damping)
    step, costate_step = newton.substitute(program, system, factors)

    cost_slope, change = first_order_change(program, found, step)
    dual_step = dual_offset + sigma * flat(change)
    slack_dual_step = terms.is_used * SIGNS * dual_step
    slack_step = terms.is_used * (centred_slacks - slacks - slacks / slack_duals * slack_dual_step)
    # For a bound that equals −δc, which has none of the rounding that would let an iterate past it.
    for_bounds = -flat(change) * has_slack
    slack_step = slack_step.at[0].set(jnp.where(terms.is_elastic, slack_step[0], for_bounds))
    return _Direction(
        unknowns=step,
        costates=costate_step,
        duals=dual_step,
        slacks=slack_step,
        slack_duals=slack_dual_step,
        cost_slope=cost_slope,
        shift=shift,
    )


def _next_barrier(
    terms: BarrierTerms, now: InteriorPointState, error: Array, infeasibility: Array
) -> Array:
    """μ falls once its problem is nearly solved, and rises where the multipliers overwhelm it."""
    barrier = now.barrier
    _, costates, duals = now.iterate.variables
    by_barrier = INTERIOR_POINT.error_per_barrier * barrier
    allowed_error = jnp.minimum(by_barrier, jnp.maximum(barrier, 1.0)) + FEASIBLE
    is_nearly_solved = jnp.maximum(error, infeasibility) <= allowed_error
    has_inequalities = (terms.is_used[0] & ~terms.is_equality).any()
    follows_path = has_inequalities | (barrier > INTERIOR_POINT.skip_from)
    superlinear = barrier**INTERIOR_POINT.barrier_power
    lower = jnp.minimum(barrier / INTERIOR_POINT.barrier_fall, superlinear) * follows_path

    is_cut_short = now.short_steps >= INTERIOR_POINT.jams
    is_jammed = is_cut_short & (infeasibility > INTERIOR_POINT.jam_infeasibility)
    multipliers = jnp.abs(duals.terminal).max(initial=0.0) + jnp.abs(costates).max()
    wanted = (
        jnp.minimum(terms.penalties.max(), multipliers) / INTERIOR_POINT.multipliers_per_barrier
    )
    higher = jnp.clip(wanted, barrier, INTERIOR_POINT.most_barrier_rise * barrier)
    return jnp.where(is_nearly_solved, lower, jnp.where(is_jammed, higher, barrier))


def _next_damping(damping: Array, shift: Array, length: Array, longest: Array) -> Array:
    """Raise the damping after a step that was cut very short, and ease it after a full one."""
    rise = jnp.where(
        length > 0, INTERIOR_POINT.damping_rise, INTERIOR_POINT.damping_rise_on_failure
    )
    raised = jnp.maximum(shift, INTERIOR_POINT.first_damping) * rise
    eased = jnp.where(
        damping > INTERIOR_POINT.least_damping, damping / INTERIOR_POINT.damping_fall, 0.0
    )
    kept_or_eased = jnp.where(length < longest, damping, eased)
    return jnp.where(length < longest / INTERIOR_POINT.much_shortened, raised, kept_or_eased)


def _to_boundary(values: Array, step: Array, usable_part: Array) -> Array:
    """The longest step, up to 1, that uses at most that part of any value."""
    return jnp.where(step < 0, -usable_part * values / step, 1.0).min(initial=1.0)


def _for_errors(
    program: Program, found: Derivatives, at_points: Array, free: Array
) -> PointDerivatives:
    at = Layout.of(program.problem)
    motion_by_state = found.running[:, -1, at.motion, at.state]
    return PointDerivatives(
        gradient=at_points[..., at.controls],
        curvature=jnp.diagonal(found.hessian, axis1=2, axis2=3)[..., at.controls],
        normals=found.running[:, :, at.path, at.controls],
        decay=-jnp.diagonal(motion_by_state, axis1=1, axis2=2),
        free=free,
    )
