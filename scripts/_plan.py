"""`jaxalloc plan`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxalloc._errors import FieldError, InputError
from jaxalloc._words import number
from jaxalloc.scripts import _cluster as cluster
from jaxalloc.scripts import _options as options
from jaxalloc.scripts import _output as output
from jaxalloc.scripts import _reading as reading
from jaxalloc.scripts import _uncertainty as uncertainty

if TYPE_CHECKING:
    from jaxalloc._io.files.record import CalibrationRecord, Outlook
    from jaxalloc.solvers._method import Choice
    from jaxalloc.solvers._plan import Plan


def plan(
    path: options.ProblemPath,
    period: Annotated[float, typer.Option(help="Its length, in the problem's unit of time.")],
    state: Annotated[
        Path | None, typer.Option(help="The latest followers: a table of names, or a history.")
    ] = None,
    method: options.MethodOption = options.Method.auto,
    tolerance: options.Tolerance = None,
    types: options.TypesOption = None,
    intervals: Annotated[
        bool, typer.Option(help="For a calibrated problem, say how sure the plan is.")
    ] = True,
    top: options.Top = 15,
    as_json: options.Json = False,
    out: options.Out = None,
    creator_column: reading.Column = None,
    followers_column: reading.Column = None,
    date_column: reading.Column = None,
    followers_as: reading.TotalsOrCounts = None,
    repeats: reading.Repeats = None,
    encoding: reading.Encoding = None,
    decimal: reading.Decimal = None,
    date_order: reading.DateOrder = None,
    sheet: reading.Sheet = None,
    coordinator: cluster.Coordinator = None,
    processes: cluster.Processes = None,
    process_id: cluster.ProcessId = None,
) -> None:
    """Say how much traffic each creator should get in the coming period."""
    given = locals()
    from jaxalloc import solvers
    from jaxalloc.solvers._method import choose_method
    from jaxalloc.solvers._plan import checked_period, plan_from
    from jaxalloc.solvers._processes import jointly
    from jaxalloc.solvers._sharded_plan import own_part, plan_in_parts

    with cluster.joined(coordinator, processes, process_id):
        is_shared = coordinator is not None
        can_split = is_shared and state is None and method != options.Method.transcription
        part = cluster.open_part(path, types) if can_split else None
        with jointly():
            opened = part or options.open_problem(path, types)
            if not process_id:
                output.check_output(out, output.RESULT_SUFFIXES, *opened.sources, state)
            problem, record = opened.problem, opened.calibration
            if state is not None:
                from jaxalloc._io.files.state import with_state

                how, is_fitted = reading.history_options(given), record is not None
                problem = with_state(
                    problem, state, how, warn=output.warn, raise_capacity=is_fitted
                )
            choice, length = choose_method(problem, method.value), checked_period(problem, period)
        solution = ahead = None
        with output.progress_bar("planning") as progress:
            if choice.method != "index":
                solution = solvers.solve(
                    problem, choice.method, tolerance=tolerance, progress=progress, throw=False
                )
                found = plan_from(solution, length)
            elif is_shared:
                try:
                    found = plan_in_parts(problem if part else own_part(problem), length)
                except FieldError as error:
                    raise InputError(f"{opened.sources[-1]}, {error}") from None
            else:
                found = solvers.plan(problem, period, "index", tolerance=tolerance, throw=False)
            if record is not None and intervals:
                from jaxalloc.solvers._calibration.decision import outlook

                ahead = outlook(problem, record, period, solution, progress)
    if not process_id:
        _deliver(found, choice, record, ahead, top, as_json, out)
    output.finish(found.status)


def _deliver(
    found: "Plan",
    choice: "Choice",
    record: "CalibrationRecord | None",
    ahead: "Outlook | None",
    top: int,
    as_json: bool,
    out: Path | None,
) -> None:
    import polars as pl

    from jaxalloc._status import status_name

    period = float(found.period)
    table = found.to_frame()
    result: dict[str, Any] = {
        "method": choice.method,
        "reason": choice.reason,
        "status": status_name(found.status),
        "period": period,
    }
    if record is not None:
        result |= {"backtest": asdict(record.backtest), "warnings": record.warnings}
    if ahead is not None:
        table = table.with_columns(served_probability=pl.Series(ahead.served_probability))
        result["outlook"] = uncertainty.outlook_result(ahead)
    output.deliver(result | {"creators": table}, table, out, as_json)
    if not as_json:
        served = table.filter(table["traffic"] > 0).sort("traffic", descending=True)
        output.say(f"Method: {choice.method}, because {choice.reason}.")
        title = (
            f"{number(float(found.traffic.sum()))} of traffic in a period of {period:g}, "
            f"to {len(served):,} of {len(table):,} creators"
        )
        formats = {"share": output.percent, "served_probability": uncertainty.chance}
        output.show_table(served, title, top=top, formats=formats)
        if record is not None:
            uncertainty.show_trust(record, ahead)
