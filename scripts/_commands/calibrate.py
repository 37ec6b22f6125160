"""`jaxalloc calibrate`."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxalloc._core.words import number
from jaxalloc.scripts._answer import uncertainty
from jaxalloc.scripts._terminal import options, output, reading

if TYPE_CHECKING:
    import polars as pl

    from jaxalloc.solvers import Calibration, Outlook


def _model(words: str, metavar: str | None = None) -> Any:
    return typer.Option(help=words, metavar=metavar, rich_help_panel="The model")


_Sharing = Annotated[str, _model("pooled, shared, separate, or a fixed value.", "HOW")]


@reading.with_options()
def calibrate(
    history: reading.Histories,
    out: Annotated[Path | None, typer.Option(help="Write the problem file (.toml).")] = None,
    estimates: Annotated[
        Path | None, typer.Option(help="Write every estimate (.csv, .tsv, .parquet).")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Plot the fit (.png, .svg, .pdf).")] = None,
    period: Annotated[float, typer.Option(help="The days of the stored outlook.")] = 7,
    plans: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="The plans of `replan`, whose effects are taken out."),
    ] = None,
    top: options.Top = 15,
    as_json: options.Json = False,
    discount_rate: Annotated[str, _model("Such as 10%/year or 1%/month.", "RATE")] = "10%/year",
    conversion: _Sharing = "pooled",
    word_of_mouth: _Sharing = "pooled",
    capacity: _Sharing = "pooled",
    churn: _Sharing = "0",
    capability: Annotated[float | None, _model("Revenue per view, in place of a fit.")] = None,
    fee: Annotated[float | None, _model("A follower's daily worth in views, likewise.")] = None,
    traffic: Annotated[float | None, _model("Daily traffic, in place of the last weeks'.")] = None,
    method: Annotated[str, _model("What is fitted.", "steps|increments|levels")] = "steps",
    draws: Annotated[int | None, _model("Parameter sets behind the intervals.", "N")] = None,
    seed: Annotated[int, _model("The seed of those draws.")] = 0,
    drift: Annotated[
        str, _model("Whether followers per view may drift over time.", "auto|on|off")
    ] = "auto",
    *,
    flags: reading.Flags,
) -> None:
    """Fit a problem to a history of traffic and followers, and say how sure the fit is."""
    given = locals()
    import polars as pl

    from jaxalloc._io.files.edits import keep_if_edited
    from jaxalloc._io.history.options import HistoryOptions, check_amount
    from jaxalloc._io.tables.write import write_table
    from jaxalloc.solvers._calibrate import calibrate_with
    from jaxalloc.solvers._calibration.settings import FitSettings

    output.check_output(out, (".toml",), *history)
    output.check_output(estimates, (".csv", ".tsv", ".parquet"), *history)
    output.check_output(plot, (".png", ".svg", ".pdf"), *history)
    check_amount("period", period)
    choices = {
        field.name: given[field.name] for field in fields(FitSettings) if field.name in given
    }
    settings = FitSettings(**choices, reading=HistoryOptions(**flags))
    with output.progress_bar("reading") as progress:
        found = calibrate_with(history, settings, progress, plans)
        # The unlimited plan costs a solve, and only the stored results have any use for it.
        is_stored = as_json or estimates is not None
        ahead = found.outlook(period, progress=progress) if is_stored else None
    table = found.to_frame()
    if ahead is not None:
        table = table.with_columns(served_probability=pl.Series(ahead.served_probability))
    if not as_json:
        _show(found, top)
    for warning in found.warnings:
        output.warn(warning)
    if out is not None:
        if edits := keep_if_edited(out):
            output.warn(edits)
        found.save(out)
    if estimates is not None:
        write_table(table, estimates)
    if plot is not None:
        from jaxalloc.plots._figures import save_figure
        from jaxalloc.plots._fit import fit_figure

        save_figure(fit_figure(found), plot)
    for path in filter(None, (out, estimates, plot)):
        output.say(f"Wrote {path}", stderr=True)
    if ahead is not None:
        output.deliver(_result(found, ahead, table), table, None, as_json)


def _result(found: "Calibration", ahead: "Outlook", table: "pl.DataFrame") -> dict[str, Any]:
    return {
        "creators": table,
        "traffic": found.problem.traffic,
        "discount_rate": found.problem.discount_rate,
        "fee": found.fee.value,
        "fee_low": found.fee.low,
        "fee_high": found.fee.high,
        "kappa": found.kappa.value,
        "kappa_low": found.kappa.low,
        "kappa_high": found.kappa.high,
        "lift": found.problem.lift,
        "diminishing_returns": found.problem.diminishing_returns,
        "basis": found.basis,
        "backtest": asdict(found.backtest),
        "model": found.model,
        "decision_backtest": found.decision_backtest and asdict(found.decision_backtest),
        "outlook": uncertainty.outlook_result(ahead),
        "departed": found.departed,
        "readings": found.readings,
        "warnings": found.warnings,
    }


def _show(found: "Calibration", top: int) -> None:
    import polars as pl

    problem, basis, table = found.problem, found.basis, found.to_frame()
    output.say(f"Read {problem.size:,} creator(s)", "bold")
    for line in found.readings:
        output.say(f"  {line}")
    output.say("\nWhere each value comes from", "bold")
    values = {
        "traffic": f"{number(float(problem.traffic))} a day, ",
        "fee": f"{uncertainty.described(found.fee)}, ",
    }
    for name in ("lift", "diminishing_returns"):
        if (value := getattr(problem, name)) is not None:
            values[name] = f"{float(value):.2f}, "
    output.say(f"  {'model':<14} {found.model}")
    for name, words in basis.items():
        output.say(f"  {name.replace('_', ' '):<14} {values.get(name, '')}{words}")
    output.say(f"  {'kappa':<14} {uncertainty.described(found.kappa)}, fee / discount rate")
    order = table.filter(~pl.col("name").is_in(list(found.departed)))
    order = order.sort("growth", descending=True, maintain_order=True)
    rows = order.head(top).to_dicts()
    shown = {
        "name": [row["name"] for row in rows],
        "followers": [row["followers"] for row in rows],
        "followers per 1,000 views": [_cell(row, "growth", 1000) for row in rows],
        "capacity": [_cell(row, "capacity") for row in rows],
    }
    output.show_table(pl.DataFrame(shown), "Estimates with 95 % intervals")
    more = f"… and {len(order) - top:,} more. " if len(order) > top else ""
    output.say(f"{more}--estimates and --json give every parameter.", "dim")
    uncertainty.show_trust(found, found.decision_backtest)
    output.say("`jaxalloc plan` says what a plan would gain, within the limits you give.", "dim")


def _cell(row: dict[str, Any], name: str, scale: float = 1) -> str:
    """One estimate of a row, with its interval."""
    value, low, high = (row[key] for key in (name, f"{name}_low", f"{name}_high"))
    if high is None:
        return f"unknown, above {number(low, 3)}"
    return uncertainty.with_interval(scale * value, scale * low, scale * high)
