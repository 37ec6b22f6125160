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
