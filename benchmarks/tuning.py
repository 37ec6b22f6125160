"""Which tuning numbers matter: halve and double each, and see what changes.

    python benchmarks/tuning.py STUDY [--only NAME...] [--history history.csv ...]

`--only` takes objects such as DDP, or numbers such as DDP.first_damping. Histories are added to the
synthetic ones of the study `calibration`. docs/methods/tuning.md explains the verdicts.
"""

import argparse
import importlib
import sys
import tempfile
import warnings
from collections import Counter
from functools import partial
from typing import Any

import jax
import numpy as np
from control_problems import REGISTRY
from halving import Case, Outcome, study
from measuring import ROOT, population

jax.config.update("jax_enable_x64", True)
sys.path.insert(0, str(ROOT / "examples"))

import pacing  # noqa: E402
import ranker  # noqa: E402
from cases import all_rules, case, realistic, synthetic_problem  # noqa: E402
from platforms import Platform, power_response  # noqa: E402

from jaxalloc import ControlProblem, Problem  # noqa: E402
from jaxalloc.solvers import (  # noqa: E402
    Pacer,
    calibrate,
    plan,
    replan,
    simulate_history,
    solve,
)
from jaxalloc.solvers._calibration.synthetic import realistic_problem  # noqa: E402

# The solvers' default tolerances for the cases, as the units in which NPVs are compared. They are
# written out, since the studies change the numbers that the solvers derive them from.
TIGHT = 5e-6  # up to ten creators, and collocation
UNDER_RATIOS = 1e-3
FOR_MANY = 3e-3
OPTAX_FOR_CREATORS = 1e-4
OPTAX_FOR_CONTROL = 1e-3


def per_cent(*figures: Any) -> np.ndarray:
    """Positive figures on a scale on which a change of 1 is one per cent."""
    return 100 * np.log(np.array(figures, float))


def solved(problem: Any, method: str, tolerance: float, period: float | None = None) -> Outcome:
    """The NPV, in tolerances of what there is to gain."""
    found = solve(problem, method) if period is None else plan(problem, period, method).solution
    gain = found.npv
    if isinstance(problem, Problem):
        gain -= found.stock if problem.usual_traffic is None else found.usual_npv
    return Outcome(float(np.sign(gain) * np.log(abs(gain))) / tolerance, max(int(found.steps), 1))


def few(_: list[str]) -> dict[str, Case]:
    problems = {
        "two": case(),
        "five with churn": population(5, churn=0.3),
        "ten": population(10),
        "ten with caps": population(10, churn=0.1, max_share=0.3),
    }
    return {name: partial(solved, one, "transcription", TIGHT) for name, one in problems.items()}


def many(_: list[str]) -> dict[str, Case]:
    given = realistic(1000, churn=3e-4)
    plans = {
        "ratios": Problem(**given),
        "wide ratios": Problem(**realistic(1000, 1, churn=3e-4, min_ratio=0.2, max_ratio=5)),
        "diminishing returns": Problem(**given, diminishing_returns=0.7),
        "all rules": Problem(**all_rules(given, categories=3)),
    }
    cases = {
        name: partial(solved, one, "transcription", UNDER_RATIOS, period=7)
        for name, one in plans.items()
    }
    return cases | {"launches": partial(solved, population(1200), "transcription", FOR_MANY)}


def standard(names: list[str], method: str, tolerance: float) -> dict[str, Case]:
    problems = {name: ControlProblem(**REGISTRY[name].state(jax.numpy)) for name in names}
    return {name: partial(solved, one, method, tolerance) for name, one in problems.items()}


def collocation(_: list[str]) -> dict[str, Case]:
    """All the standard problems, but for the one that does not converge as it is."""
    return standard([name for name in REGISTRY if name != "cart_pendulum"], "auto", TIGHT)


def by_optax(_: list[str]) -> dict[str, Case]:
    names = ["catalyst_mixing", "bryson_denham", "particle_steering"]
    cases = standard(names, "optax", OPTAX_FOR_CONTROL)
    return cases | {"two creators": partial(solved, case(), "optax", OPTAX_FOR_CREATORS)}


def fitted(history: Any, **options: Any) -> Outcome:
    """The backtest's error, the followers per view, and the width of their intervals."""
    found = calibrate(history, **options)
    table = found.to_frame()
    width = (table["growth_high"] - table["growth_low"]).median()
    # The width comes from random draws, which alone move it by a few per cent.
    return Outcome(per_cent(found.backtest.model, table["growth"].median(), width) / [1, 1, 10])


def calibration(histories: list[str]) -> dict[str, Case]:
    curve = simulate_history(synthetic_problem(20), 60)
    drifting = simulate_history(realistic_problem(50), 100, drift=0.5)
    churning = simulate_history(synthetic_problem(6).replace(churn=0.003), 60)
    cases = {
        "one curve": partial(fitted, curve),
        "a few with churn": partial(fitted, churning, churn="shared"),
        "drifting": partial(fitted, drifting),
    }
    return cases | {path: partial(fitted, path) for path in histories}


def weeks_from_totals() -> Outcome:
    """The followers won over four weeks, on three platforms."""
    response, won = power_response(0.68, 0.45), 0.0
    for seed in range(3):
        platform = Platform.synthetic(response, size=200, weeks=(12, 4), noise=0.3, seed=seed)
        with tempfile.TemporaryDirectory() as folder:
            for _ in range(4):
                week = replan(platform.export(), plans=folder, period=7)
                won += platform.run_week(platform.asked(week), 0.8)
    return Outcome(per_cent(won))


def weeks_from_log(log: Any) -> Outcome:
    """The followers won and promised over two weeks, with pacing."""
    weeks = list(ranker.run_weeks(ranker.synthetic_requests(), log, 2))
    won = sum((boosted - usual)[1].sum() for _, (boosted, usual), _ in weeks)
    return Outcome(per_cent(won, sum(week.extra_followers.value for week, _, _ in weeks)))


def weekly(_: list[str]) -> dict[str, Case]:
    log = ranker.unboosted_log(ranker.synthetic_requests(), 60, 2, 1500)
    return {"totals": weeks_from_totals, "log": partial(weeks_from_log, log)}


def paced(has_log: bool) -> Outcome:
    """The traffic that is misplaced, and the score shown, both in thousandths."""
    random = np.random.default_rng(0)
    appeal = random.normal(0, 0.3, pacing.CREATORS)
    past, now = appeal + random.normal(size=(2, pacing.REQUESTS, pacing.CREATORS))
    now = now + random.normal(0, 0.1, pacing.CREATORS)
    shares = pacing.rank(past)[0] * random.choice([0.5, 0.5, 2], pacing.CREATORS)
    shares /= shares.sum()
    pacer = Pacer(shares, past, pacing.SLOTS) if has_log else Pacer(shares, score_scale=past.std())
    misplaced, score = pacing.serve(pacer, now, shares)
    return Outcome(1000 * np.array([misplaced, np.log(score)]))


def pacer(_: list[str]) -> dict[str, Case]:
    return {"with a log": partial(paced, True), "without": partial(paced, False)}


def objects_in(folder: str, *names: str) -> dict[str, Any]:
    """The tuning objects of a folder below jaxalloc; by default all."""
    module = importlib.import_module(f"jaxalloc.{folder}.tuning")
    found = {name: one for name, one in vars(module).items() if name.isupper()}
    return {name: found[name] for name in names or found}


CREATORS, CONTROL = "solvers._transcription.creators", "solvers._transcription.control"
STUDIES = {
    "few": (
        few,
        objects_in(f"{CREATORS}.few", "BARRIER", "FEW", "REORDER")
        | objects_in("solvers._transcription", "MESH")
        | objects_in(CREATORS, "METHOD"),
    ),
    "many": (many, objects_in(f"{CREATORS}.many")),
    "collocation": (
        collocation,
        objects_in(f"{CONTROL}.collocation") | objects_in(CONTROL, "STARTS", "CHECK"),
    ),
    "optax": (
        by_optax,
        objects_in(f"{CONTROL}.shooting")
        | objects_in(f"{CREATORS}.few", "FIRST_ORDER")
        | objects_in("solvers._transcription", "DESCENT"),
    ),
    "calibration": (
        calibration,
        objects_in("solvers._calibration")
        | objects_in("solvers._calibration.curve")
        | objects_in("solvers._calibration.drift"),
    ),
    "weekly": (
        weekly,
        objects_in("solvers._platform.decide")
        | objects_in("solvers._platform.evidence", "RESPONSE", "DELIVERY", "RATES")
        | objects_in("solvers._platform.pacing", "TRACKER"),
    ),
    "pacer": (
        pacer,
        objects_in("solvers._platform.pacing", "CONTROLLER")
        | objects_in("solvers._platform.ranker"),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--only", nargs="+", default=[])
    parser.add_argument("--history", nargs="+", default=[])
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    cases, objects = STUDIES[given.study]
    verdicts = study(objects, cases(given.history), given.only)
    for name in objects:
        own = Counter(one for number, one in verdicts.items() if number.startswith(f"{name}."))
        if own:
            print(f"{name}:", ", ".join(f"{count} {verdict}" for verdict, count in own.items()))


if __name__ == "__main__":
    main()
