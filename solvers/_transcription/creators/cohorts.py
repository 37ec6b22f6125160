"""Members of a type who may be treated differently."""

import warnings

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxalloc._core.checks import is_traced
from jaxalloc._core.errors import InputError
from jaxalloc._creators.problem import Problem, select, unchecked

# The method for few creators solves this many in seconds.
MOST_COHORTS = 256


def split_types(problem: Problem, count: Array) -> tuple[Problem, Int[np.ndarray, " cohorts"]]:
    """The problem with each member listed apart, and each one's entry.

    Where that would be too many, members are grouped in cohorts that split their traffic evenly.
    """
    if is_traced(count):
        raise InputError(
            "Transcription lists the members of a type apart, so it must know `count` before "
            'tracing. Build the problem outside `jit` and close over it, or pass types="even".'
        )
    members = np.broadcast_to(np.asarray(count, int), (problem.size,))
    parts = members
    if members.sum() > max(MOST_COHORTS, problem.size):
        parts = np.maximum(members * (MOST_COHORTS / members.sum()), 1).astype(int)
        warnings.warn(
            f"The {members.sum():,} creators are solved as {parts.sum():,} cohorts, each split "
            "evenly. Serving them one by one may earn more; upper_bound says how much at most.",
            stacklevel=2,
        )
    entry = np.repeat(np.arange(problem.size), parts)
    # Where the members do not divide evenly, a type's first cohorts get one more.
    place = np.arange(len(entry)) - (np.cumsum(parts) - parts)[entry]
    sizes = (members // parts)[entry] + (place < (members % parts)[entry])
    return unchecked(select(problem, entry), count=jnp.asarray(sizes, float)), entry
