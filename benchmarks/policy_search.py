"""How close the trained neural policy and the tuned rules come, on problems never trained on."""

import time

import jax
import numpy as np

from jaxalloc import FollowerGrowth, NeuralPolicy, Problem, simulate
from jaxalloc.solvers import search, solve

TRAINING_PROBLEMS, TRAINING_SIZE, STEPS = 512, 4, 300
UNSEEN_PROBLEMS, UNSEEN_SIZES = 100, (2, 4, 10, 30)


def random_problem(random: np.random.Generator, size: int) -> Problem:
    """Creators like the benchmark population's, on a platform within a factor 2 of its values."""
    capacity = random.uniform(5, 20, size)
    traffic, conversion, word_of_mouth, fee, discount_rate = 2 ** random.uniform(-1, 1, 5)
    return Problem(
        capability=random.uniform(1, 3, size),
        capacity=capacity,
        followers=capacity * random.uniform(0, 1, size) ** 3,
        traffic=2.5 * size * traffic,
        conversion=conversion,
        word_of_mouth=20 * word_of_mouth,
        fee=2 * fee,
        discount_rate=discount_rate,
    )


def shortfall(problem: Problem, npv: jax.Array) -> float:
    best = solve(problem)
    return float((best.npv - npv) / (best.npv - best.stock))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    training = [random_problem(random, TRAINING_SIZE) for _ in range(TRAINING_PROBLEMS)]
    untrained, start = NeuralPolicy(jax.random.key(0)), time.perf_counter()
    trained = search(training, untrained, steps=STEPS).policy
    print(f"Trained in {time.perf_counter() - start:.0f} s, compilation included.\n")
    print("| Creators | Neural, untrained | Neural, trained | Follower-growth, tuned on each |")
    print("|---|---|---|---|")
    for size in UNSEEN_SIZES:
        rows = []
        for _ in range(UNSEEN_PROBLEMS):
            problem = random_problem(random, size)
            found = [simulate(problem, one, tolerance=1e-7).npv for one in (untrained, trained)]
            found.append(search(problem, FollowerGrowth(1.0)).npv)
            rows.append([shortfall(problem, npv) for npv in found])
        means = " | ".join(f"{100 * mean:.3f} %" for mean in np.mean(rows, axis=0))
        print(f"| {size} | {means} |", flush=True)


if __name__ == "__main__":
    main()
