"""Search from an even split and from a greedy schedule, where churn makes many local optima.

Under churn, word of mouth keeps a large creator large and a small one small. So each set of
creators who are kept large may be a local optimum, and an even split often leads to too few.
"""

import jax
import numpy as np

from jaxalloc._core.checks import is_traced
from jaxalloc._core.numerics import tree_where
from jaxalloc._core.status import Status
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval
from jaxalloc._creators.growth import peak
from jaxalloc._creators.problem import Problem, creators, has_ratios
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.creators.few.optimise import optimise_few
from jaxalloc.solvers._transcription.creators.many.look_ahead import look_ahead
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.creators.tuning import METHOD
from jaxalloc.solvers._transcription.mesh import first_nodes
from jaxalloc.solvers._transcription.optimum import Optimum
from jaxalloc.solvers._transcription.settings import Settings


def needs_two_starts(problem: Problem) -> bool:
    """Whether there may be both churn and word of mouth, with room for a launch."""
    if problem.churn is None or problem.size <= METHOD.most_for_one_start or has_ratios(problem):
        return False
    if problem.growth is not None or is_traced(problem):
        return True
    return bool(np.any(problem.churn * peak(creators(problem)) > 0))


def from_two_starts(model: CreatorModel, settings: Settings, progress: Progress | None) -> Optimum:
    """The optimum from an even split, unless the other has converged and earns clearly more."""

    def in_half(half: int) -> Progress | None:
        if progress is None:
            return None
        return lambda fraction, words: progress((half + fraction) / 2, words)

    even = optimise_few(model, settings, None, in_half(0))
    greedy = optimise_few(model, settings, _greedy_schedule(model), in_half(1))
    margin = settings.tolerance * model.scale(even.value)
    is_better = (greedy.status == Status.converged) & (greedy.value > even.value + margin)
    if is_traced(is_better):
        return tree_where(is_better, greedy, even)
    # The two may have ended on meshes of different sizes.
    return greedy if is_better else even


@jax.jit
def _greedy_schedule(model: CreatorModel) -> tuple[Nodes, PerInterval]:
    """The schedule of `look_ahead`, with some of an even split so that anyone can still rise."""
    nodes = first_nodes(model, METHOD.greedy_intervals)
    greedy = look_ahead(model, nodes).shares
    return nodes, greedy + METHOD.even_part * (model.even_split - greedy)
