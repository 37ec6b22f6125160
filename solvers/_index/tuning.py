"""The tuning numbers of the exact solver."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FastSumTuning:
    """The sum over many creators by a tree of Chebyshev panels."""

    # The direct sum is quadratic in the creators, and beyond this many the fast one is worth
    # compiling.
    direct_up_to: int = 1024

    # Chebyshev points on a panel. With the two limits below, the nearest singularity is so far off
    # that this many interpolate a creator's exposure to about seven digits at worst.
    order: int = 12
    # How far above a panel "well above" starts, in widths of the panel.
    clearance: float = 0.5
    # A panel that is wider, in the logarithm of the margin, comes too near the singularities at
    # ±πi.
    widest: float = 2.0

    # The most segments that are refined. The long ones, at the top and near the floor, are fewer.
    refined: int = 512

    # Creators in a chunk: enough to fill the processor's vectors, and few to sum directly at a
    # leaf.
    chunk: int = 16


@dataclass(frozen=True)
class AnyLawTuning:
    """The tables that stand for a growth law of the user's own."""

    # The nodes are even in a clock that ticks once for each e-fold of F, and `ticks_to_fill` times
    # over the whole capacity. That resolves a slow start, every hump and saturation alike.
    ticks_to_fill: float = 16.0
    # This many ticks leave 80 e-folds for the start, the humps and the end, at about 20 nodes each.
    ticks: float = 96.0
    nodes: int = 2048
    # With less than this part of capacity left, the rest of the way is taken as exponential.
    saturated: float = 1e-9
    # The nodes are close, so few Gauss points integrate 1/F between them.
    gauss_points: int = 4

    # Under a trace the humps cannot be counted, and there is room for this many.
    humps_when_traced: int = 4
    # Otherwise they are counted on so many points between today's followers and capacity.
    samples: int = 4097
    # Between two nodes the discount may fall by many e-folds. So many count, on so many Gauss
    # points.
    e_folds: int = 32
    discount_points: int = 16


FAST_SUM = FastSumTuning()
ANY_LAW = AnyLawTuning()
