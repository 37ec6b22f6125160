"""The observed runs of a model, and the unknowns that are fitted to them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._control.problem import ControlProblem
from jaxalloc._core.checks import as_numbers
from jaxalloc._core.errors import InputError, suggestion
from jaxalloc._core.jaxprs import uses_first_argument
from jaxalloc._policies.schedule import Schedule
from jaxalloc._simulation.switches import with_found_jumps

INITIAL_STATE = "initial_state"
# The name of the parameters where they are one array, and no dict.
_ALL_PARAMETERS = "parameters"


class Run(NamedTuple):
    """One observed path. A gap has a weight of 0, and `root_weights` multiply the residuals."""

    problem: ControlProblem
    policy: Any
    times: Float[Array, " times"]
    observed: Float[Array, "times outputs"]
    root_weights: Float[Array, "times outputs"]


def read_runs(problem: Any, times: Any, observed: Any, policy: Any, weights: Any) -> list[Run]:
    """One run, or one for each table of `observed`. The other arguments may be shared or lists."""
    if not _has_runs(observed):
        return [_read_run(problem, times, observed, policy, weights)]

    def each(name: str, given: Any, is_one: bool) -> list[Any]:
        if not is_one and len(given) != len(observed):
            raise InputError(f"observed has {len(observed)} runs, and {name} has {len(given)}.")
        return [given] * len(observed) if is_one else list(given)

    columns = (
        each("problem", problem, not isinstance(problem, Sequence)),
        each("times", times, np.ndim(times[0]) == 0),
        observed,
        each("policy", policy, not isinstance(policy, Sequence) or np.isscalar(policy[0])),
        each("weights", weights, not _has_runs(weights)),
    )
    return [_read_run(*row) for row in zip(*columns, strict=True)]


def first_guess(runs: list[Run], unknowns: Sequence[str]) -> dict[str, np.ndarray]:
    """Each unknown's value in the problem. Several runs have a row of the initial state each."""
    parameters = runs[0].problem._parameters
    if not isinstance(parameters, Mapping):
        parameters = {_ALL_PARAMETERS: parameters} if eqx.is_array(parameters) else {}
    starts = [run.problem.initial_state for run in runs]
    known = {**parameters, INITIAL_STATE: starts[0] if len(runs) == 1 else starts}
    if not len(unknowns):
        raise InputError(f"unknowns is empty. Name some of {', '.join(known)}.")
    for name in unknowns:
        if name not in known:
            hint = suggestion(str(name), list(known))
            raise InputError(f"{name!r} is no key of the problem's parameters. {hint}")
    return {name: as_numbers(name, known[name]) for name in unknowns}


def with_values(problem: ControlProblem, values: Mapping[str, Any], run: int) -> ControlProblem:
    """One run's problem with some values for the unknowns."""
    values = dict(values)
    if (start := values.pop(INITIAL_STATE, None)) is not None:
        problem = eqx.tree_at(lambda it: it.initial_state, problem, jnp.atleast_2d(start)[run])
    if not values:
        return problem
    given = problem.parameters
    changed = {**given, **values} if isinstance(given, Mapping) else values[_ALL_PARAMETERS]
    return eqx.tree_at(lambda it: it.parameters, problem, changed)


def _has_runs(tables: Any) -> bool:
    is_list = isinstance(tables, Sequence) or getattr(tables, "ndim", 0) == 3
    return is_list and len(tables) > 0 and np.ndim(tables[0]) == 2


def _read_run(problem: Any, times: Any, observed: Any, policy: Any, weights: Any) -> Run:
    if not isinstance(problem, ControlProblem):
        raise InputError("calibrate_model fits a ControlProblem. For creators, use calibrate.")
    if problem.diffusion is not None:
        raise InputError(
            "Least squares takes all noise to be in the observations, so its intervals would be "
            "wrong for a problem with a diffusion. Fit problem.replace(diffusion=None)."
        )
    times, observed = as_numbers("times", times), as_numbers("observed", observed)
    if times.ndim != 1 or not np.all((times >= 0) & (times < np.inf)):
        raise InputError("times must be a flat list of finite times, zero or more.")
    if observed.ndim not in (1, 2) or len(observed) != len(times):
        raise InputError(
            f"observed has shape {observed.shape}; give a row for each of the {len(times)} times. "
            "For several runs, give a list of such tables, as in [first[:, None], second[:, None]]."
        )
    if np.isinf(observed).any():
        raise InputError("observed holds infinity. Write NaN where nothing was seen.")
    weights = as_numbers("weights", 1.0 if weights is None else weights)
    if observed.ndim == 1:
        observed, weights = observed[:, None], weights.reshape(-1, 1)
    try:
        weights = np.where(np.isnan(observed), 0.0, np.broadcast_to(weights, observed.shape))
    except ValueError:
        raise InputError(
            f"weights has shape {weights.shape}; give one an output, or one an observation."
        ) from None
    if not np.all((weights >= 0) & (weights < np.inf)):
        raise InputError("weights must be finite, and zero or more.")
    policy = _as_policy(problem, policy)
    return Run(with_found_jumps(problem), policy, times, np.nan_to_num(observed), np.sqrt(weights))


def _as_policy(problem: ControlProblem, policy: Any) -> Any:
    """A policy as it is, and numbers as constant controls. `None` is for controls that are idle."""
    if callable(policy):
        return policy
    if policy is None and _uses_controls(problem):
        raise InputError("The dynamics use the controls. Give the policy that was applied.")
    controls = as_numbers("policy", 0.0 if policy is None else policy)
    if controls.shape not in ((), (problem.controls,)):
        raise InputError(
            f"policy has shape {controls.shape}; give {problem.controls} constant controls, a "
            "Schedule, or a function (time, state, problem) -> controls. For several runs, give a "
            "list of those, as in [[2.0], [1.0]]."
        )
    return Schedule([0], [controls + np.zeros(problem.controls)])


def _uses_controls(problem: ControlProblem) -> bool:
    def motion(controls: Array) -> Any:
        return problem.dynamics(jnp.zeros(()), problem.initial_state, controls, problem._parameters)

    return uses_first_argument(jax.make_jaxpr(motion)(problem.min_share).jaxpr)
