"""Rounds of collocation with a fixed number of intervals.

A round moves the nodes, measures the units anew, and lets `interior_point` follow the minima of

    cost + ρ Σ excess − μ Σ log(slack)

while the barrier parameter μ falls from μ_first to

    μ_last = a thousandth of the allowed loss, which is tolerance · scale.

`assessment` then judges it, and sets μ_first and the penalty ρ for the next. Where that one begins
depends on how this one has ended:

    good                        where it ended, with its multipliers;
    infeasible, or at a saddle  there too, with nudged controls;
    lost                        at rest, with μ_first = 1, 10 and 0.1 in turn.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from jaxalloc._core.host import xp
from jaxalloc.solvers._transcription.control.collocation.assessment import assess
from jaxalloc.solvers._transcription.control.collocation.barrier import barrier_terms
from jaxalloc.solvers._transcription.control.collocation.guess import at_rest, inside_bounds
from jaxalloc.solvers._transcription.control.collocation.interior_point import (
    InteriorPointState,
    minimise,
)
from jaxalloc.solvers._transcription.control.collocation.iterate import (
    remesh,
    scaled,
)
from jaxalloc.solvers._transcription.control.collocation.program import (
    Program,
    Variables,
)
from jaxalloc.solvers._transcription.control.collocation.scaling import measure_units
from jaxalloc.solvers._transcription.control.collocation.state import (
    VIOLATION,
    CollocationState,
    Targets,
)
from jaxalloc.solvers._transcription.control.collocation.tuning import GUESS, ROUNDS
from jaxalloc.solvers._transcription.control.free import (
    final_time,
)
from jaxalloc.solvers._transcription.control.task import Task

# Called with the state so far, as a round begins and now and then during a long one.
Report = Callable[[CollocationState], None]


class _Opening(NamedTuple):
    """A round's programme, its first variables, μ_first, and the failures in a row before it."""

    program: Program
    is_steerable: Bool[Array, " paths"]
    start: Variables
    mu_first: Float[Array, ""]
    failures: Int[Array, ""]


def run_rounds(
    task: Task, state: CollocationState, targets: Targets, report: Report
) -> CollocationState:
    """Run rounds until one is accurate, or more are of no use."""
    # Of earlier rounds, only that there was a good one is remembered.
    state = state._replace(finished=xp.zeros((), bool), rounds=xp.minimum(state.rounds, 1))
    while not state.finished:
        report(state)
        state = _round(task, state, targets, report)
    return state


def _round(
    task: Task, before: CollocationState, targets: Targets, report: Report
) -> CollocationState:
    opening = _open(task, before)
    is_on_trial = (targets.trial_steps != 0) & (before.rounds == 0)
    max_steps = targets.max_steps - before.steps
    max_steps = xp.where(is_on_trial, xp.minimum(max_steps, targets.trial_steps), max_steps)
    ended, reach = _solve(opening, before, targets.tolerance, max_steps, report)

    # Most further starts lead straight back to the rival, and then their errors are of no interest.
    value = -ended.values.cost * opening.program.units.cost
    same_optimum = ROUNDS.same_optimum * targets.tolerance * xp.abs(targets.rival)
    if xp.abs(value - targets.rival) <= same_optimum and (ended.solved or ended.at_saddle):
        return before._replace(abandoned=xp.ones((), bool), finished=xp.ones((), bool))
    after = assess(opening.program, ended, before._replace(reach=reach), targets)

    # Nothing can mend a constraint that the initial state breaks.
    at_time_zero = ended.values.constraints.path[0, 0]
    is_hopeless = at_time_zero.max(initial=0.0, where=~opening.is_steerable) > VIOLATION
    # A saddle is near a better point, which the next round's nudge may find.
    may_recover = after.at_saddle & (opening.failures == 0)
    is_abandoned = after.abandoned | (is_on_trial & (after.rounds == 0) & ~may_recover)
    is_over = is_hopeless | is_abandoned | (after.steps >= targets.max_steps)
    return after._replace(finished=after.finished | is_over, abandoned=is_abandoned)


def _open(task: Task, before: CollocationState) -> _Opening:
    """Move the nodes, choose where to begin, and measure the units there."""
    problem, iterate = task.problem, before.iterate
    if before.steps > 0:
        iterate = remesh(task, iterate, before.pieces, len(before.pieces))
    was_good = before.rounds > 0
    failures = before.failures * ~was_good

    is_lost = ~before.solved & ~before.at_saddle
    has_collapsed = final_time(problem, iterate.unknowns.free) < ROUNDS.collapsed * problem._end()
    has_failed_often = failures == ROUNDS.failures_before_rest
    restarts = (failures > 0) & (is_lost | has_collapsed | has_failed_often)
    unknowns = at_rest(problem, iterate.unknowns) if restarts else iterate.unknowns
    mu_at_rest = GUESS.cold_barrier * 10.0 ** (failures % 3 - 1)
    mu_first = xp.where(
        restarts & (before.barrier > GUESS.warm_barrier), mu_at_rest, before.barrier
    )

    earlier_units = jax.tree.map(lambda unit: unit * was_good, before.units.unknowns)
    mesh = Program.on(task, iterate.nodes, unknowns.free)
    units, is_steerable = measure_units(mesh, unknowns, earlier_units)
    program = mesh._replace(units=units)
    unknowns, costates, duals = scaled(iterate._replace(unknowns=unknowns), units)
    keeps_multipliers = before.solved & ~restarts
    start = Variables(
        unknowns=inside_bounds(program, unknowns, mu_first, failures),
        costates=keeps_multipliers * costates,
        duals=jax.tree.map(lambda dual: keeps_multipliers * dual, duals),
    )
    return _Opening(program, is_steerable, start, mu_first, failures)


def _solve(
    opening: _Opening, before: CollocationState, tolerance: float, max_steps: Array, report: Report
) -> tuple[InteriorPointState, Array]:
    """Where the interior-point method ends, and the reach of the steps that took it there."""
    program, is_steerable, start, mu_first, _ = opening
    scale = xp.where(before.scale > 0, before.scale / program.units.cost, 1.0)
    scale = xp.clip(scale, ROUNDS.least_scale, 1.0)
    mu_last = xp.clip(ROUNDS.last_barrier * tolerance * scale, *ROUNDS.last_barrier_range)
    terms = barrier_terms(program, start.unknowns.controls.shape[1], is_steerable, before.penalty)

    def tell(steps: Array) -> None:
        report(before._replace(steps=before.steps + steps))

    def run(reach: Array) -> InteriorPointState:
        return minimise(program, terms, start, mu_first, mu_last, max_steps, reach, tell)

    ended = run(before.reach)
    if before.reach > ROUNDS.cautious_reach and ended.solved and _is_jagged(ended):
        reach = xp.asarray(ROUNDS.cautious_reach)
        cautious = run(reach)
        # Some optima are jagged, as under a table of prices, and then caution changes nothing.
        if cautious.solved and not _is_jagged(cautious):
            return cautious, reach
    return ended, before.reach


def _is_jagged(ended: InteriorPointState) -> bool:
    """Whether some control leaps up and down from knot to knot."""
    knots = ended.iterate.variables.unknowns.controls
    for changes in xp.diff(knots.reshape(-1, knots.shape[2]), axis=0).T:
        leaps = changes[xp.abs(changes) > 1]
        if (leaps[1:] * leaps[:-1] < 0).sum() >= ROUNDS.jagged_turns:
            return True
    return False
