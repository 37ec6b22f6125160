"""Model-predictive control of a fishery whose stock grows more slowly than the model says.

Each year the controller measures the stock, solves again from there with the last solution as its
warm start, and applies the first year of the answer. The first plan, followed without looking,
all but empties the sea in nine years.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc import ControlProblem, simulate
from jaxalloc.solvers import ControlSolution, solve

jax.config.update("jax_enable_x64", True)

MODELLED_GROWTH, TRUE_GROWTH = 0.8, 0.7
YEARS = 9


def dynamics(time: Array, stock: Array, catch: Array, growth: Array) -> Array:
    return growth * stock * (1 - stock) - catch


def profit(time: Array, stock: Array, catch: Array, growth: Array) -> Array:
    return jnp.log(catch[0])


def model(stock: float | Array) -> ControlProblem:
    """The problem as the controller sees it. The stock is a fraction of what the sea can hold."""
    return ControlProblem(
        dynamics=dynamics,
        reward=profit,
        initial_state=stock,
        control_bounds=(0, jnp.inf),
        state_bounds=(0, jnp.inf),
        discount_rate=0.05,
        parameters=MODELLED_GROWTH,
    )


def true_stock(solution: ControlSolution, years: float) -> Array:
    """What is really left after following a solution's catches for some years."""
    sea = solution.problem.replace(parameters=TRUE_GROWTH, horizon=years, state_bounds=None)
    return simulate(sea, solution.policy, times=[years]).states[0, 0]


def main() -> None:
    first = last = solve(model(0.9))
    print("year  stock under the first plan  under replanning  steps warm  steps cold")
    for year in range(1, YEARS + 1):
        stock = true_stock(last, 1.0)
        last = solve(model(stock), warm_start=last)
        cold = solve(model(stock))
        blind = true_stock(first, float(year))
        print(f"{year:4}  {blind:26.3f}  {stock:16.3f}  {last.steps:10}  {cold.steps:10}")


if __name__ == "__main__":
    main()
