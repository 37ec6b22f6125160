"""`jaxalloc pace`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxalloc._errors import InputError
from jaxalloc.scripts import _options as options
from jaxalloc.scripts import _output as output

if TYPE_CHECKING:
    import numpy as np

    from jaxalloc._io.files.pacing_tables import PlannedTraffic
    from jaxalloc.solvers._platform.pacing.pacer import Pacer

Slots = Annotated[
    str,
    typer.Option(
        help="How many candidates a request shows, or each position's weight, as in 1,0.6,0.4."
    ),
]
# A shortfall below this part of a creator's target is not worth a warning.
_NOTABLE_SHORTFALL = 0.02
# Totals may fall by this part when counts are restated. More suggests that they are not totals.
_RESTATED = 0.1


def pace(
    plan: Annotated[Path, typer.Argument(help="A table or JSON file from `plan` or `replan`.")],
    requests: Annotated[
        Path | None,
        typer.Option(metavar="LOG", help="Past requests: request, creator, score without boosts."),
    ] = None,
    delivered: Annotated[
        Path | None,
        typer.Option(metavar="VIEWS", help="The views since the period began: creator, views."),
    ] = None,
    state: Annotated[
        Path | None, typer.Option(help="A file (.json) that keeps what earlier runs learnt.")
    ] = None,
    elapsed: Annotated[
        float | None,
        typer.Option(
            help="The part of the period's requests gone. By default, views over planned traffic."
        ),
    ] = None,
    slots: Slots = "5",
    score_scale: Annotated[
        float | None,
        typer.Option(help="With no log: the standard deviation of a request's scores."),
    ] = None,
    max_boost: Annotated[float | None, typer.Option(help="The largest size of a boost.")] = None,
    encoding: Annotated[str | None, typer.Option(help="The tables' code page.")] = None,
    decimal: Annotated[str | None, typer.Option(help="Their decimal mark: point or comma.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet to read in a workbook.")] = None,
    top: options.Top = 5,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Find the boosts with which a ranker delivers a plan. Run it each hour or so."""
    from jaxalloc._io.files.pacing_tables import read_candidates, read_delivered, read_targets
    from jaxalloc._io.tables.options import TableOptions
    from jaxalloc.solvers._platform.pacing.pacer import Pacer
    from jaxalloc.solvers._platform.pacing.state_file import fingerprint, read_state, write_state

    output.check_output(out, output.RESULT_SUFFIXES, plan, requests, delivered)
    output.check_output(state, (".json",), plan, requests, delivered)
    if out is not None and state is not None and out.resolve() == state.resolve():
        raise InputError(f"{out}: is both --out and --state. Choose another name for one.")
    if elapsed is not None and not 0 <= elapsed <= 1:
        raise InputError(f"--elapsed is {elapsed}. Give the part of the period gone: 0 to 1.")
    reading = TableOptions(encoding=encoding, decimal=decimal, sheet=sheet)
    weights = parse_slots(slots)
    targets = read_targets(plan, reading)
    totals = None if delivered is None else read_delivered(delivered, targets.names, reading)

    digest = fingerprint(targets, [weights, max_boost])
    pacer = None
    if state is not None and state.exists():
        pacer = read_state(state, targets, digest)
        if pacer is None:
            output.say(f"{state} is for another plan or settings: starting anew.", stderr=True)
    if pacer is None:
        if (requests is None) == (score_scale is None):
            raise InputError("Give either --requests, a log of past requests, or --score-scale.")
        log = None if requests is None else read_candidates(requests, targets.names, reading)
        pacer = Pacer(targets, log, weights, score_scale=score_scale, max_boost=max_boost)
    if totals is not None:
        pacer = _brought_up_to(totals, pacer, targets, elapsed)
    if state is not None:
        write_state(state, pacer, digest)
    _report(pacer, slots, top, as_json, out)


def parse_slots(text: str) -> float | list[float]:
    """A number of slots, or their weights."""
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"--slots is {text!r:.60}. Give a number such as 5, or weights such as 1,0.6,0.4."
        ) from None
    return numbers if len(numbers) > 1 else numbers[0]


def _brought_up_to(
    totals: "np.ndarray", pacer: "Pacer", targets: "PlannedTraffic", elapsed: float | None
) -> "Pacer":
    """Update with whatever the totals hold beyond the views counted before."""
    import numpy as np

    counted = np.asarray(pacer.delivered)
    if np.nansum(totals - counted) < -_RESTATED * counted.sum():
        output.warn(
            "--delivered holds fewer views than an earlier run counted, so it is ignored. It must "
            "hold all views since the period began. To begin a new period, remove the state."
        )
        return pacer
    if elapsed is None:
        if not targets.is_in_views:
            raise InputError("The plan gives shares and no traffic. Give --elapsed too.")
        elapsed = min(float(np.fmax(totals, counted).sum() / targets.traffic.sum()), 1.0)
    return pacer.update(np.maximum(totals - counted, 0.0), elapsed)


def _report(pacer: "Pacer", slots: str, top: int, as_json: bool, out: Path | None) -> None:
    import math

    frame = pacer.to_frame()
    short = frame.filter(frame["shortfall"] > _NOTABLE_SHORTFALL)
    short = short.sort(short["shortfall"] * short["share"], descending=True)
    kept, lost = float(pacer.relevance_kept), float(pacer.score_lost)
    result = {
        "relevance_kept": kept,
        "score_lost": lost,
        "short": short["name"].to_list(),
        "creators": frame,
    }
    output.deliver(result, frame, out, as_json)
    if not as_json:
        rows, formats = frame.sort("boost", descending=True), {"shortfall": output.percent}
        output.show_table(rows, "The largest boosts", top=top, formats=formats)
        if math.isfinite(lost):
            part = f", and keeps {output.percent(kept)} of the score" * math.isfinite(kept)
            cost = f"{lost:.3g} points of score per view"
            output.say(f"\nWith --slots {slots}, the plan costs {cost}{part}.")
    if len(short):
        named = ", ".join(
            f"{name!r} by {100 * part:.0f} %"
            for name, part in short.head(top).select("name", "shortfall").iter_rows()
        )
        output.warn(
            f"{len(short):,} creator(s) fall short of the plan: {named}. "
            "Make them candidates more often, or plan less for them."
        )
