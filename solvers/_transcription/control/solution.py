"""What transcription returns for a `ControlProblem`."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxalloc._control.problem import STATE_ERROR, ControlProblem, rates
from jaxalloc._core.checks import as_numbers, is_staged, is_traced
from jaxalloc._core.derivatives import held, tangent, warning_if_differentiated
from jaxalloc._core.display import Tabular
from jaxalloc._core.errors import InputError
from jaxalloc._core.host import xp
from jaxalloc._core.status import Status, status_name
from jaxalloc._core.trajectory import Violations
from jaxalloc._creators.problem import Numbers
from jaxalloc._policies.schedule import LinearSchedule, Schedule
from jaxalloc.solvers._transcription.control.curves import (
    Polynomials,
    has_switch,
    smoothed_controls,
    states_on,
)
from jaxalloc.solvers._transcription.envelope import NumericResult

if TYPE_CHECKING:
    import polars as pl

_SWITCH = (
    "A control of this solution jumps, and the time of the jump moves with the problem. There the "
    "controls' derivative is an impulse, which values at single times miss. The states, the "
    "horizon and the npv include it."
)
_KINK = (
    "A constraint of this solution is just about to bind, so the controls, the states and the "
    "horizon have a kink here. Their derivative lies between those of its two sides."
)
# `states_at` integrates to so many times at once, with this tolerance and at most these steps.
_TIMES_AT_ONCE = 64
_TOLERANCE = 1e-10
_MAX_STEPS = 2**12
# These have their derivatives from the optimality conditions.
_IMPLICIT_FIELDS = ("policy", "states", "horizon", "_curves")


class Multipliers(NamedTuple):
    """The NPV gained for each unit by which a constraint is eased, to first order.

    To ease `f ≤ 0` or `f = 0` is to raise its right side. A path constraint has a row for each
    interval, and their sum eases it throughout. Bounds have a row for each side, low and high;
    for shares they are `min_share` and `max_share`. Any `state_bounds` follow the path
    inequalities' own columns: first each state's low side, and then each one's high side.
    """

    path_inequality: Float[Array, "intervals paths"]
    terminal_equality: Float[Array, " equalities"]
    terminal_inequality: Float[Array, " inequalities"]
    control_bounds: Float[Array, "2 controls"]
    horizon_bounds: Float[Array, " 2"]
    path_equality: Float[Array, "intervals path_equalities"]
    boundary_equality: Float[Array, " boundaries"]
    initial_bounds: Float[Array, "2 states"]


class ControlOptimum(NamedTuple):
    """What a search finds, before it is checked. The fields are as on `ControlSolution`.

    Constant controls have one knot an interval, and linear ones a knot at each of its ends.
    `path` holds the states at the start and the collocation points of each interval.
    """

    nodes: Float[Array, " intervals+1"]
    controls: Float[Array, "intervals knots controls"]
    path: Float[Array, "intervals points states"]
    costates: Float[Array, "intervals states"]
    switching_values: Float[Array, "intervals controls"]
    optimality_gap: Float[Array, ""]
    multipliers: Multipliers
    shortfall: Float[Array, ""]
    steps: Int[Array, ""]


class ControlSolution(Tabular, NumericResult):
    """A local optimum of a `ControlProblem`. Arrays have a row for each of `policy.times`.

    `npv`, `policy`, `states`, `horizon`, `controls_at` and `states_at` have derivatives in the
    problem, by implicit differentiation of the optimality conditions.

    Attributes:
        problem: what was solved.
        status: how the solver ended.
        npv: the discounted reward of `policy`, with the terminal reward.
        upper_bound: infinite, since no bound is known for general dynamics.
        policy: the controls over time, ready for `simulate`.
        states: the state as each interval begins. Under `initial_bounds` the first was chosen.
        costates: what one more unit of each state is worth then, in the money of that time.
        switching_values: the Hamiltonian's derivative in each control, in each interval.
        optimality_gap: the most that other controls gain to first order, as a fraction of `npv`.
        estimated_shortfall: the estimated loss to the mesh, as the same fraction.
        steps: how many steps the optimiser took from the start that led here.
        horizon: the final time, which the solver chose if it was free; infinite in endless time.
        multipliers: what each constraint costs.
        violations: by how much each is broken, between the nodes too, when `policy` is integrated.
        violation: the worst of those, as a fraction of its constraint's typical size.
        optima: the NPVs of the different local optima that the starts led to, from the best down,
            and then −∞ for each start that found no other.
        is_stable: whether `policy` keeps to `states` in open loop. If not, the dynamics magnify
            the least error, so the solution was checked interval by interval, and `simulate` of
            `policy` drifts off. To apply it, solve afresh from time to time.
        losses: an optax optimiser's loss at each step: minus the NPV, plus any penalty.
    """

    _refusal: ClassVar[str] = (
        "Of a ControlSolution, `npv` has two derivatives. The controls, the states and the horizon "
        "have one, at a strict maximum that the default optimiser found. Read other results from "
        "`jax.lax.stop_gradient(solution)`."
    )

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
    optima: Float[Array, " starts"]
    is_stable: Bool[Array, ""]
    _curves: Polynomials = eqx.field(repr=False)
    _has_kink: Bool[Array, ""] = eqx.field(repr=False)
    losses: Float[Array, " steps"] | None = None

    @property
    def method(self) -> str:
        """The method's name: "optax" if an optax optimiser did the training."""
        return "transcription" if self.losses is None else "optax"

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name in _IMPLICIT_FIELDS and is_traced(value):
            return warning_if_differentiated(value, self._has_kink, _KINK)
        return value

    def controls_at(self, times: Numbers) -> Float[Array, "*times controls"]:
        """The controls at each time."""
        times = jnp.asarray(times, float)
        curves = self._curves
        if not is_traced(curves):
            return self.policy(times, None, None)  # type: ignore[arg-type]
        rate, breakpoints = held((self.problem.discount_rate, self.problem.breakpoints))
        switches = has_switch(held(curves), breakpoints, rate)
        smooth = smoothed_controls(warning_if_differentiated(curves, switches, _SWITCH), times)
        return schedule_of(held(curves))(held(times), None, None) + tangent(smooth)  # type: ignore[arg-type]

    def shares_at(self, times: Numbers) -> Float[Array, "*times controls"]:
        """The controls at each time, under their name where they are shares."""
        return self.controls_at(times)

    def states_at(self, times: Numbers) -> Float[Array, "*times states"]:
        """The state at each time."""
        times = as_numbers("times", times)
        if not is_traced(times) and not np.all((times >= 0) & (times < np.inf)):
            raise InputError("times must be finite and zero or more.")
        # Read as attributes, these would warn of derivatives that are not taken here.
        path = held([vars(self)[name] for name in ("problem", "_curves", "states", "is_stable")])
        shape = (*times.shape, len(self.problem.initial_state))
        if is_staged(times, self._curves):
            states = _integrated(*path, held(jnp.ravel(times))).reshape(shape)
            return states + tangent(states_on(self._curves, times))
        # In batches of one size, a new number of times compiles nothing.
        batches = np.resize(times, (times.size // _TIMES_AT_ONCE + 1, _TIMES_AT_ONCE))
        states = jax.device_get([_integrated(*path, batch) for batch in batches])
        return jax.device_put(np.concatenate(states)[: times.size].reshape(shape))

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
        headline = f"Local optimum, {status_name(self.status)}: NPV {float(self.npv):,.8g}"
        count = np.isfinite(self.optima).sum()
        return f"{headline}, the best of {count} different optima" if count > 1 else headline


@jax.jit
def _integrated(
    problem: ControlProblem, curves: Polynomials, at_nodes: Array, is_stable: Array, times: Array
) -> Float[Array, "times states"]:
    """The states by diffrax, each from the node before; or the curves', if unstable or stiff."""
    from jaxalloc._simulation.integrate import integrate  # Loads diffrax.

    policy = schedule_of(curves)
    sizes = jnp.abs(at_nodes).max(0)

    def field(time: Array, state: Array) -> Array:
        return rates(problem, time, state, policy(time, state, problem))[0]  # type: ignore[arg-type]

    def at(time: Array) -> Array:
        row = jnp.searchsorted(curves.nodes[1:-1], time, side="right")
        path, _ = integrate(
            field,
            at_nodes[row],
            jnp.stack([curves.nodes[row], time]),
            rtol=_TOLERANCE,
            atol=_TOLERANCE * STATE_ERROR * jnp.where(sizes > 0, sizes, 1.0),
            is_forward=True,
            max_steps=_MAX_STEPS,
        )
        return path[-1]

    states = jax.vmap(at)(times)
    return jnp.where(is_stable & jnp.isfinite(states), states, states_on(curves, times))


def schedule_of(curves: Polynomials) -> Schedule | LinearSchedule:
    """The controls as a policy."""
    nodes, knots, _ = curves
    if knots.shape[1] == 1:
        return Schedule(nodes[:-1], knots[:, 0])
    return LinearSchedule(times=nodes[:-1], shares=knots[:, 0], ends=knots[:, 1], horizon=nodes[-1])


def solution_of(optimum: ControlOptimum, *, is_endless: bool, **checked: Any) -> ControlSolution:
    """The solution, as yet without its problem. `checked` has the fields that the check gives."""
    curves = Polynomials(nodes=optimum.nodes, controls=optimum.controls, states=optimum.path)
    infinite = xp.full((), xp.inf, float)
    return ControlSolution(
        problem=None,  # type: ignore[arg-type]
        upper_bound=infinite,
        policy=schedule_of(curves),
        costates=optimum.costates,
        switching_values=optimum.switching_values,
        optimality_gap=optimum.optimality_gap,
        estimated_shortfall=optimum.shortfall,
        steps=optimum.steps,
        horizon=infinite if is_endless else optimum.nodes[-1],
        multipliers=optimum.multipliers,
        _curves=curves,
        _has_kink=xp.zeros((), bool),
        **checked,
    )
