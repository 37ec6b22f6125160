"""Tell whether an optimum has a kink in its problem, because a constraint is just about to bind.

The barrier makes each slack times its multiplier tiny. Where the optimum is differentiable, one of
the two is of ordinary size, which is called strict complementarity. At a kink both are small.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxalloc.solvers._transcription.control.collocation.iterate import scaled
from jaxalloc.solvers._transcription.control.collocation.program import Program
from jaxalloc.solvers._transcription.control.collocation.state import CollocationState
from jaxalloc.solvers._transcription.control.task import Task

# A scaled slack or multiplier is small below this: ten times the root of the last barrier's.
_SMALL = 1e-3
# A control always meets its bound with a small multiplier, for a moment. That is a kink only if it
# lasts for this part of discounted time.
_LASTING = 0.2


@jax.jit
def has_kink(task: Task, state: CollocationState) -> Bool[Array, ""]:
    """Whether some inequality holds with equality, and yet has no price."""
    nodes, unknowns, _, _ = state.iterate
    program = Program.on(task, nodes, unknowns.free, state.units)
    unknowns, _, duals = scaled(state.iterate, state.units)
    values = program.evaluate(unknowns).constraints

    def is_weak(value: Array, dual: Array) -> Array:
        return (value > -_SMALL) & (dual < _SMALL)

    # A path constraint that only the given initial state touches is not about to bind, nor is one
    # that a state approaches as its discount vanishes.
    is_weighty = (program.volumes > _SMALL * program.lengths)[:, None]
    highest = values.path[:, -1].max(0, where=is_weighty, initial=-jnp.inf)
    low, high = program.limits
    volumes = program.volumes[:, None, None]
    at_bounds = is_weak(values.control_bounds.max(1), duals.control_bounds.sum(1) / volumes)
    return (
        is_weak(highest, duals.path.sum((0, 1))).any(where=~task.is_path_equality)
        | (is_weak(values.terminal, duals.terminal) & ~task.is_equality).any()
        | is_weak(values.free_bounds, duals.free_bounds).any(where=program.has_choice)
        | (((volumes * at_bounds).sum(0) > _LASTING) & (high > low)).any()
    )
