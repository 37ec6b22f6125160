"""The tuning numbers of scoring and comparing rules."""

from dataclasses import dataclass


@dataclass(frozen=True)
class QuadratureTuning:
    """The quadratures that give a rule its NPV."""

    # Up to this many creators, the quadrature breaks at every switch and solves for each level.
    few: int = 32
    # Up to this many, it breaks at the first switches. Beyond, no one switch leaves much of a kink.
    many: int = 4096
    # Gauss points between two breaks: fewer where the breaks are denser, or the errors average out.
    points_for_few: int = 12
    points_for_constant_shares: int = 10
    points_between_switches: int = 3
    points_for_many: int = 6
    # The integrator's tolerance where a score is final.
    tolerance: float = 1e-9
    # Among very many creators its errors average out, and its steps cost the most.
    tolerance_for_many: float = 1e-5
    # From this many creators on, ignoring the switches changes only about the fifth digit of an
    # NPV.
    many_when_rough: int = 256
    # The finer of the two grids from which the midpoint rule is extrapolated.
    midpoint_intervals: int = 2048
    # Intervals for the closed flow. Very many creators get fewer: no one of them changing place
    # matters.
    intervals: int = 256
    intervals_for_many: int = 64
    # A rule that decides so often earns what it would by deciding at all times, to about three
    # digits.
    intervals_when_rough: int = 2048
    # Growth may settle within the first of those, so it is cut further, over these parts of the
    # whole.
    first_cuts: tuple[float, float] = (1e-10, 1e-5)
    first_intervals: int = 24


@dataclass(frozen=True)
class ComparisonTuning:
    """The search for each rule's best parameter."""

    # Among more creators than this, no one switch shows in the NPV, so a short scan brackets its
    # top.
    smooth: int = 256
    # Beyond this many, rules are tuned on a sample of the second size.
    many: int = 4096
    tuning_size: int = 1024
    # The top is then found in at most so many tries, to this part of a step of the scan.
    refining_tries: int = 10
    refining_tolerance: float = 0.01


QUADRATURE = QuadratureTuning()
COMPARISON = ComparisonTuning()
