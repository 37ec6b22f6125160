"""The best shares at constant values under a platform's rules, by SciPy's HiGHS."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def ruled_platform(size, seed=0):
    """Followers per view are constant to a millionth, and every kind of rule binds."""
    random = np.random.default_rng(seed)
    usual = random.lognormal(9, 1.2, size)
    capability = 0.004 * random.lognormal(0, 0.2, size)
    promised = np.zeros(size)
    promised[np.argsort(usual)[: max(size // 10, 1)]] = 1
    return {
        "capability": capability,
        "conversion": 0.003 * random.lognormal(0, 0.7, size) / capability,
        "capacity": 1e9 * usual,
        "followers": 2 * usual,
        "traffic": usual.sum(),
        "usual_traffic": usual,
        "churn": 3e-4,
        "fee": 0.1,
        "discount_rate": 0.00026,
        "min_ratio": 0.5,
        "max_ratio": 2.0,
        "min_traffic": 2.2 * usual * promised,
        "category": [("de", "en", "fr")[number % 3] for number in range(size)],
        "min_category_ratio": 0.99,
        "max_category_ratio": 1.005,
        "max_moved": 0.06,
    }


def view_values(given):
    lifetime = 1 / (given["discount_rate"] + given["churn"])
    rate = given["conversion"] * given["capability"]
    return given["capability"] * (1 + given["fee"] * lifetime * rate)


def _terms(given):
    usual = given["usual_traffic"] / given["usual_traffic"].sum()
    promise = given.get("min_traffic", 0) / given["traffic"]
    floor = np.maximum(given["min_ratio"] * usual, promise)
    cap = np.maximum(given["max_ratio"] * usual, promise)
    members = np.array([np.array(given["category"]) == name for name in set(given["category"])])
    totals = members @ usual
    low, high = given.get("min_category_ratio", 0), given.get("max_category_ratio", 1e3)
    return usual, floor, cap, members * 1.0, low * totals, high * totals


def best_by_highs(given, values):
    """The shares, or None if the rules clash. The variables are the rises and the cuts."""
    usual, floor, cap, members, low, high = _terms(given)
    size, scale = len(usual), len(usual)
    net = sparse.hstack([sparse.eye(size), -sparse.eye(size)]).tocsr()
    rows = sparse.vstack([net, -net, members @ net, -members @ net, np.full((1, 2 * size), 0.5)])
    totals = members @ usual
    room = [cap - usual, usual - floor, high - totals, totals - low, [given.get("max_moved", 1)]]
    found = linprog(
        -(values / np.abs(values).max()) @ net,
        rows,
        scale * np.concatenate(room),
        np.ones((1, size)) @ net,
        [0],
    )
    return usual + net @ found.x / scale if found.success else None


def breach(given, shares):
    """The most by which rows of shares miss any rule."""
    usual, floor, cap, members, low, high = _terms(given)
    shares = np.atleast_2d(shares)
    totals, moved = shares @ members.T, np.abs(shares - usual).sum(1) / 2
    misses = [floor - shares, shares - cap, low - totals, totals - high, np.abs(shares.sum(1) - 1)]
    return max(np.max(miss) for miss in [*misses, moved - given.get("max_moved", 1)])
