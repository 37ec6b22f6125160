"""Seeded base problems whose parameters are spread over orders of magnitude."""

import numpy as np

from jaxalloc import Problem


def random_problem(seed, size):
    random = np.random.default_rng(seed)

    def spread(low, high, count=None):
        return 10 ** random.uniform(low, high, count)

    # First the units, over six orders of magnitude each; then the ratios that shape the optimum.
    money, people, rate, appeal = spread(-3, 3), spread(0, 6), spread(-4, 2), spread(-3, 3)
    capacity = people * spread(-1, 1, size)
    return Problem(
        capability=money * spread(-0.5, 0.5, size),
        capacity=capacity,
        followers=capacity * random.uniform(0, 1, size) ** 3 * (random.uniform(size=size) > 0.15),
        conversion=appeal / money * spread(-2, 0),
        word_of_mouth=appeal * spread(-1, 1) * (random.uniform() > 0.15),
        fee=rate / appeal * spread(-0.5, 2),
        discount_rate=rate,
        traffic=rate * capacity.sum() / appeal * spread(-1, 1.5),
    )
