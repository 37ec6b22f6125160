"""The unknowns that belong to no one interval: a free horizon, and then a chosen initial state."""

from jaxtyping import Array, ArrayLike, Float

from jaxalloc._control.problem import ControlProblem
from jaxalloc._core.host import xp

Free = Float[Array, " free"]


def free_values(problem: ControlProblem, horizon: ArrayLike, state: Array) -> Free:
    """Those of the two that the problem leaves free, as one vector."""
    parts = [xp.zeros(0)]
    if problem.horizon_bounds is not None:
        parts.append(xp.reshape(horizon, 1))
    if problem.initial_bounds is not None:
        parts.append(state)
    return xp.concatenate(parts)


def final_time(problem: ControlProblem, free: Free) -> Float[Array, ""]:
    """A free horizon if there is one, and else the problem's own end."""
    return problem._end() if problem.horizon_bounds is None else free[0]


def first_state(problem: ControlProblem, free: Free, given: Array | None = None) -> Array:
    """A chosen initial state if there is one, and else the `given` one or the problem's own."""
    if problem.initial_bounds is not None:
        return free[-len(problem.initial_state) :]
    return problem.initial_state if given is None else given


def free_bounds(problem: ControlProblem, shortest: ArrayLike = 0.0) -> Float[Array, "2 free"]:
    """The least and the largest values. A horizon is also no less than `shortest`."""
    soonest, latest = problem.horizon_bounds or (0.0, 0.0)
    low, high = problem.initial_bounds or (problem.initial_state,) * 2
    if problem.state_bounds is not None:
        # Unlike a maximum, this keeps the whole derivative of a bound at a tie.
        least, most = problem.state_bounds
        low, high = xp.where(least > low, least, low), xp.where(most < high, most, high)
    soonest = xp.where(xp.greater(shortest, soonest), shortest, soonest)
    return xp.stack([free_values(problem, soonest, low), free_values(problem, latest, high)])


def by_bound(problem: ControlProblem, prices: Float[Array, "2 free"]) -> dict[str, Array]:
    """The multipliers of those bounds, as fields of `Multipliers`. One that is not set has 0."""
    states = len(problem.initial_state)
    is_chosen = problem.initial_bounds is not None
    return {
        "horizon_bounds": xp.zeros(2) if problem.horizon_bounds is None else prices[:, 0],
        "initial_bounds": prices[:, -states:] if is_chosen else xp.zeros((2, states)),
    }
