"""`jaxalloc solve`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxalloc._core.words import number
from jaxalloc.scripts._answer import gain
from jaxalloc.scripts._terminal import options, output

if TYPE_CHECKING:
    import polars as pl

    from jaxalloc import Solution

_LONG_RUN = {
    "steady_state": "In the long run the creators reach a steady state.",
    "cycle": "In the long run the allocation goes round a cycle of period {period}.",
    "unsettled": "The allocation is still changing when the discount makes the future worthless.",
}


def solve(
    path: options.ProblemPath,
    method: options.MethodOption = options.Method.auto,
    tolerance: options.Tolerance = None,
    types: options.TypesOption = None,
    min_ratio: options.MinRatio = None,
    max_ratio: options.MaxRatio = None,
    sensitivities: Annotated[
        bool,
        typer.Option("--sensitivities", help="Say what one more unit of each parameter is worth."),
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(help="Draw shares, followers and values (.png, .svg, .pdf).")
    ] = None,
    top: options.Top = 15,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Find the optimal allocation over time, and what it is worth."""
    import polars as pl

    from jaxalloc._core.status import status_name
    from jaxalloc.solvers._method import choose

    opened = options.open_problem(path, types, min_ratio, max_ratio)
    output.check_output(out, output.RESULT_SUFFIXES, path, *opened.sources)
    output.check_output(plot, (".png", ".svg", ".pdf"))
    problem = opened.problem
    choice = choose(problem, method.value, tolerance)
    with output.progress_bar("solving") as progress:
        solution = choice.algorithm.solve(problem, progress=progress)
        progress(0.97, "bounding the optimum")
        result: dict[str, Any] = {
            "method": solution.method,
            "reason": choice.reason,
            "status": status_name(solution.status),
            "npv": float(solution.npv),
            "upper_bound": float(solution.upper_bound),
            "stock": float(solution.stock),
        }
        if (usual := solution.usual_npv) is not None:
            result |= {"usual_npv": float(usual), "gain_over_usual": float(solution.npv - usual)}
        details = _with_numeric_results if solution.index is None else _with_exact_results
        result, creators = details(solution, result, solution.to_frame())
        if sensitivities:
            from jaxalloc.solvers._sensitivities import sensitivities as differentiate

            slopes = pl.DataFrame(differentiate(solution))
            result["sensitivities"] = dict(slopes.select("parameter", "per_unit").iter_rows())
        result |= {"phases": _phases(solution), "creators": creators}
    if plot is not None:
        from jaxalloc.plots._figures import save_figure, solution_figure

        save_figure(solution_figure(solution, opened.time_unit), plot)
        output.say(f"Wrote {plot}", stderr=True)
    output.deliver(result, result["creators"], out, as_json)
    if not as_json:
        _show(result, top, problem.horizon is not None)
        if sensitivities:
            output.show_table(slopes, "What a rise in each parameter adds to the NPV")
    gain.warn_of_doubts(opened, solution)
    output.finish(solution.status)


def _phases(solution: "Solution") -> "pl.DataFrame":
    import polars as pl

    phases, names = solution.phases, pl.Series(solution.problem.labels)
    kinds = {"kind": pl.String, "start": pl.Float64, "end": pl.Float64}
    schema = kinds | {"creator": pl.Int64, "served": pl.Int64}
    frame = pl.DataFrame({key: [getattr(phase, key) for phase in phases] for key in schema}, schema)
    return frame.with_columns(creator=names.gather(frame["creator"]))


def _with_exact_results(
    solution: Any, result: dict[str, Any], creators: "pl.DataFrame"
) -> tuple[dict[str, Any], "pl.DataFrame"]:
    """Add the thresholds, and what both readings of types earn."""
    import numpy as np

    from jaxalloc import solvers

    problem, entry = solution.problem, solvers.admission(solution.problem)
    if problem.count is not None:
        (other,) = {kind.value for kind in options.Types} - {problem.types}
        npvs = {
            problem.types: result["npv"],
            other: solvers.solve(problem.replace(types=other)).npv,
        }
        result = result | {"types": {kind.value: float(npvs[kind]) for kind in options.Types}}
    columns = {
        "activation_threshold": solution.activation_threshold,
        "capability": problem.capability,
        "admission_threshold": entry.threshold,
        "admission_bound": entry.bound,
    }
    return result, creators.with_columns(
        **{name: np.asarray(cells) for name, cells in columns.items()}
    )


def _with_numeric_results(
    solution: Any, result: dict[str, Any], creators: "pl.DataFrame"
) -> tuple[dict[str, Any], "pl.DataFrame"]:
    """Add how good a transcription is, and where churn leads."""
    bound, long_run = result["upper_bound"], solution.long_run
    result = result | {
        "certified_gap": 1 - result["npv"] / bound if 0 < bound < math.inf else None,
        "optimality_gap": float(solution.optimality_gap),
        "estimated_shortfall": float(solution.estimated_shortfall),
        "long_run": long_run and {"kind": long_run.kind, "period": long_run.period},
    }
    if long_run is None:
        return result, creators
    return result, creators.with_columns(
        long_run_share=long_run.shares,
        long_run_followers=long_run.followers,
        long_run_low=long_run.low,
        long_run_high=long_run.high,
    )


def _show_quality(result: dict[str, Any]) -> None:
    if result["certified_gap"] is None:
        output.say("No upper bound is known, so this is a local optimum.")
    else:
        # Rounded up, since it is a guarantee.
        within = output.percent(math.ceil(1e4 * result["certified_gap"]) / 1e4)
        bound = number(result["upper_bound"], 7)
        output.say(f"That is within {within} of the best possible, which is at most {bound}.")
        if (added := result.get("gain_over_usual", 0)) > 0:
            more = output.percent((result["upper_bound"] - result["npv"]) / added)
            output.say(f"So another schedule could add at most {more} to the gain.")
    output.say(
        f"Optimality gap: {result['optimality_gap']:.1e} to first order; the mesh costs about "
        f"{result['estimated_shortfall']:.1e} (fractions of what the policy adds)."
    )


def _show(result: dict[str, Any], top: int, has_horizon: bool) -> None:
    output.say(f"Method: {result['method']}, because {result['reason']}.")
    output.say(f"NPV: {number(result['npv'], 9)}", "bold")
    if "usual_npv" in result:
        added, usual = result["gain_over_usual"], result["usual_npv"]
        output.say(
            f"Gain over usual traffic: {number(added, 4)}, or {output.percent(added / usual)}."
        )
    if "certified_gap" in result:
        _show_quality(result)
    output.say(f"Today's followers pay {number(result['stock'])} of it whatever the policy.")
    if "types" in result:
        apart, even = result["types"]["one_by_one"], result["types"]["even"]
        output.say(
            f"Types launched one by one earn {number(apart, 7)}, and split evenly "
            f"{number(even, 7)}: a difference of {output.percent(apart / even - 1)}."
        )
    long_run = result.get("long_run")
    if long_run:
        output.say(_LONG_RUN[long_run["kind"]].format(period=number(long_run["period"], 3)))
    output.show_table(result["phases"], "Phases", top=top, formats={"end": _or("for ever")})
    table = result["creators"].sort(
        "entry_time", "index", descending=[False, True], nulls_last=True, maintain_order=True
    )
    table = table.drop("activation_threshold", "admission_bound", strict=False)
    served = table["entry_time"].count()
    title = f"Creators in order of entry: {served:,} of {len(table):,} are ever served"
    table = table.drop("index") if "certified_gap" in result else table
    if long_run:
        swing = ("long_run_low", "long_run_high") if long_run["kind"] == "steady_state" else ()
        table = table.drop("ceiling", *swing)
    elif has_horizon:
        table = table.rename({"ceiling": "followers_at_horizon"})
    output.show_table(table, title, top=top, formats={"entry_time": _or("never")})


def _or(word: str) -> Any:
    return lambda time: word if time is None or time == float("inf") else number(time)
