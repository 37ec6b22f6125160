"""Theorem 3, Example 1 and creator types."""

from collections.abc import Iterator

import numpy as np

from jaxalloc._creators.problem import Problem, select
from jaxalloc._creators.revenue import marginal_value
from jaxalloc._simulation.simulate import simulate
from jaxalloc.solvers._solve import solve
from jaxalloc.validation._lattice import solve_lattice
from jaxalloc.validation._paper.claim import Claim, judged, listed, tally
from jaxalloc.validation._problems import example_one, two_creators


def many_creator_claims() -> Iterator[Claim]:
    """The claims of the paper's section 5, bar the long run."""
    yield from _theorem()
    yield from _example(example_one())
    yield from _types()


def _types() -> Iterator[Claim]:
    even, apart, late_even, late_apart = (
        solve(two_creators(count=5, types=types, followers=followers))
        for followers in ([1, 0], [5, 8])
        for types in ("even", "one_by_one")
    )
    pooled = solve(two_creators(capacity=[50, 75], followers=[5, 0])).npv
    yield judged(
        "Section 5.2",
        "The optimum splits a type's traffic evenly among its members.",
        f"Only past the peak. Two types of five earn {even.npv:.4f} when split evenly, as does one "
        f"pooled creator a type ({pooled:.4f}), but {apart.npv:.4f} when launched one by one.",
        apart.npv <= even.npv * (1 + 1e-9),
        np.allclose([late_even.npv, even.npv], [late_apart.npv, pooled], rtol=1e-9, atol=0),
    )


def _peaks(problem: Problem) -> np.ndarray:
    direct = problem.conversion * problem.capability
    return np.asarray(problem.capacity * (1 - direct / problem.word_of_mouth) / 2)


def _theorem() -> Iterator[Claim]:
    random = np.random.default_rng(0)
    signs, entries = [], []
    for _ in range(50):
        capacity = random.uniform(5, 20, 3)
        problem = two_creators(
            capability=random.uniform(1, 3, 3),
            capacity=capacity,
            followers=capacity * random.uniform(0, 1, 3) ** 2,
        )
        solution = solve(problem)
        index = np.asarray(solution.index)
        premium = index / marginal_value(problem, problem.followers) - 1
        signs.append(
            np.where(problem.followers < _peaks(problem), premium >= 0, abs(premium) < 1e-9)
        )
        times = np.asarray(solution.entry_time)
        for newcomer in np.flatnonzero((times > 0) & np.isfinite(times)):
            active = solution.marginal_values_at(times[newcomer])[times < times[newcomer]]
            entries.append(np.allclose(active, index[newcomer], rtol=1e-8, atol=0))
    yield judged(
        "Theorem 3 (i)",
        "η is zero past a creator's peak, and zero or more before it.",
        f"True of η = G − φ for {tally(np.array(signs), 'random creators')}.",
        np.all(signs),
    )
    problem = two_creators(followers=[0, 1.5])
    solution, values = solve(problem), np.asarray(marginal_value(problem, problem.followers))
    index = np.asarray(solution.index)
    yield judged(
        "Theorem 3 (ii), (iii)",
        "Some creator k leads every other j by φk − φj > ηj, and is served first.",
        f"From S = (0, 1.5), φ = {listed(values)} and φ + η = {listed(index)}: neither does. "
        "Dynamic programming begins with the highest φ + η.",
        (values > index[::-1]).any(),
        solve_lattice(problem).serves_first[0, 0] == (index[0] > index[1]),
    )
    problem = example_one()
    solution = solve(problem)
    off = abs(simulate(problem, solution.policy, times=[]).npv / solution.npv - 1)
    yield judged(
        "Theorem 3 (1) to (4)",
        "The active set keeps equal Φ, and takes in creator j when that has fallen to φj + ηj.",
        f"True at {tally(np.array(entries), 'entries')}. Integrating that policy on Example 1 "
        f"gives the optimal NPV to {off:.0e}.",
        all(entries) and off < 1e-8,
    )


def _example(problem: Problem) -> Iterator[Claim]:
    solution, values = solve(problem), np.asarray(marginal_value(problem, problem.followers))
    order = np.argsort(solution.entry_time) + 1
    # Dynamic programming, which knows no index, must put each creator before the next.
    neighbours = np.stack([order[:-1], order[1:]], axis=1) - 1
    yield judged(
        "Example 1",
        "φ = (5.25, 7.80, 7.482), and the creators enter in the order 2, 3, 1.",
        f"Its parameters give φ = {listed(values)}, and the order {listed(order)}.",
        np.allclose(values, [5.25, 7.8, 7.482], atol=5e-3) and list(order) == [2, 3, 1],
        all(solve_lattice(select(problem, pair)).serves_first[0, 0] for pair in neighbours),
    )
    launches = [phase for phase in solution.phases if phase.kind == "conditional_reversal"]
    peaks, launched = _peaks(problem), np.array([phase.creator for phase in launches])
    yield judged(
        "Example 1",
        "Creator 3, before its peak of 0.875, gets a reversal; creator 1, past 0.4, gets none.",
        f"The peaks are {listed(peaks)}; reversals go to {listed(launched + 1)}.",
        np.allclose(peaks[::2], [0.4, 0.875]) and list(launched) == [2],
    )
    final = float(solution.marginal_values_at(launches[0].end)[2])
    index = float(np.asarray(solution.index)[2])
    yield judged(
        "Example 1",
        "The reversal ends when Φ3 is back at φ3.",
        f"It ends at Φ3 = {final:.5f}, where φ3 + η3 = {index:.5f} and φ3 = {values[2]:.5f}.",
        np.isclose(final, values[2]),
        np.isclose(final, index),
    )
