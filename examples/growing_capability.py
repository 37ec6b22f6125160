"""Capability that grows with support.

The state holds each creator's followers and then its capability, which traffic raises towards a
potential. The newcomer starts below the star and can end above it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc import ControlProblem
from jaxalloc.solvers import solve

jax.config.update("jax_enable_x64", True)

CAPACITY, POTENTIAL = jnp.array([10.0, 15.0]), jnp.array([2.0, 3.0])
TRAFFIC, CONVERSION, WORD_OF_MOUTH, FEE = 10.0, 1.0, 20.0, 2.0


def dynamics(time: Array, state: Array, shares: Array, learning: Array) -> Array:
    followers, capability = jnp.split(state, 2)
    appeal = CONVERSION * capability + WORD_OF_MOUTH * followers / CAPACITY
    won = TRAFFIC * shares * appeal * (1 - followers / CAPACITY)
    learnt = TRAFFIC * shares * learning * (POTENTIAL - capability)
    return jnp.concatenate([won, learnt])


def reward(time: Array, state: Array, shares: Array, learning: Array) -> Array:
    followers, capability = jnp.split(state, 2)
    return capability @ (TRAFFIC * shares + FEE * followers)


def platform(learning: float | Array) -> ControlProblem:
    """A unit of traffic closes the fraction `learning` of the distance to the potential."""
    return ControlProblem(
        dynamics=dynamics,
        reward=reward,
        initial_state=[1, 0, 2, 1.5],
        controls=2,
        discount_rate=1,
        parameters=learning,
    )


def main() -> None:
    print("learning  best NPV  newcomer's share and capability at time 3")
    for learning in (0.0, 0.1, 0.5):
        best = solve(platform(learning))
        share, capability = best.shares_at(3.0)[1], best.states_at(3.0)[3]
        print(f"{learning:8.2f}  {best.npv:8.3f}  {share:5.2f}  {capability:5.2f}")


if __name__ == "__main__":
    main()
