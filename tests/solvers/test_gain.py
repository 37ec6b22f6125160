"""The prices of a period's views and followers, against quadrature."""

import numpy as np
import pytest
from cases import case
from scipy.integrate import quad

from jaxalloc.solvers._gain import _parts_of_gain, period_prices


@pytest.mark.parametrize("rate", [1e-7, 0.3])
@pytest.mark.parametrize(("horizon", "until"), [(2, np.inf), (9, np.inf), (9, 5), (9, 1)])
def test_prices_are_discounted_and_end_with_the_horizon(rate, horizon, until):
    period, churn, end = 2.0, 0.1, min(horizon, until)
    problem = case(discount_rate=rate, horizon=horizon, churn=churn)

    def followers(time):
        return time / period if time < period else np.exp(-churn * (time - period))

    view = quad(lambda time: np.exp(-rate * time) / period, 0, min(period, end))[0]
    kink = [period] if period < end else None
    fees = quad(lambda time: np.exp(-rate * time) * followers(time), 0, end, points=kink)[0]
    prices, capability = period_prices(problem, period, float(until)), problem.capability
    np.testing.assert_allclose(prices.view, capability * view, rtol=1e-9)
    np.testing.assert_allclose(prices.follower, capability * problem.fee * fees, rtol=1e-9)


def test_a_creators_part_of_the_gain_is_net_of_what_its_views_won_elsewhere():
    views, rate = np.array([100.0, 100, -150, -50]), np.array([0.04, 0.02, 0.01, 0.01])
    np.testing.assert_allclose(_parts_of_gain(views, rate * views), [0.75, 0.25, 0, 0])
