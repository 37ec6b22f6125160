"""Read the controls and multipliers off a finished search, in the user's units and signs."""

from jaxtyping import Array

from jaxalloc._control.problem import is_constrained
from jaxalloc._control.values import feasible_controls
from jaxalloc._core.host import xp
from jaxalloc._core.numerics import discounted_length
from jaxalloc._limits.shares import fill_best
from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.collocation.program import (
    SIDES,
    Layout,
    Program,
    at_places,
    product,
)
from jaxalloc.solvers._transcription.control.collocation.state import CollocationState
from jaxalloc.solvers._transcription.control.free import (
    by_bound,
    first_state,
)
from jaxalloc.solvers._transcription.control.solution import ControlOptimum, Multipliers
from jaxalloc.solvers._transcription.control.task import Task

# A control is put on its bound from at most this part of its unit away. Under constraints a larger
# move could break one.
_FURTHEST_SNAP = 1e-4
_FURTHEST_SNAP_IF_CONSTRAINED = 1e-7
# A control that lives off a stock may fade for ever, and its reward may have no value at the bound.
# So under constraints, none is put there after this time, in units of 1/δ.
_LATEST_SNAP = 8.0
# From this time on, in units of 1/δ, the end of an endless mesh distorts the controls. So the last
# before it are held, if the state then is worth less than this part of the scale.
_HOLD = 20.0
_WORTHLESS = 1e-7
# Keeps e^(δt) finite.
_LARGEST_EXPONENT = 700.0


def read_optimum(task: Task, state: CollocationState) -> ControlOptimum:
    """The optimum that a search has found."""
    fractions, unknowns, stage_costates, duals = state.iterate
    problem = task.problem
    program = Program.on(task, fractions, unknowns.free, state.units)
    rate = problem.discount_rate
    nodes = program.times(unknowns.free)
    bounds = xp.stack(problem._limits())
    controls = _snap_to_bounds(program, unknowns.controls, duals.control_bounds)

    # These are the NPV's derivatives, in each interval's first state and in the control knots.
    costates = -product(radau.DIFFERENCES[:, :1].T, stage_costates)[:, 0]
    slopes = -product(radau.knot_weights(radau.POINTS, controls.shape[1]).T, state.gradient)
    if problem.control_bounds is None:
        price, best = fill_best(slopes, problem.min_share, problem.max_share)
        net_slopes = slopes - price[..., None]
        gains = net_slopes * (best - controls)
    else:
        room = xp.where(slopes > 0, bounds[1] - controls, controls - bounds[0])
        gains = xp.abs(slopes) * xp.minimum(room, state.units.unknowns.controls)
        net_slopes = slopes

    path = at_places(first_state(problem, unknowns.free), unknowns)[..., Layout.of(problem).state]
    if problem.horizon is None and not is_constrained(problem):
        first_late = (rate * nodes[1:] < _HOLD).sum()
        at_stake = xp.abs(costates[first_late] * unknowns.states[first_late - 1, -1]).sum()
        is_held = (xp.arange(len(controls)) >= first_late) & (at_stake < _WORTHLESS * state.scale)
        controls = xp.where(is_held[:, None, None], controls[first_late - 1, -1], controls)
        path = xp.where(is_held[:, None, None], path[first_late - 1, -1], path)

    of_bounds = xp.maximum(SIDES * net_slopes[:, :, None], 0.0).sum((0, 1))
    multipliers = Multipliers(
        **task.by_kind(duals.path.sum(1), duals.terminal)._asdict(),
        control_bounds=of_bounds * xp.isfinite(bounds),
        **by_bound(problem, duals.free_bounds),
    )
    to_own_time = xp.exp(xp.minimum(rate * nodes[:-1, None], _LARGEST_EXPONENT))
    durations = discounted_length(rate, xp.diff(nodes))[:, None]
    return ControlOptimum(
        nodes=nodes,
        controls=controls,
        path=path,
        costates=costates * to_own_time,
        switching_values=slopes.sum(1) * to_own_time / durations,
        optimality_gap=gains.sum() / state.scale,
        multipliers=multipliers,
        shortfall=state.shortfall,
        steps=state.steps,
    )


def _snap_to_bounds(program: Program, controls: Array, duals: Array) -> Array:
    """Put on its bound each control that only the barrier keeps off it.

    The barrier fixes the product of a slack and its dual, and the smaller of the two should be 0.
    """
    problem = program.problem
    low, high = problem._limits()
    unit = program.units.unknowns.controls
    slacks = -SIDES * (controls[:, :, None] - xp.stack([low, high])) / unit
    scaled_duals = duals * unit / (program.units.cost * program.volumes[:, None, None, None])
    furthest = _FURTHEST_SNAP_IF_CONSTRAINED if is_constrained(problem) else _FURTHEST_SNAP
    is_on = slacks < xp.minimum(scaled_duals, furthest)
    if problem.horizon is None and is_constrained(problem):
        is_on &= (program.discount_rate * program.nodes[1:] < _LATEST_SNAP)[:, None, None, None]
    controls = xp.where(is_on[:, :, 0], low, xp.where(is_on[:, :, 1], high, controls))
    return feasible_controls(problem, controls)
