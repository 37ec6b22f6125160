"""Judge a round, and say how the next one begins.

In the programme's units, let J be the cost, and v the worst violation at the points. The round is
*good* if it has reached a minimum with v ≈ 0 at which the controls have some effect. With the
estimates of `errors` in each interval k, its error as a multiple of what is allowed is

    e = max(  Σ control_k / (tolerance · s),
              Σ integration_k / (accuracy · x),
              max overshoot_k / (allowed overshoot · x)  ).

Here s = max(|J|, `least_scale`), and x is the smallest state whose unit is suspect, or 1. Rounds
end at e ≤ 1, or once e stalls or asks for a finer mesh. The next round has

    ρ ← 100 ρ            if this one was solved with v > 0, since the penalty ρ was then too low;
    μ = `warm_barrier`   if this one was good and lost little, and else `guessed_barrier`.
"""

from jaxtyping import Array, Bool, Float

from jaxalloc._core.host import xp
from jaxalloc.solvers._transcription.control.collocation.errors import MeshErrors, estimate, pieces
from jaxalloc.solvers._transcription.control.collocation.interior_point import (
    InteriorPointState,
)
from jaxalloc.solvers._transcription.control.collocation.iterate import (
    unscaled,
)
from jaxalloc.solvers._transcription.control.collocation.program import (
    SIDES,
    Program,
    Units,
    Variables,
    product,
)
from jaxalloc.solvers._transcription.control.collocation.state import (
    VIOLATION,
    VIOLATION_AT_POINTS,
    CollocationState,
    Targets,
)
from jaxalloc.solvers._transcription.control.collocation.tuning import GUESS, ROUNDS
from jaxalloc.solvers._transcription.control.nodes import timing

# Of the allowed violation, this much may lie between the points.
_OVERSHOOT = VIOLATION / 2


# A state below this part of its unit is zero, and says nothing of it. The cost never counts as
# zero.
_ZERO_IN_UNITS = 1e-12


def assess(
    program: Program, ended: InteriorPointState, before: CollocationState, targets: Targets
) -> CollocationState:
    """The state after a round."""
    units = program.units
    cost = ended.values.cost
    v = _excess(program, ended)
    is_feasible = v < VIOLATION_AT_POINTS
    is_new = (before.rounds == 0) & (before.failures < ROUNDS.sides_to_try)
    is_flat = ended.solved & is_feasible & is_new & _has_no_effect(program, ended)
    is_good = ended.solved & is_feasible & ~is_flat
    rounds = xp.where(is_good, before.rounds + 1, 0)
    failures = before.failures + ~is_good

    s = xp.maximum(xp.abs(cost), ROUNDS.least_scale)
    state_sizes, cost_size = _sizes_in_suspect_units(program, ended, before, rounds)
    x = state_sizes.min()
    errors = estimate(program, ended)
    ratios = MeshErrors(
        control=errors.control / (targets.tolerance * s),
        integration=errors.integration / (targets.accuracy * x),
        overshoot=errors.overshoot / (_OVERSHOOT * x),
    )
    e = xp.stack([ratios.control.sum(), ratios.integration.sum(), ratios.overshoot.max()]).max()
    variables = _with_prices_of_fixed(program, ended)
    wanted = pieces(ratios, variables.unknowns.controls.shape[1])

    times = program.times(variables.unknowns.free * units.unknowns.free)
    is_settled = _is_accurate(e, rounds, ended, targets) | _is_futile(e, rounds, wanted, before)
    is_done = (is_settled & ~_has_passed_break(program, times)) | (rounds >= ROUNDS.most_rounds)
    cost_is_small = cost_size < ROUNDS.least_cost_in_units
    units_may_hide_errors = cost_is_small | (x < ROUNDS.least_state_in_units)

    value, loss = -cost * units.cost, errors.control.sum()
    uncertainty = ROUNDS.same_optimum * targets.tolerance * s + 2 * is_done * loss
    is_nearby = is_good & (loss < ROUNDS.nearby * s)
    higher_penalty = xp.minimum(before.penalty * ROUNDS.penalty_rise, ROUNDS.most_penalty)
    return CollocationState(
        iterate=unscaled(times / times[-1], variables, units),
        units=units,
        gradient=ended.at_points.gradient * units.cost / units.unknowns.controls,
        value=value,
        scale=s * units.cost,
        shortfall=loss / s,
        error=xp.where(is_good, e, xp.inf),
        pieces=xp.where(ended.solved, wanted, 0.0),
        excess=v,
        overshoot=errors.overshoot.max(),
        penalty=xp.where(ended.solved & ~is_feasible, higher_penalty, before.penalty),
        barrier=xp.where(is_nearby | is_flat, GUESS.warm_barrier, GUESS.guessed_barrier),
        reach=before.reach,
        failures=failures,
        rounds=rounds,
        steps=before.steps + ended.steps,
        solved=ended.solved & ~is_flat,
        at_saddle=ended.at_saddle,
        abandoned=is_good & (xp.abs(value - targets.rival) <= uncertainty * units.cost),
        finished=xp.where(
            is_good, is_done & ~units_may_hide_errors, failures >= ROUNDS.most_failures
        ),
    )


def _excess(program: Program, ended: InteriorPointState) -> Float[Array, ""]:
    """v. An equality may be missed on either side."""
    task, (path, terminal, *_) = program.task, ended.values.constraints
    terminal = xp.where(task.is_equality, xp.abs(terminal), terminal)
    path = xp.where(task.is_path_equality, xp.abs(path) * program.is_held, path)
    return xp.append(path, terminal).max(initial=0.0)


def _is_accurate(e: Array, rounds: Array, ended: InteriorPointState, targets: Targets) -> Array:
    """Whether e ≤ 1, and the rounds that place a switch or a junction have been run."""
    constraints = ended.values.constraints
    is_constant = ended.iterate.variables.unknowns.controls.shape[1] == 1
    aims_lower = is_constant & (rounds < ROUNDS.rounds_aiming_lower)
    aim = xp.where(aims_lower, ROUNDS.aim_for_constant, 1.0)
    binds = xp.append(constraints.path, constraints.control_bounds).max() > -ROUNDS.binding
    least_rounds = xp.where(targets.for_derivatives & binds, ROUNDS.rounds_for_derivatives, 0)
    return (e <= aim) & (rounds >= least_rounds)


def _is_futile(e: Array, rounds: Array, wanted: Array, before: CollocationState) -> Array:
    """Whether e has stalled, or asks for far more intervals than moving the nodes can give."""
    falls_slowly = e > xp.maximum(before.error / 2, ROUNDS.far_too_large)
    wants_far_more = wanted.sum() > 2 * len(wanted)
    return ((rounds >= ROUNDS.rounds_to_settle) & falls_slowly) | ((rounds > 1) & wants_far_more)


def _has_passed_break(program: Program, times: Array) -> Array:
    """Whether a free horizon has passed a break, which leaves that between two nodes."""
    moved = timing(program.task, times / times[-1], times[-1])
    return moved.last_break != program.timing.last_break


def _with_prices_of_fixed(program: Program, ended: InteriorPointState) -> Variables:
    """The variables, with duals for the equal bounds that fix a free unknown."""
    variables = ended.iterate.variables
    balancing = xp.maximum(-SIDES * ended.at_points.free, 0.0)
    of_bounds = xp.where(program.has_choice, variables.duals.free_bounds, balancing)
    return variables._replace(duals=variables.duals._replace(free_bounds=of_bounds))


def _has_no_effect(program: Program, ended: InteriorPointState) -> Bool[Array, ""]:
    """Whether no control has slope or curvature. The inertia cannot tell a saddle there."""
    slopes = product(ended.at_points.gradient, program.free_directions)
    return (xp.abs(slopes) + xp.abs(ended.at_points.curvature)).sum() < ROUNDS.no_effect


def _sizes_in_suspect_units(
    program: Program, ended: InteriorPointState, before: CollocationState, rounds: Array
) -> tuple[Float[Array, " states"], Float[Array, ""]]:
    """Each state's size and the cost's, as a part of its unit; 1 where that unit is trusted."""

    def of_states_and_cost(units: Units) -> Array:
        return xp.append(units.unknowns.states, units.cost)

    earlier_units = of_states_and_cost(before.units)
    has_fallen = earlier_units > ROUNDS.unit_fall * of_states_and_cost(program.units)
    is_suspect = ((before.rounds == 0) | has_fallen) & (rounds < ROUNDS.rounds_of_suspicion)
    states = xp.abs(ended.iterate.variables.unknowns.states).max((0, 1))
    sizes = xp.append(states, xp.abs(ended.values.cost) + 10 * _ZERO_IN_UNITS)
    sizes = xp.where(is_suspect & (sizes > _ZERO_IN_UNITS), xp.minimum(sizes, 1.0), 1.0)
    return sizes[:-1], sizes[-1]
