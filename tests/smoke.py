"""Import every public name and solve, as a check of an installation: `python tests/smoke.py`."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)

import jaxalloc  # noqa: E402
from jaxalloc import plots, solvers, validation  # noqa: E402

for package in (jaxalloc, plots, solvers, validation):
    assert all(getattr(package, name) for name in package.__all__)

example = Path(__file__).parents[1] / "examples" / "two_creators.toml"
problem = jaxalloc.load_problem(example)
exact, numeric = (solvers.solve(problem, method) for method in ("index", "transcription"))
for npv in (exact.npv, numeric.npv, jaxalloc.simulate(problem, numeric.policy).npv):
    assert abs(npv - 85.1111) < 1e-3, npv

with tempfile.TemporaryDirectory() as folder:
    history = Path(folder, "history.csv")
    history.write_bytes(
        "date;creator;views;followers\n1 mars 2026;Zoë;0;1\n2 mars 2026;Zoë;9;2\n".encode("cp1252")
    )
    command = [Path(sys.executable).with_name("jaxalloc"), "read", history, "--json"]
    command += ["--traffic-as", "counts", "--followers-as", "totals"]
    assert len(json.loads(subprocess.check_output(command))["creators"]) == 1
print(f"jaxalloc {jaxalloc.__version__} solves on JAX {jax.__version__}")
