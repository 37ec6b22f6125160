"""How long the command line takes on a small problem, against importing JAX and equinox."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import seconds

SOLVE = [
    Path(sys.executable).with_name("jaxalloc"),
    "solve",
    Path(__file__).parents[1] / "examples/two_creators.toml",
]


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}

        def timed(command: list) -> float:
            return seconds(lambda: subprocess.check_output(command, env=environment))

        first = timed(SOLVE)
        commands = (SOLVE, [sys.executable, "-c", "import jax, equinox"], [SOLVE[0], "--help"])
        rounds = [[timed(command) for command in commands] for _ in range(7)]
    again, imports, usage = map(statistics.median, zip(*rounds, strict=True))
    print(
        f"jaxalloc solve: {first:.1f} s the first time and {again:.2f} s after, which is "
        f"{again / (2 * imports + 1):.2f} of twice the imports ({imports:.2f} s) plus a second. "
        f"jaxalloc --help: {usage:.2f} s."
    )


if __name__ == "__main__":
    main()
