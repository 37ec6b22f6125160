"""Whatever optimises: the exact policy, transcription, policy search, calibration and trials."""

from typing import TYPE_CHECKING

from jaxalloc._lazy import export

if TYPE_CHECKING:
    from ._admission import Admission as Admission
    from ._admission import admission as admission
    from ._algorithm import AbstractAlgorithm as AbstractAlgorithm
    from ._calibration.calibrate import calibrate as calibrate
    from ._calibration.result import Backtest as Backtest
    from ._calibration.result import Calibration as Calibration
    from ._calibration.result import DecisionBacktest as DecisionBacktest
    from ._calibration.result import Estimate as Estimate
    from ._calibration.result import Forecast as Forecast
    from ._calibration.result import Outlook as Outlook
    from ._calibration.synthetic import simulate_history as simulate_history
    from ._compare import Comparison as Comparison
    from ._compare import Standing as Standing
    from ._compare import compare as compare
    from ._index.algorithm import GittinsIndex as GittinsIndex
    from ._index.rule import IndexRule as IndexRule
    from ._index.solve import IndexSolution as IndexSolution
    from ._plan import Plan as Plan
    from ._plan import plan as plan
    from ._search import SearchResult as SearchResult
    from ._search import search as search
    from ._solve import solve as solve
    from ._sweep import sweep as sweep
    from ._switching import SwitchingCurves as SwitchingCurves
    from ._transcription.algorithm import Transcription as Transcription
    from ._transcription.control_solution import ControlSolution as ControlSolution
    from ._transcription.long_run import LongRun as LongRun
    from ._transcription.solution import TranscriptionSolution as TranscriptionSolution
    from ._trial.design import Design as Design
    from ._trial.design import Trial as Trial
    from ._trial.design import plan_trial as plan_trial
    from ._trial.evaluate import Contrast as Contrast
    from ._trial.evaluate import Evaluation as Evaluation
    from ._trial.evaluate import Measurement as Measurement
    from ._trial.evaluate import Period as Period
    from ._trial.evaluate import evaluate as evaluate

export(globals())
