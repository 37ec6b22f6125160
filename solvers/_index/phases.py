"""Name the phases of the index policy."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._policies.levels import Levels
from jaxalloc._problem import Problem
from jaxalloc._revenue import marginal_value
from jaxalloc._solution import Phase


def list_phases(
    problem: Problem, levels: Levels, spent_before: Float[Array, " slots"], limit: int | None = None
) -> list[Phase]:
    """The phases in order, or the first `limit` of them.

    Each entry brings a launch, if the creator is before its peak, and then a share in the balance.
    """
    launch, value = map(np.asarray, _launches_and_values(problem, levels))
    entry, traffic = np.asarray(levels.entry), float(problem.traffic)
    admitted = np.flatnonzero(entry > 0)
    order = admitted[np.argsort(-entry[admitted], kind="stable")]
    starts = np.append(np.asarray(spent_before)[order] / traffic, np.inf)
    per_creator = len(entry) // problem.size
    first_is_best = value[order[0] // per_creator] >= value.max()
    phases: list[Phase] = []
    served: set[int] = set()
    for rank, slot in enumerate(order):
        if limit is not None and len(phases) > limit:
            break
        creator = int(slot) // per_creator
        served.add(creator)
        start, following = float(starts[rank]), float(starts[rank + 1])
        tied = rank + 1 < len(order) and entry[order[rank + 1]] == entry[slot]
        launched = following if tied else min(start + float(launch[slot]) / traffic, following)
        if launch[slot] > 0:
            leads = len(served) == 1 and first_is_best
            _add(
                phases,
                "prioritisation" if leads else "conditional_reversal",
                start,
                launched,
                creator,
                1,
            )
        else:
            launched = start
        if not tied:
            kind = "prioritisation" if len(served) == 1 else "balanced"
            _add(phases, kind, launched, following, creator, len(served))
    return phases[:limit]


def _add(
    phases: list[Phase], kind: str, start: float, end: float, creator: int, served: int
) -> None:
    if end <= start:
        return
    if phases and (phases[-1].kind, phases[-1].creator) == (kind, creator):
        start = phases.pop().start
    phases.append(Phase(kind, start, end, creator, served))


@jax.jit
def _launches_and_values(problem: Problem, levels: Levels) -> tuple[Array, Array]:
    launch = jax.numpy.where(levels.launches, levels.curves.exposure(levels.entry), 0.0)
    return launch, marginal_value(problem, problem.followers)
