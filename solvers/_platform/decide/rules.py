"""Put a platform's rules and its roster on a fitted problem."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxalloc._core.errors import FieldError, InputError
from jaxalloc._creators.problem import Problem, each
from jaxalloc._io.files.rules_file import OWN_LIMITS, Rules
from jaxalloc._io.history.read import History
from jaxalloc._io.tables.identity import Directory, caseless
from jaxalloc._limits.limits import CATEGORY_LIMITS, LIMITS, NEUTRAL
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.decide.experiment import is_held_out
from jaxalloc.solvers._platform.decide.newcomers import trial_traffic
from jaxalloc.solvers._platform.evidence.periods import PlanPeriod

_PROMISES = ("min_share", "min_traffic")
# So many creators are named in one notice.
_NAMED = 5


@dataclass(frozen=True)
class Ruled:
    """A problem under all rules. Arrays have a value for each of its creators.

    Attributes:
        problem: in which newcomers' tries stand as promises of traffic.
        own: the limits as the user set them, by key.
        tried: the views a day that a newcomer gets on top of its usual ones.
        is_held: whether it was drawn for the holdout of creators.
        is_barred: whether the roster says that it has left or is banned.
    """

    problem: Problem
    own: dict[str, np.ndarray]
    tried: np.ndarray
    is_held: np.ndarray
    is_barred: np.ndarray

    def limit_columns(self) -> dict[str, np.ndarray | list[str]]:
        """The rules that are in force, as columns of the plan, for a pacer to keep."""
        problem = self.problem
        columns: dict[str, np.ndarray | list[str]] = {
            key: values
            for key, values in self.own.items()
            if key.endswith("ratio") or (values != NEUTRAL[key]).any()
        }
        if problem.max_moved is not None:
            columns["max_moved"] = np.full(problem.size, float(problem.max_moved))
        if problem.category is not None:
            columns["category"] = problem.category.tolist()
            codes, count = np.asarray(problem.category.codes, int), len(problem.category.names)
            for key in (key for key in CATEGORY_LIMITS if getattr(problem, key) is not None):
                ratios = np.broadcast_to(getattr(problem, key), count)[codes]
                columns[key] = np.where(np.isfinite(ratios), ratios, np.nan)
        return columns


def unlisted(creators: Directory, rules: Rules, roster: pl.DataFrame | None) -> list[str]:
    """Those who need a row though the history lacks them: listed newcomers, and the barred."""
    names = list(rules.newcomers)
    is_new = (creators.find(names) < 0).tolist()
    new = [name for name, lacks in zip(names, is_new, strict=True) if lacks]
    if roster is not None:
        is_unknown = creators.find(roster["name"], roster["id"]) < 0
        barred = roster.filter(is_unknown & (roster["value"] == "banned").to_numpy())
        new += barred["id"].fill_null(barred["name"]).to_list()
    return list(dict.fromkeys(new))


def apply_rules(
    problem: Problem,
    creators: Directory,
    history: History,
    choices: PlanChoices,
    tables: tuple[pl.DataFrame | None, pl.DataFrame | None],
    periods: list[PlanPeriod],
    notices: Notices,
) -> Ruled:
    """The general limits, and each creator's own, which outrank them.

    `tables` are those of the categories and of the roster.
    """
    rules = choices.rules
    categories, roster = tables
    status = _values_of(creators, roster)
    is_barred = status.is_in(["left", "banned"]).fill_null(False).to_numpy()
    has_stopped = (np.asarray(each(problem, "max_share")) == 0) & status.is_null().to_numpy()

    general = {key: rules.values.get(key, NEUTRAL[key]) for key in OWN_LIMITS}
    general |= {"min_ratio": choices.min_ratio, "max_ratio": choices.max_ratio}
    own = {key: np.full(problem.size, value) for key, value in general.items()}
    for key in _PROMISES:
        own[key][has_stopped] = 0.0
    has_contract = np.zeros(problem.size, bool)
    for creator, block in _blocks(creators, rules, notices).items():
        _set_block(own, creator, block)
        has_contract[creator] = (
            any(block.get(key) for key in _PROMISES) or block.get("min_ratio", 0) > 1
        )
    for key in ("min_ratio", "max_share", *_PROMISES):
        own[key][is_barred] = 0.0
    _warn_of_contracts(creators, has_contract & is_barred, "the roster bars them", rules, notices)
    _warn_of_contracts(
        creators, has_contract & has_stopped, "their rows have stopped", rules, notices
    )

    is_held = is_held_out(_first_names(creators, periods), choices.holdout)
    # A held-out creator keeps its usual traffic, so it is tried only if it has none.
    is_open = ~is_barred & ~(is_held & (np.asarray(problem.usual_traffic) > 0))
    share = rules.values.get("newcomer_share", 0.0)
    tried = trial_traffic(problem, history, share, choices.period, is_open)
    for_a_try = (tried > 0) * (np.asarray(problem.usual_traffic) + tried)
    limits = own | {
        "min_traffic": np.maximum(own["min_traffic"], for_a_try),
        # A share of 0 spares the solver those who have no traffic. It is no ban.
        "max_share": np.where(has_stopped & ~has_contract, 0.0, own["max_share"]),
    }
    category = _categories(problem, creators, rules, categories, notices)
    joint = rules.category_limits.for_problem(category)
    joint |= {"category": category, "max_moved": rules.values.get("max_moved")}
    try:
        limited = problem.replace(**limits, **joint)
    except FieldError as error:
        note = " Here min_traffic includes the newcomer_share." if tried.any() else ""
        raise InputError(f"{rules.source}: {error}{note}") from None
    return Ruled(problem=limited, own=own, tried=tried, is_held=is_held, is_barred=is_barred)


def some_names(creators: Directory, rows: np.ndarray) -> str:
    """The first few of some creators, for a notice."""
    numbers = np.flatnonzero(rows)
    names = ", ".join(repr(creators.names[number]) for number in numbers[:_NAMED])
    return f"{names} and {len(numbers) - _NAMED:,} more" if len(numbers) > _NAMED else names


def _set_block(limits: dict[str, np.ndarray], creator: int, block: dict[str, float]) -> None:
    for key, value in block.items():
        limits[key][creator] = value
    # A contract of at least 3 lifts a general cap of 2, and likewise downwards.
    for low, high in (LIMITS[:2], LIMITS[2:]):
        if high not in block:
            limits[high][creator] = max(limits[high][creator], limits[low][creator])
        if low not in block:
            limits[low][creator] = min(limits[low][creator], limits[high][creator])


def _warn_of_contracts(
    creators: Directory, rows: np.ndarray, cause: str, rules: Rules, notices: Notices
) -> None:
    if rows.any():
        notices.add(
            "contract_not_kept",
            f"{rules.source}: what is promised to {some_names(creators, rows)} cannot be counted "
            f"on, as {cause}. Remove the promise, or check the export and the roster.",
        )


def _first_names(creators: Directory, periods: list[PlanPeriod]) -> list[str]:
    """Each creator's name in the first plan that had it, which no renaming changes."""
    names = np.array(creators.names, object)
    for period in reversed(periods):
        is_there = period.place >= 0
        names[period.place[is_there]] = period.column("name")[is_there]
    return names.tolist()


def _values_of(creators: Directory, rows: pl.DataFrame | None) -> pl.Series:
    """The `value` of each creator's last row, or null."""
    values = pl.repeat(None, len(creators), dtype=pl.String, eager=True)
    if rows is None:
        return values
    place = creators.find(rows["name"], rows["id"])
    found = rows.with_columns(place=place).filter(place >= 0).unique("place", keep="last")
    found = found.sort("place")
    return values.scatter(found["place"], found["value"])


def _categories(
    problem: Problem,
    creators: Directory,
    rules: Rules,
    table: pl.DataFrame | None,
    notices: Notices,
) -> list[str] | None:
    """Each creator's category: that of its own block, or else that of the table."""
    if not rules.categories and table is None:
        return None
    columns = {"name": list(rules.categories), "value": list(rules.categories.values())}
    of_blocks = pl.DataFrame(columns, dict.fromkeys(columns, pl.String))
    of_blocks = of_blocks.with_columns(id=pl.lit(None, pl.String))
    found = _values_of(creators, of_blocks).fill_null(_values_of(creators, table))
    found = _in_one_spelling(found, list(rules.category_limits.own))

    # A try must come out of some category's traffic, and the largest feels it least.
    rows = pl.DataFrame({"category": found, "usual": np.asarray(problem.usual_traffic)})
    totals = rows.group_by("category").sum().sort("usual", "category")
    is_unplaced = pl.col("category").is_null() & (pl.col("usual") == 0)
    largest = pl.lit(totals["category"][-1], pl.String)
    found = rows.select(pl.when(is_unplaced).then(largest).otherwise("category")).to_series()
    if found.has_nulls():
        notices.add(
            "no_category",
            f"{rules.source}: {found.null_count():,} creator(s), such as "
            f"{creators.names[found.is_null().arg_true()[0]]!r}, have no category, and form one "
            "group.",
        )
    return found.fill_null("").to_list()


def _in_one_spelling(categories: pl.Series, in_rules: list[str]) -> pl.Series:
    """Categories that differ only in case or spaces take the rules' spelling, or the commonest."""
    uses = categories.drop_nulls().alias("name").value_counts()
    commonest_first = uses.sort("count", "name", descending=[True, False])["name"]
    spellings = pl.DataFrame({"name": [*in_rules, *commonest_first]}, {"name": pl.String})
    spellings = spellings.with_columns(chosen=pl.col("name").first().over(caseless(pl.col("name"))))
    return categories.replace(dict(spellings.iter_rows()))


def _blocks(creators: Directory, rules: Rules, notices: Notices) -> dict[int, dict[str, float]]:
    """The rules' blocks, by the number of their creator."""
    names = list(rules.creators)
    blocks: dict[int, dict[str, float]] = {}
    for name, creator in zip(names, creators.find(names).tolist(), strict=True):
        if creator < 0:
            notices.add(
                "unknown_creator",
                f"{rules.source}: {name!r} is not in the history, so its limits do nothing. "
                "Check its spelling.",
            )
        elif creator in blocks:
            raise InputError(
                f"{rules.source}: {name!r} is {creators.names[creator]!r}, who has a block "
                "already. Join the two."
            )
        else:
            blocks[creator] = dict(rules.creators[name])
    return blocks
