"""The choices that say how to read a history."""

import math
from dataclasses import dataclass

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables.options import TableOptions, check_choice

# In place of a heading: leave the role empty, or name each creator after its file.
NO_COLUMN, BY_FILE = "none", "file"


@dataclass(frozen=True)
class HistoryOptions(TableOptions):
    """Each is worked out from the files where it is `None`."""

    date_column: str | None = None
    creator_column: str | None = None
    traffic_column: str | None = None
    followers_column: str | None = None
    ad_revenue_column: str | None = None
    follower_revenue_column: str | None = None
    traffic_as: str | None = None
    followers_as: str | None = None
    revenue_as: str | None = None
    repeats: str | None = None
    start_followers: float | None = None
    constant_traffic: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("traffic_as", self.traffic_as, ("totals", "counts", "daily"))
        check_choice("followers_as", self.followers_as, ("totals", "counts"))
        check_choice("revenue_as", self.revenue_as, ("totals", "counts"))
        check_choice("repeats", self.repeats, ("sum", "last"))
        check_amount("start_followers", self.start_followers, zero_allowed=True)
        check_amount("constant_traffic", self.constant_traffic)

    def column(self, role: str) -> str | None:
        """The heading that the user gave for a role."""
        return getattr(self, f"{role}_column", None)


def check_amount(option: str, value: float | None, zero_allowed: bool = False) -> None:
    """Refuse a number that is given and is negative or not finite."""
    if value is not None and not (0 < value < math.inf or (zero_allowed and value == 0)):
        wanted = "zero or more" if zero_allowed else "above zero"
        raise InputError(f"{option} is {value}; give a finite number, {wanted}.")
