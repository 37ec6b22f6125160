"""The user's choices for one plan: the arguments, then the file of rules, then the defaults."""

from dataclasses import dataclass

import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._io.files.rules_file import Rules
from jaxalloc._io.history.options import check_amount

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
        for key in ("newcomer_share", "max_engagement_lost"):
            if rules.values.get(key, 0) > _MOST_PART:
                raise InputError(
                    f"{rules.source}: {key} is {rules.values[key]:g}; give a fraction from 0 to "
                    f"{_MOST_PART}."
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
