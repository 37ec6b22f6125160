"""Calibration: coverage of its intervals, the worth of its plans, and its cost.

Run `python benchmarks/calibration.py [million] [scaling] [linear] [coverage] [ranges]
[closed_loop]`; by default all.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np
import polars as pl
from closed_loop import at_the_end, closed_loop, path_npv, shortfall

from jaxalloc import FollowerGrowth, Myopic
from jaxalloc._creators.problem import growth_rate
from jaxalloc._io.tables.write import write_table
from jaxalloc.solvers import calibrate, simulate_history, solve
from jaxalloc.solvers._calibration.synthetic import realistic_problem
from jaxalloc.solvers._score import score

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from cases import synthetic_problem

RATE = f"{float(np.expm1(0.005))!r}/day"
# The name of a panel, how its truth differs from the stated one, and the options of its fit.
PANELS = {
    "pooled": ({}, {}),
    "shared p and q": (
        {"conversion": 1.0, "word_of_mouth": 0.04},
        {"conversion": "shared", "word_of_mouth": "shared"},
    ),
    "shared churn": ({"churn": 0.003}, {"churn": "shared"}),
    "a twentieth of the traffic": ({"traffic": 8_000.0}, {"drift": "off"}),
}
KINDS = {
    "one curve": lambda size: simulate_history(synthetic_problem(size), 100),
    "drifting": lambda size: simulate_history(realistic_problem(size), 100, drift=0.5),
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
                ahead, npv = found.outlook(), path_npv(truth, solve(found.problem).exposure_at)
                gain = npv - score(truth, Myopic()).npv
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
            losses[name].append((best.npv - score(truth, policy).npv) / (best.npv - best.stock))
    print(f"Shortfall under the true model, {panels} panels of 50 creators by 90 days")
    for name, values in losses.items():
        print(f"  {name}: median {np.median(values):.2%}, worst {np.max(values):.2%}")


def scaling() -> None:
    """The whole command, from a CSV file to a problem file."""
    print("jaxalloc calibrate history.csv --draws 40 --out problem.toml, on 100 days")
    with tempfile.TemporaryDirectory() as folder:
        for name, size in itertools.product(KINDS, (1_000, 10_000)):
            KINDS[name](size).write_csv(Path(folder) / "history.csv")
            command = "calibrate history.csv --draws 40 --out problem.toml"
            print(f"  {name}, {size:,} creators: {_cost(command, folder)}")


def linear(sizes: tuple[int, ...] = (10_000, 100_000)) -> None:
    """The time of `calibrate` a creator, without compiling, against that of the smallest panel."""
    print("calibrate on 100 days: CPU time without compiling")
    compiling: list[float] = []

    def note(event: str, seconds: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/"):
            compiling.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(note)
    for name, make in KINDS.items():
        each = []
        for size in sizes:
            history = make(size)
            compiling.clear()
            began = time.process_time()
            calibrate(history, draws=40)
            seconds = time.process_time() - began - sum(compiling)
            each.append(seconds / size)
            print(
                f"  {name}, {size:,} creators: {seconds:.1f} s, and {sum(compiling):.1f} s "
                f"compiling; a creator costs {each[-1] / each[0]:.2f} times as much",
                flush=True,
            )


def ranges(panels: int = 20) -> None:
    """Forecasts 28 days past a history of 90, where the truth is known to drift or not."""
    print(f"Forecasts, {panels} panels of 100 heavy-tailed creators by 90 days")
    for drift in (0.0, 0.5):
        found = []
        for seed in range(panels):
            history = simulate_history(realistic_problem(100, seed), 118, seed=seed, drift=drift)
            fit = calibrate(history.head(9_100), draws=40, seed=seed)
            views = history["traffic"].tail(2_800).to_numpy().reshape(28, -1).sum(axis=0)
            ahead, real = fit.forecast(views), history["followers"].tail(100).to_numpy()
            found.append(
                ("drift" in fit.model, np.mean((ahead.low <= real) & (real <= ahead.high)))
            )
        chosen, held = np.mean(found, axis=0)
        print(f"  drift {drift}: a drifting level in {chosen:.0%}, ranges hold {held:.1%}")


def million() -> None:
    """The whole command, from a table of a million creators to a plan."""
    print("jaxalloc plan problem.toml --period 0.25 --out plan.csv, on a million creators")
    size, random = 1_000_000, np.random.default_rng(0)
    capacity, capability = random.uniform(5, 20, size), random.uniform(1, 3, size)
    columns = {"capacity": capacity, "capability": capability}
    table = pl.DataFrame(columns | {"followers": capacity * random.uniform(0, 1, size) ** 3})
    table = table.with_columns(name=pl.format("creator-{}", pl.int_range(size)))
    top = "traffic = 2.5e6\ndiscount_rate = 1\nfee = 2\nconversion = 1\nword_of_mouth = 20\n"
    with tempfile.TemporaryDirectory() as folder:
        for name in ("creators.csv", "creators.parquet"):
            write_table(table, Path(folder) / name)
            (Path(folder) / "problem.toml").write_text(f'{top}creators = "{name}"')
            print(f"  {name}: {_cost('plan problem.toml --period 0.25 --out plan.csv', folder)}")


def _cost(arguments: str, folder: str) -> str:
    """Of a command in a new process: with an empty compilation cache, and then again."""
    command = [sys.executable, "-c", "from jaxalloc.scripts._main import main; main()"]
    figures = []
    with tempfile.TemporaryDirectory() as cache:
        for name in ("cold", "again"):
            began = time.perf_counter()
            process = subprocess.Popen(
                command + arguments.split(),
                cwd=folder,
                env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache},
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise RuntimeError(f"jaxalloc {arguments} failed")
            seconds, processor = time.perf_counter() - began, usage.ru_utime + usage.ru_stime
            peak = usage.ru_maxrss / 2**20
            figures.append(f"{name} {seconds:.1f} s ({processor:.1f} s of CPU, {peak:.2f} GB)")
    return ", ".join(figures)


def main(arguments: list[str] | None = None) -> None:
    """Print the figures of the named parts, or of all."""
    jax.config.update("jax_enable_x64", True)
    # The commands go first: a child's peak memory counts that of its parent at the time.
    parts = {
        "million": million,
        "scaling": scaling,
        "linear": linear,
        "coverage": coverage,
        "ranges": ranges,
        "closed_loop": closed_loop_shortfall,
    }
    for name in arguments or parts:
        parts[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
