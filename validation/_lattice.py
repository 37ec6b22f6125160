"""Dynamic programming for two creators, in NumPy and SciPy, with no use of an index.

The state is a pair of exposures on a lattice. A move gives all traffic to one creator until its
next node, so the value is that of a feasible policy, and is off by the square of the spacing.
"""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp

from jaxalloc._core.numerics import gauss
from jaxalloc._creators.problem import Problem, anonymous, each, growth_rate

_PATIENCE = 30.0  # discounted time, δt, at which a run ends


@dataclass(frozen=True)
class Lattice:
    """The best policy on the lattice.

    Attributes:
        npv: its value from the present followers.
        followers: each creator's followers at its nodes.
        serves_first: whether the best move at each pair of nodes serves the first creator.
    """

    npv: float
    followers: Float[np.ndarray, "2 nodes"]
    serves_first: np.ndarray


def solve_lattice(problem: Problem, nodes: int = 2000) -> Lattice:
    """Solve a base problem of two entries, with types split evenly, by backward induction."""
    traffic, discount = float(problem.traffic), float(problem.discount_rate)
    (first, rewards_1, kept_1), (second, rewards_2, kept_2) = (
        _moves(problem, creator, nodes) for creator in range(2)
    )
    # values[i] is the value at node i of the first creator, on one anti-diagonal after another.
    values = np.zeros(nodes + 1)
    serves_first = np.zeros((nodes, nodes), bool)
    for diagonal in range(2 * nodes - 2, -1, -1):
        i = np.arange(max(0, diagonal - nodes + 1), min(diagonal, nodes - 1) + 1)
        j = diagonal - i
        one, two = rewards_1[i] + kept_1[i] * values[i + 1], rewards_2[j] + kept_2[j] * values[i]
        values[i], serves_first[i, j] = np.maximum(one, two), one > two
    paying = np.asarray(problem.capability * each(problem, "count") * problem.followers).sum()
    npv = (float(problem.fee) * paying + traffic * values[0]) / discount
    return Lattice(float(npv), np.stack([first, second]), serves_first)


def _moves(problem: Problem, creator: int, nodes: int) -> tuple[np.ndarray, ...]:
    """Followers at each node, and each move's reward and discount factor. The last is endless."""
    volume = float(problem.traffic / problem.discount_rate)
    count, capacity = float(each(problem, "count")[creator]), float(problem.capacity[creator])
    start = np.asarray(problem.followers)
    nameless = anonymous(problem)

    def growth(clock: float, followers: np.ndarray) -> np.ndarray:
        state = np.where(np.arange(2) == creator, followers.clip(0, capacity), start)
        return np.asarray(_growth_rate(nameless, state))[creator, None] * volume / count

    curve = solve_ivp(
        growth,
        (0, _PATIENCE),
        start[creator, None],
        "LSODA",
        dense_output=True,
        rtol=1e-11,
        atol=1e-14 * capacity,
    )
    # Nodes crowd where followers change, where they near their limit, and where discount is light.
    clocks = np.union1d(curve.t, np.geomspace(1e-9, _PATIENCE, 4000))
    path = curve.sol(clocks)[0]
    left = np.abs(path[-1] - path) / (np.ptp(path) + 1e-300)
    ruler = np.cumsum(np.abs(np.diff(left + 2 * left**0.25, prepend=3 * left[0])))
    ruler = ruler - np.expm1(-clocks / 3)
    marks = np.interp(np.linspace(ruler[0], ruler[-1], nodes), ruler, clocks)
    followers, lengths = curve.sol(marks)[0], np.diff(marks)

    # A follower won is worth r/δ times its capability; ∫ e^(−u) dS is taken by parts.
    points, weights = gauss(6)
    inside = lengths[:, None] * points
    won = (
        curve.sol((marks[:-1, None] + inside).ravel()).reshape(inside.shape) - followers[:-1, None]
    )
    kept = np.exp(-lengths)
    won = kept * np.diff(followers) + lengths * ((np.exp(-inside) * won) @ weights)
    worth = float(problem.fee / problem.discount_rate) * count / volume
    rewards = float(problem.capability[creator]) * np.append(1 - kept + worth * won, 1)
    return followers, rewards, np.append(kept, 0)


_growth_rate = jax.jit(growth_rate)
