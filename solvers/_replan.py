"""Plan the coming period, week after week."""

import os
from collections.abc import Callable
from typing import Any

from jaxalloc._core.checks import require_float64
from jaxalloc._core.errors import InputError
from jaxalloc._io.files.plan_folder import PlanFolder
from jaxalloc._io.files.rules_file import Rules, read_rules
from jaxalloc._io.history.moments import parse_moment
from jaxalloc.solvers._calibration.settings import reading_options
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.inputs import WeeklySources, read_inputs
from jaxalloc.solvers._platform.ranker.requests import as_weights
from jaxalloc.solvers._platform.result import Replan
from jaxalloc.solvers._platform.week import draft_plan


def replan(
    *history: Any,
    plans: str | os.PathLike[str],
    period: float,
    requests: Any = None,
    slots: int | list[float] = 5,
    min_ratio: float | None = None,
    max_ratio: float | None = None,
    rules: str | os.PathLike[str] | None = None,
    roster: Any = None,
    learning: float | None = None,
    holdout: float | None = None,
    as_of: Any = None,
    dry_run: bool = False,
    strict: bool = False,
    progress: Callable[[float, str], None] | None = None,
    **reading: Any,
) -> Replan:
    """Plan the coming period, with what past plans have shown, and store the plan beside them.

    The same inputs and folder always give the same plan, which is stored once.

    Args:
        history: files or frames as for `calibrate`, with calendar dates, up to today. It may be
            left out if the log has follows.
        plans: the folder of past plans. It is made if need be.
        period: the days for which the plan holds, from the history's last date.
        requests: the ranker's log since the last run, or more: a file, folder or frame, or a list
            of them. With the columns date, shown and followed, the plan has boosts.
        slots: the views that each position brings, where they differ. The log itself says how many
            candidates each request shows.
        min_ratio: the least multiple of its usual traffic that a creator gets; by default 0.5.
        max_ratio: the largest; by default 2. Usual traffic is that with no plan in force.
        rules: a TOML file of your own settings, which is only read. Arguments override it.
        roster: a table of creator and status: active, left or banned. The last two get no views.
        learning: the part of the gain to spend on a random test, which measures the response. By
            default it falls from 0.04 as the response becomes known; 0 turns it off. A plan from a
            log needs none.
        holdout: the fraction of creators who keep their usual traffic, the same ones each time.
        as_of: the day of the run. An export that ends over a period before it is a warning.
        dry_run: store nothing.
        strict: on any warning, store nothing and raise `InputError`.
        progress: called with the fraction done and a few words.
        reading: the reading options of `calibrate`.
    """
    require_float64()
    choices = PlanChoices.of(
        Rules() if rules is None else read_rules(rules),
        period,
        min_ratio=min_ratio,
        max_ratio=max_ratio,
        learning=learning,
        holdout=holdout,
    )
    sources = WeeklySources(
        history=[one for item in history for one in (item if isinstance(item, list) else [item])],
        reading=reading_options(reading),
        requests=requests,
        weights=as_weights(slots),
        roster=roster,
        as_of=None if as_of is None else parse_moment(as_of, "as_of"),
    )
    folder = PlanFolder(plans)
    draft = draft_plan(sources, read_inputs(sources, choices.rules), folder, choices, progress)
    if strict and draft.plan.warnings:
        raise InputError(" ".join(["Nothing is stored, as strict is set.", *draft.plan.warnings]))
    return draft.plan if dry_run else draft.store()
