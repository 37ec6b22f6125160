"""`jaxalloc demo`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxalloc.scripts._answer.amounts import rounded, share, signed_share, span
from jaxalloc.scripts._commands.validate import conclude
from jaxalloc.scripts._terminal import options, output
from jaxalloc.scripts._terminal.process import hasty_compiling

if TYPE_CHECKING:
    from jaxalloc.scripts._demo.loop import DemoRun

_ROWS_ON_THE_PAGE = 15
_FILES = (
    *("synthetic_history.csv", "synthetic_problem.toml", "plan.csv", "report.html"),
    "synthetic_log.parquet",
)
_ORIGIN = "This is the demo. Its platform is synthetic, and so is every figure on this page."


@hasty_compiling()
def demo(
    out: Annotated[Path, typer.Option(help="The folder for its files.")] = Path("jaxalloc-demo"),
    as_json: options.Json = False,
) -> None:
    """Run the weekly loop on a synthetic ranker, and set its claims beside the truth."""
    from jaxalloc import solvers, validation
    from jaxalloc._io.atomic import write_text
    from jaxalloc._io.tables.write import write_table
    from jaxalloc.scripts._demo.loop import CHOICES, run_loop
    from jaxalloc.scripts._report.weekly import render_weekly
    from jaxalloc.validation._general import check_general

    output.make_folder(out)
    history, fitted, plan, page, log = files = [out / name for name in _FILES]
    run = run_loop(lambda line: output.say(line, stderr=as_json))
    found = run.plan
    write_table(run.history, history)
    write_table(run.last_log, log)
    found.calibration.save(fitted)
    write_table(found.to_frame(), plan)
    write_text(page, render_weekly(found, CHOICES, _ROWS_ON_THE_PAGE, origin=_ORIGIN))

    output.say("\nChecking the solver on the fitted problem, against SciPy", "bold", stderr=as_json)
    with output.progress_bar("solving") as progress:
        solution = solvers.solve(found.problem, progress=progress)
        checked = validation.Validation(check_general(solution), [])
    if as_json or not checked.passed:
        truths = zip(found.past, run.ours.by_week, run.papers.by_week, strict=True)
        result = {
            "files": [str(path) for path in files],
            "npv": solution.npv,
            "won_so_far": asdict(found.won_so_far),
            "past": [
                asdict(one) | {"truth": ours, "papers_rule": papers} for one, ours, papers in truths
            ],
            "truth": asdict(run.ours),
            "papers_rule": asdict(run.papers),
            "creators": found.to_frame(),
        }
        return conclude(checked, result, None, as_json)
    output.say(f"All {len(checked.checks)} checks passed.")
    _show_record(run)
    output.say(f"\nThe last week's log: {log}\nNext week's boosts: {plan}")
    output.say(f"The report, to open in a browser: {page}", "bold")


def _show_record(run: "DemoRun") -> None:
    from jaxalloc.scripts._answer.replan_wording import PAST_HEADINGS, past_rows

    found, truths = run.plan, (run.ours.by_week, run.papers.by_week)
    rows = [
        [*row, *map(rounded, true)] for row, *true in zip(past_rows(found), *truths, strict=True)
    ]
    promised, won = sum(one.promised.value for one in found.past), found.won_so_far
    totals = (rounded(sum(weeks)) for weeks in truths)
    rows.append(["All", rounded(promised), rounded(won.value), span(won), *totals])
    output.show_rows([*PAST_HEADINGS, "Truth", "Paper's rule"], rows, "Extra followers")
    output.say("Measured comes from the log's holdout. Only a simulation can know the truth.")

    rows = [
        [name, signed_share(one.followers), signed_share(one.engagement), share(one.outside)]
        for name, one in (("jaxalloc", run.ours), ("The paper's rule", run.papers))
    ]
    headings = ["Boosts by", "Followers", "Engagement", "Views beyond the limits"]
    output.show_rows(headings, rows, "The truth, against no boosts")
    output.say(
        "The paper's rule adds κ times followers per view to each score. It keeps no limits,\n"
        "and is given the κ that proves best in hindsight."
    )
