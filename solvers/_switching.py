"""Where the optimal policy for two creators switches: the curves of Theorems 1 and 2."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._core.checks import as_numbers, is_traced
from jaxalloc._core.derivatives import implicit_root
from jaxalloc._core.errors import InputError
from jaxalloc._core.numerics import TINY, bisect
from jaxalloc._creators.growth import peak
from jaxalloc._creators.problem import (
    Numbers,
    Problem,
    anonymous,
    creators,
    each,
    growth_rate,
    unchecked,
)
from jaxalloc._creators.revenue import marginal_value
from jaxalloc.solvers._index.algorithm import require_base_model
from jaxalloc.solvers._index.gittins import gittins_index


class SwitchingCurves(eqx.Module):
    """The optimal policy for two creators, as curves in the plane of their followers (S1, S2).

    The first creator gets all traffic between `lower` and `upper`, where its index G is the
    higher, and the second gets it elsewhere. Where the first is never served, both curves lie on
    its peak. Every method takes an array of followers, and is differentiable.
    """

    problem: Problem

    def __init__(self, problem: Problem) -> None:
        require_base_model(problem)
        if problem.size != 2 or problem.growth is not None:
            raise InputError(
                "Switching curves need two creators and the built-in growth law. For other "
                "problems, read solve(problem).index and .phases."
            )
        self.problem = anonymous(problem)

    @property
    def peaks(self) -> Float[Array, " 2"]:
        """S̃, the followers at which each creator stops accelerating; 0 for one who never does."""
        return peak(creators(self.problem))

    def lower(self, second: Numbers) -> Float[Array, "..."]:
        """g2(S2): the S1 below which the first creator is not yet worth its launch."""
        return _curves(self.problem, as_numbers("second", second)).lower

    def upper(self, second: Numbers) -> Float[Array, "..."]:
        """g1(S2): the S1 above which the first creator has had enough for now."""
        return _curves(self.problem, as_numbers("second", second)).upper

    def balanced_traffic(self, second: Numbers) -> Float[Array, "..."]:
        """h̄(S2): the first creator's traffic on the upper curve; 0 while the second accelerates."""
        return _curves(self.problem, as_numbers("second", second)).traffic

    def indifference(self, first: Numbers) -> Float[Array, "..."]:
        """g(S1) of the linear model: the S2 at which both marginal values are equal."""
        return self._linear(first)[0]

    def indifference_traffic(self, first: Numbers) -> Float[Array, "..."]:
        """h(S1) of the linear model: the first creator's traffic on that line."""
        return self._linear(first)[1]

    def _linear(self, first: Numbers) -> tuple[Array, Array]:
        problem = self.problem
        spread = problem.word_of_mouth
        direct = problem.conversion * problem.fee
        if not is_traced(spread, direct) and (spread.any() or not direct.all()):
            raise InputError(
                "The indifference line needs word_of_mouth = 0, and conversion and fee above 0. "
                "Otherwise use `lower` and `upper`."
            )
        capability, capacity = problem.capability, problem.capacity
        rate = each(problem, "conversion") * capability
        weight = problem.fee / problem.discount_rate * capability * rate
        premium = weight[0] * (1 - as_numbers("first", first) / capacity[0])
        needed = premium + capability[0] - capability[1]
        speed = rate / (capacity * each(problem, "count"))
        share = speed[1] * needed / (speed[0] * premium + speed[1] * needed + TINY)
        return capacity[1] * (1 - needed / weight[1]), problem.traffic * share


class _OnCurves(NamedTuple):
    lower: Array
    upper: Array
    traffic: Array


@jax.jit
def _curves(problem: Problem, second: Array) -> _OnCurves:
    return _OnCurves(*jnp.vectorize(lambda followers: _at(problem, followers))(second))


def _at(problem: Problem, second: Float[Array, ""]) -> tuple[Array, Array, Array]:
    def lead(first: Array) -> Array:
        index = gittins_index(unchecked(problem, followers=jnp.stack([first, second])))
        return index[0] - index[1]

    def crossing(start: Array, end: Array, sign: int) -> Array:
        """Where a lead that rises (1) or falls (−1) passes zero, or else the nearer end."""
        root, _ = bisect(lambda first: sign * lead(first) < 0, start, end)
        root = implicit_root(lead, root)
        root = jnp.where(sign * lead(end) <= 0, end, root)
        return jnp.where(sign * lead(start) >= 0, start, root)

    peaks = peak(creators(problem))
    lower = crossing(jnp.zeros(()), peaks[0], sign=1)
    upper = crossing(peaks[0], problem.capacity[0], sign=-1)
    # Traffic goes in inverse proportion to how fast it lowers each marginal value.
    state = jnp.stack([upper, second])
    heading = growth_rate(problem, state) / each(problem, "count")
    fall = -jax.jvp(lambda followers: marginal_value(problem, followers), (state,), (heading,))[1]
    both_fall = (second >= peaks[1]) & (upper > peaks[0]) & (fall.sum() > 0)
    share = jnp.where(both_fall, fall[1] / jnp.where(both_fall, fall.sum(), 1.0), 0.0)
    return lower, upper, problem.traffic * jnp.where(upper >= problem.capacity[0], 1.0, share)
