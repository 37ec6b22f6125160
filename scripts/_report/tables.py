"""A report's tables: the top rows, and the rest as one."""

from dataclasses import dataclass, field

import numpy as np

from jaxalloc._problem import each, growth_rate
from jaxalloc.scripts._gain import NO_CHANGE
from jaxalloc.scripts._report.findings import Findings
from jaxalloc.scripts._report.wording import POLICIES, amount, counted, share
from jaxalloc.solvers._compare import Standing

_PHASES = {
    "prioritisation": "all to the most valuable",
    "conditional_reversal": "all to launch a riser",
    "balanced": "shared",
}


@dataclass(frozen=True)
class HtmlTable:
    """Cells as text. The first `words` columns hold words, and the others numbers."""

    headings: list[str]
    rows: list[list[str]]
    rest: list[str] = field(default_factory=list)
    words: int = 1


def _leaders(values: np.ndarray, wanted: np.ndarray, top: int) -> tuple[np.ndarray, np.ndarray]:
    """The wanted entries with the highest values, and the other wanted ones."""
    entries = np.flatnonzero(wanted)
    entries = entries[np.argsort(-values[entries], kind="stable")]
    return entries[:top], entries[top:]


def _summed(
    found: Findings, entries: tuple[np.ndarray, np.ndarray], columns: dict[str, np.ndarray]
) -> HtmlTable:
    """A table of figures that add up over the creators left out."""
    (shown, others), names = entries, found.solution.problem.labels

    def cells(rows: np.ndarray) -> list[str]:
        totals = ((heading, float(values[rows].sum())) for heading, values in columns.items())
        return [
            share(total) if heading == "Share" else counted(total, columns[heading].max())
            for heading, total in totals
        ]

    rest = [f"{len(others):,} more", *cells(others)] if len(others) else []
    return HtmlTable(
        ["Creator", *columns], [[names[entry], *cells(entry)] for entry in shown], rest
    )


def plan_table(found: Findings, top: int) -> HtmlTable:
    """Who gets how much in the coming period."""
    plan, count = found.plan, each(found.plan.problem, "count")
    traffic = np.asarray(plan.traffic)
    columns = {
        "Traffic": traffic,
        "Share": np.asarray(plan.share),
        "Followers": np.asarray(count * plan.problem.followers),
        "After": np.asarray(count * plan.followers_after),
    }
    entries = _leaders(traffic, traffic > 0, top)
    table = _summed(found, entries, columns)
    if found.outlook is not None:
        table.headings.append("Sure")
        for row, entry in zip(table.rows, entries[0], strict=True):
            row.append(f"{100 * found.outlook.served_probability[entry]:.0f}\N{NO-BREAK SPACE}%")
        table.rest.extend([""] * bool(table.rest))
    return table


def change_table(found: Findings, top: int, sign: int) -> HtmlTable:
    """Who gains the most traffic against usual or, with a `sign` of −1, who loses the most."""
    plan, names = found.plan, found.plan.problem.labels
    traffic, usual = np.asarray(plan.traffic), np.asarray(plan.usual_traffic)
    won = traffic * np.asarray(growth_rate(plan.problem, plan.problem.followers))
    change = sign * (traffic - usual)
    shown, others = _leaders(change, change > NO_CHANGE * usual, top)

    def cells(rows: np.ndarray) -> list[str]:
        before, after = usual[rows].sum(), traffic[rows].sum()
        return [
            *(counted(views, usual.max()) for views in (before, after)),
            f"× {after / before:.2f}" if before else "new",
            amount(1000 * won[rows].sum() / after, 3) if after else "",
        ]

    rest = [f"{len(others):,} more", *cells(others)] if len(others) else []
    headings = ["Creator", "Usual views", "Planned", "Change", "Followers per 1,000 views"]
    return HtmlTable(headings, [[names[entry], *cells(entry)] for entry in shown], rest)


def phase_table(found: Findings, top: int) -> HtmlTable:
    """The first phases."""
    phases, names = found.solution.phases, found.solution.problem.labels
    rows = [
        [
            f"{_PHASES[phase.kind]} among {phase.served:,}"
            if phase.served > 1
            else _PHASES[phase.kind],
            "" if phase.creator is None else names[phase.creator],
            amount(phase.start),
            "for ever" if np.isinf(phase.end) else amount(phase.end),
        ]
        for phase in phases[:top]
    ]
    later = (
        [f"{len(phases) - top:,} more", "", amount(phases[top].start), ""] if phases[top:] else []
    )
    return HtmlTable(["Traffic", "Creator", "From", "Until"], rows, later, words=2)


def ceiling_table(found: Findings, top: int) -> HtmlTable:
    """Followers now and in the long run, for those who gain the most."""
    problem, count = found.solution.problem, each(found.solution.problem, "count")
    now, ceiling = np.asarray(count * problem.followers), np.asarray(count * found.solution.ceiling)
    columns = {"Now": now, "Long run": ceiling, "Capacity": np.asarray(count * problem.capacity)}
    return _summed(found, _leaders(ceiling - now, np.ones(problem.size, bool), top), columns)


def unadmitted_table(found: Findings, top: int) -> HtmlTable:
    """Who is never served, the nearest to the threshold first."""
    problem, left_out = found.solution.problem, np.isinf(found.solution.entry_time)
    capability = np.asarray(problem.capability)
    if found.admission is None:
        entries = _leaders(capability, left_out, top)
        return _summed(found, entries, {"Followers": np.asarray(problem.followers)})
    threshold, names = np.asarray(found.admission.threshold), problem.labels
    rise = threshold / capability - 1
    shown, others = _leaders(-rise, left_out, top)
    rows = [
        [
            names[entry],
            amount(capability[entry]),
            amount(threshold[entry]),
            share(rise[entry]),
        ]
        for entry in shown
    ]
    rest = (
        [f"{len(others):,} more", "", "", f"up to {share(rise[others].max())}"]
        if len(others)
        else []
    )
    return HtmlTable(["Creator", "Earns per view", "Would need", "Rise needed"], rows, rest)


def policy_table(found: Findings) -> HtmlTable:
    """The policies, best first."""
    standings = sorted(found.comparison.policies.items(), key=lambda item: -item[1].npv)
    if "usual" in found.comparison.policies and (
        found.baseline == "usual" or not found.shows_long_run
    ):
        return _gains_over_usual(found, standings)
    rows = [
        [
            POLICIES[name].capitalize() + " (today)" * (name == found.baseline),
            amount(standing.npv, 5),
            "" if name == "optimal" else share(standing.gap),
            amount(standing.total_followers),
            share(standing.top_share),
        ]
        for name, standing in standings
    ]
    return HtmlTable(
        ["Policy", "Earns", "The plan adds", "Long-run followers", "Top creator has"], rows
    )


def _gains_over_usual(found: Findings, standings: list[tuple[str, Standing]]) -> HtmlTable:
    """Each policy's part of the plan's gain, and its own gain where the long run is given."""
    usual = found.comparison.policies["usual"].npv
    whole_gain = float(found.solution.npv) - usual
    rows = []
    for name, standing in standings:
        gain = standing.npv - usual
        own = [amount(found.expected_part * gain, 3)] if found.shows_long_run else []
        part = share(gain / whole_gain) if whole_gain > 0 else ""
        rows.append([POLICIES[name].capitalize() + " (today)" * (name == "usual"), *own, part])
    own = ["Gain over usual traffic"] if found.shows_long_run else []
    return HtmlTable(["Policy", *own, "Of the plan's gain"], rows)


def sensitivity_table(found: Findings) -> HtmlTable:
    """What each parameter is worth."""
    rows = [
        [
            one.parameter.replace("_", " ").capitalize(),
            amount(one.per_percent),
            amount(one.per_unit),
        ]
        for one in found.sensitivities
    ]
    return HtmlTable(["Parameter", "1\N{NO-BREAK SPACE}% more adds", "Per unit"], rows)
