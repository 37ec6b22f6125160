"""Check the solvers against each other, and the paper against the solvers."""

from typing import TYPE_CHECKING

from jaxalloc._core.lazy import export

if TYPE_CHECKING:
    from ._check import Check as Check
    from ._check import Validation as Validation
    from ._portrait import plot_phase_portrait as plot_phase_portrait
    from ._validate import validate as validate

export(globals())
