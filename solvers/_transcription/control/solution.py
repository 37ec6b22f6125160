"""What transcription returns for a `ControlProblem`."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxalloc._control import ControlProblem
from jaxalloc._derivatives import held
from jaxalloc._display import Tabular
from jaxalloc._policies.schedule import LinearSchedule, Schedule
from jaxalloc._problem import Numbers
from jaxalloc._simulate import simulate
from jaxalloc._status import Status, status_name
from jaxalloc.solvers._transcription.envelope import NumericResult, refused

if TYPE_CHECKING:
    import polars as pl


class Multipliers(NamedTuple):
    """The NPV gained for each unit by which a constraint is eased, to first order.

    To ease `f ≤ 0` or `f = 0` is to raise its right side. A path inequality has a row for each
    interval, and their sum eases it throughout. Bounds have a row for each side, low and high;
    for shares they are `min_share` and `max_share`.
    """

    path_inequality: Float[Array, "intervals paths"]
    terminal_equality: Float[Array, " equalities"]
    terminal_inequality: Float[Array, " inequalities"]
    control_bounds: Float[Array, "2 controls"]
    horizon_bounds: Float[Array, " 2"]


class Violations(NamedTuple):
    """By how much each constraint is broken at worst, in its own units; 0 if it holds."""

    path_inequality: Float[Array, " paths"]
    terminal_equality: Float[Array, " equalities"]
    terminal_inequality: Float[Array, " inequalities"]


class ControlOptimum(NamedTuple):
    """What a search finds, before diffrax checks it. The fields are as on `ControlSolution`.

    Constant controls have one knot an interval, and linear ones a knot at each of its ends.
    """

    nodes: Float[Array, " intervals+1"]
    controls: Float[Array, "intervals knots controls"]
    costates: Float[Array, "intervals states"]
    switching_values: Float[Array, "intervals controls"]
    optimality_gap: Float[Array, ""]
    multipliers: Multipliers
    shortfall: Float[Array, ""]
    steps: Int[Array, ""]


class ControlSolution(Tabular, NumericResult):
    """A local optimum of a `ControlProblem`. Arrays have a row for each of `policy.times`.

    Attributes:
        problem: what was solved.
        status: how the solver ended.
        npv: the discounted reward of `policy`, with the terminal reward.
        upper_bound: infinite, since no bound is known for general dynamics.
        policy: the controls over time, ready for `simulate`.
        states: the state as each interval begins.
        costates: what one more unit of each state is worth then, in the money of that time.
        switching_values: the Hamiltonian's derivative in each control, in each interval.
        optimality_gap: the most that other controls gain to first order, as a fraction of `npv`.
        estimated_shortfall: the estimated loss to the mesh, as the same fraction.
        steps: how many steps the optimiser took.
        horizon: the final time, which the solver chose if it was free; infinite in endless time.
        multipliers: what each constraint costs.
        violations: by how much each is broken, between the nodes too, as diffrax integrates it.
        violation: the worst of those, as a fraction of its constraint's typical size.
    """

    method: ClassVar[str] = "transcription"

    problem: ControlProblem
    status: Status
    npv: Float[Array, ""]
    upper_bound: Float[Array, ""]
    policy: Schedule | LinearSchedule
    states: Float[Array, "intervals states"]
    costates: Float[Array, "intervals states"]
    switching_values: Float[Array, "intervals controls"]
    optimality_gap: Float[Array, ""]
    estimated_shortfall: Float[Array, ""]
    steps: Int[Array, ""]
    horizon: Float[Array, ""]
    multipliers: Multipliers
    violations: Violations
    violation: Float[Array, ""]

    def controls_at(self, times: Numbers) -> Float[Array, "*times controls"]:
        """The controls at each time."""
        fixed = held(self)
        controls = fixed.policy(jnp.asarray(times, float), fixed.states[0], fixed.problem)  # type: ignore[arg-type]
        return refused(controls, self.problem)

    def shares_at(self, times: Numbers) -> Float[Array, "*times controls"]:
        """The controls at each time, under their name where they are shares."""
        return self.controls_at(times)

    def states_at(self, times: Numbers) -> Float[Array, "*times states"]:
        """The state at each time."""
        times = jnp.asarray(times, float)
        states = simulate(*held((self.problem, self.policy)), times=times.ravel()).states
        return refused(states.reshape(*times.shape, -1), self.problem)

    def to_frame(self) -> "pl.DataFrame":
        """One row an interval: time, then share_0, share_1, ... and state_0, state_1, ...

        With `control_bounds` the shares' columns are control_0, control_1, ...
        """
        import polars as pl

        columns = {"time": np.asarray(self.policy.times)}
        control = "share" if self.problem.control_bounds is None else "control"
        for name, table in ((control, self.policy.shares), ("state", self.states)):
            columns |= {f"{name}_{place}": cells for place, cells in enumerate(np.asarray(table).T)}
        return pl.DataFrame(columns)

    def _headline(self) -> str:
        return f"Local optimum, {status_name(self.status)}: NPV {float(self.npv):,.8g}"
