"""`jaxalloc pace`."""

import math
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxalloc import InputError
from jaxalloc._io.history.moments import parse_moment
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._results.notices import Notices
from jaxalloc.scripts._terminal import notices as noticed
from jaxalloc.scripts._terminal import options, output, reading

if TYPE_CHECKING:
    from jaxalloc.solvers import Pacer

Slots = Annotated[
    str,
    typer.Option(
        help="How many candidates a request shows, or each position's weight, as in 1,0.6,0.4."
    ),
]
_SECONDS_IN_A_DAY = 86_400
# The options of a history that neither a log nor a table of views has a use for.
_NOT_OF_PACING = (
    *("followers_column", "ad_revenue_column", "follower_revenue_column", "followers_as"),
    *("revenue_as", "repeats", "start_followers", "constant_traffic"),
)


@reading.with_options(without=_NOT_OF_PACING)
def pace(
    plan: Annotated[Path, typer.Argument(help="A table or JSON file from `plan` or `replan`.")],
    served: Annotated[
        list[Path] | None,
        typer.Option(metavar="LOG", help="This period's log, with shown: a file or a folder."),
    ] = None,
    requests: Annotated[
        list[Path] | None,
        typer.Option(metavar="LOG", help="Past requests: request, creator, score without boosts."),
    ] = None,
    delivered: Annotated[
        Path | None,
        typer.Option(
            metavar="VIEWS", help="The views since the period began: creator, views, and any usual."
        ),
    ] = None,
    state: Annotated[
        Path | None, typer.Option(help="A file (.json) that keeps what earlier runs learnt.")
    ] = None,
    elapsed: Annotated[
        float | None,
        typer.Option(
            help="The part of the period's requests gone. By default it goes by the clock within "
            "the plan's dates, and else by the views."
        ),
    ] = None,
    slots: Slots = "5",
    score_scale: Annotated[
        float | None,
        typer.Option(help="With no log: the standard deviation of a request's scores."),
    ] = None,
    max_boost: Annotated[float | None, typer.Option(help="The largest size of a boost.")] = None,
    as_of: noticed.AsOf = None,
    strict: noticed.Strict = False,
    top: options.Top = 5,
    as_json: options.Json = False,
    out: options.Out = None,
    *,
    flags: reading.Flags,
) -> None:
    """Each hour: correct a plan's boosts, so that its limits and contracts hold as demand moves."""
    from jaxalloc._io.files.delivered_table import read_delivered
    from jaxalloc._io.files.paced_plan import read_targets
    from jaxalloc._io.log.read import log_files, read_log
    from jaxalloc.solvers import Pacer
    from jaxalloc.solvers._platform.pacing import hourly
    from jaxalloc.solvers._platform.pacing.inputs import SCORE_ROLES, requests_of
    from jaxalloc.solvers._platform.pacing.state_file import fingerprint, read_state, write_state
    from jaxalloc.solvers._platform.ranker.requests import as_weights

    inputs = [plan, delivered, *log_files([*(requests or ()), *(served or ())])]
    output.check_output(out, output.RESULT_SUFFIXES, *inputs)
    output.check_output(state, (".json",), *inputs)
    if out is not None and state is not None and out.resolve() == state.resolve():
        raise InputError(f"{out}: is both --out and --state. Choose another name for one.")
    if elapsed is not None and not 0 <= elapsed <= 1:
        raise InputError(f"--elapsed is {elapsed}. Give the part of the period gone: 0 to 1.")
    if served and delivered:
        raise InputError("Give either --served or --delivered: both say what the period has had.")
    now = time.time() / _SECONDS_IN_A_DAY if as_of is None else parse_moment(as_of, "--as-of")
    how, notices, given_slots = HistoryOptions(**flags), Notices(), parse_slots(slots)
    weights = as_weights(given_slots)
    targets = read_targets(plan, how, notices.of_reading)
    by_the_clock = hourly.part_gone(targets, now, notices)
    counts = log = None
    if served:
        log = read_log(served, how, notices, (*SCORE_ROLES, "date", "shown", "boost", "position"))
        counts = hourly.counts_of(log, targets, weights, how, notices)
    elif delivered:
        counts = read_delivered(delivered, targets, how, notices)

    digest = fingerprint(targets, [given_slots, max_boost])
    pacer, memory = None, hourly.Memory()
    if state is not None and state.exists():
        pacer, memory = read_state(state, targets, digest, score_scale)
        if pacer is None:
            notices.add("new_state", f"{state} is for another plan or settings: starting anew.")
    if pacer is None:
        if requests:
            log = read_log(requests, how, notices, SCORE_ROLES)
        if (requests and score_scale is not None) or (log is None and score_scale is None):
            raise InputError("Give either --requests, a log of past requests, or --score-scale.")
        scores = (
            requests_of(log, targets.creators, weights, how)
            if log and score_scale is None
            else None
        )
        pacer = Pacer(targets, scores, weights, score_scale=score_scale, max_boost=max_boost)
    if counts is not None:
        pacer, memory = hourly.brought_up_to(
            counts, (pacer, memory), targets, elapsed, by_the_clock, notices
        )
        if counts.usual is None and "usual_traffic" in targets.columns:
            notices.add(
                "no_usual_counts",
                "Without the views that no boosts would give, a hit cannot be told from a boost "
                "that is too high. Give --served, or a column usual in --delivered.",
            )
    short = hourly.check_course(pacer, notices)
    ids = filter(None, targets.creators.ids)
    found = Notices([*notices, *noticed.of_escaped_names([*pacer.names, *ids], out)])
    if strict:
        noticed.stop_at_a_warning(found, as_json)

    frame = pacer.to_frame()
    result = {
        "relevance_kept": float(pacer.relevance_kept),
        "score_lost": float(pacer.score_lost),
        "short": short,
        **noticed.for_json(found),
        "creators": frame,
    }
    if state is not None:
        write_state(state, pacer, memory, targets, digest)
    output.deliver(result, frame, out, as_json)
    if not as_json:
        _show(pacer, slots, top)
    noticed.show(found)


def parse_slots(text: str) -> float | list[float]:
    """A number of slots, or their weights."""
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"--slots is {text!r:.60}. Give a number such as 5, or weights such as 1,0.6,0.4."
        ) from None
    return numbers if len(numbers) > 1 else numbers[0]


def _show(pacer: "Pacer", slots: str, top: int) -> None:
    rows = pacer.to_frame().sort("boost", descending=True)
    output.show_table(rows, "The largest boosts", top=top, formats={"shortfall": output.percent})
    kept, lost = float(pacer.relevance_kept), float(pacer.score_lost)
    if math.isfinite(lost):
        part = f", and keeps {output.percent(kept)} of the score" * math.isfinite(kept)
        output.say(
            f"\nWith --slots {slots}, the plan costs {lost:.3g} points of score per view{part}."
        )
