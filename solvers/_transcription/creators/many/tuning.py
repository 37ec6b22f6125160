"""The tuning numbers of the method for many creators.

docs/methods/tuning.md says which of them matter, from the study `many`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class DdpTuning:
    """Differential dynamic programming, damped as in the Levenberg–Marquardt method."""

    # Where growth is linear the state has no curvature to damp, so the share itself is damped too.
    # At a damping of 1, moving it across its range lowers its marginal worth by this part of the
    # largest capability, times the interval's length in discount times 1/δ.
    share_damping: float = 0.01
    # For that purpose, the length is kept within this range.
    damped_lengths: tuple[float, float] = (1e-6, 1.0)
    # Without any damping, this much keeps the curvature in a share above zero.
    least_share_damping: float = 1e-9
    # The backward pass needs the shares' sum only this accurately: the forward pass prices again.
    backward_tolerance: float = 1e-4
    # The least decay of a change of exposure in one interval, as an exponent; negative is growth.
    # Growth of more than e-fold is beyond a linear model.
    least_fading: float = -1.0
    # With diminishing returns a view's worth is infinite at a share of zero, from where Newton's
    # steps would take long to climb back. So one step leaves at least this part of a share.
    least_part_left: float = 1 / 4

    # The most steps on one mesh. About ten are usual.
    max_steps: int = 200
    # The damping at the start; it falls after a step that gains, and rises after one that does not.
    first_damping: float = 0.1
    damping_fall: float = 3
    damping_rise: float = 5
    least_damping: float = 1e-9
    # A step that is damped less than this is close to Newton's, so a small gain means that little
    # is left. Small is this part of the tolerance.
    light_damping: float = 0.05
    small_gain: float = 1 / 10
    # A step that gains only rounding, though it is damped this much, shows that nothing is left.
    heavy_damping: float = 30.0
    rounding_gain: float = 1e-13
    # Creators near the price would be served and dropped in turn, for ever. So one whose traffic
    # changes direction gets damping of its own, which rises by this factor within this range.
    # Without it, some plans take seven times the steps.
    own_damping_rise: float = 3
    own_damping_range: tuple[float, float] = (0.5, 10)
    # It falls by this factor after each step that keeps the direction.
    own_damping_fall: float = 2
    # A plan is accurate once a further step moves less than this part of the period's traffic.
    misallocated: float = 3e-3
    # Diminishing returns make the steps converge fast, and the plan smooth enough for differences.
    misallocated_if_smooth: float = 3e-5


@dataclass(frozen=True)
class ManyTuning:
    """The meshes, the first guess, and the estimate of what a mesh loses."""

    # The first mesh usually meets the default tolerance. Where no other can follow, it is four
    # times as fine, if the creators are few enough for that to be cheap.
    intervals: int = 64
    generous_intervals: int = 256
    generous_up_to: int = 10_000
    # Narrow limits make followers change slowly, so this many lose about a quarter of that
    # tolerance. Beyond the same number of creators, that saving is worth having.
    narrow_intervals: int = 32
    most_intervals: int = 2048
    # Its first interval, in units of 1/δ, is a week at 10 % a year, but at most this part of the
    # whole.
    first_length: float = 2e-3
    longest_first: float = 1 / 20
    # Moving the nodes alone may mend a shortfall of up to so many tolerances.
    mended_by_moving: float = 4
    # Caps that sum to less than this leave no room for a launch in one push.
    room_to_launch: float = 5.0

    # The runs tried fill up to this part of a creator's room, in so many equal steps. That passes
    # the peak of any Bass curve, and stays clear of saturation, where the exposure is endless.
    longest_run: float = 0.85
    runs: int = 12
    # A first guess needs the shares' sum only this accurately before they are interpolated.
    guess_tolerance: float = 3e-3

    # Launches side by side in one interval lose up to this many times what their ends show.
    hidden_loss: float = 3
    # The slope of diminishing returns counts up to this. It is steeper only where a share is all
    # but zero.
    steepest_slope: float = 100.0


@dataclass(frozen=True)
class RestartTuning:
    """Restarts from the creators' best responses."""

    # Regrets of up to so many tolerances are not worth a restart.
    tolerated_regret: float = 2
    # Whether they are is judged on a sample of this size, since all responses cost about twenty
    # steps.
    sample: int = 256
    # The search ends after so many rounds in a row gain less than this part of the tolerance. Among
    # a few creators a single launch counts, so luck matters more, and a round is cheap.
    patience: int = 2
    patience_for_few: int = 8
    few: int = 200
    small_gain: float = 1 / 3
    most_rounds: int = 24

    # A best response tries five shares from floor to cap. That is too coarse for a `max_ratio`
    # above this.
    most_ratio: float = 10
    # The levels of followers that it tries at each node. With twice as many, the regrets on the
    # realistic population change by under 1 % of the gain.
    grid_points: int = 16


DDP = DdpTuning()
MANY = ManyTuning()
RESTARTS = RestartTuning()
