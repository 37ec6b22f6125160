"""How a computation ended."""

import inspect
from typing import Any, TypeVar

import equinox as eqx

from jaxalloc._checks import is_traced

_Result = TypeVar("_Result")
_UNMET = (
    "The controls break `{}`. With `throw=False`, the result's `violations` say which entry fails "
    "and by how much. Ease it, or start from a `control_guess` or a policy that nearly meets it."
)


class Status(eqx.Enumeration):
    """How a computation ended. `Status[status]` is its message and remedy."""

    # Equinox turns each message into a member, which a type checker cannot see.
    converged: Any = "Converged."
    not_converged: Any = (
        "The solver stopped before it met the tolerance. The result is a schedule within its "
        "limits, and its true NPV; raise the tolerance to accept it. After `search`, give it "
        "more steps."
    )
    local_optimum: Any = (
        "The solver ended where an idle creator is worth more than a served one. The schedule is "
        "feasible but not optimal; try another tolerance or a warm start."
    )
    invalid_problem: Any = (
        "The problem holds a value that is out of range or not finite, or a growth law that the "
        "exact solver cannot follow. Build and solve it outside `jit` to be told which."
    )
    infeasible_policy: Any = (
        "The policy breaks a limit, or its shares do not sum to 1. Return controls within their "
        "`control_bounds`, or one share a creator between its floor and its cap."
    )
    integration_failed: Any = (
        "The integrator ran out of steps or met a value that is not finite. Smooth a policy that "
        "switches back and forth, raise the tolerance, or give stiff dynamics an implicit "
        "`integrator`. With noise, give more `time_steps`."
    )
    infeasible_path_inequality: Any = _UNMET.format("path_inequality")
    infeasible_terminal_equality: Any = _UNMET.format("terminal_equality")
    infeasible_terminal_inequality: Any = _UNMET.format("terminal_inequality")
    truncated: Any = (
        "The reward grows nearly as fast as the discount, or faster, so it still counts where "
        "endless time is cut off, and the NPV may be infinite. Give a horizon, or raise the "
        "discount rate."
    )


class SolverError(RuntimeError):
    """A computation did not converge. Pass `throw=False` to get its result and status."""


def status_name(status: Status) -> str:
    """A concrete status as its one word, such as "converged"."""
    return next(name for name in inspect.get_annotations(Status) if status == getattr(Status, name))


def status_message(status: Status) -> str:
    """What a concrete status means, and its remedy."""
    return Status[status]  # type: ignore[misc]


def raise_unless_converged(result: _Result, status: Status) -> _Result:
    """Pass the result on, or raise: at once for a concrete status, at run time under `jit`."""
    if is_traced(status):
        return status.error_if(result, status != Status.converged)
    if status != Status.converged:
        raise SolverError(status_message(status))
    return result
