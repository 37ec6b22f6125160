"""Propositions 2 and 3: who is admitted, and how far each creator grows."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxalloc._creators.problem import Problem, unchecked
from jaxalloc.solvers._admission import admission
from jaxalloc.solvers._solve import solve
from jaxalloc.validation._exact import paper_ceiling
from jaxalloc.validation._paper.claim import Claim, judged, tally
from jaxalloc.validation._problems import two_creators

_PROBLEMS = 64
_SYMBOLS = {"conversion": "p", "fee": "r", "word_of_mouth": "q", "capability": "ρ"}


def long_run_claims() -> Iterator[Claim]:
    """Each part of both propositions, on random problems."""
    yield from _claims("Proposition 2{}, linear", _random(2, spread=0), ("a", "b", "b", "c", "c"))
    yield from _claims("Proposition 2{}, Bass", _random(2, spread=20), ("a", "b", "b", "c", "c"))
    yield from _claims("Proposition 3{}", _random(3, spread=20), ("a", "b", "d", "c", "d"))
    entry = admission(two_creators(capability=[5, 0.8]))
    exact, bound = float(entry.threshold[1]), float(entry.bound[1])
    yield judged(
        "Proposition 2(b), Bass",
        "The closed form is only an upper bound on the threshold.",
        f"The threshold itself solves G(ρ) = ρ1. With ρ1 = 5 and S = (1, 0) it is {exact:.9f}, "
        f"against the bound {bound:.6f}.",
        exact < bound,
    )


def _random(size: int, spread: float) -> list[Problem]:
    random = np.random.default_rng(size)
    problems = []
    for _ in range(_PROBLEMS):
        capacity = random.uniform(5, 20, size)
        conversion, word_of_mouth, fee = 2 ** random.uniform(-1, 1, 3)
        problem = two_creators(
            capability=np.append(5, random.uniform(0.2, 4, size - 1)),
            capacity=capacity,
            followers=capacity * random.uniform(0, 0.95, size) ** 3,
            conversion=conversion,
            word_of_mouth=spread * word_of_mouth,
            fee=fee,
        )
        problems.append(problem)
    return problems


@jax.jit
def _figures(problem: Problem) -> tuple[dict[str, Array], dict[str, dict[str, Array]]]:
    """The long-run figures, and their derivatives in each parameter."""

    def measure(changes: dict[str, Array]) -> dict[str, Array]:
        others = jnp.arange(problem.size) > 0
        fields = {name: getattr(problem, name) + change for name, change in changes.items()}
        fields["capability"] = problem.capability + others * changes["capability"]
        moved = unchecked(problem, **fields)
        solution, entry = solve(moved, throw=False), admission(moved)
        return {"ceiling": solution.ceiling, "threshold": entry.threshold, "bound": entry.bound}

    still = dict.fromkeys(_SYMBOLS, jnp.zeros(()))
    slopes, figures = jax.jacfwd(lambda changes: (measure(changes),) * 2, has_aux=True)(still)
    return figures, slopes


def _claims(place: str, problems: list[Problem], parts: tuple[str, ...]) -> Iterator[Claim]:
    places = (place.format(f"({part})") for part in parts)
    (figures, slopes), batch, formula = jax.tree.map(
        lambda *leaves: np.stack(leaves),
        *((_figures(problem), problem, paper_ceiling(problem)) for problem in problems),
    )
    ceiling, linear = figures["ceiling"], not batch.word_of_mouth.any()
    others = np.broadcast_to(np.arange(ceiling.shape[1]) > 0, ceiling.shape)
    served = ceiling > batch.followers

    full = np.isclose(ceiling[:, 0], batch.capacity[:, 0], rtol=1e-9, atol=0)
    statement = "The most capable creator reaches its capacity."
    yield judged(
        next(places), statement, f"It does in {tally(full, 'random problems')}.", full.all()
    )

    excess = (figures["threshold"] / figures["bound"] - 1)[others]
    agree = (served == (batch.capability > figures["threshold"]))[others]
    agree &= (np.abs(excess) if linear else excess) < 1e-9
    relation = "equals" if linear else "is at most"
    yield judged(
        next(places),
        f"A creator is served just if ρ exceeds a threshold, which {relation} a closed form.",
        f"True of {tally(agree, 'creators')}, of whom {served[others].sum()} are served.",
        agree.all(),
    )

    def monotone(figure: str, names: list[str], sign: int, where: np.ndarray, what: str) -> Claim:
        names = [name for name in names if not (linear and name == "word_of_mouth")]
        agree = np.array([sign * slopes[figure][name][where] >= 0 for name in names])
        statement = f"{what} with {', '.join(_SYMBOLS[name] for name in names)}."
        computed = f"Autodiff gives that sign for {tally(agree, 'derivatives')}."
        return judged(next(places), statement, computed, agree.all())

    yield monotone("bound", list(_SYMBOLS)[:3], -1, others, "That closed form falls")
    agree = (np.isclose(ceiling, formula, rtol=1e-9, atol=0) & (ceiling < batch.capacity))[
        others & served
    ]
    yield judged(
        next(places),
        "Any other creator who is served tends to a closed-form ceiling below its capacity.",
        f"True to nine digits of {tally(agree, 'creators')}.",
        agree.all(),
    )
    yield monotone("ceiling", list(_SYMBOLS), 1, others & served, "The ceiling rises")
