"""The first period of a solution."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.checks import as_numbers, is_traced
from jaxalloc._core.display import Tabular, creator_frame, leading_rows
from jaxalloc._core.errors import InputError
from jaxalloc._core.status import Status
from jaxalloc._creators.flow import under_usual_traffic
from jaxalloc._creators.problem import Problem, anonymous, usual_shares
from jaxalloc._creators.solution import Solution

if TYPE_CHECKING:
    import polars as pl


class Plan(Tabular):
    """The optimal allocation of one period. Per-creator arrays are in input order.

    Attributes:
        problem: what was planned for.
        period: Δ, the length of the period.
        traffic: each entry's traffic in the period; it sums to the platform's.
        followers_after: its followers at the end; for a type, the mean over its members.
        status: how the solver ended.
        method: the algorithm's name, such as "index" or "transcription".
        solution: the whole schedule, if the algorithm had to find it: the next plan's `warm_start`.
    """

    problem: Problem
    period: Float[Array, ""]
    traffic: Float[Array, " creators"]
    followers_after: Float[Array, " creators"]
    status: Status
    method: str = eqx.field(static=True)
    solution: Solution | None = None
    _npv: Float[Array, ""] | None = None  # of the whole schedule, where only that is kept
    _worth: Float[Array, " creators"] | None = None  # likewise, the period's mean switching values

    @property
    def npv(self) -> Float[Array, ""] | None:
        """The NPV of the whole schedule that begins with this plan, if the algorithm found it."""
        return self._npv if self.solution is None else self.solution.npv

    @property
    def share(self) -> Float[Array, " creators"]:
        """Each entry's part of the period's traffic; all zero in a period that has none."""
        total = self.traffic.sum(axis=-1, keepdims=True)
        return self.traffic / (total + (total == 0))

    @property
    def usual_traffic(self) -> Float[Array, " creators"] | None:
        """What each entry's usual share brings in the period; `None` without usual traffic."""
        if self.problem.usual_traffic is None:
            return None
        return self.traffic.sum(axis=-1, keepdims=True) * usual_shares(self.problem)

    @property
    def ratio(self) -> Float[Array, " creators"] | None:
        """Traffic over usual traffic: 1 where both are zero, and infinite for a newcomer."""
        usual = self.usual_traffic
        if usual is None:
            return None
        ratio = self.traffic / jnp.where(usual > 0, usual, 1.0)
        return jnp.where(usual > 0, ratio, jnp.where(self.traffic > 0, jnp.inf, 1.0))

    def to_frame(self) -> "pl.DataFrame":
        """One row a creator: name, traffic, share, followers and followers_after.

        With usual traffic, also usual_traffic and ratio (null for a newcomer).
        """
        plan = dataclasses.replace(self, traffic=jax.device_get(self.traffic))  # Compiles nothing.
        usual = {"usual_traffic": plan.usual_traffic, "ratio": plan.ratio}
        return creator_frame(
            self.problem,
            traffic=self.traffic,
            share=plan.share,
            followers=self.problem.followers,
            followers_after=self.followers_after,
            **{name: column for name, column in usual.items() if column is not None},
        )

    def _printed_frame(self) -> "pl.DataFrame":
        return leading_rows(self.to_frame(), "traffic", descending=True)

    def _headline(self) -> str:
        return f"Plan for a period of {float(self.period):g}, by {self.method}"


def plan_from(solution: Solution, period: Float[Array, ""]) -> Plan:
    """The first period of a solution at hand."""
    traffic, followers = solution.exposure_at(period), solution.followers_at(period)
    return Plan(
        solution.problem, period, traffic, followers, solution.status, solution.method, solution
    )


def usual_plan(best: Plan, usual_npv: float) -> Plan:
    """The plan of the same problem and period that keeps every creator at its usual share."""
    _, followers = under_usual_traffic(anonymous(best.problem), best.period)
    assert best.usual_traffic is not None
    return Plan(
        problem=best.problem,
        period=best.period,
        traffic=best.usual_traffic,
        followers_after=followers,
        status=best.status,
        method=best.method,
        _npv=jnp.asarray(usual_npv),
    )


def checked_period(problem: Problem, given: ArrayLike) -> Float[Array, ""]:
    """The period as an array; it must be positive, and end within the horizon."""
    period = as_numbers("period", given)
    if period.ndim or not (is_traced(period) or 0 < period < np.inf):
        raise InputError(f"period is {given}; give one number above zero, in the problem's units.")
    horizon = problem.horizon
    if horizon is not None and not is_traced(period, horizon) and period > float(horizon):
        raise InputError(f"period is {given}, past the horizon {horizon:g}. Shorten the period.")
    return period
