"""What a policy earns on a batch of problems, and how it stands with their constraints."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxalloc._control.problem import is_constrained
from jaxalloc._control.violations import ConstraintValues, Samples, relative_values
from jaxalloc._core.status import Status
from jaxalloc._core.time_grid import power_grid
from jaxalloc._creators.problem import Problem
from jaxalloc._simulation.noise import run_paths, time_grid
from jaxalloc._simulation.simulate import run_policy
from jaxalloc.solvers._score import score
from jaxalloc.solvers._training.tuning import LAGRANGIAN


class Accuracy(NamedTuple):
    """How a policy is run. The first field counts without noise, and the others with it."""

    tolerance: float
    paths: int
    time_steps: int


class Performance(NamedTuple):
    """A policy on one problem, or with a leading axis on each of a batch.

    Attributes:
        npv: NaN if the policy cannot be run, or breaks the limits on its controls.
        status: that of `simulate`.
        standard_error: of the NPV; 0 without noise.
        needs_more_steps: whether the random paths should take shorter steps.
        constraints: their values on each path, as fractions of their sizes; `None` without any.
        violations: each constraint's worst over all times and paths, as the same fraction.
    """

    npv: Float[Array, ""]
    status: Status
    standard_error: Float[Array, ""]
    needs_more_steps: Bool[Array, ""]
    constraints: ConstraintValues | None
    violations: Float[Array, " constraints"]


@eqx.filter_jit
def run_batch(policy: Any, batch: Any, key: PRNGKeyArray, accuracy: Accuracy) -> Performance:
    """Run a policy on stacked problems, each with noise of its own."""
    # One after another: under vmap, every problem would take the steps of the hardest.
    return jax.lax.map(lambda row: run_one(policy, row[0], row[1], accuracy), with_keys(batch, key))


def with_keys(batch: Any, key: PRNGKeyArray) -> tuple[Any, PRNGKeyArray]:
    """Stacked problems, and a key for each."""
    return batch, jax.random.split(key, len(batch.discount_rate))


def run_one(policy: Any, problem: Any, key: PRNGKeyArray, accuracy: Accuracy) -> Performance:
    """Run a policy on one problem, differentiably."""
    # Only random paths have either.
    standard_error, needs_more_steps = jnp.zeros(()), jnp.array(False)
    if isinstance(problem, Problem):
        found = score(problem, policy, accuracy.tolerance)
        return Performance(
            npv=found.npv,
            status=found.status,
            standard_error=standard_error,
            needs_more_steps=needs_more_steps,
            constraints=None,
            violations=jnp.zeros(0),
        )

    times = _constrained_times(problem)
    if problem.diffusion is None:
        path, violations = run_policy(problem, policy, times, accuracy.tolerance)
        states, controls = path.states[None], path.shares[None]
    else:
        run = run_paths(problem, policy, key, accuracy.paths, accuracy.time_steps, times)
        path, violations, needs_more_steps = run
        states, controls = path.states, path.shares
        standard_error = jnp.asarray(path.standard_error)

    def on_one_path(states: Array, controls: Array) -> ConstraintValues:
        return relative_values(problem, Samples(times, states, controls, last_state=states[-1]))

    return Performance(
        npv=jnp.where(path.status == Status.infeasible_policy, jnp.nan, path.npv),
        status=path.status,
        standard_error=standard_error,
        needs_more_steps=needs_more_steps,
        constraints=jax.vmap(on_one_path)(states, controls) if is_constrained(problem) else None,
        violations=jnp.concatenate(violations),  # type: ignore[arg-type]
    )


def _constrained_times(problem: Any) -> Float[Array, " times"]:
    """The times at which training reads the constraints; the last is the end."""
    if problem.diffusion is None:
        nodes = power_grid(problem._end(), LAGRANGIAN.constrained_times, problem._grading)
    else:
        nodes = time_grid(problem, LAGRANGIAN.constrained_times)
    if not is_constrained(problem):
        return nodes[-1:]
    return jnp.append((nodes[:-1] + nodes[1:]) / 2, nodes[-1])
