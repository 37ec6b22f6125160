"""Who has stopped growing while views keep coming.

Real growth comes in bursts, so it strays from any curve, and tests of the curve's shape fail. A
long standstill shows a capacity all the same.
"""

import numpy as np
from jaxtyping import Bool

from jaxalloc._io.history.read import History
from jaxalloc._io.history.usual import RECENT_DAYS
from jaxalloc.solvers._calibration.curve.tuning import SHAPE
from jaxalloc.solvers._calibration.panel import ratio
from jaxalloc.solvers._calibration.rounding import Counting


def on_a_plateau(history: History, counting: Counting) -> Bool[np.ndarray, " rows"]:
    """The last rows of each creator who has stood still, after at least as long a time before."""
    end = history.time[history.last]
    days = end - history.time[history.first]
    length = np.maximum(SHAPE.last_part * days, RECENT_DAYS)
    is_late = history.time > (end - length)[history.creator]
    earlier, late = history.usable & ~is_late, history.usable & is_late

    rate = ratio(history.total(history.gain, earlier), history.total(history.traffic, earlier))
    expected = rate * history.total(history.traffic, late)
    # Rounding may hide one step, so a creator with few visible changes shows no plateau.
    most_gained = history.total(history.gain, late).clip(0) + counting.unit
    has_stopped = (days >= 2 * length) & (most_gained < SHAPE.standstill * expected)
    return is_late & has_stopped[history.creator]
