"""`jaxalloc evaluate`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxalloc import InputError
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc.scripts._answer.measured import findings, lift_to_plan_with
from jaxalloc.scripts._terminal import options, output, reading
from jaxalloc.scripts._terminal.process import configure_jax

if TYPE_CHECKING:
    from jaxalloc._io.files.problem_file import ProblemFile
    from jaxalloc.solvers import Evaluation


@reading.with_options(without=["constant_traffic"])
def evaluate(
    plan: Annotated[
        Path,
        typer.Argument(metavar="PLAN", help="From plan --holdout (JSON), or replan's folder."),
    ],
    history: reading.Histories,
    pool: Annotated[
        list[Path] | None,
        typer.Option(help="Another trial's plan, to measure with this one.", metavar="PLAN"),
    ] = None,
    start: Annotated[
        list[str] | None,
        typer.Option(
            help="The last row before the period, in place of the plan's own; once for each plan.",
            metavar="DATE|DAY",
        ),
    ] = None,
    problem: Annotated[
        Path | None, typer.Option(help="A problem file to copy to --out, with the lift.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the result (.json), or that problem (.toml).")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the comparison (.png, .svg, .pdf).")
    ] = None,
    as_json: options.Json = False,
    *,
    flags: reading.Flags,
) -> None:
    """Measure what a plan with a holdout really won, and how much an extra view is worth."""
    settings, plans = HistoryOptions(**flags), [plan, *(pool or ())]
    import polars as pl

    from jaxalloc._io.files.plan_folder import PlanFolder
    from jaxalloc.solvers._evaluate import evaluate_stored

    opened = _opened(problem, out)
    suffixes, sources = ((".toml",), opened.sources) if opened else ((".json",), ())
    output.check_output(out, suffixes, *plans, *history, *sources)
    if plan.is_dir():
        configure_jax()
        PlanFolder(plan).check_not_its_own(out)
    output.check_output(plot, (".png", ".svg", ".pdf"), *plans, *history)
    with output.progress_bar("measuring"):
        found = evaluate_stored(plans, history, settings, start or (), "--start")
    if not as_json:
        for period in found.periods:
            held_out = f" and {period.held_out:,} held-out" if period.held_out else ""
            output.say(
                f"{period.plan}: {period.planned:,} planned{held_out} creators, "
                f"from {period.start} to {period.end}",
                "bold",
            )
        output.say("\n".join(["In brackets are 95 % intervals.\n", *findings(found)]))
    for warning in found.warnings:
        output.warn(warning)
    if plot is not None:
        from jaxalloc.plots._trial import save_evaluation

        save_evaluation(found, plot)
        output.say(f"Wrote {plot}", stderr=True)
    result = asdict(found)
    result["lift"] = result["lift"] or dict.fromkeys(("value", "low", "high"))
    if opened and out:
        result["recorded_lift"] = _record(found, opened, out)
    output.deliver(result, pl.DataFrame(), None if opened else out, as_json)


def _opened(problem: Path | None, out: Path | None) -> "ProblemFile | None":
    if (problem is not None) != (out is not None and out.suffix.lower() == ".toml"):
        raise InputError("To record the lift, give both --problem p.toml and --out new.toml.")
    if problem is None:
        return None
    configure_jax()
    opened = options.open_problem(problem)
    if opened.problem.usual_traffic is None:
        raise InputError(f"{problem}: a lift needs usual_traffic. Add it, or calibrate again.")
    return opened


def _record(found: "Evaluation", opened: "ProblemFile", out: Path) -> float:
    """Write the problem with the measured lift, and return that."""
    from jaxalloc._io.files.problem_writer import write_with_lift

    if (lift := found.lift) is None:
        raise InputError(f"{out}: not written, as there is no lift to record. See the warning.")
    value = lift_to_plan_with(lift)
    write_with_lift(opened, value, f"measured: {lift.low:.3g} to {lift.high:.3g}", out)
    output.say(f"Wrote {out}, with a lift of {value:.3g}", stderr=True)
    return value
