"""Differentiable optimal control of creator traffic: the model."""

from typing import TYPE_CHECKING

from jaxalloc._lazy import exports

if TYPE_CHECKING:
    from ._errors import InputError as InputError
    from ._policies.schedule import Schedule as Schedule
    from ._problem import Problem as Problem
    from ._simulate import Trajectory as Trajectory
    from ._simulate import simulate as simulate
    from ._solution import Solution as Solution
    from ._status import Status as Status

_HOMES = {
    "InputError": "._errors",
    "Problem": "._problem",
    "Schedule": "._policies.schedule",
    "Solution": "._solution",
    "Status": "._status",
    "Trajectory": "._simulate",
    "simulate": "._simulate",
}
__all__ = sorted(_HOMES)
__getattr__, __dir__ = exports(__name__, _HOMES)
