"""Where a search starts: from a guess, an earlier solution, a coarser mesh or a failed search."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._control import ControlProblem, is_plain, path_values, terminal_values
from jaxalloc._time_grid import Nodes
from jaxalloc.solvers._transcription import mesh
from jaxalloc.solvers._transcription.control.collocation import radau
from jaxalloc.solvers._transcription.control.collocation.guess import follow, guessed_controls
from jaxalloc.solvers._transcription.control.collocation.iterate import MeshIterate, remesh
from jaxalloc.solvers._transcription.control.collocation.program import Constraints, Units, Unknowns
from jaxalloc.solvers._transcription.control.collocation.rounds import (
    COLD,
    FIRST_PENALTY,
    GUESSED,
    WARM,
    CollocationState,
)
from jaxalloc.solvers._transcription.control.model import ControlModel
from jaxalloc.solvers._transcription.control.solution import Multipliers


class WarmStart(NamedTuple):
    """An earlier solution, with its nodes counted from now, and the length of its last interval."""

    nodes: Nodes
    controls: Float[Array, "intervals controls"]
    costates: Float[Array, "intervals states"]
    multipliers: Multipliers
    last_length: Float[Array, ""]


@partial(jax.jit, static_argnames="intervals")
def from_guess(problem: ControlProblem, intervals: int) -> CollocationState:
    """Start from the user's guess at the controls, or from plain ones."""
    model = ControlModel(problem)
    times = mesh.first_nodes(model, intervals)
    unknowns = follow(problem, times, partial(guessed_controls, problem), _knots(problem))
    barrier = COLD if problem.control_guess is None else GUESSED
    return _before_any_round(problem, times / model.end, unknowns, barrier)


@partial(jax.jit, static_argnames="intervals")
def from_solution(problem: ControlProblem, earlier: WarmStart, intervals: int) -> CollocationState:
    """Start from an earlier solution's controls and multipliers, on a mesh like its own."""
    model = ControlModel(problem)
    starts = earlier.nodes[:-1]
    end = model.end
    if problem.horizon_bounds is not None:
        end = jnp.clip(starts[-1] + jnp.minimum(earlier.last_length, end), *problem.horizon_bounds)
    old_fractions = jnp.append(jnp.minimum(starts / end, 1.0), 1.0)
    fractions = mesh.like(model, old_fractions * model.end, intervals) / model.end
    times = fractions * end

    def controls_at(time: Array) -> Array:
        return earlier.controls[(time >= starts[1:]).sum()]

    unknowns = follow(problem, times, controls_at, _knots(problem))
    state = _before_any_round(problem, fractions, unknowns, WARM)

    # A solution's costates are gains in the money of their time; the programme's are costs today.
    stage_times = times[:-1, None] + jnp.diff(times)[:, None] * radau.POINTS[1:]
    costates = jax.vmap(jnp.interp, (None, None, 1), 2)(stage_times, starts, earlier.costates)
    costates = -jnp.nan_to_num(costates) * jnp.exp(-problem.discount_rate * stage_times)[..., None]
    duals = state.iterate.duals
    terminal = jnp.concatenate(
        [earlier.multipliers.terminal_equality, earlier.multipliers.terminal_inequality]
    )
    if terminal.shape == duals.terminal.shape:
        duals = duals._replace(terminal=jnp.nan_to_num(terminal))
    iterate = state.iterate._replace(costates=costates, duals=duals)
    # A round keeps the multipliers only of a solved state.
    return state._replace(iterate=iterate, solved=jnp.ones((), bool))


@partial(jax.jit, static_argnames="intervals")
def on_finer_mesh(
    problem: ControlProblem, state: CollocationState, intervals: int
) -> CollocationState:
    """Go on with the same search, with more intervals."""
    return state._replace(
        iterate=remesh(problem, state.iterate, state.pieces, intervals),
        gradient=jnp.zeros((intervals, *state.gradient.shape[1:])),
        pieces=jnp.zeros(intervals),
        error=jnp.full((), jnp.inf, float),
    )


@jax.jit
def from_failure(
    problem: ControlProblem, failed: CollocationState, true_states: Array
) -> CollocationState:
    """Begin again from a failed search's controls, with the states that they lead to at its nodes.

    Newton's method can lose stiff dynamics from a path that is far from obeying them.
    """
    changes = jnp.diff(true_states, axis=0, append=true_states[-1:])
    at_stages = true_states[:, None] + changes[:, None] * radau.POINTS[1:, None]
    unknowns = failed.iterate.unknowns._replace(states=at_stages)
    state = _before_any_round(problem, failed.iterate.nodes, unknowns, GUESSED)
    return state._replace(steps=failed.steps)


def _knots(problem: ControlProblem) -> int:
    """Plain shares are constant in each interval, and any other controls linear."""
    return 1 if is_plain(problem) else 2


def _before_any_round(
    problem: ControlProblem, nodes: Nodes, unknowns: Unknowns, barrier: float
) -> CollocationState:
    intervals, knots, controls = unknowns.controls.shape
    initial = problem.initial_state
    zero = jnp.zeros(())
    no_count = jnp.zeros((), int)
    false = jnp.zeros((), bool)
    paths = jnp.zeros_like(path_values(problem, zero, initial, unknowns.controls[0, 0]))
    terminals = jnp.zeros_like(jnp.concatenate(terminal_values(problem, initial)))
    duals = Constraints(
        path=jnp.zeros((intervals, radau.STAGES + 1, len(paths))),
        terminal=terminals,
        control_bounds=jnp.zeros((intervals, knots, 2, controls)),
        horizon_bounds=jnp.zeros((2, len(unknowns.horizon))),
    )
    unknown_units = Unknowns(
        controls=jnp.zeros(controls),
        states=jnp.zeros_like(initial),
        horizon=jnp.zeros_like(unknowns.horizon),
    )
    return CollocationState(
        iterate=MeshIterate(
            nodes=nodes, unknowns=unknowns, costates=jnp.zeros_like(unknowns.states), duals=duals
        ),
        units=Units(unknowns=unknown_units, cost=zero, path=paths, terminal=terminals),
        gradient=jnp.zeros((intervals, radau.STAGES + 1, controls)),
        value=zero,
        scale=zero,
        shortfall=zero,
        error=zero + jnp.inf,
        pieces=jnp.zeros(intervals),
        excess=zero,
        penalty=zero + FIRST_PENALTY,
        barrier=zero + barrier,
        failures=no_count,
        rounds=no_count,
        steps=no_count,
        solved=false,
        at_saddle=false,
        finished=false,
    )
