"""`jaxalloc replan`."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxalloc._core.words import printable
from jaxalloc._io.history.moments import parse_moment
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc.scripts._answer import moves as answer
from jaxalloc.scripts._answer.reasons import with_departed
from jaxalloc.scripts._commands.pace import Slots, parse_slots
from jaxalloc.scripts._terminal import notices as noticed
from jaxalloc.scripts._terminal import options, output, reading

if TYPE_CHECKING:
    from jaxalloc.scripts._answer.trade import Width
    from jaxalloc.solvers import Replan
    from jaxalloc.solvers._platform.decide.choices import PlanChoices


# A page has room for more rows than a terminal.
_ROWS_ON_A_PAGE = 15


@reading.with_options()
def replan(
    plans: Annotated[
        Path, typer.Option(metavar="FOLDER", help="Where past plans are, and the new one goes.")
    ],
    period: Annotated[float, typer.Option(help="The days for which the plan holds.")],
    history: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[HISTORY...]", help="Totals by date. A log with follows needs none."
        ),
    ] = None,
    requests: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="LOG", help="The ranker's log since the last run: a file or a folder."
        ),
    ] = None,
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
    roster: Annotated[
        Path | None, typer.Option(help="A table of creator and status: active, left or banned.")
    ] = None,
    as_of: noticed.AsOf = None,
    strict: noticed.Strict = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Store nothing in the folder.")
    ] = False,
    slots: Slots = "5",
    *,
    flags: reading.Flags,
) -> None:
    """Each week: measure past plans, and plan the boosts for the coming period.

    Unless you give others, the limits are 0.5 and 2 times usual traffic.
    """
    from jaxalloc._io.atomic import write_text
    from jaxalloc._io.files.plan_folder import PlanFolder
    from jaxalloc._io.files.rules_file import Rules, read_rules
    from jaxalloc.scripts._answer.trade import trade
    from jaxalloc.solvers._platform.decide.choices import PlanChoices
    from jaxalloc.solvers._platform.inputs import WeeklySources, read_inputs
    from jaxalloc.solvers._platform.pacing.inputs import as_targets, requests_of
    from jaxalloc.solvers._platform.ranker.requests import as_weights
    from jaxalloc.solvers._platform.week import draft_plan

    choices = PlanChoices.of(
        Rules() if rules is None else read_rules(rules),
        period,
        min_ratio=min_ratio,
        max_ratio=max_ratio,
        learning=learning,
        holdout=holdout,
    )
    sources = WeeklySources(
        history=history or [],
        reading=HistoryOptions(**flags),
        requests=requests or None,
        weights=as_weights(parse_slots(slots)),
        roster=roster,
        as_of=None if as_of is None else parse_moment(as_of, "--as-of"),
    )
    read = [rules, *map(Path, sources.paths(choices.rules))]
    output.check_output(out, output.RESULT_SUFFIXES, *read)
    output.check_output(report, (".html", ".htm"), *read)
    folder = PlanFolder(plans)
    folder.check_not_its_own(out)

    with output.progress_bar("reading") as progress:
        inputs = read_inputs(sources, choices.rules)
        draft = draft_plan(sources, inputs, folder, choices, progress)
    if strict:
        noticed.stop_at_a_warning(draft.plan.notices, as_json)
    widths = []
    if inputs.log is not None and "followed" not in inputs.log.rows:
        log = requests_of(
            inputs.log, as_targets(draft.plan).creators, sources.weights, sources.reading
        )
        widths = trade(
            draft.plan, choices, lambda other: draft_plan(sources, inputs, folder, other).plan, log
        )

    found = draft.plan if dry_run else draft.store()
    output.say(f"Stored the plan in {found.path}" if found.path else "Stored nothing.", stderr=True)
    rows = found.to_frame()
    keys = [*rows["name"], *(rows["id"].drop_nulls() if "id" in rows else ())]
    found = replace(found, notices=(*found.notices, *noticed.of_escaped_names(keys, out)))
    trades = {"trade": [asdict(one) for one in widths]} if widths else {}
    output.deliver(_result(found) | trades, rows, out, as_json)
    if report is not None:
        from jaxalloc.scripts._report.weekly import render_weekly

        write_text(report, render_weekly(found, choices, max(top, _ROWS_ON_A_PAGE), widths))
        output.say(f"Wrote {report}", stderr=True)
    if as_json:
        noticed.show(found.notices)
    else:
        _show(found, choices, widths, top, details)


def _result(found: "Replan") -> dict[str, Any]:
    estimates = (
        *("extra_followers", "extra_engagement", "extra_revenue"),
        *("won_so_far", "engagement_so_far", "revenue_so_far", "plain_difference"),
        *("lift", "diminishing_returns", "delivered"),
    )
    return {
        "id": found.id,
        "from": found.start,
        "until": found.end,
        "stored": found.path and str(found.path),
        **{name: (one := getattr(found, name)) and asdict(one) for name in estimates},
        "usual": found.usual,
        "is_measured": found.is_measured,
        "learning_cost": found.learning_cost,
        "limit_prices": found.limit_prices,
        "past": [asdict(one) for one in found.past],
        "departed": found.calibration.departed,
        "readings": found.calibration.readings,
        **noticed.for_json(found.notices),
        "creators": found.to_frame(),
    }


def _show(
    found: "Replan", choices: "PlanChoices", widths: list["Width"], top: int, details: bool
) -> None:
    from jaxalloc.scripts._answer import replan_wording as wording
    from jaxalloc.scripts._answer.rules import show_rules
    from jaxalloc.scripts._answer.trade import show_trade

    # A misread export shows in the first week, and later ones are read alike.
    if details or not found.past:
        readings = map(printable, found.calibration.readings)
        output.say("\n  ".join(["How the history was read", *readings]), "dim")
    rows = with_departed(found.to_frame(), found.calibration.departed)
    output.say(f"\nPlan from {found.start} until {found.end}", "bold")
    for line in (answer.moves(rows), wording.promise(found), *wording.record(found)):
        output.say(line)
    answer.show_changes(rows, top, ["boost"] * found.has_boosts)
    if widths:
        show_trade(widths)
    if details:
        if found.past:
            output.show_rows(wording.PAST_HEADINGS, wording.past_rows(found), "Extra followers")
        if not found.has_boosts:
            output.say("\nWhat extra traffic wins", "bold")
            lines = [*wording.response(found), wording.parameters(found), wording.learning(found)]
            output.say("\n".join(lines))
        show_rules(wording.rules(found, choices))
        output.say(f"\nBacktest: {found.calibration.backtest.verdict}")
    notes = wording.notes(found) + (wording.notes_on_the_fit(found) if details else [])
    answer.show_caveats(wording.warnings(found), notes, details)
