"""The paper's problems."""

from typing import Any

from jaxalloc._creators.problem import Problem

BASE: dict[str, Any] = {
    "capability": [2, 1.5],
    "capacity": [10, 15],
    "followers": [1, 0],
    "traffic": 10,
    "conversion": 1,
    "word_of_mouth": 20,
    "fee": 2,
    "discount_rate": 1,
}


def two_creators(**changes: Any) -> Problem:
    """The two creators of Figure 2, with the traffic and the start of the later figures."""
    return Problem(**(BASE | changes))


def example_one() -> Problem:
    """The three creators of Example 1."""
    return two_creators(
        capability=[3, 2, 1.5],
        capacity=[2, 4, 2.5],
        followers=[1.8, 1.2, 0.2],
        traffic=3,
        word_of_mouth=5,
        fee=1,
    )


def standard_problems() -> dict[str, Problem]:
    """One problem for each shape that the optimum of two creators can take."""
    return {
        "linear": two_creators(word_of_mouth=0),
        "reversal": two_creators(),
        "both accelerating": two_creators(followers=[0, 1.5]),
        "never admitted": two_creators(capability=[15, 1.5], fee=0.2),
    }
