"""Transcription against the exact optimum, and the width of its certificate.

Run `python benchmarks/accuracy.py [reference] [random] [certificate]`; with no argument, all.
"""

import sys
from pathlib import Path

import jax
import numpy as np

from jaxalloc import Problem, Solution, Status
from jaxalloc._core.status import status_name
from jaxalloc.solvers import solve

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from cases import CASES, POPULATION_NPV, case, population
from random_problems import random_problem

PROFILE = [[0, 4], [0.1, 25], [0.5, 10]]
EXTENSIONS = {
    "churn 0.3": ({"churn": 0.3}, 81.848018),
    "shares from 0.1 to 0.7": ({"min_share": 0.1, "max_share": 0.7}, 83.872335),
    "horizon 1": ({"horizon": 1}, 46.744691),
    "traffic profile": ({"traffic": PROFILE}, 96.893977),
}


def reference() -> None:
    """The cases whose optimum was computed outside the package."""
    print("| Problem | Shortfall | At tolerance 1e-7 | Status |\n|---|---|---|---|")
    known = {name: (case(name), entry["expected"]["npv"]) for name, entry in CASES.items()}
    known |= {name: (case(**changes), npv) for name, (changes, npv) in EXTENSIONS.items()}
    known |= {f"population of {n}": (population(n), POPULATION_NPV[n]) for n in (10, 30, 100)}
    for name, (problem, best) in known.items():
        found, tight = numeric(problem), "–"
        if problem.size == 2:
            tight = f"{shortfall(numeric(problem, 1e-7), best):.1e}"
        row(name, f"{shortfall(found, best):.1e}", tight, status_name(found.status))


def random(count: int = 200) -> None:
    """Seeded problems of 2 to 10 creators, with parameters spread over orders of magnitude."""
    shortfalls, gaps, unconverged = [], [], 0
    for size in range(2, 11):
        for seed in range(size - 2, count, 9):
            problem = random_problem(seed, size)
            best, found = float(solve(problem).npv), numeric(problem)
            shortfalls.append(shortfall(found, best))
            gaps.append(float(found.upper_bound) / best - 1)
            unconverged += bool(found.status != Status.converged)
        jax.clear_caches()
    print(
        "\n| Problems | Within 1e-5 | Median | Worst | Least | Not converged | Bound over optimum |"
    )
    print("|---" * 7 + "|")
    spread = (f"{figure(shortfalls):.1e}" for figure in (np.median, np.max, np.min))
    bounds = f"{min(gaps):.1e} to {max(gaps):.1e}, median {np.median(gaps):.1e}"
    row(count, np.sum(np.array(shortfalls) <= 1e-5), *spread, unconverged, bounds)


def certificate() -> None:
    """How far the bound lies above the schedule's NPV."""
    print("\n| Problem | NPV | Bound | Gap |\n|---|---|---|---|")
    together = {key: value for changes, _ in EXTENSIONS.values() for key, value in changes.items()}
    problems = {"two creators": case()}
    problems |= {name: case(**changes) for name, (changes, _) in EXTENSIONS.items()}
    problems["all four together"] = case(**together)
    problems["population of 100"] = population(100)
    problems |= {f"population of {n}, churn 0.3": population(n, churn=0.3) for n in (30, 100)}
    for name, problem in problems.items():
        found = numeric(problem)
        npv, bound = float(found.npv), float(found.upper_bound)
        row(name, f"{npv:.4f}", f"{bound:.4f}", f"{100 * (1 - npv / bound):.2f} %")


def numeric(problem: Problem, tolerance: float | None = None) -> Solution:
    return solve(problem, "transcription", tolerance=tolerance, throw=False)


def shortfall(solution: Solution, best: float) -> float:
    return float((best - solution.npv) / (best - solution.stock))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    studies = {study.__name__: study for study in (reference, random, certificate)}
    for name in sys.argv[1:] or studies:
        studies[name]()
