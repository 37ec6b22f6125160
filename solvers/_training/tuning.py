"""The tuning numbers of the training of policies."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LagrangianTuning:
    """The augmented Lagrangian of Nocedal and Wright (2006), section 17.4."""

    # ρ. A constraint broken by a tenth of its size pushes back as hard as the NPV usually pulls.
    # With more, the first large gradients linger in Adam's memory and shorten all later steps.
    penalty: float = 10.0
    # The multipliers must move more slowly than the weights, or the two would chase each other.
    multiplier_step: float = 0.05

    # A path constraint may bind at one time or at all. This weight on each lies between 1, which
    # suits the first case, and one over their number, which suits the second.
    weight_of_a_time: float = 1 / 8

    # Training sees a path constraint in the middle of so many intervals, and at the horizon.
    constrained_times: int = 64

    # The worst time of a path constraint may change with each step, so convergence is only linear.
    most_repair_steps: int = 30


@dataclass(frozen=True)
class TrainingTuning:
    """The steps of an optimiser on a policy's weights, and the verdict on them."""

    # The steps where the user names none: for a policy's weights, and to polish each peak of a
    # rule's one parameter.
    steps: int = 300
    steps_for_one_parameter: int = 16
    # Adam's first learning rate, for weights of order 1, and the part of it that is left at the
    # end.
    learning_rate: float = 2e-2
    final_part: float = 0.02
    # Adam averages over about ten steps, so a step's own gradient can do with few random paths.
    paths_a_step: int = 256

    # A step's gradient is noisy anyway, so training can do with a loose integrator.
    tolerance: float = 1e-4
    # Scores take so many times the paths of a step, so their standard error is a quarter of its.
    scoring_paths: int = 16
    # One of many steps may call for shorter time steps by chance, so they double after so many
    # calls.
    asks_for_more_steps: int = 3
    # The last steps, whose gain is judged, begin at this part of all.
    late: float = 0.75
    # A gradient of zero is tried again after the weights have changed by this part.
    nudge: float = 1e-3

    # A gain counts from this part of the NPV, or of the search's whole gain if that is larger.
    gain_that_counts: float = 1e-3
    # Weights that never had a gradient are tried at these changes, as parts of their size plus 1.
    jumps: tuple[float, ...] = (-0.2, -0.02, 0.02, 0.2)

    # The splits cost about as much as the scan, and the second peak guards against a near tie.
    splits: int = 40
    peaks_polished: int = 2
    # Rprop's first step in the parameter's logarithm: about a third of a step of the scan.
    first_step: float = 0.1


LAGRANGIAN = LagrangianTuning()
TRAINING = TrainingTuning()
