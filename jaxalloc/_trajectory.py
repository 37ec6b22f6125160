"""What `simulate` returns."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Float

from jaxalloc._display import Tabular
from jaxalloc._status import Status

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


class ControlTrajectory(Tabular):
    """What a policy does and earns on a `ControlProblem`.

    Attributes:
        times: when the next two are sampled.
        states: the state at each time.
        shares: the controls at each time.
        npv: the discounted reward, with the terminal reward.
        status: whether the integration succeeded and the shares were feasible.
    """

    times: Float[Array, " times"]
    states: Float[Array, "times states"]
    shares: Float[Array, "times controls"]
    npv: Float[Array, ""]
    status: Status

    def to_frame(self) -> "pl.DataFrame":
        """One row a time, with a column for each control and each state, numbered from 0."""
        import polars as pl

        columns = {"time": np.asarray(self.times)}
        for name, paths in (("control", self.shares), ("state", self.states)):
            columns |= {f"{name}_{place}": path for place, path in enumerate(np.asarray(paths).T)}
        return pl.DataFrame(columns)

    def _headline(self) -> str:
        return f"Trajectory: NPV {float(self.npv):,.8g}"
