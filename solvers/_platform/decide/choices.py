"""The user's choices for one plan: the arguments, then the file of rules, then the defaults."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxalloc._errors import FieldError, InputError
from jaxalloc._io.files.category_table import read_categories
from jaxalloc._io.files.matching import matched
from jaxalloc._io.files.rules_file import OWN_LIMITS, Rules
from jaxalloc._io.history.options import HistoryOptions, check_amount
from jaxalloc._limits import LIMITS, NEUTRAL
from jaxalloc._problem import Problem, each

_DEFAULT_RATIOS = {"min_ratio": 0.5, "max_ratio": 2.0}
# A period is stored to the second, and a year is beyond what a recent rate can forecast.
_PERIOD_RANGE = (1 / 24, 366.0)
# Learning or a holdout that takes more leaves too little of a plan.
_MOST_PART = 0.5


@dataclass(frozen=True)
class PlanChoices:
    """The arguments of `replan`, which documents them, with the rules filled in."""

    period: float
    min_ratio: float
    max_ratio: float
    learning: float | None
    holdout: float
    rules: Rules

    @staticmethod
    def of(rules: Rules, period: float, **given: float | None) -> "PlanChoices":
        """Check the arguments, and take from the rules whatever they leave open."""
        defaults = _DEFAULT_RATIOS | {"learning": None, "holdout": 0.0}
        values = {
            key: rules.values.get(key, default) if given[key] is None else given[key]
            for key, default in defaults.items()
        }
        for key, value in values.items():
            check_amount(key, value, zero_allowed=True)
        choices = PlanChoices(period=period, rules=rules, **values)  # type: ignore[arg-type]
        shortest, longest = _PERIOD_RANGE
        if not shortest <= period <= longest:
            raise InputError(f"period is {period:g}; give it in days, from an hour to a year.")
        if not choices.min_ratio <= 1 <= choices.max_ratio:
            raise InputError(
                f"The limits {choices.min_ratio:g} to {choices.max_ratio:g} do not allow usual "
                "traffic, so no plan can meet them. Give min_ratio ≤ 1 ≤ max_ratio."
            )
        for key in ("learning", "holdout"):
            if (values[key] or 0) > _MOST_PART:
                raise InputError(
                    f"{key} is {values[key]:g}; give a fraction from 0 to {_MOST_PART}."
                )
        if rules.values.get("newcomer_share", 0) > _MOST_PART:
            raise InputError(
                f"{rules.source}: newcomer_share is {rules.values['newcomer_share']:g}; give a "
                f"fraction from 0 to {_MOST_PART}."
            )
        if choices.max_change < 1:
            raise InputError(
                f"{rules.source}: max_change is {choices.max_change:g}; give a factor of 1 or "
                "more, such as 1.5."
            )
        return choices

    @staticmethod
    def by_default(period: float) -> "PlanChoices":
        """Those of a run with no rules and no options."""
        return PlanChoices(period, learning=None, holdout=0.0, rules=Rules(), **_DEFAULT_RATIOS)

    @property
    def max_change(self) -> float:
        """The largest factor by which a creator's ratio may differ from that of the last plan."""
        return self.rules.values.get("max_change", np.inf)

    def limited(
        self, problem: Problem, tried: np.ndarray, reading: HistoryOptions, warnings: list[str]
    ) -> Problem:
        """The problem under the general limits, and each creator's own, which outrank them.

        `tried` is the traffic that newcomers are to get on top of their usual traffic.
        """
        general = {key: self.rules.values.get(key, NEUTRAL[key]) for key in OWN_LIMITS}
        general |= {"min_ratio": self.min_ratio, "max_ratio": self.max_ratio}
        limits = {key: np.full(problem.size, value) for key, value in general.items()}
        for creator, own in self._own_limits(problem, warnings).items():
            for key, value in own.items():
                limits[key][creator] = value
            # A contract of at least 3 lifts a general cap of 2, and likewise downwards.
            for low, high in (LIMITS[:2], LIMITS[2:]):
                if high not in own:
                    limits[high][creator] = max(limits[high][creator], limits[low][creator])
                if low not in own:
                    limits[low][creator] = min(limits[low][creator], limits[high][creator])
        has_left = np.asarray(each(problem, "max_share")) == 0
        for key in ("min_share", "max_share", "min_traffic"):
            limits[key][has_left] = 0.0
        for_a_try = (tried > 0) * (np.asarray(problem.usual_traffic) + tried)
        limits["min_traffic"] = np.maximum(limits["min_traffic"], for_a_try)
        category = self._categories(problem, reading, warnings)
        joint = self.rules.category_limits.for_problem(category)
        joint |= {"category": category, "max_moved": self.rules.values.get("max_moved")}
        try:
            return problem.replace(**limits, **joint)
        except FieldError as error:
            note = " Here min_traffic includes the newcomer_share." if tried.any() else ""
            raise InputError(f"{self.rules.source}: {error}{note}") from None

    def _categories(
        self, problem: Problem, reading: HistoryOptions, warnings: list[str]
    ) -> list[str] | None:
        """Each creator's category: that of its own block, or else that of the table."""
        rules, labels = self.rules, pl.Series("name", problem.labels)
        sources = []
        if rules.categories:
            own = {"name": list(rules.categories), "value": list(rules.categories.values())}
            sources.append(pl.DataFrame(own))
        if rules.category_table is not None:
            sources.append(read_categories(rules.category_table, rules.category_column, reading))
        if not sources:
            return None
        found = pl.select(pl.coalesce(matched(labels, one)[0] for one in sources)).to_series()
        # A try must come out of some category's traffic, and the largest feels it least.
        rows = pl.DataFrame({"category": found, "usual": np.asarray(problem.usual_traffic)})
        totals = rows.group_by("category").sum().sort("usual", "category")
        is_unplaced = pl.col("category").is_null() & (pl.col("usual") == 0)
        largest = pl.lit(totals["category"][-1], pl.String)
        found = rows.select(pl.when(is_unplaced).then(largest).otherwise("category")).to_series()
        if found.has_nulls():
            warnings.append(
                f"{rules.source}: {found.null_count():,} creator(s), such as "
                f"{labels.filter(found.is_null())[0]!r}, have no category, and form one group."
            )
        return found.fill_null("").to_list()

    def _own_limits(self, problem: Problem, warnings: list[str]) -> dict[int, dict[str, float]]:
        """The rules' blocks, by the number of their creator."""
        names = list(self.rules.creators)
        if not names:
            return {}
        blocks = pl.DataFrame({"name": names, "value": range(len(names))})
        block_of, unknown = matched(pl.Series("name", problem.labels), blocks)
        for name in unknown:
            warnings.append(
                f"{self.rules.source}: {name!r} is not in the history, so its limits do nothing. "
                "Check its spelling."
            )
        return {
            creator: dict(self.rules.creators[names[block]])
            for creator, block in enumerate(block_of)
            if block is not None
        }
