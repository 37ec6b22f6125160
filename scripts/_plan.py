"""`jaxalloc plan`."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._words import number, whole
from jaxalloc.scripts import _answer as answer
from jaxalloc.scripts import _cluster as cluster
from jaxalloc.scripts import _options as options
from jaxalloc.scripts import _output as output
from jaxalloc.scripts import _promise as promises
from jaxalloc.scripts import _reading as reading
from jaxalloc.scripts import _trial as trials
from jaxalloc.scripts import _uncertainty as uncertainty
from jaxalloc.scripts._reasons import with_departed

if TYPE_CHECKING:
    import polars as pl

    from jaxalloc._io.files.problem_file import ProblemFile
    from jaxalloc._plan import Plan
    from jaxalloc._problem import Problem
    from jaxalloc._results.calibration import CalibrationRecord, Outlook
    from jaxalloc.solvers._platform.trial.trial import Trial

_NOT_IN_A_STATE = (
    *("traffic_column", "traffic_as", "constant_traffic", "start_followers"),
    *("ad_revenue_column", "follower_revenue_column", "revenue_as"),
)


@reading.with_options(without=_NOT_IN_A_STATE)
def plan(
    path: options.ProblemPath,
    period: Annotated[float, typer.Option(help="Its length, in the problem's unit of time.")],
    state: Annotated[
        Path | None,
        typer.Option(help="The latest followers, as a table; a history renews usual traffic too."),
    ] = None,
    method: options.MethodOption = options.Method.auto,
    tolerance: options.Tolerance = None,
    types: options.TypesOption = None,
    min_ratio: options.MinRatio = None,
    max_ratio: options.MaxRatio = None,
    intervals: Annotated[
        bool, typer.Option(help="For a calibrated problem, say how sure the plan is.")
    ] = True,
    top: options.Top = 15,
    details: options.Details = False,
    as_json: options.Json = False,
    out: options.Out = None,
    holdout: trials.Holdout = None,
    seed: trials.Seed = None,
    start: trials.Start = None,
    coordinator: cluster.Coordinator = None,
    processes: cluster.Processes = None,
    process_id: cluster.ProcessId = None,
    *,
    flags: reading.Flags,
) -> None:
    """Say how much traffic each creator should get in the coming period."""
    from jaxalloc._plan import checked_period
    from jaxalloc.solvers._method import choose
    from jaxalloc.solvers._processes import jointly

    with cluster.joined(coordinator, processes, process_id):
        is_shared = coordinator is not None
        at_hand = cluster.read_in_parts(path) if is_shared else None
        with jointly():
            opened = options.open_problem(path, types, min_ratio, max_ratio, at_hand)
            if not process_id:
                output.check_output(out, output.RESULT_SUFFIXES, *opened.sources, state)
            trials.check(opened, holdout, seed, start, method.value)
            problem, record = opened.problem, opened.calibration
            how = HistoryOptions(**flags)
            if state is not None:
                problem = reading.renewed(opened, state, how)
                opened = _with_departed_of(problem, opened)
                record = opened.calibration
            length = checked_period(problem, period)
            choice = choose(problem, method.value, tolerance)
        ahead, trial = None, None
        with output.progress_bar("planning") as progress:

            def solved(posed: "Problem") -> "Plan":
                nonlocal choice
                choice = choose(posed, method.value, tolerance)
                if is_shared:
                    return choice.algorithm._plan_jointly(posed, length, progress)
                return choice.algorithm.plan(posed, length, progress=progress)

            found = solved(problem)
            if holdout is not None:
                start = start or trials.known_start(opened, state, how)
                found, trial = trials.with_holdout(found, solved, opened, holdout, seed, start)
            if record is not None and intervals:
                from jaxalloc.solvers._calibration.outlook.decision import outlook

                ahead = outlook(found.problem, record, period, found.solution, progress)
    if not process_id:
        _deliver(opened, found, choice.reason, ahead, trial, top, details, as_json, out)
    output.finish(found.status)


def _with_departed_of(problem: "Problem", opened: "ProblemFile") -> "ProblemFile":
    """The file with its list of departed creators renewed, as a state has renewed the problem."""
    if opened.calibration is None or problem.usual_traffic is None:
        return opened
    import numpy as np

    from jaxalloc._problem import each

    has_left = (each(problem, "max_share") == 0) & (each(problem, "usual_traffic") == 0)
    departed = tuple(problem.labels[creator] for creator in np.flatnonzero(has_left))
    return replace(opened, calibration=replace(opened.calibration, departed=departed))


def _deliver(
    opened: "ProblemFile",
    found: "Plan",
    reason: str,
    ahead: "Outlook | None",
    trial: "Trial | None",
    top: int,
    details: bool,
    as_json: bool,
    out: Path | None,
) -> None:
    import polars as pl

    from jaxalloc._status import status_name
    from jaxalloc.scripts._advice import CHANGE_NOTHING, Advice, advise, usual_plan, without_gains
    from jaxalloc.solvers._explain import can_explain, explain
    from jaxalloc.solvers._gain import beyond_usual, gain_over_usual
    from jaxalloc.solvers._solve import solve

    record, period = opened.calibration, float(found.period)
    added = past = None
    advice = Advice()
    result: dict[str, Any] = {
        "method": found.method,
        "reason": reason,
        "status": status_name(found.status),
        "period": period,
    }
    if found.problem.usual_traffic is not None:
        npv = found._npv or float((found.solution or solve(found.problem, throw=False)).npv)
        added = gain_over_usual(found, npv, promises.year_of(opened))
        advice = advise(opened, found.problem, added, ahead)
        if trial is not None:
            # A trial is run to find out, so its plan stands.
            advice = replace(advice, change_nothing=False)
        if advice.change_nothing:
            found, ahead = usual_plan(found, added), without_gains(ahead)
            added = added.nothing()
        result |= {
            "advice": asdict(advice),
            "usual_npv": added.usual_npv,
            "gain_over_usual": added.long_run,
            "gain_in_period": added.in_period,
            "extra_followers": added.followers,
            "gain_in_year": added.in_year,
            "revenue_unit": promises.revenue_unit(opened),
            "leader": {"name": added.leader, "part": added.leader_part},
        }
    if record is not None:
        from jaxalloc.solvers._calibration.outlook.past_plans import judge_plans

        past = ahead.decision_backtest if ahead else judge_plans(found.problem, record)
        result |= {
            "long_run_basis": record.long_run_basis,
            "backtest": asdict(record.backtest),
            "decision_backtest": past and asdict(past),
            "departed": record.departed or (),
            "warnings": record.warnings,
        }
    if ahead is not None:
        result["outlook"] = uncertainty.outlook_result(ahead)
    table = plan_table(found, record, ahead)
    limit_prices: dict[str, float] = {}
    if advice.change_nothing:
        table = table.with_columns(reason=pl.lit("no gain"))
    elif can_explain(found):
        why = explain(found)
        table = table.with_columns(why.to_frame().drop("name"))
        result["limit_prices"] = limit_prices = why.limit_prices
    stored = table
    if trial is not None:
        from jaxalloc._io.files.trial_file import FORMAT_VERSION

        result |= {"format_version": FORMAT_VERSION, "trial": asdict(trial.design)}
        stored = table.with_columns(trial.to_frame())
    output.deliver(result | {"creators": stored}, stored, out, as_json)
    warnings = advice.warnings + [one for one in [beyond_usual(found)] if one]
    warnings += trial.design.warnings if trial else ()
    if as_json:
        for warning in warnings:
            output.warn(warning)
        return
    if trial is not None and (out is None or out.suffix.lower() != ".json"):
        warnings.insert(0, "`evaluate` needs the whole plan. Run this again with --out plan.json.")

    if advice.change_nothing:
        output.say(CHANGE_NOTHING, "bold")
        output.say(str(advice.reason))
    else:
        output.say(_decision(opened, found, table), "bold")
        for line in promises.promise(opened, period, added, ahead) if added else ():
            output.say(line)
        if trial is not None:
            trials.show_trial(trial)
        _show_rows(found, table, record, top, details)
    if details:
        from jaxalloc.scripts._rules import priced_rules, show_rules

        if trial is None and not advice.change_nothing:
            show_rules(priced_rules(found.problem, limit_prices, promises.has_revenue(opened)))
        output.say(f"\nMethod: {found.method}, because {reason}.")
        if record is not None:
            uncertainty.show_trust(record, ahead, past)
    notes = promises.notes(opened, found.problem, added, ahead, past)
    answer.show_caveats(warnings, notes, details)


def plan_table(
    found: "Plan", record: "CalibrationRecord | None", ahead: "Outlook | None"
) -> "pl.DataFrame":
    """A plan's rows; given an outlook, with the range on `followers_after` and the chances."""
    import numpy as np

    if record is None or ahead is None:
        return found.to_frame()
    from jaxalloc.solvers._calibration.outlook.forecast import forecast

    # The forecast spreads traffic evenly over the period, which the plan need not.
    even = forecast(found.problem, record, found.traffic, float(found.period))
    shift = np.asarray(found.followers_after) - even.followers
    return found.to_frame().with_columns(
        served_probability=np.array(ahead.served_probability),
        followers_after_low=(even.low + shift).clip(0),
        followers_after_high=even.high + shift,
    )


def _decision(opened: "ProblemFile", found: "Plan", table: "pl.DataFrame") -> str:
    """What to do, in a sentence."""
    from jaxalloc._problem import has_ratios

    if has_ratios(found.problem):
        return answer.moves(table)
    return (
        f"In {promises.period_words(opened, float(found.period))}, give "
        f"{number(float(table['traffic'].sum()))} views to {(table['traffic'] > 0).sum():,} of "
        f"{len(table):,} creators."
    )


def _show_rows(
    found: "Plan",
    table: "pl.DataFrame",
    record: "CalibrationRecord | None",
    top: int,
    details: bool,
) -> None:
    """Print who is served or, within limits relative to usual traffic, who gains and loses."""
    import polars as pl

    from jaxalloc._problem import has_ratios

    forecast = ["followers", "followers_after"]
    if "followers_after_low" in table.columns:
        ends = pl.struct("followers_after_low", "followers_after_high").map_elements(
            lambda row: " to ".join(map(whole, row.values())), pl.String
        )
        table = table.with_columns(ends.alias("95 % range"))
        forecast.append("95 % range")
    if has_ratios(found.problem):
        rows = with_departed(table, record and record.departed or ())
        return answer.show_changes(rows, top, forecast if details else ())
    served = table.filter(table["traffic"] > 0).sort("traffic", descending=True)
    columns = ["name", "count", "traffic", "share", *forecast, "served_probability"]
    shown = served.select(name for name in columns if name in table.columns)
    output.show_table(shown, "Who gets the views", top=top)
