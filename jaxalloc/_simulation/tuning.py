"""The tuning numbers of simulation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SimulationTuning:
    """Where a path is sampled and checked, and when it counts as stiff."""

    # An explicit step is stable for about three times the fastest time scale, so beyond this many
    # of those it may run out of steps.
    stiff: float = 3e5
    # An implicit step takes a dense Jacobian, which is affordable up to this many states.
    most_implicit: int = 2000
    # By default the path is sampled in so many intervals up to 8/δ, where the discount is 0.0003.
    sampled_intervals: int = 64
    sampled_span: float = 8.0
    # Path constraints are read at both ends of so many intervals, and of those that jumps cut off.
    checked_intervals: int = 256

    # Room is made for so many jumps. Under `jit` each place costs a stop, so there are fewer.
    most_jumps: int = 4096
    most_when_traced: int = 64


@dataclass(frozen=True)
class RandomPathTuning:
    """The time steps of random paths, whose bias is removed by extrapolation."""

    # Steps of length h at first, and at most. Their number doubles until the bias is small.
    first_time_steps: int = 128
    most_time_steps: int = 2**14
    # The two runs may differ by this part of the reward, so that about its square is left as bias.
    aimed_difference: float = 0.01
    # Beyond this part the bias is no longer proportional to h, and the result is refused.
    most_difference: float = 0.1
    # A difference within so many of its standard errors may be chance.
    chance: float = 3.0
    # Steps are fixed, so endless time is cut sooner than without noise: at 16/δ, where the discount
    # is 1e-7. The steps lengthen with time, as the squares of an even grid do.
    span: float = 16.0
    endless_grading: int = 2
    sampled_intervals: int = 64
    # So many paths run side by side, which bounds the memory.
    paths_at_once: int = 512
    # So many of them are searched for a jump that a derivative would miss.
    paths_for_switches: int = 16


SIMULATION = SimulationTuning()
RANDOM_PATHS = RandomPathTuning()
