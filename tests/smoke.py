"""Run each verb once, as a check of an installation: `python tests/smoke.py`."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)

from cases import synthetic_problem  # noqa: E402
from trials import START, history  # noqa: E402

import jaxalloc  # noqa: E402
from jaxalloc import plots, solvers, validation  # noqa: E402

for package in (jaxalloc, plots, solvers, validation):
    assert all(getattr(package, name) for name in package.__all__)

example = Path(__file__).parents[1] / "examples" / "two_creators.toml"
problem = jaxalloc.load_problem(example)
exact, trained = (solvers.solve(problem, method) for method in ("index", "optax"))
for npv in (exact.npv, trained.npv, jaxalloc.simulate(problem, trained.policy).npv):
    assert abs(npv - 85.1111) < 1e-2, npv
assert validation.validate(problem).passed
assert len(solvers.plan(problem, 0.25).to_frame()) == 2
assert len(solvers.admission(problem).to_frame()) == 2
assert len(solvers.compare(problem, weight=1, kappa=1).to_frame()) > 2
assert solvers.sweep(lambda fee: problem.replace(fee=fee).fee, np.arange(3.0))[2] == 2

# At a decay of 1 the best spending is 1 − e^(t − 1), and it earns half the integral of its square.
goodwill = jaxalloc.ControlProblem(
    dynamics=lambda time, state, spending, given: spending - given["decay"] * state,
    reward=lambda time, state, spending, given: abs(state[0]) - spending[0] ** 2 / 2,
    initial_state=[0],
    control_bounds=(0, 2),
    horizon=1,
    parameters={"decay": 2.0},
)
times = np.linspace(0.2, 1, 5)
fit = solvers.calibrate_model(goodwill, times, -np.expm1(-times), policy=1, unknowns=["decay"])
best = jax.jit(solvers.solve)(fit.problem)
assert abs(best.npv - 0.0840456) < 1e-6, best.npv
policy = jaxalloc.NeuralPolicy(jax.random.key(0), problem=goodwill)
assert 0 < solvers.search(fit.problem, policy, steps=30).npv < best.npv

platform = synthetic_problem(12)
rows = solvers.simulate_history(platform, 60)
fitted = solvers.calibrate(rows, draws=40).problem
limited = fitted.replace(min_ratio=0.5, max_ratio=2)
assert len(solvers.explain(solvers.plan(limited, 7)).to_frame()) == platform.size
trial = solvers.plan_trial(limited, 7, seed=0, start=START)
assert np.isfinite(solvers.evaluate(trial, history(trial.to_frame(), 0.01, 1.0)[0]).gain.value)
pacer = solvers.Pacer([0.7, 0.3], np.random.default_rng(0).normal(size=(200, 2)), slots=1)
assert np.diff(pacer.update([50, 50], elapsed=0.5).boosts) < 0

with tempfile.TemporaryDirectory() as folder:
    week = solvers.replan(rows, plans=Path(folder, "plans"), period=7, min_ratio=0.5, max_ratio=2)
    assert len(week.to_frame()) == platform.size
    export = Path(folder, "history.csv")
    export.write_bytes(
        "date;creator;views;followers\n1 mars 2026;Zoë;0;1\n2 mars 2026;Zoë;9;2\n".encode("cp1252")
    )
    command = [Path(sys.executable).with_name("jaxalloc"), "read", export, "--json"]
    command += ["--traffic-as", "counts", "--followers-as", "totals"]
    assert len(json.loads(subprocess.check_output(command))["creators"]) == 1
python = sys.version.split()[0]
print(f"jaxalloc {jaxalloc.__version__} runs on Python {python}, JAX {jax.__version__}")
