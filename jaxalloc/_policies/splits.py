"""The rules that look no further than today's figures."""

from jaxtyping import Array, Float

from jaxalloc._core.errors import InputError
from jaxalloc._creators.policy import Policy
from jaxalloc._creators.problem import Problem, each, usual_shares
from jaxalloc._policies.limits import in_proportion, to_the_best


class Myopic(Policy):
    """All traffic to the highest capability ρ, split evenly among ties."""

    def __call__(
        self, time: Float[Array, ""], followers: Float[Array, " creators"], problem: Problem
    ) -> Float[Array, " creators"]:
        return to_the_best(problem, problem.capability)


class EvenSplit(Policy):
    """The same traffic for every creator."""

    def __call__(
        self, time: Float[Array, ""], followers: Float[Array, " creators"], problem: Problem
    ) -> Float[Array, " creators"]:
        return in_proportion(problem, each(problem, "count"))


class Proportional(Policy):
    """Traffic in proportion to followers; an even split while nobody has any."""

    def __call__(
        self, time: Float[Array, ""], followers: Float[Array, " creators"], problem: Problem
    ) -> Float[Array, " creators"]:
        return in_proportion(problem, each(problem, "count") * followers.clip(0))


class UsualTraffic(Policy):
    """What the platform does today: every creator keeps its usual share."""

    def __call__(
        self, time: Float[Array, ""], followers: Float[Array, " creators"], problem: Problem
    ) -> Float[Array, " creators"]:
        if problem.usual_traffic is None:
            raise InputError("The problem has no usual_traffic. Give it, or take another policy.")
        return usual_shares(problem)
