"""Find a problem's thresholds and kinks, and how a path lies to them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxalloc._control.problem import ControlProblem, closing_reward, rates
from jaxalloc._control.values import generic_point
from jaxalloc._core.host import on_host
from jaxalloc._core.jaxprs import may_jump
from jaxalloc._simulation.switches import crosses_jump
from jaxalloc.solvers._runtime.compiling import by_shapes, kernel
from jaxalloc.solvers._transcription.control.curves import Polynomials
from jaxalloc.solvers._transcription.control.smoothing import (
    Readings,
    Rounding,
    Roundings,
    read_switches,
)

# Off the path, a jump is looked for where one state or control is these multiples of a generic one.
_MULTIPLES = 2.0 ** np.arange(-10, 31)


class Switches(NamedTuple):
    """Roundings of zero for a problem's switches, and whether it may jump in the state."""

    unrounded: Roundings
    may_jump: bool


class Distances(NamedTuple):
    """How a path lies to the switches of one function.

    Attributes:
        farthest: the largest discounted |g|, on the path or at a generic point.
        missed_by: g where the path comes nearest to a jump that it never crosses; else 0.
    """

    farthest: Float[Array, " switches"]
    missed_by: Float[Array, " switches"]


class JumpsFound(NamedTuple):
    """Whether the dynamics or the rewards jump in the state or the controls."""

    on_path: Bool[Array, ""]
    off_path: Bool[Array, ""]


@by_shapes
def switches_of(problem: ControlProblem) -> Switches:
    """What the problem's programs show."""
    point = (np.zeros(()), np.zeros(problem.initial_state.shape), np.zeros(problem.controls))
    with on_host(False):
        shapes = jax.eval_shape(read_switches, problem, *point)
        program = jax.make_jaxpr(_rewards_and_motion)(*point, problem).jaxpr
    is_varied = [place in (1, 2) for place in range(len(program.invars))]
    unrounded = {field: Rounding(*np.zeros((2, *one.g.shape))) for field, one in shapes.items()}
    return Switches(unrounded, may_jump(program, is_varied))


@kernel
def distances_of(problem: ControlProblem, curves: Polynomials) -> dict[str, Distances]:
    """The distances for each function that has any switch."""
    state, controls = generic_point(problem)
    times = jnp.append(curves.nodes[:-1], 0.0)
    states = jnp.concatenate([curves.states[:, -1], state[None]])
    chosen = jnp.concatenate([curves.controls[:, 0], controls[None]])
    found = jax.vmap(read_switches, (None, 0, 0, 0))(problem, times, states, chosen)
    discount = jnp.exp(-problem.discount_rate * times)[:, None]

    def of_function(field: str, rows: Readings) -> Distances:
        on_path = rows.g[-2:-1] if field == "terminal_reward" else rows.g[:-1]
        nearest = jnp.clip(0.0, on_path.min(0), on_path.max(0))
        return Distances((discount * jnp.abs(rows.g)).max(0), rows.is_jump[0] * nearest)

    return {field: of_function(field, rows) for field, rows in found.items()}


@kernel
def jumps_of(problem: ControlProblem, curves: Polynomials) -> JumpsFound:
    """Look along a path, and along each state and control from a generic point."""
    size = len(problem.initial_state)
    nodes, knots, path = curves

    def jumps_between(time: Array, points: Array) -> Array:
        def read(point: Array) -> Array:
            state, controls = point[:size], point[size:]
            closing = closing_reward(problem, nodes[-1], state, controls)
            return jnp.hstack([*rates(problem, time, state, controls), closing])

        return crosses_jump(read, points)

    ends = np.array([0, -1])
    intervals = jnp.concatenate([path[:, ends], knots[:, ends]], axis=2)
    state, controls = generic_point(problem)
    factors = _MULTIPLES[:, None] ** np.eye(size + problem.controls)[:, None]
    rays = jnp.append(state, controls) * factors
    rays = rays.at[..., size:].set(jnp.clip(rays[..., size:], *problem._limits()))
    steps = jnp.stack([rays[:, :-1], rays[:, 1:]], axis=2).reshape(-1, *intervals.shape[1:])
    times = jnp.append((nodes[:-1] + nodes[1:]) / 2, jnp.full(len(steps), nodes[len(nodes) // 2]))
    found = jax.vmap(jumps_between)(times, jnp.concatenate([intervals, steps]))
    return JumpsFound(found[: len(intervals)].any(), found[len(intervals) :].any())


def _rewards_and_motion(
    time: Array, state: Array, controls: Array, problem: ControlProblem
) -> list:
    parameters = problem._parameters
    running = [one for one in (problem.dynamics, problem.reward) if one is not None]
    closing = (
        [] if problem.terminal_reward is None else [problem.terminal_reward(state, parameters)]
    )
    return [*(one(time, state, controls, parameters) for one in running), *closing]
