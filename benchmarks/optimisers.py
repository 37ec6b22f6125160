"""The numeric methods side by side: `python benchmarks/optimisers.py [PROBLEM...]`.

Times are CPU seconds. A creators' shortfall is a part of the gain, and is taken from the exact
optimum, or where there is none from the default transcription. A control problem's is a part of its
published NPV.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import optax
from control_problems import REGISTRY, TEXTBOOK
from measuring import population

jax.config.update("jax_enable_x64", True)

from cases import all_rules, case, realistic  # noqa: E402

from jaxalloc import ControlProblem, Problem  # noqa: E402
from jaxalloc._core.status import status_name  # noqa: E402
from jaxalloc.solvers import Transcription, solve  # noqa: E402

METHODS = {
    "transcription": "transcription",
    "optax": "optax",
    "optax.adam(0.05)": Transcription(optimiser=optax.adam(0.05)),
}


def standard(name: str) -> ControlProblem:
    return ControlProblem(**REGISTRY[name].state(jax.numpy))


PROBLEMS: dict[str, Callable[[], Any]] = {
    "two": case,
    "ten": partial(population, 10),
    "ratios_200": lambda: Problem(**realistic(200, churn=3e-4)),
    "rules_200": lambda: Problem(**all_rules(realistic(200, churn=3e-4), categories=5)),
    "churn_1000": partial(population, 1000, churn=0.3, max_share=0.01),
} | {
    name: partial(standard, name)
    for name, entry in REGISTRY.items()
    if entry.published and entry.source != TEXTBOOK
}


def shortfall(name: str, problem: Any, found: Any) -> float:
    if name in REGISTRY:
        return abs(found.npv / REGISTRY[name].published - 1)
    best = solve(problem)
    baseline = best.stock if problem.usual_traffic is None else best.usual_npv
    return (best.npv - found.npv) / (best.npv - baseline)


def row(name: str, problem: Any, method: str) -> str:
    seconds = []
    for _ in range(2):
        start = time.process_time()
        found = jax.block_until_ready(solve(problem, METHODS[method], throw=False))
        seconds.append(time.process_time() - start)
    violation = f"{found.violation:.0e}" if name in REGISTRY else ""
    cells = (name, method, status_name(found.status), f"{shortfall(name, problem, found):.0e}")
    cells += (violation, f"{found.steps:,}", f"{seconds[1]:.2g}", f"{seconds[0]:.0f}")
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Problem | Method | Status | Shortfall | Violation | Steps | Warm, s | First, s |")
    for name in sys.argv[1:] or PROBLEMS:
        problem = PROBLEMS[name]()
        for method in METHODS:
            print(row(name, problem, method), flush=True)
