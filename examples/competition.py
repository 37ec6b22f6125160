"""Creators who compete for followers.

Their audiences overlap: a viewer who follows one of them is less likely to follow the other.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc import ControlProblem, simulate
from jaxalloc.solvers import solve

jax.config.update("jax_enable_x64", True)

CAPABILITY, CAPACITY = jnp.array([2.0, 1.5]), jnp.array([10.0, 15.0])
TRAFFIC, CONVERSION, WORD_OF_MOUTH, FEE = 10.0, 1.0, 20.0, 2.0


def dynamics(time: Array, followers: Array, shares: Array, overlap: Array) -> Array:
    appeal = CONVERSION * CAPABILITY + WORD_OF_MOUTH * followers / CAPACITY
    filled = followers / CAPACITY
    return TRAFFIC * shares * appeal * (1 - filled) * (1 - overlap * filled[::-1])


def reward(time: Array, followers: Array, shares: Array, overlap: Array) -> Array:
    return CAPABILITY @ (TRAFFIC * shares + FEE * followers)


def platform(overlap: float | Array) -> ControlProblem:
    """A creator whose niche is full slows the other by the fraction `overlap`."""
    return ControlProblem(
        dynamics=dynamics,
        reward=reward,
        initial_state=[1, 0],
        controls=2,
        discount_rate=1,
        parameters=overlap,
    )


def main() -> None:
    apart = solve(platform(0.0))
    print("overlap  best NPV  NPV of the plan that ignores it")
    for overlap in (0.0, 0.5, 0.9):
        best, blind = solve(platform(overlap)), simulate(platform(overlap), apart.policy)
        print(f"{overlap:7.1f}  {best.npv:8.3f}  {blind.npv:8.3f}")


if __name__ == "__main__":
    main()
