"""`jaxalloc compare`."""

from typing import Annotated

import typer

from jaxalloc.scripts._answer import gain
from jaxalloc.scripts._terminal import options, output


def compare(
    path: options.ProblemPath,
    weight: Annotated[
        float | None, typer.Option(help="The follower-base rule's weight. Tuned unless given.")
    ] = None,
    kappa: Annotated[
        float | None, typer.Option(help="The follower-growth rule's kappa. Tuned unless given.")
    ] = None,
    noise: Annotated[
        float | None,
        typer.Option(help="Also run follower-growth on growth measured with this relative noise."),
    ] = None,
    tolerance: options.Tolerance = None,
    types: options.TypesOption = None,
    min_ratio: options.MinRatio = None,
    max_ratio: options.MaxRatio = None,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Show what each simple rule would cost, against the optimum."""
    import polars as pl

    from jaxalloc import solvers
    from jaxalloc._core.status import status_name
    from jaxalloc.solvers._method import choose

    opened = options.open_problem(path, types, min_ratio, max_ratio)
    output.check_output(out, output.RESULT_SUFFIXES, *opened.sources)
    problem = opened.problem
    choice = choose(problem, "auto", tolerance)
    with output.progress_bar("solving") as progress:
        best = choice.algorithm.solve(problem, progress=progress)
        comparison = solvers.compare(
            problem, weight=weight, kappa=kappa, noise=noise, solution=best, progress=progress
        )
    table = comparison.to_frame()
    policies = {row.pop("policy"): row for row in table.iter_rows(named=True)}
    result = {
        "method": best.method,
        "reason": choice.reason,
        "status": status_name(best.status),
        "policies": policies,
    }
    if "usual" in policies:
        result["gain_over_usual"] = policies["optimal"]["gain_over_usual"]
    output.deliver(result, table, out, as_json)
    if not as_json:
        output.say(f"The optimum is by {best.method}, because {choice.reason}.")
        formats = {"gap": output.percent, "top_share": output.percent, "gini": "{:.3f}".format}
        if "usual" in policies:
            table = table.select(
                "policy", "gain_over_usual", pl.exclude("policy", "gain_over_usual")
            )
        table = table.sort("npv", descending=True, maintain_order=True)
        output.show_table(table, "Policies", formats=formats)
        output.say(
            "gap: (optimal NPV − NPV) / NPV. parameter: the weight or kappa. Followers are those "
            "of the long run;\ngini and top share say how concentrated they are.",
            "dim",
        )
    gain.warn_of_doubts(opened, best)
    output.finish(best.status)
