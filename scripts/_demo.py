"""`jaxalloc demo`."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

import typer

from jaxalloc.scripts import _options as options
from jaxalloc.scripts import _output as output
from jaxalloc.scripts import _uncertainty as uncertainty
from jaxalloc.scripts._process import hasty_compiling
from jaxalloc.scripts._validate import conclude

_CREATORS, _DAYS, _PERIOD = 6, 90, 7.0


@hasty_compiling()
def demo(
    out: Annotated[Path, typer.Option(help="The folder for its files.")] = Path("jaxalloc-demo"),
    as_json: options.Json = False,
) -> None:
    """Go from a synthetic history to a checked plan and a report."""
    from jaxalloc import solvers, validation
    from jaxalloc._io.files.atomic import write_text
    from jaxalloc._io.tables.write import write_table
    from jaxalloc.scripts._report import wording
    from jaxalloc.scripts._report.findings import gather
    from jaxalloc.scripts._report.page import render
    from jaxalloc.solvers._calibration.synthetic import synthetic_problem
    from jaxalloc.validation._numeric import check_against_exact

    def step(words: str) -> None:
        output.say(f"\n{words}", "bold", stderr=as_json)

    output.make_folder(out)
    names = ("synthetic_history.csv", "synthetic_problem.toml", "plan.csv", "report.html")
    history, fitted, plan, page = (out / name for name in names)
    step(f"1. A synthetic history of {_CREATORS} creators and {_DAYS} days: {history}")
    write_table(solvers.simulate_history(synthetic_problem(_CREATORS), _DAYS), history)

    step(f"2. The model fitted to it: {fitted}")
    with output.progress_bar("fitting") as progress:
        solvers.calibrate(history, discount_rate="15%/month", progress=progress).save(fitted)
    opened = options.open_problem(fitted)

    step(f"3. The plan for next week: {plan}")
    # Both are mostly compilation, which takes one core each.
    with ThreadPoolExecutor(1) as beside, output.progress_bar("solving") as progress:
        numeric = beside.submit(solvers.solve, opened.problem, "transcription", throw=False)
        found = gather(opened, _PERIOD, "proportional", None, progress)
        checks = check_against_exact(found.solution, numeric.result(), None)
    table = found.plan.to_frame()
    write_table(table, plan)
    if not as_json:
        output.show_table(table, wording.worth(found), formats={"share": output.percent})
        assert opened.calibration is not None
        uncertainty.show_trust(opened.calibration, found.outlook)

    step(f"4. The report, to open in a browser: {page}")
    write_text(page, render(found, fitted.name, top=15))

    step("5. The numeric solver, checked against the exact one")
    result = {"files": [str(out / name) for name in names], "npv": found.solution.npv}
    conclude(validation.Validation(checks, []), result | {"creators": table}, None, as_json)
