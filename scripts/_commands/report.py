"""`jaxalloc report`."""

from contextlib import nullcontext
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from jaxalloc.scripts._terminal import options, output
from jaxalloc.scripts._terminal.process import hasty_compiling

# Up to this many creators, a report spends longer compiling than running what it compiled.
_FEW = 32


class Baseline(StrEnum):
    usual = "usual"
    proportional = "proportional"
    even_split = "even_split"
    myopic = "myopic"


def report(
    path: options.ProblemPath,
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    period: Annotated[
        float | None,
        typer.Option(help="The coming period: a week if time is in days, or else one of its own."),
    ] = None,
    baseline: Annotated[
        Baseline | None,
        typer.Option(
            help="What the gain is against: usual traffic if known, or else proportional."
        ),
    ] = None,
    tolerance: options.Tolerance = None,
    types: options.TypesOption = None,
    min_ratio: options.MinRatio = None,
    max_ratio: options.MaxRatio = None,
    evaluation: Annotated[
        Path | None, typer.Option(help="From evaluate --out (JSON). The plan takes its lift.")
    ] = None,
    top: options.Top = 15,
    as_json: options.Json = False,
) -> None:
    """Write the decision, its worth and how sure it is as one self-contained web page."""
    from jaxalloc._core.status import status_name
    from jaxalloc._io.atomic import write_text
    from jaxalloc._io.files.evaluation_file import read_evaluation
    from jaxalloc.scripts._report.findings import gather
    from jaxalloc.scripts._report.page import render

    opened = options.open_problem(path, types, min_ratio, max_ratio)
    output.check_output(out, (".html", ".htm"), *opened.sources, evaluation)
    measured = None if evaluation is None else read_evaluation(evaluation)
    lift = measured.lift if measured else None
    compiling = hasty_compiling() if opened.problem.size <= _FEW else nullcontext()
    with compiling, output.progress_bar("solving") as progress:
        found = gather(opened, period, baseline and baseline.value, tolerance, progress, lift)
        progress(0.95, "drawing")
        write_text(out, render(found, path.name, top, measured))
    output.say(f"Wrote {out}", stderr=True)
    result = {
        "report": str(out),
        "status": status_name(found.solution.status),
        "period": found.plan.period,
        "npv": found.solution.npv,
        "baseline": found.baseline,
        "gain": found.gain,
    }
    if opened.calibration is not None:
        result["long_run_basis"] = opened.calibration.long_run_basis
    if (gain := found.judged.gain) is not None:
        result["advice"] = asdict(found.judged.advice)
        result["extra_followers"] = gain.followers
        result["gain_in_year"] = gain.in_year
        result["gain_over_usual"] = gain.long_run
        result["gain_by_width"] = [
            {
                "min_ratio": 1 / width,
                "max_ratio": width,
                "gain": within.long_run,
                "gain_in_year": within.in_year,
            }
            for width, within in found.by_width.items()
        ]
    for warning in found.judged.warnings:
        output.warn(warning)
    output.deliver(result, found.comparison.to_frame(), None, as_json)
    output.finish(found.solution.status)
