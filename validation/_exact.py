"""Check the exact solver: by replay, by the paper's closed forms, and by dynamic programming."""

import numpy as np

from jaxalloc._creators.problem import Problem, each, unchecked
from jaxalloc._creators.solution import Solution
from jaxalloc._simulation.simulate import simulate
from jaxalloc.solvers._admission import admission
from jaxalloc.solvers._solve import solve
from jaxalloc.validation._check import Check, at_most, close
from jaxalloc.validation._lattice import solve_lattice
from jaxalloc.validation._numeric import sample_times


def check_exact(exact: Solution) -> list[Check]:
    """Every check that applies to an index solution."""
    if exact.problem.count is not None and exact.problem.types != "even":
        exact = solve(unchecked(exact.problem, types="even"))
    problem, stake = exact.problem, exact.npv - exact.stock
    times = sample_times(problem)[::16]
    path = simulate(problem, exact.policy, times=times, tolerance=1e-9, throw=False)
    drift = np.abs((path.followers - exact.followers_at(times)) / problem.capacity).max()
    checks = [
        close("replay by diffrax: NPV", exact.npv, path.npv, 1e-7 * stake),
        close("replay by diffrax: followers off, of capacity", 0, drift, 1e-5),
    ]
    if problem.growth is None:
        entry, served = admission(problem), np.isfinite(exact.entry_time)
        formula = np.where(served, paper_ceiling(problem), problem.followers)
        off = np.abs((exact.ceiling - formula) / problem.capacity).max()
        excess = (entry.threshold - entry.bound).max() / problem.capability.max()
        checks += [
            close("closed form: ceilings off, of capacity", 0, off, 1e-7),
            close(
                "closed form: served against the threshold", 0, (entry.admitted != served).sum(), 0
            ),
            at_most("closed form: threshold above the paper's bound", 0, excess, 1e-9),
        ]
    if problem.size == 2:
        checks.append(close("lattice: NPV", exact.npv, solve_lattice(problem).npv, 1e-6 * stake))
    return checks


def paper_ceiling(problem: Problem) -> np.ndarray:
    """S̄ of Propositions 2 and 3, for creators who are admitted; any q, and p by creator."""
    capability, capacity = np.asarray(problem.capability), np.asarray(problem.capacity)
    direct = np.asarray(each(problem, "conversion")) * capability
    spread = np.asarray(each(problem, "word_of_mouth"))
    kappa, fill = float(problem.fee / problem.discount_rate), problem.followers / capacity
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = np.where(
            capability < capability.max(), (capability.max() / capability - 1) / kappa, 0
        )
        # The smaller root of (pρ + q − qy)·y = needed, for the room y that is left.
        speed = direct + spread
        room = 2 * needed / (speed + np.sqrt(speed**2 - 4 * spread * needed))
    return np.where(direct + spread * fill > 0, capacity * (1 - room), problem.followers)
