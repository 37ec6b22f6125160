"""The whole loop on a synthetic ranker: `replan` each week, and a `Pacer` within the week."""

import datetime
import tempfile
from collections.abc import Callable, Iterator

import jax
import numpy as np
import polars as pl

jax.config.update("jax_enable_x64", True)
from jaxalloc.solvers import Pacer, Replan, replan  # noqa: E402

CREATORS, SLOTS, UPDATES, BATCH, WEEKS_BEFORE = 100, 5, 28, 500, 10
# Gives some requests' scores, and whether each candidate would be followed if it were shown.
Requests = Callable[[int], tuple[np.ndarray, np.ndarray]]


def synthetic_requests(seed: int = 0) -> Requests:
    """A better match is followed more often, and some creators win followers more easily."""
    random = np.random.default_rng(seed)
    appeal, charm = random.normal(3, 0.3, CREATORS), random.lognormal(-4, 0.7, CREATORS)

    def draw(count: int) -> tuple[np.ndarray, np.ndarray]:
        match = random.normal(size=(count, CREATORS))
        return appeal + match, random.random(match.shape) < charm * np.exp(match / 2)

    return draw


def rank(scores: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Each creator's views and new followers."""
    is_shown = scores >= np.partition(scores, -SLOTS, axis=1)[:, [-SLOTS]]
    return np.array([is_shown.sum(axis=0), (is_shown & follows).sum(axis=0)])


def weeks(draw: Requests, count: int) -> Iterator[tuple[Replan, Pacer, int]]:
    """After each paced week: the next plan, the week's pacer, and the true extra followers."""
    record = [rank(*draw(UPDATES * BATCH)) for _ in range(WEEKS_BEFORE)]
    extra = 0
    with tempfile.TemporaryDirectory() as plans:
        plan = replan(export(record), plans=plans, period=7)
        for _ in range(count):
            pacer = Pacer(plan, scores=draw(UPDATES * BATCH)[0], slots=SLOTS)
            week = np.zeros_like(record[0])
            for update in range(1, UPDATES + 1):
                scores, follows = draw(BATCH)
                served = rank(scores + np.asarray(pacer.boosts), follows)
                pacer = pacer.update(served[0], elapsed=update / UPDATES)
                week += served
                extra += served[1].sum() - rank(scores, follows)[1].sum()
            record.append(week)
            plan = replan(export(record), plans=plans, period=7)
            yield plan, pacer, extra


def export(record: list[np.ndarray]) -> pl.DataFrame:
    """The history, as the platform would export it."""
    views, won = np.stack(record, axis=1)
    followers = 1000 + won.cumsum(axis=0)
    return pl.DataFrame(
        {
            "date": datetime.date(2025, 1, 6) + datetime.timedelta(weeks=week),
            "creator": f"creator {creator:03}",
            "traffic": int(views[week, creator]),
            "followers": int(followers[week, creator]),
        }
        for week, creator in np.ndindex(views.shape)
    )


def main() -> None:
    print("misplaced  score kept  won so far     low    high   truth")
    for plan, pacer, truth in weeks(synthetic_requests(), count=4):
        rows, won = pacer.to_frame(), plan.won_so_far
        misplaced = (rows["delivered"] / rows["delivered"].sum() - rows["share"]).abs().sum() / 2
        print(
            f"{misplaced:9.4f}{pacer.relevance_kept:12.4f}"
            f"{won.value:12.0f}{won.low:8.0f}{won.high:8.0f}{truth:8}"
        )


if __name__ == "__main__":
    main()
