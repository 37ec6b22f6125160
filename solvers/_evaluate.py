"""Measure what past plans really did."""

import os
from collections.abc import Sequence
from typing import Any

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._results.trial import Evaluation
from jaxalloc.solvers._platform.trial.evaluate import evaluate_with
from jaxalloc.solvers._platform.trial.reading import read_for
from jaxalloc.solvers._platform.trial.trial import Trial, read_trial

_Stored = Trial | str | os.PathLike[str]


def evaluate(
    trial: _Stored | Sequence[_Stored], *history: Any, start: Any = None, **reading: Any
) -> Evaluation:
    """How much of a plan was delivered, what it gained, and the lift, each with a 95 % interval.

    Args:
        trial: what `plan_trial` returned or a stored plan's path; a list of them, to pool; or the
            folder of `replan`'s plans.
        history: files or frames as for `calibrate`, which cover the period. The four weeks before
            it narrow the intervals.
        start: the date of the last row before the period, or its number of days from the history's
            first, in place of the trial's own; for several trials, a list.
        reading: the reading options of `calibrate`.
    """
    from jaxalloc.solvers._calibration.settings import reading_options  # Loads JAX.

    inputs = [one for item in history for one in _listed(item)]
    starts = [] if start is None else _listed(start)
    return evaluate_stored(_listed(trial), inputs, reading_options(reading), starts, "start")


def evaluate_stored(
    plans: Sequence[_Stored],
    inputs: Sequence[Any],
    reading: HistoryOptions,
    starts: Sequence[Any],
    option: str,
) -> Evaluation:
    """`evaluate`, with its arguments in lists. `option` is how the user would give a start."""
    if not plans:
        raise InputError("There is no trial. Give at least one.")
    folders = [one for one in plans if not isinstance(one, Trial) and os.path.isdir(one)]
    if folders and (len(plans) > 1 or starts):
        raise InputError(
            f"{folders[0]}: is a folder of plans, which have their own dates. Give it alone, "
            f"without other plans or {option}."
        )
    if folders:
        from jaxalloc.solvers._platform.folder_evaluation import evaluate_folder  # Loads JAX.

        return evaluate_folder(folders[0], inputs, reading)
    trials = [one if isinstance(one, Trial) else read_trial(one) for one in plans]
    return evaluate_with(trials, *read_for(trials[0], inputs, reading), starts, option)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]
