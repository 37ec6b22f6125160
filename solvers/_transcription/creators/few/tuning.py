"""The tuning numbers of the method for few creators.

docs/methods/tuning.md says which of them matter, from the studies `few` and `optax`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class BarrierTuning:
    """The barrier method on one mesh. Its form is that of Nocedal and Wright (2006), chapter 19."""

    # After so many steps, moving the nodes does more good than further steps would.
    max_steps: int = 60
    # The barrier parameter falls by this factor once a step gains less than `centred` of its
    # weight.
    reduction: float = 0.3
    centred: float = 0.03
    # A step uses at most this part of the distance to a bound.
    fraction_to_boundary: float = 0.99
    # With this much of |gradient|/distance added to the curvature, Newton's step is at most twice
    # the distance to the bound that a share is pushed to.
    bound_damping: float = 0.5
    # The creators' barrier weights differ by up to this fraction. Without that, twins would stay on
    # the saddle where they share evenly.
    tilt: float = 0.1
    # The line search shortens a step so many times by this factor.
    backtracks: int = 8
    backtrack_factor: float = 0.4


@dataclass(frozen=True)
class FewTuning:
    """The rounds of steps, and the meshes that they run on."""

    # The first mesh has  20 · creators^0.6 · (5e-6/tolerance)^0.2  intervals, rounded up to a power
    # of two. This is a rule of thumb: too few cost a second compilation, and too many cost time.
    intervals_for_one: int = 20
    creators_exponent: float = 0.6
    reference_tolerance: float = 5e-6
    tolerance_exponent: float = 0.2
    fewest_at_first: int = 32
    most_at_first: int = 256
    # An optax optimiser takes many times the steps, so a mesh that is too fine costs it far more.
    most_at_first_for_optax: int = 64
    # The dense system in time is cubic in the intervals, which sets these limits.
    most_intervals: int = 1024
    most_when_traced: int = 512
    # From this time on, in units of 1/δ, the end of an endless mesh distorts the shares, so the
    # last shares before it are held.
    hold: float = 16.0
    # A share is never moved onto a limit from further than this part of its range.
    furthest_snap: float = 1 / 100

    # The most rounds on one size of mesh, and the most in a row without a real gain. After either,
    # the mesh is taken to be too small.
    max_rounds: int = 40
    patience: int = 4
    # The barrier parameter for a start that knows nothing, and for a schedule that is nearly right.
    cold_barrier: float = 1.0
    warm_barrier: float = 1e-4
    # Above the warm value, the nodes move each time that the barrier has fallen by this factor.
    barrier_stage: float = 0.1
    # The barrier ends so many times below the tolerance, but within a range: below it the steps are
    # rounding, and above it the shares stay visibly off their limits.
    final_barrier_margin: float = 30
    final_barrier_range: tuple[float, float] = (1e-11, 1e-5)
    # After the nodes have moved, the barrier starts again at so many times the tolerance.
    restart_factor: float = 10
    # Each of these is a part of the tolerance.
    real_gain: float = 1 / 10  # a round that gains less is idle
    real_reordering: float = 1 / 5  # a new order that gains less is dropped
    accepted_shortfall: float = 0.7  # the rest is a margin for the error of the estimate
    # One move must gain the tolerance over this many plus the number of creators.
    moves_to_share: float = 10
    # Each idle round shortens an optax optimiser's steps by this factor.
    slowing: float = 0.4
    # In a plan, a round is not idle if it brings the shortfall down by this factor.
    shortfall_fall: float = 0.7


@dataclass(frozen=True)
class ReorderTuning:
    """The moves that change the order of launches."""

    # These bound the shapes, and so the work: the idle creators who are offered a turn, the turns
    # that are looked at, and the shares that one attempt evaluates.
    most_idle: int = 16
    turns_per_creator: int = 4
    most_evaluated: int = 10**7
    # A creator is idle below the first part of the most that it could get, and alone above the
    # second.
    idle: float = 0.01
    alone: float = 0.9
    # A small share that rises and falls slowly is no launch, and small steps place it well. A turn
    # is worth moving if its peak is high, or if it is short and so many times what follows it.
    high_peak: float = 0.3
    short_turn: int = 4
    sharp_fall: float = 5
    # What follows a turn is read so many intervals after its end, clear of the switch.
    after_switch: int = 3


@dataclass(frozen=True)
class FirstOrderTuning:
    """A round of an optax optimiser on the shares."""

    # After so many steps the mesh moves, and the optimiser starts afresh.
    round_steps: int = 200
    # The integrator's tolerance, as a part of the solver's.
    integration_part: float = 1e-2
    # ρ of the joint limits, whose sizes are the whole range of their totals. They allow a small
    # part of that, so it is larger than usual.
    penalty: float = 100.0
    # A part of a share that starts nearer to a limit than this logit would not leave it in one
    # round.
    largest_first_logit: float = 9.0
    # No share is taken to move by more than its range for this part of the spread of the values.
    least_curvature: float = 1e-6


BARRIER = BarrierTuning()
FEW = FewTuning()
REORDER = ReorderTuning()
FIRST_ORDER = FirstOrderTuning()
