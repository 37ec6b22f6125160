"""Standard optimal-control problems, beside CasADi with IPOPT.

    python benchmarks/control.py [--all | NAME...]
    python benchmarks/control.py --first [NAME...]

By default these are the problems with a published value; rod_20 to rod_100 have that many states.
Each solver has a process of its own for each problem, with no compilation cache.
Cold is the CPU time of that process up to its first
result, imports included; warm is the least CPU time of a repeated solve. CasADi has one
start, so the ratio is of its warm time to jaxalloc's from one start.

Both are held to the same accuracy. The reference is CasADi on a fine mesh. jaxalloc runs with its
default settings, and CasADi on the coarsest mesh that comes within jaxalloc's default tolerance of
the reference, or as near as jaxalloc does if that is further. The textbook problems have exact
values, and no peer: its even mesh cannot take endless time or a short event.

`--first` times a whole script that solves one problem, with an empty cache on disk and then again
with that cache. Each is given as a multiple of the CPU time of `python -c "import jax, equinox"`.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from control_problems import REGISTRY, RODS, TEXTBOOK

PROBLEMS = REGISTRY | RODS
TOLERANCE = 5e-6
MESHES, FINE = (16, 32, 64, 128, 256), (400, 200, 100)
# Idle BLAS threads spin, which would count as CPU time.
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
# A script's time is the least of so many runs, since other work on the machine only adds to it.
REPEATS = 3
SCRIPT = """
import jax
jax.config.update("jax_enable_x64", True)
from control_problems import REGISTRY
from jaxalloc import ControlProblem
from jaxalloc.solvers import solve
solve(ControlProblem(**REGISTRY[{name!r}].state(jax.numpy)))
"""


def timed(solve: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    found = solve() | {"cold": time.process_time()}
    calls: list[float] = []
    while sum(calls) < 0.5 and len(calls) < 20:
        start = time.process_time()
        solve()
        calls.append(time.process_time() - start)
    return found | {"warm": min(calls)}


def ours(name: str) -> dict[str, Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    from jaxalloc import ControlProblem, Status
    from jaxalloc.solvers import Transcription, solve

    problem = ControlProblem(**PROBLEMS[name].state(jax.numpy))
    solutions = []

    def run(starts: int | None = None) -> dict[str, Any]:
        solutions.append(solve(problem, Transcription(starts=starts), throw=False))
        return {"npv": float(solutions[-1].npv)}

    found, last = timed(run), solutions[-1]
    found["one_start"] = timed(lambda: run(starts=1))["warm"]
    solved = bool(last.status == Status.converged)
    return found | {"solved": solved, "violation": float(last.violation), "mesh": len(last.states)}


def peer(name: str, intervals: str, repeat: str = "") -> dict[str, Any]:
    import casadi
    from control_peer import build

    # At IPOPT's default tolerance, the barrier moves the value on a fine mesh by 1e-5.
    solve = build(
        PROBLEMS[name].state(casadi), int(intervals), 1e-11 if int(intervals) in FINE else 1e-8
    )
    return timed(solve) if repeat else solve()


def apart(*arguments: Any) -> dict[str, Any]:
    command = [sys.executable, "-W", "ignore", __file__, "--run", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | ONE_THREAD))


def script_time(code: str, cache: str) -> float:
    """The CPU time of a Python process whose user has this folder for caches."""
    environment = os.environ | ONE_THREAD | {"XDG_CACHE_HOME": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-W", "ignore", "-c", code]
    subprocess.run(command, env=environment, cwd=Path(__file__).parent, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def first_answer(name: str) -> list[str]:
    runs = []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as cache:
            codes = ("import jax, equinox", SCRIPT.format(name=name), SCRIPT.format(name=name))
            runs.append([script_time(code, cache) for code in codes])
    imports, first, again = map(min, zip(*runs, strict=True))
    figures = (imports, first, first / imports, again, again / imports)
    return [name, *(f"{figure:.2f}" for figure in figures)]


def compare(name: str) -> list[str]:
    mine, published = apart("ours", name), PROBLEMS[name].published
    row = [name, "" if published is None else f"{published:.8g}", f"{mine['npv']:.8g}"]
    row[-1] += "" if mine["solved"] else " (not converged)"
    row += [f"{mine['violation']:.0e}"]
    warm = [f"{1e3 * mine[key]:.1f}" for key in ("warm", "one_start")]
    cold = f"{mine['cold']:.1f}"
    if PROBLEMS[name].source == TEXTBOOK:
        return [*row, "", f"{abs(mine['npv'] / published - 1):.0e}", *warm, "", "", cold, ""]
    fine = next((one for size in FINE if (one := apart("peer", name, size))["solved"]), None)
    if fine is None:
        return [*row, "failed", "", *warm, "", "", cold, ""]

    def error(found: dict[str, Any]) -> float:
        return abs(found["npv"] / fine["npv"] - 1) if found["solved"] else float("inf")

    wanted = max(TOLERANCE, min(error(mine), 1e-4))
    size = next((size for size in MESHES if error(apart("peer", name, size)) <= wanted), MESHES[-1])
    theirs = apart("peer", name, size, "repeat")
    row += [f"{fine['npv']:.8g}", f"{error(mine):.0e}", *warm]
    row += [f"{1e3 * theirs['warm']:.1f} ({size})", f"{theirs['warm'] / mine['one_start']:.1f}"]
    return [*row, cold, f"{theirs['cold']:.1f}"]


def main(*names: str) -> None:
    if names[:1] == ("--run",):
        run: Any = ours if names[1] == "ours" else peer
        print(json.dumps(run(*names[2:])))
        return
    if names[:1] == ("--first",):
        print("| Problem | Imports, s | First, s | Ratio | Again, s | Ratio |\n" + "|---" * 6 + "|")
        for name in names[1:] or ("catalyst_mixing", "van_der_pol", "goddard_rocket"):
            print("|", " | ".join(first_answer(name)), "|", flush=True)
        return
    if not names or names == ("--all",):
        names = tuple(name for name, entry in REGISTRY.items() if names or entry.published)
    print(
        "| Problem | Published | NPV | Violation | CasADi, fine | Difference | Warm, ms "
        "| One start | CasADi (intervals) | Ratio | Cold, s | CasADi |\n" + "|---" * 12 + "|"
    )
    rows = []
    for name in names:
        rows.append(compare(name))
        print("|", " | ".join(rows[-1]), "|", flush=True)
    # The columns of warm times: by default, from one start, and CasADi's.
    warm = [[float(cell.split()[0]) for cell in row[6:9]] for row in rows if row[8]]
    if warm:
        default, one, theirs = map(statistics.geometric_mean, zip(*warm, strict=True))
        print(f"Geometric means, ms: {default:.1f}; one start {one:.1f}; CasADi {theirs:.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
