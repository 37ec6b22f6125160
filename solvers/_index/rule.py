"""The index policy as a rule of thumb, for problems on which it is no longer exact."""

from jaxtyping import Array, Float

from jaxalloc._core.errors import InputError
from jaxalloc._creators.levels import Levels
from jaxalloc._creators.problem import Problem, peak_traffic, unchecked
from jaxalloc._policies.scores import ScorePolicy
from jaxalloc.solvers._index.gittins import gittins_index, index_levels


class IndexRule(ScorePolicy):
    """Serve the highest Gittins index G, worked out as if the base model held from now on.

    A type's members are served alike. It needs the built-in growth law.
    """

    def score(
        self, problem: Problem, followers: Float[Array, " creators"]
    ) -> Float[Array, " creators"]:
        if problem.growth is not None:
            raise InputError("IndexRule needs the built-in growth law. Use solve(problem).policy.")
        rate = peak_traffic(problem)
        return gittins_index(unchecked(problem, followers=followers, traffic=rate, types="even"))

    def _levels(self, problem: Problem) -> Levels:
        return index_levels(unchecked(problem, types="even"))
