"""The tuning numbers of what collocation and shooting share.

docs/methods/tuning.md says which of them matter, from the study `collocation`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class StartTuning:
    """Which starts are tried, and which are given up."""

    # The guess, and then controls that are low and controls that are high.
    by_default: int = 3

    # The steps in which a start on trial must succeed: about twice what a first round usually
    # takes. While no start has converged, it gets as many as any round.
    trial_steps: int = 60
    patient_trial_steps: int = 250
    # A worse optimum is not refined to the tolerance. It counts if it is this nearly feasible, and
    # falls short of the best by this many times its own estimated error.
    roughly_feasible: float = 1e-3
    clearly_worse: float = 10


@dataclass(frozen=True)
class CheckTuning:
    """The integration of a solution, and the verdict on it."""

    # Each interval is cut into so many segments if its path constraints, or an endless problem's
    # reward, must be read on the way.
    segments: int = 16
    # The relative tolerance, far below what is checked.
    tolerance: float = 1e-10
    # Methods of order 1 and 2 cannot reach that within the steps that a segment may take.
    low_order_tolerance: float = 1e-7
    max_steps: int = 2**12
    # The absolute tolerance is the relative one times each unit, over this number.
    below_unit: float = 100
    # Where the mesh may not resolve a short event, the horizon takes at least so many steps.
    careful_steps: int = 2**13
    # Inside an interval a guided state is put back once it is off by this part of its size. That is
    # more than the solution's polynomials miss by.
    lost: float = 1e-3

    # The tries on one mesh, and the factor by which each tightens the target for the integration.
    tries: int = 3
    tightening: float = 30.0

    # The NPVs of the collocation and of the integration may differ by this many tolerances.
    allowed_disagreement: float = 10
    # A constraint that is broken by less than this at the points may yet be met on a finer mesh.
    nearly_met: float = 1e-3
    # A function of time may peak between the places that the integration reads. The collocation's
    # finer scan shows that if it finds this many times the allowed violation.
    unseen_overshoot: float = 10
    # Dynamics are unstable if they magnify the intervals' own errors by more than this.
    magnification: float = 100


@dataclass(frozen=True)
class ContinuationTuning:
    """The narrowing of smoothed thresholds and kinks."""

    # Widths are parts of how far the first path gets from each switch. Each is this part of the
    # last, or after a failure the square root of that.
    narrowing: float = 0.3
    least_width: float = 3e-7
    # The shifts, as parts of how far a threshold was missed by. Each step is about twice the second
    # width, which is how far a path runs on past a threshold of that width.
    shifts: tuple[float, ...] = (1.0, 0.8, 0.6, 0.4, 0.2)
    # Newton's method loses a kink that is narrower than about a tenth of this. So unless the user
    # names a tolerance, narrowing aims at the default one, but has converged at this one.
    smoothed_tolerance: float = 1e-4
    # So many smoothed problems may fail to converge.
    most_failures: int = 2
    # NPVs within so many tolerances are the same.
    same: float = 3
    # The smoothed NPV must be within this part of the true one.
    near: float = 1e-2
    # An NPV counts as at least this part of the first smoothed one, since the true one may be 0.
    least_npv: float = 1e-2
    # Constraints still hold on a true path that keeps this near to the smoothed one, in its own
    # sizes.
    drift: float = 1e-5


STARTS = StartTuning()
CHECK = CheckTuning()
CONTINUATION = ContinuationTuning()
