"""A fairness term, and the frontier of revenue against concentration.

Concentration is the Herfindahl index of traffic, Σ share², averaged with the discount. It is 1 if
one creator gets everything at each moment, and 1/3 for an even split among three.

Run `python examples/fairness.py [frontier.png]`.
"""

import sys

import jax
import jax.numpy as jnp
from jax import Array
from matplotlib.figure import Figure

from jaxalloc import ControlProblem, simulate
from jaxalloc.solvers import solve

jax.config.update("jax_enable_x64", True)

CAPABILITY, CAPACITY = jnp.array([3.0, 1.5, 1.0]), jnp.array([10.0, 15.0, 12.0])
TRAFFIC, CONVERSION, WORD_OF_MOUTH, FEE = 10.0, 1.0, 20.0, 2.0
PENALTIES = (0, 2, 5, 10, 20, 40, 100, 400)


def dynamics(time: Array, followers: Array, shares: Array, weights: dict[str, Array]) -> Array:
    appeal = CONVERSION * CAPABILITY + WORD_OF_MOUTH * followers / CAPACITY
    return TRAFFIC * shares * appeal * (1 - followers / CAPACITY)


def reward(time: Array, followers: Array, shares: Array, weights: dict[str, Array]) -> Array:
    revenue = CAPABILITY @ (TRAFFIC * shares + FEE * followers)
    return weights["revenue"] * revenue + weights["concentration"] * shares @ shares


def platform(revenue: float, concentration: float) -> ControlProblem:
    """The problem whose reward is this mix of the two."""
    return ControlProblem(
        dynamics=dynamics,
        reward=reward,
        initial_state=[1, 0, 0],
        controls=3,
        discount_rate=1,
        parameters={"revenue": revenue, "concentration": concentration},
    )


def frontier() -> list[tuple[float, float]]:
    """The concentration and the revenue of the best schedule under each penalty."""
    policies = [solve(platform(1, -penalty), tolerance=3e-4).policy for penalty in PENALTIES]
    measures = (platform(0, 1), platform(1, 0))
    scores = [
        [float(simulate(one, policy, times=[]).npv) for policy in policies] for one in measures
    ]
    return list(zip(*scores, strict=True))


def main(path: str = "frontier.png") -> None:
    points = frontier()
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(*zip(*points, strict=True), marker="o")
    for penalty, point in zip(PENALTIES, points, strict=True):
        axes.annotate(str(penalty), point, xytext=(6, -12), textcoords="offset points")
    axes.set_title("What fairness costs; each point is labelled with its penalty", loc="left")
    axes.set(xlabel="concentration of traffic (Herfindahl index)", ylabel="NPV of revenue")
    axes.margins(0.08)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
