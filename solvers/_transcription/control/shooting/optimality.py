"""Test whether trained controls are optimal, by a local duality gap.

Whatever the multipliers, no feasible controls nearby earn more than the augmented Lagrangian's
maximum there. SciPy's L-BFGS looks for that maximum. What it finds is only measured, never kept.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from jaxalloc._control.violations import ConstraintValues
from jaxalloc.solvers._transcription.control.shooting.objective import (
    Probe,
    Shooting,
    evaluate,
)
from jaxalloc.solvers._transcription.control.shooting.tuning import OPTIMALITY
from jaxalloc.solvers._transcription.control.shooting.weights import ControlCourse


class Gaps(NamedTuple):
    """What is left to gain, in the NPV's unit.

    Attributes:
        training: with controls of the same form. Above what is allowed, it is only a lower bound.
        mesh: further, with controls that may bend and jump at every node.
    """

    training: float
    mesh: float


def gaps_of(
    shooting: Shooting, reached: Probe, multipliers: ConstraintValues, allowed: float
) -> Gaps:
    """The gaps of the course that was reached. The mesh's is 0 until training's is allowed."""
    weights = shooting.coding.weights(shooting.problem, reached.course, OPTIMALITY.inset)
    wave = OPTIMALITY.wave * np.cos(np.arange(weights.knots.size) ** 2).reshape(weights.knots.shape)
    weights = weights._replace(knots=weights.knots + wave)
    # Controls that break a constraint a little earn this much by it.
    unearned = abs(float(reached.loss + reached.shot.npv / shooting.scale))

    loss = float(reached.loss)
    least, weights = _lowest(shooting, weights, multipliers, loss - allowed, allowed)
    # A search that does not even find its way back has shown nothing, so that counts as a gap too.
    training = unearned + abs(loss - least)
    if not training <= allowed:
        return Gaps(training=training, mesh=0.0)
    knots = weights.knots.reshape(len(shooting.coding.sources), -1)[shooting.coding.sources]
    weights = weights._replace(knots=knots.reshape(weights.knots.shape))
    freer = shooting._replace(coding=shooting.coding.untied())
    lower, _ = _lowest(freer, weights, multipliers, -np.inf, allowed)
    return Gaps(training=training, mesh=least - lower)


def _lowest(
    shooting: Shooting,
    first: ControlCourse,
    multipliers: ConstraintValues,
    enough: float,
    allowed: float,
) -> tuple[float, ControlCourse]:
    """The least loss found, and its weights. The search ends early below a loss of `enough`."""
    # Each interval's curvature goes with its part of discounted time, which this evens out.
    volumes = shooting.time_weights.reshape(len(first.knots), -1).sum(1)[:, None, None]
    stretch = np.append(np.broadcast_to(volumes**-0.5, first.knots.shape), 1 + 0 * first.free)
    start = np.append(*first)
    least, best = np.inf, first

    def loss_and_gradient(change: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal least, best
        knots, free = np.split(start + stretch * change, [first.knots.size])
        weights = ControlCourse(knots.reshape(first.knots.shape), free)  # type: ignore[arg-type]
        found = evaluate(shooting, weights, multipliers)
        gradient = stretch * np.append(*found.gradient)
        if not np.isfinite(found.loss + gradient.sum()):
            return least + 1, np.zeros_like(change)
        if found.loss < least:
            least, best = float(found.loss), weights
        return float(found.loss), gradient

    def stop_if_enough(_: np.ndarray) -> None:
        if least < enough:
            raise StopIteration

    options = {
        "maxiter": OPTIMALITY.most_steps,
        "maxcor": OPTIMALITY.memory,
        "ftol": OPTIMALITY.least_step * allowed,
        "gtol": 0,
    }
    scipy.optimize.minimize(
        loss_and_gradient,
        np.zeros_like(start),
        jac=True,
        method="L-BFGS-B",
        callback=stop_if_enough,
        options=options,
    )
    return least, best
