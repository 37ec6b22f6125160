"""Whatever optimises: the exact policy, transcription, policy search and calibration."""

from typing import TYPE_CHECKING

from jaxalloc._lazy import exports

if TYPE_CHECKING:
    from ._admission import Admission as Admission
    from ._admission import admission as admission
    from ._calibration.calibrate import calibrate as calibrate
    from ._calibration.result import Calibration as Calibration
    from ._calibration.synthetic import simulate_history as simulate_history
    from ._compare import Comparison as Comparison
    from ._compare import compare as compare
    from ._index.rule import IndexRule as IndexRule
    from ._plan import Plan as Plan
    from ._plan import plan as plan
    from ._search import SearchResult as SearchResult
    from ._search import search as search
    from ._solve import solve as solve
    from ._sweep import sweep as sweep
    from ._switching import SwitchingCurves as SwitchingCurves
    from ._transcription.solution import ControlSolution as ControlSolution
    from ._transcription.solution import TranscriptionSolution as TranscriptionSolution

_HOMES = {
    "admission": "._admission",
    "Admission": "._admission",
    "calibrate": "._calibration.calibrate",
    "Calibration": "._calibration.result",
    "simulate_history": "._calibration.synthetic",
    "compare": "._compare",
    "Comparison": "._compare",
    "search": "._search",
    "SearchResult": "._search",
    "IndexRule": "._index.rule",
    "Plan": "._plan",
    "plan": "._plan",
    "solve": "._solve",
    "sweep": "._sweep",
    "ControlSolution": "._transcription.solution",
    "TranscriptionSolution": "._transcription.solution",
    "SwitchingCurves": "._switching",
}
__all__ = sorted(_HOMES)
__getattr__, __dir__ = exports(__name__, _HOMES)
