"""The tuning numbers of the search for prices."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PricingTuning:
    """The secant search for a price, and the table of demand under joint limits."""

    # Bisection closes any bracket in about 60 steps, and at worst every second step is one.
    max_steps: int = 120
    # After the first few steps, a secant step is trusted only if the last cut the surplus by this
    # much.
    secant_progress: float = 0.7
    trusted_steps: int = 2

    # Under joint limits the searches are nested, so their steps multiply. Each therefore stops once
    # its bracket is this part of the price's height above the lowest, which loses about that part
    # of a gain.
    nested_width: float = 1e-5
    # With more creators a category than this, a table of their demand is faster than they are.
    creators_for_table: int = 200
    # A table may lose this part of the prices' scale, or the second part of a looser tolerance.
    table_loss: float = 1e-7
    loss_per_tolerance: float = 0.1

    # A table has room for so many passes over the creators. Three are usual.
    most_passes: int = 8


PRICING = PricingTuning()
