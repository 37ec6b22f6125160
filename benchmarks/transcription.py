"""Transcription against CasADi and IPOPT: the time to an equal or better schedule.

Run `python benchmarks/transcription.py [ROW ...]`, where a row is a size such as `30` or
`30-churn`. It prints a table and writes build/bench/transcription.json.

Each solver runs in a process of its own, with no compilation cache. Cold is the time from the
start of that process to the first answer; warm is the median of the solves after it. Transcription
gets the loosest tolerance in `TOLERANCES` at which its NPV is at least the peer's.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

from measuring import RESULTS, peak_memory

# Each row's cap on the peer's seconds; none where it is out of the peer's reach.
ROWS = {"2": 10, "10": 30, "30": 60, "30-churn": 60, "100": 120, "1000": None}
TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 3e-8)
FIELDS = "capability capacity followers traffic conversion word_of_mouth fee discount_rate churn"

Record = dict[str, Any]


def compare(name: str) -> Record:
    """One row. Both schedules are scored by `simulate`."""
    from cases import POPULATION_NPV, population

    from jaxalloc import Schedule, simulate
    from jaxalloc._creators.revenue import stock
    from jaxalloc.solvers import solve

    size, churn = int(name.split("-")[0]), 0.3 * name.endswith("churn")
    problem = population(size, churn=churn)
    values = {field: getattr(problem, field) for field in FIELDS.split()}
    given = {field: value.tolist() for field, value in values.items() if value is not None}
    peer, target = None, 0.0
    if ROWS[name]:
        peer = in_new_process("peer", problem=given, seconds=ROWS[name])
        schedule = Schedule(peer.pop("times"), peer.pop("shares"))
        target = peer["npv"] = float(simulate(problem, schedule, times=[]).npv)
    ours = in_new_process("ours", problem=given, target=target, tolerances=TOLERANCES)
    if ours["tolerance"] != TOLERANCES[0]:
        ours = in_new_process("ours", problem=given, target=target, tolerances=[ours["tolerance"]])
    # With churn there is no exact optimum; a solve at the default tolerance stands in for it.
    best = POPULATION_NPV.get(size) if not churn else None
    best = best or float(solve(problem).npv)
    row: Record = {"size": size, "churn": churn}
    for prefix, run in (("", ours), ("peer_", peer)):
        if run is not None:
            run["shortfall"] = (best - run.pop("npv")) / (best - float(stock(problem)))
        row |= {prefix + key: value for key, value in (run or {}).items()}
    return row


def ours(problem: Record, target: float, tolerances: list[float], started: float) -> Record:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    from jaxalloc import Problem
    from jaxalloc._core.status import status_name
    from jaxalloc.solvers import solve

    posed = Problem(**problem)

    def run() -> Record:
        found = solve(posed, "transcription", tolerance=tolerance, throw=False)
        return {"npv": float(found.npv), "status": status_name(found.status)}

    for tolerance in tolerances:
        result = measure(run, started) if tolerance == tolerances[0] else run()
        if result["npv"] >= target:
            break
    return result | {"tolerance": tolerance}


def peer(problem: Record, seconds: float, started: float) -> Record:
    from casadi_peer import build

    return measure(build(problem, seconds), started, compiles=False)


def measure(run: Callable[[], Record], started: float, compiles: bool = True) -> Record:
    """Time the first call and some later ones. A long call that compiles nothing is warm too."""

    def timed() -> tuple[float, float, Record]:
        wall, cpu = time.perf_counter(), time.process_time()
        result = run()
        return time.perf_counter() - wall, time.process_time() - cpu, result

    first = timed()
    cold = time.time() - started
    calls = [timed() if compiles else first]
    while sum(wall for wall, _, _ in calls) < 2 and len(calls) < 25:
        calls.append(timed())
    warm, cpu = (statistics.median(call[place] for call in calls) for place in (0, 1))
    return first[2] | {
        "warm_seconds": warm,
        "warm_cpu_seconds": cpu,
        "cold_seconds": cold,
        "compile_seconds": first[0] - warm if compiles else None,
        "memory_mb": peak_memory(),
    }


def in_new_process(solver: str, **arguments: Any) -> Record:
    request = json.dumps(arguments | {"started": time.time()})
    command = [sys.executable, __file__, f"--{solver}"]
    # MUMPS's blocks are too small to share out: with more threads IPOPT is slower.
    threads = {"OPENBLAS_NUM_THREADS": "1"} if solver == "peer" else {}
    reply = subprocess.check_output(command, input=request, text=True, env=os.environ | threads)
    return json.loads(reply)


def line(row: Record) -> str:
    def both(key: str, style: str) -> str:
        theirs = row.get(f"peer_{key}")
        return f"{row[key]:{style}} | " + ("–" if theirs is None else f"{theirs:{style}}")

    ratio = "–"
    if "peer_status" in row:
        capped = "≥ " if row["peer_status"] == "Maximum_WallTime_Exceeded" else ""
        ratio = f"{capped}{row['peer_warm_seconds'] / row['warm_seconds']:.0f}"
    name = f"{row['size']:,}" + (f", churn {row['churn']}" if row["churn"] else "")
    return (
        f"| {name} | {both('shortfall', '.1e')} | {both('warm_seconds', '.3g')} | {ratio} "
        f"| {both('cold_seconds', '.1f')} | {row['compile_seconds']:.1f} "
        f"| {both('memory_mb', '.0f')} |"
    )


def main(names: list[str]) -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    print(
        "| Creators | Shortfall | Peer's | Warm, s | Peer's | Ratio | Cold, s | Peer's "
        "| Compiling, s | Memory, MB | Peer's |\n" + "|---" * 11 + "|"
    )
    rows = []
    for name in names or ROWS:
        rows.append(compare(name))
        print(line(rows[-1]), flush=True)
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / "transcription.json").write_text(json.dumps(rows, indent=1) + "\n")


if __name__ == "__main__":
    worker = {"--ours": ours, "--peer": peer}.get("".join(sys.argv[1:]))
    if worker is None:
        main(sys.argv[1:])
    else:
        print(json.dumps(worker(**json.load(sys.stdin))))
