"""What a weekly or hourly run has to say beside its answer, in a form that a scheduler can read."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

# A warning calls for action, so an ordinary week has none.
_WARNINGS = (
    # The inputs.
    "reading",
    "stale_export",
    "stray_date",
    "creators_missing",
    "creators_added",
    "likely_renamed",
    "traffic_far_off",
    "followers_far_off",
    "high_churn",
    "unknown_creator",
    "no_category",
    # The ranker's log.
    "log_missing",
    "log_incomplete",
    "log_strangers",
    "slates_differ",
    "holdout_not_random",
    # Past plans.
    "plan_missing",
    "plan_replaced",
    "plan_overran",
    "period_unmeasured",
    "not_delivered",
    "beyond_limits",
    "plans_lost",
    # The new plan.
    "promise_far_off",
    "expected_loss",
    "contract_not_kept",
    "rule_not_kept",
    "no_room",
    # Pacing.
    "plan_ended",
    "counts_ignored",
    "counts_restated",
    "wrong_kind_of_counts",
    "contract_at_risk",
    "shortfall",
)
# A note limits the answer, and may be there every week.
_NOTES = (
    "fit",
    "rows_left_out",
    "new_creators",
    "log_sampled",
    "log_without_follows",
    "log_without_candidates",
    "no_holdout",
    "no_random_test",
    "change_nothing",
    "followers_traded",
    "new_state",
    "no_usual_counts",
    "small_shortfall",
    "padded_scores",
    "escaped_names",
)
LEVELS = dict.fromkeys(_WARNINGS, "warning") | dict.fromkeys(_NOTES, "note")


@dataclass(frozen=True)
class Notice:
    """One thing that a run found.

    Attributes:
        code: its kind, which stays the same from release to release.
        level: "warning" if it calls for action, and "note" if it only limits the answer.
        text: the cause and the remedy, for people.
    """

    code: str
    level: str
    text: str


class Notices:
    """Gathers a run's notices, each once. It gives the warnings before the notes."""

    def __init__(self, found: Iterable[Notice] = ()) -> None:
        self._found = dict.fromkeys(found)

    def add(self, code: str, text: str) -> None:
        self._found[Notice(code=code, level=LEVELS[code], text=text)] = None

    def of_reading(self, text: str) -> None:
        """Add what a table's reader warned of."""
        self.add("reading", text)

    def __iter__(self) -> Iterator[Notice]:
        return iter(sorted(self._found, key=lambda notice: notice.level != "warning"))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of the warnings."""
        return tuple(notice.text for notice in self if notice.level == "warning")
