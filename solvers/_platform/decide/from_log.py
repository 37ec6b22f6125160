"""Make one period's plan from the ranker's log.

A view is worth its revenue plus μ times its chance of a follow, where μ is the costate of the
creator's followers. `best_boosts` wins the most of that.

The rates that chose the boosts overstate what these win, since they favour whoever was lucky. So
the promise is cross-fitted: boosts are found again from each half of the viewers, and valued on the
follows of the other half.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.tables.identity import Directory
from jaxalloc._limits import Limits
from jaxalloc._problem import Problem, each
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.decide.boosts import BoostProblem, Boosts, best_boosts
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.decide.decision import Decision, last_ratios
from jaxalloc.solvers._platform.decide.grounds import Grounds, break_even, rates_at_the_cut
from jaxalloc.solvers._platform.decide.promise import (
    PROMISE_ERROR,
    check_sign,
    is_worth_moving,
    normal_draws,
    promise,
)
from jaxalloc.solvers._platform.decide.room import (
    Room,
    reasons_for,
    room_of,
    steadied,
    with_holdout,
)
from jaxalloc.solvers._platform.decide.rules import Ruled
from jaxalloc.solvers._platform.decide.trade import EngagementTrade, sampled
from jaxalloc.solvers._platform.decide.worth import growth_of
from jaxalloc.solvers._platform.evidence.days import CELL_WIDTH, ServedLog, in_cells
from jaxalloc.solvers._platform.evidence.gather import PlanEvidence
from jaxalloc.solvers._platform.evidence.logs import LoggedDays, Margins
from jaxalloc.solvers._platform.evidence.rates import Rates
from jaxalloc.solvers._platform.ranker.candidates import Candidates
from jaxalloc.solvers._platform.ranker.scales import score_scales

# Boosts are found on the requests of so many last days, as usual traffic is.
_RECENT_DAYS = 28
# Beside its views in the log a creator counts its forecast share of one view a creator, within this
# range. So one who happens to have none there still has a usual share.
_PRIOR_VIEWS = (0.01, 2.0)
# While plans are losing, a creator's range of ratios shrinks to this power of itself.
_SHRINKAGE = 0.25
# Above this part of the views, creators outside the history are worth a warning.
_MANY_STRANGERS = 0.1
_EASING = 0.01


@dataclass(frozen=True)
class Requests:
    """The recent requests of a log, with creators numbered as in the problem.

    Attributes:
        usual: the views that they give each creator with no boosts, and lastly all others.
        prior: the views that each is taken to have beside those.
        in_rates: the number of each creator in the rates.
        is_candidate: whether each is one in the log.
    """

    candidates: Candidates
    usual: np.ndarray
    prior: np.ndarray
    in_rates: np.ndarray
    is_candidate: np.ndarray


class _Estimate(NamedTuple):
    """A gain for each usual view, and its standard error."""

    value: float
    error: float


def recent_requests(
    served: ServedLog, logged: LoggedDays, problem: Problem, creators: Directory, notices: Notices
) -> Requests:
    """Match a log's creators with the problem's, and keep its last four weeks."""
    log, size = served.log, len(creators)
    assert served.candidates is not None
    found = creators.find(log.creators.names, log.creators.ids)
    if (found < 0).all():
        raise InputError(
            f"{log.source}: has none of the history's creators, such as {creators.names[0]!r}, but "
            f"{log.creators.names[0]!r}. Use the same ids or names in both."
        )
    place = np.where(found >= 0, found, size).astype(np.int32)
    last_day = max(day.header.last for day in logged.days) // 1
    is_recent = served.day > min(last_day, served.day.max()) - _RECENT_DAYS
    parts = []
    for part in served.candidates.parts:
        assert part.block.rows is not None
        is_kept = is_recent[log.rows["request"][part.block.rows[:, 0]]]
        if is_kept.any():
            kept = part if is_kept.all() else part.of(is_kept)
            parts.append(
                kept._replace(block=kept.block._replace(creators=place[kept.block.creators]))
            )
    views = served.usual.filter(is_recent[served.usual["request"]])
    usual = np.bincount(place[views["creator"]], views["views"], size + 1)
    if usual[-1] > _MANY_STRANGERS * usual.sum():
        notices.add(
            "log_strangers",
            f"{log.source}: {100 * usual[-1] / usual.sum():.0f} % of its views go to creators who "
            f"are not in the history, such as {log.creators.names[found.argmin()]!r}. They get no "
            "boost. Export them too.",
        )
    forecast = np.asarray(problem.usual_traffic)
    return Requests(
        candidates=Candidates(tuple(parts), size, served.candidates.has_positions),
        usual=usual,
        prior=(size * forecast / forecast.sum()).clip(*_PRIOR_VIEWS),
        in_rates=np.append(logged.places_of(creators), len(logged.creators)),
        is_candidate=np.isin(np.arange(size), found),
    )


def with_usual_of(
    problem: Problem, requests: Requests, margins: Margins, has_revenue: bool
) -> Problem:
    """The problem with the log's usual shares, and its revenue if the history has none."""
    views = requests.usual[:-1] + requests.prior
    changes = {
        "usual_traffic": float(problem.traffic) * views / views.sum(),
        # Whoever is a candidate has not left.
        "max_share": np.where(requests.is_candidate, 1.0, each(problem, "max_share")),
    }
    if not has_revenue and "revenue" in margins.rates and margins.rates["revenue"].mean > 0:
        zeros = np.zeros(problem.size)
        capability = margins.rates["revenue"].at(requests.in_rates[:-1], zeros, zeros, 0)
        # Followers per view are pρ, and stay as they were fitted.
        direct = np.asarray(each(problem, "conversion")) * np.asarray(problem.capability)
        changes |= {"capability": capability, "conversion": direct / capability}
    return problem.replace(**changes)


def decide_from_log(
    ruled: Ruled,
    requests: Requests,
    margins: Margins,
    evidence: PlanEvidence,
    choices: PlanChoices,
    has_revenue: bool,
    notices: Notices,
) -> Decision:
    """The boosts for the coming period."""
    problem = ruled.problem
    growth = growth_of(problem)
    usual = choices.period * np.asarray(problem.usual_traffic)
    free, _ = room_of(problem, usual)
    is_held = ruled.is_held & free.allows_usual
    # Nothing is known of a creator who was never shown, so it is left as the ranker treats it.
    is_unknown = (requests.in_rates[:-1] == requests.in_rates[-1]) & free.allows_usual
    held = with_holdout(free, is_held)
    known = held.pinned(is_unknown, 1.0)
    known = known if known.is_feasible else held
    steady = steadied(known, last_ratios(evidence, problem.size), choices.max_change, notices)
    room = _shrunk(steady, notices) if evidence.is_losing else steady

    booster = _Booster(requests, np.asarray(problem.capability), growth.follower_value, choices)
    found = booster.boosts(margins.rates, room.limits)
    first_rate, last_rate = (
        rates_at_the_cut(requests.candidates, one, margins.rates["followed"], requests.in_rates)
        for one in (np.zeros_like(found.boosts), found.boosts)
    )
    changes = booster.changes(found.boosts)
    halves = [
        booster.boosts(rates, room.limits, half).boosts for half, rates in enumerate(margins.halves)
    ]
    gains = _cross_fitted(booster, changes, halves, margins)

    least = room.nearest_to_usual()
    over_least = booster.worth(margins.rates, changes)
    is_forced = (least != 1).any()
    fallback = found._replace(boosts=np.zeros_like(found.boosts), shares=room.limits.usual)
    if is_forced:
        fallback = booster.boosts(
            margins.rates, room.pinned(np.full(len(least), True), least).limits
        )
        over_least -= booster.worth(margins.rates, booster.changes(fallback.boosts))
    # What the rates overstate is put down to follows, which are the scarcest of the outcomes.
    value = float(np.average(growth.follower_value, weights=usual))
    overstated = (
        booster.predicted(margins.rates["followed"], changes).sum() - gains["followed"].value
    )
    gain, noise = over_least - value * overstated, value * gains["followed"].error
    is_moving = is_worth_moving(gain, noise, notices)
    if not is_moving:
        found = found._replace(boosts=fallback.boosts, shares=fallback.shares)
        changes = booster.changes(found.boosts)
        gains = {
            name: _Estimate(float(booster.predicted(rates, changes).sum()), 0.0)
            for name, rates in margins.rates.items()
        }

    total = float(usual.sum())
    extra = {
        name: promise(
            total * normal_draws(*gain), evidence.fulfilment if name == "followed" else []
        )
        for name, gain in gains.items()
    }
    check_sign(extra["followed"], has_revenue and is_moving and not is_forced, notices)
    predicted = booster.predicted(margins.rates["followed"], changes)[:-1]
    if predicted.sum():
        predicted *= gains["followed"].value / predicted.sum()

    ratios = (found.shares / room.limits.usual).clip(room.floor, room.cap)
    rooms = (held, steady, room)
    price, reason, limit_prices = reasons_for(problem, rooms, ratios, found.worth, found.prices)
    is_unchanged = (reason == "at the price") & (not is_moving)
    reason = np.select(
        [is_held, is_unknown, is_unchanged], ["holdout", "no usual traffic", "no gain"], reason
    )
    usual_outcomes = {name: total * _usual_rate(margins, name) for name in margins.rates}
    if found.engagement_price:
        # Easing a limit of 0 by a part of itself would ease nothing.
        eased = _EASING * usual_outcomes["engagement"]
        limit_prices["max_engagement_lost"] = found.engagement_price * eased
    boosts = np.where(is_unknown & (ratios == 1), 0.0, found.boosts[:-1])
    even = break_even(last_rate, found.worth - price, growth.follower_value)
    grounds = Grounds(
        rate=np.where(is_unknown, np.nan, first_rate),
        break_even=np.where(is_unknown, np.nan, even),
        trade=booster.trade(margins, room.limits, total) if is_moving else None,
    )
    return Decision(
        usual=usual,
        traffic=ratios * usual,
        proposed=ratios * usual,
        is_held=is_held,
        arm=np.full(problem.size, np.nan),
        usual_won=usual * growth.rate,
        usual_lost=growth.lost * choices.period,
        predicted=total * predicted,
        follower_value=growth.follower_value,
        extra=extra,
        usual_outcomes=usual_outcomes,
        worth=found.worth,
        price=price,
        reason=reason.astype(str),
        limit_prices=limit_prices,
        grounds=grounds,
        boost=boosts,
    )


@dataclass(frozen=True)
class _Booster:
    """Finds and values boosts on some requests, under any rates."""

    requests: Requests
    capability: np.ndarray
    follower_value: np.ndarray
    choices: PlanChoices

    def boosts(self, rates: dict[str, Rates], limits: Limits, half: int | None = None) -> Boosts:
        """The best boosts. Those of a half serve only the promise, so half the requests will do."""
        candidates = self.requests.candidates
        gap, bound = score_scales(candidates.log)
        if not gap > 0:
            raise InputError(
                "No request in the log has candidates beyond those shown with scores that differ, "
                "so it does not show what a boost does. Log the ranker's own scores."
            )
        parts = candidates.parts
        if half is not None:
            parts = tuple(part.of(slice(half, None, 2)) for part in parts)
            parts = tuple(part for part in parts if len(part.level)) or candidates.parts
        allowed = self.choices.rules.values.get("max_engagement_lost")
        is_limited = allowed is not None and "engagement" in rates and rates["engagement"].mean > 0

        def values(creator: np.ndarray, level: np.ndarray, margin: np.ndarray) -> np.ndarray:
            # A swap adds or takes a view in the last slot.
            at = (self.requests.in_rates[creator], level, margin, -1)
            found = [self._worth_at(rates, creator, at)]
            found += [rates["engagement"].at(*at)] if is_limited else []
            return np.array(found, np.float32)

        everyone = np.arange(candidates.size + 1)
        typical = values(everyone, np.zeros(len(everyone)), np.zeros(len(everyone))).astype(float)
        weights = self.requests.usual / self.requests.usual.sum()
        spread = np.sqrt(weights @ (typical[0] - weights @ typical[0]) ** 2)
        of_follows = np.average(self.follower_value, weights=limits.usual) * rates["followed"].mean
        problem = BoostProblem(
            log=replace(candidates, parts=parts).log,
            values=[values(part.block.creators, part.level, part.margin) for part in parts],
            typical=typical,
            scale=float(np.hypot(of_follows, spread) or self.capability.mean()),
            gap=gap,
            bound=bound,
            prior=self.requests.prior,
            limits=limits,
            max_engagement_lost=allowed if is_limited else None,
        )
        return best_boosts(problem)

    def changes(self, boosts: np.ndarray) -> pl.DataFrame:
        """The views that boosts add and displace, for each usual view.

        `place` is the creator's number in the problem, and `creator` that in the rates.
        """
        candidates = self.requests.candidates
        changes = candidates.changes(boosts[part.block.creators] for part in candidates.parts)
        return changes.with_columns(
            pl.col("views") / self.requests.usual[:-1].sum(),
            place="creator",
            creator=self.requests.in_rates[changes["creator"]],
        )

    def predicted(self, rates: Rates, changes: pl.DataFrame) -> np.ndarray:
        """Each creator's gain in one outcome, and lastly that of all others."""
        return np.bincount(changes["place"], rates.of(changes), len(self.requests.usual)).astype(
            float
        )

    def worth(self, rates: dict[str, Rates], changes: pl.DataFrame) -> float:
        """The gain in worth."""
        at = tuple(changes[key].to_numpy() for key in ("creator", "level", "margin", "slot"))
        return float(
            changes["views"].to_numpy() @ self._worth_at(rates, changes["place"].to_numpy(), at)
        )

    def trade(self, margins: Margins, limits: Limits, views: float) -> EngagementTrade | None:
        """The trade of followers against engagement, if the log has any."""
        if "engagement" not in margins.rates or not margins.rates["engagement"].mean > 0:
            return None
        candidates, part = sampled(self.requests.candidates)
        fewer = replace(self.requests, candidates=candidates, usual=part * self.requests.usual)
        return EngagementTrade(
            gains_under=partial(replace(self, requests=fewer)._gains_under, margins.rates, limits),
            chosen=self.choices.rules.values.get("max_engagement_lost"),
            usual_engagement=_usual_rate(margins, "engagement"),
            views=views,
        )

    def _gains_under(
        self, rates: dict[str, Rates], limits: Limits, allowed: float | None
    ) -> np.ndarray:
        rules = replace(self.choices.rules, values={"max_engagement_lost": allowed})  # type: ignore[dict-item]
        booster = replace(self, choices=replace(self.choices, rules=rules))
        changes = self.changes(booster.boosts(rates, limits).boosts)
        return np.array([rates[name].of(changes).sum() for name in ("followed", "engagement")])

    def _worth_at(self, rates: dict[str, Rates], place: np.ndarray, at: tuple) -> np.ndarray:
        """ρ + μ · the chance of a follow. A stranger is taken to be like the median creator."""
        capability, value = (
            np.append(one, np.median(one))[place] for one in (self.capability, self.follower_value)
        )
        revenue = rates["revenue"].at(*at) if "revenue" in rates else capability
        return revenue + value * rates["followed"].at(*at)


def _cross_fitted(
    booster: _Booster, changes: pl.DataFrame, halves: list[np.ndarray], margins: Margins
) -> dict[str, _Estimate]:
    """Each outcome's predicted gain, less what the halves' predictions proved too high."""
    of_halves = [booster.changes(boosts) for boosts in halves]
    gains = {}
    for name, rates in margins.rates.items():
        surprises = [
            _surprise(own, fitted[name], unseen, name)
            for own, fitted, unseen in zip(
                of_halves, margins.halves, margins.cells[::-1], strict=True
            )
        ]
        values, errors = np.transpose(surprises)
        surprise, error = values.mean(), np.linalg.norm(errors) / len(errors)
        predicted = float(booster.predicted(rates, changes).sum())
        # The surprise is noisy itself, so it is shrunk towards none, as far as it could be chance.
        prior = (PROMISE_ERROR * predicted) ** 2
        weight = prior / (prior + error**2) if prior else 0.0
        gains[name] = _Estimate(value=float(predicted + weight * surprise), error=float(error))
    return gains


def _surprise(changes: pl.DataFrame, rates: Rates, unseen: pl.DataFrame, outcome: str) -> _Estimate:
    """What some changes win on viewers whom the rates did not see, over what the rates predict.

    A creator's residuals count as far as their cells are those in which its views change.
    """
    keys = ["creator", "level", "margin", "slot"]
    is_added = (pl.col("views") > 0).alias("is_added")
    changed = (
        in_cells(changes).group_by(*keys, is_added, maintain_order=True).agg(change=pl.sum("views"))
    )
    changed = changed.with_columns(total=pl.col("change").sum().over("creator", "is_added"))
    cells = unseen.with_columns(
        pl.col("creator").cast(changed["creator"].dtype), expected=rates.of(unseen)
    )
    # Added views lie mostly below the cut, where the log has few. The nearest cells stand for them.
    lifted = pl.col("margin").clip(CELL_WIDTH / 2)
    changed = (
        changed.with_columns(lifted)
        .group_by(*keys, "is_added", maintain_order=True)
        .agg(pl.sum("change"), pl.first("total"))
    )
    cells = (
        cells.with_columns(lifted)
        .group_by(keys, maintain_order=True)
        .agg(pl.sum("views", outcome, "expected"))
    )
    rows = changed.join(cells, keys, maintain_order="left")
    # A cell with few views would give its residual a huge weight, so one view's worth is added.
    relevance = pl.col("change").abs() / (pl.col("views") + 1)
    covered = (relevance * pl.col("views")).sum().over("creator", "is_added")
    rows = rows.with_columns(weight=pl.col("total") * relevance / covered)
    rows = rows.group_by(keys, maintain_order=True).agg(
        pl.sum("weight"), pl.first(outcome, "expected")
    )
    weight, won, expected = (rows[key].to_numpy() for key in ("weight", outcome, "expected"))
    variance = rates.dispersion * weight**2 @ expected
    return _Estimate(value=float(weight @ (won - expected)), error=float(np.sqrt(variance)))


def _usual_rate(margins: Margins, outcome: str) -> float:
    cells = pl.concat(margins.cells)
    return float(cells[outcome].sum()) / float(cells["views"].sum())


def _shrunk(room: Room, notices: Notices) -> Room:
    """The room of a plan after losses. Whatever the rules force stays."""
    notices.add(
        "plans_lost",
        "The holdout shows that recent boosts clearly lost followers, so the new ones are far "
        "smaller. Check that the ranker adds them to the logged scores, and what else has changed.",
    )
    least = room.nearest_to_usual()
    floor = least * (room.floor / least.clip(1e-12)) ** _SHRINKAGE
    cap = least * (room.cap / least.clip(1e-12)) ** _SHRINKAGE
    return replace(room, floor=floor, cap=cap)
