"""Answers from NumPy and SciPy alone. `given` holds the arguments of `Problem` as plain numbers."""

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq


def growth(given, followers):
    filled = followers / np.asarray(given["capacity"])
    direct = np.multiply(given["conversion"], given["capability"])
    return (direct + np.multiply(given["word_of_mouth"], filled)) * (1 - filled)


class _Creator:
    """One creator's marginal value along the closed curve, and its index by root finding."""

    def __init__(self, given, number):
        keys = ("capability", "capacity", "followers", "conversion", "word_of_mouth")
        own = np.broadcast_arrays(*(np.asarray(given[key], float) for key in keys))
        self.capability, self.capacity, followers, conversion, self.spread = (
            float(values[number]) for values in own
        )
        self.direct, filled = conversion * self.capability, followers / self.capacity
        self.speed = self.direct + self.spread
        self.odds = (1 - filled) / (self.direct + self.spread * filled)
        self.kappa = given["fee"] / given["discount_rate"]
        self.impatience = given["discount_rate"] / given["traffic"]
        self.peak = self.capacity / self.speed * np.log(max(self.spread * self.odds, 1))
        self.premium = self.worth(0)
        if self.peak > 0:
            self.premium = brentq(self._surplus, self.worth(0), self.worth(self.peak), xtol=1e-15)

    def room(self, exposure):
        odds = self.odds * np.exp(-self.speed * exposure / self.capacity)
        return self.speed * odds / (1 + self.spread * odds)

    def worth(self, exposure):
        """Φ − ρ."""
        room = self.room(exposure)
        return self.capability * self.kappa * (self.speed - self.spread * room) * room

    def fallen_to(self, premium):
        if premium >= self.worth(self.peak):
            return self.peak
        far = self.peak + 200 * self.capacity / self.speed
        return brentq(lambda at: self.worth(at) - premium, self.peak, far, xtol=1e-15)

    def _surplus(self, premium):
        def integrand(exposure):
            return np.exp(-self.impatience * exposure) * (self.worth(exposure) - premium)

        return quad(integrand, 0, self.fallen_to(premium), epsabs=1e-12, epsrel=1e-12)[0]


def index_optimum(given):
    """The NPV, indices and entry times of the index policy, where every creator can grow."""
    creators = [_Creator(given, number) for number in range(len(given["capability"]))]
    floor, traffic, discount = max(given["capability"]), given["traffic"], given["discount_rate"]
    gaps = [one.capability - floor + one.premium for one in creators]

    def time_at(gap):
        served = [one for one, entry in zip(creators, gaps, strict=True) if entry > gap]
        return sum(one.fallen_to(gap + (floor - one.capability)) for one in served) / traffic

    def integrand(logarithm):
        return np.exp(logarithm) * -np.expm1(-discount * time_at(np.exp(logarithm)))

    marks = np.log(sorted({1e-14 * max(gaps), *(gap for gap in gaps if gap > 0)}))
    # Indices that tie up to rounding leave a span with nothing to integrate.
    spans = [span for span in zip(marks[:-1], marks[1:], strict=True) if np.ptp(span) > 1e-11]
    integral = sum(quad(integrand, *span, epsabs=1e-11, epsrel=1e-11)[0] for span in spans)
    stock = given["fee"] / discount * np.dot(given["capability"], given["followers"])
    return {
        "npv": stock + traffic / discount * (floor + integral),
        "index": floor + np.array(gaps),
        "entry_time": [time_at(gap) if gap > 0 else np.inf for gap in gaps],
    }


def integrated(given, shares_at, jumps=(), at=0.3):
    """Advertising revenue, follower revenue, and followers at one time, under a feedback rule."""
    capability, traffic = np.array(given["capability"]), given["traffic"]
    profile = np.atleast_2d(traffic if np.ndim(traffic) else [0, traffic])
    end = given.get("horizon", 60 / given["discount_rate"])

    def field(time, state, middle):
        followers = state[:-2]
        served = profile[profile[:, 0] <= middle, 1][-1] * np.asarray(shares_at(middle, followers))
        motion = served * growth(given, followers) - given.get("churn", 0) * followers
        revenue = np.array([capability @ served, given["fee"] * capability @ followers])
        return np.append(motion, np.exp(-given["discount_rate"] * time) * revenue)

    states = {0.0: np.append(given["followers"], [0.0, 0.0])}
    nodes = np.unique([*jumps, *profile[:, 0], at, end])
    for start, stop in zip(nodes[:-1], nodes[1:], strict=True):
        options = {"args": ((start + stop) / 2,), "rtol": 1e-12, "atol": 1e-13}
        states[stop] = solve_ivp(field, (start, stop), states[start], "LSODA", **options).y[:, -1]
    return states[end][-2], states[end][-1], states[at][:-2]


def time_stepped(given, shares_at, steps=12_000):
    """The NPV of a rule that decides anew at each of many short steps, chattering as it may."""
    capability, capacity = np.array(given["capability"]), np.array(given["capacity"])
    direct, spread = given["conversion"] * capability, given["word_of_mouth"]
    discount, followers = given["discount_rate"], np.array(given["followers"], float)
    times = 20 / discount * np.linspace(0, 1, steps + 1) ** 3
    lengths, weights = np.diff(times), -np.diff(np.exp(-discount * times)) / discount
    npv = 0.0
    for length, weight in zip(lengths, weights, strict=True):
        served = given["traffic"] * shares_at(followers)
        kept = np.exp(-given.get("churn", 0) * length / 2)
        filled = kept * followers / capacity
        odds = (1 - filled) / (direct + spread * filled)
        odds *= np.exp(-(direct + spread) * served * length / capacity)
        after = kept * capacity * (1 - (direct + spread) * odds / (1 + spread * odds))
        npv += weight * capability @ (served + given["fee"] * (followers + after) / 2)
        followers = after
    return npv


def highest(score, most=1.0):
    """The rule for two creators that gives `most` to the higher score."""
    rows = np.array([[most, 1 - most], [1 - most, most]])
    return lambda followers: rows[np.argmax(score(followers))]
