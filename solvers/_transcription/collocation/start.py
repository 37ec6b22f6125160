"""Where a search starts: from a guess, an earlier solution, a coarser mesh or a failed search."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._control import ControlProblem, is_plain, path_values, terminal_values
from jaxalloc.solvers._transcription.collocation import radau
from jaxalloc.solvers._transcription.collocation.guess import follow, guessed_controls
from jaxalloc.solvers._transcription.collocation.path import Path, remesh
from jaxalloc.solvers._transcription.collocation.program import Rows, Sizes, Unknowns
from jaxalloc.solvers._transcription.collocation.refine import COLD, GUESSED, PENALTY, WARM, Search
from jaxalloc.solvers._transcription.control import ControlModel
from jaxalloc.solvers._transcription.control_solution import Multipliers
from jaxalloc.solvers._transcription.mesh import adapt, first_nodes


class Earlier(NamedTuple):
    """An earlier solution, with its nodes counted from now, and the length of its last interval."""

    nodes: Float[Array, " intervals+1"]
    controls: Float[Array, "intervals controls"]
    costates: Float[Array, "intervals states"]
    multipliers: Multipliers
    last_length: Float[Array, ""]


@partial(jax.jit, static_argnames="intervals")
def begin(problem: ControlProblem, earlier: Earlier | None, intervals: int) -> Search:
    """The search before its first round."""
    model, knots = ControlModel(problem), 1 if is_plain(problem) else 2
    if earlier is None:
        nodes = first_nodes(model, intervals)
        unknowns = follow(problem, nodes, partial(guessed_controls, problem), knots)
        barrier = COLD if problem.control_guess is None else GUESSED
        return _unsolved(problem, nodes / model.end, unknowns, barrier)

    starts, end = earlier.nodes[:-1], model.end
    if problem.horizon_bounds is not None:
        end = jnp.clip(starts[-1] + jnp.minimum(earlier.last_length, end), *problem.horizon_bounds)
    within = jnp.append(jnp.minimum(starts / end, 1.0), 1.0) * model.end
    fractions = adapt(model, within, 1.0 * (jnp.diff(within) > 0), intervals) / model.end
    nodes = fractions * end
    unknowns = follow(
        problem, nodes, lambda time: earlier.controls[(time >= starts[1:]).sum()], knots
    )
    search = _unsolved(problem, fractions, unknowns, WARM)
    times = nodes[:-1, None] + jnp.diff(nodes)[:, None] * radau.POINTS[1:]
    costates = jax.vmap(jnp.interp, (None, None, 1), 2)(times, starts, earlier.costates)
    costates = -jnp.nan_to_num(costates) * jnp.exp(-problem.discount_rate * times)[..., None]
    duals, known = search.path.duals, jnp.concatenate(earlier.multipliers[1:3])
    if known.shape == duals.terminal.shape:
        duals = duals._replace(terminal=jnp.nan_to_num(known))
    path = search.path._replace(costates=costates, duals=duals)
    return search._replace(path=path, solved=~search.solved)


@partial(jax.jit, static_argnames="intervals")
def grow(problem: ControlProblem, search: Search, intervals: int) -> Search:
    """The same search on a finer mesh."""
    return search._replace(
        path=remesh(problem, search.path, search.pieces, intervals),
        slopes=jnp.zeros((intervals, *search.slopes.shape[1:])),
        pieces=jnp.zeros(intervals),
        error=jnp.full((), jnp.inf, float),
    )


@jax.jit
def restore(problem: ControlProblem, search: Search, states: Array) -> Search:
    """Begin again from a failed search's controls, with the states that they lead to at its nodes.

    Newton's method can lose stiff dynamics from a path that is far from obeying them.
    """
    nodes, unknowns, *_ = search.path
    changes = jnp.diff(states, axis=0, append=states[-1:])
    between = states[:, None] + changes[:, None] * radau.POINTS[1:, None]
    afresh = _unsolved(problem, nodes, unknowns._replace(states=between), GUESSED)
    return afresh._replace(steps=search.steps)


def _unsolved(problem: ControlProblem, nodes: Array, unknowns: Unknowns, barrier: float) -> Search:
    (intervals, knots, width), state = unknowns.controls.shape, problem.initial_state
    zero, none, no = jnp.zeros(()), jnp.zeros((), int), jnp.zeros((), bool)
    paths = jnp.zeros_like(path_values(problem, zero, state, unknowns.controls[0, 0]))
    terminal = jnp.zeros_like(jnp.concatenate(terminal_values(problem, state)))
    units = Unknowns(jnp.zeros(width), jnp.zeros_like(state), jnp.zeros_like(unknowns.horizon))
    duals = Rows(
        jnp.zeros((intervals, radau.STAGES + 1, len(paths))),
        terminal,
        jnp.zeros((intervals, knots, 2, width)),
        jnp.zeros((2, len(unknowns.horizon))),
    )
    return Search(
        path=Path(nodes, unknowns, jnp.zeros_like(unknowns.states), duals),
        sizes=Sizes(units, zero, paths, terminal),
        slopes=jnp.zeros((intervals, radau.STAGES + 1, width)),
        pieces=jnp.zeros(intervals),
        error=zero + jnp.inf,
        penalty=zero + PENALTY,
        barrier=zero + barrier,
        **dict.fromkeys(("value", "scale", "shortfall", "excess"), zero),
        **dict.fromkeys(("failures", "rounds", "steps"), none),
        **dict.fromkeys(("solved", "at_saddle", "finished"), no),
    )
