"""A `ControlProblem` on a mesh, as a scaled nonlinear programme.

    minimise cost(z)   subject to   defects(z) = 0   and   constraints(z) ≤ 0, or = 0

The unknowns z are the controls at their knots, the states at the collocation points, and the
horizon if it is free. Time runs from 0 to 1 in fractions of the horizon. In an interval of length
h, with X_0 the state at its start, the defect at collocation point j = 1, ..., s is

    defect_j = Σ_m D_jm X_m − h w_j motion(U_j, X_j, horizon),

with D and w from `radau`. The user's functions are only ever differentiated at single *points*,
each of them the vector (controls, state, horizon). See Betts, *Practical Methods for Optimal
Control and Estimation Using Nonlinear Programming*, second edition (2010).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._control import (
    ControlProblem,
    closing_reward,
    is_constrained,
    path_values,
    rates,
    terminal_values,
)
from jaxalloc._interface import CUT_OFF
from jaxalloc._numerics import TINY, discounted_length, mean_decay
from jaxalloc._shares import SUM_ROUNDING
from jaxalloc.solvers._transcription.control.collocation import radau

# The sign of a value in its two bounds' constraints, low − value ≤ 0 and value − high ≤ 0.
SIDES = np.array([[-1.0], [1.0]])
# Inequalities are eased by this much, which gives an interior to those that leave none.
_EASING = 2e-8
# An interval's ends are read this fraction of its length inside it, clear of any jump in time.
_INSET = 1e-10
# An interval's part of discounted time is divided by, and is kept above this.
_LEAST_VOLUME = 1e-30


class Unknowns(NamedTuple):
    """The controls at their knots, the states at the collocation points, and a free horizon."""

    controls: Float[Array, "intervals knots controls"]
    states: Float[Array, "intervals stages states"]
    horizon: Float[Array, " free"]


class Constraints(NamedTuple):
    """One number for each constraint other than the dynamics: its value, multiplier or weight."""

    path: Float[Array, "intervals points paths"]
    terminal: Float[Array, " terminals"]
    control_bounds: Float[Array, "intervals knots 2 controls"]
    horizon_bounds: Float[Array, "2 free"]


class Values(NamedTuple):
    """The programme's functions at some unknowns."""

    cost: Float[Array, ""]
    defects: Float[Array, "intervals stages states"]
    constraints: Constraints


class Variables(NamedTuple):
    """The unknowns, with the multipliers of the defects and those of the other constraints."""

    unknowns: Unknowns
    costates: Float[Array, "intervals stages states"]
    duals: Constraints


class Units(NamedTuple):
    """The unit of each quantity in the programme. `unknowns` has one for each control and state."""

    unknowns: Unknowns
    cost: Float[Array, ""]
    path: Float[Array, " paths"]
    terminal: Float[Array, " terminals"]


class Program(eqx.Module):
    """The programme on one mesh, whose nodes are fractions of the horizon."""

    problem: ControlProblem
    nodes: Float[Array, " intervals+1"]
    units: Units

    @property
    def lengths(self) -> Float[Array, " intervals"]:
        """Each interval's length, h."""
        return jnp.diff(self.nodes)

    @property
    def quadrature(self) -> Float[Array, "intervals points"]:
        """The weight h w_j of each point in an integral over time."""
        return self.lengths[:, None] * radau.WEIGHTS

    @property
    def discount_rate(self) -> Float[Array, ""]:
        """δ per unit fraction of the horizon."""
        return self.problem.discount_rate * self.problem._end()

    @property
    def volumes(self) -> Float[Array, " intervals"]:
        """Each interval's part of discounted time."""
        rate = self.discount_rate
        volumes = jnp.exp(-rate * self.nodes[:-1]) * discounted_length(rate, self.lengths)
        return jnp.maximum(volumes / mean_decay(rate), _LEAST_VOLUME)

    @property
    def limits(self) -> Float[Array, "2 controls"]:
        """The least and the largest value of each control, scaled."""
        return jnp.stack(control_limits(self.problem)) / self.units.unknowns.controls

    @property
    def equalities(self) -> np.ndarray:
        """Which terminal constraints are equalities."""
        equal, _ = jax.eval_shape(terminal_values, self.problem, self.problem.initial_state)
        return np.arange(len(self.units.terminal)) < equal.size

    @property
    def free_directions(self) -> Float[Array, "controls controls"]:
        """The projection onto the ways in which the scaled controls may move."""
        low, high = self.limits
        is_free = high > low
        if self.problem.control_bounds is not None:
            return jnp.diag(is_free * 1.0)
        # Shares keep their sum, and each has its range as its unit.
        normal = is_free * self.units.unknowns.controls
        normal = normal / (jnp.linalg.norm(normal) + TINY)
        return jnp.diag(is_free * 1.0) - jnp.outer(normal, normal)

    def fractions(self, places: np.ndarray = radau.POINTS) -> Float[Array, "intervals places"]:
        """The time of some places in each interval, by default of its points."""
        return self.nodes[:-1, None] + self.lengths[:, None] * np.clip(places, _INSET, 1 - _INSET)

    def points(self, unknowns: Unknowns, places: np.ndarray | None = None) -> Array:
        """The scaled (controls, state, horizon) at some places in each interval, or its points."""
        return at_places(self.problem.initial_state / self.units.unknowns.states, unknowns, places)

    def growth(self, unknowns: Unknowns) -> Float[Array, "intervals stages states"]:
        """By what factor each state has outgrown its unit, as it may in endless time."""
        if self.problem.horizon is not None:
            return jnp.ones_like(unknowns.states)
        # A state that grows faster than the discount shrinks has no finite value.
        most = jnp.exp(self.discount_rate * self.nodes[1:, None, None])
        return jnp.clip(jnp.abs(unknowns.states), 1.0, most)

    def defect_units(self, unknowns: Unknowns) -> Float[Array, "intervals stages states"]:
        """What defects are measured in. Without constraints they harm only the discounted cost.

        Late ones must count for less, since the line search cannot see the cost there.
        """
        if is_constrained(self.problem):
            return self.growth(unknowns)
        decay = self.discount_rate * self.nodes[:-1, None, None]
        return jnp.maximum(self.growth(unknowns), jnp.exp(jnp.minimum(decay, CUT_OFF) / 2))

    def running(self, point: Array, fraction: Array) -> Array:
        """The function `running`, in the programme's units."""
        units = self.units
        output_units = jnp.concatenate([units.cost[None], units.unknowns.states, units.path])
        point = point * jnp.concatenate(units.unknowns)
        return running(self.problem, point, fraction) / output_units

    def closing(self, point: Array) -> Array:
        """The function `closing`, in the programme's units."""
        output_units = jnp.append(self.units.cost, self.units.terminal)
        return closing(self.problem, point * jnp.concatenate(self.units.unknowns)) / output_units

    def evaluate(self, unknowns: Unknowns) -> Values:
        """The cost, the defects of the dynamics, and the other constraints."""
        problem = self.problem
        at = Layout.of(problem)
        points = self.points(unknowns)
        along = jax.vmap(jax.vmap(self.running))(points, self.fractions())
        at_end = self.closing(points[-1, -1])
        integrated = self.quadrature[:, 1:, None] * along[:, 1:, at.cost_and_motion]
        defects = product(radau.DIFFERENCES, points[..., at.state]) - integrated[..., at.motion]

        horizon_bounds = jnp.zeros((2, 0))
        if problem.horizon_bounds is not None:
            horizon_bounds = (
                jnp.stack(problem.horizon_bounds)[:, None] / self.units.unknowns.horizon
            )
        constraints = Constraints(
            path=along[..., at.path] - _EASING,
            terminal=at_end[1:] - _EASING * ~self.equalities,
            control_bounds=_outside(unknowns.controls[:, :, None], self.limits),
            horizon_bounds=_outside(unknowns.horizon, horizon_bounds),
        )
        cost = integrated[..., at.cost].sum() + at_end[0]
        return Values(cost=cost, defects=defects, constraints=constraints)


class Layout(NamedTuple):
    """Where each part lies in a point (the first three) and in the output of `running`."""

    controls: slice
    state: slice
    horizon: slice
    cost: int
    motion: slice
    cost_and_motion: slice
    path: slice

    @staticmethod
    def of(problem: ControlProblem) -> "Layout":
        """The layout for a problem's numbers of controls and states."""
        controls, states = problem.controls, len(problem.initial_state)
        return Layout(
            controls=slice(controls),
            state=slice(controls, controls + states),
            horizon=slice(controls + states, None),
            cost=0,
            motion=slice(1, 1 + states),
            cost_and_motion=slice(1 + states),
            path=slice(1 + states, None),
        )


@jax.jit
def running(problem: ControlProblem, point: Array, fraction: Array) -> Array:
    """Cost and motion per unit fraction of the horizon, and then the path constraints."""
    controls, state, end = _parts(problem, point)
    time = fraction * end
    motion, reward = rates(problem, time, state, controls)
    cost = -end * jnp.exp(-problem.discount_rate * time) * reward
    return jnp.concatenate([cost[None], end * motion, path_values(problem, time, state, controls)])


@jax.jit
def closing(problem: ControlProblem, point: Array) -> Array:
    """The cost at the horizon, and then the terminal equalities and inequalities."""
    controls, state, end = _parts(problem, point)
    cost = -closing_reward(problem, end, state, controls)
    return jnp.concatenate([cost[None], *terminal_values(problem, state)])


def control_limits(problem: ControlProblem) -> tuple[Array, Array]:
    """The least and the largest value of each control; they are equal if it has no choice."""
    low, high = problem._limits()
    if problem.control_bounds is not None:
        return low, high
    all_on_caps = high.sum() <= 1 + SUM_ROUNDING
    all_on_floors = low.sum() >= 1 - SUM_ROUNDING
    return jnp.where(all_on_caps, high, low), jnp.where(all_on_floors, low, high)


def product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """`left @ right`, in a form that XLA fuses. `@` calls a library for each tiny matrix."""
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def flat(parts: Constraints | Unknowns) -> Array:
    """All their numbers as one vector."""
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def at_places(initial_state: Array, unknowns: Unknowns, places: np.ndarray | None = None) -> Array:
    """Controls, state and horizon side by side, at some places in each interval, or its points."""
    controls, states, horizon = unknowns
    starts = jnp.concatenate([initial_state[None], states[:-1, -1]])
    states = jnp.concatenate([starts[:, None], states], axis=1)
    if places is None:
        places = radau.POINTS
    else:
        states = product(radau.values_at(places), states)
    controls = product(radau.knot_weights(places, controls.shape[1]), controls)
    horizon = jnp.broadcast_to(horizon, (*states.shape[:2], len(horizon)))
    return jnp.concatenate([controls, states, horizon], axis=2)


def _parts(problem: ControlProblem, point: Array) -> tuple[Array, Array, Array]:
    """A point's controls, state and horizon, which is the problem's unless it is free."""
    at = Layout.of(problem)
    free = point[at.horizon]
    return point[at.controls], point[at.state], free[0] if len(free) else problem._end()


def _outside(values: Array, bounds: Array) -> Array:
    """How far values lie below the first bound and above the second; −1 for an infinite one."""
    is_finite = jnp.isfinite(bounds)
    return jnp.where(is_finite, SIDES * (values - jnp.where(is_finite, bounds, 0.0)), -1.0)
