"""`jaxalloc demo`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxalloc.scripts import _options as options
from jaxalloc.scripts import _output as output
from jaxalloc.scripts import _uncertainty as uncertainty
from jaxalloc.scripts._plan import plan_table, show_plan
from jaxalloc.scripts._process import hasty_compiling
from jaxalloc.scripts._validate import conclude

_CREATORS = 240
_DAYS = 180
_PERIOD = 7.0
_LIMITS = (0.5, 2.0)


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
    from jaxalloc.solvers._calibration.synthetic import realistic_problem
    from jaxalloc.validation._general import check_general

    def step(words: str) -> None:
        output.say(f"\n{words}", "bold", stderr=as_json)

    output.make_folder(out)
    names = ("synthetic_history.csv", "synthetic_problem.toml", "plan.csv", "report.html")
    history, fitted, plan, page = (out / name for name in names)
    step(f"1. A synthetic history of {_CREATORS} creators and {_DAYS} days: {history}")
    write_table(solvers.simulate_history(realistic_problem(_CREATORS), _DAYS, drift=0.5), history)

    step(f"2. The model fitted to it, at 10 % a year: {fitted}")
    with output.progress_bar("fitting") as progress:
        solvers.calibrate(history, drift="on", draws=40, progress=progress).save(fitted)
    opened = options.open_problem(fitted, None, *_LIMITS)

    step(f"3. The plan for next week, within {_LIMITS[0]} to {_LIMITS[1]:g} times usual: {plan}")
    with output.progress_bar("solving") as progress:
        found = gather(opened, _PERIOD, None, None, progress)
        checks = check_general(found.solution)
    table = plan_table(found.plan, opened.calibration, found.outlook)
    write_table(table, plan)
    if not as_json:
        output.say(wording.who(found))
        show_plan(found.plan, table, top=5)
        output.say("\n".join(["", *wording.worth(found)]))
        assert opened.calibration is not None
        uncertainty.show_trust(opened.calibration, found.outlook, found.decision_backtest)

    step(f"4. The report, to open in a browser: {page}")
    write_text(page, render(found, fitted.name, top=10))

    step("5. The plan, checked against SciPy, its limits, an upper bound and simple rules")
    result = {"files": [str(out / name) for name in names], "npv": found.solution.npv}
    conclude(validation.Validation(checks, []), result | {"creators": table}, None, as_json)
