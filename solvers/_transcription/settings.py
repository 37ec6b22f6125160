"""The settings of a `Transcription`, as its compiled loops take them."""

from typing import Any, Protocol

import equinox as eqx
import numpy as np


class Choices(Protocol):
    """What the user gave to `Transcription`."""

    tolerance: float | None
    optimiser: Any
    integrator: Any
    max_steps: int | None


class Settings(eqx.Module):
    """The numbers are arrays, so that new ones compile nothing."""

    tolerance: Any
    max_steps: Any
    optimiser: Any = eqx.field(static=True)

    def __init__(self, choices: Choices, default_tolerance: float) -> None:
        # A first-order method needs many steps for each further digit.
        least = 0.0 if choices.optimiser is None else 1e-3
        self.tolerance = np.float64(choices.tolerance or max(default_tolerance, least))
        self.max_steps, self.optimiser = np.int64(choices.max_steps or 10**9), choices.optimiser
