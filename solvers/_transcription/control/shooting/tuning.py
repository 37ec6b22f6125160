"""The tuning numbers of shooting with an optax optimiser.

docs/methods/tuning.md says which of them matter, from the study `optax`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ShootingTuning:
    """The rounds of training."""

    # After so many steps the units are measured anew, and the optimiser starts afresh.
    round_steps: int = 400

    # The most rounds, and the most in a row that bring neither the NPV nor the constraints further.
    most_rounds: int = 50
    patience: int = 6
    # The tolerance is a fraction of the NPV, but of at least this part of its unit.
    least_scale: float = 1e-2
    # The integrator's tolerance is this part of the solver's, or of the aimed violation.
    integration_part: float = 1e-2
    # Unless a round brings the violation down by this factor, the penalty rises by it, up to the
    # most.
    violation_fall: float = 3.0
    most_penalty: float = 1e4
    # A path constraint may bind at one time or at all, so its times together count as so many.
    weight_of_path: float = 10.0
    # A round that gains less than the tolerance shortens later steps by this factor, down to the
    # least.
    slowing: float = 0.5
    least_pace: float = 1e-3
    # Unlike Newton's steps, an optimiser's go with the units. So a box that is far wider than its
    # control needs counts only up to this many times the control's magnitude.
    range_per_magnitude: float = 2
    # Each round starts this part of a unit inside the bounds, where the weights still have a
    # gradient.
    inset: float = 1e-5
    # The first controls get a wave of this size in their weights, since an even start may be a
    # saddle.
    unevenness: float = 0.02
    # A start whose path is lost has its horizon halved, or its controls eased, at most so many
    # times.
    most_retreats: int = 12
    # A free horizon below this part of its guess, with the constraints unmet, would never come
    # back.
    collapsed: float = 0.02

    # The absolute tolerance is the relative one times each unit, over this number.
    below_unit: float = 100
    # At rest the state shows no error, and the steps would grow too long for its derivatives. So a
    # disturbance of this part of its unit is integrated with it.
    disturbance: float = 1e-4


@dataclass(frozen=True)
class OptimalityTuning:
    """The test by L-BFGS of what is left to gain."""

    # On a bound a weight has no gradient, so the test starts this part of a unit inside. A wave of
    # the second size takes it off any saddle.
    inset: float = 1e-3
    wave: float = 1e-2
    # L-BFGS takes at most so many steps, and remembers the second number of them.
    most_steps: int = 300
    memory: int = 30
    # It has ended once a step gains less than this part of the allowed gap.
    least_step: float = 1e-5


SHOOTING = ShootingTuning()
OPTIMALITY = OptimalityTuning()
