"""A feedback policy to be learnt."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxalloc._control.problem import ControlProblem, state_size
from jaxalloc._control.values import plain_controls
from jaxalloc._core.box import Box
from jaxalloc._core.derivatives import held
from jaxalloc._core.errors import InputError
from jaxalloc._creators.policy import Policy
from jaxalloc._creators.problem import Problem, each, growth_rate
from jaxalloc._limits.shares import repair_shares
from jaxalloc._policies.limits import in_proportion

_FEATURES = 6
# Added under the logarithms of the features, so that a creator who cannot grow stays in range.
_LEAST_GROWTH = 1e-2
_LEAST_PACE = 1e-3


class NeuralPolicy(Policy):
    """One small network scores each creator, and a softmax turns the scores into shares.

    The weights are shared, so a policy trained on a few creators runs on any number. The network
    sees only ratios, free of units: how full the creator is, how fast it grows now, when empty
    and at half capacity, how long it takes to fill, and its churn. Its output scales up or down
    the growth term of the score ρ(1 + (r/δ)F); at first it is zero.

    Given a `ControlProblem`, the network instead maps the time and the state to that problem's
    controls, which always keep their bounds. They start in the middle of those.

    Args:
        key: for the initial weights.
        width: of the hidden layers.
        depth: the number of hidden layers.
        sharpness: the softmax's factor on the logarithm of the score. Higher is closer to all or
            nothing, and slower to integrate.
        problem: a `ControlProblem` whose states and controls the network is sized for.
    """

    network: eqx.nn.MLP
    sharpness: float = eqx.field(static=True)

    def __init__(
        self,
        key: PRNGKeyArray,
        *,
        width: int = 16,
        depth: int = 2,
        sharpness: float = 40.0,
        problem: ControlProblem | None = None,
    ) -> None:
        sizes: tuple[int, Any] = (_FEATURES, "scalar")
        if isinstance(problem, ControlProblem):
            sizes = (1 + len(problem.initial_state), problem.controls)
        network = network_of(*sizes, width, depth, key)
        last = network.layers[-1]
        silent = jax.tree.map(jnp.zeros_like, last)
        self.network = eqx.tree_at(lambda layers: layers.layers[-1], network, silent)
        self.sharpness = float(sharpness)

    def __call__(
        self, time: Float[Array, ""], followers: Float[Array, " creators"], problem: Problem
    ) -> Float[Array, " creators"]:
        if isinstance(problem, ControlProblem):
            return self._controls(time, followers, problem)
        if self.network.out_size != "scalar":
            raise InputError("This NeuralPolicy is for a ControlProblem. Make one without it.")
        kappa = problem.fee / problem.discount_rate
        states = (followers, jnp.zeros(problem.size), problem.capacity / 2)
        now, empty, halfway = (growth_rate(problem, state).clip(0) for state in states)
        count = each(problem, "count")
        pace = problem.traffic_at(time) * halfway / (problem.discount_rate * problem.capacity)
        # Each is shifted and scaled to lie about between −2 and 2, where tanh still responds.
        features = [
            4 * followers / problem.capacity - 2,
            *(jnp.log(_LEAST_GROWTH + kappa * rate) - 1 for rate in (now, empty, halfway)),
            jnp.log(_LEAST_PACE + pace / count) / 2 - 1,
            jnp.log1p(each(problem, "churn") / problem.discount_rate),
        ]
        boost = jax.vmap(self.network)(jnp.stack(features, axis=1))
        score = jnp.log(problem.capability) + jnp.log1p(kappa * now * jnp.exp(boost))
        return in_proportion(problem, count * jax.nn.softmax(self.sharpness * score))

    def _controls(self, time: Array, state: Array, problem: ControlProblem) -> Array:
        if (self.network.in_size, self.network.out_size) != (1 + len(state), problem.controls):
            raise InputError(
                "This NeuralPolicy is not sized for the problem's states and controls. Make it "
                "with NeuralPolicy(key, problem=problem)."
            )
        # In endless time the clock is the part of the discount that has passed.
        passed = -jnp.expm1(-problem.discount_rate * time)
        clock = passed if problem.horizon is None else time / problem.horizon
        output = self.network(jnp.append(2 * clock - 1, jnp.arcsinh(state / state_size(problem))))
        low, high = problem._limits()
        if problem.control_bounds is None:
            return repair_shares(low + (1 - low.sum()) * jax.nn.softmax(output), low, high)
        box = Box(
            low, high, jnp.where(jnp.isfinite(high - low) & (high > low), (high - low) / 2, 1.0)
        )
        return jnp.clip(
            box.values(held(box.weights(plain_controls(problem), 0.0)) + output), low, high
        )


def network_of(inputs: int, outputs: Any, width: int, depth: int, key: PRNGKeyArray) -> eqx.nn.MLP:
    """A network whose only leaves are its weights."""
    squash = jax.tree_util.Partial(jnp.tanh)
    identity = jax.tree_util.Partial(jnp.positive)
    return eqx.nn.MLP(inputs, outputs, width, depth, squash, identity, key=key)
