"""Name the phases of the index policy."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._exact.levels import Levels
from jaxalloc._problem import Problem
from jaxalloc._revenue import marginal_value
from jaxalloc._solution import Phase

_KINDS = np.array(["prioritisation", "conditional_reversal", "balanced"], object)


def list_phases(
    problem: Problem, levels: Levels, spent_before: Float[Array, " slots"]
) -> list[Phase]:
    """Each entry brings a launch, if the creator is before its peak, and then a balance."""
    launch, value = map(np.asarray, _launches_and_values(problem, levels))
    entry, traffic = np.asarray(levels.entry), float(problem.traffic)
    admitted = np.flatnonzero(entry > 0)
    order = admitted[np.argsort(-entry[admitted], kind="stable")]
    creator, hump = np.divmod(order, len(entry) // problem.size)
    served = np.cumsum(hump == 0)

    entered = np.maximum.accumulate(np.asarray(spent_before)[order] / traffic)
    following = np.append(entered[1:], np.inf)
    tied = np.append(np.diff(entry[order]) == 0, False)
    launched = np.where(tied, following, np.minimum(entered + launch[order] / traffic, following))
    leading = (served == 1) & (value[creator[0]] >= value.max())

    def interleaved(launches: np.ndarray | int, balances: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(launches, balances), axis=1).ravel()

    start, end = interleaved(entered, launched), interleaved(launched, following)
    alone = np.where(leading, 0, 1)
    kind = interleaved(alone, np.where(served == 1, alone, 2))
    real = (end > start) & interleaved(launch[order] > 0, ~tied)
    columns = [kind, start, interleaved(creator, creator), interleaved(1, served)]
    kind, start, creator, served = (column[real] for column in columns)
    new = np.append(True, (np.diff(kind) != 0) | (np.diff(creator) != 0))
    end = np.append(start[new][1:], np.inf)
    stored = (_KINDS[kind[new]], start[new], end, creator[new], served[new])
    return list(map(Phase, *(column.tolist() for column in stored)))


@jax.jit
def _launches_and_values(problem: Problem, levels: Levels) -> tuple[Array, Array]:
    launch = jnp.where(levels.launches, levels.curves.exposure(levels.entry), 0.0)
    return launch, marginal_value(problem, problem.followers)
