"""The choices of a calibration, checked."""

import dataclasses
import math
import re
from dataclasses import dataclass, field
from typing import Any

from jaxalloc._core.errors import InputError, suggestion
from jaxalloc._io.history.options import HistoryOptions, check_amount
from jaxalloc._io.tables.options import KEYWORD, check_choice
from jaxalloc.solvers._calibration.step import CHURN, CONVERSION, PARAMETERS, WORD_OF_MOUTH

MODES = ("pooled", "shared", "separate")
# One of the modes, or a parameter's fixed value.
Sharing = str | float

# A 95 % interval needs a draw in each tail of 2.5 %.
FEWEST_DRAWS = 40
_MOST_DRAWS = 10_000
YEAR = 365.25  # days
# By the first letter of a rate's unit.
_DAYS = {"y": YEAR, "a": YEAR, "q": YEAR / 4, "m": YEAR / 12, "w": 7.0, "d": 1.0}
_RATE = re.compile(
    r"(?P<size>\d*[.,]?\d+(e-?\d+)?) *(?P<percent>%?) *((/|a |per )? *"
    r"(?P<unit>y(ear|r)?|annum|quarter|month|week|day))?"
)


@dataclass(frozen=True)
class FitSettings:
    """The arguments of `calibrate`, which documents them, or else the rules of `replan`."""

    discount_rate: str | float = "10%/year"
    conversion: Sharing = "pooled"
    word_of_mouth: Sharing = "pooled"
    capacity: Sharing = "pooled"
    churn: Sharing = 0.0
    capability: float | None = None
    fee: float | None = None
    traffic: float | None = None
    method: str = "steps"
    draws: int | None = None
    seed: int = 0
    drift: str = "auto"
    reading: HistoryOptions = field(default_factory=HistoryOptions)
    is_from_rules: bool = False

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("steps", "increments", "levels"))
        check_choice("drift", self.drift, ("auto", "on", "off"))
        check_amount("capability", self.capability)
        check_amount("fee", self.fee, zero_allowed=True)
        check_amount("traffic", self.traffic)
        check_amount("seed", self.seed, zero_allowed=True)
        daily_rate(self.discount_rate)
        if self.draws is not None and not FEWEST_DRAWS <= self.draws <= _MOST_DRAWS:
            raise InputError(
                f"draws is {self.draws}; give at least {FEWEST_DRAWS}, which a 95 % interval "
                f"needs, and at most {_MOST_DRAWS:,}."
            )
        modes = self.modes
        if modes[CONVERSION] == modes[WORD_OF_MOUTH] == 0:
            raise InputError("With conversion and word_of_mouth both 0, nobody can grow. Fit one.")
        if self.method != "steps" and ("shared" in modes or modes[CHURN] != 0):
            raise InputError(
                f"The method {self.method!r} fits each creator alone, without churn. Drop the "
                f"shared parameters and churn, or use {self.reading.spell('method', 'steps')}."
            )
        if self.drift == "on" and not self.may_drift:
            raise InputError(
                "A drifting level has no curve to share or fix. Leave method, conversion, "
                f"word_of_mouth and capacity alone, or use {self.reading.spell('drift', 'off')}."
            )

    @property
    def leaves_the_curve_open(self) -> bool:
        """Whether nothing was chosen about the curve, bar leaving out word of mouth."""
        conversion, word_of_mouth, capacity, _ = self.modes
        return conversion == capacity == "pooled" and word_of_mouth in ("pooled", 0)

    @property
    def may_drift(self) -> bool:
        """Whether the level may be taken. Any choice about the curve asks for the fixed one."""
        return self.leaves_the_curve_open and self.drift != "off"

    def is_own(self, parameter: int) -> bool:
        """Whether each creator has its own value of a growth parameter."""
        return self.modes[parameter] in ("pooled", "separate")

    @property
    def modes(self) -> list[Sharing]:
        """How each growth parameter is shared, or its fixed value."""
        modes = [_sharing(name, getattr(self, name)) for name in PARAMETERS]
        if self.method == "steps":
            return modes
        return ["separate" if mode == "pooled" else mode for mode in modes]


def _sharing(name: str, given: Sharing) -> Sharing:
    """A mode as it is, and anything else as a number."""
    if given in MODES:
        return given
    try:
        value = float(given)
    except (TypeError, ValueError):
        hint = suggestion(str(given), MODES)
        raise InputError(f"{name} is {given!r}. {hint} A number fixes its value.") from None
    check_amount(name, value, zero_allowed=name != "capacity")
    return value


def daily_rate(given: str | float) -> float:
    """δ from words such as "10 % a year" or "0.5%/week". A bare fraction is by the year."""
    found = _RATE.fullmatch(str(given).strip().lower())
    size = float(found["size"].replace(",", ".")) if found else 0.0
    lacks_its_percent_sign = found and size >= 1 and not found["percent"]
    if not found or size == 0 or lacks_its_percent_sign:
        raise InputError(
            f"discount_rate is {given!r}; give a rate above zero, such as 10%/year or 1%/month."
        )
    days = _DAYS[(found["unit"] or "y")[0]]
    return math.log1p(size / 100 if found["percent"] else size) / days


def reading_options(given: dict[str, Any]) -> HistoryOptions:
    """The options for the reader among Python keywords."""
    known = [field.name for field in dataclasses.fields(HistoryOptions) if field.name != "style"]
    for key in given.keys() - known:
        fields = dataclasses.fields(FitSettings)
        others = [field.name for field in fields if field.name not in ("reading", "is_from_rules")]
        raise InputError(f"The option {key!r} is unknown. {suggestion(key, known + others)}")
    return HistoryOptions(**given, style=KEYWORD)
