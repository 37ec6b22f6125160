"""The tuning numbers of the next plan.

docs/methods/tuning.md says which of them matter, from the study `weekly`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class BoostTuning:
    """The search for boosts on the ranker's log, in the symbols of `boosts`."""

    # A gap is the usual distance from the last score shown to that as many places further down.
    # This is ε over s: a creator whose μ is a tenth of s above the price gets a boost of one gap.
    score_worth: float = 0.1
    # Swaps count with a triangular kernel that reaches this many gaps. See `score_scales`.
    reach: float = 0.6
    # Each pass closes at least a tenth of what is left, so these leave under a tenth in all.
    passes: int = 25
    # The part of Newton's step on the boosts that is taken, since rivals move at the same time.
    damping: float = 0.7
    # No share changes by more than this in logarithms in one pass.
    largest_step: float = 1.0
    # A creator's own swaps outweigh what is typical once it has about so many views.
    prior_views: float = 5.0
    # In gaps. A creator who is shown wherever it can be has no swaps, and so an endless width.
    widest: float = 2.5
    # The price of engagement is sought up to this many times that at which it counts as all else.
    highest_engagement_price: float = 100.0
    engagement_price_width: float = 0.02

    # Boosts are found on the requests of so many last days, as usual traffic is.
    recent_days: float = 28
    # Beside its views in the log a creator counts its forecast share of one view a creator, within
    # this range. So one who happens to have none there still has a usual share.
    prior_views_in_log: tuple[float, float] = (0.01, 2.0)
    # Above this part of the views, creators outside the history are worth a warning.
    many_strangers: float = 0.1

    # While plans are losing, a creator's range of ratios shrinks to this power of itself.
    shrinkage: float = 0.25


@dataclass(frozen=True)
class ExperimentTuning:
    """The random test from which the response is learnt."""

    # The widest ratios tried, if the limits allow them.
    widest: tuple[float, float] = (0.5, 2.0)
    # No creator is random more often than this, so that all of them mostly get the plan.
    highest_chance: float = 0.6
    # The chance goes with this power of precision over cost. A higher one buys more for the budget,
    # but never tries the largest creators, whose response matters most.
    steepness: float = 2
    # By default learning costs this part of the promise's relative standard error, within a range.
    # At first that error is about a half. A little always goes on, to notice when the response
    # changes.
    cost_per_error: float = 0.1
    cost_range: tuple[float, float] = (0.005, 0.04)

    # A creator is judged once its views would have won this many followers at the platform's
    # typical rate. A count of 25 has a standard error of a fifth.
    followers_to_judge: float = 25


@dataclass(frozen=True)
class PromiseTuning:
    """How a prediction becomes a promise."""

    # Before any evidence, a period wins about this part of what was predicted, give or take this
    # standard deviation of its logarithm. That prior counts as this many periods.
    usual_fulfilment: float = 0.9
    error: float = 0.35
    prior_periods: float = 2.0
    # One period counts as keeping at most this multiple of its promise, and at least its inverse.
    most_fulfilment: float = 3.0
    draws: int = 400

    # A plan allows for delivery within this range. Below it, what it asks for hardly matters.
    delivery_range: tuple[float, float] = (0.3, 2.5)


BOOSTS = BoostTuning()
EXPERIMENT = ExperimentTuning()
PROMISE = PromiseTuning()
