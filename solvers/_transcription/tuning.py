"""The tuning numbers of the mesh, and of an optax optimiser's steps, for either kind of problem.

docs/methods/tuning.md says which of them matter, from the studies `few` and `optax`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class MeshTuning:
    """Where the nodes of a mesh go."""

    # The first mesh is an even grid raised to the power δT, but to no more than this.
    steepest_grading: float = 4.0
    # Every share is taken to jump by this part of itself, so that an interval without any jump
    # still has a price and an error.
    least_jump: float = 1e-4
    # Beside a weight of 1 on the errors, this much of the nodes' density follows the discount
    # alone, slowed by the second number, so that the far future is still resolved.
    by_discount: float = 0.2
    discount_slowing: float = 6
    # And this much follows the old mesh, so that a switch's neighbourhood does not thin out at
    # once.
    by_old_mesh: float = 0.3

    # A plan's period of length L, in units of 1/δ, may lose this part of L² to the mesh.
    period_loss: float = 1e-4


@dataclass(frozen=True)
class DescentTuning:
    """The lengths of an optax optimiser's steps within a round."""

    # The steps grow for this part of a round, and end at the second part of their full length.
    warm_up: float = 0.05
    last_pace: float = 0.01
    # After a step to where the loss is not finite, all later ones are shortened by this factor.
    retreat: float = 0.3


MESH = MeshTuning()
DESCENT = DescentTuning()
