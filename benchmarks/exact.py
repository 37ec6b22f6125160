"""The exact solver: its cost against size, the fast sum's error, and a batch against SciPy.

Run `python benchmarks/exact.py [scaling] [accuracy] [batch]`; by default all. Each timed task has
a process of its own and no compilation cache. The unit is one pass: a jitted evaluation and sum
of every creator's exposure at one level.
"""

import json
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np
from measuring import PLATFORM, RESULTS, peak_memory, population, seconds, warm_seconds
from scipy_peer import optimal_npv

from jaxalloc import Problem
from jaxalloc.solvers import plan, solve
from jaxalloc.solvers._index.fast import fast_sums
from jaxalloc.solvers._index.gittins import index_levels
from jaxalloc.solvers._index.segments import direct_sums

TASKS = {
    "plan": lambda problem: plan(problem, 0.25).traffic,
    "solve": lambda problem: ((solution := solve(problem)).npv, solution.entry_time),
    "gradient": jax.jit(jax.grad(lambda problem: solve(problem, throw=False).npv)),
}
SIZES = {task: [10**4, 10**5, 10**6] + [10**7] * (task != "gradient") for task in TASKS}


def measure(task: str, size: int, started: float) -> dict[str, Any]:
    problem = population(size)

    def run() -> None:
        jax.block_until_ready(TASKS[task](problem))

    first = seconds(run)
    cold, warm, memory = time.time() - started, warm_seconds(run), peak_memory()
    levels = jax.jit(index_levels)(problem)
    total, gap = jax.jit(lambda levels, gap: levels.exposure(gap).sum()), levels.entry.mean()
    one_pass = warm_seconds(lambda: total(levels, gap).block_until_ready())
    times = {"warm": warm, "compile": first - warm, "cold": cold, "pass": one_pass}
    return {"task": task, "size": size, "memory_mb": memory} | times


def scaling() -> None:
    print("| Task | Creators | Warm, s | Passes | Growth | Compiling, s | Cold, s | Memory, MB |")
    print("|---" * 8 + "|")
    rows: list[dict[str, Any]] = []
    for task, sizes in SIZES.items():
        for size in sizes:
            command = [sys.executable, __file__, "--worker", task, str(size), str(time.time())]
            row = json.loads(subprocess.check_output(command))
            growth = "" if size == sizes[0] else f"{row['warm'] / rows[-1]['warm']:.1f}"
            print(
                f"| {task} | {size:,} | {row['warm']:.3g} | {row['warm'] / row['pass']:,.0f} | "
                f"{growth} | {row['compile']:.1f} | {row['cold']:.1f} | {row['memory_mb']:,.0f} |",
                flush=True,
            )
            rows.append(row)
    million = next(row for row in rows if row["size"] == 10**6)
    print(f"\nOne pass at a million creators: {1e3 * million['pass']:.1f} ms\n")
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / "exact.json").write_text(json.dumps(rows, indent=1) + "\n")


def accuracy(size: int = 20_000) -> None:
    """The fast sum against the direct one."""
    plain, random = population(size), np.random.default_rng(1)
    stretch = 1 + random.pareto(1.1, size)
    few = random.integers(0, 200, size)
    problems = {
        "benchmark": plain,
        "heavy-tailed capacities": plain.replace(
            capacity=plain.capacity * stretch, followers=plain.followers * stretch
        ),
        "200 distinct creators": plain.replace(
            **{key: getattr(plain, key)[few] for key in ("capability", "capacity", "followers")}
        ),
    }
    print("| Population | NPV less stock, off by | Entry times up to 40/δ, off by |\n|---|---|---|")
    for name, problem in problems.items():
        levels, discount = jax.jit(index_levels)(problem), 1 / problem.traffic
        fast, direct = (jax.jit(sums)(levels, discount) for sums in (fast_sums, direct_sums))
        value = abs(fast.integral - direct.integral) / (levels.floor + direct.integral)
        seen = (levels.entry > 0) & (direct.spent_before * discount < 40)
        delay = (abs(fast.spent_before - direct.spent_before) * discount)[seen].max()
        print(f"| {name} | {value:.0e} | {delay:.0e}/δ |", flush=True)
    print()


def batch(count: int = 10_000, sampled: int = 100) -> None:
    """Two-creator problems under one `vmap`, against SciPy one at a time."""
    drawn = population(2 * count)
    fields = [
        np.reshape(getattr(drawn, key), (count, 2))
        for key in ("capability", "capacity", "followers")
    ]

    @jax.jit
    @jax.vmap
    def ours(capability: jax.Array, capacity: jax.Array, followers: jax.Array) -> jax.Array:
        creators = {"capability": capability, "capacity": capacity, "followers": followers}
        return solve(Problem(**creators, **PLATFORM, traffic=5.0), throw=False).npv

    first = seconds(lambda: ours(*fields).block_until_ready())
    warm = warm_seconds(lambda: ours(*fields).block_until_ready())
    start = time.perf_counter()
    theirs = [optimal_npv(*(one[row] for one in fields), 5.0, **PLATFORM) for row in range(sampled)]
    peer = (time.perf_counter() - start) / sampled
    off = np.abs(ours(*fields)[:sampled] / np.array(theirs) - 1).max()
    print(
        f"{count:,} two-creator problems: {1e6 * warm / count:.1f} µs each after "
        f"{first - warm:.1f} s of compiling. SciPy: {1e3 * peer:.2f} ms each, "
        f"{peer * count / warm:.0f} times as long. They agree to {off:.0e}."
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]), float(sys.argv[4]))))
    else:
        parts = {"scaling": scaling, "accuracy": accuracy, "batch": batch}
        for part in sys.argv[1:] or parts:
            parts[part]()
