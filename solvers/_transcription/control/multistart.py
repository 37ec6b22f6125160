"""Search from several starts, and keep the best optimum.

The first start is the warm one if there is any, or the guess if there is none or it fails. Each
further start lies far from the best so far. It is on trial: it ends as soon as it fails, or has led
to the same optimum again, so it usually costs one round.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.control.collocation import start
from jaxalloc.solvers._transcription.control.collocation.state import (
    VIOLATION,
    CollocationState,
    Targets,
)
from jaxalloc.solvers._transcription.control.collocation.tuning import ROUNDS
from jaxalloc.solvers._transcription.control.search import Attempt, Collocation
from jaxalloc.solvers._transcription.control.task import Task
from jaxalloc.solvers._transcription.control.tuning import STARTS
from jaxalloc.solvers._transcription.control.verdict import Verdict
from jaxalloc.solvers._transcription.refinement import refine
from jaxalloc.solvers._transcription.settings import Integrator


class Standings(NamedTuple):
    """The search so far.

    Attributes:
        best: the best attempt.
        rival: its NPV by collocation if it has converged, and else NaN.
        optima: the NPVs of the different optima, from the best down, padded with −∞.
    """

    best: Attempt
    rival: float
    optima: np.ndarray


def best_of_starts(
    task: Task,
    warm_start: start.WarmStart | None,
    starts: int,
    targets: Targets,
    integrator: Integrator,
    progress: Progress | None,
) -> Standings:
    """The standings after all starts."""
    guess = functools.cache(functools.partial(start.from_guess, task))
    standings = Standings(best=None, rival=np.nan, optima=np.full(starts, -np.inf))  # type: ignore[arg-type]

    def search(
        first_state: Callable[[int], CollocationState], trial_steps: int, number: int = 0
    ) -> Attempt:
        def report(fraction: float, words: str) -> None:
            if progress is not None:
                progress((number + fraction) / starts, f"start {number + 1}: {words}")

        aims = targets._replace(trial_steps=trial_steps, rival=standings.rival)
        return refine(Collocation(task, first_state, aims, integrator), report)

    def from_afar(number: int, intervals: int) -> CollocationState:
        """A start away from the best optimum, or from the guess if there is none."""
        away_from = guess(intervals) if np.isnan(standings.rival) else standings.best.state
        return start.from_afar(task, away_from.iterate, number, intervals)

    if warm_start is not None:
        attempt = search(
            functools.partial(start.from_solution, task, warm_start), STARTS.trial_steps
        )
        standings = _ranked(standings, attempt, targets)
    if np.isnan(standings.rival):
        standings = standings._replace(best=None)  # type: ignore[arg-type]
        standings = _ranked(standings, search(guess, trial_steps=0), targets)
    for number in range(1, starts):
        trial_steps = (
            STARTS.patient_trial_steps if np.isnan(standings.rival) else STARTS.trial_steps
        )
        attempt = search(functools.partial(from_afar, number), trial_steps, number)
        standings = _ranked(standings, attempt, targets)
    return standings


def _ranked(so_far: Standings, attempt: Attempt, targets: Targets) -> Standings:
    """The standings with one more attempt."""
    state, verdict = attempt
    if state.abandoned:
        return so_far
    npv = verdict.true.npv
    margin = ROUNDS.same_optimum * targets.tolerance * state.scale
    is_best = so_far.best is None or _beats(verdict, so_far.best.verdict, margin)
    is_new_rival = is_best and verdict.has_converged

    error = state.shortfall * state.scale + abs(npv - state.value)
    is_clearly_worse = so_far.rival - npv > STARTS.clearly_worse * error and state.rounds > 0
    is_optimum = verdict.has_converged or (
        is_clearly_worse and verdict.violation < STARTS.roughly_feasible
    )
    resolution = margin + STARTS.clearly_worse * error
    is_new = is_optimum and (np.abs(so_far.optima - npv) > resolution).all()
    optima = so_far.optima
    if is_new or is_new_rival:
        optima = -np.sort(-np.append(optima, npv))[:-1]
    return Standings(
        best=attempt if is_best else so_far.best,
        rival=float(state.value) if is_new_rival else so_far.rival,
        optima=optima,
    )


def _beats(verdict: Verdict, best: Verdict, margin: Array) -> bool:
    if not verdict.has_converged:
        return False
    if best.has_converged:
        return bool(verdict.true.npv > best.true.npv + margin)
    # Feasible controls that earn more are not given up for a status.
    return not (best.violation <= VIOLATION and best.true.npv > verdict.true.npv + margin)
