"""`Pacer` beside HiGHS and a proportional controller, on synthetic requests.

python benchmarks/pacing.py            how well a period meets its plan
python benchmarks/pacing.py --speed    100,000 creators, and 200,000 requests of 100 candidates
"""

import argparse
import resource
import time
from unittest import mock

import jax
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

jax.config.update("jax_enable_x64", True)
from jaxalloc.solvers import Pacer  # noqa: E402
from jaxalloc.solvers._platform.ranker.requests import RequestLog  # noqa: E402

SLOTS, UPDATES = 5, 168
CREATORS, VISITORS, TASTES, REQUESTS, VISIT = 100, 400, 8, 16_800, 25
GAINS = np.geomspace(0.03, 100, 8)
SEEDS = 3


class Proportional:
    """A boost in proportion to the deficit, which is counted in updates' worth of traffic."""

    def __init__(self, shares: np.ndarray, gain: float) -> None:
        self.shares, self.gain = shares, gain
        self.deficit = self.boosts = np.zeros_like(shares)

    def update(self, views: np.ndarray, elapsed: float) -> "Proportional":
        self.deficit = self.deficit + self.shares - views / views.sum()
        self.boosts = self.gain * self.deficit
        return self


def rank(scores: np.ndarray, boosts: np.ndarray | float = 0.0) -> tuple[np.ndarray, float]:
    slates = np.argpartition(scores + boosts, -SLOTS, axis=1)[:, -SLOTS:]
    views = np.bincount(slates.ravel(), minlength=scores.shape[1])
    return views, np.take_along_axis(scores, slates, axis=1).sum()


def serve(pacer: Pacer | Proportional, scores: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The part of the traffic that is misplaced, and the score shown."""
    total, relevance = np.zeros(len(shares)), 0.0
    for number, batch in enumerate(np.array_split(scores, UPDATES), 1):
        views, shown = rank(batch, np.asarray(pacer.boosts))
        total += views
        relevance += shown
        pacer = pacer.update(views, elapsed=number / UPDATES)
    return np.array([abs(total / total.sum() - shares).sum() / 2, relevance])


def hindsight(profiles: np.ndarray, visitors: np.ndarray, shares: np.ndarray) -> float:
    """The most score with which these visitors' requests can meet the plan, by HiGHS."""
    visits = np.bincount(visitors, minlength=VISITORS)
    filled = sparse.kron(sparse.eye(VISITORS), np.ones((1, CREATORS)))
    met = sparse.kron(np.ones((1, VISITORS)), sparse.eye(CREATORS))
    return -linprog(
        -profiles.ravel(),
        A_eq=sparse.vstack([filled, met]),
        b_eq=np.r_[SLOTS * visits, SLOTS * len(visitors) * shares],
        bounds=np.c_[np.zeros(profiles.size), visits.repeat(CREATORS)],
    ).fun


def one_period(seed: int, visit: int) -> list[np.ndarray]:
    """Each method's misplaced traffic, and its score over the best in hindsight."""
    random = np.random.default_rng(seed)
    tastes = random.normal(size=(2, VISITORS, TASTES))
    styles = random.normal(size=(TASTES, CREATORS)) / np.sqrt(TASTES)
    earlier, profiles = tastes @ styles + random.normal(0, 0.3, CREATORS)
    before, visitors = random.integers(VISITORS, size=(2, REQUESTS // visit)).repeat(visit, axis=1)
    past, now = earlier[before], profiles[visitors]
    shares = rank(past)[0] * random.choice([0.5, 0.5, 2], CREATORS)
    shares /= shares.sum()
    unit = np.array([1, hindsight(profiles, visitors, shares)])

    def merit(gain: float) -> float:
        misplaced, relevance = serve(Proportional(shares, gain), past, shares) / unit
        return relevance - misplaced

    methods = (
        Pacer(shares, past, SLOTS),
        Pacer(shares, score_scale=past.std()),
        Proportional(shares, max(GAINS, key=merit)),
    )
    return [serve(method, now, shares) / unit for method in methods]


def quality() -> None:
    names = ("Pacer", "Pacer with no log", "proportional, tuned")
    for visit in (1, VISIT):
        means = np.mean([one_period(seed, visit) for seed in range(SEEDS)], axis=0)
        print(f"Visits of {visit}: traffic misplaced, and score over that of HiGHS in hindsight")
        for name, (misplaced, relevance) in zip(names, means, strict=True):
            print(f"  {name:22}{100 * misplaced:6.2f} %{relevance:9.4f}")


def speed(size: int = 100_000, requests: int = 200_000, candidates: int = 100) -> None:
    random = np.random.default_rng(0)
    popularity = random.lognormal(0, 1, size)
    popularity /= popularity.sum()
    creators = random.choice(size, (requests, candidates), p=popularity).astype(np.int32)
    scores = random.normal(3, 1, creators.shape)
    shares = popularity * random.choice([0.5, 0.5, 2], size)
    shares /= shares.sum()
    log = {
        "request": np.arange(requests, dtype=np.int32).repeat(candidates),
        "creator": creators.ravel(),
        "score": scores.ravel(),
    }
    began = time.process_time()
    with mock.patch.object(RequestLog, "serve", autospec=True, side_effect=RequestLog.serve) as spy:
        pacer = Pacer(shares, log, SLOTS)
    first = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6

    began = time.process_time()
    slates = np.argpartition(scores + np.asarray(pacer.boosts)[creators], -SLOTS)[:, -SLOTS:]
    views = np.bincount(np.take_along_axis(creators, slates, axis=1).ravel(), minlength=size)
    ranking = time.process_time() - began
    # Three more passes find the scale of the scores, the candidates and the widths.
    print(f"First boosts: {spy.call_count + 3} passes, {peak:.1f} GB with the log itself")
    print(f"  {first / ranking:.0f} times the CPU time of ranking the log once ({first:.0f} s)")
    print(f"  {50 * abs(views / views.sum() - shares).sum():.2f} % of the log's views misplaced")
    ratio = update_time(10 * size) / update_time(size)
    print(f"An update for ten times as many creators takes {ratio:.1f} times as long")


def update_time(size: int, repeats: int = 10) -> float:
    counts = np.random.default_rng(0).poisson(5, size).astype(float)
    pacer = Pacer(np.ones(size), score_scale=1).update(counts, 0.01)
    pacer.boosts.block_until_ready()
    began = time.process_time()
    for _ in range(repeats):
        pacer.update(counts, 0.02).boosts.block_until_ready()
    return time.process_time() - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed", action="store_true")
    (speed if parser.parse_args().speed else quality)()
