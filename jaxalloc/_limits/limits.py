"""The limits on the shares: each creator's floor and cap, and those that hold for many together."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# A creator's own limits, as pairs of a lower and an upper one.
LIMITS = ("min_share", "max_share", "min_ratio", "max_ratio")
CATEGORY_LIMITS = ("min_category_ratio", "max_category_ratio")
JOINT_LIMITS = ("max_moved", *CATEGORY_LIMITS)
ALL_LIMITS = (*LIMITS, "min_traffic", *JOINT_LIMITS)
# The value that an absent field stands for.
NEUTRAL = {
    "count": 1.0,
    "churn": 0.0,
    "min_share": 0.0,
    "max_share": 1.0,
    "min_ratio": 0.0,
    "max_ratio": np.inf,
    "min_traffic": 0.0,
    "max_moved": 1.0,
    "min_category_ratio": 0.0,
    "max_category_ratio": np.inf,
    "horizon": np.inf,
    "lift": 1.0,
    "diminishing_returns": 0.0,
}
# A creator with no usual traffic is capped as if it had this much of the average creator's.
NEWCOMER = 0.01


class Limits(NamedTuple):
    """What shares that sum to 1 must also meet. The arrays are all NumPy's or all JAX's.

    Attributes:
        floor, cap: each entry's least and largest share.
        usual: its usual share; `None` without joint limits.
        max_moved: the most that `moved` may be.
        category: each entry's category, by number; `None` unless categories have limits.
        category_floor, category_cap: the least and the largest total share of each.
    """

    floor: Any
    cap: Any
    usual: Any = None
    max_moved: Any = None
    category: Any = None
    category_floor: Any = None
    category_cap: Any = None

    @property
    def is_joint(self) -> bool:
        """Whether any limit holds for several creators together."""
        return self.max_moved is not None or self.category is not None

    def moved(self, shares: Any) -> Any:
        """Σ (share − usual)₊, which is ½ Σ |share − usual| since both sum to 1."""
        return ((shares - self.usual) * (shares > self.usual)).sum()

    def totals(self, shares: Any) -> Any:
        """Each category's total."""
        return _totals(shares, self.category, len(self.category_cap))

    def joint_breach(self, shares: Any) -> Any:
        """By how much some shares miss the joint limits; 0 if they meet them."""
        xp = array_module(shares, *self)
        breach = xp.zeros(())
        if self.max_moved is not None:
            breach = xp.maximum(breach, self.moved(shares) - self.max_moved)
        if self.category is not None:
            totals = self.totals(shares)
            outside = xp.maximum(self.category_floor - totals, totals - self.category_cap)
            breach = xp.maximum(breach, outside.max())
        return breach

    def category_range(self) -> tuple[Any, Any]:
        """The least and the largest total of each category, by its own and its creators' limits."""
        xp = array_module(*self)
        least = xp.maximum(self.category_floor, self.totals(self.floor))
        return least, xp.minimum(self.category_cap, self.totals(self.cap))

    def least_moved(self) -> Any:
        """The least traffic that the other limits force to be moved.

        From the shares nearest to usual, raise each category to its least total, and then any until
        all traffic is given out. Every such rise is one above a usual share.
        """
        xp = array_module(*self)
        nearest = xp.clip(self.usual, self.floor, self.cap)
        moved, given_out = self.moved(nearest), nearest.sum()
        if self.category is not None:
            totals = self.totals(nearest)
            allowed = xp.clip(totals, *self.category_range())
            moved, given_out = moved + (allowed - totals).clip(0).sum(), allowed.sum()
        return moved + (1 - given_out).clip(0)

    def shortfall(self) -> Any:
        """By how much of all traffic the limits clash; at most 0 if some shares meet them all."""
        xp = array_module(*self)
        least, most = (self.floor, self.cap) if self.category is None else self.category_range()
        clashes = [(least - most).max(), least.sum() - 1, 1 - most.sum()]
        if self.max_moved is not None:
            clashes.append(self.least_moved() - self.max_moved)
        return xp.stack(clashes).max()


def array_module(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array, and else NumPy, which compiles nothing."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def least_traffic(traffic: Any) -> Any:
    """The platform's lowest rate, at which a promise of views takes its largest share."""
    return traffic[:, 1].min() if traffic.ndim else traffic


def own_limits(fields: Mapping[str, Any], size: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The floors and the caps that a problem's fields put on one member's share, by field."""
    present = {key: value for key, value in fields.items() if value is not None}
    xp = array_module(*present.values())
    count, min_share, max_share, min_ratio, max_ratio, min_traffic = (
        xp.broadcast_to(present.get(key, NEUTRAL[key]), (size,))
        for key in ("count", *LIMITS, "min_traffic")
    )
    floors, caps = {"min_share": min_share}, {"max_share": max_share}
    if "min_ratio" in present or "max_ratio" in present:
        usual = present["usual_traffic"] / (count * present["usual_traffic"]).sum()
        basis = xp.where(usual > 0, usual, NEWCOMER / count.sum())
        # Infinity is kept out of the product, whose derivative it would turn to NaN.
        is_capped = max_ratio < np.inf
        floors["min_ratio"] = min_ratio * usual
        caps["max_ratio"] = xp.where(is_capped, xp.where(is_capped, max_ratio, 0) * basis, 1.0)
    if "min_traffic" in present:
        floors["min_traffic"] = min_traffic / least_traffic(present["traffic"])
        if "max_ratio" in caps:
            # A promise outranks the ratios.
            caps["max_ratio"] = _larger(caps["max_ratio"], floors["min_traffic"])
    return floors, caps


def member_limits(fields: Mapping[str, Any], size: int) -> tuple[Any, Any]:
    """One member's least and largest share, in NumPy unless a field is a JAX array."""
    floors, caps = own_limits(fields, size)
    floor, cap = floors.pop("min_share"), caps.pop("max_share")
    for other in floors.values():
        floor = _larger(other, floor)
    for other in caps.values():
        cap = array_module(other).where(other <= cap, other, cap)
    return floor, cap


def limits_of(fields: Mapping[str, Any], size: int) -> Limits:
    """All limits, from a problem's fields. A type's members are taken together."""
    floor, cap = member_limits(fields, size)
    xp = array_module(*fields.values())
    count = 1.0 if fields.get("count") is None else fields["count"]
    limits = Limits(floor=count * floor, cap=xp.minimum(count * cap, 1.0))
    if all(fields.get(key) is None for key in JOINT_LIMITS):
        return limits
    usual = xp.broadcast_to(count * fields["usual_traffic"], (size,))
    limits = limits._replace(usual=usual / usual.sum(), max_moved=fields.get("max_moved"))
    if all(fields.get(key) is None for key in CATEGORY_LIMITS):
        return limits

    low, high = (
        NEUTRAL[key] if fields.get(key) is None else fields[key] for key in CATEGORY_LIMITS
    )
    categories = fields["category"]
    category = xp.asarray(categories.codes).astype(int)
    totals = _totals(limits.usual, category, len(categories.names))
    # A category with no usual traffic has nothing to be a multiple of, and is not capped.
    is_capped = (high < np.inf) & (totals > 0)
    return limits._replace(
        category=category,
        category_floor=low * totals,
        category_cap=xp.where(is_capped, xp.where(is_capped, high, 0) * totals, 1.0),
    )


def _larger(this: Any, other: Any) -> Any:
    """A maximum whose derivative at a tie is that of `this`, and not half of it."""
    return array_module(this, other).where(this >= other, this, other)


def _totals(values: Any, group: Any, groups: int) -> Any:
    if array_module(values, group) is np:
        return np.bincount(group, values, groups)
    return jax.ops.segment_sum(values, group, groups)
