"""Rates from few followers, from rounded gains, and beside the spreadsheet's."""

import numpy as np
import pytest

from jaxalloc.solvers import calibrate


def fitted(views, followers, step=1):
    rows, size = views.shape
    columns = {
        "date": step * np.arange(rows).repeat(size),
        "creator": np.tile([f"c{number:04}" for number in range(size)], rows),
        "traffic": views.ravel(),
        "followers": followers.ravel(),
    }
    fit = calibrate(columns, traffic_as="counts", followers_as="totals", drift="on", draws=40)
    return fit.to_frame().select("growth", "growth_low", "growth_high").to_numpy().T


def ratios(rate, usual):
    """Double the third of the traffic with the best rates, and halve the rest."""
    order = np.argsort(-rate)
    room = 1.5 * usual[order]
    ratio = np.full(len(rate), 0.5)
    ratio[order] += np.clip(usual.sum() / 2 - (room.cumsum() - room), 0, room) / usual[order]
    return ratio


def weekly_log(spread, seed):
    """200 creators with about three follows a week, and their true rates."""
    random = np.random.default_rng(seed)
    usual, true = random.lognormal(5, 1, 200), 0.02 * random.lognormal(0, spread, 200)
    views = random.poisson(usual, (8, 200))
    return usual, true, fitted(views, random.poisson(views * true).cumsum(axis=0), step=7)


@pytest.mark.parametrize("seed", range(3))
def test_equal_rates_promise_nothing(seed):
    usual, true, (rate, low, high) = weekly_log(0, seed)
    assert (ratios(rate, usual) - 1) * usual @ rate < 0.02 * usual @ true
    assert ((low < true) & (true < high)).mean() > 0.95


@pytest.mark.parametrize("spread", [0.3, 0.8])
def test_unequal_rates_promise_what_they_win(spread):
    promised, won, covered = np.zeros((3, 3))
    for seed in range(3):
        usual, true, (rate, low, high) = weekly_log(spread, seed)
        moved = (ratios(rate, usual) - 1) * usual
        promised[seed], won[seed] = moved @ rate, moved @ true
        covered[seed] = ((low < true) & (true < high)).mean()
        assert won[seed] > 0.75 * (ratios(true, usual) - 1) * usual @ true
        assert np.median((high - low) / true) < 1.5
    assert promised.sum() == pytest.approx(won.sum(), rel=0.1)
    assert covered.mean() > 0.92


@pytest.mark.parametrize("size", [1, 3])
def test_a_few_like_creators_with_many_followers_have_narrow_ranges(size):
    random = np.random.default_rng(0)
    views = random.poisson(7000, (40, size))
    _, low, high = fitted(views, random.poisson(0.003 * views).cumsum(axis=0))
    assert (low > 0.0015).all() and (low < 0.003).all()
    assert (high > 0.003).all() and (high < 0.006).all()


def test_a_long_tail_is_not_credited_with_its_luck():
    """Most creators win nobody, and the others open with days of views and no follower."""
    random = np.random.default_rng(0)
    views = random.poisson(random.lognormal(0, 1.5, 2000), (14, 2000))
    followers = random.binomial(views, 0.003).cumsum(axis=0)
    rate, low, high = fitted(views, followers)
    assert np.median(rate) == pytest.approx(0.003, rel=0.2) and rate.max() < 1.5 * rate.min()
    assert ((low < 0.003) & (high > 0.003)).mean() > 0.95


@pytest.mark.parametrize("exact_weeks", [0, 20])
def test_gains_show_a_step_that_the_totals_hide(exact_weeks):
    """Counts are rounded to 100,000 from some week on, and summed from an odd start."""
    random = np.random.default_rng(0)
    views = random.lognormal(17, 0.1, (40, 200))
    true = random.uniform(1e-3, 4e-3, 200)
    exact = random.uniform(0, 1e5, 200) + (true * views).cumsum(axis=0)
    gains = np.diff(exact // 1e5 * 1e5, axis=0, prepend=0)
    gains[:exact_weeks] = np.rint(true * views)[:exact_weeks]
    assert (gains[-1] == 0).sum() > 50
    rate, _, _ = fitted(views, 3_086_005 + gains.cumsum(axis=0), step=7)
    np.testing.assert_allclose(rate, true, rtol=0.4)
    assert np.mean(rate / true) == pytest.approx(1, abs=0.03)


def test_with_no_past_forecasts_the_rate_is_the_spreadsheets():
    random = np.random.default_rng(0)
    views = np.full((3, 5), 1e6)
    won = random.integers(1000, 9000, views.shape)
    fading = 0.5 ** (np.array([7, 0]) / 28)
    rate, _, _ = fitted(views, won.cumsum(axis=0), step=7)
    np.testing.assert_allclose(rate, fading @ won[1:] / (fading @ views[1:]), rtol=0.02)
