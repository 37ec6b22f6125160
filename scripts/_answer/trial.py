"""The holdout of `jaxalloc plan`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxalloc import InputError
from jaxalloc._core.words import number
from jaxalloc.scripts._answer.promise import has_revenue
from jaxalloc.scripts._terminal import output

if TYPE_CHECKING:
    from jaxalloc._io.files.problem_file import ProblemFile
    from jaxalloc._io.history.options import HistoryOptions
    from jaxalloc.solvers import Plan, Trial


def _option(words: str, metavar: str) -> Any:
    return typer.Option(help=words, metavar=metavar, rich_help_panel="Running it as a trial")


Holdout = Annotated[
    float | None, _option("Keep this fraction of creators at usual traffic, at random.", "0.3")
]
Seed = Annotated[int | None, _option("Of that draw; by default, from the followers.", "N")]
Start = Annotated[
    str | None, _option("When the period starts; by default, the history's last date.", "DATE")
]


def check(
    opened: "ProblemFile", holdout: float | None, seed: int | None, start: str | None, method: str
) -> None:
    """Refuse flags that make no trial, before any long work."""
    if holdout is not None:
        from jaxalloc.solvers._platform.trial.design import check_trial

        check_trial(opened.problem, holdout, seed, start, method)
    elif (seed, start) != (None, None):
        raise InputError(
            "--seed and --start are for a trial. Add --holdout 0.3, or leave them out."
        )


def known_start(opened: "ProblemFile", state: Path | None, how: "HistoryOptions") -> str | None:
    """The date of the followers that the plan starts from."""
    if state is None:
        return opened.calibration.last_date if opened.calibration else None
    from jaxalloc._io.files.state import state_date

    return state_date(state, how)


def with_holdout(
    whole: "Plan",
    replan: Callable[..., "Plan"],
    opened: "ProblemFile",
    holdout: float,
    seed: int | None,
    start: str | None,
) -> tuple["Plan", "Trial"]:
    """The plan once a holdout is drawn, and the trial."""
    from jaxalloc._core.status import raise_unless_converged
    from jaxalloc.solvers._platform.trial.design import hold_out

    raise_unless_converged(whole, whole.status)
    return hold_out(whole, replan, holdout, seed, start, opened.time_unit, has_revenue(opened))


def show_trial(trial: "Trial") -> None:
    """Print what the trial can detect and what it costs."""
    design, groups = trial.design, trial.to_frame()["group"]
    output.say(
        f"\nTrial: {(groups == 'holdout').sum():,} of {len(groups):,} creators keep their usual "
        f"traffic (seed {design.seed}), for {design.days:g} days"
        + (f" from {design.start}." if design.start else "."),
        "bold",
    )
    if design.detectable_lift is not None:
        output.say(f"It should detect a lift of {design.detectable_lift:.2g} or more.")
    revenue = f", or {number(design.cost, 3)} with all their fees" if design.has_revenue else ""
    output.say(
        f"The holdout costs {number(design.cost_in_followers, 3)} followers{revenue}. The gains "
        "above allow for it."
    )
