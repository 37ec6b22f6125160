"""What a search by collocation aims at, and where it stands between two rounds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxalloc.solvers._transcription.control.collocation.iterate import (
    MeshIterate,
)
from jaxalloc.solvers._transcription.control.collocation.program import (
    Units,
)

# The most that a solution may break a scaled constraint by. At the points it must keep well within
# that, since what lies between them needs the rest.
VIOLATION = 1e-6
VIOLATION_AT_POINTS = VIOLATION / 10


class Targets(NamedTuple):
    """What a search from one start aims at.

    Attributes:
        tolerance: what the shortfall may be.
        accuracy: what the integration's estimated error may be.
        max_steps: the most steps in all.
        sizes: the numbers of intervals to try in turn.
        for_derivatives: whether the solution is being differentiated.
        trial_steps: if not 0, the start is given up unless its first round succeeds in so many.
        rival: the NPV by collocation of an optimum that another start has found, or NaN.
    """

    tolerance: float
    accuracy: float
    max_steps: int
    sizes: tuple[int, ...]
    for_derivatives: bool
    trial_steps: int = 0
    rival: float = np.nan


class CollocationState(NamedTuple):
    """Where the search stands after a round.

    Attributes:
        iterate: the last iterate.
        units: those that it was found in.
        gradient: the Lagrangian's gradient in the controls at each point.
        value: its NPV by collocation.
        scale: what the tolerance is a fraction of.
        shortfall: the estimated loss to the mesh, as that fraction.
        error: the largest of the mesh's errors, as a multiple of what is allowed.
        pieces: into how many pieces each interval should be cut; all 0 to leave the mesh.
        excess: the worst scaled violation at the points.
        overshoot: the most that a path constraint adds to that between the points.
        penalty: the cost of a unit of excess.
        barrier: the first barrier parameter of the next round.
        reach: the most that one step may move a control, in its unit.
        failures: how many rounds have failed.
        rounds: how many in a row have not, with this number of intervals.
        steps: Newton's steps in all.
        solved: whether the last round ended at a local minimum.
        at_saddle: whether it ended at a saddle.
        abandoned: whether the start has failed its trial, or led to the rival optimum again.
        finished: whether more rounds with this number of intervals are of no use.
    """

    iterate: MeshIterate
    units: Units
    gradient: Float[Array, "intervals points controls"]
    value: Float[Array, ""]
    scale: Float[Array, ""]
    shortfall: Float[Array, ""]
    error: Float[Array, ""]
    pieces: Float[Array, " intervals"]
    excess: Float[Array, ""]
    overshoot: Float[Array, ""]
    penalty: Float[Array, ""]
    barrier: Float[Array, ""]
    reach: Float[Array, ""]
    failures: Int[Array, ""]
    rounds: Int[Array, ""]
    steps: Int[Array, ""]
    solved: Bool[Array, ""]
    at_saddle: Bool[Array, ""]
    abandoned: Bool[Array, ""]
    finished: Bool[Array, ""]
