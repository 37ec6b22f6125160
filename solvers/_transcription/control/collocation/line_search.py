"""The filter line search of Wächter and Biegler (2006), whose symbols the comments use.

A trial point is judged by the pair (θ, φ): its infeasibility and its barrier objective. It must
improve one of the two on the present point, and on every pair in the *filter*, a list of earlier
ones. Near feasibility, a step that promises enough descent must pass Armijo's test on φ instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxalloc.solvers._transcription.control.collocation.barrier import (
    FEASIBLE_ENOUGH,
    BarrierTerms,
)
from jaxalloc.solvers._transcription.control.collocation.program import Program, Unknowns, Values
from jaxalloc.solvers._transcription.control.collocation.tuning import LINE_SEARCH

# The relative rounding of φ. At a feasible point, a change below the second number decides nothing.
_OBJECTIVE_ROUNDING = 1e-13
_TRIFLING_CHANGE = 1e-10


class Line(NamedTuple):
    """A point, and a direction from it.

    Attributes:
        unknowns: the present unknowns.
        slacks: the present slacks and excesses.
        values: the programme's functions there.
        step: the direction of the unknowns.
        slack_step: that of the slacks and excesses.
        slope: φ's derivative in that direction.
        longest: the longest step that keeps the slacks positive.
    """

    unknowns: Unknowns
    slacks: Float[Array, "2 constraints"]
    values: Values
    step: Unknowns
    slack_step: Float[Array, "2 constraints"]
    slope: Float[Array, ""]
    longest: Float[Array, ""]

    def at(self, length: Array) -> tuple[Unknowns, Array]:
        """The unknowns and slacks after a step of some length."""
        moved = jax.tree.map(lambda now, step: now + length * step, self.unknowns, self.step)
        return moved, self.slacks + length * self.slack_step


class TrialStep(NamedTuple):
    """A step's length, the programme's functions after it, and whether it is accepted."""

    length: Float[Array, ""]
    values: Values
    is_accepted: Bool[Array, ""]


def line_search(
    program: Program, terms: BarrierTerms, barrier: Array, line: Line, pairs: Array
) -> tuple[TrialStep, Float[Array, "pairs 2"]]:
    """Halve the longest step until it is accepted. Returns the last trial, and the new filter."""
    defect_units = program.defect_units(line.unknowns)

    def pair_at(values: Values, slacks: Array) -> Array:
        infeasibility = terms.infeasibility(values, slacks, defect_units)
        return jnp.stack([infeasibility, terms.objective(values.cost, slacks, barrier)])

    infeasibility, objective = pair_at(line.values, line.slacks)
    rounding = _OBJECTIVE_ROUNDING * (1 + jnp.abs(objective))
    to_beat = jnp.stack(
        [
            (1 - LINE_SEARCH.infeasibility_margin) * infeasibility,
            objective - LINE_SEARCH.objective_margin * infeasibility + rounding,
        ]
    )

    def must_descend(length: Array) -> Array:
        """The switching condition: whether the promised descent outweighs the infeasibility."""
        descent = length * jnp.maximum(-line.slope, 0.0) ** LINE_SEARCH.descent_exponent
        outweighs = descent > infeasibility**LINE_SEARCH.infeasibility_exponent
        return (infeasibility < LINE_SEARCH.nearly_feasible) & outweighs

    def attempt(last: TrialStep) -> TrialStep:
        length = last.length / 2
        unknowns, slacks = line.at(length)
        values = program.evaluate(unknowns)
        pair = pair_at(values, slacks)
        new_infeasibility, new_objective = pair

        required = objective + LINE_SEARCH.armijo * length * line.slope
        passes_armijo = new_objective <= required + rounding
        improves = jnp.where(must_descend(length), passes_armijo, (pair <= to_beat).any())
        passes_filter = (pair < pairs).any(1).all()
        furthest = LINE_SEARCH.most_infeasibility_rise * jnp.maximum(infeasibility, 1.0)
        stays_near = new_infeasibility < furthest
        is_good = improves & passes_filter & stays_near
        # So near a solution, rounding would decide those tests.
        is_feasible = new_infeasibility < FEASIBLE_ENOUGH
        is_trifling = is_feasible & (jnp.abs(new_objective - objective) < _TRIFLING_CHANGE)
        is_accepted = (is_good | is_trifling) & jnp.isfinite(pair).all()
        return TrialStep(length=length, values=values, is_accepted=is_accepted)

    def goes_on(last: TrialStep) -> Array:
        return ~last.is_accepted & (last.length > line.longest / 2**LINE_SEARCH.halvings)

    untried = TrialStep(
        length=2 * line.longest, values=line.values, is_accepted=jnp.zeros((), bool)
    )
    trial = jax.lax.while_loop(goes_on, attempt, untried)
    with_present = jnp.concatenate([to_beat[None], pairs[:-1]])
    return trial, jnp.where(must_descend(trial.length), pairs, with_present)
