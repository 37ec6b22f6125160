"""The requests on which boosts are found: the log's last weeks, matched with a problem."""

from dataclasses import dataclass

import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._creators.problem import Problem, each
from jaxalloc._io.tables.identity import Directory
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.decide.tuning import BOOSTS
from jaxalloc.solvers._platform.evidence.days import ServedLog
from jaxalloc.solvers._platform.evidence.logs import LoggedDays, Margins
from jaxalloc.solvers._platform.ranker.candidates import Candidates


@dataclass(frozen=True)
class Requests:
    """The recent requests of a log, with creators numbered as in the problem.

    Attributes:
        usual: the views that they give each creator with no boosts, and lastly all others.
        prior: the views that each is taken to have beside those.
        in_rates: the number of each creator in the rates.
        is_candidate: whether each is one in the log.
    """

    candidates: Candidates
    usual: np.ndarray
    prior: np.ndarray
    in_rates: np.ndarray
    is_candidate: np.ndarray


def recent_requests(
    served: ServedLog, logged: LoggedDays, problem: Problem, creators: Directory, notices: Notices
) -> Requests:
    """Match a log's creators with the problem's, and keep its last four weeks."""
    log, size = served.log, len(creators)
    assert served.candidates is not None
    found = creators.find(log.creators.names, log.creators.ids)
    if (found < 0).all():
        raise InputError(
            f"{log.source}: has none of the history's creators, such as {creators.names[0]!r}, but "
            f"{log.creators.names[0]!r}. Use the same ids or names in both."
        )
    place = np.where(found >= 0, found, size).astype(np.int32)
    last_day = max(day.header.last for day in logged.days) // 1
    is_recent = served.day > min(last_day, served.day.max()) - BOOSTS.recent_days
    parts = []
    for part in served.candidates.parts:
        assert part.block.rows is not None
        is_kept = is_recent[log.rows["request"][part.block.rows[:, 0]]]
        if is_kept.any():
            kept = part if is_kept.all() else part.of(is_kept)
            parts.append(
                kept._replace(block=kept.block._replace(creators=place[kept.block.creators]))
            )
    views = served.usual.filter(is_recent[served.usual["request"]])
    usual = np.bincount(place[views["creator"]], views["views"], size + 1)
    if usual[-1] > BOOSTS.many_strangers * usual.sum():
        notices.add(
            "log_strangers",
            f"{log.source}: {100 * usual[-1] / usual.sum():.0f} % of its views go to creators who "
            f"are not in the history, such as {log.creators.names[found.argmin()]!r}. They get no "
            "boost. Export them too.",
        )
    forecast = np.asarray(problem.usual_traffic)
    return Requests(
        candidates=Candidates(tuple(parts), size, served.candidates.has_positions),
        usual=usual,
        prior=(size * forecast / forecast.sum()).clip(*BOOSTS.prior_views_in_log),
        in_rates=np.append(logged.places_of(creators), len(logged.creators)),
        is_candidate=np.isin(np.arange(size), found),
    )


def with_usual_of(
    problem: Problem, requests: Requests, margins: Margins, has_revenue: bool
) -> Problem:
    """The problem with the log's usual shares, and its revenue if the history has none."""
    views = requests.usual[:-1] + requests.prior
    changes = {
        "usual_traffic": float(problem.traffic) * views / views.sum(),
        # Whoever is a candidate has not left.
        "max_share": np.where(requests.is_candidate, 1.0, each(problem, "max_share")),
    }
    if not has_revenue and "revenue" in margins.rates and margins.rates["revenue"].mean > 0:
        zeros = np.zeros(problem.size)
        capability = margins.rates["revenue"].at(requests.in_rates[:-1], zeros, zeros, 0)
        # Followers per view are pρ, and stay as they were fitted.
        direct = np.asarray(each(problem, "conversion")) * np.asarray(problem.capability)
        changes |= {"capability": capability, "conversion": direct / capability}
    return problem.replace(**changes)
