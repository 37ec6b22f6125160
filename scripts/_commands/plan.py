"""`jaxalloc plan`."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxalloc._core.words import number, whole
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc.scripts._answer import moves as answer
from jaxalloc.scripts._answer import promise as promises
from jaxalloc.scripts._answer import trial as trials
from jaxalloc.scripts._answer import uncertainty
from jaxalloc.scripts._answer.reasons import with_departed
from jaxalloc.scripts._terminal import cluster, options, output, reading

if TYPE_CHECKING:
    import polars as pl

    from jaxalloc import Problem
    from jaxalloc._io.files.problem_file import ProblemFile
    from jaxalloc._results.calibration import CalibrationRecord
    from jaxalloc.scripts._answer.assessment import JudgedPlan
    from jaxalloc.solvers import Outlook, Plan, Trial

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
    from jaxalloc._creators.plan import checked_period
    from jaxalloc.solvers._method import choose
    from jaxalloc.solvers._plan import plan_jointly
    from jaxalloc.solvers._runtime.processes import jointly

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
                    return plan_jointly(posed, length, choice.algorithm, progress)
                return choice.algorithm.plan(posed, length, progress=progress)

            found = solved(problem)
            if holdout is not None:
                start = start or trials.known_start(opened, state, how)
                found, trial = trials.with_holdout(found, solved, opened, holdout, seed, start)
            if record is not None and intervals:
                from jaxalloc.solvers._calibration.outlook.decision import outlook

                ahead = outlook(found.problem, record, period, found.solution, progress)
    if not process_id:
        from jaxalloc.scripts._answer.assessment import assess

        judged = assess(opened, found, ahead, is_trial=trial is not None)
        _deliver(judged, choice.reason, trial, top, details, as_json, out)
    output.finish(found.status)


def _with_departed_of(problem: "Problem", opened: "ProblemFile") -> "ProblemFile":
    """The file with its list of departed creators renewed, as a state has renewed the problem."""
    if opened.calibration is None or problem.usual_traffic is None:
        return opened
    import numpy as np

    from jaxalloc._creators.problem import each

    has_left = (each(problem, "max_share") == 0) & (each(problem, "usual_traffic") == 0)
    departed = tuple(problem.labels[creator] for creator in np.flatnonzero(has_left))
    return replace(opened, calibration=replace(opened.calibration, departed=departed))


def _deliver(
    judged: "JudgedPlan",
    reason: str,
    trial: "Trial | None",
    top: int,
    details: bool,
    as_json: bool,
    out: Path | None,
) -> None:
    opened, found, record = judged.opened, judged.plan, judged.opened.calibration
    result = _result(judged, reason)
    stored = table = judged.with_reasons(plan_table(found, record, judged.outlook))
    if trial is not None:
        from jaxalloc._io.files.trial_file import FORMAT_VERSION

        result |= {"format_version": FORMAT_VERSION, "trial": asdict(trial.design)}
        stored = table.with_columns(trial.to_frame())
    output.deliver(result | {"creators": stored}, stored, out, as_json)
    warnings = [*judged.warnings, *(trial.design.warnings if trial else ())]
    if as_json:
        for warning in warnings:
            output.warn(warning)
        return
    if trial is not None and (out is None or out.suffix.lower() != ".json"):
        warnings.insert(0, "`evaluate` needs the whole plan. Run this again with --out plan.json.")

    if judged.advice.change_nothing:
        output.say(answer.CHANGE_NOTHING, "bold")
        output.say(str(judged.advice.reason))
    else:
        output.say(_decision(opened, found, table), "bold")
        for line in _promise(judged):
            output.say(line)
        if trial is not None:
            trials.show_trial(trial)
        _show_rows(found, table, record, top, details)
    if details:
        from jaxalloc.scripts._answer.rules import priced_rules, show_rules

        if trial is None and not judged.advice.change_nothing:
            has_revenue = promises.has_revenue(opened)
            show_rules(priced_rules(found.problem, judged.limit_prices, has_revenue))
        output.say(f"\nMethod: {found.method}, because {reason}.")
        if record is not None:
            intervals = uncertainty.outlook_lines(record, judged.outlook)
            uncertainty.show_trust(record, judged.backtest, *intervals)
    answer.show_caveats(warnings, judged.notes, details)


def _result(judged: "JudgedPlan", reason: str) -> dict[str, Any]:
    from jaxalloc._core.status import status_name

    found, added, record = judged.plan, judged.gain, judged.opened.calibration
    result: dict[str, Any] = {
        "method": found.method,
        "reason": reason,
        "status": status_name(found.status),
        "period": float(found.period),
    }
    if added is not None:
        result |= {
            "advice": asdict(judged.advice),
            "usual_npv": added.usual_npv,
            "gain_over_usual": added.long_run,
            "gain_in_period": added.in_period,
            "extra_followers": added.followers,
            "gain_in_year": added.in_year,
            "revenue_unit": promises.revenue_unit(judged.opened),
            "leader": {"name": added.leader, "part": added.leader_part},
        }
    if record is not None:
        result |= {
            "long_run_basis": record.long_run_basis,
            "backtest": asdict(record.backtest),
            "decision_backtest": judged.backtest and asdict(judged.backtest),
            "departed": record.departed or (),
            "warnings": record.warnings,
        }
    if judged.outlook is not None:
        result["outlook"] = uncertainty.outlook_result(judged.outlook)
    if judged.explanation is not None:
        result["limit_prices"] = judged.limit_prices
    return result


def _promise(judged: "JudgedPlan") -> list[str]:
    """A sentence for each figure of the gain over usual traffic."""
    if judged.gain is None or judged.followers is None:
        return []
    period = promises.period_words(judged.opened, float(judged.plan.period))
    followers = judged.followers.in_a_sentence("extra followers")
    lines = [f"Against usual traffic, {period} should win {followers}."]
    if revenue := judged.revenue:
        is_all = judged.gain.in_year is None
        fees = "all that those followers will pay" if is_all else "what they pay over twelve months"
        added = revenue.in_a_sentence(promises.revenue_unit(judged.opened))
        lines.append(f"With {fees}, it adds revenue of {added}.")
    if long_run := judged.long_run:
        part = 100 * long_run.estimate.value / judged.gain.usual_npv
        lines.append(
            f"Keeping to such plans adds {long_run.in_a_sentence('in the long run')}, which is "
            f"{part:.1f} % more than usual traffic earns."
        )
    return lines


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
    from jaxalloc._creators.problem import has_ratios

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

    from jaxalloc._creators.problem import has_ratios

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
