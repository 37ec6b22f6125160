"""Run a policy on a problem."""

from functools import partial
from typing import Any, TypedDict, Unpack, overload

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxalloc._checks import as_numbers, is_traced
from jaxalloc._control import ControlProblem
from jaxalloc._derivatives import held
from jaxalloc._errors import InputError
from jaxalloc._integrate import integrate
from jaxalloc._interface import AbstractProblem
from jaxalloc._policies.base import Policy, PolicyFunction
from jaxalloc._policies.schedule import LinearSchedule
from jaxalloc._problem import Numbers, Problem
from jaxalloc._status import Status, raise_unless_converged
from jaxalloc._trajectory import ControlTrajectory, Trajectory

_LIMIT_SLACK = 1e-9
# A state this large is stopped: at infinity, every interval would use up all its steps.
_RUNAWAY = 1e100
# An explicit step is stable for about three times the fastest time scale, so beyond this many of
# those it may run out of steps. An implicit one takes a dense Jacobian, of so many states at most.
_STIFF, _MOST_IMPLICIT = 3e5, 2000


class _Options(TypedDict, total=False):
    times: Numbers | None
    tolerance: float
    adjoint: Any
    integrator: Any
    throw: bool


@overload
def simulate(
    problem: Problem, policy: Policy | PolicyFunction, **options: Unpack[_Options]
) -> Trajectory: ...
@overload
def simulate(
    problem: ControlProblem, policy: Any, **options: Unpack[_Options]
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
) -> Trajectory | ControlTrajectory:
    """Integrate followers and revenue under a policy with diffrax, differentiably in both.

    An infinite horizon is integrated to 32/δ. From there the revenue rate is held, and
    `tail_bound` bounds the error of that.

    Args:
        problem: the platform, or a `ControlProblem`, whose state then stands for followers.
        policy: a `Policy`, or a smooth function `(time, followers, problem) -> shares`.
        times: when to sample the path; by default 65 times, dense where discounting is light.
        tolerance: the integrator's relative tolerance.
        adjoint: a diffrax adjoint. The default serves `grad`; `jacfwd` needs `ForwardMode()`.
        integrator: any diffrax solver. By default Tsit5, or Kvaerno5 where growth is stiff or,
            outside `jit`, where Tsit5 fails.
        throw: raise unless the status is `converged`. Turn it off in a batch.
    """
    problem = problem._for_jit()
    if isinstance(policy, LinearSchedule) and getattr(problem, "horizon_bounds", None):
        # A free horizon is part of the solution, and the problem holds only its first guess.
        problem = eqx.tree_at(lambda it: it.horizon, problem, policy.horizon)
    if times is not None:
        times = as_numbers("times", times).reshape(-1)
        if not is_traced(times) and not ((times >= 0) & (times < np.inf)).all():  # type: ignore
            raise InputError("times must be finite and zero or more.")
    run = partial(_simulate, problem, policy, times, jnp.asarray(tolerance, float), adjoint)
    may_switch, is_stiff = _implicit_steps(held(problem)) if integrator is None else (False, False)
    if is_traced(is_stiff):
        path = run(None, is_stiff)
    else:
        path = run(diffrax.Kvaerno5() if is_stiff else integrator, None)
        has_failed = path.status == Status.integration_failed
        if may_switch and not is_stiff and not is_traced(has_failed) and has_failed:
            path = run(diffrax.Kvaerno5(), None)
    return raise_unless_converged(path, path.status) if throw else path


@eqx.filter_jit
def _implicit_steps(problem: AbstractProblem) -> tuple[bool, Array | bool]:
    """Whether implicit steps are affordable, and whether they are needed as well."""
    is_small, rate = len(problem._start()[0]) <= _MOST_IMPLICIT, problem._stiffness()
    return is_small, is_small and rate is not None and rate * problem._end() > _STIFF


@eqx.filter_jit
def _simulate(
    problem: AbstractProblem,
    policy: Any,
    times: Array | None,
    tolerance: Array,
    adjoint: Any,
    integrator: Any,
    is_stiff: Any,
) -> Any:
    end, controls = problem._end(), len(problem._limits()[0])
    if times is None:
        times = problem._end(8.0) * jnp.linspace(0, 1, 65) ** problem._grading
    jumps = [problem._jumps()]
    if isinstance(policy, Policy):
        policy = policy.unroll(problem)  # type: ignore[arg-type]
        jumps.append(policy.switch_times(problem))
    stop = jnp.maximum(end, times.max(initial=0))
    marks = jnp.concatenate([jnp.zeros(1), end[None], times, *jumps])
    marks = jnp.where(marks > stop, stop, marks)
    order = jnp.argsort(marks)

    def controls_at(time: Array, state: Array) -> Array:
        chosen = jnp.asarray(policy(time, problem._observe(state), problem), float)
        if chosen.shape != (controls,):
            raise InputError(
                f"The policy gives {chosen.shape} shares for {controls} creators or controls."
            )
        return chosen

    # The last entry adds up any breach of the limits.
    def field(time: Array, joint: Array) -> Array:
        chosen = controls_at(time, joint[:-1])
        breach = jnp.maximum(problem._breach(jax.lax.stop_gradient(chosen)) - _LIMIT_SLACK, 0)
        rates = jnp.append(problem._field(time, joint[:-1], chosen), held(breach / end))
        return jnp.where(jnp.abs(joint).max() < _RUNAWAY, rates, 0.0)

    start, scales = problem._start()
    atol = tolerance * jnp.append(scales, 1e6)
    run = partial(
        integrate, field, jnp.append(start, 0.0), rtol=tolerance, atol=atol, adjoint=adjoint
    )
    if is_stiff is None:
        joints, fine = run(marks[order], integrator=integrator)
    else:
        # Under `vmap` a branch would run both in full, so the other is given no time to cross.
        explicit = run(jnp.where(is_stiff, 0.0, marks[order]))
        implicit = run(jnp.where(is_stiff, marks[order], 0.0), integrator=diffrax.Kvaerno5())
        joints, fine = jax.tree.map(partial(jnp.where, is_stiff), implicit, explicit)
    fine &= jnp.abs(joints).max() < _RUNAWAY
    joints = jnp.where(fine, joints[jnp.argsort(order)[1 : 2 + len(times)]], jnp.nan)
    status = Status.where(jnp.all(joints[:, -1] == 0), Status.converged, Status.infeasible_policy)
    status = Status.where(fine, status, Status.integration_failed)
    chosen = jax.vmap(controls_at)(jnp.append(end, times), joints[:, :-1])
    return problem._trajectory(times, joints[:, :-1], chosen, status)
