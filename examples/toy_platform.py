"""A made-up platform to practise on. It stands in for your ranker and your data warehouse.

    python toy_platform.py start            writes two weeks of log.parquet, with no boosts
    python toy_platform.py serve plan.csv   serves a week with the boosts, and writes its log

It needs ranker.py beside it. All its data is synthetic.
"""

import argparse
from pathlib import Path

import numpy as np
import polars as pl
import ranker

CREATORS, DAILY_REQUESTS = 60, 1_500
LOG = Path("log.parquet")


def start() -> None:
    """Write two weeks of the log, with no boosts."""
    draw = ranker.synthetic_requests(CREATORS)
    ranker.unboosted_log(draw, CREATORS, weeks=2, daily=DAILY_REQUESTS).write_parquet(LOG)
    print(f"Wrote {LOG}")


def serve(table: Path) -> None:
    """Serve the week after the log with a table's boosts, and write that week's log."""
    by_name = dict(pl.read_csv(table).select("name", "boost").iter_rows())
    boosts = np.array([by_name.get(f"creator {number}", 0.0) for number in range(CREATORS)])
    first = (pl.read_parquet(LOG)["date"].max() - ranker.FIRST_DAY).days + 1
    draw, random = ranker.synthetic_requests(CREATORS), np.random.default_rng(first)
    days = [
        ranker.serve(draw(DAILY_REQUESTS, day), boosts, day, random)
        for day in range(first, first + 7)
    ]
    pl.concat(log for log, _ in days).write_parquet(LOG)
    boosted, usual = sum(totals for _, totals in days)
    print(f"Wrote {LOG}. The boosts truly won {(boosted - usual)[1].sum():.0f} extra followers.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("start", help=start.__doc__)
    commands.add_parser("serve", help=serve.__doc__).add_argument("boosts", type=Path)
    given = parser.parse_args()
    if given.command == "start":
        start()
    else:
        serve(given.boosts)


if __name__ == "__main__":
    main()
