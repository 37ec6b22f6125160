"""Run a whole platform through `replan` and `Pacer`, with no assumed response.

    python benchmarks/replay.py [fans.csv] [--every-listen] [--totals-only] [--seeds 6]
    python benchmarks/replay.py --speed

The table's columns number a listener and a creator, and say whether the listener is a fan. A
low-rank SVD of half the rows is the ranker, which knows nothing of fans. A view is watched if it is
among the other half, and a tenth of the watches by fans win a follower. With no table the ranker is
synthetic. This is a replay, and not a field trial.

Beside the product stands the paper's rule, score + κ · followers per view. It keeps no limits, and
its κ is the best in hindsight. Gains are true expected values, over the same requests with no
boosts.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from measuring import ROOT, peak_memory

sys.path.insert(0, str(ROOT / "examples"))
import ranker

from jaxalloc.solvers import Replan, replan

CREATORS, CANDIDATES, RANK = 200, 30, 16
WEEKS_BEFORE, WEEKS, DAILY = 8, 6, 2000
# A listener's candidates come from so many best creators, each of whom is there only at times.
POOL, PRESENCE, SWING = 90, 0.55, 0.35
SCORE_NOISE, CONVERSION = 0.1, 0.1
KAPPAS = 2.0 ** np.arange(-4, 2)
# The paper's rule shrinks each creator's rate by so many followers at the mean rate.
PRIOR_FOLLOWERS = 5


def real_requests(table: np.ndarray, seed: int) -> ranker.Draw:
    random = np.random.default_rng(seed)
    popular = np.argsort(-np.bincount(table[:, 1]), kind="stable")[:CREATORS]
    liking = np.zeros(table[:, :2].max(axis=0) + 1)
    liking[table[:, 0], table[:, 1]] = 1 + table[:, 2]
    liking = liking[:, popular]
    is_seen = (liking > 0) & (random.random(liking.shape) < 0.5)
    liking, is_seen = liking[is_seen.any(axis=1)], is_seen[is_seen.any(axis=1)]
    tastes = np.linalg.svd(is_seen, full_matrices=False)[2][:RANK]
    scores = is_seen @ tastes.T @ tastes
    scores = np.where(is_seen, -np.inf, scores / scores.std())
    pools = np.argsort(-scores, axis=1)[:, :POOL]

    def draw(count: int, day: int) -> ranker.Requests:
        swing = np.random.default_rng([seed, day // 7]).lognormal(0, SWING, CREATORS)
        presence = PRESENCE * swing
        listener = random.integers(len(pools), size=(count, 1))
        pool = pools[listener[:, 0]]
        present_first = np.argsort(random.random(pool.shape) > presence[pool], kind="stable")
        creator = np.take_along_axis(pool, present_first[:, :CANDIDATES], axis=1)
        score = scores[listener, creator] + random.normal(0, SCORE_NOISE, creator.shape)
        liked = liking[listener, creator]
        return ranker.Requests(creator, score, 1.0 * (liked > 0), CONVERSION * (liked > 1))

    return draw


def gains(weeks: list[np.ndarray]) -> dict[str, float]:
    """From each week's true totals with boosts and without."""
    boosted, usual = np.swapaxes(weeks, 0, 1)
    _, followers, watches = boosted.sum(axis=(0, 2)) / usual.sum(axis=(0, 2)) - 1
    outside = np.abs(boosted[:, 0] - boosted[:, 0].clip(usual[:, 0] / 2, 2 * usual[:, 0])).sum()
    return {"followers": followers, "watches": watches, "outside": outside / usual[:, 0].sum()}


def papers_rule(draw: ranker.Draw, log: pl.DataFrame) -> dict[str, float]:
    number = log["creator"].str.strip_prefix("creator ").cast(int)
    views, won = (np.bincount(number, log[key], CREATORS) for key in ("shown", "followed"))
    rate = (won + PRIOR_FOLLOWERS) / (views * won.sum() / views.sum() + PRIOR_FOLLOWERS)
    weeks = [draw(3 * DAILY, 7 * (WEEKS_BEFORE + week)) for week in range(WEEKS)]

    def totals(requests: ranker.Requests, kappa: float) -> np.ndarray:
        slates = (ranker.slate(requests.score + one * rate[requests.creator]) for one in (kappa, 0))
        return np.array([ranker.true_totals(requests, slate, CREATORS) for slate in slates])

    tried = (gains([totals(week, kappa) for week in weeks]) for kappa in KAPPAS)
    return max(tried, key=lambda found: found["followers"])


def product(draw: ranker.Draw, log: pl.DataFrame, totals_only: bool) -> dict[str, float]:
    def from_views(requests: pl.DataFrame, **others: Any) -> Replan:
        return replan(requests=requests.filter("shown"), **others)

    weeks = list(ranker.run_weeks(draw, log, WEEKS, from_views if totals_only else replan))
    usual = sum(totals[1, 1].sum() for _, totals, _ in weeks)
    promised = (1 - ranker.HOLDOUT) * sum(plan.extra_followers.value for plan, _, _ in weeks)
    won = weeks[-1][2].won_so_far
    found = gains([totals for _, totals, _ in weeks])
    return found | {
        "promised": promised / usual,
        "measured": won.value / usual,
        "half-width": (won.high - won.low) / 2 / usual,
        "holds": float(won.low <= found["followers"] * usual <= won.high),
    }


def replay(table: np.ndarray | None, seeds: int, totals_only: bool) -> None:
    found: dict[str, list[dict[str, float]]] = {"the paper's rule": [], "jaxalloc": []}
    for seed in range(seeds):
        if table is None:
            draw = ranker.synthetic_requests(CREATORS, CANDIDATES, seed)
        else:
            draw = real_requests(table, seed)
        log = ranker.unboosted_log(draw, CREATORS, WEEKS_BEFORE, DAILY, seed)
        found["the paper's rule"].append(papers_rule(draw, log))
        found["jaxalloc"].append(product(draw, log, totals_only))
    for name, runs in found.items():
        means = (f"{key} {np.mean([run[key] for run in runs]):.1%}" for key in runs[0])
        print(f"{name:17}", *means, sep="  ")


def write_long_log(path: Path, rows: int, creators: int) -> None:
    """A week of requests among creators whose popularity has a heavy tail."""
    random = np.random.default_rng(0)
    popularity, charm = random.lognormal([[0], [-2.5]], [[1.2], [0.7]], (2, creators))
    candidates, days = 40, []
    for day in range(7):
        shape = (rows // candidates // 7, candidates)
        creator = random.choice(creators, shape, p=popularity / popularity.sum())
        score = random.normal(3, 1, shape)
        watch = 1 / (1 + np.exp(5 - score))
        requests = ranker.Requests(creator, score, watch, watch * charm[creator].clip(None, 1))
        days.append(ranker.serve(requests, np.zeros(creators), day, random)[0])
    log = pl.concat(days)
    log.write_parquet(path) if path.suffix == ".parquet" else log.write_csv(path)


def measure(what: str, path: Path) -> None:
    """Print the CPU time and the peak memory of one job, which has this process to itself."""
    start = time.process_time()
    if what == "sort":
        read = pl.read_parquet if path.suffix == ".parquet" else pl.read_csv
        read(path).sort("request", "score")
    else:
        replan(requests=path, plans=path.with_suffix(".plans"), period=7)
    print(time.process_time() - start, peak_memory())


def speed(rows: int, creators: int, suffix: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"log.{suffix}")
        write_long_log(path, rows, creators)
        commands = (
            [sys.executable, __file__, str(path), "--measure", one] for one in ("sort", "plan")
        )
        (sorting, _), (planning, memory) = (
            map(float, subprocess.check_output(one).split()) for one in commands
        )
    print(
        f"{rows:,} rows and {creators:,} creators in {suffix}: {planning:.0f} CPU-seconds, "
        f"{planning / sorting:.1f} times reading and sorting them; {memory:,.0f} MB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--every-listen", action="store_true", help="Take all listeners for fans.")
    parser.add_argument("--totals-only", action="store_true", help="Log only what was shown.")
    parser.add_argument("--speed", nargs="?", const="parquet", choices=["parquet", "csv"])
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        measure(given.measure, given.table)
    elif given.speed:
        speed(given.rows, 20_000, given.speed)
    else:
        listens = None if given.table is None else pl.read_csv(given.table).to_numpy().astype(int)
        if listens is not None and given.every_listen:
            listens[:, 2] = 1
        replay(listens, given.seeds, given.totals_only)
