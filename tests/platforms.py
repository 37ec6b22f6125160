"""A synthetic platform that carries out plans, with a response that `replan` is not told."""

import datetime

import numpy as np
import polars as pl

FIRST_DAY = datetime.date(2025, 1, 6)


def power_response(lift, diminishing_returns):
    power = 1 - diminishing_returns or 1e-9
    return lambda ratio: (1 + lift * (ratio**power - 1) / power).clip(0)


class Platform:
    """Weekly views and gains with no plan in force, and those that plans have led to so far."""

    def __init__(self, views, gains, response, weeks_before):
        self.unplanned_views, self.unplanned_gains, self.response = views, gains, response
        self.names = [f"c{number:04}" for number in range(views.shape[1])]
        self.views, self.gains = views[:weeks_before], gains[:weeks_before]
        self.ratios = np.ones_like(self.views)

    @staticmethod
    def synthetic(response, size=300, seed=0, weeks=(12, 30), noise=0.15):
        """Rates drift slowly, and both they and the views swing by `noise` each week."""
        random, shape = np.random.default_rng(seed), (sum(weeks), size)
        views = random.lognormal(11, 1.3, size) * random.lognormal(0, noise, shape)
        drift = random.normal(0, noise / 4, shape).cumsum(axis=0)
        rates = random.lognormal(-5.8, 0.8, size) * np.exp(drift)
        gains = views * rates * random.lognormal(0, noise, shape)
        return Platform(views, gains, response, weeks[0])

    def asked(self, plan):
        """A plan's ratios in this platform's order; 1 for a creator that it does not know."""
        ratios = dict(plan.to_frame().select("name", "ratio").iter_rows())
        return np.array([ratios.get(name) or 1.0 for name in self.names])

    def run_week(self, asked, delivery=1.0):
        """Deliver asked^delivery within the week's total. Returns the extra followers."""
        week = len(self.views)
        views, gains = self.unplanned_views[week], self.unplanned_gains[week]
        ratio = asked**delivery * np.ones(len(views))
        ratio *= views.sum() / (ratio @ views)
        won = gains.clip(None, 0) + gains.clip(0) * self.response(ratio)
        self.views = np.vstack([self.views, ratio * views])
        self.gains = np.vstack([self.gains, won])
        self.ratios = np.vstack([self.ratios, ratio])
        return (won - gains).sum()

    def export(self):
        """The history so far, as running totals."""
        weeks, size = self.views.shape
        dates = [FIRST_DAY + datetime.timedelta(weeks=week) for week in range(weeks + 1)]

        def totals(amounts):
            start = 20 * np.abs(amounts[:4]).mean(axis=0) + 1000
            return np.vstack([start, start + amounts.cumsum(axis=0)]).round().ravel()

        return pl.DataFrame(
            {
                "date": np.repeat(np.array(dates, "datetime64[D]"), size),
                "creator": self.names * (weeks + 1),
                "views": totals(self.views),
                "followers": totals(self.gains).clip(0),
            }
        )

    def leak(self, plan):
        """How much of the last four weeks' ratios has got into a plan's usual traffic."""
        week = len(self.views)
        true = self.unplanned_views[week - 4 : week].mean(axis=0)
        usual = plan.to_frame()["usual_traffic"].to_numpy()
        seen = (true > 100) & (usual > 0)
        moved = np.log(self.ratios[-4:].mean(axis=0))[seen]
        return np.polyfit(moved, np.log(usual[seen] / true[seen]), 1)[0]

    def best_ratios(self, response, delivery=1.0, knows_the_past=True):
        """The ratios from 0.5 to 2 that win most at the recent rates, under some response."""
        week = len(self.views)
        past = (self.unplanned_views, self.unplanned_gains)
        views, gains = (one[:week] for one in past) if knows_the_past else (self.views, self.gains)
        fading = 0.5 ** (np.arange(week)[::-1] / 4)
        views, gains = fading @ views, fading @ gains
        rate = ((gains + 2000 * gains.sum() / views.sum()) / (views + 2000)).clip(1e-12)
        usual = self.unplanned_views[week - 4 : week].mean(axis=0)
        choices = np.geomspace(0.5, 2, 61)
        delivered = choices**delivery
        low, high = 1e-13, 10 * rate.max()
        for _ in range(60):
            price = np.sqrt(low * high)
            best = np.argmax(rate[:, None] * response(delivered) - price * delivered, axis=1)
            low, high = (price, high) if delivered[best] @ usual > usual.sum() else (low, price)
        return choices[best]
