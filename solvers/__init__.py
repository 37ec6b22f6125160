"""Whatever optimises: the exact policy, transcription, search, calibration and the weekly loop."""

from typing import TYPE_CHECKING

from jaxalloc._core.lazy import export

if TYPE_CHECKING:
    from .._core.trajectory import Violations as Violations
    from .._results.calibration import Backtest as Backtest
    from .._results.calibration import DecisionBacktest as DecisionBacktest
    from .._results.calibration import Estimate as Estimate
    from .._results.calibration import Outlook as Outlook
    from .._results.notices import Notice as Notice
    from .._results.trial import Contrast as Contrast
    from .._results.trial import Design as Design
    from .._results.trial import Evaluation as Evaluation
    from .._results.trial import Measurement as Measurement
    from .._results.trial import Period as Period
    from ._admission import Admission as Admission
    from ._admission import admission as admission
    from ._algorithm import AbstractAlgorithm as AbstractAlgorithm
    from ._calibrate import calibrate as calibrate
    from ._calibrate_model import ModelFit as ModelFit
    from ._calibrate_model import calibrate_model as calibrate_model
    from ._calibration.outlook.forecast import Forecast as Forecast
    from ._calibration.result import Calibration as Calibration
    from ._calibration.synthetic import simulate_history as simulate_history
    from ._compare import Comparison as Comparison
    from ._compare import Standing as Standing
    from ._compare import compare as compare
    from ._evaluate import evaluate as evaluate
    from ._explain import Explanation as Explanation
    from ._explain import explain as explain
    from ._index.algorithm import GittinsIndex as GittinsIndex
    from ._index.rule import IndexRule as IndexRule
    from ._index.solve import IndexSolution as IndexSolution
    from ._plan import Plan as Plan
    from ._plan import plan as plan
    from ._platform.evidence.gather import PastPlan as PastPlan
    from ._platform.pacing.pacer import Pacer as Pacer
    from ._platform.result import Replan as Replan
    from ._platform.trial.design import plan_trial as plan_trial
    from ._platform.trial.trial import Trial as Trial
    from ._replan import replan as replan
    from ._search import SearchResult as SearchResult
    from ._search import search as search
    from ._solve import solve as solve
    from ._sweep import sweep as sweep
    from ._switching import SwitchingCurves as SwitchingCurves
    from ._transcription.algorithm import Transcription as Transcription
    from ._transcription.control.solution import ControlSolution as ControlSolution
    from ._transcription.control.solution import Multipliers as Multipliers
    from ._transcription.creators.long_run import LongRun as LongRun
    from ._transcription.creators.solution import TranscriptionSolution as TranscriptionSolution

export(globals())
