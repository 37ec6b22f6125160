"""Hold the numeric optimum, or any policy, against the exact optimum."""

from typing import Any

import numpy as np

from jaxalloc._core.status import Status
from jaxalloc._creators.problem import Problem, each
from jaxalloc._creators.solution import Solution
from jaxalloc._simulation.simulate import simulate
from jaxalloc.solvers._transcription.creators.solve import default_tolerance
from jaxalloc.validation._check import Check, at_most, close

# An entry later than this many times 1/δ hardly moves the NPV, so no optimiser can place it.
_IN_SIGHT = 3.0


def sample_times(problem: Problem) -> np.ndarray:
    """Times from now to 4/δ, crowded at the start."""
    return 4 * np.linspace(0, 1, 257) ** 2 / float(problem.discount_rate)


def check_optax(exact: Solution, trained: Solution, tolerance: float | None) -> list[Check]:
    """`check_against_exact` for a solution by optax, which must also have passed its own test."""
    shortfall = tolerance or default_tolerance(exact.problem, by_optax=True)
    has_converged = close("optax: converged", 1, bool(trained.status == Status.converged), 0)
    return [has_converged, *_compare("optax", exact, trained, shortfall)]


def check_against_exact(exact: Solution, other: Any, tolerance: float | None) -> list[Check]:
    """Compare a numeric `Solution`, or a policy, with the exact optimum."""
    shortfall = _usual_shortfall(exact.problem) if tolerance is None else 10 * tolerance
    return _compare("numeric" if isinstance(other, Solution) else "policy", exact, other, shortfall)


def _usual_shortfall(problem: Problem) -> float:
    return 1e-5 if problem.size <= 10 else 1e-4 if problem.size <= 100 else 1e-3


def _compare(label: str, exact: Solution, other: Any, shortfall: float) -> list[Check]:
    """Compare in NPV, entries, path, ceilings and admission.

    The NPV is flat at the optimum, so the path is allowed the square root of the NPV's error.
    """
    problem, stake = exact.problem, exact.npv - exact.stock
    leeway, times = 3 * max(shortfall, _usual_shortfall(problem)) ** 0.5, sample_times(problem)
    solved = isinstance(other, Solution)
    path = simulate(problem, other.policy if solved else other, times=times, throw=False)
    budgets = np.asarray(problem.traffic_until(times))
    exposure = np.asarray(path.exposure)
    begun = exposure[1:] > 1e-3 * budgets[1:, None] / problem.size
    entered = other.entry_time if solved else np.where(begun.any(0), times[begun.argmax(0)], np.inf)

    # Creators with equal indices may swap places, so each such group is taken as one.
    index = np.asarray(exact.index, float)
    premium = index - float(problem.capability.max())
    _, group = np.unique(np.round(np.log(index), 9), return_inverse=True)

    def grouped(values: Any, gather: np.ufunc = np.add, empty: float = 0.0) -> np.ndarray:
        totals = np.full((group.max() + 1, *np.shape(values)[:-1]), empty)
        gather.at(totals, group, np.asarray(values).T)
        return totals.T

    discount = float(problem.discount_rate)
    weights = -np.gradient(np.exp(-discount * times))
    misplaced = np.abs(grouped(exposure - exact.exposure_at(times))).sum(1) / 2
    count = np.asarray(each(problem, "count"))
    room = count @ np.asarray(problem.capacity)
    apart = np.abs(grouped(count * (path.followers - exact.followers_at(times)))).sum(1) / room
    above = count @ np.maximum(path.followers[-1] - exact.ceiling, 0) / room
    unadmitted = exposure[:, np.isinf(exact.entry_time)].sum(1)

    due, came = (grouped(entry, np.minimum, np.inf) for entry in (exact.entry_time, entered))
    delay = np.abs(np.exp(-discount * due) - np.exp(-discount * came))
    watched = np.minimum(due, came) < _IN_SIGHT / discount
    premiums = grouped(premium, np.maximum, -np.inf)
    # Of those who enter together, none has overtaken another.
    order = np.lexsort((-premiums, came))
    ranked = premiums[order[watched[order]]]
    overtaken = (ranked - np.minimum.accumulate(ranked)).max(initial=0) / index.max()
    return [
        close(f"{label}: NPV", exact.npv, path.npv, shortfall * stake),
        at_most(f"{label}: NPV is not above the optimum", exact.npv, path.npv, 1e-8 * stake),
        close(f"{label}: entry order off, in index", 0, overtaken, leeway),
        close(f"{label}: entry times off, in discount", 0, delay[watched].max(initial=0), leeway),
        close(f"{label}: traffic misplaced", 0, weights @ misplaced / (weights @ budgets), leeway),
        close(f"{label}: followers off, of capacity", 0, weights @ apart / weights.sum(), leeway),
        close(f"{label}: late followers off, of capacity", 0, apart[-1], leeway),
        close(f"{label}: above the ceilings, of capacity", 0, above, leeway),
        close(
            f"{label}: traffic to the unadmitted",
            0,
            weights @ unadmitted / (weights @ budgets),
            leeway**2,
        ),
    ]
