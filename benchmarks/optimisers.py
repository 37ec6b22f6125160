"""Newton's step against Adam and L-BFGS, each driving the transcription to a tolerance of 1e-4."""

import jax
import optax
from measuring import population, seconds, warm_seconds

jax.config.update("jax_enable_x64", True)

from jaxalloc._status import status_name  # noqa: E402
from jaxalloc.solvers import Transcription, solve  # noqa: E402

OPTIMISERS = {
    "default": None,
    "`optax.adam(0.05)`": optax.adam(0.05),
    "`optax.lbfgs()`": optax.lbfgs(),
}


def row(size: int, name: str) -> str:
    problem, method = population(size), Transcription(1e-4, OPTIMISERS[name], max_steps=20_000)

    def run() -> None:
        solve(problem, method, throw=False).npv.block_until_ready()

    first, warm = seconds(run), warm_seconds(run)
    found, best = solve(problem, method, throw=False), solve(problem).npv
    shortfall = (best - found.npv) / (best - found.stock)
    cells = (size, name, status_name(found.status), f"{shortfall:.1e}", f"{found.steps:,}")
    return f"| {' | '.join(map(str, cells))} | {warm:.3g} | {first - warm:.0f} |"


if __name__ == "__main__":
    print("| Creators | Optimiser | Status | Shortfall | Steps | Warm, s | Compiling, s |")
    for size in (2, 10):
        for name in OPTIMISERS:
            print(row(size, name), flush=True)
