"""Read a trial's history, with the plan's help."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.read import History, read_history
from jaxalloc.solvers._platform.trial.trial import Trial
from jaxalloc.solvers._platform.trial.window import Window

# In logarithms. Another reading must come this much nearer to usual traffic than the reader's own,
# and within a factor of two of it.
_CLEARLY_NEARER = np.log(1.25)
_FARTHEST = np.log(2)
_LEAST_RATIO = 1e-9


def read_for(trial: Trial, inputs: Sequence[Any], options: HistoryOptions) -> tuple[History, Notes]:
    """Read a history, taking its traffic in the way that agrees with the holdout's usual traffic.

    A few rows alone cannot tell running totals from counts.
    """
    if options.traffic_as is not None:
        return read_history(inputs, options)
    best: tuple[History, Notes] | InputError
    try:
        best = read_history(inputs, options)
    except InputError as error:
        best = error
        to_beat = _FARTHEST
    else:
        to_beat = min(_distance(trial, best[0]) - _CLEARLY_NEARER, _FARTHEST)
    for kind in ("counts", "totals") if to_beat > 0 else ():
        with suppress(InputError):
            history, notes = read_history(inputs, replace(options, traffic_as=kind))
            if (distance := _distance(trial, history)) < to_beat:
                notes.readings.append(
                    f"traffic: as {kind}, it agrees with the plan's usual traffic"
                )
                best = (history, notes)
                to_beat = distance
    if isinstance(best, InputError):
        raise best
    return best


def _distance(trial: Trial, history: History) -> float:
    """How far the typical held-out creator's daily traffic is from the plan's, as a logarithm.

    If the history lacks the whole holdout, the planned creators stand in for it.
    """
    rows = trial.to_frame()
    span = float(history.time.max())
    daily = Window.of(trial, history).total(history.traffic, 0, span) / span
    planned = rows["traffic"].to_numpy() / trial.design.days
    is_known = np.isfinite(daily) & (planned > 0)
    is_held = (rows["group"] == "holdout").to_numpy() & is_known
    compared = is_held if is_held.any() else is_known
    if not compared.any():
        return np.inf
    return abs(np.log(max(np.median(daily[compared] / planned[compared]), _LEAST_RATIO)))
