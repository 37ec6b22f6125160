"""A guarantee of followers by a date, and its price.

The platform would rather serve the star, but promises the newcomer some followers within a year.
The multiplier of that promise is what one more promised follower costs.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc import ControlProblem
from jaxalloc.solvers import solve

jax.config.update("jax_enable_x64", True)

CAPABILITY, CAPACITY = jnp.array([3.0, 1.0]), jnp.array([10.0, 15.0])
TRAFFIC, CONVERSION, WORD_OF_MOUTH, FEE, DISCOUNT_RATE = 10.0, 0.5, 2.0, 0.2, 0.5


def dynamics(time: Array, followers: Array, shares: Array, promised: Array) -> Array:
    appeal = CONVERSION * CAPABILITY + WORD_OF_MOUTH * followers / CAPACITY
    return TRAFFIC * shares * appeal * (1 - followers / CAPACITY)


def reward(time: Array, followers: Array, shares: Array, promised: Array) -> Array:
    return CAPABILITY @ (TRAFFIC * shares + FEE * followers)


def later_fees(followers: Array, promised: Array) -> Array:
    """After the date, the followers go on paying."""
    return FEE * CAPABILITY @ followers / DISCOUNT_RATE


def shortfall(followers: Array, promised: Array) -> Array:
    return promised - followers[1]


def platform(promised: float | Array) -> ControlProblem:
    """The newcomer must have `promised` followers at time 1."""
    return ControlProblem(
        dynamics=dynamics,
        reward=reward,
        terminal_reward=later_fees,
        terminal_inequality=shortfall,
        initial_state=[5, 0],
        controls=2,
        horizon=1,
        discount_rate=DISCOUNT_RATE,
        parameters=promised,
    )


def main() -> None:
    print("promised  best NPV  price of one more follower")
    for promised in (1.0, 2.0, 4.0, 6.0):
        best = solve(platform(promised))
        print(f"{promised:8.0f}  {best.npv:8.3f}  {best.multipliers.terminal_inequality[0]:8.3f}")


if __name__ == "__main__":
    main()
