"""The tuning numbers of the prices that meet targets on a log.

docs/methods/tuning.md says which of them matter, from the study `pacer`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PriceTuning:
    """The passes of Rprop over a log, and the scales that they start from."""

    # By then the error on the log is far below the difference between one period and the next.
    max_passes: int = 60
    # The part of the traffic that may stay misplaced on the log.
    tolerance: float = 5e-4
    # Rprop's usual factors.
    growth: float = 1.2
    shrinkage: float = 0.5

    # A boost may outweigh the whole range of scores in all requests but the widest hundredth.
    range_quantile: float = 0.99
    # A creator's own counts outweigh the typical response once they pass this many views.
    prior_views: float = 20.0
    # In gaps. A creator who is shown wherever it can be has no response, and so an endless width.
    widest: float = 2.5


PRICES = PriceTuning()
