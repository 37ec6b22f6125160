"""Compare a week's inputs and its plan with the last week's, before anything is stored.

A week that is far off gets a warning that names the cause, and one that is absurd is refused.
"""

import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._core.words import whole
from jaxalloc._io.files.plan_file import StoredPlan
from jaxalloc._io.files.plan_folder import Contents
from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.history.read import History
from jaxalloc._io.history.usual import RECENT_DAYS
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.decide.decision import Decision
from jaxalloc.solvers._platform.decide.rules import some_names
from jaxalloc.solvers._platform.evidence.periods import with_names_in
from jaxalloc.solvers._platform.trial.window import SAME_TIME, Window
from jaxalloc.solvers._platform.tuning import ALARMS


def end_of(history: History) -> float:
    """The time of a history's last row, in days since 1970."""
    assert history.origin is not None
    return history.origin + float(history.time.max())


def check_dates(history: History, as_of: float | None, period: float, notices: Notices) -> None:
    """Compare the history's end with the day of the run."""
    end = end_of(history)
    if as_of is None:
        return
    dates = (
        f"The history ends on {moment_text(end)}, and the day of the run is {moment_text(as_of)}."
    )
    if end > as_of + ALARMS.ahead_days + SAME_TIME:
        raise InputError(f"{dates} Correct the dates that lie in the future, or --as-of.")
    if as_of - end > period + SAME_TIME:
        notices.add("stale_export", f"{dates} So the plan has ended already. Export it again.")


def without_misdated(contents: Contents, history: History, as_of: float | None) -> Contents:
    """Leave out the plans that a wrongly dated export stored, with their days of the log.

    Such a plan begins after the day of the run, or has the followers of this earlier export. An
    export that is merely old has fewer.
    """
    end = end_of(history)
    followers = np.append(history.followers[history.last], np.nan)

    def is_of_this_export(plan: StoredPlan) -> bool:
        is_same = followers[plan.places_in(history.directory)] == plan.rows["followers"].to_numpy()
        # Those who stand still would be the same in an old export too.
        weights = plan.rows["usual_won"].to_numpy()
        return bool(weights @ is_same > (1 - ALARMS.many_creators) * weights.sum())

    later = [plan for plan in contents.plans if plan.start > end + SAME_TIME]
    if any(map(is_of_this_export, later)):
        return _only_until(contents, end)
    return without_future(contents, as_of)


def without_future(contents: Contents, as_of: float | None) -> Contents:
    """Leave out whatever is dated after the day of the run."""
    return contents if as_of is None else _only_until(contents, as_of + ALARMS.ahead_days)


def _only_until(contents: Contents, end: float) -> Contents:
    names = {plan.path.name for plan in contents.plans if plan.start > end + SAME_TIME}
    names |= {day.name for day in contents.days if day.header.first > end + SAME_TIME}
    return contents._replace(
        plans=[plan for plan in contents.plans if plan.path.name not in names],
        days=[day for day in contents.days if day.name not in names],
        replaced=contents.replaced | names,
    )


def check_folder(contents: Contents, history: History, notices: Notices) -> None:
    """Warn of lost plans, as long as their boosts would be taken for usual traffic."""
    longest = max((plan.days for plan in contents.plans), default=RECENT_DAYS / 4)
    since = f"plan-{moment_text(end_of(history) - RECENT_DAYS - longest)}"
    if lost := [name for name in contents.lost if name >= since]:
        notices.add(
            "plan_missing",
            f"{len(lost):,} plan(s), such as {lost[-1]}, are missing from the folder, though their "
            "outcomes are there. What they moved is taken for usual traffic, so limits may "
            "compound. Restore them.",
        )


def check_churn(churn: float, source: str, notices: Notices) -> None:
    """Warn of a churn that was likely meant by the month or the year."""
    if churn > ALARMS.high_churn:
        notices.add(
            "high_churn",
            f"{source}: churn is {churn:g} a day, which loses {100 * -np.expm1(-30 * churn):.0f} % "
            "of all followers in a month. Give it by the day.",
        )


def check_against_last(history: History, plans: list[StoredPlan], notices: Notices) -> None:
    """Compare a history's creators and totals with what the last plan expected."""
    end = end_of(history)
    earlier = [plan for plan in plans if plan.start < end - SAME_TIME]
    if not earlier:
        return
    last = earlier[-1]
    window = Window(history, last.places_in(with_names_in(plans, history.directory)))
    since = float(history.time.max()) - min(end - last.start, last.days)
    views, won = (
        window.total(amounts, since, float(history.time.max()))
        for amounts in (history.traffic, history.gain)
    )
    _check_creators(history, last, window.place, notices)

    is_known = np.isfinite(views + won)
    part = (history.time.max() - since) / last.days
    expected_views, expected_won, lost = (
        part * last.rows[key].to_numpy()[is_known].sum()
        for key in ("traffic", "usual_won", "usual_lost")
    )
    if not expected_views > 0:
        return
    ratio = views[is_known].sum() / expected_views
    found = (
        f"The history has {whole(views[is_known].sum())} views up to {moment_text(end)}, where "
        f"{last.path.name} expected {whole(expected_views)}."
    )
    causes = "an outage or a partial export" if ratio < 1 else "repeated rows or running totals"
    remedy = f"Check for {causes}, or another unit."
    # A platform that has truly changed must not be refused for ever.
    is_next_run = end - last.start < 2 * last.days
    if not _is_within(ratio, ALARMS.absurd_traffic) and is_next_run:
        raise InputError(f"{found} {remedy} If the figures are true, plan again a period later.")
    if not _is_within(ratio, ALARMS.far_traffic):
        notices.add("traffic_far_off", f"{found} {remedy}")
        return
    won, expected = won[is_known].sum() + lost, ratio * expected_won
    is_chance = abs(won - expected) < ALARMS.far_rate * np.sqrt(expected + 1)
    if not (is_chance or _is_within(won / max(expected, 1), ALARMS.far_rate)):
        notices.add(
            "followers_far_off",
            f"The history has {whole(won)} new followers up to {moment_text(end)}, where such "
            f"traffic wins about {whole(expected)}. Check for a purge, or a column that has "
            "stopped or changed.",
        )


def check_promise(
    decision: Decision, plans: list[StoredPlan], end: float, notices: Notices
) -> None:
    """Compare the promise with usual growth, and with the last promise under the same limits."""
    promised, usual = decision.extra["followed"], decision.usual_won.sum()
    ratios = decision.traffic / np.where(decision.usual > 0, decision.usual, np.inf)
    most = ALARMS.far_rate * max(ratios.max(), 1) * max(usual, decision.usual_outcomes["followed"])
    if not promised.value <= most + 1:
        raise InputError(
            f"The plan would promise {whole(promised.value)} extra followers, where usual traffic "
            f"wins {whole(usual)}. That cannot be. Check the export with `jaxalloc read`."
        )
    earlier = [plan for plan in plans if plan.start < end - SAME_TIME]
    if not earlier:
        return
    last = earlier[-1]
    before = last.promised.high * decision.usual.sum() / last.rows["usual_traffic"].sum()
    if promised.value > ALARMS.far_rate * before > 0:
        notices.add(
            "promise_far_off",
            f"This plan promises {whole(promised.value)} extra followers, and the last promised "
            f"{whole(last.promised.value)}. Unless you changed the rules, check the creators with "
            "the largest changes for a leap in their followers.",
        )


def _is_within(ratio: float, factor: float) -> bool:
    return bool(1 / factor <= ratio <= factor)


def _check_creators(
    history: History, last: StoredPlan, place: np.ndarray, notices: Notices
) -> None:
    """Warn of likely renamings, and of many creators who have come or gone since the last plan."""
    assert history.origin is not None
    times = history.origin + history.time
    last_seen = np.append(times[history.last], -np.inf)[place]
    planned = last.rows["traffic"].to_numpy()
    is_expected = planned >= ALARMS.few_views
    is_gone = is_expected & (last_seen <= last.start + SAME_TIME)
    is_new = ~np.isin(np.arange(len(history.names)), place)
    if not history.ids and (pairs := _likely_renamed(history, last, is_gone, is_new)):
        notices.add(
            "likely_renamed",
            f"{len(pairs):,} creator(s) seem to have a new name, such as {pairs[0][0]!r}, now "
            f"{pairs[0][1]!r}. They count as new, so what past plans moved is taken for their "
            "usual traffic. Export a column creator_id beside the names.",
        )
    many = max(ALARMS.many_creators * is_expected.sum(), 1)
    if is_gone.sum() > many or planned[is_gone].sum() > ALARMS.many_creators * planned.sum():
        notices.add(
            "creators_missing",
            f"{is_gone.sum():,} of the {is_expected.sum():,} creators of {last.path.name}, such as "
            f"{last.rows['name'].filter(is_gone)[0]!r}, have no row since. Check that the export "
            "is whole.",
        )
    recent = history.total(history.traffic, history.usable & (times > last.start))
    if recent[is_new].sum() > 2 * ALARMS.many_creators * recent.sum():
        notices.add(
            "creators_added",
            f"Creators whom {last.path.name} lacks have "
            f"{100 * recent[is_new].sum() / recent.sum():.0f} % of the traffic: "
            f"{some_names(history.directory, is_new)}. Check that they belong in the export.",
        )


def _likely_renamed(
    history: History, last: StoredPlan, is_gone: np.ndarray, is_new: np.ndarray
) -> list[tuple[str, str]]:
    """Pairs of a name that has stopped and a new one whose followers go on from there."""
    assert history.origin is not None
    if not (is_gone.any() and is_new.any()):
        return []
    # Each new name's first row from the plan's start on.
    rows = np.flatnonzero(
        is_new[history.creator] & (history.origin + history.time >= last.start - SAME_TIME)
    )
    rows = rows[np.unique(history.creator[rows], return_index=True)[1]]
    rows = rows[np.argsort(history.followers[rows])]
    counts = history.followers[rows]
    gone = last.rows.filter(is_gone)
    before, growth = gone["followers"].to_numpy(), gone["usual_won"].to_numpy()
    slack = ALARMS.same_followers * before
    first = np.searchsorted(counts, before - slack)
    beyond = np.searchsorted(counts, before + ALARMS.far_rate * growth + slack, "right")
    # Any new creator would match one who had next to no followers.
    is_found = (first < beyond) & (before > ALARMS.far_rate * growth)
    nearest = np.searchsorted(counts, before).clip(first, beyond - 1)[is_found]
    new = (history.names[creator] for creator in history.creator[rows[nearest]])
    return list(zip(gone["name"].filter(is_found), new, strict=True))
