"""Run a policy on a problem."""

import dataclasses
from functools import partial
from typing import Any, TypedDict, Unpack, overload

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxalloc._control.problem import ControlProblem, is_constrained, warning_of_lost_gradient
from jaxalloc._control.violations import (
    Samples,
    constraint_values,
    relative_values,
    status_under_constraints,
    worst_of_each_kind,
)
from jaxalloc._core.checks import as_numbers, is_traced
from jaxalloc._core.derivatives import held
from jaxalloc._core.errors import InputError
from jaxalloc._core.interface import AbstractProblem
from jaxalloc._core.numerics import tree_where
from jaxalloc._core.status import Status, raise_unless_converged
from jaxalloc._core.time_grid import power_grid
from jaxalloc._core.trajectory import ControlTrajectory, Trajectory, Violations
from jaxalloc._creators.policy import (
    LIMIT_SLACK,
    Policy,
    PolicyFunction,
    checked_controls,
    switch_times_of,
)
from jaxalloc._creators.problem import Numbers, Problem
from jaxalloc._policies.schedule import LinearSchedule
from jaxalloc._simulation.integrate import integrate
from jaxalloc._simulation.noise import DEFAULT_PATHS, simulate_with_noise
from jaxalloc._simulation.switches import may_switch, warn_of_switches, with_found_jumps
from jaxalloc._simulation.tuning import SIMULATION

# The breach of the limits is only compared with zero, so its error must not steer the steps.
_BREACH_ERROR = 1e6
# A state this large is stopped: at infinity, every interval would use up all its steps.
_RUNAWAY = 1e100
# They are read this part of the whole time inside each interval, clear of the jumps.
_CHECK_INSET = 1e-10


class _SimulateOptions(TypedDict, total=False):
    times: Numbers | None
    tolerance: float
    adjoint: Any
    integrator: Any
    throw: bool
    key: PRNGKeyArray | None
    paths: int
    time_steps: int | None


@overload
def simulate(
    problem: Problem, policy: Policy | PolicyFunction, **options: Unpack[_SimulateOptions]
) -> Trajectory: ...
@overload
def simulate(
    problem: ControlProblem, policy: Any, **options: Unpack[_SimulateOptions]
) -> ControlTrajectory: ...
def simulate(  # type: ignore[misc]
    problem: AbstractProblem,
    policy: Any,
    *,
    times: Numbers | None = None,
    tolerance: float = 1e-10,
    adjoint: Any = None,
    integrator: Any = None,
    throw: bool = True,
    key: PRNGKeyArray | None = None,
    paths: int = DEFAULT_PATHS,
    time_steps: int | None = None,
) -> Trajectory | ControlTrajectory:
    """Integrate followers and revenue under a policy with diffrax, differentiably in both.

    An infinite horizon is integrated to 32/δ. From there the revenue rate is held, and
    `tail_bound` bounds the error of that. A policy that breaks a constraint gets the status that
    names it. A problem with `diffusion` is run along random paths, in fixed steps, up to 16/δ.

    Args:
        problem: the platform, or a `ControlProblem`, whose state then stands for followers.
        policy: a `Policy`, or a smooth function `(time, followers, problem) -> shares`.
        times: when to sample the path; by default 65 times, dense where discounting is light.
        tolerance: the integrator's relative tolerance.
        adjoint: a diffrax adjoint. The default serves `grad`; `jacfwd` needs `ForwardMode()`.
        integrator: any diffrax solver. By default Tsit5, or Kvaerno5 where growth is stiff or,
            outside `jit`, where Tsit5 fails.
        throw: raise unless the status is `converged`. Turn it off in a batch.
        key: for the random paths of a problem with `diffusion`. One key gives every policy the same
            noise, as long as they take the same steps.
        paths: how many of them.
        time_steps: of each. By default 128, which outside `jit` is doubled while that matters.
    """
    problem = problem._for_jit()
    if isinstance(policy, LinearSchedule) and getattr(problem, "horizon_bounds", None):
        # A free horizon is part of the solution, and the problem holds only its first guess.
        problem = eqx.tree_at(lambda it: it.horizon, problem, policy.horizon)
    if times is not None:
        times = as_numbers("times", times).reshape(-1)
        if not is_traced(times) and not ((times >= 0) & (times < np.inf)).all():  # type: ignore
            raise InputError("times must be finite and zero or more.")
    if isinstance(problem, ControlProblem):
        problem = with_found_jumps(warning_of_lost_gradient(problem))
    if isinstance(problem, ControlProblem) and problem.diffusion is not None:
        path = simulate_with_noise(
            problem,
            policy,
            key,
            paths=paths,
            time_steps=time_steps,
            times=times,  # type: ignore[arg-type]
            integrator=integrator,
        )
    else:
        path, _ = run_policy(problem, policy, times, tolerance, adjoint, integrator)
    return raise_unless_converged(path, path.status) if throw else path


def run_policy(
    problem: AbstractProblem,
    policy: Any,
    times: Any,
    tolerance: float,
    adjoint: Any = None,
    integrator: Any = None,
) -> tuple[Any, Violations | None]:
    """The trajectory without noise, and any violations as fractions of the constraints' sizes."""
    run = partial(_simulate, problem, policy, times, jnp.asarray(tolerance, float), adjoint)
    is_affordable, is_stiff = (
        _implicit_steps(held(problem)) if integrator is None else (False, False)
    )
    if is_traced(is_stiff):
        return run(integrator=None, is_stiff=is_stiff)
    path, relative = run(integrator=diffrax.Kvaerno5() if is_stiff else integrator, is_stiff=None)
    has_failed = path.status == Status.integration_failed
    if is_affordable and not is_stiff and not is_traced(has_failed) and has_failed:
        return run(integrator=diffrax.Kvaerno5(), is_stiff=None)
    return path, relative


@eqx.filter_jit
def _implicit_steps(problem: AbstractProblem) -> tuple[bool, Array | bool]:
    """Whether implicit steps are affordable, and whether they are needed as well."""
    start, _ = problem._start()
    is_affordable = len(start) <= SIMULATION.most_implicit
    fastest_rate = problem._stiffness()
    if not is_affordable or fastest_rate is None:
        return is_affordable, False
    return True, fastest_rate * problem._end() > SIMULATION.stiff


@eqx.filter_jit
def _simulate(
    problem: AbstractProblem,
    policy: Any,
    times: Array | None,
    tolerance: Array,
    adjoint: Any,
    integrator: Any,
    is_stiff: Any,
) -> tuple[Any, Violations | None]:
    """`run_policy`. `is_stiff` is `None`, or a traced choice between Tsit5 and Kvaerno5."""
    end = problem._end()
    if times is None:
        times = power_grid(
            problem._end(SIMULATION.sampled_span), SIMULATION.sampled_intervals, problem._grading
        )
    policy, switch_times = switch_times_of(policy, problem)
    stops = [problem._jumps(), switch_times]
    has_switches = isinstance(problem, ControlProblem) and may_switch(problem, policy)
    if has_switches or (isinstance(problem, ControlProblem) and is_constrained(problem)):
        stops.append(power_grid(end, SIMULATION.checked_intervals, problem._grading)[1:-1])

    # The integrator stops at time 0, the end, each sample and each jump, in order of time.
    stop = jnp.maximum(end, times.max(initial=0))
    nodes = jnp.concatenate([jnp.zeros(1), end[None], times, *stops])
    nodes = jnp.where(nodes > stop, stop, nodes)
    order = jnp.argsort(nodes)
    nodes = nodes[order]
    end_and_samples = jnp.argsort(order)[1 : 2 + len(times)]

    def controls_at(time: Array, state: Array) -> Array:
        return checked_controls(policy, time, problem._observe(state), problem)

    # The last entry adds up any breach of the limits.
    def field(time: Array, joint: Array) -> Array:
        chosen = controls_at(time, joint[:-1])
        breach = jnp.maximum(problem._breach(jax.lax.stop_gradient(chosen)) - LIMIT_SLACK, 0)
        rates = jnp.append(problem._field(time, joint[:-1], chosen), held(breach / end))
        return jnp.where(jnp.abs(joint).max() < _RUNAWAY, rates, 0.0)

    start, scales = problem._start()
    atol = tolerance * jnp.append(scales, _BREACH_ERROR)
    run = partial(
        integrate, field, jnp.append(start, 0.0), rtol=tolerance, atol=atol, adjoint=adjoint
    )
    if is_stiff is None:
        joints, succeeded = run(nodes, integrator=integrator)
    else:
        # Under `vmap` a branch would run both in full, so the other is given no time to cross.
        explicit = run(jnp.where(is_stiff, 0.0, nodes))
        implicit = run(jnp.where(is_stiff, nodes, 0.0), integrator=diffrax.Kvaerno5())
        joints, succeeded = tree_where(is_stiff, implicit, explicit)
    succeeded &= jnp.abs(joints).max() < _RUNAWAY
    joints = jnp.where(succeeded, joints, jnp.nan)

    states, breaches = joints[end_and_samples, :-1], joints[end_and_samples, -1]
    status = Status.where(jnp.all(breaches == 0), Status.converged, Status.infeasible_policy)
    status = Status.where(succeeded, status, Status.integration_failed)
    chosen = jax.vmap(controls_at)(jnp.append(end, times), states)
    path = problem._trajectory(times, states, chosen, status)
    if not isinstance(problem, ControlProblem):
        return path, None

    at_nodes = jax.vmap(problem._observe)(joints[:, :-1])
    if has_switches:
        warn_of_switches(problem, policy, nodes, at_nodes[None])
    samples = _inside_intervals(problem, policy, nodes, at_nodes, problem._observe(states[0]))
    relative = relative_values(problem, samples).worst()
    status = status_under_constraints(path.status, worst_of_each_kind(relative))
    violations = constraint_values(problem, samples).worst()
    return dataclasses.replace(path, status=status, violations=violations), relative


def _inside_intervals(
    problem: ControlProblem, policy: Any, nodes: Array, states: Array, last_state: Array
) -> Samples:
    """The path just inside both ends of each interval before the horizon."""
    end = problem._end()
    inset = _CHECK_INSET * end
    counts = (jnp.diff(nodes) > 2 * inset) & (nodes[1:] <= end)
    # An interval that does not count is replaced by the first that does.
    places = jnp.where(counts, jnp.arange(len(counts)), jnp.argmax(counts))
    times = jnp.concatenate([nodes[places] + inset, nodes[places + 1] - inset])
    states = jnp.concatenate([states[places], states[places + 1]])
    controls = jax.vmap(partial(checked_controls, policy, problem=problem))(times, states)
    return Samples(times=times, states=states, controls=controls, last_state=last_state)
