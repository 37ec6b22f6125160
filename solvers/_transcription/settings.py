"""The settings of a `Transcription`, as its compiled loops take them."""

from typing import Any, Protocol

import equinox as eqx
import numpy as np

_UNLIMITED_STEPS = 10**9


class Choices(Protocol):
    """What the user gave to `Transcription`."""

    tolerance: float | None
    optimiser: Any
    integrator: Any
    max_steps: int | None
    starts: int | None


class Integrator(eqx.Module):
    """A diffrax solver, or `None` for the default, as an argument that `jit` takes."""

    solver: Any = eqx.field(static=True)


class Settings(eqx.Module):
    """The choices with their defaults. Numbers are arrays, so that new ones compile nothing."""

    tolerance: Any
    max_steps: Any
    integrator: Integrator
    optimiser: Any = eqx.field(static=True)

    def __init__(self, choices: Choices, default_tolerance: float) -> None:
        self.tolerance = np.float64(choices.tolerance or default_tolerance)
        self.max_steps = np.int64(choices.max_steps or _UNLIMITED_STEPS)
        self.integrator = Integrator(choices.integrator)
        self.optimiser = choices.optimiser
