"""Rounds of collocation with a fixed number of intervals.

Each round moves the nodes, measures the units anew, solves the programme, and estimates its errors.
A round *fails* if it ends unsolved or infeasible. The next then starts from nudged controls, with a
higher penalty, or from rest.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxalloc._host import xp
from jaxalloc.solvers._transcription.control.collocation.barrier import barrier_terms
from jaxalloc.solvers._transcription.control.collocation.errors import MeshErrors, estimate, pieces
from jaxalloc.solvers._transcription.control.collocation.guess import at_rest, inside_bounds
from jaxalloc.solvers._transcription.control.collocation.interior_point import (
    InteriorPointState,
    minimise,
)
from jaxalloc.solvers._transcription.control.collocation.iterate import (
    MeshIterate,
    remesh,
    scaled,
    unscaled,
)
from jaxalloc.solvers._transcription.control.collocation.nodes import timing
from jaxalloc.solvers._transcription.control.collocation.program import (
    SIDES,
    Program,
    Units,
    Variables,
    product,
)
from jaxalloc.solvers._transcription.control.collocation.scaling import measure_units
from jaxalloc.solvers._transcription.control.free import (
    final_time,
)
from jaxalloc.solvers._transcription.control.task import Task

# The most that a solution may break a scaled constraint by. At the points it must keep well within
# that, since what lies between them needs the rest.
VIOLATION = 1e-6
VIOLATION_AT_POINTS = VIOLATION / 10
_OVERSHOOT = VIOLATION / 2

# Two NPVs within this many tolerances of each other are the same optimum.
SAME_OPTIMUM = 20

# The first barrier parameter: from nothing, from the user's guess, and from a solution nearby.
COLD = 1.0
GUESSED = 1e-3
WARM = 1e-5
# A solution is nearby for the next mesh if its controls lose less than this part of the scale.
_NEARBY = 2e-3
# The last barrier parameter is this part of the allowed loss, within a range that rounding allows.
_LAST_BARRIER = 1e-3
_LAST_BARRIER_RANGE = (1e-12, 1e-8)
# The tolerance is a fraction of the cost, but of at least this part of the cost's unit.
_LEAST_SCALE = 1e-2

# The penalty on an excess must be above the constraint's multiplier. It rises while one is left.
FIRST_PENALTY = 1e3
_PENALTY_RISE = 100
_MOST_PENALTY = 1e7

# The most failures. After the second number of them, the next round starts from rest in any case.
_MOST_FAILURES = 6
_FAILURES_BEFORE_REST = 3
# A free horizon below this part of its guess has collapsed, and no step leads back from there.
_COLLAPSED = 1e-4
# Controls whose slopes and curvatures sum to less than this have no effect. Such a point is tried
# again from both sides.
_NO_EFFECT = 1e-6
_SIDES_TO_TRY = 2

# Where the functions are bounded in a control, as in an angle, a long step can throw each knot to a
# maximum of its own. Controls that turn back by over a unit at so many knots are found again, in
# steps of no more than the second part of a unit.
_JAGGED_TURNS = 3
_CAUTIOUS_REACH = 0.25

# The most rounds. From the second number on, an error that is still so many times too large must
# halve in each.
_MOST_ROUNDS = 8
_ROUNDS_TO_SETTLE = 3
_FAR_TOO_LARGE = 3
# A mesh that is asked for twice its intervals is given up, unless its error falls by this factor.
_RAPID_FALL = 100
# Constant controls place a switch less well than the estimate says. So in the first few rounds they
# aim at this part of what is allowed.
_AIM_FOR_CONSTANT = 0.05
_ROUNDS_AIMING_LOWER = 4
# The time at which a constraint begins to bind matters little to the NPV, but to first order to the
# controls' derivatives. So many rounds bring the nodes close around it.
_ROUNDS_FOR_DERIVATIVES = 3
# A scaled constraint this near to zero binds.
_BINDING = 1e-4

# Units that a poor guess made far too large hide errors. A unit is suspect in the first round, or
# when it has just fallen tenfold, for at most so many rounds. The search then goes on while the
# cost or a state is below these parts of its unit.
_UNIT_FALL = 10
_ROUNDS_OF_SUSPICION = 6
_LEAST_COST_IN_UNITS = 1e-2
_LEAST_STATE_IN_UNITS = 1e-3
# A state below this part of its unit is zero, and says nothing of it. The cost never counts as
# zero.
_ZERO_IN_UNITS = 1e-12


class Targets(NamedTuple):
    """What a search from one start aims at.

    Attributes:
        tolerance: what the shortfall may be.
        accuracy: what the integration's estimated error may be.
        max_steps: the most steps in all.
        sizes: the numbers of intervals to try in turn.
        for_derivatives: whether the solution is being differentiated.
        trial_steps: if not 0, the start is given up unless its first round succeeds in so many.
        rival: the NPV by collocation of an optimum that another start has found, or NaN.
    """

    tolerance: float
    accuracy: float
    max_steps: int
    sizes: tuple[int, ...]
    for_derivatives: bool
    trial_steps: int = 0
    rival: float = np.nan


class CollocationState(NamedTuple):
    """Where the search stands after a round.

    Attributes:
        iterate: the last iterate.
        units: those that it was found in.
        gradient: the Lagrangian's gradient in the controls at each point.
        value: its NPV by collocation.
        scale: what the tolerance is a fraction of.
        shortfall: the estimated loss to the mesh, as that fraction.
        error: the largest of the mesh's errors, as a multiple of what is allowed.
        pieces: into how many pieces each interval should be cut; all 0 to leave the mesh.
        excess: the worst scaled violation at the points.
        overshoot: the most that a path constraint adds to that between the points.
        penalty: the cost of a unit of excess.
        barrier: the first barrier parameter of the next round.
        reach: the most that one step may move a control, in its unit.
        failures: how many rounds have failed.
        rounds: how many in a row have not, with this number of intervals.
        steps: Newton's steps in all.
        solved: whether the last round ended at a local minimum.
        at_saddle: whether it ended at a saddle.
        abandoned: whether the start has failed its trial, or led to the rival optimum again.
        finished: whether more rounds with this number of intervals are of no use.
    """

    iterate: MeshIterate
    units: Units
    gradient: Float[Array, "intervals points controls"]
    value: Float[Array, ""]
    scale: Float[Array, ""]
    shortfall: Float[Array, ""]
    error: Float[Array, ""]
    pieces: Float[Array, " intervals"]
    excess: Float[Array, ""]
    overshoot: Float[Array, ""]
    penalty: Float[Array, ""]
    barrier: Float[Array, ""]
    reach: Float[Array, ""]
    failures: Int[Array, ""]
    rounds: Int[Array, ""]
    steps: Int[Array, ""]
    solved: Bool[Array, ""]
    at_saddle: Bool[Array, ""]
    abandoned: Bool[Array, ""]
    finished: Bool[Array, ""]


def run_rounds(
    task: Task,
    state: CollocationState,
    targets: Targets,
    report: Callable[[CollocationState], None],
) -> CollocationState:
    """Run rounds until one is accurate, or more are of no use. Each is reported as it begins."""
    # Of earlier rounds, only that there was a good one is remembered.
    state = state._replace(finished=xp.zeros((), bool), rounds=xp.minimum(state.rounds, 1))
    while not state.finished:
        report(state)
        state = _round(task, state, targets, report)
    return state


def _round(
    task: Task,
    before: CollocationState,
    targets: Targets,
    report: Callable[[CollocationState], None],
) -> CollocationState:
    problem = task.problem
    intervals, knots, _ = before.iterate.unknowns.controls.shape
    iterate = before.iterate
    if before.steps > 0:
        iterate = remesh(task, iterate, before.pieces, intervals)
    was_good = before.rounds > 0
    failures = before.failures * ~was_good

    # A path that leads nowhere is given up for one at rest, at μ = 1, 10 and 0.1 in turn.
    is_lost = ~before.solved & ~before.at_saddle
    has_collapsed = final_time(problem, iterate.unknowns.free) < _COLLAPSED * problem._end()
    restarts = (failures > 0) & (is_lost | has_collapsed | (failures == _FAILURES_BEFORE_REST))
    unknowns = at_rest(problem, iterate.unknowns) if restarts else iterate.unknowns
    restart_barrier = COLD * 10.0 ** (failures % 3 - 1)
    barrier = xp.where(restarts & (before.barrier > WARM), restart_barrier, before.barrier)

    earlier_units = jax.tree.map(lambda unit: unit * was_good, before.units.unknowns)
    mesh = Program.on(task, iterate.nodes, unknowns.free)
    units, is_steerable = measure_units(mesh, unknowns, earlier_units)
    program = mesh._replace(units=units)
    unknowns, costates, duals = scaled(iterate._replace(unknowns=unknowns), units)
    keeps_multipliers = before.solved & ~restarts
    start = Variables(
        unknowns=inside_bounds(program, unknowns, barrier, failures),
        costates=keeps_multipliers * costates,
        duals=jax.tree.map(lambda dual: keeps_multipliers * dual, duals),
    )

    scale = xp.clip(xp.where(before.scale > 0, before.scale / units.cost, 1.0), _LEAST_SCALE, 1.0)
    is_on_trial = (targets.trial_steps != 0) & ~was_good
    max_steps = targets.max_steps - before.steps
    run = partial(
        minimise,
        program,
        barrier_terms(program, knots, is_steerable, before.penalty),
        start,
        barrier,
        xp.clip(_LAST_BARRIER * targets.tolerance * scale, *_LAST_BARRIER_RANGE),
        xp.where(is_on_trial, xp.minimum(max_steps, targets.trial_steps), max_steps),
        report=lambda steps: report(before._replace(steps=before.steps + steps)),
    )
    ended = run(before.reach)
    if before.reach > _CAUTIOUS_REACH and ended.solved and _is_jagged(ended):
        cautious = run(xp.asarray(_CAUTIOUS_REACH))
        # Some optima are jagged, as under a table of prices, and then caution changes nothing.
        if cautious.solved and not _is_jagged(cautious):
            before, ended = before._replace(reach=xp.asarray(_CAUTIOUS_REACH)), cautious
    # Most further starts lead straight back to the rival, and then their errors are of no interest.
    same_optimum = SAME_OPTIMUM * targets.tolerance * xp.abs(targets.rival)
    is_rival = xp.abs(-ended.values.cost * units.cost - targets.rival) <= same_optimum
    if is_rival and (ended.solved or ended.at_saddle):
        after = before._replace(abandoned=xp.ones((), bool))
    else:
        after = _assess(program, ended, before, targets)
    # Nothing can mend a constraint that the initial state breaks.
    at_time_zero = ended.values.constraints.path[0, 0]
    is_hopeless = at_time_zero.max(initial=0.0, where=~is_steerable) > VIOLATION
    is_spent = after.steps >= targets.max_steps
    # A saddle is near a better point, which the next round's nudge may find.
    has_failed_trial = is_on_trial & (after.rounds == 0) & ~(after.at_saddle & (failures == 0))
    is_abandoned = after.abandoned | has_failed_trial
    is_over = is_hopeless | is_spent | is_abandoned
    return after._replace(finished=after.finished | is_over, abandoned=is_abandoned)


def _assess(
    program: Program, ended: InteriorPointState, before: CollocationState, targets: Targets
) -> CollocationState:
    """The state after a round: its errors, and how the next one should start."""
    units = program.units
    variables = _with_prices_of_fixed(program, ended)
    cost, _, constraints = ended.values
    intervals, knots, _ = variables.unknowns.controls.shape

    terminal = xp.where(
        program.task.is_equality, xp.abs(constraints.terminal), constraints.terminal
    )
    path = xp.where(
        program.task.is_path_equality, xp.abs(constraints.path) * program.is_held, constraints.path
    )
    excess = xp.append(path, terminal).max(initial=0.0)
    is_feasible = excess < VIOLATION_AT_POINTS
    is_new = (before.rounds == 0) & (before.failures < _SIDES_TO_TRY)
    is_flat = ended.solved & is_feasible & is_new & _has_no_effect(program, ended)
    is_good = ended.solved & is_feasible & ~is_flat
    rounds = xp.where(is_good, before.rounds + 1, 0)
    failures = before.failures + ~is_good

    state_sizes, cost_size = _sizes_in_suspect_units(program, ended, before, rounds)
    smallest_state = state_sizes.min()
    units_may_hide_errors = (cost_size < _LEAST_COST_IN_UNITS) | (
        smallest_state < _LEAST_STATE_IN_UNITS
    )

    scale = xp.maximum(xp.abs(cost), _LEAST_SCALE)
    errors = estimate(program, ended)
    ratios = MeshErrors(
        control=errors.control / (targets.tolerance * scale),
        integration=errors.integration / (targets.accuracy * smallest_state),
        overshoot=errors.overshoot / (_OVERSHOOT * smallest_state),
    )
    totals = xp.stack([ratios.control.sum(), ratios.integration.sum(), ratios.overshoot.max()])
    error = totals.max()
    wanted = pieces(ratios, knots)

    aims_lower = (knots == 1) & (rounds < _ROUNDS_AIMING_LOWER)
    is_accurate = error <= xp.where(aims_lower, _AIM_FOR_CONSTANT, 1.0)
    binds = xp.append(constraints.path, constraints.control_bounds).max() > -_BINDING
    is_accurate &= rounds >= xp.where(targets.for_derivatives & binds, _ROUNDS_FOR_DERIVATIVES, 0)
    falls_slowly = error > xp.maximum(before.error / 2, _FAR_TOO_LARGE)
    has_stalled = (rounds >= _ROUNDS_TO_SETTLE) & falls_slowly
    wants_far_more = (wanted.sum() > 2 * intervals) & (error > before.error / _RAPID_FALL)
    is_too_coarse = (rounds > 1) & wants_far_more
    times = program.times(variables.unknowns.free * units.unknowns.free)
    # A free horizon that has passed a break has left it between two nodes.
    has_passed_break = timing(program.task, times / times[-1], times[-1]).last_break != (
        program.timing.last_break
    )
    is_settled = (is_accurate | has_stalled | is_too_coarse) & ~has_passed_break
    is_done = is_settled | (rounds >= _MOST_ROUNDS)

    value = -cost * units.cost
    uncertainty = SAME_OPTIMUM * targets.tolerance * scale + 2 * is_done * errors.control.sum()
    is_repeat = is_good & (xp.abs(value - targets.rival) <= uncertainty * units.cost)

    is_nearby = is_good & (errors.control.sum() < _NEARBY * scale)
    higher_penalty = xp.minimum(before.penalty * _PENALTY_RISE, _MOST_PENALTY)
    return CollocationState(
        iterate=unscaled(times / times[-1], variables, units),
        units=units,
        gradient=ended.at_points.gradient * units.cost / units.unknowns.controls,
        value=value,
        scale=scale * units.cost,
        shortfall=errors.control.sum() / scale,
        error=xp.where(is_good, error, xp.inf),
        pieces=xp.where(ended.solved, wanted, 0.0),
        excess=excess,
        overshoot=errors.overshoot.max(),
        penalty=xp.where(ended.solved & ~is_feasible, higher_penalty, before.penalty),
        barrier=xp.where(is_nearby | is_flat, WARM, GUESSED),
        reach=before.reach,
        failures=failures,
        rounds=rounds,
        steps=before.steps + ended.steps,
        solved=ended.solved & ~is_flat,
        at_saddle=ended.at_saddle,
        abandoned=is_repeat,
        finished=xp.where(is_good, is_done & ~units_may_hide_errors, failures >= _MOST_FAILURES),
    )


def _with_prices_of_fixed(program: Program, ended: InteriorPointState) -> Variables:
    """The variables, with duals for the equal bounds that fix a free unknown."""
    variables = ended.iterate.variables
    balancing = xp.maximum(-SIDES * ended.at_points.free, 0.0)
    of_bounds = xp.where(program.has_choice, variables.duals.free_bounds, balancing)
    return variables._replace(duals=variables.duals._replace(free_bounds=of_bounds))


def _is_jagged(ended: InteriorPointState) -> bool:
    """Whether some control leaps up and down from knot to knot."""
    knots = ended.iterate.variables.unknowns.controls
    for changes in xp.diff(knots.reshape(-1, knots.shape[2]), axis=0).T:
        leaps = changes[xp.abs(changes) > 1]
        if (leaps[1:] * leaps[:-1] < 0).sum() >= _JAGGED_TURNS:
            return True
    return False


def _has_no_effect(program: Program, ended: InteriorPointState) -> Bool[Array, ""]:
    """Whether no control has slope or curvature. The inertia cannot tell a saddle there."""
    slopes = product(ended.at_points.gradient, program.free_directions)
    return (xp.abs(slopes) + xp.abs(ended.at_points.curvature)).sum() < _NO_EFFECT


def _sizes_in_suspect_units(
    program: Program, ended: InteriorPointState, before: CollocationState, rounds: Array
) -> tuple[Float[Array, " states"], Float[Array, ""]]:
    """Each state's size and the cost's, as a part of its unit; 1 where that unit is trusted."""

    def of_states_and_cost(units: Units) -> Array:
        return xp.append(units.unknowns.states, units.cost)

    has_fallen = of_states_and_cost(before.units) > _UNIT_FALL * of_states_and_cost(program.units)
    is_suspect = ((before.rounds == 0) | has_fallen) & (rounds < _ROUNDS_OF_SUSPICION)
    states = xp.abs(ended.iterate.variables.unknowns.states).max((0, 1))
    sizes = xp.append(states, xp.abs(ended.values.cost) + 10 * _ZERO_IN_UNITS)
    sizes = xp.where(is_suspect & (sizes > _ZERO_IN_UNITS), xp.minimum(sizes, 1.0), 1.0)
    return sizes[:-1], sizes[-1]
