"""Score a fixed schedule under other parameters, without solving again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._numerics import mean_decay
from jaxalloc._problem import Problem, each, effective_traffic, last_time
from jaxalloc.solvers._calibration.step import CONVERSION, PARAMETERS, gain

# Gains are differences on one mesh, so a large panel can do with a coarse one.
_FINE, _COARSE, _LARGE = 200, 40, 2000


class Earnings(NamedTuple):
    """Discounted revenue from traffic and from followers."""

    advertising: Float[Array, ""]
    fees: Float[Array, ""]


def replay_times(problem: Problem) -> Float[np.ndarray, " times"]:
    """From zero, and dense early, where the switches crowd."""
    end = float(last_time(problem))
    count, first = (_FINE, 1e-7) if problem.size <= _LARGE else (_COARSE, 1e-4)
    times = np.append(0, np.geomspace(first * end, end, count))
    return np.union1d(times, problem.traffic[:, 0].clip(0, end)) if problem.traffic.ndim else times


def followers_won(
    problem: Problem,
    followers: Float[Array, " creators"],
    traffic: Float[Array, " creators"],
    days: Float[Array, ""],
) -> Float[Array, " creators"]:
    """By each member of a type, from the whole type's traffic at a steady rate."""
    values = jnp.stack([each(problem, field) for field in PARAMETERS])
    values = values.at[CONVERSION].multiply(problem.capability)
    total = jnp.maximum(traffic.sum(), 1e-300)
    return gain(values, followers, effective_traffic(problem, total, traffic / total), days)


@jax.jit
def replay(
    problem: Problem, times: Float[Array, " times"], exposure: Float[Array, "times creators"]
) -> Earnings:
    """What exposures earn if traffic is steady, and followers straight, between the times."""
    rate, payers = problem.discount_rate, each(problem, "count") * problem.capability

    def advance(followers: Array, interval: tuple[Array, ...]) -> tuple[Array, Earnings]:
        start, days, traffic = interval
        won = followers_won(problem, followers, traffic, days)
        # The discount's mean over the interval, and its mean when weighted by the elapsed part.
        span = rate * days
        mean = mean_decay(span)
        late = jnp.where(span < 1e-4, 1 / 2 - span / 3, (mean - jnp.exp(-span)) / span)
        paid = problem.fee * days * (payers @ (mean * followers + late * won))
        discount = jnp.exp(-rate * start)
        earned = Earnings(discount * mean * (problem.capability @ traffic), discount * paid)
        return followers + won, earned

    intervals = (times[:-1], jnp.diff(times), jnp.diff(exposure, axis=0))
    return jax.tree.map(jnp.sum, jax.lax.scan(advance, problem.followers, intervals)[1])
