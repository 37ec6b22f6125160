"""Solve a problem with thresholds or kinks, by `smoothing` them less and less.

Newton's method cannot see a jump in the state, and cannot come to rest on a kink. So each smoothed
problem starts the next, until the controls stop gaining on the problem as it was given. A
threshold that the best path still misses is then moved to it, and drawn back with the path in tow.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxalloc._control.problem import ControlProblem, is_constrained
from jaxalloc._core.host import xp
from jaxalloc._core.numerics import TINY
from jaxalloc._core.status import Status
from jaxalloc.solvers._transcription.control.check import integrate_controls
from jaxalloc.solvers._transcription.control.smoothing import Rounding, Roundings, smoothed
from jaxalloc.solvers._transcription.control.solution import ControlOptimum, ControlSolution
from jaxalloc.solvers._transcription.control.switches import (
    Distances,
    JumpsFound,
    distances_of,
    jumps_of,
    switches_of,
)
from jaxalloc.solvers._transcription.control.tuning import CONTINUATION
from jaxalloc.solvers._transcription.settings import Settings

_FIRST_WIDTH = CONTINUATION.narrowing
_UNSEEN_JUMP = (
    "The dynamics or a reward jump in the state or the controls, and the solver could not smooth "
    "that jump, so better controls may exist. Write a threshold as a comparison or with "
    "`jnp.where`, or put a sigmoid in its place."
)


# A search of some problem, from an earlier solution if there is one.
Search = Callable[[ControlProblem, ControlSolution | None], tuple[ControlSolution, Any]]


class RoundedOptimum(NamedTuple):
    """A solution, what its derivatives need, and the roundings that it was found with."""

    solution: ControlSolution
    found: Any
    roundings: Roundings

    @property
    def has_converged(self) -> bool:
        """Whether the solution's status says so."""
        return bool(self.solution.status == Status.converged)


def through_switches(
    problem: ControlProblem, search: Search, settings: Settings, accepted: float
) -> RoundedOptimum:
    """The best of the plain and the smoothed optima.

    A smoothed one has converged if the loss to its widths is within the `accepted` part of it.
    """
    unrounded, may_jump = switches_of(problem)
    best = plain = RoundedOptimum(*search(problem, None), unrounded)
    # An optax optimiser's test of optimality stalls on a kink, and so passes too soon.
    is_trusted = settings.optimiser is None or not unrounded
    if plain.has_converged and is_trusted and not may_jump:
        return plain

    def gain(one: RoundedOptimum, other: RoundedOptimum) -> float:
        return _gain(one.solution.npv, other.solution.npv) / settings.tolerance

    def narrowed(
        distances: dict[str, Distances], first: ControlSolution | None
    ) -> RoundedOptimum | None:
        return _less_and_less(problem, distances, first, search, settings, accepted)

    rounded, distances = None, {}
    if unrounded:
        distances = distances_of(problem, plain.solution._curves)
        rounded = narrowed(distances, None)
    if rounded is not None and (
        not plain.has_converged or gain(rounded, plain) > CONTINUATION.same
    ):
        best = rounded
    if not may_jump:
        return best

    left = distances_of(problem, best.solution._curves) if unrounded else {}
    if any(one.missed_by.any() for one in left.values()):
        beyond = narrowed(left, _drawn_across(problem, left, search))
        if beyond is not None and _is_better(beyond, best, gain(beyond, best)):
            best = beyond

    def jumps_with(part: float) -> JumpsFound:
        return jumps_of(smoothed(problem, _rounded(distances, part)), best.solution._curves)

    is_unseen = any(jumps_with(_FIRST_WIDTH))
    if best is plain and jumps_with(0.0).on_path:
        if (
            rounded is not None
            and rounded.has_converged
            and gain(rounded, plain) > -CONTINUATION.same
        ):
            best = rounded  # Its derivatives include the jump's.
        else:
            is_unseen = True
    if is_unseen and best.has_converged:
        warnings.warn(_UNSEEN_JUMP, RuntimeWarning, stacklevel=2)
    return best


def _is_better(one: RoundedOptimum, best: RoundedOptimum, gain: float) -> bool:
    """Controls that earn more are not given up for a status."""
    alone_has_converged = one.has_converged and not best.has_converged
    return gain > CONTINUATION.same or (alone_has_converged and gain > -CONTINUATION.same)


def _rounded(distances: dict[str, Distances], width: float, shift: float = 0.0) -> Roundings:
    """Widths and shifts that are these parts of the distances."""
    return {
        field: Rounding(width * one.farthest, shift * one.missed_by)
        for field, one in distances.items()
    }


def _drawn_across(
    problem: ControlProblem, distances: dict[str, Distances], search: Search
) -> ControlSolution | None:
    """A solution beyond the thresholds that a path has missed, where crossing them pays.

    Each is shifted onto that path, and then moved back in steps that the solution can follow.
    """
    earlier = None
    for shift in CONTINUATION.shifts:
        roundings = _rounded(distances, CONTINUATION.narrowing * _FIRST_WIDTH, shift)
        solution, _ = search(smoothed(problem, roundings), earlier)
        earlier = solution if solution.status == Status.converged else earlier
    return earlier


def _less_and_less(
    problem: ControlProblem,
    distances: dict[str, Distances],
    earlier: ControlSolution | None,
    search: Search,
    settings: Settings,
    accepted: float,
) -> RoundedOptimum | None:
    """The last smoothed solution that is feasible, with its true NPV."""
    best, failures, least_npv = None, 0, 0.0
    # The widest rounding would let go of a solution that was drawn across.
    width, narrowing = 1.0 if earlier is None else _FIRST_WIDTH, CONTINUATION.narrowing
    while width > CONTINUATION.least_width and failures <= CONTINUATION.most_failures:
        roundings = _rounded(distances, narrowing * width)
        solution, found = search(smoothed(problem, roundings), earlier)
        is_solved = solution.status == Status.converged
        if is_solved:
            least_npv = least_npv or CONTINUATION.least_npv * abs(float(solution.npv))
            true, keeps_constraints = _on_true_problem(problem, solution, settings)
            gain = np.inf if best is None else _gain(true.npv, best.solution.npv, least_npv)
        if not is_solved or (keeps_constraints and gain < -accepted):
            # Newton's method has lost the path, or a switch that is now too narrow for its mesh.
            if best is not None and best.has_converged:
                break
            failures += 1
            if best is None:
                width *= narrowing
            else:
                narrowing = np.sqrt(narrowing)
            continue
        earlier, width = solution, narrowing * width
        if not keeps_constraints:
            continue
        # The loss falls at least as fast as the width, so the last gain shows what is left. But
        # controls that rest on their bounds stand still at any width, so the NPVs must meet too.
        is_near = abs(_gain(true.npv, solution.npv, least_npv)) < CONTINUATION.near
        loss = abs(gain) * narrowing / (1 - narrowing) if is_near else np.inf
        status = Status.converged if loss <= accepted else Status.not_converged
        shortfall = true.estimated_shortfall + loss
        true = dataclasses.replace(true, status=status, estimated_shortfall=shortfall)
        best = RoundedOptimum(true, found, roundings)
        if loss <= settings.tolerance:
            break
    return best


def _on_true_problem(
    problem: ControlProblem, solution: ControlSolution, settings: Settings
) -> tuple[ControlSolution, bool]:
    """The solution with what its controls do without smoothing, and whether that is feasible."""
    nodes, controls, path = solution._curves
    optimum = ControlOptimum(nodes, controls, path, solution.costates, *[None] * 5)  # type: ignore[arg-type, call-arg]
    sizes = xp.abs(path).max((0, 1))
    units = xp.append(xp.where(sizes > 0, sizes, 1.0), abs(solution.npv) or 1.0)
    true = integrate_controls(
        problem,
        optimum,
        units,
        settings.integrator,
        is_careful=True,
        is_guided=not solution.is_stable,
    )
    checked = dataclasses.replace(
        solution,
        npv=true.npv,
        states=true.states,
        violations=true.violations,
        optima=xp.append(true.npv, solution.optima[1:]),
    )
    keeps_path = true.drift < CONTINUATION.drift or not is_constrained(problem)
    return checked, bool(true.succeeded and keeps_path)


def _gain(npv: Array, other: Array, least: float = 0.0) -> float:
    """By what part of the larger one NPV is above another."""
    return float((npv - other) / (max(abs(float(npv)), abs(float(other)), least) + TINY))
