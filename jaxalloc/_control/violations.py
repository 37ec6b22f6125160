"""Measure how far a simulated path breaks the constraints of a `ControlProblem`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._control.problem import (
    STATE_ERROR,
    ControlProblem,
    path_misses,
    path_values,
    state_size,
    terminal_values,
)
from jaxalloc._core.host import xp
from jaxalloc._core.numerics import TINY
from jaxalloc._core.status import Status
from jaxalloc._core.trajectory import Violations

# A constraint counts as broken beyond this fraction of its size. That leaves room for the errors of
# `solve`, which keeps to a hundredth of it, and for those of a loose integration.
ALLOWED_VIOLATION = 1e-4
# The status for each field of `Violations`.
UNMET = (
    Status.infeasible_path_inequality,
    Status.infeasible_terminal_equality,
    Status.infeasible_terminal_inequality,
    Status.infeasible_path_equality,
    Status.infeasible_boundary_equality,
)


class Samples(NamedTuple):
    """A path at some times, and its state at the horizon."""

    times: Float[Array, " times"]
    states: Float[Array, "times states"]
    controls: Float[Array, "times controls"]
    last_state: Float[Array, " states"]


class ConstraintValues(NamedTuple):
    """One number for each constraint, and for a path constraint at each time."""

    path_inequality: Float[Array, "*times paths"]
    terminal_equality: Float[Array, " equalities"]
    terminal_inequality: Float[Array, " inequalities"]
    path_equality: Float[Array, "*times path_equalities"]
    boundary_equality: Float[Array, " boundaries"]

    @staticmethod
    def of(on_the_way: Sequence[Array], at_the_end: Sequence[Array]) -> "ConstraintValues":
        """From what `path_constraints` and `terminal_values` give."""
        (unequal, equal), (at_end, below, between_ends) = on_the_way, at_the_end
        return ConstraintValues(unequal, at_end, below, equal, between_ends)

    @staticmethod
    def on_the_way(path_inequality: Array) -> "ConstraintValues":
        """Path inequalities, and no other constraint."""
        return ConstraintValues.of((path_inequality, path_inequality[:, :0]), [jnp.zeros(0)] * 3)

    def along_path(self, change: Callable[[Any], Any]) -> "ConstraintValues":
        """The same, with a function applied to the rows that path constraints have."""
        return self._replace(
            path_inequality=change(self.path_inequality), path_equality=change(self.path_equality)
        )

    def worst(self) -> Violations:
        """By how much each constraint is broken at worst; 0 if it holds."""
        axes_of_time = tuple(range(self.path_inequality.ndim - 1))
        return Violations(
            path_inequality=self.path_inequality.max(axes_of_time, initial=0.0),
            terminal_equality=xp.abs(self.terminal_equality),
            terminal_inequality=xp.maximum(self.terminal_inequality, 0.0),
            path_equality=xp.abs(self.path_equality).max(axes_of_time, initial=0.0),
            boundary_equality=xp.abs(self.boundary_equality),
        )


def path_constraints(problem: ControlProblem, *point: Array) -> tuple[Array, Array]:
    """The path inequalities and equalities at a time, a state and some controls."""
    return path_values(problem, *point), path_misses(problem, *point)


def constraint_values(problem: ControlProblem, samples: Samples) -> ConstraintValues:
    """The constraints' values, in their own units."""
    on_the_way = jax.vmap(path_constraints, (None, 0, 0, 0))(problem, *samples[:3])
    at_the_end = terminal_values(problem, problem.initial_state, samples.last_state)
    return ConstraintValues.of(on_the_way, at_the_end)


def relative_values(problem: ControlProblem, samples: Samples) -> ConstraintValues:
    """The constraints' values as fractions of their sizes, which have no derivative.

    The size of a constraint g is |g| + |∂g/∂state| · typical state + |∂g/∂controls| · typical
    controls, so the fractions lie between −1 and 1 whatever the units.
    """
    values = constraint_values(problem, samples)
    changes = _typical_changes(*jax.lax.stop_gradient((problem, samples)))

    def relative(value: Array, change: Array) -> Array:
        return value / jax.lax.stop_gradient(jnp.abs(value) + change + TINY)

    return jax.tree.map(relative, values, changes)


def worst_of_each_kind(relative: Violations) -> Float[Array, " kinds"]:
    """The largest entry of each field."""
    return xp.stack([violation.max(initial=0.0) for violation in relative])


def status_under_constraints(status: Status, worst: Float[Array, " kinds"]) -> Status:
    """A status of `converged` gives way to that of the kind of constraint that is broken most."""
    is_broken = (status == Status.converged) & (worst.max() > ALLOWED_VIOLATION)
    for kind, unmet in enumerate(UNMET):
        status = Status.where(is_broken & (jnp.argmax(worst) == kind), unmet, status)
    return status


def _typical_changes(problem: ControlProblem, samples: Samples) -> ConstraintValues:
    """How much each constraint changes if the states and controls change by their typical size."""
    times, states, controls, last_state = samples
    # In endless time a state may grow for ever, and its late values must not excuse early ones.
    is_endless = problem.horizon is None
    weights = jnp.exp(-problem.discount_rate * is_endless * times)[:, None]
    typical_state = jnp.maximum(jnp.abs(weights * states).max(0), STATE_ERROR * state_size(problem))
    typical_controls = jnp.abs(weights * controls).max(0)

    def change(slopes: Array, value: Array, typical: Array) -> Array:
        finite_slopes = jnp.where(jnp.isfinite(slopes), jnp.abs(slopes), 0.0)
        return finite_slopes @ jnp.maximum(jnp.abs(value), typical)

    def on_the_way(time: Array, state: Array, chosen: Array) -> list[Array]:
        slopes = jax.jacfwd(path_constraints, (2, 3))(problem, time, state, chosen)
        return [
            change(by_state, state, typical_state) + change(by_controls, chosen, typical_controls)
            for by_state, by_controls in slopes
        ]

    end_slopes = jax.jacfwd(terminal_values, (1, 2))(problem, problem.initial_state, last_state)
    at_the_end = [
        change(by_first, problem.initial_state, typical_state)
        + change(by_last, last_state, typical_state)
        for by_first, by_last in end_slopes
    ]
    return ConstraintValues.of(jax.vmap(on_the_way)(times, states, controls), at_the_end)
