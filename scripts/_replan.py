"""`jaxalloc replan`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._words import printable
from jaxalloc.scripts import _answer as answer
from jaxalloc.scripts import _options as options
from jaxalloc.scripts import _output as output
from jaxalloc.scripts import _reading as reading
from jaxalloc.scripts._pace import Slots, parse_slots
from jaxalloc.scripts._reasons import with_departed

if TYPE_CHECKING:
    from jaxalloc.scripts._trade import Width
    from jaxalloc.solvers._platform.decide.choices import PlanChoices
    from jaxalloc.solvers._platform.result import Replan


# A page has room for more rows than a terminal.
_ROWS_ON_A_PAGE = 15


@reading.with_options()
def replan(
    history: reading.Histories,
    plans: Annotated[
        Path, typer.Option(metavar="FOLDER", help="Where past plans are, and the new one goes.")
    ],
    period: Annotated[float, typer.Option(help="The days for which the plan holds.")],
    min_ratio: options.MinRatio = None,
    max_ratio: options.MaxRatio = None,
    rules: Annotated[
        Path | None, typer.Option(help="Your own settings (TOML). The file is only read.")
    ] = None,
    learning: Annotated[
        float | None,
        typer.Option(help="The part of the gain to spend on learning, such as 0.02; 0 for none."),
    ] = None,
    holdout: Annotated[
        float | None,
        typer.Option(
            help="The fraction of creators who keep their usual traffic, week after week."
        ),
    ] = None,
    top: options.Top = 5,
    details: options.Details = False,
    as_json: options.Json = False,
    out: options.Out = None,
    report: Annotated[Path | None, typer.Option(help="Write a web page (.html).")] = None,
    requests: Annotated[
        Path | None,
        typer.Option(metavar="LOG", help="Past requests, to show followers against score."),
    ] = None,
    slots: Slots = "5",
    *,
    flags: reading.Flags,
) -> None:
    """Measure past plans, fit, plan the coming period, and store that plan. Run it each period.

    Unless you give others, the limits are 0.5 and 2 times usual traffic.
    """
    from jaxalloc._io.files.atomic import write_text
    from jaxalloc._io.files.plan_folder import PlanFolder
    from jaxalloc._io.files.rules_file import Rules, read_rules
    from jaxalloc.scripts._trade import trade
    from jaxalloc.solvers._platform.decide.choices import PlanChoices
    from jaxalloc.solvers._platform.replan import replan_with

    output.check_output(out, output.RESULT_SUFFIXES, *history, rules, requests)
    output.check_output(report, (".html", ".htm"), *history, rules)
    weights = parse_slots(slots)
    folder = PlanFolder(plans)
    folder.check_not_its_own(out)
    choices = PlanChoices.of(
        Rules() if rules is None else read_rules(rules),
        period,
        min_ratio=min_ratio,
        max_ratio=max_ratio,
        learning=learning,
        holdout=holdout,
    )
    with output.progress_bar("reading") as progress:
        found = replan_with(history, folder, choices, HistoryOptions(**flags), progress)
    output.say(f"Stored the plan in {found.path}", stderr=True)
    result = _result(found)
    widths = []
    if requests is not None:
        plan_again = partial(replan_with, history, reading=HistoryOptions(**flags), progress=None)
        widths = trade(found, choices, plan_again, requests, weights)
        result["trade"] = [asdict(one) for one in widths]
    output.deliver(result, found.to_frame(), out, as_json)
    if report is not None:
        from jaxalloc.scripts._report.weekly import render_weekly

        write_text(report, render_weekly(found, choices, max(top, _ROWS_ON_A_PAGE), widths))
        output.say(f"Wrote {report}", stderr=True)
    if as_json:
        for warning in found.warnings:
            output.warn(warning)
    else:
        _show(found, choices, widths, top, details)


def _result(found: "Replan") -> dict[str, Any]:
    measured = ("extra_followers", "won_so_far", "lift", "diminishing_returns", "delivered")
    return {
        "from": found.start,
        "until": found.end,
        "stored": str(found.path),
        **{name: asdict(getattr(found, name)) for name in measured},
        "is_measured": found.is_measured,
        "learning_cost": found.learning_cost,
        "limit_prices": found.limit_prices,
        "past": [asdict(one) for one in found.past],
        "departed": found.calibration.departed,
        "readings": found.calibration.readings,
        "warnings": found.warnings,
        "creators": found.to_frame(),
    }


def _show(
    found: "Replan", choices: "PlanChoices", widths: list["Width"], top: int, details: bool
) -> None:
    from jaxalloc.scripts import _replan_wording as wording
    from jaxalloc.scripts._rules import show_rules
    from jaxalloc.scripts._trade import show_trade

    # A misread export shows in the first week, and later ones are read alike.
    if details or not found.past:
        readings = map(printable, found.calibration.readings)
        output.say("\n  ".join(["How the history was read", *readings]), "dim")
    rows = with_departed(found.to_frame(), found.calibration.departed)
    output.say(f"\nPlan from {found.start} until {found.end}", "bold")
    for line in (answer.moves(rows), wording.promise(found), wording.record(found)):
        output.say(line)
    answer.show_changes(rows, top)
    if widths:
        show_trade(widths)
    if details:
        if found.past:
            output.show_rows(wording.PAST_HEADINGS, wording.past_rows(found), "Extra followers")
        output.say("\nWhat extra traffic wins", "bold")
        for line in (*wording.response(found), wording.parameters(found), wording.learning(found)):
            output.say(line)
        show_rules(wording.rules(found, choices))
        output.say(f"\nBacktest: {found.calibration.backtest.verdict}")
    notes = wording.notes(found) + (wording.notes_on_the_fit(found) if details else [])
    answer.show_caveats(wording.warnings(found), notes, details)
