"""The tuning numbers of the pacer.

docs/methods/tuning.md says which of them matter, from the studies `pacer` and `weekly`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ControllerTuning:
    """The prices that keep creators to their targets within a period.

    A creator's width w is the boost that multiplies its views by e.
    """

    # The standard deviation by which a creator's log views drift in a period, under a fixed boost.
    drift: float = 0.3
    # A price takes at most this part of a Newton step. The loop is stable up to four times that.
    largest_step: float = 0.5
    # The part of the catch-up that is asked for at once; the price takes up what persists.
    catch_up: float = 0.5
    # Nobody is asked for more than three times its planned rate, nor pushed down harder than up.
    most_catch_up: float = 2.0
    # One update's relative error counts up to this, so that a glitch in the counts does little.
    largest_error: float = 10.0
    # A deficit is never spread over less than this part of the period.
    shortest_rest: float = 0.005
    # A creator lags if it has under this part of its due, by more than so many standard deviations.
    lag: float = 0.9
    significance: float = 4.0
    # The change in log w for each unit of the errors' autocorrelation that is not ignored, and the
    # largest factor that all such changes may come to.
    adaptation: float = 0.3
    most_stretch: float = 30.0
    # Added to each share, as a part of the mean share, so that tiny targets give finite errors.
    share_floor: float = 0.01

    # With no log, the w that is assumed and the largest boost, in standard deviations of the
    # scores. The top fiftieth of normal scores has a w of 0.4, and scores with heavier tails have
    # more. The scores of few requests span more than the bound.
    width: float = 0.7
    bound: float = 10.0
    # With no log, the prices miss the whole plan: ratios of 0.5 to 2 have about this variance in
    # logs.
    plan_variance: float = 0.3
    # An autocorrelation up to this leaves w as it is. Visits that span two updates correlate their
    # errors, so a measured w yields only to strong evidence, and a guessed one to weak.
    ignored_correlation_if_measured: float = 0.6
    ignored_correlation_if_guessed: float = 0.2
    # A creator who is due fewer views than this in the log may well be absent by chance.
    fewest_views: float = 3.0


@dataclass(frozen=True)
class TrackerTuning:
    """The filter that keeps boosts within their limits as demand moves.

    θ is the logarithm of a creator's views over its usual views, under its first boost.
    """

    # The variance of θ where a log gave the first boosts. A week's demand moves a ratio by about a
    # fifth.
    first_variance: float = 0.04
    # One update moves θ by at most this, so that a glitch in the counts does little.
    largest_move: float = 0.7
    # The rest of a period is asked for at most this multiple of a limit, or its inverse, to catch
    # up.
    most_catch_up: float = 2.0
    # What is lacking is never spread over less than this part of the period.
    shortest_rest: float = 0.03


@dataclass(frozen=True)
class PaceAlarmTuning:
    """How far counts may be from their course before a run says so."""

    # A total may fall by this part when it is restated, as after bots are taken out. More was an
    # error.
    restated: float = 0.1
    # If more than this part of the counts fall, and more than this part rise, they may be one
    # hour's counts and no running totals.
    part_both_ways: float = 0.2
    # A count strays by so many of its standard deviations hardly ever.
    beyond_chance: float = 4.0
    # Views are far from what the time gone calls for beyond this factor, give or take this part of
    # the period's. Within a day, nights and evenings differ that much.
    far_factor: float = 2.0
    far_part: float = 0.1
    # A promise is at risk if its creator is on course for less than this part of it.
    at_risk: float = 0.95
    # A shortfall below this part of a creator's target is not worth a word, and all shortfalls
    # together call for action from this part of all views on.
    notable_shortfall: float = 0.02
    large_shortfall: float = 0.005
    # A job that plans at the period's end may take so many days to hand the next plan over.
    grace_days: float = 0.5


CONTROLLER = ControllerTuning()
TRACKER = TrackerTuning()
PACE_ALARMS = PaceAlarmTuning()
