"""A report's tables: the top rows, and the rest as one."""

import numpy as np
import polars as pl

from jaxalloc import Problem
from jaxalloc._core.words import printable
from jaxalloc._creators.problem import each, growth_rate
from jaxalloc.scripts._answer.amounts import amount, counted, share
from jaxalloc.scripts._answer.reasons import with_departed
from jaxalloc.scripts._report.findings import Findings
from jaxalloc.scripts._report.html import HtmlTable
from jaxalloc.scripts._report.rules import with_categories
from jaxalloc.scripts._report.wording import POLICIES
from jaxalloc.solvers import Standing

# What a platform can work on, in its own words. The discount rate is not among those.
_LEVERS = {
    "traffic": "1 % more traffic",
    "fee": "Each follower paying 1 % more",
    "conversion": "1 % more viewers following by themselves",
    "word_of_mouth": "1 % more word of mouth",
    "churn": "1 % fewer unfollows",
}
# From here on, followers are written in millions, to fit a phone's column.
_LONGEST_COUNT = 1e6
_PHASES = {
    "prioritisation": "all to the most valuable",
    "conditional_reversal": "all to launch a riser",
    "balanced": "shared",
}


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
            amount(total) if total >= _LONGEST_COUNT else counted(total, columns[heading].max())
            for heading, total in totals
        ]

    rest = [f"{len(others):,} more", *cells(others)] if len(others) else []
    return HtmlTable(
        ["Creator", *columns], [[names[entry], *cells(entry)] for entry in shown], rest
    )


def creator_rows(found: Findings) -> pl.DataFrame:
    """The plan's rows, with each creator's reason, and what else its table shows."""
    plan, problem = found.plan, found.plan.problem
    rows = found.judged.with_reasons(plan.to_frame())
    if "reason" not in rows.columns:
        later = np.where(np.isinf(np.asarray(found.solution.entry_time)), "never", "waiting")
        rows = rows.with_columns(reason=np.where(rows["traffic"] > 0, "served", later))
    if found.is_against_usual:
        rows = _with_rates(rows, problem)
    elif found.outlook is not None:
        rows = rows.with_columns(served_probability=np.array(found.outlook.served_probability))
    record = found.opened.calibration
    return with_categories(with_departed(rows, record and record.departed or ()), problem)


def _with_rates(rows: pl.DataFrame, problem: Problem) -> pl.DataFrame:
    """Add the followers per usual view, per extra view, and per view that breaks even.

    A view is worth ρ + μ f. The plan's last one wins f = λ F k^(−c), which gives μ.
    """
    growth = np.asarray(growth_rate(problem, problem.followers))
    lift, falling = (np.asarray(each(problem, key)) for key in ("lift", "diminishing_returns"))
    even = np.full(len(rows), np.nan)
    if "worth" in rows.columns:
        worth, price = rows.select("worth", "price").to_numpy().T - np.asarray(problem.capability)
        ratio = rows["ratio"].fill_null(1).to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            found = lift * growth * ratio**-falling * price.clip(0) / worth
        even = np.where((worth > 0) & np.isfinite(found), found, np.nan)
    return rows.with_columns(growth=growth, rate=lift * growth, break_even_rate=even).with_columns(
        pl.col("break_even_rate").fill_nan(None)
    )


def time_unit(found: Findings) -> str:
    """The unit of time in the plural."""
    unit = found.opened.time_unit
    return f"{printable(unit).removesuffix('s')}s" if unit else "units of time"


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
    times = [f"{end} ({time_unit(found)})" for end in ("From", "Until")]
    return HtmlTable(["Traffic", "Creator", *times], rows, later, words=2)


def ceiling_table(found: Findings, top: int) -> HtmlTable:
    """Followers now and in the long run, for those who gain the most."""
    problem, count = found.solution.problem, each(found.solution.problem, "count")
    now, ceiling = np.asarray(count * problem.followers), np.asarray(count * found.solution.ceiling)
    columns = {
        "Followers now": now,
        "In the long run": ceiling,
        "At most": np.asarray(count * problem.capacity),
    }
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
    return HtmlTable(["Creator", "Revenue per view", "Would need", "Rise needed"], rows, rest)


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
        ["Rule", "Revenue", "The plan adds", "Long-run followers", "Largest creator's part"], rows
    )


def _gains_over_usual(found: Findings, standings: list[tuple[str, Standing]]) -> HtmlTable:
    """Each policy's part of the plan's gain, and its own gain where the long run is given."""
    usual = found.comparison.policies["usual"].npv
    whole_gain = float(found.solution.npv) - usual
    in_revenue = found.shows_long_run and not found.counts_followers
    rows = []
    for name, standing in standings:
        gain = standing.npv - usual
        own = [amount(found.expected_part * gain, 3)] if in_revenue else []
        part = share(gain / whole_gain) if whole_gain > 0 else ""
        rows.append([POLICIES[name].capitalize() + " (today)" * (name == "usual"), *own, part])
    own = ["Extra revenue"] if in_revenue else []
    return HtmlTable(["Rule", *own, "Part of the plan's gain"], rows)


def sensitivity_table(found: Findings) -> HtmlTable:
    """What a small improvement of each kind would add, the largest first."""
    gains = {
        words: -found.per_percent[key] if key == "churn" else found.per_percent[key]
        for key, words in _LEVERS.items()
        if found.per_percent.get(key) and not found.counts_followers
    }
    largest_first = sorted(gains, key=gains.__getitem__, reverse=True)
    rows = [[words, amount(gains[words], 3)] for words in largest_first]
    return HtmlTable(["Change", "Extra revenue, in the long run"], rows)
