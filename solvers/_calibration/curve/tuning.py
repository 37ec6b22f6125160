"""The tuning numbers of the fit of a fixed curve.

docs/methods/tuning.md says which of them matter, from the study `calibration`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class NoiseTuning:
    """The blocks of rows that are fitted, and the noise that each is taken to have."""

    # A block should hold this many visible changes, so that its gain is roughly normal.
    changes_a_block: float = 3
    # The fewest blocks leave a degree of freedom beside the parameters, and the most bound the
    # cost.
    fewest_blocks: int = 5
    fewest_blocks_with_churn: int = 10
    most_blocks: int = 60

    # The weight, in blocks, that the panel's dispersion has in each creator's.
    borrowed_blocks: int = 6
    # The most degrees of freedom that a creator gains by that, however large the panel.
    most_borrowed_freedom: int = 30
    # Before there is a fit, and where it leaves no residuals, the dispersion is taken as these
    # parts of a block's expected gain. That is a relative error of about 10 % and 30 %.
    first_dispersion: float = 0.01
    unknown_dispersion: float = 0.1
    # This part of a creator's mean rate is added to its expected gain, so that a block in which the
    # curve predicts nothing does not get all the weight.
    least_events: float = 0.02
    # Where the curve could absorb all but this part of exact data's residuals, only it counts as
    # noise.
    unabsorbed: float = 1e-3
    # In standard errors: the autocorrelation above which the dispersion allows for it.
    significant: float = 2
    # The factor (1 + r)/(1 − r) explodes near r = 1, where the estimate of r is least reliable.
    most_autocorrelation: float = 0.8


@dataclass(frozen=True)
class PriorTuning:
    """What is believed of a curve before its data."""

    # First guesses, good to an order of magnitude. pρ and q are multiples of a creator's mean
    # followers per view, capacity of its most followers, and churn of the panel's turnover.
    direct_guess: float = 0.7
    word_of_mouth_guess: float = 2
    capacity_guess: float = 3
    churn_guess: float = 0.1
    # A creator's size is its least followers plus this part of its most, so that none is zero.
    size_offset: float = 0.05
    # Fewer followers than this say nothing of a creator's audience.
    telling_followers: float = 10
    # Pooled creators are first taken to differ by a factor of two. The learnt spread is kept in a
    # range, since at zero it could never grow again.
    usual_spread: float = 0.7
    spread_range: tuple[float, float] = (0.02, 3)


@dataclass(frozen=True)
class CurveFitTuning:
    """The search for the posterior's mode, damped as in the Levenberg–Marquardt method."""

    # These bound the cost on data that follow no curve. A fit that is cut short says so.
    most_rounds: int = 30
    panel_steps_a_round: int = 4
    steps_to_a_mode: int = 20
    # Squared moves in a round, in standard errors: the mean at which the rounds end, and the median
    # below which a fit counts as settled.
    converged_move: float = 2e-3
    settled_move: float = 0.1
    # The marginal cost is far from quadratic, so Newton's step in the panel's means is bounded, in
    # logarithms. It is halved when it turns back, and lengthens again slowly.
    longest_panel_step: float = 0.5
    panel_length_rise: float = 1.3
    # A panel's step is negligible below this square in standard errors, or this size in logarithms,
    # if no spread changes by more than this fraction.
    small_squared_step: float = 0.01
    small_step: float = 0.005
    small_change_of_spread: float = 0.02

    # In logarithms. The linear model of an exponential fails beyond a factor of about four.
    longest_step: float = 1.5
    longest_correction: float = 1
    # A creator's damping, in the units of a log's precision. It falls after a step that helps and
    # rises faster after one that does not, at once to a level that the prior's precision does not
    # hide.
    first_damping: float = 0.1
    damping_fall: float = 5
    damping_rise: float = 8
    damping_after_failure: float = 0.3
    # The step in the common numbers has a length in place of a damping.
    length_rise: float = 2
    length_fall: float = 4
    # A creator's mean fall in cost, real and predicted, that ends the search. A move of one
    # standard error changes the cost by 1.
    small_fall: float = 1e-4
    small_predicted_fall: float = 1e-3


@dataclass(frozen=True)
class DrawTuning:
    """The draws from the posterior. They are mixed by the chains of ter Braak (2006)."""

    # A refit starts at the mode, and mixing follows, so it needs fewer steps than a fit.
    steps_a_refit: int = 15
    # Below this many creators the panel's means are refitted in each draw, which follows their
    # skew. Above, that would repeat the drift that Laplace's method removes, so they are drawn and
    # held.
    few_creators: int = 8
    # The degrees of freedom of a pooled spread before any data, and those of a spread that is
    # given.
    prior_freedom: float = 4
    certain_freedom: float = 1e6
    # A parameter is settled if its log has this standard error or less: a factor of 2.7 at 95 %.
    settled_error: float = 0.5
    # The others can borrow a parameter that is settled for this many creators, and this part of
    # them.
    fewest_lenders: int = 2
    least_part_lending: float = 0.1

    # The chains start near the posterior, so 150 steps suffice to fill its tails.
    sweeps: int = 30
    steps_a_sweep: int = 5
    # A step is from e⁻² to 1 times the difference. Short ones are accepted in a curved valley.
    log_lengths: tuple[float, float] = (-2, 0)


@dataclass(frozen=True)
class ShapeTuning:
    """The tests of whether a history follows a curve at all."""

    # The chances below which a panel, and one creator, are taken to bend.
    panel_significance: float = 0.01
    own_significance: float = 0.05
    # A parabola that leaves less than this part of the constant's squares fits well. What it leaves
    # may be the error of the midpoint rule, which is autocorrelated, but no sign of drift.
    good_fit: float = 0.05
    # The part of each creator's blocks that is forecast, from the rest.
    held_out: float = 0.2
    # A curve keeps up if its errors are below this multiple of the recent rate's. On real panels
    # they are from 1.2 to 1.9 times as large, and on noisy curves seldom above 1.
    keeping_up: float = 1.1

    # A plateau holds for this last part of a creator's days, and for four weeks at the least.
    last_part: float = 0.25
    # Its views win under this part of what they would have won at the earlier rate.
    standstill: float = 0.05

    # An autocorrelation of this many standard errors is not chance.
    certain: float = 3.0
    # Above this multiple of count noise, something other than the curve moves followers.
    overdispersed: float = 2.0


NOISE = NoiseTuning()
PRIOR = PriorTuning()
CURVE_FIT = CurveFitTuning()
DRAWS = DrawTuning()
SHAPE = ShapeTuning()
