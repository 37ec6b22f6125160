"""A primal-dual interior-point method with a filter line search.

It follows Wächter and Biegler (2006), *On the implementation of an interior-point filter
line-search algorithm for large-scale nonlinear programming*, with their inertia correction. In
place of a restoration phase, the path and terminal constraints are elastic (Gould, Orban and Toint
2003, *An interior-point l1-penalty method for nonlinear optimization*):

    row + slack − excess = 0,   slack > 0,   excess > 0,   at a cost of penalty · excess

The slack of an equality costs as much. Bounds have no excess, so they hold at every iterate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxalloc.solvers._transcription.collocation import newton, radau
from jaxalloc.solvers._transcription.collocation.program import Program, Rows, Unknowns

_FILTER = 16
_HALVINGS = 14
# A search is given up after so many steps, or four times as many if it has come this far.
_STEPS, _SMALL_BARRIER = 250, 1e-4
# The dual regularisation caps the diagonal of active rows, which the recursion would lose
# digits to. The least shift makes a control without effect harmless.
DUAL_SHIFT, _LEAST_SHIFT = 1e-8, 1e-9
# A larger shift at a stationary point shows negative curvature: it is a saddle.
SADDLE = 2e-6
_FEASIBLE = 2e-9
# The iterates are jammed after so many steps in a row that a bound cuts to this length.
_JAMS, _SHORT = 3, 0.03
_SIGNS = np.array([[1.0], [-1.0]])


class Iterate(NamedTuple):
    """Primal and dual variables. `slacks` and `prices` have a second row for the excesses."""

    unknowns: Unknowns
    costates: Float[Array, "intervals stages states"]
    duals: Rows
    slacks: Float[Array, "2 rows"]
    prices: Float[Array, "2 rows"]


class Outcome(NamedTuple):
    """Where the method stands.

    Attributes:
        iterate: the variables.
        values: the cost, the defects and the rows there.
        slopes: the Lagrangian's gradient in the controls at each point, without their bounds.
        bends: its second derivative in each of them.
        normals: each path constraint's gradient in them.
        decay: how fast each state's own disturbances fade, at the end of each interval.
        barrier: μ.
        shift: the last correction of the inertia that was needed.
        damping: a shift that is kept on while the line search has to shorten the steps.
        filter: pairs of infeasibility and cost that a step must improve on.
        short: how many steps in a row a bound has cut short.
        steps: how many were taken.
        solved: whether this is a local minimum of the elastic problem.
        at_saddle: whether it is stationary but no minimum.
        stuck: whether no step can be found.
    """

    iterate: Iterate
    values: tuple[Array, Array, Rows]
    slopes: Float[Array, "intervals points controls"]
    bends: Float[Array, "intervals points controls"]
    normals: Float[Array, "intervals points paths controls"]
    decay: Float[Array, "intervals states"]
    barrier: Float[Array, ""]
    shift: Float[Array, ""]
    damping: Float[Array, ""]
    filter: Float[Array, "entries 2"]
    short: Int[Array, ""]
    steps: Int[Array, ""]
    solved: Bool[Array, ""]
    at_saddle: Bool[Array, ""]
    stuck: Bool[Array, ""]


class Barrier(NamedTuple):
    """The weight of each slack's logarithm, which is 0 if it has none, and its cost a unit."""

    weights: Float[Array, "2 rows"]
    costs: Float[Array, "2 rows"]


def barrier_terms(program: Program, knots: int, steerable: Array, penalty: Array) -> Barrier:
    """Weights that make the barrier an integral over discounted time, whatever the mesh.

    `steerable` says which path constraints depend on the controls at time 0; the others are
    constants there.
    """
    volumes, (low, high) = program.volumes[:, None, None], program.limits
    path = volumes * jnp.ones((radau.STAGES + 1, len(steerable))) / (radau.STAGES + 1)
    # Unequal weights keep the central path off the symmetries, on which saddles lie.
    uneven = 1 + 0.02 * np.cos(np.arange(2 * len(low)) ** 2).reshape(2, -1)
    limits = jnp.isfinite(program.limits) * (high > low) * uneven * jnp.ones((knots, 1, 1)) / knots
    span = program.problem.horizon_bounds
    weights = Rows(
        path.at[0, 0].multiply(steerable),
        jnp.ones(len(program.sizes.terminal)),
        volumes[..., None] * limits,
        jnp.zeros((2, 0)) if span is None else jnp.isfinite(jnp.stack(span))[:, None] * 1.0,
    )
    none = Rows(*(jnp.zeros_like(rows) for rows in weights))
    elastic = _flat(none._replace(path=none.path + 1, terminal=none.terminal + 1))
    equal = _flat(none._replace(terminal=program.equalities * 1.0))
    flat = _flat(weights)
    return Barrier(jnp.stack([flat, flat * elastic]), penalty * jnp.stack([equal, elastic]))


def minimise(
    program: Program,
    terms: Barrier,
    start: tuple[Unknowns, Array, Rows],
    barriers: tuple[Array, Array],
    max_steps: ArrayLike,
) -> Outcome:
    """Lower the barrier from the first of `barriers` to the second.

    `start` holds unknowns strictly within their bounds, costates, and any known multipliers.
    """
    unknowns, costates, known = start[0], start[1], _flat(start[2])
    values = program.evaluate(unknowns)
    rows, as_rows = ravel_pytree(values[2])
    used, barrier = terms.weights > 0, barriers[0]
    equal, target = terms.costs[0] > 0, barrier * terms.weights
    # An elastic row that is violated or nearly so starts with a slack, and so off its equation.
    least = 1 / (10 / jnp.sqrt(barrier) + jnp.abs(known) / (100 * target[0]))
    slack = jnp.where(used[1], jnp.maximum(-rows, least), -rows)
    duals = jnp.where(equal, known, jnp.maximum(target[0] / slack, known))
    duals = jnp.where(used[1], jnp.clip(duals, -terms.costs[1] / 2, terms.costs[1] / 2), duals)
    duals = jnp.where(used[0], duals, 0.0)
    prices = jnp.where(used, terms.costs + _SIGNS * duals, 1.0)
    slacks = jnp.stack([jnp.where(equal, target[0] / prices[0], slack), target[1] / prices[1]])
    blank = jnp.zeros((len(costates), radau.STAGES + 1, program.problem.controls))
    iterate = Iterate(unknowns, costates, as_rows(duals), jnp.where(used, slacks, 0.0), prices)
    first = Outcome(
        iterate=iterate,
        values=values,
        normals=jnp.zeros((*values[2].path.shape, program.problem.controls)),
        decay=jnp.zeros_like(costates[:, 0]),
        barrier=barrier,
        filter=jnp.full((_FILTER, 2), jnp.inf),
        **dict.fromkeys(("slopes", "bends"), blank),
        **dict.fromkeys(("shift", "damping"), jnp.zeros(())),
        **dict.fromkeys(("short", "steps"), jnp.zeros((), int)),
        **dict.fromkeys(("solved", "at_saddle", "stuck"), jnp.zeros((), bool)),
    )

    def goes_on(now: Outcome) -> Array:
        allowed = jnp.where(now.barrier < _SMALL_BARRIER, 4 * _STEPS, _STEPS)
        return ~now.solved & ~now.stuck & (now.steps < jnp.minimum(allowed, max_steps))

    return jax.lax.while_loop(
        goes_on, lambda now: _advance(program, terms, now, barriers[1]), first
    )


def _flat(tree: Rows | Unknowns) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in tree])


def _advance(program: Program, terms: Barrier, now: Outcome, last_barrier: Array) -> Outcome:
    """One step."""
    (unknowns, costates, duals, slacks, prices), defects = now.iterate, now.values[1]
    rows, as_rows = ravel_pytree(now.values[2])
    used, first = terms.weights > 0, program.problem.controls
    found = newton.differentiate(program, unknowns, costates, duals)
    slopes = newton.gradient(program, found, costates, duals)

    infeasibility = _infeasibility(terms, now.values, slacks, program.defect_units(unknowns))
    dual_error = jnp.abs(_flat(newton.residual(program, slopes, costates, duals))).sum()
    off_centre = jnp.abs(slacks * prices - now.barrier * terms.weights).sum()
    error = jnp.maximum(dual_error, off_centre / jnp.maximum(terms.weights.sum(), 1.0))
    stationary = (now.barrier <= last_barrier) & (error <= 100 * last_barrier + 1e-8)
    stationary &= infeasibility <= 10 * _FEASIBLE
    barrier = jnp.maximum(_next_barrier(terms, now, error, infeasibility), last_barrier)

    # Eliminating the slacks and multipliers leaves each row a diagonal term and a residual.
    centred = barrier * terms.weights / prices
    inverse_diagonal = (slacks / prices).sum(0) + DUAL_SHIFT * used[1]
    diagonal = jnp.where(used[0], 1 / inverse_diagonal, 0.0)
    dual_offset = diagonal * (rows + (_SIGNS * centred).sum(0))
    pushed, diagonals = as_rows(_flat(duals) + dual_offset), as_rows(diagonal)
    pushed_slopes = newton.gradient(program, found, costates, pushed)
    downhill = newton.residual(program, pushed_slopes, costates, pushed)
    system = newton.condense(program, found, defects, downhill, diagonals)
    damping = jnp.where(stationary, 0.0, now.damping)
    horizon = diagonals.horizon.sum(0)
    tables, shift = convexify(program, unknowns, system, horizon, (now.shift, damping))
    step, costate_step = newton.substitute(program, system, tables, (downhill.horizon, horizon))
    solved = stationary & (shift <= SADDLE)
    saddle = stationary & ~solved
    descent, moved = newton.changes(program, found, step)
    dual_step = dual_offset + diagonal * _flat(moved)
    price_step = used * _SIGNS * dual_step
    slack_step = used * (centred - slacks - slacks / prices * price_step)
    # The same for a bound, but without the rounding that would let an iterate slip past it.
    slack_step = slack_step.at[0].set(jnp.where(used[1], slack_step[0], -_flat(moved) * used[0]))

    keep = jnp.maximum(0.99, 1 - jnp.maximum(barrier, 1e-4))
    longest, dual_length = (
        _to_boundary(slacks, slack_step, keep),
        _to_boundary(prices, price_step, keep),
    )
    pressure = terms.costs - barrier * terms.weights / jnp.where(used, slacks, 1.0)
    entries = jnp.where(barrier != now.barrier, jnp.inf, now.filter)
    length, values, entries = _line_search(
        program, terms, now, barrier, entries,
        (step, slack_step, descent + (pressure * slack_step).sum(), longest),
    )  # fmt: skip
    accepted = length > 0
    trial = Iterate(
        _along(unknowns, step, length),
        costates + length * costate_step,
        as_rows(_flat(duals) + dual_length * dual_step),
        slacks + length * slack_step,
        prices + dual_length * price_step,
    )
    moves = accepted & ~stationary
    iterate, values = choose(moves, (trial, values), (now.iterate, now.values))
    raised = jnp.maximum(shift, 1e-4) * jnp.where(accepted, 3.0, 30.0)
    eased = jnp.where(damping > 1e-7, damping / 10, 0.0)
    return Outcome(
        iterate,
        values,
        slopes[..., :first],
        jnp.diagonal(found.hessian, axis1=2, axis2=3)[..., :first],
        found.running[:, :, 1 + defects.shape[2] :, :first],
        -jnp.diagonal(found.running[:, -1, 1:, first:], axis1=1, axis2=2)[:, : defects.shape[2]],
        barrier,
        jnp.where(shift > _LEAST_SHIFT, shift, now.shift),
        jnp.where(length < longest / 5, raised, jnp.where(length < longest, damping, eased)),
        jnp.where(accepted, entries, jnp.inf),
        jnp.where(longest < _SHORT, now.short % _JAMS + 1, 0),
        now.steps + 1,
        solved,
        saddle,
        saddle | ~(shift < 1e12),
    )


def _next_barrier(terms: Barrier, now: Outcome, error: Array, infeasibility: Array) -> Array:
    """It falls once its problem is nearly solved, and rises where multipliers overwhelm it."""
    barrier, (_, costates, duals, *_) = now.barrier, now.iterate
    near = jnp.minimum(100 * barrier, jnp.maximum(barrier, 1.0)) + _FEASIBLE
    pressure = jnp.abs(duals.terminal).max(initial=0.0) + jnp.abs(costates).max()
    higher = jnp.clip(jnp.minimum(terms.costs.max(), pressure) / 100, barrier, 10 * barrier)
    kept = jnp.where((now.short >= _JAMS) & (infeasibility > 1e-3), higher, barrier)
    # With equalities alone there is no central path to follow.
    has_sides = ((terms.weights[0] > 0) & (terms.costs[0] == 0)).any()
    lower = jnp.minimum(barrier / 5, barrier**1.5) * (has_sides | (barrier > 0.01))
    return jnp.where(jnp.maximum(error, infeasibility) <= near, lower, kept)


def choose(condition: Array, this: Any, other: Any) -> Any:
    """`jnp.where` for whole pytrees."""
    return jax.tree.map(lambda one, two: jnp.where(condition, one, two), this, other)


def convexify(
    program: Program, at: Unknowns, system: newton.System, horizon: Array, shifts: tuple
) -> tuple[Array, Array]:
    """The factors, with the first of a rising series of shifts that gives the right inertia.

    `shifts` are the last one that was needed, and the least to try.
    """
    (last, damping), around = shifts, ((0, 0), (at.controls[0].size, len(at.horizon) + 1))
    metric = jnp.pad(program.growth(at)[:, 0] ** -2, around, constant_values=1.0)
    metric *= program.volumes[:, None]

    def attempt(held: tuple) -> tuple:
        _, _, shift = held
        again = jnp.maximum(8 * shift, jnp.where(last > 0, last / 3, 1e-6))
        shift = jnp.where(shift > 0, again, jnp.maximum(damping, _LEAST_SHIFT))
        return *newton.factorise(system, shift * metric, horizon), shift

    blank = (jnp.zeros_like(system.transition.mT), jnp.zeros((), bool), jnp.zeros(()))
    tables, _, shift = jax.lax.while_loop(lambda held: ~held[1] & (held[2] < 1e12), attempt, blank)
    return tables, shift


def _line_search(
    program: Program, terms: Barrier, now: Outcome, barrier: Array, entries: Array, move: tuple
) -> tuple[Array, tuple, Array]:
    """The length that the filter accepts, or 0; the values there; and the new filter."""
    step, slack_step, descent, longest = move
    unknowns, slacks = now.iterate.unknowns, now.iterate.slacks

    def judge(values: tuple, slacks: Array) -> Array:
        logs = terms.weights * jnp.log(jnp.where(terms.weights > 0, slacks, 1.0))
        cost = values[0] + (terms.costs * slacks - barrier * logs).sum()
        error = _infeasibility(terms, values, slacks, program.defect_units(unknowns))
        return jnp.stack([error, cost])

    error, cost = judge(now.values, slacks)
    noise = 1e-13 * (1 + jnp.abs(cost))
    margin = jnp.stack([(1 - 1e-5) * error, cost - 1e-8 * error + noise])

    def for_cost(length: Array) -> Array:
        return (error < 1e-4) & (length * jnp.maximum(-descent, 0.0) ** 2.3 > error**1.1)

    def attempt(held: tuple) -> tuple:
        length = held[0] / 2
        values = program.evaluate(_along(unknowns, step, length))
        pair = judge(values, slacks + length * slack_step)
        armijo = pair[1] <= cost + 1e-8 * length * descent + noise
        better = jnp.where(for_cost(length), armijo, (pair <= margin).any())
        allowed = (pair < entries).any(1).all() & (pair[0] < 10 * jnp.maximum(error, 1.0))
        # So near a solution, rounding decides the tests.
        trifling = (pair[0] < 10 * _FEASIBLE) & (jnp.abs(pair[1] - cost) < 1e-10)
        return length, values, (better & allowed | trifling) & jnp.isfinite(pair).all()

    length, values, accepted = jax.lax.while_loop(
        lambda held: ~held[2] & (held[0] > longest / 2**_HALVINGS),
        attempt,
        (2 * longest, now.values, jnp.zeros((), bool)),
    )
    added = jnp.concatenate([margin[None], entries[:-1]])
    return jnp.where(accepted, length, 0.0), values, jnp.where(for_cost(length), entries, added)


def _infeasibility(terms: Barrier, values: tuple, slacks: Array, units: Array) -> Array:
    _, defects, rows = values
    unmet = jnp.abs(_flat(rows) + (_SIGNS * slacks).sum(0))
    return jnp.abs(defects / units).sum() + jnp.where(terms.weights[1] > 0, unmet, 0.0).max()


def _along(unknowns: Unknowns, step: Unknowns, length: Array) -> Unknowns:
    return jax.tree.map(lambda value, change: value + length * change, unknowns, step)


def _to_boundary(values: Array, step: Array, keep: Array) -> Array:
    """The longest step, up to 1, that uses at most the fraction `keep` of any value."""
    return jnp.where(step < 0, -keep * values / step, 1.0).min(initial=1.0)
