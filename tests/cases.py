"""Problems with known optima, from a SciPy computation that shares no code with the package."""

import json
from pathlib import Path

import numpy as np

from jaxalloc import Problem

CASES = json.loads((Path(__file__).parent / "reference_cases.json").read_text())
POPULATION_NPV = {
    10: 498.515296418,
    30: 1393.769378536,
    100: 5089.704714009,
    1000: 44946.110413247,
    3000: 136101.368982805,
}


def case(name="bass_reversal", **changes):
    return Problem(**(CASES[name]["problem"] | changes))


def population(size, **changes):
    random = np.random.default_rng(0)
    capacity = random.uniform(5, 20, size)
    capability = random.uniform(1, 3, size)
    followers = capacity * random.uniform(0, 1, size) ** 3
    given = {"capability": capability, "capacity": capacity, "followers": followers}
    return case(**(given | {"traffic": 2.5 * size} | changes))


def realistic(size, seed=0, **changes):
    """The arguments of a heavy-tailed platform, in days."""
    random = np.random.default_rng(seed)
    usual = random.lognormal(np.log(2e4), 1.5, size)
    growth = random.lognormal(np.log(3e-3), 0.9, size)
    followers = 365 * usual * growth * random.lognormal(0, 0.7, size)
    filled, spread = random.uniform(0.05, 0.8, size), random.uniform(0, 0.9, size)
    capability = random.lognormal(np.log(4e-3), 0.1, size)
    return {
        "capability": capability,
        "capacity": followers / filled,
        "followers": followers,
        "conversion": (1 - spread) * growth / ((1 - filled) * capability),
        "word_of_mouth": spread * growth / ((1 - filled) * filled),
        "traffic": usual.sum(),
        "fee": 0.1,
        "discount_rate": np.log(1.1) / 365,
        "usual_traffic": usual,
        "min_ratio": 0.5,
        "max_ratio": 2,
    } | changes


def all_rules(given, categories=20):
    """A realistic platform's arguments, with a budget, categories and some promises as well."""
    number = np.arange(len(given["usual_traffic"]))
    return given | {
        "max_moved": 0.05,
        "category": [f"category {one}" for one in number % categories],
        "min_category_ratio": 0.99,
        "max_category_ratio": 1.01,
        "min_traffic": 1.2 * given["usual_traffic"] * (number % 97 == 0),
    }


def synthetic_problem(size, seed=0):
    """A made-up platform, in days, views and money; docs/calibration.md states its distribution."""
    # Imported here, so that the benchmarks' cold times include no table library.
    from jaxalloc.solvers._calibration.synthetic import numbered_names

    random = np.random.default_rng([seed, 1])
    capability = random.lognormal(np.log(0.004), 0.25, size)
    capacity = np.rint(random.lognormal(np.log(20_000), 0.6, size))
    return Problem(
        capability=capability,
        capacity=capacity,
        followers=np.rint(capacity * 0.6 * random.uniform(0, 1, size) ** 2),
        conversion=random.lognormal(np.log(1.0), 0.4, size),
        word_of_mouth=random.lognormal(np.log(0.04), 0.4, size),
        traffic=8_000.0 * size,
        fee=2.0,
        discount_rate=0.005,
        names=numbered_names(size),
    )
