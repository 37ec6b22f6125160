"""The tuning numbers of the checks on a week's inputs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AlarmTuning:
    """How far a week may be from the usual before the run says so."""

    # Total traffic is far off beyond the first factor, which holidays stay within, and absurd
    # beyond the second, which takes an outage or another unit.
    far_traffic: float = 1.6
    absurd_traffic: float = 10.0
    # Followers per view, and so the promise, swing more: one viral creator can double them.
    far_rate: float = 3.0
    # So many creators, or so much of the traffic, do not come or go in an ordinary week.
    many_creators: float = 0.1
    # A creator who was to get fewer views may have none, and so no row, by chance.
    few_views: float = 20.0
    # A new name continues an old one if its followers differ by less than this part of them.
    same_followers: float = 0.02
    # A row may be dated a day ahead of the run, as in another time zone.
    ahead_days: float = 1.0
    # A churn above this a day loses a quarter of the followers in a month.
    high_churn: float = 0.01


ALARMS = AlarmTuning()
