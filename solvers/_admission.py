"""How capable a creator must be to get any traffic."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxalloc._core.derivatives import implicit_root
from jaxalloc._core.display import Tabular, creator_frame
from jaxalloc._core.errors import InputError
from jaxalloc._core.numerics import NEGLIGIBLE, bisect
from jaxalloc._creators.problem import Problem, anonymous, unchecked
from jaxalloc.solvers._index.algorithm import require_base_model
from jaxalloc.solvers._index.gittins import gittins_index

if TYPE_CHECKING:
    import polars as pl


class Admission(Tabular):
    """Who is ever served, and the capability that it takes, all else staying as it is.

    Attributes:
        problem: what was asked about.
        threshold: ρ_min, the capability at which a creator's index G equals the best capability
            among the others.
        bound: the paper's closed form (Propositions 2 and 3), which puts Φ in the place of G. It
            equals the threshold for a creator past the peak, and is too high before it.
    """

    problem: Problem
    threshold: Float[Array, " creators"]
    bound: Float[Array, " creators"]

    @property
    def admitted(self) -> Bool[Array, " creators"]:
        """Whether each creator is ever served."""
        capability = self.problem.capability
        return (capability > self.threshold) | (capability == capability.max(-1, keepdims=True))

    def to_frame(self) -> "pl.DataFrame":
        """One row a creator: name, capability, threshold, bound and admitted."""
        columns = {"threshold": self.threshold, "bound": self.bound, "admitted": self.admitted}
        frame = creator_frame(self.problem, capability=self.problem.capability, **columns)
        return frame.with_columns(frame["admitted"] > 0)

    def _headline(self) -> str:
        return f"{self.admitted.sum(-1).item():,} of {self.problem.size:,} creators are admitted"


def admission(problem: Problem) -> Admission:
    """Each creator's admission threshold, exactly and by the paper's formula. Differentiable."""
    require_base_model(problem)
    if problem.growth is not None:
        raise InputError(
            "admission needs the built-in growth law. With your own, a creator is admitted "
            "where solve(problem).entry_time is finite."
        )
    return dataclasses.replace(_admission(anonymous(problem)), problem=problem)


@jax.jit
def _admission(problem: Problem) -> Admission:
    best = jnp.arange(problem.size) == jnp.argmax(problem.capability)
    others = jnp.where(best, 0.0, problem.capability).max()
    alone = problem.size == 1
    rival = jnp.where(best & (not alone), others, problem.capability.max())

    def index_at(given: Problem, capability: Array) -> Array:
        return gittins_index(unchecked(given, capability=capability))

    fixed, bar = jax.lax.stop_gradient((problem, rival))
    _, root = bisect(lambda capability: index_at(fixed, capability) < bar, NEGLIGIBLE * bar, bar)
    threshold = implicit_root(lambda capability: index_at(problem, capability) - rival, root)

    # The root of a quadratic, written so that p = 0 and S = m need no special case.
    fill = problem.followers / problem.capacity
    kappa = problem.fee / problem.discount_rate
    linear = 1 + kappa * problem.word_of_mouth * fill * (1 - fill)
    square = kappa * problem.conversion * (1 - fill)
    bound = 2 * rival / (linear + jnp.sqrt(linear**2 + 4 * square * rival))
    # A creator without rivals is served whatever its capability.
    return Admission(problem=problem, threshold=threshold * (not alone), bound=bound * (not alone))
