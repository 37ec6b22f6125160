"""How a computation ended."""

import inspect
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxalloc._core.checks import is_traced
from jaxalloc._core.errors import InputError, suggestion
from jaxalloc._core.host import is_on_host

_Result = TypeVar("_Result")
_UNMET = (
    "The controls break `{}`. With `throw=False`, the result's `violations` say which entry fails "
    "and by how much. Ease it, or start from a `control_guess` or a policy that nearly meets it."
)


class Status(eqx.Enumeration):
    """How a computation ended. `Status[status]` is its message and remedy.

    A status prints as its name, and compares with that too: `solution.status == "converged"`.
    """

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
    infeasible_path_equality: Any = _UNMET.format("path_equality")
    infeasible_boundary_equality: Any = _UNMET.format("boundary_equality")


class _StatusValue(type(Status.converged)):  # type: ignore[misc]
    """A member of `Status`, which also compares equal to its name, and prints as that."""

    def __eq__(self, other: Any) -> Any:
        other = _named(other) if isinstance(other, str) else other
        if is_on_host() and isinstance(other, _StatusValue):
            return np.equal(self._value, other._value)  # A hundred times as fast as JAX's.
        return super().__eq__(other)

    def __ne__(self, other: Any) -> Any:
        return super().__ne__(_named(other) if isinstance(other, str) else other)

    def __repr__(self) -> str:
        if not isinstance(self._value, np.ndarray | jax.Array) or is_traced(self):
            return "a traced status"
        return str(np.array(_NAMES)[np.asarray(self._value)])


def _named(name: str) -> Status:
    if name not in _NAMES:
        raise InputError(f"There is no status {name!r}. {suggestion(name, _NAMES)}")
    return getattr(Status, name)


def _as_value(member: Any) -> _StatusValue:
    return _StatusValue(member._value, Status)


# Equinox has no hook for the class of an enumeration's members, so they are replaced afterwards.
_NAMES = tuple(inspect.get_annotations(Status))
_plain_where = Status.where
Status.where = staticmethod(lambda *choices: _as_value(_plain_where(*choices)))  # type: ignore[assignment, method-assign]
Status._name_to_item.update({name: _as_value(getattr(Status, name)) for name in _NAMES})


class SolverError(RuntimeError):
    """A computation did not converge. Pass `throw=False` to get its result and status."""


def status_name(status: Status) -> str:
    """A concrete status as its one word, such as "converged"."""
    return str(status)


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
