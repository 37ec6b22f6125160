"""Plans within 0.5 to 2 times usual traffic, on the realistic population.

Run `python benchmarks/limits.py [accuracy] [speed] [million] [peer]`; by default, all four.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from measuring import ROOT, seconds, warm_seconds

jax.config.update("jax_enable_x64", True)

from cases import all_rules, realistic  # noqa: E402
from runge_kutta import stepped  # noqa: E402
from transcription import in_new_process  # noqa: E402

from jaxalloc import Problem  # noqa: E402
from jaxalloc.solvers import plan, solve  # noqa: E402

CHURN = 3e-4
# The NPV of usual traffic, and of a feasible schedule that Frank–Wolfe found.
REFERENCE = {
    (200, 0.0): (2.42218718e8, 2.56287333e8),
    (200, CHURN): (2.27411806e8, 2.41614756e8),
    (10_000, CHURN): (1.35491651e10, 1.45544635e10),
    (100_000, CHURN): (1.40658878e11, 1.51425370e11),
}


def accuracy() -> None:
    """The part of the reference's gain that NumPy finds, and the bound's room."""
    for (size, churn), (usual, feasible) in REFERENCE.items():
        given = realistic(size, churn=churn)
        found = solve(Problem(**given))
        # The fastest of many creators needs short steps to stay stable.
        longest = 40 if size <= 200 else 4 if size <= 10_000 else 1.5
        gain = stepped(given, found.policy.times, found.policy.shares, None, longest)[0] - usual
        room = (found.upper_bound - found.npv) / gain
        print(f"{size:,}, churn {churn}: {gain / (feasible - usual):.3%} earned, bound {room:.2%}")


def plain_npv(shares: jax.Array, given: dict[str, Any], lengths: jax.Array) -> jax.Array:
    """The yardstick: a schedule's NPV by one closed Bass step an interval, with churn split off."""
    direct, capacity = given["conversion"] * given["capability"], given["capacity"]
    speed = direct + given["word_of_mouth"]

    def advance(state: tuple, row: tuple) -> tuple[tuple, jax.Array]:
        (filled, discount), (share, length) = state, row
        views = given["traffic"] * length * share
        odds = (1 - filled) / (direct + given["word_of_mouth"] * filled)
        odds = odds * jnp.exp(-speed * views / capacity)
        after = (1 - speed * odds / (1 + given["word_of_mouth"] * odds)) * jnp.exp(-CHURN * length)
        earned = views + given["fee"] * length * capacity * (filled + after) / 2
        later = discount * jnp.exp(-given["discount_rate"] * length)
        return (after, later), discount * given["capability"] @ earned

    return jax.lax.scan(advance, (given["followers"] / capacity, 1.0), (shares, lengths))[1].sum()


def speed() -> None:
    """A warm plan, in gradients of a schedule of 64 intervals, with ratios and with all rules."""
    gradient = jax.jit(jax.grad(plain_npv))
    for size in (1000, 10_000, 100_000):
        given = realistic(size, churn=CHURN)
        shares = np.tile(given["usual_traffic"] / given["traffic"], (64, 1))
        lengths = np.diff(np.geomspace(7, 25 / given["discount_rate"], 64), prepend=0)
        arguments = jax.device_put((shares, given, lengths))

        def sloping(arguments: tuple = arguments) -> None:
            gradient(*arguments).block_until_ready()

        sloping()
        for rules, fields in {"ratios": given, "all rules": all_rules(given)}.items():
            problem = Problem(**fields)

            def planning(problem: Problem = problem) -> None:
                plan(problem, 7).traffic.block_until_ready()

            first, warm, unit = seconds(planning), warm_seconds(planning), warm_seconds(sloping)
            cost = f"{warm:.2f} s, {warm / unit:.1f} gradients; compiling {first - warm:.0f} s"
            print(f"{size:,}, {rules}: {cost}", flush=True)


def million() -> None:
    """From a CSV to plan.csv, in a process of its own.

    If `JAXALLOC_BASELINE` names the folder of another checkout, that is timed as well.
    """
    given = realistic(1_000_000, churn=CHURN)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        columns = {key: value for key, value in given.items() if np.ndim(value)}
        pl.DataFrame(columns).with_row_index("name").write_csv(folder / "creators.csv")
        lines = [f"{key} = {float(given[key])!r}" for key in given.keys() - columns]
        (folder / "p.toml").write_text("\n".join([*lines, 'creators = "creators.csv"']))
        code = (
            "import atexit, measuring; from jaxalloc.scripts._main import main\n"
            "atexit.register(lambda: print(measuring.peak_memory())); main()"
        )
        command = [sys.executable, "-c", code, "plan", folder / "p.toml", "--period", "7"]
        command += ["--out", folder / "plan.csv"]
        for number, checkout in enumerate(filter(None, [ROOT, os.getenv("JAXALLOC_BASELINE")])):
            cache = str(folder / f"cache {number}")
            settings = {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": cache}
            start = time.perf_counter()
            printed = subprocess.check_output(
                command, cwd=Path(__file__).parent, env=os.environ | settings
            )
            taken, memory = time.perf_counter() - start, float(printed.split()[-1]) / 1024
            print(f"1,000,000 by {checkout}: {taken:.0f} s and {memory:.1f} GB", flush=True)


def peer() -> None:
    """CasADi with IPOPT on ever more creators, until it takes over two minutes."""
    for size in (50, 100, 200, 400):
        given = realistic(size, churn=CHURN)
        plain = {key: np.asarray(value).tolist() for key, value in given.items()}
        theirs = in_new_process("peer", problem=plain, seconds=120)
        problem = Problem(**given)
        found = solve(problem)
        warm = warm_seconds(lambda problem=problem: solve(problem).npv.block_until_ready())
        gain = stepped(given, theirs["times"], theirs["shares"])[0] - found.usual_npv
        print(
            f"{size}: {warm:.3f} s; the peer {theirs['warm_seconds']:.1f} s ({theirs['status']}) "
            f"for {gain / (found.npv - found.usual_npv):.2%} of our gain",
            flush=True,
        )
        if theirs["status"] != "Solve_Succeeded":
            break


if __name__ == "__main__":
    for part in (accuracy, speed, million, peer):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
