"""The tuning numbers of what the methods for few and for many creators share.

docs/methods/tuning.md says which of them matter, from the study `few`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class MethodTuning:
    """Which method a problem gets, with which starts and which default tolerance."""

    # Beyond so many creators, differential dynamic programming takes over from the interior-point
    # method. That one reorders launches, which narrow limits leave little need for.
    few: int = 1000
    # A rate hardly changes if the cap, for 1/δ, fills less than this part of the capacity.
    hardly_filled: float = 0.02
    # The default tolerance grows with the creators: each launch needs nodes, and each matters less.
    tolerance_per_creator: float = 5e-7
    counted_at_least: int = 10
    loosest_for_few: float = 5e-4
    # Under ratios the tolerance is a fraction of the gain over usual traffic, which is far smaller.
    loosening_under_ratios: float = 10
    # An optax optimiser needs many steps for each further digit.
    loosening_for_optax: float = 20
    loosest_for_optax: float = 1e-3
    # What the first mesh of the method for many usually reaches.
    tolerance_for_many: float = 3e-3
    tolerance_for_many_under_ratios: float = 1e-3
    # A start's mesh only shows where the search's own should be dense.
    start_intervals: int = 32

    # On random problems the second start gained up to 0.4 % among 4 creators, and 9 % among 12.
    most_for_one_start: int = 5
    # The part of an even split in the greedy start. A hundredth of it led to the same optima.
    even_part: float = 0.1
    # The greedy schedule only has to pick who is launched, so a coarse mesh will do.
    greedy_intervals: int = 32

    # A law of the user's own has no exact flow, and may have several launches a creator.
    own_law_fineness: int = 4


@dataclass(frozen=True)
class ScoringTuning:
    """The integration that gives a schedule its NPV."""

    # The integrator's tolerance, so tight that its error cannot lift a schedule above the optimum.
    tightest_tolerance: float = 1e-12
    # A looser search is scored to the square of its own tolerance, but no looser than this.
    loosest_tolerance: float = 1e-6

    # Creators are integrated in groups of this size, whose stages fit in the processor's cache.
    group: int = 2048
    # A gain's error is measured against the creator's followers, or with none, against this part of
    # its capacity. A launch magnifies early errors.
    size_of_empty: float = 1e-3
    # However late the interval, the relative tolerance is no looser than this.
    loosest_when_late: float = 1e-3
    # Tsit5 is stable for steps of up to about so many of the fastest time scale.
    stable_step: float = 3.0


@dataclass(frozen=True)
class BoundTuning:
    """The dynamic programme of the upper bound."""

    # Beyond so many creators, the dynamic programme takes minutes.
    most_creators: int = 2000
    # The loss to the mesh is only an estimate, so `regret_bound` allows for this many times as
    # much.
    mesh_margin: float = 5
    grid_points: int = 256
    # Under narrow limits followers move slowly, so time needs the detail, and the grid does not.
    narrow_steps: int = 1024
    narrow_grid_points: int = 64
    # The grid reaches down to today's followers over this number. Below it, churn is taken to stop.
    deepest_fall: float = 1e4
    narrow_deepest_fall: float = 30

    # The followers' range over an interval counts in full, so more of them tighten the bound a
    # little.
    reachable_intervals: int = 128


@dataclass(frozen=True)
class ShareResponseTuning:
    """The linear system from which the shares get their derivatives."""

    # A share is on a limit within this part of its range, or of an even share if that is less.
    at_limit: float = 1e-3
    # An interval longer than this, in units of 1/δ, is no mere neighbour of a switch.
    long: float = 0.01
    # A share inside its limits counts as a jump of this many times itself. On a balanced arc that
    # makes it all but free, and elsewhere it only keeps the system regular.
    balanced_jump: float = 100.0
    inside_jump: float = 1e-4
    # Diminishing returns hold a share if doubling it would lower its worth by this part.
    least_concavity: float = 1e-3


@dataclass(frozen=True)
class LongRunTuning:
    """How a steady state or a cycle is read from a schedule."""

    # Followers who swing by less than this part of capacity stand still.
    still: float = 0.01
    # Cycles are sought between these times, in units of 1/δ. Before, the start still shows, and
    # after, the mesh is too coarse.
    earliest: float = 1.0
    latest: float = 8.0
    # A swing repeats if the next one's length is within this part of its own, and its width is at
    # least this part of its own.
    length_tolerance: float = 1 / 4
    least_width: float = 0.8

    # Newton's steps. A share at most halves in one, so this many bring it to its floor if need be.
    steps: int = 50
    # The first guess is the shares at this part of the mesh's length, before its end distorts them.
    late: float = 0.75
    # Followers are at rest after so many lifetimes of the slowest churn.
    lifetimes: int = 100
    # A switching value is taken to fall by at least this part of itself over all of the traffic,
    # which bounds Newton's step.
    least_fall: float = 1e-3
    # The shares have converged once a step moves them less than this.
    tolerance: float = 1e-6
    # A point of rest further off than this part of capacity is not the one that the schedule means.
    near: float = 0.1


METHOD = MethodTuning()
SCORING = ScoringTuning()
BOUND = BoundTuning()
SHARE_RESPONSE = ShareResponseTuning()
LONG_RUN = LongRunTuning()
