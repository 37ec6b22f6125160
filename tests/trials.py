"""Histories with a known lift, made by code that the package does not share."""

import datetime

import numpy as np
import polars as pl

START = datetime.date(2025, 3, 3)


def history(rows, rate, lift, *, weeks=1, before=0, after=0, delivered=1.0, noise=0.4, seed=0):
    """Weekly rows around a plan's period, and the followers that the plan really gained.

    Good content raises views and followers per view together, and a few creators have bursts.
    """
    random, shape = np.random.default_rng(seed), (before + weeks + after, len(rows))
    content = random.normal(0, noise, len(rows)) + random.normal(0, noise / 2, shape)
    bursts = np.where(random.random(shape) < noise / 50, 1 + 20 * random.pareto(1.5, shape), 1)
    natural = rows["usual_traffic"].to_numpy() / weeks * np.exp(content)
    per_view = rate * np.exp(content + random.normal(0, noise, shape)) * bursts
    moved = np.zeros(shape)
    moved[before : before + weeks] = delivered * (rows["ratio"].to_numpy() - 1)
    won = np.vstack([np.zeros(len(rows)), natural * per_view * (1 + lift * moved)]).cumsum(axis=0)
    # Followers are the plan's at its start; a purge may have come before.
    followers = np.rint(rows["followers"].to_numpy() + won - won[before]).clip(0)
    dates = [START + datetime.timedelta(weeks=week - before) for week in range(len(won))]
    frame = {
        "date": pl.Series(dates).gather(np.arange(len(dates)).repeat(len(rows))),
        "creator": pl.concat([rows["name"]] * len(dates)),
        "traffic": np.vstack([np.zeros(len(rows)), natural * (1 + moved)]).ravel(),
        "followers": followers.ravel(),
    }
    return pl.DataFrame(frame), (natural * per_view * lift * moved).sum()


def rates(rows):
    """Followers per view, as the plan has them."""
    return (rows["usual_won"] / rows["usual_traffic"]).to_numpy()
