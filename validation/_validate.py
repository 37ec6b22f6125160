"""Check a problem's solution by every independent means that applies."""

import numpy as np

from jaxalloc._creators.policy import Policy, PolicyFunction
from jaxalloc._creators.problem import Problem, each, extensions, members, select, unchecked
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._solve import solve
from jaxalloc.validation._casadi import check_against_casadi, peer_obstacle
from jaxalloc.validation._check import Validation
from jaxalloc.validation._constant_rates import check_closed_form
from jaxalloc.validation._exact import check_exact
from jaxalloc.validation._general import check_general
from jaxalloc.validation._numeric import check_against_exact, check_optax

_MOST_ENTRIES = 1000
_MOST_MEMBERS = 100
# Training by optax takes minutes beyond this many creators.
_MOST_FOR_OPTAX = 30


def validate(
    problem: Problem,
    policy: Policy | PolicyFunction | None = None,
    *,
    tolerance: float | None = None,
    progress: Progress | None = None,
) -> Validation:
    """Check the numeric optimum, or a policy of your own, against the exact one.

    In the base model both numeric methods, "transcription" and "optax", are checked in NPV, order
    of entry, switching times and ceilings. The exact optimum is itself checked: replayed through
    diffrax, against the closed forms and, for two creators, against dynamic programming. Elsewhere
    there is none, and the schedule is checked against SciPy, its limits, its bound and the rules.
    Diminishing returns are also checked against a closed form, and against CasADi if installed.

    Args:
        problem: the platform.
        policy: what to check in place of the numeric optimum.
        tolerance: the shortfall that transcription aims for.
        progress: called with the fraction done and a few words.
    """
    report = progress or (lambda fraction, words: None)
    problem, notes = (problem, []) if policy is not None else _stand_in(problem)
    numeric = None
    if policy is None or extensions(problem):
        numeric = solve(
            problem,
            "transcription",
            tolerance=tolerance,
            progress=lambda fraction, words: report(fraction / 2, words),
            throw=False,
        )
    report(0.5, "checking the schedule")
    if extensions(problem):
        assert numeric is not None
        checks = check_general(numeric, policy)
        if problem.diminishing_returns is not None and policy is None:
            report(0.7, "checking diminishing returns")
            checks += check_closed_form(problem)
            if reason := peer_obstacle(problem):
                notes.append(f"The optimum is not checked against CasADi, since {reason}.")
            else:
                checks += check_against_casadi(numeric)
        return Validation(checks, notes)
    exact = solve(problem, "index")
    checks = check_against_exact(exact, numeric or policy, tolerance)
    if policy is None:
        few = _highest(problem, _MOST_FOR_OPTAX)
        if few is not problem:
            notes.append(f"Optax is checked on the {few.size} creators with the highest index.")
        trained = solve(
            few,
            "optax",
            tolerance=tolerance,
            progress=lambda fraction, words: report(0.5 + fraction / 4, words),
            throw=False,
        )
        checks += check_optax(solve(few, "index"), trained, tolerance)
    report(0.8, "checking the exact policy")
    return Validation(checks + check_exact(exact), notes)


def _stand_in(problem: Problem) -> tuple[Problem, list[str]]:
    """A problem that both solvers and the integrator read alike, of a size that they can take."""
    notes = []
    if problem.count is not None and problem.types != "even":
        if each(problem, "count").sum() <= _MOST_MEMBERS:
            problem = members(problem)[0]
            notes.append("The members of each type are checked as separate creators.")
        else:
            problem = unchecked(problem, types="even")
            notes.append("The types are too large to list, so they are checked as split evenly.")
    if problem.size > _MOST_ENTRIES and not extensions(problem):
        problem = _highest(problem, _MOST_ENTRIES)
        notes.append(f"Only the {_MOST_ENTRIES:,} creators with the highest index are checked.")
    return problem, notes


def _highest(problem: Problem, most: int) -> Problem:
    """The problem with no more than so many creators: those with the highest index."""
    if problem.size <= most:
        return problem
    best = np.argsort(-np.asarray(solve(problem).index), kind="stable")[:most]
    return select(problem, np.sort(best))
