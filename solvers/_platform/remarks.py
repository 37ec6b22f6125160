"""Say what a plan cannot measure or keep, and whom it knows nothing of."""

import numpy as np

from jaxalloc._io.history.read import History
from jaxalloc._io.tables.identity import Directory
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.decide.decision import Decision
from jaxalloc.solvers._platform.decide.rules import some_names
from jaxalloc.solvers._platform.evidence.days import ServedLog
from jaxalloc.solvers._platform.evidence.gather import PlanEvidence
from jaxalloc.solvers._platform.evidence.holdout import held_out


def remark_on_the_plan(
    decision: Decision,
    evidence: PlanEvidence,
    choices: PlanChoices,
    served: ServedLog | None,
    notices: Notices,
) -> None:
    """Say what the plan cannot measure or keep, and whether past ones lost."""
    rules = choices.rules
    if "max_engagement_lost" in rules.values and "engagement" not in decision.extra:
        notices.add(
            "rule_not_kept",
            f"{rules.source}: max_engagement_lost needs a log of candidates with the column "
            "engagement, so it does nothing.",
        )
    if evidence.so_far["followed"].high < 0 and not evidence.is_losing and decision.boost is None:
        notices.add(
            "plans_lost",
            "Past plans have lost followers. Narrow the limits, and plan from the ranker's log.",
        )
    if served is not None and decision.boost is not None:
        if not held_out(served).any():
            notices.add(
                "no_holdout",
                "With no holdout, what the boosts win is a model's estimate. To measure it, serve "
                "about a tenth of the viewers without boosts, chosen by a hash of their id, and "
                "mark their rows in a column holdout.",
            )
        return
    if evidence.periods and evidence.periods[-1].plan.has_boosts:
        notices.add(
            "log_missing",
            "The last plan came from the ranker's log, and this one rests on totals alone, so it "
            "has no boosts. Give the log, with its candidates, as --requests.",
        )
    if not evidence.is_measured and np.isnan(decision.arm).all():
        notices.add(
            "no_room" if choices.min_ratio == choices.max_ratio else "no_random_test",
            "The plan has no random test, so what extra traffic wins stays an assumption. A test "
            "needs learning left on, limits on both sides of 1, and dozens of creators.",
        )


def remark_on_joiners(history: History, creators: Directory, notices: Notices) -> None:
    """Name the creators who have only just joined."""
    is_last = history.time[history.last] == history.time.max()
    has_joined = is_last & (history.total(history.elapsed, history.usable) == 0)
    if has_joined.any():
        notices.add(
            "new_creators",
            f"Nothing is known yet of {some_names(creators, has_joined)}. They are left as the "
            "ranker treats them: a traffic of 0 in the plan is no ban.",
        )
