"""Calibration: coverage of its intervals, the worth of its plans, and its cost.

Run `python benchmarks/calibration.py [coverage] [closed_loop] [scaling]`; with no argument, all.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np

from jaxalloc import FollowerGrowth, Myopic
from jaxalloc._growth import growth_rate
from jaxalloc._problem import anonymous
from jaxalloc.solvers import calibrate, simulate_history, solve
from jaxalloc.solvers._calibration.closed_loop import at_the_end, closed_loop, shortfall
from jaxalloc.solvers._calibration.decision import CLOCK, path_npv
from jaxalloc.solvers._calibration.synthetic import synthetic_problem
from jaxalloc.solvers._evaluate import policy_npv

RATE = f"{float(np.expm1(0.005))!r}/day"
# The name of a panel, how its truth differs from the stated one, and the options of its fit.
PANELS = {
    "pooled": ({}, {}),
    "shared p and q": (
        {"conversion": 1.0, "word_of_mouth": 0.04},
        {"conversion": "shared", "word_of_mouth": "shared"},
    ),
    "shared churn": ({"churn": 0.003}, {"churn": "shared"}),
    "a twentieth of the traffic": ({"traffic": 8_000.0}, {}),
}


def coverage(panels: int = 200) -> None:
    """How often a 95 % interval holds the truth, over panels of 20 creators and 60 days."""
    print(f"Coverage of 95 % intervals, {panels} panels of 20 creators by 60 days")
    for name, (changes, options) in PANELS.items():
        hits = defaultdict(list)
        for seed in range(panels):
            start = synthetic_problem(20, seed).replace(**changes)
            history = simulate_history(start, 60, seed=seed)
            truth, budget = at_the_end(start, history), float(start.traffic)
            found = calibrate(history, discount_rate=RATE, traffic=budget, seed=seed, **options)
            table = found.to_frame().fill_null(np.inf)
            for field in (
                "capability",
                "conversion",
                "word_of_mouth",
                "capacity",
                "churn",
                "growth",
            ):
                if field in table.columns:
                    is_growth = field == "growth"
                    value = (
                        growth_rate(truth, truth.followers) if is_growth else getattr(truth, field)
                    )
                    low, high = (table[f"{field}_{end}"].to_numpy() for end in ("low", "high"))
                    hits[field].append(np.mean((low <= value) & (value <= high)))
            hits["fee"].append(found.fee.low <= truth.fee <= found.fee.high)
            if name == "pooled":
                ahead, times = found.outlook(), CLOCK / float(truth.discount_rate)
                npv = path_npv(anonymous(truth), solve(found.problem).exposure_at(times))
                gain = npv - policy_npv(truth, Myopic())
                for key, value, told in (
                    ("npv", npv, ahead.npv),
                    ("gain", gain, ahead.gain_over_myopic),
                ):
                    hits[key].append(told.low <= value <= told.high)
        print(f"  {name}: " + ", ".join(f"{key} {np.mean(hit):.1%}" for key, hit in hits.items()))


def closed_loop_shortfall(panels: int = 20) -> None:
    """What following the fitted model loses under the true one, beside two heuristics."""
    losses = defaultdict(list)
    for seed in range(panels):
        start = synthetic_problem(50, seed)
        history = simulate_history(start, 90, seed=seed)
        truth = at_the_end(start, history)
        for name, rounds in (("fitted once", 0), ("refitted weekly for 12 weeks", 12)):
            losses[name].append(shortfall(truth, closed_loop(truth, history, rounds, seed=seed)))
        best, informed = solve(truth), FollowerGrowth(truth.fee / truth.discount_rate)
        for name, policy in (("myopic", Myopic()), ("follower-growth, knowing F", informed)):
            losses[name].append((best.npv - policy_npv(truth, policy)) / (best.npv - best.stock))
    print(f"Shortfall under the true model, {panels} panels of 50 creators by 90 days")
    for name, values in losses.items():
        print(f"  {name}: median {np.median(values):.2%}, worst {np.max(values):.2%}")


def scaling() -> None:
    """Time and memory from a CSV file, each size in a process of its own."""
    print("Cost by size, 100 days; cold includes compiling")
    with tempfile.TemporaryDirectory() as folder:
        for size in (1_000, 3_000, 10_000):
            path = Path(folder) / "history.csv"
            simulate_history(synthetic_problem(size), 100).write_csv(path)
            command = [sys.executable, __file__, "--one", str(path)]
            found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
            print(
                f"  {size:,} creators: fit, backtest and draws {found['cold']:.1f} s cold, "
                f"{found['warm']:.1f} s warm ({1e6 * found['warm'] / (101 * size):.0f} µs a row); "
                f"outlook {found['outlook']:.1f} s cold; peak {found['peak']:.2f} GB"
            )


def _one(path: str) -> None:
    found = {}
    for name in ("cold", "warm"):
        began = time.perf_counter()
        calibration = calibrate(path, draws=40)
        found[name] = time.perf_counter() - began
    began = time.perf_counter()
    calibration.outlook()
    found["outlook"] = time.perf_counter() - began
    print(json.dumps(found | {"peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}))


def main(arguments: list[str] | None = None) -> None:
    """Print the figures of the named parts, or of all."""
    jax.config.update("jax_enable_x64", True)
    if arguments and arguments[0] == "--one":
        return _one(arguments[1])
    parts = {"coverage": coverage, "closed_loop": closed_loop_shortfall, "scaling": scaling}
    for name in arguments or parts:
        parts[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
