"""`jaxalloc demo`."""

import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxalloc.scripts import _options as options
from jaxalloc.scripts import _output as output
from jaxalloc.scripts._amounts import rounded, span
from jaxalloc.scripts._process import hasty_compiling
from jaxalloc.scripts._validate import conclude

if TYPE_CHECKING:
    from jaxalloc.solvers._platform.decide.choices import PlanChoices
    from jaxalloc.solvers._platform.result import Replan

_CREATORS = 240
_WEEKS_BEFORE = 16
_WEEKS_PLANNED = 8
_PERIOD = 7.0
_ROWS_ON_THE_PAGE = 15
_FILES = ("synthetic_history.csv", "synthetic_problem.toml", "plan.csv", "report.html")


@hasty_compiling()
def demo(
    out: Annotated[Path, typer.Option(help="The folder for its files.")] = Path("jaxalloc-demo"),
    as_json: options.Json = False,
) -> None:
    """Plan eight weeks on a synthetic platform, and set what was promised beside what was won."""
    from jaxalloc import solvers, validation
    from jaxalloc._io.files.atomic import write_text
    from jaxalloc._io.tables.write import write_table
    from jaxalloc.scripts._report.weekly import render_weekly
    from jaxalloc.solvers._platform.decide.choices import PlanChoices
    from jaxalloc.validation._general import check_general

    output.make_folder(out)
    history, fitted, plan, page = files = [out / name for name in _FILES]
    choices = PlanChoices.by_default(_PERIOD)
    found, truths = _run_weeks(history, choices, as_json)
    found.calibration.save(fitted)
    write_table(found.to_frame(), plan)
    write_text(page, render_weekly(found, choices, _ROWS_ON_THE_PAGE))

    output.say("\nChecking the solver on the fitted problem, against SciPy", "bold", stderr=as_json)
    with output.progress_bar("solving") as progress:
        solution = solvers.solve(found._problem, progress=progress)
        checked = validation.Validation(check_general(solution), [])
    if as_json or not checked.passed:
        past = [
            asdict(one) | {"truth": truth} for one, truth in zip(found.past, truths, strict=True)
        ]
        result = {
            "files": [str(path) for path in files],
            "npv": solution.npv,
            "won_so_far": asdict(found.won_so_far),
            "past": past,
            "creators": found.to_frame(),
        }
        return conclude(checked, result, None, as_json)
    output.say(f"All {len(checked.checks)} checks passed.")
    _show_record(found, truths)
    output.say(f"\nNext week's plan: {plan}")
    output.say(f"The report, to open in a browser: {page}", "bold")


def _run_weeks(
    history: Path, choices: "PlanChoices", as_json: bool
) -> tuple["Replan", list[float]]:
    """Export, replan and serve, week by week. Returns the last plan, and each week's true gain."""
    from jaxalloc._io.tables.write import write_table
    from jaxalloc.scripts._answer import moves
    from jaxalloc.scripts._demo_platform import DemoPlatform
    from jaxalloc.solvers import replan

    platform = DemoPlatform(_CREATORS)
    for _ in range(_WEEKS_BEFORE):
        platform.run_week()
    output.say(
        f"A synthetic platform has {_CREATORS} creators and {_WEEKS_BEFORE} weeks of history.\n"
        "Each week `replan` reads its export, and the platform carries out the plan.\n",
        "bold",
        stderr=as_json,
    )
    truths = []
    # The plans of an earlier demo would be taken for this one's past.
    with tempfile.TemporaryDirectory() as plans:

        def replanned() -> "Replan":
            write_table(platform.export(), history)
            with output.progress_bar("reading") as progress:
                return replan(history, plans=plans, period=choices.period, progress=progress)

        for week in range(1, _WEEKS_PLANNED + 1):
            rows = replanned().to_frame()
            output.say(f"Week {week} of {_WEEKS_PLANNED}: {moves(rows)}", stderr=as_json)
            truths.append(platform.run_week(rows["ratio"].to_numpy()))
        return replanned(), truths


def _show_record(found: "Replan", truths: list[float]) -> None:
    from jaxalloc.scripts._replan_wording import PAST_HEADINGS, past_rows

    rows = [[*row, rounded(truth)] for row, truth in zip(past_rows(found), truths, strict=True)]
    promised, won = sum(one.promised.value for one in found.past), found.won_so_far
    rows.append(["All", rounded(promised), rounded(won.value), span(won), rounded(sum(truths))])
    output.show_rows([*PAST_HEADINGS, "Truth"], rows, "Extra followers, promised and won")
    output.say("Won is estimated from the exports alone. Only a simulation can know the truth.")
