"""Where a search starts: from a guess, an earlier solution, a coarser mesh or another search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._control.values import (
    control_limits,
    feasible_controls,
    plain_controls,
)
from jaxalloc._core.host import xp
from jaxalloc._core.time_grid import Nodes
from jaxalloc._limits.shares import fill_best
from jaxalloc.solvers._runtime.compiling import kernel
from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.collocation.guess import at_stages, follow, sustainable
from jaxalloc.solvers._transcription.control.collocation.iterate import (
    MeshIterate,
    on_nodes,
    remesh,
)
from jaxalloc.solvers._transcription.control.collocation.program import (
    Constraints,
    Units,
    Unknowns,
)
from jaxalloc.solvers._transcription.control.collocation.state import CollocationState
from jaxalloc.solvers._transcription.control.collocation.tuning import GUESS
from jaxalloc.solvers._transcription.control.free import (
    final_time,
    free_values,
)
from jaxalloc.solvers._transcription.control.nodes import (
    through_breaks,
    with_exact_ends,
)
from jaxalloc.solvers._transcription.control.sizes import knots_of
from jaxalloc.solvers._transcription.control.solution import Multipliers
from jaxalloc.solvers._transcription.control.task import Task
from jaxalloc.solvers._transcription.mesh import graded


class WarmStart(NamedTuple):
    """An earlier solution, and the time `now` from which to take it up."""

    now: Float[Array, ""]
    nodes: Nodes
    controls: Float[Array, "intervals knots controls"]
    path: Float[Array, "intervals points states"]
    costates: Float[Array, "intervals states"]
    multipliers: Multipliers


def from_guess(task: Task, intervals: int) -> CollocationState:
    """Start from the user's guesses. By default the controls are plain, and the states follow."""
    problem = task.problem
    end = problem._end()
    nodes = through_breaks(task, graded(1.0, problem.discount_rate * end, intervals), end)
    times = nodes * end
    guess = plain_controls(problem) if problem.control_guess is None else problem.control_guess
    controls = _read(guess, times, radau.knot_places(knots_of(problem)), problem.controls)
    controls = feasible_controls(problem, controls)
    is_cold = problem.control_guess is None and problem.state_guess is None
    if is_cold:
        controls, states = sustainable(problem, times, controls)
    elif problem.state_guess is None:
        states, _ = follow(problem, times, controls)
    else:
        states = _read(problem.state_guess, times, radau.POINTS[1:], len(problem.initial_state))
    unknowns = Unknowns(
        controls=controls, states=states, free=free_values(problem, end, problem.initial_state)
    )
    return _before_any_round(
        task, nodes, unknowns, GUESS.cold_barrier if is_cold else GUESS.guessed_barrier
    )


def from_afar(task: Task, found: MeshIterate, number: int, intervals: int) -> CollocationState:
    """Start far from the controls that were found, on a mesh like theirs.

    Start 1 has all controls low and start 2 has them high; later ones mix the two, and change over
    time. Shares cannot all be low, so start 1 favours the last ones and start 2 the first.
    """
    problem = task.problem
    end = final_time(problem, found.unknowns.free)
    nodes = through_breaks(task, found.nodes[:: (len(found.nodes) - 1) // intervals], end)
    order = np.arange(1.0, problem.controls + 1)
    wave = xp.cos(number * order**2 + GUESS.frequency_step * (number - 2) * nodes[:-1, None])
    leaning = xp.where(number > 2, wave, (-1) ** number / order)

    # The end of an endless mesh distorts the controls, and the discount hides that.
    discount = xp.exp(-problem.discount_rate * end * found.nodes[:-1, None])
    weights = xp.diff(found.nodes)[:, None] * discount
    means = found.unknowns.controls.mean(1)
    centre = (weights * means).sum(0) / weights.sum()
    low, high = control_limits(problem)
    if problem.control_bounds is None:
        _, bound = fill_best(leaning, low, high)
    else:
        bound = xp.where(leaning > 0, high, low)
    reach = GUESS.towards_open_side * xp.abs(discount * means).max(0)
    reach = xp.where(reach > 0, reach, 1.0)
    move = xp.where(
        xp.isfinite(bound), GUESS.towards_bound * (bound - centre), xp.sign(bound) * reach
    )
    controls = xp.repeat((centre + move)[:, None], knots_of(problem), axis=1)

    states, _ = follow(problem, nodes * end, controls)
    unknowns = Unknowns(
        controls=controls, states=states, free=free_values(problem, end, problem.initial_state)
    )
    return _before_any_round(task, nodes, unknowns, GUESS.guessed_barrier)


def from_solution(task: Task, earlier: WarmStart, intervals: int) -> CollocationState:
    """Start from what is left of an earlier solution, with its multipliers and a mesh like it."""
    problem = task.problem
    now = xp.minimum(earlier.now, GUESS.latest_resumption * earlier.nodes[-1])
    end = problem._end()
    if problem.horizon_bounds is not None:
        end = xp.clip(earlier.nodes[-1] - now, *problem.horizon_bounds)
    old_nodes = (earlier.nodes - now) / end
    nodes = through_breaks(task, _like(old_nodes, problem.discount_rate * end, intervals), end)

    # A solution's costates are gains in the money of their time; the programme's are costs today.
    costates = at_stages(xp.nan_to_num(earlier.costates))
    old_stages = old_nodes[:-1, None] + xp.diff(old_nodes)[:, None] * radau.POINTS[1:]
    costates = -costates * xp.exp(-problem.discount_rate * end * old_stages)[..., None]
    weights = radau.knot_weights(radau.knot_places(knots_of(problem)), earlier.controls.shape[1])
    controls = weights @ earlier.controls
    unknowns = Unknowns(
        controls=feasible_controls(problem, controls),
        states=earlier.path[:, 1:],
        free=free_values(problem, end, earlier.path[0, 0]),
    )
    resumed_state = _before_any_round(task, old_nodes, unknowns, GUESS.warm_barrier)
    old = resumed_state.iterate._replace(costates=costates)
    iterate = on_nodes(earlier.path[0, 0], old, nodes)

    prices = earlier.multipliers
    terminal = xp.concatenate(
        [prices.terminal_equality, prices.terminal_inequality, prices.boundary_equality]
    )
    if terminal.shape == task.is_equality.shape:
        duals = iterate.duals._replace(terminal=xp.nan_to_num(terminal))
        iterate = iterate._replace(duals=duals)
    state = _before_any_round(task, nodes, iterate.unknowns, GUESS.warm_barrier)
    # A round keeps the multipliers only of a solved state.
    return state._replace(iterate=iterate, solved=xp.ones((), bool))


def on_finer_mesh(task: Task, state: CollocationState, intervals: int) -> CollocationState:
    """Go on with the same search, with more intervals."""
    return state._replace(
        iterate=remesh(task, state.iterate, state.pieces, intervals),
        gradient=xp.zeros((intervals, *state.gradient.shape[1:])),
        pieces=xp.zeros(intervals),
        error=xp.full((), xp.inf, float),
    )


def from_failure(task: Task, failed: CollocationState, true_states: Array) -> CollocationState:
    """Begin again from a failed search's controls, with the states that they lead to at its nodes.

    Newton's method can lose stiff dynamics from a path that is far from obeying them.
    """
    unknowns = failed.iterate.unknowns._replace(states=at_stages(true_states))
    state = _before_any_round(task, failed.iterate.nodes, unknowns, GUESS.guessed_barrier)
    return state._replace(steps=failed.steps)


def at_zero(task: Task, intervals: int) -> CollocationState:
    """A state of zeros, for its shapes."""
    problem = task.problem
    unknowns = Unknowns(
        controls=xp.zeros((intervals, knots_of(problem), problem.controls)),
        states=xp.zeros((intervals, radau.STAGES, len(problem.initial_state))),
        free=xp.zeros(task.free),
    )
    return _before_any_round(task, xp.linspace(0, 1, intervals + 1), unknowns, GUESS.cold_barrier)


def _like(old_nodes: Array, discount_rate: Array, intervals: int) -> Nodes:
    """Nodes from 0 to 1, about as dense as some others, which may begin and end elsewhere."""
    first = graded(1.0, discount_rate, intervals)
    times = xp.sort(xp.concatenate([first, xp.clip(old_nodes, 0.0, 1.0)]))
    by_old = xp.interp(times, old_nodes, xp.linspace(0, 1, len(old_nodes)))
    by_first = xp.interp(times, first, xp.linspace(0, 1, len(first)))
    count = by_old + GUESS.by_first_mesh * by_first
    return with_exact_ends(xp.interp(xp.linspace(count[0], count[-1], len(first)), count, times))


def _read(guess: Any, nodes: Nodes, places: np.ndarray, size: int) -> Array:
    """A guess, which is a vector or a function of time, at some places in each interval."""
    times = nodes[:-1, None] + xp.diff(nodes)[:, None] * places
    values = _at_times(guess, times) if callable(guess) else guess
    return xp.broadcast_to(values, (*times.shape, size))


@kernel
def _at_times(function: Callable[[Array], Array], times: Array) -> Array:
    def as_vector(time: Array) -> Array:
        return xp.asarray(function(time), float).reshape(-1)

    return jax.vmap(jax.vmap(as_vector))(times)


def _before_any_round(
    task: Task, nodes: Nodes, unknowns: Unknowns, barrier: float
) -> CollocationState:
    intervals, knots, controls = unknowns.controls.shape
    zero = xp.zeros(())
    no_count = xp.zeros((), int)
    false = xp.zeros((), bool)
    paths = xp.zeros(len(task.is_state_bound))
    terminals = xp.zeros(len(task.is_equality))
    duals = Constraints(
        path=xp.zeros((intervals, radau.STAGES + 1, len(paths))),
        terminal=terminals,
        control_bounds=xp.zeros((intervals, knots, 2, controls)),
        free_bounds=xp.zeros((2, len(unknowns.free))),
    )
    unknown_units = Unknowns(
        controls=xp.zeros(controls),
        states=xp.zeros(len(task.problem.initial_state)),
        free=xp.zeros_like(unknowns.free),
    )
    return CollocationState(
        iterate=MeshIterate(
            nodes=nodes, unknowns=unknowns, costates=xp.zeros_like(unknowns.states), duals=duals
        ),
        units=Units(unknowns=unknown_units, cost=zero, path=paths, terminal=terminals),
        gradient=xp.zeros((intervals, radau.STAGES + 1, controls)),
        value=zero,
        scale=zero,
        shortfall=zero,
        error=zero + xp.inf,
        pieces=xp.zeros(intervals),
        excess=zero,
        overshoot=zero,
        penalty=zero + GUESS.first_penalty,
        barrier=zero + barrier,
        reach=xp.asarray(xp.inf),
        failures=no_count,
        rounds=no_count,
        steps=no_count,
        solved=false,
        at_saddle=false,
        abandoned=false,
        finished=false,
    )
