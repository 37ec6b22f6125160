"""`jaxalloc plan`."""

from typing import Annotated

import typer

from jaxalloc._words import number
from jaxalloc.scripts import _options as options
from jaxalloc.scripts import _output as output


def plan(
    path: options.ProblemPath,
    period: Annotated[float, typer.Option(help="Its length, in the problem's unit of time.")],
    method: options.MethodOption = options.Method.auto,
    tolerance: options.Tolerance = None,
    types: options.TypesOption = None,
    top: options.Top = 15,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Say how much traffic each creator should get in the coming period."""
    from jaxalloc import solvers
    from jaxalloc._status import status_name
    from jaxalloc.solvers._method import choose_method

    opened = options.open_problem(path, types)
    output.check_output(out, output.RESULT_SUFFIXES, path)
    problem = opened.problem
    choice = choose_method(problem, method.value)
    with output.progress_bar("planning") as progress:
        found = solvers.plan(
            problem, period, choice.method, tolerance=tolerance, progress=progress, throw=False
        )
    table = found.to_frame()
    result = {
        "method": choice.method,
        "reason": choice.reason,
        "status": status_name(found.status),
        "period": period,
        "creators": table,
    }
    output.deliver(result, table, out, as_json)
    if not as_json:
        served = table.filter(table["traffic"] > 0).sort("traffic", descending=True)
        output.say(f"Method: {choice.method}, because {choice.reason}.")
        title = (
            f"{number(float(found.traffic.sum()))} of traffic in a period of {period:g}, "
            f"to {len(served):,} of {len(table):,} creators"
        )
        output.show_table(served, title, top=top, formats={"share": output.percent})
    output.finish(found.status)
