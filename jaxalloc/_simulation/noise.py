"""Run a policy on a `ControlProblem` with `diffusion`, along many random paths.

The state follows dx = f dt + σ dW, in Itô's sense. A step of Euler and Maruyama leaves a bias in
the mean NPV that is proportional to its length h. So each path is run twice on the same noise, with
steps of h and of h/2, and the bias cancels in

    NPV = 2 · NPV(h/2) − NPV(h).

See Talay and Tubaro, "Expansion of the Global Error for Numerical Schemes Solving Stochastic
Differential Equations", Stochastic Analysis and Applications (1990).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxalloc._control.problem import ControlProblem, closing_reward, diffusion_matrix
from jaxalloc._control.violations import (
    Samples,
    constraint_values,
    relative_values,
    status_under_constraints,
    worst_of_each_kind,
)
from jaxalloc._core.checks import is_traced
from jaxalloc._core.errors import InputError
from jaxalloc._core.status import Status
from jaxalloc._core.time_grid import Nodes, power_grid, subdivided, with_times
from jaxalloc._core.trajectory import ControlTrajectory, Violations
from jaxalloc._creators.policy import LIMIT_SLACK, checked_controls, switch_times_of
from jaxalloc._simulation.integrate import INSET
from jaxalloc._simulation.switches import may_switch, warn_of_switches
from jaxalloc._simulation.tuning import RANDOM_PATHS

_Run = TypeVar("_Run")

# The standard error is then 3 % of the paths' own spread.
DEFAULT_PATHS = 1024


class NoisyRun(NamedTuple):
    """A trajectory, with what a caller needs to judge it.

    Attributes:
        trajectory: what `simulate` returns.
        relative_violations: its violations, as fractions of the constraints' sizes.
        needs_more_steps: whether shorter steps would change the NPV.
    """

    trajectory: ControlTrajectory
    relative_violations: Violations
    needs_more_steps: Bool[Array, ""]


class _OnePath(NamedTuple):
    """One draw of the noise. `largest_reward` is the most that is ever won or lost so far."""

    npv: Float[Array, ""]
    difference: Float[Array, ""]
    largest_reward: Float[Array, ""]
    states: Float[Array, "times states"]
    controls: Float[Array, "times controls"]
    breach: Float[Array, ""]
    violations: Violations
    relative_violations: Violations


def simulate_with_noise(
    problem: ControlProblem,
    policy: Any,
    key: PRNGKeyArray | None,
    *,
    paths: int,
    time_steps: int | None,
    times: Array | None,
    integrator: Any,
) -> ControlTrajectory:
    """`simulate` for a problem with noise. Outside `jit` it finds the time steps that it needs."""
    if key is None:
        raise InputError(
            "The problem has a diffusion, so its paths are random. Give a key, such as "
            "key=jax.random.key(0)."
        )
    require_counts(paths=paths, time_steps=time_steps)
    if integrator is not None and not isinstance(integrator, diffrax.AbstractItoSolver):
        raise InputError(
            f"integrator is {type(integrator).__name__}, which does not solve Itô's equation. "
            "Leave it out, or give diffrax.ItoMilstein()."
        )
    end = last_time(problem)
    if times is not None and not is_traced(times, end) and np.any(times > end):
        raise InputError(f"times go past {float(end):g}, where the random paths end.")

    def run(steps: int) -> NoisyRun:
        return run_paths(problem, policy, key, paths, steps, times, integrator)

    found = with_enough_time_steps(run)[0] if time_steps is None else run(time_steps)
    return found.trajectory


def with_enough_time_steps(run: Callable[[int], _Run]) -> tuple[_Run, int]:
    """The first run that no longer `needs_more_steps` as they double, and their number."""
    steps = RANDOM_PATHS.first_time_steps
    while True:
        found = run(steps)
        needs_more = found.needs_more_steps  # type: ignore[attr-defined]
        if steps == doubled(steps) or is_traced(needs_more) or not needs_more.any():
            return found, steps
        steps = doubled(steps)


def doubled(time_steps: int) -> int:
    """Twice as many time steps, up to the most."""
    return min(2 * time_steps, RANDOM_PATHS.most_time_steps)


def require_counts(**counts: int | None) -> None:
    """Refuse a number of paths or steps that gives no standard error, or no grid."""
    for name, count in counts.items():
        if count is not None and not (isinstance(count, int | np.integer) and count >= 2):
            raise InputError(f"{name} is {count!r}; give a whole number from 2.")


def last_time(problem: ControlProblem) -> Float[Array, ""]:
    """Where the random paths end."""
    return problem._end(RANDOM_PATHS.span)


def time_grid(problem: ControlProblem, intervals: int) -> Nodes:
    """Times from 0 to the end of the random paths."""
    grading = RANDOM_PATHS.endless_grading if problem.horizon is None else 1
    return power_grid(last_time(problem), intervals, grading)


@eqx.filter_jit
def run_paths(
    problem: ControlProblem,
    policy: Any,
    key: PRNGKeyArray,
    paths: int,
    time_steps: int,
    times: Array | None,
    integrator: Any = None,
) -> NoisyRun:
    """The mean NPV over some paths, on a given number of steps."""
    policy, switch_times = switch_times_of(policy, problem)
    jumps = jnp.concatenate([problem._jumps(), switch_times])
    nodes = with_times(time_grid(problem, time_steps), jumps)
    sampled = time_grid(problem, RANDOM_PATHS.sampled_intervals) if times is None else times

    def controls_at(time: Array, state: Array) -> Array:
        return checked_controls(policy, time, state, problem)

    def one_path(key: PRNGKeyArray) -> _OnePath:
        return _run_twice(problem, controls_at, nodes, sampled, key, integrator or diffrax.Euler())

    each = _map_in_batches(one_path, key, paths)
    if may_switch(problem, policy):
        warn_of_switches(problem, policy, sampled, each.states[: RANDOM_PATHS.paths_for_switches])
    npv = each.npv.mean()
    violations, relative = jax.tree.map(
        lambda by_path: by_path.max(0), (each.violations, each.relative_violations)
    )

    by_chance = RANDOM_PATHS.chance * _standard_error(each.difference)
    sure_difference = jnp.abs(each.difference.mean()) - by_chance
    # Steps that are too long for stable dynamics give huge rewards of either sign, in one run only.
    reward_size = each.largest_reward.mean()
    is_unstable = ~(jnp.abs(each.difference).mean() <= reward_size)
    is_too_coarse = is_unstable | (sure_difference > RANDOM_PATHS.most_difference * reward_size)
    succeeded = jnp.isfinite(npv) & ~is_too_coarse

    keeps_limits = each.breach.max() <= LIMIT_SLACK
    status = Status.where(keeps_limits, Status.converged, Status.infeasible_policy)
    status = Status.where(succeeded, status, Status.integration_failed)
    trajectory = ControlTrajectory(
        times=sampled,
        states=each.states,
        shares=each.controls,
        npv=jnp.where(succeeded, npv, jnp.nan),
        status=status_under_constraints(status, worst_of_each_kind(relative)),
        violations=violations,
        standard_error=jax.lax.stop_gradient(_standard_error(each.npv)),
        path_npvs=jnp.where(succeeded, each.npv, jnp.nan),
    )
    return NoisyRun(
        trajectory=trajectory,
        relative_violations=relative,
        needs_more_steps=~succeeded
        | (sure_difference > RANDOM_PATHS.aimed_difference * reward_size),
    )


def _map_in_batches(
    one_path: Callable[[PRNGKeyArray], _OnePath], key: PRNGKeyArray, paths: int
) -> _OnePath:
    """Run batches of one size. `lax.map` would compile a remainder too, and fails on empty rows."""
    batches = math.ceil(paths / RANDOM_PATHS.paths_at_once)
    size = math.ceil(paths / batches)
    found = jax.lax.map(jax.vmap(one_path), jax.random.split(key, (batches, size)))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:paths], found)


def _standard_error(values: Float[Array, " paths"]) -> Float[Array, ""]:
    return jax.lax.stop_gradient(values).std(ddof=1) / np.sqrt(len(values))


def _run_twice(
    problem: ControlProblem,
    controls_at: Callable[[Array, Array], Array],
    nodes: Nodes,
    sampled: Array,
    key: PRNGKeyArray,
    integrator: Any,
) -> _OnePath:
    """One path on the nodes, and again on steps half as long."""
    halves = subdivided(nodes, np.array([0.0, 0.5]))
    lengths = jnp.diff(halves)
    arguments = (problem, nodes[0], problem.initial_state, problem.min_share)
    noises = jax.eval_shape(diffusion_matrix, *arguments).shape[1]
    # The root has no derivative at an empty step, which a breakpoint on a node makes.
    deviations = jnp.where(lengths > 0, jnp.sqrt(jnp.where(lengths > 0, lengths, 1.0)), 0.0)
    increments = deviations[:, None] * jax.random.normal(key, (len(lengths), noises))

    def npv_of(integrated: Array) -> Array:
        end, state = nodes[-1], integrated[-1, :-1]
        return integrated[-1, -1] + closing_reward(problem, end, state, controls_at(end, state))

    coarse = _integrate(problem, controls_at, nodes, increments[::2] + increments[1::2], integrator)
    fine = _integrate(problem, controls_at, halves, increments, integrator)
    fine_npv, coarse_npv = npv_of(fine), npv_of(coarse)

    states = fine[:, :-1]
    begins = _just_after(halves[:-1], halves[-1])
    controls = jax.vmap(controls_at)(begins, states[:-1])
    samples = Samples(times=begins, states=states[:-1], controls=controls, last_state=states[-1])
    at_sampled = jax.vmap(lambda row: jnp.interp(sampled, halves, row), 1, 1)(states)
    return _OnePath(
        npv=2 * fine_npv - coarse_npv,
        difference=fine_npv - coarse_npv,
        largest_reward=jnp.maximum(jnp.abs(fine[:, -1]).max(), jnp.abs(fine_npv)),
        states=at_sampled,
        controls=jax.vmap(controls_at)(sampled, at_sampled),
        breach=jax.vmap(problem._breach)(controls).max(),
        violations=constraint_values(problem, samples).worst(),
        relative_violations=relative_values(problem, samples).worst(),
    )


def _just_after(times: Array, end: Array) -> Array:
    """Times at which a function that jumps at `times` has its later value, up to the end."""
    return jnp.minimum(times + INSET * end, end)


def _integrate(
    problem: ControlProblem,
    controls_at: Callable[[Array, Array], Array],
    nodes: Nodes,
    increments: Float[Array, "steps noises"],
    integrator: Any,
) -> Float[Array, "nodes integrated"]:
    """The state and the reward so far at each node, given the Brownian motion's increments."""

    def drift(time: Any, integrated: Array, _: None) -> Array:
        time = _just_after(time, nodes[-1])
        return problem._field(time, integrated, controls_at(time, integrated[:-1]))

    def diffusion(time: Any, integrated: Array, _: None) -> Array:
        time, state = _just_after(time, nodes[-1]), integrated[:-1]
        of_state = diffusion_matrix(problem, time, state, controls_at(time, state))
        # The last row is the reward's, which has no noise of its own.
        return jnp.pad(of_state, ((0, 1), (0, 0)))

    # The steps are taken one by one, since `diffeqsolve` allows no empty one, and a scan can be
    # differentiated in both modes.
    def step(integrated: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        begin, end, increment = row
        noise = diffrax.ControlTerm(diffusion, lambda t0, t1: increment)
        terms: Any = diffrax.MultiTerm(diffrax.ODETerm(drift), noise)
        memory = integrator.init(terms, begin, end, integrated, None)
        after, *_ = integrator.step(terms, begin, end, integrated, None, memory, made_jump=False)
        return after, after

    start, _ = problem._start()
    _, later = jax.lax.scan(jax.checkpoint(step), start, (nodes[:-1], nodes[1:], increments))
    return jnp.concatenate([start[None], later])
