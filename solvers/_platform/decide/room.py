"""The room that a platform's rules leave for one period's ratios."""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._creators.problem import Problem, limit_fields_in_numpy
from jaxalloc._limits.limits import Limits, limits_of, own_limits
from jaxalloc._limits.pricing import Prices, nearest_shares
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._explain import find_reasons

# Limits that clash by less than this part of all traffic do so through rounding.
_SLACK = 1e-9
_RATIO_DECIMALS = 12
# Where steady change cannot be kept, its factor is raised by this much at a time, so many times.
_EASING = 1.05
_MOST_EASINGS = 100


@dataclass(frozen=True, kw_only=True)
class Room:
    """The limits of the creators who have usual traffic.

    Attributes:
        usual: each one's usual traffic in the period, above zero.
        floor, cap: the least and the largest ratio to ask for.
        total: the traffic to give out.
        joint: any joint limits, in shares of that. Its floors and caps are not read.
    """

    usual: np.ndarray
    floor: np.ndarray
    cap: np.ndarray
    total: float
    joint: Limits | None = None

    @property
    def limits(self) -> Limits:
        """All limits, in shares of the total."""
        usual = self.usual / self.total
        own = {"floor": usual * self.floor, "cap": usual * self.cap, "usual": usual}
        return Limits(**own) if self.joint is None else self.joint._replace(**own)

    @property
    def is_feasible(self) -> bool:
        """Whether any ratios meet the limits."""
        return bool(self.limits.shortfall() <= _SLACK)

    @property
    def allows_usual(self) -> np.ndarray:
        """Whether each creator's own limits let it keep its usual traffic."""
        return (self.floor <= 1) & (self.cap >= 1)

    def pinned(self, rows: np.ndarray, ratios: np.ndarray | float) -> Self:
        """The room in which some creators' ratios are fixed."""
        return replace(
            self, floor=np.where(rows, ratios, self.floor), cap=np.where(rows, ratios, self.cap)
        )

    def nearest_to_usual(self) -> np.ndarray:
        """The ratios that change as little as the rules allow."""
        limits = self.limits
        is_exact = abs(limits.usual.sum() - 1) <= _SLACK
        if self.allows_usual.all() and is_exact and limits.joint_breach(limits.usual) <= _SLACK:
            return np.ones(len(self.usual))
        return (nearest_shares(limits.usual, limits) / limits.usual).clip(self.floor, self.cap)


_Room = TypeVar("_Room", bound=Room)


def room_of(problem: Problem, usual: np.ndarray) -> tuple[Room, np.ndarray]:
    """The room of the creators with usual traffic, and the views that each creator is owed."""
    limits = limits_of(limit_fields_in_numpy(problem), problem.size)
    floor, cap = usual.sum() * limits.floor, usual.sum() * limits.cap
    is_in = usual > 0
    # Rounding in the shares must not close a range that is open, nor open one that is closed.
    room = Room(
        usual=usual[is_in],
        floor=np.round(floor[is_in] / usual[is_in], _RATIO_DECIMALS),
        cap=np.round(cap[is_in] / usual[is_in], _RATIO_DECIMALS),
        total=float(usual.sum() - floor[~is_in].sum()),
        joint=_left_for(is_in, limits) if limits.is_joint else None,
    )
    return room, floor


def with_holdout(room: _Room, is_held: np.ndarray) -> _Room:
    """The room in which some creators keep their usual traffic."""
    held = room.pinned(is_held, 1.0)
    if not held.is_feasible:
        raise InputError(
            "With the holdout at its usual traffic, and creators who have none at what they are "
            "promised, the others' limits cannot be met. Hold out fewer, or widen the limits."
        )
    return held


def steadied(room: _Room, last: np.ndarray, max_change: float, notices: Notices) -> _Room:
    """The room in which ratios stay within a factor of the `last`, as far as other limits let."""
    if max_change == np.inf:
        return room
    for easings in range(_MOST_EASINGS):
        factor = max_change * _EASING**easings
        floor, cap = ((last * one).clip(room.floor, room.cap) for one in (1 / factor, factor))
        steady = replace(room, floor=floor, cap=cap)
        if steady.is_feasible:
            break
    else:
        steady, factor = room, np.inf
    if easings:
        notices.add(
            "rule_not_kept",
            f"No plan can keep max_change = {max_change:g} with the other rules and today's usual "
            f"traffic. This one keeps {factor:.3g}.",
        )
    return steady


def reasons_for(
    problem: Problem,
    rooms: tuple[Room, Room, Room],
    ratios: np.ndarray,
    worth: np.ndarray,
    prices: Prices,
) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
    """The price and the reason of each creator in the room, and the limits' prices.

    The `rooms` are those before steady change, after it, and as the plan had it in the end.
    """
    ruled, steady, final = rooms
    is_in = np.asarray(problem.usual_traffic) > 0
    of_fields = own_limits(limit_fields_in_numpy(problem), problem.size)
    sides = []
    for name, allowed, tightest in zip(("floor", "cap"), of_fields, (np.max, np.min), strict=True):
        own, before, after = (getattr(one.limits, name) for one in (final, ruled, steady))
        bound = tightest(list(allowed.values()), axis=0)
        # A key's share is the room's own, since that may allow for delivery.
        side = {
            key: np.where((one == bound)[is_in], before, np.nan) for key, one in allowed.items()
        }
        side["max_change"] = np.where(after != before, after, np.nan)
        sides.append({key: np.where(own == after, one, np.nan) for key, one in side.items()})
    limits = final.limits
    price, reason, gains = find_reasons(worth, ratios * limits.usual, prices, limits, *sides)
    return price, reason, {key: gain * final.total for key, gain in gains.items()}


def _left_for(is_in: np.ndarray, limits: Limits) -> Limits:
    """What the joint limits leave for some creators once the others have their floors."""
    owed = limits.floor * ~is_in
    left = 1 - owed.sum()
    if limits.max_moved is not None:
        limits = limits._replace(max_moved=max(limits.max_moved - owed.sum(), 0) / left)
    if limits.category is None:
        return limits
    return limits._replace(
        category=limits.category[is_in],
        category_floor=(limits.category_floor - limits.totals(owed)) / left,
        category_cap=(limits.category_cap - limits.totals(owed)) / left,
    )
