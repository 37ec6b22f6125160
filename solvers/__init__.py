"""Whatever optimises: the exact policy, transcription, policy search and calibration."""

from typing import TYPE_CHECKING

from jaxalloc._lazy import exports

if TYPE_CHECKING:
    from ._plan import Plan as Plan
    from ._plan import plan as plan
    from ._solve import solve as solve

_HOMES = {
    "Plan": "._plan",
    "plan": "._plan",
    "solve": "._solve",
}
__all__ = sorted(_HOMES)
__getattr__, __dir__ = exports(__name__, _HOMES)
