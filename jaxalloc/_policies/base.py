"""What a policy is."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._problem import Problem

PolicyFunction = Callable[[Array, Array, Problem], Array]


class Policy(eqx.Module):
    """A rule for the shares of traffic. Any smooth function with this call will also do."""

    @abc.abstractmethod
    def __call__(
        self, time: Float[Array, ""], followers: Float[Array, " creators"], problem: Problem
    ) -> Float[Array, " creators"]:
        """Each creator's share of the traffic at `time`; the shares sum to 1."""

    def switch_times(self, problem: Problem) -> Float[Array, " switches"]:
        """The times at which the shares jump. The integrator starts afresh at each."""
        return jnp.zeros(0)

    def unroll(self, problem: Problem) -> "Policy":
        """The same allocation in a form that is smooth between its switch times."""
        return self
