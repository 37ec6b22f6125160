"""Find and value boosts on some requests, under any rates of the outcomes."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._limits.limits import Limits
from jaxalloc.solvers._platform.decide.boosts import BoostProblem, Boosts, best_boosts
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.decide.recent import Requests
from jaxalloc.solvers._platform.decide.trade import EngagementTrade, sampled
from jaxalloc.solvers._platform.evidence.logs import Margins
from jaxalloc.solvers._platform.evidence.rates import Rates
from jaxalloc.solvers._platform.ranker.scales import score_scales


@dataclass(frozen=True)
class Booster:
    """`capability` is each creator's ρ, and `follower_value` its μ."""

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
            usual_engagement=margins.usual_rate("engagement"),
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
