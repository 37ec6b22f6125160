"""Say why each creator gets what it gets, and what each limit costs.

At the optimum a creator gets more until the worth of one more view falls to its price, or until a
limit stops it. The gap between worth and price is then that limit's Lagrange multiplier.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxalloc._core.display import Tabular, creator_frame
from jaxalloc._core.errors import InputError
from jaxalloc._creators.plan import Plan
from jaxalloc._creators.problem import has_limits, limit_fields_in_numpy
from jaxalloc._limits.limits import Limits, limits_of, own_limits
from jaxalloc._limits.pricing import Prices, best_shares

if TYPE_CHECKING:
    import polars as pl

# A limit's price is the gain from easing it by this part of its value.
_EASING = 0.01
# A share is on a limit within this part of its range, which the solvers reach.
_NEAR = 1e-3
_ROUNDING = 1e-9


class Explanation(Tabular):
    """Why a plan is as it is.

    Attributes:
        limit_prices: for each limit that binds, by its key, what the period's traffic would earn
            on top if that limit were 1 % easier.
    """

    limit_prices: dict[str, float]
    _rows: "pl.DataFrame"

    def to_frame(self) -> "pl.DataFrame":
        """One row a creator: name, worth and price of one more view, and the reason.

        The reason is the key of the limit that holds the creator, such as "max_ratio". Otherwise
        it is "at the price", or "below the price" for a creator who gets nothing.
        """
        return self._rows

    def _headline(self) -> str:
        return "What one more view is worth to each creator, against its price"


def can_explain(plan: Plan) -> bool:
    """Whether a plan has limits, and the numeric solution that prices them."""
    has_worth = plan._worth is not None or hasattr(plan.solution, "switching_values")
    return has_limits(plan.problem) and has_worth


def explain(plan: Plan) -> Explanation:
    """The reasons for a plan that was made under limits. It is not for use under `jit`."""
    if not can_explain(plan):
        raise InputError(
            "Only a numeric plan under limits has prices to explain. Without limits, the creators "
            "with the highest `solve(problem).index` are served."
        )
    problem = plan.problem
    fields = limit_fields_in_numpy(problem)
    limits = limits_of(fields, problem.size)
    count = 1.0 if fields["count"] is None else fields["count"]
    floors, caps = (
        {key: count * share for key, share in side.items()}
        for side in own_limits(fields, problem.size)
    )

    worth = _mean_worth(plan)
    traffic = np.asarray(plan.traffic)
    shares = traffic / (traffic.sum() or 1.0)
    prices, _ = best_shares(worth, limits)
    price, reason, per_view = find_reasons(worth, shares, prices, limits, floors, caps)
    return Explanation(
        limit_prices={key: float(gain * traffic.sum()) for key, gain in per_view.items()},
        _rows=creator_frame(problem, worth=worth, price=price).with_columns(reason=reason),
    )


def _mean_worth(plan: Plan) -> np.ndarray:
    """What one more view is worth to each creator, on average over the period."""
    if plan._worth is not None:
        return np.asarray(plan._worth)
    solution: Any = plan.solution
    period = float(plan.period)
    lengths = np.diff(np.asarray(solution.policy.times).clip(None, period), append=period)
    return lengths / period @ np.asarray(solution.switching_values)


def find_reasons(
    worth: np.ndarray,
    shares: np.ndarray,
    prices: Prices,
    limits: Limits,
    floors: Mapping[str, np.ndarray],
    caps: Mapping[str, np.ndarray],
) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
    """Each creator's price and reason, and each limit's price per view of the whole traffic.

    `floors` and `caps` are the shares that each key allows. Of equal ones, the last is named.
    """
    near = _NEAR * (limits.cap - limits.floor) + _ROUNDING * limits.cap
    price = prices.of_creators(limits) + np.zeros(len(worth))
    reason = np.full(len(worth), "at the price", object)
    gains = {}
    if limits.max_moved is not None and prices.surcharge > 0:
        keeps_usual = np.abs(shares - limits.usual) <= near
        is_buying = np.where(keeps_usual, worth > price, shares > limits.usual)
        reason[keeps_usual] = "max_moved"
        price = price + prices.surcharge * is_buying
        gains["max_moved"] = prices.surcharge * limits.max_moved
    if limits.category is not None:
        premium = prices.of_category - prices.common
        of_floors = (-premium).clip(0) @ limits.category_floor
        of_caps = premium.clip(0) @ limits.category_cap
        if (limits.category_floor == limits.category_cap).all():
            # Easing either alone would let no traffic pass.
            gains["min_category_ratio and max_category_ratio"] = of_floors + of_caps
        else:
            gains |= {"min_category_ratio": of_floors, "max_category_ratio": of_caps}

    # The budget alone holds a creator who would keep its usual share without any floor.
    is_cut = (reason != "max_moved") | (worth < prices.of_creators(limits))
    on_floor = (shares <= limits.floor + near) & (worth < price) & is_cut
    on_cap = (shares >= limits.cap - near) & (worth > price)
    for side, bound, is_on in ((floors, limits.floor, on_floor), (caps, limits.cap, on_cap)):
        for key, allowed in side.items():
            reason[is_on & np.isclose(allowed, bound, rtol=_ROUNDING, atol=0)] = key
        for key in side:
            is_held = is_on & (reason == key)
            gains[key] = gains.get(key, 0.0) + np.abs(worth - price)[is_held] @ bound[is_held]
    reason[on_floor & (limits.floor == 0)] = "below the price"
    binding = {key: _EASING * float(gain) for key, gain in gains.items() if gain > 0}
    return price, reason.astype(str), binding
