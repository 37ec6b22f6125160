"""A platform's best yearly cycle, when a follower pays most in one season.

Followers leave, and the year must end with as many as it began with. The solver chooses that number
for each creator. Two shares of traffic sum to 1, beside a spending on promotion that has a box.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc import ControlProblem
from jaxalloc.solvers import solve

jax.config.update("jax_enable_x64", True)

CAPABILITY, CAPACITY = jnp.array([2.0, 1.5]), jnp.array([10.0, 15.0])
TRAFFIC, CONVERSION, FEE, CHURN, PROMOTION_COST = 10.0, 1.0, 2.0, 2.0, 40.0
# The time of year at which each creator's followers pay most.
HIGH_SEASON = jnp.array([0.25, 0.75])


def traffic_of(controls: Array) -> Array:
    """Promotion, the last control, brings more traffic to share out."""
    return TRAFFIC * (1 + controls[2]) * controls[:2]


def dynamics(time: Array, followers: Array, controls: Array, swing: Array) -> Array:
    per_view = CONVERSION * CAPABILITY * (1 - followers / CAPACITY)
    return traffic_of(controls) * per_view - CHURN * followers


def reward(time: Array, followers: Array, controls: Array, swing: Array) -> Array:
    fee = FEE * (1 + swing * jnp.cos(2 * jnp.pi * (time - HIGH_SEASON)))
    revenue = CAPABILITY @ (traffic_of(controls) + fee * followers)
    return revenue - PROMOTION_COST * controls[2] ** 2


def shares_left(time: Array, followers: Array, controls: Array, swing: Array) -> Array:
    return 1 - controls[:2].sum()


def yearly_change(first: Array, last: Array, swing: Array) -> Array:
    return last - first


def platform(swing: float | Array) -> ControlProblem:
    """The fees rise and fall over the year by the part `swing` of their mean."""
    return ControlProblem(
        dynamics=dynamics,
        reward=reward,
        path_equality=shares_left,
        boundary_equality=yearly_change,
        initial_state=CAPACITY / 2,
        initial_bounds=(0, CAPACITY),
        control_bounds=([0, 0, 0], [1, 1, 2]),
        horizon=1,
        parameters=swing,
    )


def main() -> None:
    print("swing  yearly revenue  followers at new year")
    for swing in (0.0, 0.4, 0.8):
        best = solve(platform(swing))
        star, newcomer = best.states[0]
        print(f"{swing:5.1f}  {best.npv:14.4f}  {star:10.3f} {newcomer:10.3f}")


if __name__ == "__main__":
    main()
