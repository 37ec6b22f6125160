"""The scripts under examples/."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest
from cases import CASES, case
from scipy.optimize import minimize

from jaxalloc.solvers import solve

BEST = CASES["bass_reversal"]["expected"]["npv"]


def example(name):
    path = Path(__file__).parents[1] / "examples" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def printed(module, capsys):
    module.main()
    return np.loadtxt(capsys.readouterr().out.splitlines()[1:], unpack=True)


@pytest.mark.slow
def test_competition(capsys):
    module = example("competition")
    assert solve(module.platform(0.0)).npv == pytest.approx(BEST, rel=1e-5)
    _, best, blind = printed(module, capsys)
    assert (np.diff(best) < 0).all()
    assert (best[1:] > blind[1:]).all()


@pytest.mark.slow
def test_growing_capability(capsys):
    module = example("growing_capability")
    assert solve(module.platform(0.0)).npv == pytest.approx(BEST, rel=1e-5)
    _, best, share, capability = printed(module, capsys)
    assert (np.diff(best) > 0).all()
    assert share[0] < 0.01 and capability[0] == 1.5
    assert share[-1] > 0.99 and capability[-1] > 2.9


@pytest.mark.slow
def test_seasonal_cycle(capsys):
    module = example("seasonal_cycle")

    def loss_at_rest(choice):
        share, promotion = choice
        traffic = 10 * (1 + promotion) * np.array([share, 1 - share])
        won = traffic * [2, 1.5]
        followers = won / (2 + won / [10, 15])
        return 40 * promotion**2 - (traffic + 2 * followers) @ [2, 1.5]

    _, revenue, *_ = printed(module, capsys)
    assert revenue[0] == pytest.approx(-minimize(loss_at_rest, [0.5, 0.5]).fun, rel=1e-5)
    assert (np.diff(revenue) > 0).all()


@pytest.mark.slow
def test_fairness(tmp_path):
    module = example("fairness")
    concentration, revenue = np.array(module.frontier()).T
    plain = case(capability=module.CAPABILITY, capacity=module.CAPACITY, followers=[1, 0, 0])
    assert revenue[0] == pytest.approx(float(solve(plain).npv), rel=3e-4)
    assert concentration[-1] == pytest.approx(1 / 3, abs=0.01)
    # Between two optima, revenue is traded for concentration at a rate between their penalties.
    rates, penalties = np.diff(revenue) / np.diff(concentration), np.array(module.PENALTIES)
    assert ((penalties[:-1] < rates) & (rates < penalties[1:])).all()
    module.main(tmp_path / "frontier.png")
    assert (tmp_path / "frontier.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_guarantee(capsys):
    promised, best, price = printed(example("guarantee"), capsys)
    # Between two promises, the NPV falls at a rate between their prices.
    rates = -np.diff(best) / np.diff(promised)
    assert (rates > 0).all()
    assert (np.minimum(price[:-1], price[1:]) < rates).all()
    assert (rates < np.maximum(price[:-1], price[1:])).all()


@pytest.mark.slow
def test_fee_over_time(capsys):
    example("fee_over_time").main()
    *table, last = capsys.readouterr().out.splitlines()
    fees = np.loadtxt(table[1:])[:, 2]
    free, fixed = (float(last.replace(",", "").split()[place]) for place in (1, 3))
    assert fees[0] < fees[-1] / 2 and free > fixed


@pytest.mark.slow
def test_ranker(capsys):
    promised, _, low, high, truth = printed(example("ranker"), capsys)
    assert 0 < low[-1] < truth[-1] < high[-1]
    assert promised[-1] == pytest.approx(truth[-1], rel=0.25)


@pytest.mark.slow
def test_model_predictive_control(capsys):
    _, followed, replanned, warm, cold = printed(example("model_predictive_control"), capsys)
    assert (warm <= cold).all() and warm.sum() < cold.sum() / 2
    assert replanned[0] == followed[0]
    assert followed[-1] < 0.1 and replanned[-1] > 0.4


@pytest.mark.slow
def test_inverse_control(capsys):
    module = example("inverse_control")
    _, kappa, standard_error, residual = printed(module, capsys)
    assert abs(kappa[-1] - module.TRUE_KAPPA) < 3 * standard_error[-1] < module.TRUE_KAPPA / 4
    assert residual[-1] < 1.5 * module.ERROR < residual[0]


@pytest.mark.slow
def test_wandering_rates(capsys):
    example("wandering_rates").main(steps=80, paths=64)
    rows = capsys.readouterr().out.splitlines()[2:]
    leads, errors = np.loadtxt(rows, usecols=(2, 3), unpack=True)
    assert (leads > 3 * errors).all()
