"""What a policy is."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._core.errors import InputError
from jaxalloc._core.interface import AbstractProblem
from jaxalloc._creators.problem import Problem

PolicyFunction = Callable[[Array, Array, Problem], Array]

# A policy may miss its limits by this much, which is rounding.
LIMIT_SLACK = 1e-9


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


def switch_times_of(policy: Any, problem: Any) -> tuple[Any, Float[Array, " switches"]]:
    """A policy or function in the form that is integrated, and the times at which it jumps."""
    if not isinstance(policy, Policy):
        return policy, jnp.zeros(0)
    unrolled = policy.unroll(problem)
    return unrolled, unrolled.switch_times(problem)


def checked_controls(policy: Any, time: Array, state: Array, problem: AbstractProblem) -> Array:
    """What a policy chooses, which must be one number a creator or control."""
    chosen = jnp.asarray(policy(time, state, problem), float)
    controls = len(problem._limits()[0])
    if chosen.shape != (controls,):
        raise InputError(
            f"The policy gives {chosen.shape} shares for {controls} creators or controls."
        )
    return chosen
