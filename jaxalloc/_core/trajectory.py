"""What `simulate` returns."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.display import Tabular
from jaxalloc._core.status import Status

if TYPE_CHECKING:
    import polars as pl


class Trajectory(Tabular):
    """What a policy does and earns. The members of a type share its traffic evenly.

    Attributes:
        times: when the next three are sampled.
        followers: S, of one member for a type.
        traffic: each entry's traffic per unit of time.
        exposure: x, each entry's traffic so far.
        ad_revenue: discounted advertising revenue, over the whole horizon.
        follower_revenue: discounted follower revenue, likewise.
        tail_bound: the most by which the revenue after the last integrated time can be off.
        status: whether the integration succeeded and the shares were feasible.
    """

    times: Float[Array, " times"]
    followers: Float[Array, "times creators"]
    traffic: Float[Array, "times creators"]
    exposure: Float[Array, "times creators"]
    ad_revenue: Float[Array, ""]
    follower_revenue: Float[Array, ""]
    tail_bound: Float[Array, ""]
    status: Status

    @property
    def npv(self) -> Float[Array, ""]:
        """All discounted revenue."""
        return self.ad_revenue + self.follower_revenue

    def to_frame(self) -> "pl.DataFrame":
        """One row a time and creator (by position): followers, traffic and exposure."""
        import polars as pl

        times, size = self.followers.shape
        places = {"time": np.repeat(self.times, size), "creator": np.tile(np.arange(size), times)}
        paths = {
            name: np.ravel(getattr(self, name)) for name in ("followers", "traffic", "exposure")
        }
        return pl.DataFrame({name: np.asarray(cells) for name, cells in (places | paths).items()})

    def _headline(self) -> str:
        return (
            f"Trajectory: NPV {float(self.npv):,.8g}, of which {float(self.ad_revenue):,.6g} from "
            f"advertising and {float(self.follower_revenue):,.6g} from followers"
        )


class Violations(NamedTuple):
    """By how much each constraint is broken at worst, in its own units; 0 if it holds.

    Any `state_bounds` follow the path inequalities: first the lows, and then the highs.
    """

    path_inequality: Float[Array, " paths"]
    terminal_equality: Float[Array, " equalities"]
    terminal_inequality: Float[Array, " inequalities"]
    path_equality: Float[Array, " path_equalities"]
    boundary_equality: Float[Array, " boundaries"]


class ControlTrajectory(Tabular):
    """What a policy does and earns on a `ControlProblem`.

    With `diffusion`, `states` and `shares` have a leading axis of random paths.

    Attributes:
        times: when the next two are sampled.
        states: the state at each time.
        shares: the controls at each time.
        npv: the discounted reward, with the terminal reward; with noise, its mean over the paths.
        status: whether the integration succeeded, and the policy kept its limits and constraints.
        violations: by how much each constraint is broken, between `times` too, on the worst path.
        standard_error: of that mean; `None` without noise.
        path_npvs: the NPV of each random path; `None` without noise.
    """

    times: Float[Array, " times"]
    states: Float[Array, "*paths times states"]
    shares: Float[Array, "*paths times controls"]
    npv: Float[Array, ""]
    status: Status
    violations: Violations | None = None
    standard_error: Float[Array, ""] | None = None
    path_npvs: Float[Array, " paths"] | None = None

    def to_frame(self) -> "pl.DataFrame":
        """One row a time, and a path if there is noise. Controls and states are numbered from 0."""
        import polars as pl

        columns = {"time": np.asarray(self.times)}
        if self.standard_error is not None:
            paths = len(self.states)
            path = np.repeat(np.arange(paths), len(self.times))
            columns = {"path": path, "time": np.tile(columns["time"], paths)}
        for name, values in (("control", self.shares), ("state", self.states)):
            by_column = np.asarray(values).reshape(-1, values.shape[-1]).T
            columns |= {f"{name}_{place}": column for place, column in enumerate(by_column)}
        return pl.DataFrame(columns)

    def _headline(self) -> str:
        if self.standard_error is None:
            return f"Trajectory: NPV {float(self.npv):,.8g}"
        return (
            f"Trajectory: mean NPV {float(self.npv):,.6g} over {len(self.states):,} paths, with a "
            f"standard error of {float(self.standard_error):,.2g}"
        )
