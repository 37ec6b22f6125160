"""Search from several starts, and keep the best optimum.

The first start is the warm one if there is any, or the guess if there is none or it fails. Each
further start lies far from the best so far. It is on trial: it ends as soon as it fails, or has led
to the same optimum again, so it usually costs one round.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int

from jaxalloc._host import is_on_host, select, switch, while_loop, xp
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.control.check import Integrator
from jaxalloc.solvers._transcription.control.collocation import start
from jaxalloc.solvers._transcription.control.collocation.rounds import (
    SAME_OPTIMUM,
    VIOLATION,
    CollocationState,
    Targets,
)
from jaxalloc.solvers._transcription.control.search import Attempt, Collocation, untried
from jaxalloc.solvers._transcription.control.task import Task
from jaxalloc.solvers._transcription.refinement import refine

# The numbers of the warm start and of the guess. Those from afar count from 1.
_WARM = -1
_GUESS = 0
# The steps in which a start on trial must succeed: about twice what a first round usually takes.
# While no start has converged, it gets as many as any round.
_TRIAL_STEPS = 60
_PATIENT_TRIAL_STEPS = 250
# A worse optimum is not refined to the tolerance. It counts if it is this nearly feasible, and
# falls short of the best by this many times its own estimated error.
_ROUGHLY_FEASIBLE = 1e-3
_CLEARLY_WORSE = 10


class Standings(NamedTuple):
    """The search so far.

    Attributes:
        number: that of the next start.
        best: the best attempt.
        rival: its NPV by collocation if it has converged, and else NaN.
        optima: the NPVs of the different optima, from the best down, padded with −∞.
    """

    number: Int[Array, ""]
    best: Attempt
    rival: Float[Array, ""]
    optima: Float[Array, " starts"]


def best_of_starts(
    task: Task,
    warm_start: start.WarmStart | None,
    starts: int,
    targets: Targets,
    integrator: Integrator,
    progress: Progress | None,
) -> Standings:
    """The standings after all starts."""

    # A trace makes this once, before its loop.
    @functools.cache
    def guess(intervals: int) -> CollocationState:
        return start.from_guess(task, intervals)

    def search(so_far: Standings) -> Standings:
        def first_state(intervals: int) -> CollocationState:
            makers = [lambda: guess(intervals)]
            if starts > 1:
                makers += [lambda: _from_afar(task, so_far, guess, intervals)]
            if warm_start is None:
                return switch(so_far.number, *makers)
            makers = [lambda: start.from_solution(task, warm_start, intervals), *makers]
            return switch(so_far.number - _WARM, *makers)

        is_patient = (so_far.number > _GUESS) & xp.isnan(so_far.rival)
        trial_steps = xp.where(is_patient, _PATIENT_TRIAL_STEPS, _TRIAL_STEPS)
        trial_steps = xp.where(so_far.number == _GUESS, 0, trial_steps)
        aims = targets._replace(trial_steps=trial_steps, rival=so_far.rival)
        method = Collocation(task, first_state, aims, integrator)
        attempt = refine(method, progress if is_on_host() and so_far.number <= _GUESS else None)
        after = switch(
            attempt.state.abandoned, lambda: _ranked(so_far, attempt, targets), lambda: so_far
        )
        skips_guess = (so_far.number == _WARM) & ~xp.isnan(after.rival)
        return after._replace(number=so_far.number + 1 + skips_guess)

    blank: Any = None
    if not is_on_host():
        intervals = Collocation(task, blank, targets, integrator).generous_intervals()
        blank = untried(task, guess(intervals), targets, integrator)
    first = Standings(
        number=xp.asarray(_GUESS if warm_start is None else _WARM, int),
        best=blank,
        rival=xp.full((), xp.nan, float),
        optima=xp.full(starts, -xp.inf, float),
    )
    return while_loop(lambda so_far: so_far.number < starts, search, first)


def _from_afar(
    task: Task, so_far: Standings, guess: Callable[[int], CollocationState], intervals: int
) -> CollocationState:
    """A start away from the best optimum, or from the guess if there is none."""
    away_from = switch(
        xp.isnan(so_far.rival),
        lambda: so_far.best.state.iterate,
        lambda: guess(intervals).iterate,
    )
    return start.from_afar(task, away_from, so_far.number, intervals)


def _ranked(so_far: Standings, attempt: Attempt, targets: Targets) -> Standings:
    """The standings with one more attempt."""
    state, verdict = attempt
    npv = verdict.true.npv
    margin = SAME_OPTIMUM * targets.tolerance * state.scale

    def beats_best() -> Array:
        best = so_far.best.verdict
        # Feasible controls that earn more are not given up for a status.
        is_outdone = (best.violation <= VIOLATION) & (best.true.npv > npv + margin)
        is_better = xp.where(best.has_converged, npv > best.true.npv + margin, ~is_outdone)
        return verdict.has_converged & is_better

    is_best = switch(so_far.number > _GUESS, lambda: xp.asarray(True), beats_best)
    error = state.shortfall * state.scale + xp.abs(npv - state.value)
    is_clearly_worse = (so_far.rival - npv > _CLEARLY_WORSE * error) & (state.rounds > 0)
    is_optimum = verdict.has_converged | (
        is_clearly_worse & (verdict.violation < _ROUGHLY_FEASIBLE)
    )
    is_new = is_optimum & (xp.abs(so_far.optima - npv) > margin + _CLEARLY_WORSE * error).all()
    is_listed = is_new | (is_best & verdict.has_converged)
    optima = -xp.sort(-xp.append(so_far.optima, xp.where(is_listed, npv, -xp.inf)))[:-1]
    return Standings(
        number=so_far.number,
        best=select(is_best, attempt, so_far.best),
        rival=xp.where(is_best & verdict.has_converged, state.value, so_far.rival),
        optima=optima,
    )
