"""Replay real listens through `replan` and `Pacer`, with no assumed response.

    python benchmarks/replay.py listens.csv

The table's first two columns number a listener and a creator. A rank-16 SVD of half the listens is
the ranker, which shows creators that the listener is not known to have heard. A view wins a
follower if it is among the other half. Listeners are drawn with replacement, and each request
counts as a new person. This is a replay, and not a field trial.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import polars as pl

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from ranker import SLOTS, rank, weeks

CREATORS, RANK, WEEKS = 200, 16, 6
# The true lift is a central difference over this change in a score, in standard deviations.
STEP = 0.2


def split(listens: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Scores by listener and creator, and the listens that the ranker has not seen."""
    popular = np.argsort(-np.bincount(listens[:, 1]), kind="stable")[:CREATORS]
    heard = np.zeros(listens.max(axis=0) + 1, bool)
    heard[tuple(listens.T)] = True
    heard = heard[:, popular]
    seen = heard & (random.random(heard.shape) < 0.5)
    tastes = np.linalg.svd(seen, full_matrices=False)[2][:RANK]
    scores = seen @ tastes.T @ tastes
    is_known = seen.any(axis=1)
    return np.where(seen, -np.inf, scores / scores.std())[is_known], (heard & ~seen)[is_known]


def true_lift(scores: np.ndarray, follows: np.ndarray) -> float:
    """What a marginal view wins over what a usual one does, weighted by followers won."""
    views, won = rank(scores, follows)
    first_out, last_in = np.sort(scores, axis=1)[:, -SLOTS - 1 : -SLOTS + 1].T[:, :, None]
    is_near = np.where(scores >= last_in, scores - first_out, last_in - scores) < STEP
    marginal = (is_near & follows).sum(axis=0) / is_near.sum(axis=0).clip(1)
    return views @ marginal / won.sum()


def replay(listens: np.ndarray, seed: int) -> None:
    random = np.random.default_rng(seed)
    scores, follows = split(listens, random)

    def draw(count: int) -> tuple[np.ndarray, np.ndarray]:
        listeners = random.integers(len(scores), size=count)
        return scores[listeners], follows[listeners]

    *_, (plan, pacer, extra) = weeks(draw, WEEKS)
    print(f"Seed {seed}, after {WEEKS} weeks; score kept {pacer.relevance_kept:.3f}")
    for name, found, truth in (
        ("extra followers", plan.won_so_far, extra),
        ("lift", plan.lift, true_lift(scores, follows)),
    ):
        verdict = "holds" if found.low <= truth <= found.high else "misses"
        interval = f"{found.value:.2f} ({found.low:.2f} to {found.high:.2f})"
        print(f"  {name}: {interval} {verdict} the truth, {truth:.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("listens")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    for seed in range(given.seeds):
        replay(pl.read_csv(given.listens)[:, :2].to_numpy(), seed)
