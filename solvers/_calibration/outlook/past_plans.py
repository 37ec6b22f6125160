"""The plans that would have been issued at past dates, beside the spreadsheet's.

The limits are known only when a plan is made, and by then the history is gone. So `past_plans`
keeps what was known at each cut of the backtest, and what followed. `judge_plans` then does this at
each cut, under any limits:

1. Give the views to those to whom they are worth most, as far as the limits allow. Without
   saturation that is the optimal plan; on a fixed curve it is the plan's first moment.
2. Do the same as a spreadsheet would, by the recent rate and four weeks' mean traffic.
3. Apply both sets of ratios to the views that really came, and keep their total. Each creator's
   followers change in proportion to its views.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxalloc._core.host import on_host
from jaxalloc._core.words import number
from jaxalloc._creators.problem import Problem, each, limit_fields_in_numpy
from jaxalloc._creators.revenue import follower_worth
from jaxalloc._io.history.read import History
from jaxalloc._io.history.usual import usual_traffic
from jaxalloc._limits.limits import JOINT_LIMITS, LIMITS, NEUTRAL, least_traffic, limits_of
from jaxalloc._limits.pricing import best_shares
from jaxalloc._limits.shares import SUM_ROUNDING, fill_best
from jaxalloc._results.calibration import CalibrationRecord, DecisionBacktest, PastPlans
from jaxalloc.solvers._calibration.outlook.backtest import Fold
from jaxalloc.solvers._calibration.outlook.tuning import OUTLOOK
from jaxalloc.solvers._calibration.panel import Panel
from jaxalloc.solvers._calibration.spreadsheet import (
    DEFAULT_RATIOS,
    changes_under,
    recent_rate,
)
from jaxalloc.solvers._calibration.step import CHURN, Each, followers_per_view

# A promise below this part of the followers that usual traffic wins is round-off.
_ROUND_OFF = 1e-9
# A lead that would be printed as 0 % is a tie.
_TIE = 0.005


class _Result(NamedTuple):
    """One cut's extra followers, and the extra revenue of the plan and of the spreadsheet."""

    promised: float
    delivered: float
    spreadsheet: float
    plan_revenue: float
    spreadsheet_revenue: float


def past_plans(history: History, panel: Panel, folds: list[Fold]) -> PastPlans | None:
    """What plans at the cuts would have gone by, and what followed; `None` with too few cuts."""
    if len(folds) < OUTLOOK.fewest_cuts_for_plans:
        return None
    folds = folds[-max(OUTLOOK.fewest_cuts_for_plans, OUTLOOK.most_cells // len(history.names)) :]
    recent = recent_rate(panel, panel.gain)
    rows = []
    for fold in folds:
        start, values = panel.followers[fold.cut], fold.predictor.values
        lost = values[CHURN] * (start + fold.actual[-1] / 2) * fold.days[-1]
        last_row = history.time[panel.period_of <= fold.cut].max()
        rows.append(
            {
                "usual": usual_traffic(history, last_row) * panel.horizon_days,
                "rate": followers_per_view(values, start),
                "mean_traffic": panel.mean_traffic(fold.cut) * panel.horizon_days,
                "recent_rate": recent[fold.cut],
                "views": fold.views[-1],
                # More views would not have made a purge any larger.
                "won": (fold.actual[-1] + lost).clip(0),
            }
        )
    tables = {name: np.stack([row[name] for row in rows]) for name in PastPlans.TABLES}
    return PastPlans.of(panel.horizon_days, tables)


def judge_plans(problem: Problem, record: CalibrationRecord) -> DecisionBacktest | None:
    """What past plans would have won, under the problem's limits and at its prices.

    No history can test a plan without a cap, so that is tested within the default ratios. A record
    from before past plans were kept gives the backtest that it holds.
    """
    if record.past_plans is None:
        return record.decision_backtest
    column = record.draws.columns(problem.labels)
    planner = _Planner(problem, record)
    tables = record.past_plans.tables()
    results = []
    for cut in range(record.past_plans.cuts):
        known = {name: table[cut, column] * (column >= 0) for name, table in tables.items()}
        if (result := planner.result(known)) is not None:
            results.append(result)
    if len(results) < OUTLOOK.fewest_cuts_for_plans:
        return None
    return _summary(results, record.past_plans.days, planner)


class _Planner:
    """A problem's limits and prices, to be applied at past dates."""

    def __init__(self, problem: Problem, record: CalibrationRecord) -> None:
        limits = {name: np.asarray(each(problem, name)) for name in LIMITS}
        # Creators who have left since had no such cap then.
        has_left = np.isin(problem.labels, record.departed or ())
        limits["max_share"] = np.where(has_left, 1.0, limits["max_share"])
        self.limits = {
            name: limit for name, limit in limits.items() if (limit != NEUTRAL[name]).any()
        }
        is_capped = (limits["max_share"] > 0) & (limits["max_share"] < 1)
        has_cap = "max_ratio" in self.limits or is_capped.any()
        if not has_cap:
            min_ratio, max_ratio = (np.full(problem.size, ratio) for ratio in DEFAULT_RATIOS)
            self.limits = {"min_ratio": min_ratio, "max_ratio": max_ratio}
        fields = limit_fields_in_numpy(problem)
        if problem.min_traffic is not None:
            # A promise keeps its part of all traffic, whatever the platform's size was then.
            promised = np.asarray(each(problem, "min_traffic"))
            self.limits["min_traffic"] = promised / least_traffic(fields["traffic"])
        self.joint_limits = {key: fields[key] for key in JOINT_LIMITS if fields[key] is not None}
        self.category = fields["category"]
        self.view_price = np.asarray(problem.capability)
        worth = np.asarray(follower_worth(problem)) * np.asarray(each(problem, "lift"))
        self.follower_price = self.view_price * worth

    @property
    def ranks_by_followers(self) -> bool:
        """Whether all creators have the same prices, so that revenue follows followers."""
        return not (np.ptp(self.view_price) or np.ptp(self.follower_price))

    def result(self, known: dict[str, Each]) -> _Result | None:
        """The outcome at one cut; `None` if it has too few creators, or the plan moves nothing."""
        rows = (known["usual"] > 0) & (known["mean_traffic"] > 0) & (known["views"] > 0)
        if rows.sum() < OUTLOOK.fewest_creators:
            return None
        cut = {name: values[rows] for name, values in known.items()}
        planned = self._ratios(cut["rate"], cut["usual"], rows)
        of_spreadsheet = self._ratios(cut["recent_rate"], cut["mean_traffic"], rows)
        if planned is None or of_spreadsheet is None:
            return None
        expected = cut["rate"] * cut["usual"]
        promised = changes_under(planned, cut["usual"]) @ expected
        if promised <= _ROUND_OFF * expected.sum():
            return None
        by_plan = changes_under(planned, cut["views"])
        by_spreadsheet = changes_under(of_spreadsheet, cut["views"])
        revenue = self.view_price[rows] * cut["views"] + self.follower_price[rows] * cut["won"]
        if self.ranks_by_followers:
            revenue = cut["won"]
        return _Result(
            promised=promised,
            delivered=by_plan @ cut["won"],
            spreadsheet=by_spreadsheet @ cut["won"],
            plan_revenue=by_plan @ revenue,
            spreadsheet_revenue=by_spreadsheet @ revenue,
        )

    def _ratios(self, rate: Each, usual: Each, rows: np.ndarray) -> Each | None:
        """The best plan of some creators, as multiples of their usual traffic.

        Limits that can be met today may have clashed then. A creator's own cap then outranks its
        floor, and if joint limits clash there is no plan.
        """
        fields = {name: limit[rows] for name, limit in self.limits.items()} | self.joint_limits
        fields |= {"usual_traffic": usual, "traffic": np.ones(())}
        if self.category is not None:
            fields["category"] = self.category.of(rows)
        limits = limits_of(fields, len(usual))
        limits = limits._replace(floor=np.minimum(limits.floor, limits.cap))
        value = self.view_price[rows] + self.follower_price[rows] * rate
        if not limits.is_joint:
            with on_host():
                _, shares = fill_best(value, limits.floor, limits.cap)
        elif limits.shortfall() <= SUM_ROUNDING:
            _, shares = best_shares(value, limits)
        else:
            return None
        return shares * usual.sum() / usual

    def limits_in_words(self) -> str:
        """Such as "within 0.5 to 2 times usual traffic"."""
        low, high = self.limits.get("min_ratio", np.zeros(1)), self.limits.get("max_ratio")
        has_others = self.joint_limits or self.limits.keys() - {"min_ratio", "max_ratio"}
        if high is None or has_others or np.ptp(low) or high.min() != high.max():
            return "within the problem's limits"
        return f"within {low[0]:.3g} to {high[0]:.3g} times usual traffic"


def _summary(results: list[_Result], days: float, planner: _Planner) -> DecisionBacktest:
    cuts = len(results)
    promised, delivered, spreadsheet, plan_revenue, spreadsheet_revenue = np.transpose(results)
    fraction = float(delivered.sum() / promised.sum())
    # The standard error of a ratio estimator, with the cuts as its sample.
    error = np.std(delivered - fraction * promised, ddof=1) / promised.mean() / np.sqrt(cuts)
    margin = float(error * stdtrit(cuts - 1, 0.975))
    low, high = fraction - margin, fraction + margin
    to_beat = abs(spreadsheet_revenue.sum()) or abs(plan_revenue.sum()) or 1.0
    lead = float((plan_revenue - spreadsheet_revenue).sum() / to_beat)

    measure = "extra followers" if planner.ranks_by_followers else "extra revenue"
    ahead = int((plan_revenue > spreadsheet_revenue).sum())
    if abs(lead) < _TIE:
        winner = f"The two tied in {measure}."
    else:
        name = "plan" if lead > 0 else "spreadsheet"
        winner = (
            f"The {name} won, by {100 * abs(lead):.0f} % of the spreadsheet's {measure}; the plan "
            f"was ahead at {ahead} of the {cuts} dates."
        )
    sentences = [
        f"At {cuts} past dates, the plan {planner.limits_in_words()} would have won "
        f"{number(delivered.mean(), 3)} extra followers in {number(days, 3)} days on average, and "
        f"a spreadsheet that ranks by the recent rate {number(spreadsheet.mean(), 3)}.",
        winner,
        f"The plan delivered {100 * fraction:.0f} % of the {number(promised.mean(), 3)} that it "
        f"promised (95 % interval {100 * low:.0f} to {100 * high:.0f} %).",
    ]
    if low <= 0:
        sentences.append("That does not show that the plan gains anything.")
    sentences.append("All this assumes that an extra view wins as much as a usual one.")
    return DecisionBacktest(
        verdict=" ".join(sentences),
        cuts=cuts,
        promised=float(promised.mean()),
        delivered=float(delivered.mean()),
        fraction=fraction,
        low=low,
        high=high,
        spreadsheet=float(spreadsheet.mean()),
        lead=lead,
    )
