"""The tuning numbers of what is learnt from past periods.

docs/methods/tuning.md says which of them matter, from the study `weekly`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ResponseTuning:
    """The prior on what extra views win, and the contrasts that update it.

    λ is the lift, and c the exponent of diminishing returns.
    """

    # Two rankers, replayed on public data, had λ, c = 0.45, 1.3 and 0.68, 0.45. The prior centres
    # near those, and keeps some weight for the paper's λ = 1 and c = 0.
    lift_mean: float = 0.65
    lift_deviation: float = 0.3
    exponent_mean: float = 0.8
    exponent_deviation: float = 0.7
    chance_of_no_exponent: float = 0.25
    # A creator who is halved loses its worst views, so it keeps about half its new followers or
    # more.
    least_at_a_half: float = 0.3
    # The lift most likely differs by about 5 % for each tenfold in size. The prior's tails are
    # heavy, so that a few weeks of data can show a far larger difference.
    size_slope_scale: float = 0.05
    # The ratios at which a kinked response agrees with the smooth one.
    anchors: tuple[float, float] = (0.5, 2.0)
    # The variance of log followers per view among creators whose margins are all alike. A ranker
    # that aimed at follows, replayed on public data, left about this much.
    audience_variance: float = 0.13
    # A creator's size counts up to so many decades from the reference, beyond which nothing was
    # tested.
    furthest_size: float = 3.0

    # With fewer observations in a group, a standard error cannot be trusted.
    fewest_in_a_group: int = 10
    # A group that is expected to win fewer followers may win none, and then shows no spread at all.
    fewest_followers: int = 20
    # There are as many classes of size as leave every group about this many observations.
    fewest_in_a_class: int = 20
    most_classes: int = 3
    # A period whose delivery is below this moved too little traffic to say what a moved view is
    # worth.
    least_delivery: float = 0.15
    # Added to every contrast's standard error, for what a trial's estimator assumes: that a plan
    # multiplies every outcome by one factor.
    model_error: float = 0.01
    # A rate from fewer views than this part of those expected is mostly noise, and is left out.
    least_of_expected_views: float = 0.02
    # No forecast of a rate counts as surer than this. Beyond it, on real panels, the variance of
    # what follows grows as about this power of the forecast's own error.
    least_rate_error: float = 0.4
    variance_power: float = 3


@dataclass(frozen=True)
class DeliveryTuning:
    """The estimate of how much of a plan arrived: the power γ of its ratios."""

    # The standard deviation of the bias of an estimate from all creators. No number of plans
    # removes it.
    bias: float = 0.1
    # A period has its own estimate if it is so many standard errors from the others.
    clearly_different: float = 3.5
    # Within so many standard errors of 0, a period that differs from the others never shipped.
    not_shipped: float = 3.0
    # With fewer creators raised or lowered, a standard error cannot be trusted.
    fewest_a_side: int = 8
    # The range of γ that is believed.
    range: tuple[float, float] = (0.0, 2.5)
    # A log that shows less than this γ shows a plan that never shipped.
    least_shipped: float = 0.1
    # Fixed boosts leave a few per cent of the views beyond the limits, as demand moves. More is a
    # fault.
    many_beyond: float = 0.05

    # Delivery is far off once its whole 95 % interval is outside this range.
    as_asked: tuple[float, float] = (0.85, 1.15)
    # Creators are taken beyond their limits if they miss them by more than this factor.
    beyond: float = 1.1
    # Sums over creators are taken over groups whose log ratio and size agree to these steps, which
    # bounds the cost, and changes them by under a thousandth.
    ratio_step: float = 0.005
    size_step: float = 0.1

    # Beyond this part of the views, a ranker's later steps are more than boosts can be measured
    # through.
    most_unexplained: float = 0.1


@dataclass(frozen=True)
class RateTuning:
    """The fit of followers per view to the ranker's log."""

    # The kernel's width in margins. At 0.8 the lower half of a slate has most of the weight.
    bandwidth: float = 0.8
    prior_creators: float = 0.1
    # Newton's steps end once no term moves by more than this.
    tolerance: float = 5e-3
    most_steps: int = 25
    largest_step: float = 1.0
    # Added to each creator's views before their logarithm is taken as its size.
    smallest_size: float = 20.0
    # An outcome that is the same for every view still counts as having this relative variance.
    least_variance: float = 0.01
    # No view is believed to win more than this multiple of the mean, however far a line is
    # extended.
    most_over_mean: float = 100.0

    # A day counts half as much in the rates after so many days. Follows are too rare for a shorter
    # memory, and creators change too much for a longer one.
    half_life: float = 56.0


@dataclass(frozen=True)
class HoldoutTuning:
    """What a holdout of requests or viewers is taken to show."""

    # With no holdout, the model's value of the displaced views is taken to have this relative
    # error.
    model_error: float = 0.15
    # The groups differ beyond chance at so many standard errors. A dozen such tests run each week,
    # so that a sound draw trips one about once in ten years.
    beyond_chance: float = 4.0
    # With fewer requests or viewers in a group, the buckets' spread says too little.
    fewest_in_a_group: int = 30

    # Whether plans are losing is judged on the last period, and on those of so many days. A loss
    # that is older says little of today's boosts.
    recent_days: float = 56.0


@dataclass(frozen=True)
class RepairTuning:
    """Which rows of an export are taken for strays, outages and breaks."""

    # Rows are strays if under this part of the creators have any so late, on at most so many dates.
    few_creators: float = 0.1
    most_stray_dates: int = 2
    # A date is an outage if the platform had under this part of the traffic of a typical one.
    outage: float = 0.25
    # The fewest dates, and creators, among which one can be told to be odd.
    fewest: int = 5
    # A break is a stretch of at least so many days in which a creator had under this part of its
    # traffic, and missed at least so many views. A small creator has such stretches by chance.
    break_days: float = 14.0
    break_part: float = 0.02
    break_views: float = 50.0


RESPONSE = ResponseTuning()
DELIVERY = DeliveryTuning()
RATES = RateTuning()
HOLDOUT = HoldoutTuning()
REPAIR = RepairTuning()
