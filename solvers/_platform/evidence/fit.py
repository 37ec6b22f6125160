"""Fit a history during which plans were in force."""

from dataclasses import replace

from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.read import History
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._calibration.fit_history import fit_history
from jaxalloc.solvers._calibration.result import Calibration
from jaxalloc.solvers._calibration.settings import FitSettings
from jaxalloc.solvers._platform.evidence.gather import PlanEvidence


def fit_without_plans(
    history: History,
    notes: Notes,
    settings: FitSettings,
    evidence: PlanEvidence,
    progress: Progress | None,
) -> Calibration:
    """The fit of traffic and growth with no plan, and with the response that the plans showed."""
    fit = fit_history(history, notes, settings, progress, evidence.without_plans(history))
    belief = evidence.belief
    problem = fit.problem.replace(
        lift=belief.lift.value, diminishing_returns=belief.diminishing_returns.value
    )
    grounds = "measured" if evidence.is_measured else "assumed"
    basis_words = fit.basis | dict.fromkeys(("lift", "diminishing_returns"), grounds)
    return replace(fit, problem=problem, _record=replace(fit._record, basis=basis_words))
