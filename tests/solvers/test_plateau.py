"""Growth that comes in bursts and then stops, while views keep coming."""

import numpy as np
import pytest

from jaxalloc.solvers import calibrate

DAYS = np.arange(300)


def account(seed, last=8000):
    random = np.random.default_rng(seed)
    course = np.interp(DAYS, [0, 25, 90, 110, 140, 299], [30, 2500, 3500, 7500, 8000, last])
    return {
        "date": DAYS,
        "views": np.rint(2e4 * random.lognormal(0, 0.5, len(DAYS))),
        "followers": np.rint(course + random.normal(0, 2, len(DAYS))),
    }


def test_a_plateau_gives_the_capacity():
    fit = calibrate(account(0), draws=40)
    found = fit.to_frame().row(0, named=True)
    assert found["capacity_basis"] == "fitted"
    assert found["capacity"] == pytest.approx(8000, rel=0.02)
    assert found["capacity_low"] <= 8000 < found["capacity_high"] < 1.25 * 8000
    assert fit.forecast([28 * 2e4]).followers[0] == pytest.approx(8000, abs=30)


def test_growth_that_only_slows_gives_none():
    fit = calibrate(account(0, last=10_000), draws=40)
    assert fit.basis["capacity"] == "undetermined" and "stopped" not in " ".join(fit.warnings)


def test_a_plateau_among_drifting_creators_is_named():
    lasts = {"full": 8000, "slow": 10_000, "fast": 15_000}
    histories = [
        account(seed, last) | {"creator": [name] * len(DAYS)}
        for seed, (name, last) in enumerate(lasts.items())
    ]
    fit = calibrate(histories, draws=40)
    assert "drift" in fit.model and "all but stopped for 'full'," in " ".join(fit.warnings)
    full, slow, _ = fit.to_frame()["growth"]
    assert full < slow / 10
