"""Write a decision down: as the plan's table, and as the folder stores it."""

import hashlib
from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl

from jaxalloc._creators.problem import each
from jaxalloc._io.files.plan_file import promises
from jaxalloc._io.tables.identity import Directory
from jaxalloc._results.trial import Design
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.decide.decision import Decision
from jaxalloc.solvers._platform.decide.rules import Ruled
from jaxalloc.solvers._platform.evidence.gather import PlanEvidence

# The columns that only later runs need.
_STORED_ONLY = (
    *("arm", "usual_won", "usual_lost", "rate_error", "promised"),
    *("proposed_traffic", "curvature", "capability", "follower_value"),
)
_DIGITS_IN_AN_ID = 8


def stored_rows(
    ruled: Ruled,
    creators: Directory,
    decision: Decision,
    rate_errors: np.ndarray,
    dates: dict[str, str],
) -> pl.DataFrame:
    """They hold the rows of a trial, so that `evaluate` can read a holdout."""
    problem = ruled.problem
    is_on_trial = (ruled.tried > 0) & (decision.reason == "min_traffic")
    is_on_trial &= np.asarray(each(problem, "min_traffic")) > ruled.own["min_traffic"]
    has_usual = decision.usual > 0
    without_usual = np.where(decision.traffic > 0, np.nan, 1.0 * ~ruled.is_barred)
    columns = {
        "name": problem.labels,
        "usual_traffic": decision.usual,
        "traffic": decision.traffic,
        "ratio": np.divide(decision.traffic, decision.usual, out=without_usual, where=has_usual),
        "group": np.where(decision.is_held, "holdout", "plan"),
        "reason": np.select(
            [ruled.is_barred, is_on_trial], ["roster", "newcomer_share"], decision.reason
        ),
        "worth": decision.worth,
        "price": decision.price,
        "followers": np.asarray(problem.followers),
        **{key: [date] * problem.size for key, date in dates.items()},
        **({"id": pl.Series(creators.ids, dtype=pl.String)} if creators.ids else {}),
        **({} if decision.boost is None else {"boost": decision.boost}),
        **ruled.limit_columns(),
        "arm": decision.arm,
        "usual_won": decision.usual_won,
        "usual_lost": decision.usual_lost,
        "rate_error": rate_errors,
        "promised": promises(decision.predicted, decision.extra["followed"]),
    }
    if decision.is_held.any():
        columns |= {
            "proposed_traffic": np.where(has_usual, decision.proposed, np.nan),
            "curvature": np.zeros(problem.size),
            "capability": np.asarray(problem.capability),
            "follower_value": decision.follower_value,
        }
    rows = pl.DataFrame(columns).fill_nan(None).with_columns(pl.col("arm").cast(pl.Int64))
    digest = hashlib.sha256(rows.write_json().encode()).hexdigest()[:_DIGITS_IN_AN_ID]
    return rows.insert_column(
        rows.columns.index("until") + 1,
        pl.Series("plan_id", [f"{dates['from']}.{digest}"] * len(rows)),
    )


def shown_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """The stored rows as the user gets them."""
    is_random = pl.col("arm").is_not_null()
    rows = rows.with_columns(group=pl.when(is_random).then(pl.lit("random")).otherwise("group"))
    return rows.drop(_STORED_ONLY, strict=False)


def summary(
    evidence: PlanEvidence, choices: PlanChoices, decision: Decision, start: str, has_revenue: bool
) -> dict[str, Any]:
    """What a stored plan says above its rows."""
    found = {
        "limits": [choices.min_ratio, choices.max_ratio],
        "extra_followers": asdict(decision.extra["followed"]),
        "predicted": float(decision.predicted.sum()),
        "lift": asdict(evidence.belief.lift),
        "diminishing_returns": asdict(evidence.belief.diminishing_returns),
        "learning_cost": decision.learning_cost,
        "random_ratios": decision.random_ratios,
    }
    found |= {
        f"extra_{name}": asdict(one) for name, one in decision.extra.items() if name != "followed"
    }
    if decision.is_held.any():
        revenue, followers = decision.holdout_cost
        design = Design(
            holdout=choices.holdout,
            seed=0,
            start=start,
            days=choices.period,
            detectable_lift=None,
            cost=revenue,
            cost_in_followers=followers,
            has_revenue=has_revenue,
            warnings=(),
        )
        found["trial"] = asdict(design)
    return found
