"""Theorems 1 and 2 and their lemmas, judged by dynamic programming, which assumes neither."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array

from jaxalloc._creators.problem import Problem, growth_rate, unchecked
from jaxalloc._creators.revenue import marginal_value
from jaxalloc._policies.schedule import Schedule
from jaxalloc._simulation.simulate import simulate
from jaxalloc.solvers._solve import solve
from jaxalloc.solvers._switching import SwitchingCurves
from jaxalloc.validation._lattice import solve_lattice
from jaxalloc.validation._paper.claim import Claim, judged, tally
from jaxalloc.validation._problems import two_creators

# The lattice places a curve to within a few of its steps, so states this close are left out.
_MARGIN = 0.08


def two_creator_claims() -> Iterator[Claim]:
    """The claims of the paper's section 4, bar the long run."""
    yield from _linear(two_creators(word_of_mouth=0, followers=[0, 0]))
    yield from _bass(two_creators(followers=[0, 0]))
    yield from _cases(two_creators())


def _best_moves(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sample of the lattice's states short of saturation, and who is best served at each."""
    lattice = solve_lattice(problem)
    rows, columns = (
        np.flatnonzero(nodes < 0.97 * float(capacity))[::8]
        for nodes, capacity in zip(lattice.followers, problem.capacity, strict=True)
    )
    first, second = np.meshgrid(
        lattice.followers[0, rows], lattice.followers[1, columns], indexing="ij"
    )
    return first.ravel(), second.ravel(), lattice.serves_first[np.ix_(rows, columns)].ravel()


def _values(problem: Problem, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    states = np.stack([first, second], axis=1)
    return np.asarray(jax.vmap(lambda state: marginal_value(problem, state))(states)).T


def _balanced_path(problem: Problem) -> tuple[np.ndarray, Array]:
    """Followers, and the first creator's traffic, along the last phase."""
    solution = solve(problem)
    times = solution.phases[-1].start + np.linspace(0.001, 0.2, 20)
    return np.asarray(solution.followers_at(times)), problem.traffic * solution.shares_at(times)[
        :, 0
    ]


def _linear(problem: Problem) -> Iterator[Claim]:
    curves, (first, second, best) = SwitchingCurves(problem), _best_moves(problem)
    above = second - np.asarray(curves.indifference(first))
    agree = ((above > 0) == best)[np.abs(above) > _MARGIN]
    yield judged(
        "Theorem 1",
        "Serve creator 1 above the affine line S2 = g(S1), and creator 2 below it.",
        f"Dynamic programming agrees at {tally(agree, 'states')}.",
        agree.all(),
    )
    path, traffic = _balanced_path(problem)
    off = np.abs(curves.indifference_traffic(path[:, 0]) - traffic).max()
    yield judged(
        "Theorem 1",
        "On the line, creator 1 gets the traffic h(S1).",
        f"The optimal path differs from h by at most {off:.0e}.",
        off < 1e-8,
    )
    values = _values(problem, first, second)
    agree = np.sign(values[0] - values[1]) == np.sign(above)
    yield judged(
        "Proposition 1",
        "S2 − g(S1) has the sign of Ψ1 − Ψ2.",
        f"It has at {tally(agree, 'states')}.",
        agree.all(),
    )


def _bass(problem: Problem) -> Iterator[Claim]:
    random = np.random.default_rng(0)
    capability, spread, fill = random.uniform([0.5, 0.1, 0], [30, 30, 1], (2000, 3)).T
    many = problem.replace(
        capability=capability, capacity=np.ones(2000), followers=fill, word_of_mouth=spread
    )
    slope = jax.grad(lambda followers: marginal_value(many, followers).sum())(fill)
    agree = (slope >= 0) == (
        (capability <= spread) & (fill <= (spread - capability) / (2 * spread))
    )
    yield judged(
        "Lemma 1",
        "Φ rises with S up to m(q − pρ)/(2q), and falls beyond.",
        f"Autodiff gives that sign for {tally(agree, 'random creators')}.",
        agree.all(),
    )

    # With less traffic a launch takes longer, which brings the lower curve into the picture.
    agreements = []
    for platform in (problem.replace(traffic=0.3), problem):
        curves, (first, second, best) = SwitchingCurves(platform), _best_moves(platform)
        lower, upper = np.asarray(curves.lower(second)), np.asarray(curves.upper(second))
        clear = np.minimum(np.abs(first - lower), np.abs(first - upper)) > _MARGIN
        agreements.append((((lower <= first) & (first < upper)) == best)[clear])
    agree = np.concatenate(agreements)
    yield judged(
        "Theorem 2",
        "Serve creator 1 between two curves, g2(S2) ≤ S1 < g1(S2), and creator 2 elsewhere.",
        f"With both curves at G1 = G2, dynamic programming agrees at {tally(agree, 'states')}.",
        agree.all(),
    )
    path, traffic = _balanced_path(problem)
    off = np.abs(curves.balanced_traffic(path[:, 1]) - traffic).max()
    yield judged(
        "Theorem 2",
        "On g1, past creator 2's peak, creator 1 gets the traffic h̄(S2).",
        f"The optimal path differs from h̄ by at most {off:.0e}.",
        off < 1e-8,
    )
    values, peaks = _values(problem, first, second), np.asarray(curves.peaks)
    wrong = ((values[0] > values[1]) != best)[clear & (first < peaks[0]) & (second < peaks[1])]
    start = problem.replace(followers=[0, 1.5])
    papers, optimum = _second_to_its_peak(start, peaks[1]), float(solve(start).npv)
    yield judged(
        "Theorem 2, the lower part of g2",
        "With both creators accelerating, serve the higher Φ.",
        f"Serve the higher G: Φ picks wrongly at {tally(wrong, 'such states')}. From S = (0, 1.5) "
        f"the paper's rule earns at most {papers:.4f}, and the optimum {optimum:.4f}.",
        not wrong.any(),
        agree.all() and papers < optimum,
    )
    yield from _maximum_principle(start, first, second)


def _second_to_its_peak(problem: Problem, peak: float) -> float:
    """The NPV of serving creator 2 for as long as it accelerates, and optimally from there."""
    times = np.linspace(0, 0.2, 2001)
    path = simulate(problem, Schedule([0], [[0, 1]]), times=times)
    end = np.interp(peak, path.followers[:, 1], times)
    run = simulate(problem.replace(horizon=end), Schedule([0], [[0, 1]]), times=[end])
    rest = solve(problem.replace(followers=run.followers[0])).npv
    return float(run.npv + np.exp(-problem.discount_rate * end) * rest)


@jax.jit
@jax.grad
def _costates(followers: Array, problem: Problem) -> Array:
    return solve(unchecked(problem, followers=followers), throw=False).npv


def _maximum_principle(problem: Problem, first: np.ndarray, second: np.ndarray) -> Iterator[Claim]:
    states = np.stack([first, second], axis=1)[:: len(first) // 200]
    costates = np.array([_costates(state, problem) for state in states])
    yield judged(
        "Appendix, the costates",
        "A follower is always worth more than nothing.",
        f"By autodiff, the least costate at {len(states)} states is {costates.min():.3g}.",
        costates.min() > 0,
    )
    prices = _costates(problem.followers, problem)

    def best_rate(followers: Array) -> Array:
        """The maximised Hamiltonian over A, less a term that is linear in S."""
        return (problem.capability + prices * growth_rate(problem, followers)).max()

    ends, rate = states[np.stack(np.triu_indices(len(states), 1))], jax.vmap(best_rate)
    sag = (rate(ends[0]) + rate(ends[1])) / 2 - rate((ends[0] + ends[1]) / 2)
    off = abs(solve_lattice(problem).npv / float(solve(problem).npv) - 1)
    yield judged(
        "Appendix, sufficiency",
        "The Hamiltonian is concave in S, so any solution of the maximum principle is optimal.",
        "That takes the maximised Hamiltonian to be concave, and it lies below its chord on "
        f"{tally(sag > 1e-9, 'segments')}. The index theorem gives the optimum instead, and "
        f"dynamic programming agrees with it to {off:.0e}.",
        sag.max() <= 1e-9,
        off < 1e-4,
    )


def _cases(problem: Problem) -> Iterator[Claim]:
    peaks = np.asarray(SwitchingCurves(problem).peaks)
    starts = np.random.default_rng(0).uniform(0, 0.95, (300, 2)) ** 2 * problem.capacity
    outcomes: dict[str, list[tuple[bool, bool]]] = {"1": [], "2A": [], "2B": []}
    for start in starts:
        solution = solve(problem.replace(followers=start))
        values = np.asarray(marginal_value(problem, start))
        index, (other, leader) = np.asarray(solution.index), np.argsort(values)
        name = (
            "1" if start[other] >= peaks[other] else "2A" if values[leader] > index[other] else "2B"
        )
        serve, launch = ("prioritisation", leader), ("conditional_reversal", other)
        told = {"1": [serve], "2A": [serve, launch], "2B": [launch]}[name]
        found = [(phase.kind, phase.creator) for phase in solution.phases if phase.served == 1]
        outcomes[name].append((found == told, found[0][1] == index.argmax()))
    statements = {
        "1": "If the trailing creator is past its peak: prioritisation, then balance.",
        "2A": "If it trails by more than η: prioritisation, conditional reversal, balance.",
        "2B": "If it trails by less than η: conditional reversal at once, then balance.",
    }
    for name, statement in statements.items():
        agree, by_index = np.array(outcomes[name]).T
        remedy = " The leader may have an η too: begin with the higher G." * (not agree.all())
        computed = f"So it goes from {tally(agree, 'random starts')}.{remedy}"
        yield judged(f"Section 4.2, Case {name}", statement, computed, agree.all(), by_index.all())
