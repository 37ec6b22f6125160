"""Name the phases of the index policy."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._creators.levels import Levels
from jaxalloc._creators.problem import Problem
from jaxalloc._creators.revenue import marginal_value
from jaxalloc._creators.solution import Phase

_KINDS = np.array(["prioritisation", "conditional_reversal", "balanced"], object)
_PRIORITISATION, _REVERSAL, _BALANCED = range(3)


def list_phases(
    problem: Problem, levels: Levels, spent_before: Float[Array, " slots"]
) -> list[Phase]:
    """The phases in order. Each entry brings a launch, and then a balance; either may be empty."""
    launch, marginal_values = map(np.asarray, _launches_and_values(problem, levels))
    entry = np.asarray(levels.entry)
    traffic = float(problem.traffic)
    admitted = np.flatnonzero(entry > 0)
    order = admitted[np.argsort(-entry[admitted], kind="stable")]
    creator, hump = np.divmod(order, len(entry) // problem.size)
    served = np.cumsum(hump == 0)

    entry_time = np.maximum.accumulate(np.asarray(spent_before)[order] / traffic)
    next_entry_time = np.append(entry_time[1:], np.inf)
    ties_with_next = np.append(np.diff(entry[order]) == 0, False)
    launch_end = np.minimum(entry_time + launch[order] / traffic, next_entry_time)
    launch_end = np.where(ties_with_next, next_entry_time, launch_end)
    is_most_valuable = (served == 1) & (marginal_values[creator[0]] >= marginal_values.max())
    kind_if_alone = np.where(is_most_valuable, _PRIORITISATION, _REVERSAL)

    def interleaved(launches: np.ndarray | int, balances: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(launches, balances), axis=1).ravel()

    start = interleaved(entry_time, launch_end)
    has_length = interleaved(launch_end, next_entry_time) > start
    is_real = has_length & interleaved(launch[order] > 0, ~ties_with_next)
    start = start[is_real]
    kind = interleaved(kind_if_alone, np.where(served == 1, kind_if_alone, _BALANCED))[is_real]
    creator = interleaved(creator, creator)[is_real]
    served = interleaved(1, served)[is_real]

    # A stretch that is like the one before it only lengthens that one.
    is_new = np.append(True, (np.diff(kind) != 0) | (np.diff(creator) != 0))
    end = np.append(start[is_new][1:], np.inf)
    # In the order of `Phase`'s fields. There may be millions, so they are built in bulk.
    columns = (_KINDS[kind[is_new]], start[is_new], end, creator[is_new], served[is_new])
    return list(map(Phase, *(column.tolist() for column in columns)))


@jax.jit
def _launches_and_values(problem: Problem, levels: Levels) -> tuple[Array, Array]:
    launch = jnp.where(levels.launches, levels.curves.exposure(levels.entry), 0.0)
    return launch, marginal_value(problem, problem.followers)
