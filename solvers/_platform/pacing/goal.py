"""What a plan asks of a ranker, relative to what the same requests give with no boosts."""

import equinox as eqx
import numpy as np

from jaxalloc._io.files.paced_plan import PlannedTraffic
from jaxalloc._limits.limits import NEUTRAL, Limits
from jaxalloc._limits.pricing import Prices, clear

# Shares are sought within e to this power of those that are wanted.
_PRICE_RANGE = 20.0
# Beside the views that were counted, a creator has its planned share of one view a creator, and
# at least this many. So one who has had none by chance still has a usual share.
_LEAST_PRIOR = 0.01
# Limits that clash by less than this part of all traffic do so through rounding.
_SLACK = 1e-9


class Goal(eqx.Module):
    """Arrays have a value for each creator. Views are those of the whole period.

    Attributes:
        usual: the views that the plan expected with no boosts; 0 if it knew nothing of a creator.
        ratio: the multiple of its usual views that it is to get.
        boosts: the plan's own, if it has any. Its ratios are then only a forecast.
        on_top: the views that it is to get beyond its usual ones, as a newcomer's try.
        promised: the views that a contract promises.
        min_ratio, max_ratio, min_share, max_share: its limits.
        max_moved: that of all creators, if any.
        category: its category's number, if categories have limits.
        category_ratios: each category's least and largest multiple of its usual total.
    """

    usual: np.ndarray
    ratio: np.ndarray
    boosts: np.ndarray | None
    on_top: np.ndarray
    promised: np.ndarray
    min_ratio: np.ndarray
    max_ratio: np.ndarray
    min_share: np.ndarray
    max_share: np.ndarray
    max_moved: np.ndarray | None
    category: np.ndarray | None
    category_ratios: np.ndarray | None

    @staticmethod
    def of(plan: PlannedTraffic) -> "Goal | None":
        """`None` for plain shares, which know no usual traffic."""
        columns, size = plan.columns, len(plan.traffic)
        usual = np.nan_to_num(columns.get("usual_traffic", np.zeros(size)))
        if not (plan.is_in_views and usual.any()):
            return None

        def limit(key: str) -> np.ndarray:
            values = columns.get(key, np.full(size, np.nan))
            return np.where(np.isnan(values), NEUTRAL[key], values)

        reason = columns.get("reason", np.full(size, ""))
        is_tried = (reason == "newcomer_share") | (usual == 0)
        # A plan from before plans carried their limits names a contract only as its reason.
        promised = plan.traffic * (reason == "min_traffic")
        if "min_traffic" in columns and plan.period is not None:
            promised = limit("min_traffic") * (plan.period[1] - plan.period[0])
        is_held = columns.get("group", np.full(size, "")) == "holdout"
        category = ratios = None
        if "category" in columns and {"min_category_ratio", "max_category_ratio"} & columns.keys():
            _, firsts, category = np.unique(columns["category"], True, True)
            ratios = np.array([limit(f"{end}_category_ratio")[firsts] for end in ("min", "max")])
        return Goal(
            usual=usual,
            ratio=np.divide(plan.traffic, usual, out=np.ones(size), where=~is_tried),
            boosts=columns.get("boost"),
            on_top=(plan.traffic - usual).clip(0) * (is_tried & (promised == 0)),
            promised=promised,
            min_ratio=np.where(is_held, 1.0, limit("min_ratio")),
            max_ratio=np.where(is_held, 1.0, limit("max_ratio")),
            min_share=limit("min_share"),
            max_share=limit("max_share"),
            max_moved=limit("max_moved").min() if "max_moved" in columns else None,
            category=category,
            category_ratios=ratios,
        )

    @property
    def is_barred(self) -> np.ndarray:
        return self.max_share == 0

    def usual_shares(self, counted: np.ndarray) -> np.ndarray:
        """The shares with no boosts, from some counts of such views."""
        views = counted + (len(counted) * self.usual / self.usual.sum()).clip(_LEAST_PRIOR)
        return views / views.sum()

    def limits(self, usual: np.ndarray, total: float) -> Limits:
        """The limits on the period's shares, given its `usual` shares and its `total` views."""
        tried = (usual + self.on_top / total) * (self.on_top > 0)
        floor = np.max(
            [self.min_ratio * usual, self.min_share, self.promised / total, tried], axis=0
        )
        cap = np.maximum(np.minimum(self.max_ratio * usual, self.max_share), floor)
        limits = Limits(floor=floor, cap=cap, usual=usual, max_moved=self.max_moved)
        if self.category is None or self.category_ratios is None:
            return limits
        least, most = (self.category_ratios * np.bincount(self.category, usual)).clip(None, 1)
        return limits._replace(category=self.category, category_floor=least, category_cap=most)

    def first_shares(self, counted: np.ndarray) -> np.ndarray:
        """The shares to aim at on requests that give some usual views."""
        usual = self.usual_shares(counted)
        limits = self.limits(usual, float(self.usual.sum()))
        return within(np.zeros(len(usual)), self.ratio * usual, limits)[1]


def within(fixed: np.ndarray, scaled: np.ndarray, limits: Limits) -> tuple[float, np.ndarray]:
    """The price, and the shares  fixed + scaled · exp(−price)  that meet some limits.

    Where the limits clash, the joint ones give way, and then all floors or all caps alike.
    """
    if limits.shortfall() > _SLACK:
        floor = limits.floor / max(limits.floor.sum(), 1)
        limits = Limits(floor=floor, cap=limits.cap / min(limits.cap.sum(), 1))

    def demand(price: np.ndarray) -> np.ndarray:
        return (fixed + scaled * np.exp(-price)).clip(limits.floor, limits.cap)

    bound, guess = np.asarray(_PRICE_RANGE), Prices.single(np.zeros(()), limits)
    prices, shares = clear(demand, limits, -bound, bound, guess=guess)
    return float(prices.common), shares
