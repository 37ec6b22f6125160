"""Solve, estimate the errors, move the nodes, and solve again, with a fixed number of intervals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxalloc._control import ControlProblem
from jaxalloc.solvers._compiling import compiled
from jaxalloc.solvers._transcription.collocation.errors import Errors, estimate, pieces
from jaxalloc.solvers._transcription.collocation.guess import plain_controls
from jaxalloc.solvers._transcription.collocation.interior_point import (
    Outcome,
    barrier_terms,
    choose,
    minimise,
)
from jaxalloc.solvers._transcription.collocation.path import Path, remesh, scaled, unscaled
from jaxalloc.solvers._transcription.collocation.program import (
    Program,
    Sizes,
    Unknowns,
    product,
)
from jaxalloc.solvers._transcription.collocation.scaling import measure_sizes

VIOLATION = 1e-6  # the most that a solution may break a scaled constraint by
# The first barrier: from nothing, from the user's guess, and from a solution nearby.
COLD, GUESSED, WARM = 1.0, 1e-3, 1e-5
PENALTY, _MOST_PENALTY = 1e3, 1e7
_ROUNDS, _FAILURES = 8, 6


class Targets(NamedTuple):
    """What the shortfall, the integration's estimated error and the count of steps may be."""

    tolerance: Float[ArrayLike, ""]
    accuracy: Float[ArrayLike, ""]
    max_steps: Int[ArrayLike, ""]


class Search(NamedTuple):
    """The state of the search, after a round.

    Attributes:
        path: the last iterate.
        sizes: the units that it was found in.
        slopes: the Lagrangian's gradient in the controls at each point.
        value: its NPV by collocation.
        scale: what the tolerance is a fraction of.
        shortfall: the estimated loss to the mesh, as that fraction.
        error: the largest of the mesh's errors, as a multiple of what is allowed.
        pieces: into how many pieces each interval should be cut; all 0 to leave the mesh.
        excess: the worst scaled violation at the points.
        penalty: the cost of a unit of that.
        barrier: the first barrier of the next round.
        failures: how many rounds have ended unsolved or infeasible.
        rounds: how many have not, with this number of intervals.
        steps: Newton's steps in all.
        solved: whether the last round ended at a local minimum.
        at_saddle: whether it ended at a saddle.
        finished: whether more rounds with this number of intervals are of no use.
    """

    path: Path
    sizes: Sizes
    slopes: Float[Array, "intervals points controls"]
    value: Float[Array, ""]
    scale: Float[Array, ""]
    shortfall: Float[Array, ""]
    error: Float[Array, ""]
    pieces: Float[Array, " intervals"]
    excess: Float[Array, ""]
    penalty: Float[Array, ""]
    barrier: Float[Array, ""]
    failures: Int[Array, ""]
    rounds: Int[Array, ""]
    steps: Int[Array, ""]
    solved: Bool[Array, ""]
    at_saddle: Bool[Array, ""]
    finished: Bool[Array, ""]


@compiled
def refine(problem: ControlProblem, search: Search, targets: Targets) -> Search:
    """Run rounds until one is accurate, or more are of no use."""
    return jax.lax.while_loop(
        lambda search: ~search.finished,
        lambda search: _round(problem, search, targets),
        search._replace(finished=jnp.zeros((), bool), rounds=jnp.minimum(search.rounds, 1)),
    )


def _round(problem: ControlProblem, search: Search, targets: Targets) -> Search:
    intervals, knots, _ = search.path.unknowns.controls.shape
    nodes, unknowns, costates, duals = remesh(problem, search.path, search.pieces, intervals)
    failures = search.failures * (search.rounds == 0)

    # A path that leads nowhere is given up for one that stays at the initial state.
    collapsed = (unknowns.horizon < 1e-4 * problem._end()).any()
    afresh = (failures > 0) & (~search.solved & ~search.at_saddle | collapsed | (failures == 3))
    still = Unknowns(
        jnp.broadcast_to(plain_controls(problem), unknowns.controls.shape),
        jnp.broadcast_to(problem.initial_state, unknowns.states.shape),
        jnp.full_like(unknowns.horizon, problem._end()),
    )
    unknowns = choose(afresh, still, unknowns)
    barrier = jnp.where(
        afresh & (search.barrier > WARM), COLD * 10.0 ** (failures % 3 - 1), search.barrier
    )

    earlier = jax.tree.map(lambda unit: unit * (search.rounds > 0), search.sizes.unknowns)
    sizes, steerable = measure_sizes(problem, nodes, unknowns, earlier)
    program = Program(problem, nodes, sizes)
    unknowns, *multipliers = scaled(Path(nodes, unknowns, costates, duals), sizes)
    costates, duals = jax.tree.map(lambda one: (search.solved & ~afresh) * one, multipliers)
    start = (_inside(program, unknowns, barrier, failures), costates, duals)
    part = jnp.clip(jnp.where(search.scale > 0, search.scale / sizes.cost, 1.0), 1e-2, 1.0)
    outcome = minimise(
        program,
        barrier_terms(program, knots, steerable, search.penalty),
        start,
        (barrier, jnp.clip(1e-3 * targets.tolerance * part, 1e-12, 1e-8)),
        targets.max_steps - search.steps,
    )
    path = unscaled(nodes, outcome.iterate[:3], sizes)
    after = _assess(program, outcome, search._replace(path=path), targets)
    # Nothing can mend a constraint that the initial state breaks.
    is_hopeless = outcome.values[2].path[0, 0].max(initial=0.0, where=~steerable) > VIOLATION
    return after._replace(
        finished=after.finished | is_hopeless | (after.steps >= targets.max_steps)
    )


def _assess(program: Program, outcome: Outcome, search: Search, targets: Targets) -> Search:
    """The search after a round: its errors, and how the next one should start."""
    sizes, unknowns, (cost, _, rows) = program.sizes, outcome.iterate.unknowns, outcome.values
    intervals, knots, _ = unknowns.controls.shape
    terminal = jnp.where(program.equalities, jnp.abs(rows.terminal), rows.terminal)
    excess = jnp.append(rows.path, terminal).max(initial=0.0)
    feasible = excess < VIOLATION / 10
    # Where no control has slope or curvature, the inertia cannot tell a minimum from a saddle of
    # higher order. The search is then repeated from either side.
    effect = jnp.abs(product(outcome.slopes, program.directions()[0])) + jnp.abs(outcome.bends)
    is_flat = (effect.sum() < 1e-6) & (search.rounds == 0) & (search.failures < 2)
    is_flat &= outcome.solved & feasible
    good = outcome.solved & feasible & ~is_flat
    rounds, failures = jnp.where(good, search.rounds + 1, 0), search.failures + ~good

    # Units that a poor guess made far too large hide errors, until a round leaves them alone.
    known = jnp.append(search.sizes.unknowns.states, search.sizes.cost)
    moving = (search.rounds == 0) | (known > 10 * jnp.append(sizes.unknowns.states, sizes.cost))
    seen = jnp.append(jnp.abs(unknowns.states).max((0, 1)), jnp.abs(cost) + 1e-11)
    seen = jnp.where(moving & (rounds < 6) & (seen > 1e-12), jnp.minimum(seen, 1.0), 1.0)
    unsure, least = (seen[-1] < 1e-2) | (seen.min() < 1e-3), seen[:-1].min()

    scale, errors = jnp.maximum(jnp.abs(cost), 1e-2), estimate(program, outcome)
    ratios = Errors(
        errors.control / (targets.tolerance * scale),
        errors.integration / (targets.accuracy * least),
        errors.overshoot / (VIOLATION / 2 * least),
    )
    error = jnp.stack(
        [ratios.control.sum(), ratios.integration.sum(), ratios.overshoot.max()]
    ).max()
    wanted = pieces(ratios, knots)
    # Constant controls place a switch less well than the estimate says, so they aim lower.
    is_met = error <= (1.0 if knots > 1 else jnp.where(rounds < 4, 0.05, 1.0))
    stalled = (rounds >= _ROUNDS) | (rounds >= 3) & (error > jnp.maximum(search.error / 2, 3))
    stalled |= (rounds >= 2) & (wanted.sum() > 2 * intervals) & (error > search.error / 100)
    is_near = good & (errors.control.sum() < 2e-3 * scale)
    raised = jnp.minimum(search.penalty * 100, _MOST_PENALTY)
    return Search(
        path=search.path,
        sizes=sizes,
        slopes=outcome.slopes * sizes.cost / sizes.unknowns.controls,
        value=-cost * sizes.cost,
        scale=scale * sizes.cost,
        shortfall=errors.control.sum() / scale,
        error=jnp.where(good, error, jnp.inf),
        pieces=jnp.where(outcome.solved, wanted, 0.0),
        excess=excess,
        penalty=jnp.where(outcome.solved & ~feasible, raised, search.penalty),
        barrier=jnp.where(is_near | is_flat, WARM, GUESSED),
        failures=failures,
        rounds=rounds,
        steps=search.steps + outcome.steps,
        solved=outcome.solved & ~is_flat,
        at_saddle=outcome.at_saddle,
        finished=jnp.where(good, (is_met | stalled) & ~unsure, failures >= _FAILURES),
    )


def _inside(program: Program, unknowns: Unknowns, barrier: Array, failures: Array) -> Unknowns:
    """Scaled unknowns strictly inside their bounds; after `failures`, nudged off any saddle."""
    problem, (low, high) = program.problem, program.limits
    margin, controls = jnp.sqrt(jnp.minimum(barrier, 0.1)) / 10, unknowns.controls
    nudged = failures > 0
    turn = np.arange(1, problem.controls + 1) * (1.0 + (failures + 1) // 2)
    waves = jnp.cos(turn**2) + jnp.cos(turn + 7 * program.nodes[:-1, None, None])
    nudge = 0.05 * nudged * (-1) ** failures * waves
    if problem.control_bounds is None:
        middle = plain_controls(problem) / program.sizes.unknowns.controls
        margin = jnp.where(nudged, 0.3, 2 * margin)
        room = jnp.where(high > low, jnp.minimum(middle - low, high - middle), 1.0).min()
        controls += margin * (middle - controls) + room * nudge @ program.directions()[0]
    else:
        inset = margin * jnp.minimum(high - low, 1.0)
        controls = jnp.clip(controls + nudge, low + inset, high - inset)
    horizon = unknowns.horizon
    if problem.horizon_bounds is not None:
        least, most = (bound / program.sizes.unknowns.horizon for bound in problem.horizon_bounds)
        inset = margin * jnp.minimum(most - least, 1.0)
        horizon = jnp.clip(horizon, least + inset, most - inset)
    return Unknowns(controls, unknowns.states, horizon)
