"""A `ControlProblem` on a mesh, as a scaled nonlinear programme.

    minimise cost(z)   subject to   defects(z) = 0   and   constraints(z) ≤ 0, or = 0

The unknowns z are the controls at their knots, the states at the collocation points, and any
`free` horizon and initial state. Time runs from 0 to 1 in fractions of the horizon. In an interval
of length h, with X_0 the state at its start, the defect at collocation point j = 1, ..., s is

    defect_j = Σ_m D_jm X_m − h w_j motion(U_j, X_j, horizon),

with D and w from `radau`. The user's functions are only ever differentiated at single *points*,
each of them the vector (controls, state, free). See Betts, *Practical Methods for Optimal
Control and Estimation Using Nonlinear Programming*, second edition (2010).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxalloc._control.problem import (
    ControlProblem,
    closing_reward,
    is_constrained,
    rates,
    terminal_values,
)
from jaxalloc._control.values import control_limits
from jaxalloc._control.violations import path_constraints
from jaxalloc._core.host import is_on_host, xp
from jaxalloc._core.interface import CUT_OFF
from jaxalloc._core.numerics import TINY, discounted_length, mean_decay
from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.free import (
    final_time,
    first_state,
    free_bounds,
)
from jaxalloc.solvers._transcription.control.nodes import Timing, timing
from jaxalloc.solvers._transcription.control.task import Task

# The sign of a value in its two bounds' constraints, low − value ≤ 0 and value − high ≤ 0.
SIDES = np.array([[-1.0], [1.0]])
# Inequalities are eased by this much, which gives an interior to those that leave none.
_EASING = 2e-8
# An interval's ends are read this fraction of its length inside it, clear of any jump in time.
# In a very short interval that would be lost, so it is also at least this part of the time itself.
_INSET = 1e-10
_ROUNDING = 1e-14
_LARGEST_INSET = 0.01
# An interval's part of discounted time is divided by, and is kept above this.
_LEAST_VOLUME = 1e-30
# A linear control can keep a path equality at only two points an interval. These two are nearly
# those of the two-stage Radau rule, so its misses between them nearly cancel.
_EQUALITY_POINTS = np.isin(np.arange(radau.STAGES + 1), (2, 4))
# A library multiplies matrices with more rows and columns than this faster than fused code does.
_TINY_MATRIX = 8
# The cost of a state that changes by its own size in 1/δ at the cut-off, in the money of that time.
_UNREST = 10.0


class Unknowns(NamedTuple):
    """The controls at their knots, the states at the collocation points, and the `free` rest."""

    controls: Float[Array, "intervals knots controls"]
    states: Float[Array, "intervals stages states"]
    free: Float[Array, " free"]


class Constraints(NamedTuple):
    """One number for each constraint other than the dynamics: its value, multiplier or weight."""

    path: Float[Array, "intervals points paths"]
    terminal: Float[Array, " terminals"]
    control_bounds: Float[Array, "intervals knots 2 controls"]
    free_bounds: Float[Array, "2 free"]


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


class Program(NamedTuple):
    """The programme on one mesh, whose nodes are fractions of the horizon."""

    task: Task
    nodes: Float[Array, " intervals+1"]
    timing: Timing
    end: Float[Array, ""]
    units: Units

    @staticmethod
    def on(task: Task, nodes: Array, free: Array, units: Any = None) -> "Program":
        """The programme for nodes that were placed when the free unknowns had these values."""
        end = task.problem._end()
        return Program(task, nodes, timing(task, nodes, final_time(task.problem, free)), end, units)

    @property
    def problem(self) -> ControlProblem:
        """What is solved."""
        return self.task.problem

    @property
    def lengths(self) -> Float[Array, " intervals"]:
        """Each interval's length, h."""
        return xp.diff(self.nodes)

    @property
    def quadrature(self) -> Float[Array, "intervals points"]:
        """The weight h w_j of each point in an integral over time."""
        return self.lengths[:, None] * radau.WEIGHTS

    @property
    def discount_rate(self) -> Float[Array, ""]:
        """δ per unit fraction of the horizon."""
        return self.problem.discount_rate * self.end

    @property
    def volumes(self) -> Float[Array, " intervals"]:
        """Each interval's part of discounted time."""
        rate = self.discount_rate
        volumes = xp.exp(-rate * self.nodes[:-1]) * discounted_length(rate, self.lengths)
        return xp.maximum(volumes / mean_decay(rate), _LEAST_VOLUME)

    @property
    def limits(self) -> Float[Array, "2 controls"]:
        """The least and the largest value of each control, scaled."""
        return xp.stack(control_limits(self.problem)) / self.units.unknowns.controls

    @property
    def free_limits(self) -> Float[Array, "2 free"]:
        """The least and the largest value of each free unknown, scaled."""
        return free_bounds(self.problem, self.timing.last_break) / self.units.unknowns.free

    @property
    def has_choice(self) -> Bool[Array, " free"]:
        """Which free unknowns are not fixed by equal bounds."""
        low, high = self.free_limits
        return high > low

    @property
    def is_held(self) -> Bool[Array, "points paths"]:
        """At which points each path equality must hold."""
        return self.task.is_path_equality & _EQUALITY_POINTS[:, None]

    @property
    def free_directions(self) -> Float[Array, "controls controls"]:
        """The projection onto the ways in which the scaled controls may move."""
        low, high = self.limits
        is_free = high > low
        if self.problem.control_bounds is not None:
            return xp.diag(is_free * 1.0)
        # Shares keep their sum, and each has its range as its unit.
        normal = is_free * self.units.unknowns.controls
        normal = normal / (xp.linalg.norm(normal) + TINY)
        return xp.diag(is_free * 1.0) - xp.outer(normal, normal)

    def times(self, free: Array) -> Float[Array, " intervals+1"]:
        """The time of each node. The free unknowns are in the user's units."""
        return self.timing.base + self.timing.stretch * final_time(self.problem, free)

    def clocks(self, places: np.ndarray = radau.POINTS) -> Float[Array, "intervals places 2 2"]:
        """For some places in each interval, by default its points, what `running` needs of time.

        That is the matrix which takes (1, horizon) to the time and its rate per unit fraction.
        """
        at_nodes = xp.stack([self.timing.base, self.timing.stretch], axis=1)
        changes = xp.diff(at_nodes, axis=0)[:, None]
        lengths = self.lengths[:, None, None]
        inset = xp.maximum(_INSET, _ROUNDING * self.nodes[1:, None, None] / lengths)
        inset = xp.minimum(inset, _LARGEST_INSET)
        times = at_nodes[:-1, None] + changes * xp.clip(places[:, None], inset, 1 - inset)
        return xp.stack([times, xp.broadcast_to(changes / lengths, times.shape)], axis=2)

    def points(self, unknowns: Unknowns, places: np.ndarray | None = None) -> Array:
        """The scaled (controls, state, free) at some places in each interval, or its points."""
        given = self.problem.initial_state / self.units.unknowns.states
        return at_places(first_state(self.problem, unknowns.free, given), unknowns, places)

    def growth(self, unknowns: Unknowns) -> Float[Array, "intervals stages states"]:
        """By what factor each state has outgrown its unit, as it may in endless time."""
        if self.problem.horizon is not None:
            return xp.ones_like(unknowns.states)
        # A state that grows faster than the discount shrinks has no finite value.
        most = xp.exp(self.discount_rate * self.nodes[1:, None, None])
        return xp.clip(xp.abs(unknowns.states), 1.0, most)

    def defect_units(self, unknowns: Unknowns) -> Float[Array, "intervals stages states"]:
        """What defects are measured in. Without constraints they harm only the discounted cost.

        Late ones must count for less, since the line search cannot see the cost there.
        """
        if is_constrained(self.problem):
            return self.growth(unknowns)
        decay = self.discount_rate * self.nodes[:-1, None, None]
        return xp.maximum(self.growth(unknowns), xp.exp(xp.minimum(decay, CUT_OFF) / 2))

    def running(self, point: Array, clock: Array) -> Array:
        """The function `running`, in the programme's units."""
        units = self.units
        output_units = jnp.concatenate([units.cost[None], units.unknowns.states, units.path])
        point = point * jnp.concatenate(units.unknowns)
        return running(self.problem, point, clock) / output_units

    def closing(self, point: Array) -> Array:
        """The function `closing`, in the programme's units."""
        output_units = jnp.append(self.units.cost, self.units.terminal)
        values = closing(self.problem, point * jnp.concatenate(self.units.unknowns)) / output_units
        if self.problem.horizon is None and self.problem.control_bounds is not None:
            return values + self._unrest(point)
        return values

    def _unrest(self, point: Array) -> Float[Array, ""]:
        """A penalty on the states' relative rates of change where an endless mesh is cut off.

        The last reward is held for ever, which is true only at rest. Without the penalty the last
        controls would use up every stock, and so run into the edge of the functions' domain.
        """
        at = Layout.of(self.problem)
        motion = self.running(point, self.clocks()[-1, -1])[at.motion] / CUT_OFF
        return _UNREST * np.exp(-CUT_OFF) * (motion**2 / (1 + point[at.state] ** 2)).sum()

    def evaluate(self, unknowns: Unknowns) -> Values:
        """The cost, the defects of the dynamics, and the other constraints."""
        problem = self.problem
        at = Layout.of(problem)
        points = self.points(unknowns)
        along = jax.vmap(jax.vmap(self.running))(points, self.clocks())
        at_end = self.closing(points[-1, -1])
        integrated = self.quadrature[:, 1:, None] * along[:, 1:, at.cost_and_motion]
        defects = product(radau.DIFFERENCES, points[..., at.state]) - integrated[..., at.motion]

        constraints = Constraints(
            path=along[..., at.path]
            - _EASING * ~(self.task.is_state_bound | self.task.is_path_equality),
            terminal=at_end[1:] - _EASING * ~self.task.is_equality,
            control_bounds=_outside(unknowns.controls[:, :, None], self.limits),
            free_bounds=_outside(unknowns.free, self.free_limits),
        )
        cost = integrated[..., at.cost].sum() + at_end[0]
        return Values(cost=cost, defects=defects, constraints=constraints)


class Layout(NamedTuple):
    """Where each part lies in a point (the first three) and in the output of `running`."""

    controls: slice
    state: slice
    free: slice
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
            free=slice(controls + states, None),
            cost=0,
            motion=slice(1, 1 + states),
            cost_and_motion=slice(1 + states),
            path=slice(1 + states, None),
        )


@jax.jit
def running(problem: ControlProblem, point: Array, clock: Array) -> Array:
    """Cost and motion per unit fraction of the horizon, and then the path constraints."""
    controls, state, end = _parts(problem, point)
    time, pace = clock[:, 0] + clock[:, 1] * end
    motion, reward = rates(problem, time, state, controls)
    cost = -pace * jnp.exp(-problem.discount_rate * time) * reward
    unequal, equal = path_constraints(problem, time, state, controls)
    return jnp.concatenate([cost[None], pace * motion, equal, unequal])


@jax.jit
def closing(problem: ControlProblem, point: Array) -> Array:
    """The cost at the horizon, and then the terminal and boundary constraints."""
    controls, state, end = _parts(problem, point)
    cost = -closing_reward(problem, end, state, controls)
    first = first_state(problem, point[Layout.of(problem).free])
    return jnp.concatenate([cost[None], *terminal_values(problem, first, state)])


def product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """`left @ right`. Tiny matrices take a form that XLA fuses, which saves a call for each."""
    if is_on_host() or min(left.shape[-2:]) > _TINY_MATRIX:
        return left @ right
    return xp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def is_point(shape: tuple[int, ...], place: int) -> np.ndarray:
    """A mask of the very first point (0) or the very last (−1), for arrays of some shape."""
    mask = np.zeros((*shape[:2], 1), bool)
    mask[place, place] = True
    return mask


def flat(parts: Constraints | Unknowns) -> Array:
    """All their numbers as one vector."""
    return xp.concatenate([xp.ravel(part) for part in parts])


def at_places(initial_state: Array, unknowns: Unknowns, places: np.ndarray | None = None) -> Array:
    """Controls, state and free unknowns side by side, at some places or the points of intervals."""
    controls, states, free = unknowns
    starts = xp.concatenate([initial_state[None], states[:-1, -1]])
    states = xp.concatenate([starts[:, None], states], axis=1)
    if places is None:
        places = radau.POINTS
    else:
        states = product(radau.values_at(places), states)
    controls = product(radau.knot_weights(places, controls.shape[1]), controls)
    free = xp.broadcast_to(free, (*states.shape[:2], len(free)))
    return xp.concatenate([controls, states, free], axis=2)


def _parts(problem: ControlProblem, point: Array) -> tuple[Array, Array, Array]:
    """A point's controls, state and horizon, which is the problem's unless it is free."""
    at = Layout.of(problem)
    return point[at.controls], point[at.state], final_time(problem, point[at.free])


def _outside(values: Array, bounds: Array) -> Array:
    """How far values lie below the first bound and above the second; −1 for an infinite one."""
    is_finite = xp.isfinite(bounds)
    return xp.where(is_finite, SIDES * (values - xp.where(is_finite, bounds, 0.0)), -1.0)
