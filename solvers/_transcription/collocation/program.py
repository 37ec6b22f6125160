"""A `ControlProblem` on a mesh, as a scaled nonlinear programme.

    minimise cost(z)   subject to   defects(z) = 0   and   rows(z) ≤ 0, or = 0

Time runs from 0 to 1 in fractions of the horizon, which is an unknown if it is free. The user's
functions are only ever differentiated at single points, each of them (controls, state, horizon).
See Betts, *Practical Methods for Optimal Control Using Nonlinear Programming*, chapter 4.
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
from jaxalloc._numerics import discounted_length, mean_decay
from jaxalloc.solvers._transcription.collocation import radau

# Inequalities are eased by this much, which gives an interior to those that leave none.
_EASING = 2e-8


class Unknowns(NamedTuple):
    """The controls at their knots, the states at the collocation points, and a free horizon."""

    controls: Float[Array, "intervals knots controls"]
    states: Float[Array, "intervals stages states"]
    horizon: Float[Array, " free"]


class Rows(NamedTuple):
    """One number for each constraint other than the dynamics."""

    path: Float[Array, "intervals points paths"]
    terminal: Float[Array, " terminals"]
    limits: Float[Array, "intervals knots 2 controls"]
    horizon: Float[Array, "2 free"]


class Sizes(NamedTuple):
    """The unit of each quantity in the programme."""

    unknowns: Unknowns
    cost: Float[Array, ""]
    path: Float[Array, " paths"]
    terminal: Float[Array, " terminals"]


def control_limits(problem: ControlProblem) -> tuple[Array, Array]:
    """The least and the largest value of each control; they are equal if it has no choice."""
    low, high = problem._limits()
    if problem.control_bounds is not None:
        return low, high
    return jnp.where(high.sum() <= 1 + 1e-12, high, low), jnp.where(
        low.sum() >= 1 - 1e-12, low, high
    )


def product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """A batched matrix product that XLA fuses: `@` calls a library for each tiny matrix."""
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def mix(weights: np.ndarray, values: Array) -> Array:
    """Combine the entries along the second axis, with fixed weights."""
    return product(weights, values)


def at_places(start: Array, unknowns: Unknowns, places: np.ndarray | None = None) -> Array:
    """Controls, state and horizon side by side, at some places in each interval, or its points."""
    controls, states, horizon = unknowns
    starts = jnp.concatenate([start[None], states[:-1, -1]])
    states = jnp.concatenate([starts[:, None], states], axis=1)
    if places is not None:
        states = mix(radau.values_at(places), states)
    controls = mix(
        radau.blend(radau.POINTS if places is None else places, controls.shape[1]), controls
    )
    horizon = jnp.broadcast_to(horizon, (*states.shape[:2], len(horizon)))
    return jnp.concatenate([controls, states, horizon], axis=2)


def _parts(problem: ControlProblem, point: Array) -> tuple[Array, Array, Array]:
    controls, state, free = jnp.split(
        point, [problem.controls, problem.controls + len(problem.initial_state)]
    )
    return controls, state, free[0] if len(free) else problem._end()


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


class Program(eqx.Module):
    """The programme on one mesh, whose nodes are fractions of the horizon."""

    problem: ControlProblem
    nodes: Float[Array, " intervals+1"]
    sizes: Sizes

    @property
    def lengths(self) -> Float[Array, " intervals"]:
        return jnp.diff(self.nodes)

    @property
    def quadrature(self) -> Float[Array, "intervals points"]:
        return self.lengths[:, None] * radau.WEIGHTS

    @property
    def volumes(self) -> Float[Array, " intervals"]:
        """Each interval's part of discounted time."""
        rate = self.problem.discount_rate * self.problem._end()
        volumes = jnp.exp(-rate * self.nodes[:-1]) * discounted_length(rate, self.lengths)
        return jnp.maximum(volumes / mean_decay(rate), 1e-30)

    @property
    def limits(self) -> Float[Array, "2 controls"]:
        return jnp.stack(control_limits(self.problem)) / self.sizes.unknowns.controls

    def fractions(self, places: np.ndarray = radau.POINTS) -> Float[Array, "intervals places"]:
        """The time of those places in each interval. Its ends are read from inside, for jumps."""
        return self.nodes[:-1, None] + self.lengths[:, None] * np.clip(places, 1e-10, 1 - 1e-10)

    def points(self, unknowns: Unknowns, places: np.ndarray | None = None) -> Array:
        return at_places(self.problem.initial_state / self.sizes.unknowns.states, unknowns, places)

    def growth(self, unknowns: Unknowns) -> Float[Array, "intervals stages states"]:
        """By what factor each state has outgrown its unit, as it may in endless time."""
        if self.problem.horizon is not None:
            return jnp.ones_like(unknowns.states)
        most = jnp.exp(
            self.problem.discount_rate * self.problem._end() * self.nodes[1:, None, None]
        )
        return jnp.clip(jnp.abs(unknowns.states), 1.0, most)

    def defect_units(self, unknowns: Unknowns) -> Float[Array, "intervals stages states"]:
        """What defects are measured in. Without constraints they harm only the discounted cost.

        Late ones must count for less, since the line search cannot see the cost there.
        """
        if is_constrained(self.problem):
            return self.growth(unknowns)
        decay = self.problem.discount_rate * self.problem._end() * self.nodes[:-1, None, None]
        return jnp.maximum(self.growth(unknowns), jnp.exp(jnp.minimum(decay, CUT_OFF) / 2))

    def running(self, point: Array, fraction: Array) -> Array:
        sizes = self.sizes
        units = jnp.concatenate([sizes.cost[None], sizes.unknowns.states, sizes.path])
        return running(self.problem, point * jnp.concatenate(sizes.unknowns), fraction) / units

    def closing(self, point: Array) -> Array:
        units = jnp.append(self.sizes.cost, self.sizes.terminal)
        return closing(self.problem, point * jnp.concatenate(self.sizes.unknowns)) / units

    def evaluate(self, unknowns: Unknowns) -> tuple[Array, Array, Rows]:
        """The cost, the defects of the dynamics, and the other constraints."""
        problem, points = self.problem, self.points(unknowns)
        along = jax.vmap(jax.vmap(self.running))(points, self.fractions())
        last = self.closing(points[-1, -1])
        first, size = problem.controls, len(problem.initial_state)
        gained = self.quadrature[:, 1:, None] * along[:, 1:, : 1 + size]
        defects = mix(radau.DIFFERENCES, points[..., first : first + size]) - gained[..., 1:]
        span = jnp.zeros((2, 0))
        if problem.horizon_bounds is not None:
            span = jnp.stack(problem.horizon_bounds)[:, None] / self.sizes.unknowns.horizon
        rows = Rows(
            along[..., 1 + size :] - _EASING,
            last[1:] - _EASING * ~self.equalities,
            _outside(unknowns.controls[:, :, None], self.limits),
            _outside(unknowns.horizon, span),
        )
        return gained[..., 0].sum() + last[0], defects, rows

    @property
    def equalities(self) -> np.ndarray:
        """Which terminal rows are equalities."""
        equal, _ = jax.eval_shape(terminal_values, self.problem, self.problem.initial_state)
        return np.arange(len(self.sizes.terminal)) < equal.size

    def directions(self) -> tuple[Array, Array]:
        """A basis of the ways in which the controls may move, and a projection on its kernel."""
        low, high = self.limits
        free = high > low
        if self.problem.control_bounds is not None:
            return jnp.diag(free * 1.0), jnp.diag(~free * 1.0)
        # Shares keep their sum, and each has its range as its unit.
        ranges = free * self.sizes.unknowns.controls
        ranges = ranges / (jnp.linalg.norm(ranges) + 1e-300)
        basis = jnp.diag(free * 1.0) - jnp.outer(ranges, ranges)
        return basis, jnp.eye(len(free)) - basis


SIDES = np.array([[-1.0], [1.0]])


def _outside(values: Array, bounds: Array) -> Array:
    """How far values lie below the first bound and above the second; −1 for an infinite one."""
    finite = jnp.isfinite(bounds)
    return jnp.where(finite, SIDES * (values - jnp.where(finite, bounds, 0.0)), -1.0)
