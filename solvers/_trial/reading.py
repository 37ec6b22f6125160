"""Read a trial's history, with the plan's help."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jaxalloc._errors import InputError
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.read import History, read_history
from jaxalloc.solvers._trial.trial import Trial
from jaxalloc.solvers._trial.window import Window

_NEAR, _FAR = np.log(1.25), np.log(2)


def read_for(trial: Trial, inputs: Sequence[Any], options: HistoryOptions) -> tuple[History, Notes]:
    """A few rows cannot tell totals of traffic from counts, but the holdout's usual traffic can."""
    if options.traffic_as is not None:
        return read_history(inputs, options)
    first: tuple[History, Notes] | InputError
    try:
        first = read_history(inputs, options)
    except InputError as error:
        first, to_beat = error, _FAR
    else:
        to_beat = min(_distance(trial, first[0]) - _NEAR, _FAR)
    for kind in ("counts", "totals") if to_beat > 0 else ():
        with suppress(InputError):
            history, notes = read_history(inputs, replace(options, traffic_as=kind))
            if (distance := _distance(trial, history)) < to_beat:
                notes.readings.append(
                    f"traffic: as {kind}, it agrees with the plan's usual traffic"
                )
                first, to_beat = (history, notes), distance
    if isinstance(first, InputError):
        raise first
    return first


def _distance(trial: Trial, history: History) -> float:
    """How far the typical held-out creator's daily traffic is from usual, as a logarithm."""
    rows, span = trial.to_frame(), float(history.time.max())
    daily = Window.of(trial, history).total(history.traffic, 0, span) / span
    held = (rows["group"] == "holdout").to_numpy() & np.isfinite(daily)
    ratios = daily[held] * trial.design.days / rows["usual_traffic"].to_numpy()[held]
    return abs(np.log(max(np.median(ratios), 1e-9))) if held.any() else np.inf
