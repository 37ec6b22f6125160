"""A made-up platform to practise on. It stands in for your ranker and your data warehouse.

    python toy_platform.py start                        writes history.csv and requests.parquet
    python toy_platform.py serve boosts.csv --hours 1   ranks requests, and writes views.csv

Once a week's 168 hours are served, that week is added to history.csv. All its data is synthetic.
"""

import argparse
import datetime
from pathlib import Path

import numpy as np
import polars as pl

CREATORS, CANDIDATES, SLOTS = 200, 20, 5
REQUESTS_AN_HOUR, HOURS_A_WEEK = 1_000, 168
WEEKS_OF_HISTORY, LOGGED_REQUESTS, FIRST_FOLLOWERS = 10, 20_000, 2_000
FIRST_DAY = datetime.date(2025, 1, 6)
HISTORY, REQUESTS, VIEWS = Path("history.csv"), Path("requests.parquet"), Path("views.csv")
# The running week's hours, with what only a simulation knows: the follows with no boosts.
WEEK = Path("toy_week.parquet")

NAMES = np.array([f"creator-{number + 1:03}" for number in range(CREATORS)])
_random = np.random.default_rng(0)
# A popular creator has many tickets in the draw of candidates. A charming one is followed often.
TICKETS = np.repeat(np.arange(CREATORS), _random.lognormal(3, 0.7, CREATORS).astype(int) + 1)
CHARM = _random.lognormal(np.log(0.01), 0.8, CREATORS)


def draw_requests(count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each request's candidates, and the ranker's scores for them."""
    return random.choice(TICKETS, (count, CANDIDATES)), random.normal(5, 1, (count, CANDIDATES))


def serve_hour(week: int, hour: int, boosts: np.ndarray) -> pl.DataFrame:
    """Each creator's views and follows, and the follows that it would have won with no boosts."""
    random = np.random.default_rng([1, week, hour])
    creators, scores = draw_requests(REQUESTS_AN_HOUR, random)
    # A better match is followed more often, so the views that a boost adds win fewer followers.
    would_follow = random.random(scores.shape) < CHARM[creators] * np.exp((scores - 5) / 2)

    def shown(ranked: np.ndarray) -> np.ndarray:
        return ranked >= np.sort(ranked, axis=1)[:, [-SLOTS]]

    is_shown = shown(scores + boosts[creators])
    counted = {
        "views": is_shown,
        "follows": is_shown & would_follow,
        "usual_follows": shown(scores) & would_follow,
    }
    counts = {key: np.bincount(creators[at], minlength=CREATORS) for key, at in counted.items()}
    return pl.DataFrame({"creator": NAMES, "hour": np.full(CREATORS, hour), **counts})


def totals(hours: pl.DataFrame) -> pl.DataFrame:
    """The sums for each creator."""
    return hours.drop("hour").group_by("creator", maintain_order=True).sum()


def with_week(history: pl.DataFrame, hours: pl.DataFrame) -> pl.DataFrame:
    """The history with one more week: its views, and the followers at its end."""
    sums = totals(hours)
    week = history.tail(CREATORS).with_columns(
        date=pl.col("date") + datetime.timedelta(weeks=1),
        traffic=sums["views"],
        followers=pl.col("followers") + sums["follows"],
    )
    return pl.concat([history, week])


def start() -> None:
    """Write some weeks of history with no boosts, and a log of requests."""
    first = {"date": FIRST_DAY, "creator": NAMES, "traffic": 0, "followers": FIRST_FOLLOWERS}
    history = pl.DataFrame(first).cast({"traffic": pl.Int64, "followers": pl.Int64})
    for week in range(1, WEEKS_OF_HISTORY + 1):
        hours = [serve_hour(week, hour, np.zeros(CREATORS)) for hour in range(HOURS_A_WEEK)]
        history = with_week(history, pl.concat(hours))
    history.write_csv(HISTORY)
    creators, scores = draw_requests(LOGGED_REQUESTS, np.random.default_rng(2))
    log = {
        "request": np.arange(LOGGED_REQUESTS).repeat(CANDIDATES),
        "creator": NAMES[creators.ravel()],
        "score": scores.ravel(),
    }
    pl.DataFrame(log).write_parquet(REQUESTS)
    WEEK.unlink(missing_ok=True)
    print(f"Wrote {HISTORY} and {REQUESTS}")


def serve(table: Path, count: int) -> None:
    """Serve so many hours with these boosts, or what is left of the week if that is less."""
    by_name = dict(pl.read_csv(table).select("name", "boost").iter_rows())
    boosts = np.array([by_name.get(name, 0.0) for name in NAMES])
    history = pl.read_csv(HISTORY, try_parse_dates=True)
    week = len(history) // CREATORS
    earlier = [pl.read_parquet(WEEK)] if WEEK.exists() else []
    first = len(earlier[0]) // CREATORS if earlier else 0
    last = min(first + count, HOURS_A_WEEK)
    hours = pl.concat([*earlier, *(serve_hour(week, hour, boosts) for hour in range(first, last))])
    if last < HOURS_A_WEEK:
        hours.write_parquet(WEEK)
        totals(hours).select("creator", "views").write_csv(VIEWS)
        print(f"Served {last} of {HOURS_A_WEEK} hours. Wrote {VIEWS}")
        return
    with_week(history, hours).write_csv(HISTORY)
    WEEK.unlink(missing_ok=True)
    extra = (hours["follows"] - hours["usual_follows"]).sum()
    print(f"Added the week to {HISTORY}. The boosts truly won {extra:,} extra followers.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("start", help=start.__doc__)
    serving = commands.add_parser("serve", help=serve.__doc__)
    serving.add_argument("boosts", type=Path)
    serving.add_argument("--hours", type=int, default=HOURS_A_WEEK)
    given = parser.parse_args()
    if given.command == "start":
        start()
    else:
        serve(given.boosts, given.hours)


if __name__ == "__main__":
    main()
