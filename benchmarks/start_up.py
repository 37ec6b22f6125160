"""The CPU time of commands from a cold start, against that of importing JAX and equinox.

Run `python benchmarks/start_up.py [report]`; with `report`, also three reports.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import ROOT, population

COMMAND, EXAMPLE = Path(sys.executable).with_name("jaxalloc"), ROOT / "examples/two_creators.toml"
IMPORTS = [sys.executable, "-c", "import jax, equinox"]
TRANSCRIPTION = [COMMAND, "plan", EXAMPLE, "--period", "0.25", "--method", "transcription"]


def cpu_seconds(command: list, cache: str) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])


def main() -> None:
    for name, command in {
        "--help": [COMMAND, "--help"],
        "solve": [COMMAND, "solve", EXAMPLE],
        "plan by transcription": TRANSCRIPTION,
    }.items():
        with tempfile.TemporaryDirectory() as cache:
            first = cpu_seconds(command, cache)
            rounds = [[cpu_seconds(one, cache) for one in (command, IMPORTS)] for _ in range(3)]
        again, unit = map(statistics.median, zip(*rounds, strict=True))
        print(f"{name}: first {first / unit:.2f}, again {again / unit:.2f} times {unit:.2f} s")
    if "report" in sys.argv:
        import jax

        from jaxalloc import load_problem, save_problem

        jax.config.update("jax_enable_x64", True)
        three = load_problem(ROOT / "scripts/starter.toml").replace(churn=0.001)
        ratios = {"usual_traffic": [6, 3, 1], "min_ratio": 0.5, "max_ratio": 2}
        for name, problem in {
            "1,000 creators": population(1000),
            "3 creators, churn and share limits": three.replace(min_share=0.05, max_share=0.6),
            "3 creators, churn and ratio limits": three.replace(**ratios),
        }.items():
            with tempfile.TemporaryDirectory() as folder:
                save_problem(problem, path := Path(folder, "p.toml"))
                command = [COMMAND, "report", path, "--out", path.with_suffix(".html")]
                first, again = (cpu_seconds(command, folder) for _ in range(2))
            print(f"report of {name}: first {first / unit:.1f}, again {again / unit:.1f}")


if __name__ == "__main__":
    main()
