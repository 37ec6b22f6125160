"""The barrier problem that the interior-point method solves for each value of μ.

    minimise    cost + Σ penalty · s − μ Σ weight · log(s),   over every slack and excess s
    subject to  defects = 0   and   constraint + slack − excess = 0

The path and terminal constraints are *elastic*: they have an excess, at a cost, so the problem is
always feasible in them, and needs no restoration phase. Bounds on the controls, the states and
the free unknowns have no excess, so they hold at every iterate.

See Gould, Orban and Toint, "An Interior-Point l1-Penalty Method for Nonlinear
Optimization", report RAL-TR-2003-022.

An excess is penalised, and so is the slack of an equality. Arrays of shape (2, constraints) hold
the slacks in their first row and the excesses in their second.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxalloc._core.host import xp
from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.collocation.program import (
    Constraints,
    Program,
    Values,
    flat,
    is_point,
)
from jaxalloc.solvers._transcription.control.collocation.tuning import INTERIOR_POINT

# The signs of the slack and of the excess in their constraint's equation.
SIGNS = np.array([[1.0], [-1.0]])
# The rounding that the defects of a whole mesh may sum to.
FEASIBLE = 2e-9
# A solution may be this infeasible, which leaves that rounding a margin.
FEASIBLE_ENOUGH = 10 * FEASIBLE


class BarrierTerms(NamedTuple):
    """For each slack and excess: the weight of its logarithm, or 0 if unused; and its penalty."""

    weights: Float[Array, "2 constraints"]
    penalties: Float[Array, "2 constraints"]

    @property
    def is_used(self) -> Bool[Array, "2 constraints"]:
        """Which slacks and excesses exist."""
        return self.weights > 0

    @property
    def is_elastic(self) -> Bool[Array, " constraints"]:
        """Which constraints have an excess."""
        return self.weights[1] > 0

    @property
    def is_equality(self) -> Bool[Array, " constraints"]:
        """Which constraints pay for their slack too."""
        return self.penalties[0] > 0

    def objective(self, cost: Array, slacks: Array, barrier: Array) -> Float[Array, ""]:
        """The barrier problem's objective."""
        logarithms = self.weights * jnp.log(jnp.where(self.is_used, slacks, 1.0))
        return cost + (self.penalties * slacks - barrier * logarithms).sum()

    def slope(self, slacks: Array, barrier: Array) -> Float[Array, "2 constraints"]:
        """That objective's gradient in the slacks and excesses."""
        return self.penalties - barrier * self.weights / jnp.where(self.is_used, slacks, 1.0)

    def infeasibility(self, values: Values, slacks: Array, defect_units: Array) -> Array:
        """The sum of the defects, plus the worst miss of an elastic constraint's equation."""
        misses = jnp.abs(flat(values.constraints) + (SIGNS * slacks).sum(0))
        worst_miss = jnp.where(self.is_elastic, misses, 0.0).max()
        return jnp.abs(values.defects / defect_units).sum() + worst_miss


def barrier_terms(
    program: Program, knots: int, is_steerable: Array, penalty: Array
) -> BarrierTerms:
    """Weights that make the barrier an integral over discounted time, whatever the mesh.

    `is_steerable` says which path constraints depend on the controls at time 0; the others are
    constants there, and get no barrier.
    """
    volumes = program.volumes[:, None, None]
    points = radau.STAGES + 1
    is_state_bound = program.task.is_state_bound
    has_barrier = xp.ones(len(is_steerable), bool)
    if (state_bounds := program.problem.state_bounds) is not None:
        is_finite = xp.isfinite(xp.concatenate(state_bounds))
        has_barrier = xp.concatenate([has_barrier[: -len(is_finite)], is_finite])
    is_time_zero = is_point((len(volumes), points), 0)
    is_read = xp.where(program.task.is_path_equality, program.is_held, is_steerable | ~is_time_zero)
    path = volumes / points * has_barrier * is_read

    low, high = program.limits
    has_bound = xp.isfinite(program.limits) * (high > low)
    uneven = 1 + INTERIOR_POINT.unevenness * np.cos(np.arange(2 * len(low)) ** 2).reshape(2, -1)
    of_knots = has_bound * uneven * xp.ones((knots, 1, 1)) / knots

    weights = Constraints(
        path=path,
        terminal=xp.ones(len(program.units.terminal)),
        control_bounds=volumes[..., None] * of_knots,
        free_bounds=xp.isfinite(program.free_limits) * program.has_choice * 1.0,
    )
    zeros = Constraints(*(xp.zeros_like(part) for part in weights))
    is_elastic = flat(
        zeros._replace(path=zeros.path + ~is_state_bound, terminal=zeros.terminal + 1)
    )
    is_equality = flat(
        zeros._replace(path=zeros.path + program.is_held, terminal=program.task.is_equality * 1.0)
    )
    return BarrierTerms(
        weights=xp.stack([flat(weights), flat(weights) * is_elastic]),
        penalties=penalty * xp.stack([is_equality, is_elastic]),
    )
