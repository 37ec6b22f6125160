"""Choosing the fee over time, along with the traffic.

A higher fee earns more from each follower, but puts viewers off following and drives followers
away. The controls are the newcomer's share of the traffic and the fee.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc import ControlProblem
from jaxalloc.solvers import solve

jax.config.update("jax_enable_x64", True)

CAPABILITY, CAPACITY = jnp.array([2.0, 1.8]), jnp.array([10.0, 15.0])
TRAFFIC, CONVERSION, WORD_OF_MOUTH = 10.0, 1.0, 4.0
DETERRENCE, CHURN = 0.3, 0.05  # of each unit of fee, and of its square


def traffic(controls: Array) -> Array:
    return TRAFFIC * jnp.array([1 - controls[0], controls[0]])


def dynamics(time: Array, followers: Array, controls: Array, _: None) -> Array:
    fee = controls[1]
    appeal = CONVERSION * CAPABILITY + WORD_OF_MOUTH * followers / CAPACITY
    won = traffic(controls) * appeal * (1 - followers / CAPACITY) * jnp.exp(-DETERRENCE * fee)
    return won - CHURN * fee**2 * followers


def reward(time: Array, followers: Array, controls: Array, _: None) -> Array:
    return CAPABILITY @ (traffic(controls) + controls[1] * followers)


def platform(lowest_fee: float, highest_fee: float) -> ControlProblem:
    """The fee may move between these two, for ever."""
    return ControlProblem(
        dynamics=dynamics,
        reward=reward,
        initial_state=[1, 0],
        control_bounds=([0, lowest_fee], [1, highest_fee]),
        discount_rate=1,
    )


def main() -> None:
    best = solve(platform(0, 10), tolerance=1e-4)
    print("time  newcomer's share   fee")
    for time in (0.0, 0.25, 0.5, 1.0, 2.0, 4.0):
        share, fee = best.controls_at(time)
        print(f"{time:4.2f}  {share:16.2f}  {fee:4.2f}")
    fixed = {fee: solve(platform(fee, fee), tolerance=1e-4).npv for fee in (2, 2.5, 3, 3.5, 4)}
    fee = max(fixed, key=lambda fee: float(fixed[fee]))
    print(f"NPV {best.npv:.3f}, against {fixed[fee]:.3f} at the best of five fixed fees, {fee}")


if __name__ == "__main__":
    main()
