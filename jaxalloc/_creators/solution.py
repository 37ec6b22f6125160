"""What a solver returns."""

import abc
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxalloc._core.display import Tabular, creator_frame, leading_rows
from jaxalloc._core.status import Status, status_name
from jaxalloc._creators.flow import usual_npv
from jaxalloc._creators.policy import Policy
from jaxalloc._creators.problem import Numbers, Problem, anonymous
from jaxalloc._creators.revenue import marginal_value, stock

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, slots=True)
class Phase:
    """A stretch of time with one way of allocating.

    Attributes:
        kind: "prioritisation" (all traffic to the most valuable creator), "conditional_reversal"
            (all traffic to launch one who is worth less just now) or "balanced" (a split).
        start: when it begins.
        end: when it ends; infinite for the last phase of an endless problem.
        creator: the entry that is served alone, or that joins the split; `None` if none does.
        served: how many entries share the traffic.
    """

    kind: str
    start: float
    end: float
    creator: int | None
    served: int


class Solution(Tabular):
    """An allocation over time and its worth. Per-creator arrays are in input order.

    Attributes:
        problem: what was solved.
        status: how the solver ended.
        npv: the discounted revenue of `policy`.
        upper_bound: no policy earns more; infinite where no bound is known.
        index: G, each creator's Gittins index; `None` from a solver that does not use it.
        entry_time: when each creator is first served, beyond any floor; infinite for never.
        ceiling: each creator's followers in the long run, or at the horizon.
        policy: the allocation, ready for `simulate`. That splits a type evenly, and so earns less
            than `npv` where the members of a type are launched one by one.
    """

    method: ClassVar[str]

    problem: Problem
    status: Status
    npv: Float[Array, ""]
    upper_bound: eqx.AbstractVar[Float[Array, ""]]
    index: Float[Array, " creators"] | None
    entry_time: eqx.AbstractVar[Float[Array, " creators"]]
    ceiling: eqx.AbstractVar[Float[Array, " creators"]]
    policy: Policy

    @property
    def stock(self) -> Float[Array, ""]:
        """The part of the NPV that today's followers pay whatever the policy."""
        return stock(self.problem)

    @property
    def usual_npv(self) -> Float[Array, ""] | None:
        """The NPV if every creator keeps its usual share; `None` without usual traffic."""
        return None if self.problem.usual_traffic is None else usual_npv(anonymous(self.problem))

    @property
    @abc.abstractmethod
    def phases(self) -> list[Phase]:
        """The phases in order of time. Not available under `jit`."""

    @abc.abstractmethod
    def exposure_at(self, times: Numbers) -> Float[Array, "*times creators"]:
        """x(t): the traffic that each entry has had by each time."""

    @abc.abstractmethod
    def followers_at(self, times: Numbers) -> Float[Array, "*times creators"]:
        """S(t); for a type, the mean over its members."""

    @abc.abstractmethod
    def shares_at(self, times: Numbers) -> Float[Array, "*times creators"]:
        """Each entry's share of the traffic at each time."""

    def marginal_values_at(self, times: Numbers) -> Float[Array, "*times creators"]:
        """Φ(t): what one more unit of traffic is worth to each creator, looking no further."""
        followers = self.followers_at(times)
        rows = followers.reshape(-1, self.problem.size)
        return jax.vmap(lambda row: marginal_value(self.problem, row))(rows).reshape(
            followers.shape
        )

    def to_frame(self) -> "pl.DataFrame":
        """One row a creator: name, followers, index, entry_time (null for never) and ceiling."""
        return creator_frame(
            self.problem,
            followers=self.problem.followers,
            index=self.index,
            entry_time=self.entry_time,
            ceiling=self.ceiling,
        )

    def _printed_frame(self) -> "pl.DataFrame":
        return leading_rows(self.to_frame(), "entry_time", descending=False)

    def _headline(self) -> str:
        return f"Solution by {self.method}, {status_name(self.status)}: NPV {float(self.npv):,.8g}"
