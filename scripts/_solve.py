"""`jaxalloc solve`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxalloc._words import number
from jaxalloc.scripts import _options as options
from jaxalloc.scripts import _output as output

if TYPE_CHECKING:
    import polars as pl

    from jaxalloc import Solution


def solve(
    path: options.ProblemPath,
    method: options.MethodOption = options.Method.auto,
    tolerance: options.Tolerance = None,
    types: options.TypesOption = None,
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

    from jaxalloc import solvers
    from jaxalloc._status import status_name
    from jaxalloc.solvers._method import choose_method

    opened = options.open_problem(path, types)
    output.check_output(out, output.RESULT_SUFFIXES, path)
    output.check_output(plot, (".png", ".svg", ".pdf"))
    problem = opened.problem
    choice = choose_method(problem, method.value)
    with output.progress_bar("solving") as progress:
        solution = solvers.solve(
            problem, choice.method, tolerance=tolerance, progress=progress, throw=False
        )
        result: dict[str, Any] = choice._asdict() | {
            "status": status_name(solution.status),
            "npv": float(solution.npv),
            "upper_bound": float(solution.upper_bound),
            "stock": float(solution.stock),
        }
        if problem.count is not None and solution.method == "index":
            result["types"] = {
                kind.value: float(solvers.solve(problem.replace(types=kind.value)).npv)
                for kind in options.Types
            }
        if sensitivities:
            from jaxalloc.solvers._sensitivities import sensitivities as differentiate

            slopes = pl.DataFrame(differentiate(solution, tolerance))
            result["sensitivities"] = dict(slopes.select("parameter", "per_unit").iter_rows())
        result |= {"phases": _phases(solution), "creators": _creators(solution)}
    if plot is not None:
        from jaxalloc.plots._figures import save_figure, solution_figure

        save_figure(solution_figure(solution, opened.time_unit), plot)
        output.say(f"Wrote {plot}", stderr=True)
    output.deliver(result, result["creators"], out, as_json)
    if not as_json:
        _show(result, top)
        if sensitivities:
            output.show_table(slopes, "What a rise in each parameter adds to the NPV")
    output.finish(solution.status)


def _phases(solution: "Solution") -> "pl.DataFrame":
    import polars as pl

    phases, names = solution.phases, pl.Series(solution.problem.labels)
    kinds = {"kind": pl.String, "start": pl.Float64, "end": pl.Float64}
    schema = kinds | {"creator": pl.Int64, "served": pl.Int64}
    frame = pl.DataFrame({key: [getattr(phase, key) for phase in phases] for key in schema}, schema)
    return frame.with_columns(creator=names.gather(frame["creator"]))


def _creators(solution: "Solution") -> "pl.DataFrame":
    import numpy as np

    from jaxalloc import solvers

    table = solution.to_frame()
    if solution.method != "index":
        return table
    entry = solvers.admission(solution.problem)
    columns = {
        "activation_threshold": solution.activation_threshold,  # type: ignore[attr-defined]
        "capability": solution.problem.capability,
        "admission_threshold": entry.threshold,
        "admission_bound": entry.bound,
    }
    return table.with_columns(**{name: np.asarray(cells) for name, cells in columns.items()})


def _show(result: dict[str, Any], top: int) -> None:
    output.say(f"Method: {result['method']}, because {result['reason']}.")
    output.say(f"NPV: {number(result['npv'], 9)}", "bold")
    output.say(f"Today's followers pay {number(result['stock'])} of it whatever the policy.")
    if "types" in result:
        apart, even = result["types"]["one_by_one"], result["types"]["even"]
        output.say(
            f"Types launched one by one earn {number(apart, 7)}, and split evenly "
            f"{number(even, 7)}: a difference of {output.percent(apart / even - 1)}."
        )
    output.show_table(result["phases"], "Phases", top=top, formats={"end": _or("for ever")})
    table = result["creators"].sort(
        "entry_time", "index", descending=[False, True], nulls_last=True, maintain_order=True
    )
    table = table.drop("activation_threshold", "admission_bound", strict=False)
    served = table["entry_time"].count()
    title = f"Creators in order of entry: {served:,} of {len(table):,} are ever served"
    table = table if result["method"] == "index" else table.drop("index")
    output.show_table(table, title, top=top, formats={"entry_time": _or("never")})


def _or(word: str) -> Any:
    return lambda time: word if time is None or time == float("inf") else number(time)
