"""What transcription returns for a `ControlProblem`."""

from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxalloc._control import ControlProblem
from jaxalloc._display import Tabular
from jaxalloc._policies.schedule import Schedule
from jaxalloc._problem import Numbers
from jaxalloc._simulate import simulate
from jaxalloc._status import Status, status_name

if TYPE_CHECKING:
    import polars as pl


class ControlSolution(Tabular):
    """A local optimum of a `ControlProblem`. Arrays have a row for each of `policy.times`.

    Attributes:
        problem: what was solved.
        status: how the solver ended.
        npv: the discounted reward of `policy`, with the terminal reward.
        upper_bound: infinite, since no bound is known for general dynamics.
        policy: the shares over time, ready for `simulate`.
        states: the state as each interval begins.
        costates: what one more unit of each state is worth then, in the money of that time.
        switching_values: the Hamiltonian's derivative in each share, in each interval.
        optimality_gap: the most that any other shares gain to first order, as a fraction of `npv`.
        estimated_shortfall: the estimated loss to the mesh, as the same fraction.
        steps: how many steps the optimiser took.
    """

    method: ClassVar[str] = "transcription"

    problem: ControlProblem
    status: Status
    npv: Float[Array, ""]
    upper_bound: Float[Array, ""]
    policy: Schedule
    states: Float[Array, "intervals states"]
    costates: Float[Array, "intervals states"]
    switching_values: Float[Array, "intervals controls"]
    optimality_gap: Float[Array, ""]
    estimated_shortfall: Float[Array, ""]
    steps: Int[Array, ""]

    def shares_at(self, times: Numbers) -> Float[Array, "*times controls"]:
        """The shares at each time."""
        return self.policy.shares[self.policy._row(times)]

    def states_at(self, times: Numbers) -> Float[Array, "*times states"]:
        """The state at each time."""
        times = jnp.asarray(times, float)
        states = simulate(self.problem, self.policy, times=times.ravel()).states
        return states.reshape(*times.shape, -1)

    def to_frame(self) -> "pl.DataFrame":
        """One row an interval: time, then share_0, share_1, ... and state_0, state_1, ..."""
        import polars as pl

        columns = {"time": np.asarray(self.policy.times)}
        for name, table in (("share", self.policy.shares), ("state", self.states)):
            columns |= {f"{name}_{place}": cells for place, cells in enumerate(np.asarray(table).T)}
        return pl.DataFrame(columns)

    def _headline(self) -> str:
        return f"Local optimum, {status_name(self.status)}: NPV {float(self.npv):,.8g}"
