"""`jaxalloc validate`."""

from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxalloc import InputError
from jaxalloc._core.words import number
from jaxalloc.scripts._terminal import options, output

if TYPE_CHECKING:
    from jaxalloc.validation import Validation


def validate(
    path: Annotated[
        Path | None,
        typer.Argument(metavar="[PROBLEM]", help="A problem file; without one, the paper's own."),
    ] = None,
    paper: Annotated[
        bool, typer.Option("--paper", help="Judge the paper's claims and redraw its figures.")
    ] = False,
    tolerance: options.Tolerance = None,
    as_json: options.Json = False,
    out: Annotated[
        Path | None,
        typer.Option(help="A file for the checks (.csv, .json, ...); with --paper, a folder."),
    ] = None,
) -> None:
    """Check the numeric and the exact solver against each other, or check the paper."""
    if paper:
        if path is not None or tolerance is not None:
            raise InputError("--paper takes no problem file and no --tolerance. Leave them out.")
        return _validate_paper(out, as_json)
    from jaxalloc import validation
    from jaxalloc.validation._problems import standard_problems

    opened = None if path is None else options.open_problem(path)
    output.check_output(out, output.RESULT_SUFFIXES, *(opened.sources if opened else ()))
    problems = standard_problems() if opened is None else {"": opened.problem}
    checks, notes = [], []
    with output.progress_bar("validating") as progress:
        for label, problem in problems.items():
            found = validation.validate(problem, tolerance=tolerance, progress=progress)
            checks += [
                replace(one, name=f"{label}; {one.name}".lstrip("; ")) for one in found.checks
            ]
            notes += found.notes
    conclude(validation.Validation(checks, notes), {}, out, as_json)


def _validate_paper(folder: Path | None, as_json: bool) -> None:
    from jaxalloc import solvers, validation
    from jaxalloc.validation._exact import check_exact
    from jaxalloc.validation._paper.reproduce import reproduce_paper
    from jaxalloc.validation._problems import two_creators

    if folder is not None:
        output.make_folder(folder)
    with output.progress_bar("checking the paper") as progress:
        claims = reproduce_paper(folder, progress)
        # The verdicts rest on the exact solver, so that is checked too.
        checks = check_exact(solvers.solve(two_creators(followers=[0, 1.5])))
    if not as_json:
        for claim in claims:
            colour = "green" if claim.verdict == "confirmed" else "yellow"
            output.say(f"{claim.place}: {claim.verdict}", f"bold {colour}")
            output.say(f"  Paper:    {claim.statement}\n  Computed: {claim.computed}")
        verdicts = Counter(claim.verdict for claim in claims)
        output.say("\n" + ", ".join(f"{count} {word}" for word, count in verdicts.items()), "bold")
    if folder is not None:
        output.say(f"Wrote claims.md and the figures to {folder}", stderr=True)
    conclude(validation.Validation(checks, []), {"claims": [*map(asdict, claims)]}, None, as_json)


def conclude(found: "Validation", more: dict, out: Path | None, as_json: bool) -> None:
    """Deliver the checks beside some `more` results, and end with status 1 if any failed."""
    table = found.to_frame()
    result = {"passed": found.passed, "notes": found.notes, "checks": table} | more
    output.deliver(result, table, out, as_json)
    if not as_json:
        _show(found)
    if not found.passed:
        failed = [check.name for check in found.checks if not check.passed]
        output.fail(f"These checks failed: {', '.join(map(repr, failed))}.", output.CHECK_FAILED)


def _show(found: "Validation") -> None:
    figures = dict.fromkeys(
        ("expected", "found"), lambda value: number(value, 9 if abs(value) > 1e-2 else 2)
    )
    formats = figures | {"allowed": "{:.1e}".format, "passed": lambda fine: "yes" if fine else "NO"}
    passed = sum(check.passed for check in found.checks)
    output.show_table(
        found.to_frame(), f"{passed} of {len(found.checks)} checks passed", formats=formats
    )
    for note in found.notes:
        output.say(note)
