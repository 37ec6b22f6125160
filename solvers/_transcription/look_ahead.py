"""A first schedule for many creators, in which nobody is stuck short of a launch.

Where growth accelerates, a little traffic loses and a lot gains, so no small step starts a launch.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxalloc._flow import Interval, growth_terms
from jaxalloc._problem import each, effective_traffic, growth_rate, marginal_traffic
from jaxalloc.solvers._transcription.creators import CreatorModel
from jaxalloc.solvers._transcription.ddp import Path, roll_out
from jaxalloc.solvers._transcription.model import Nodes
from jaxalloc.solvers._transcription.pricing import clearing_price

_STEPS = 12


def look_ahead(model: CreatorModel, nodes: Nodes) -> Path:
    """In each interval, serve those whose best run of traffic earns the most per view."""
    problem = model.problem
    views, decay = 1 / marginal_traffic(problem), model.discount_rate + each(problem, "churn")

    def decide(followers: Array, interval: Interval, _: None) -> Array:
        budget = jnp.maximum(interval.traffic * interval.length, 1e-300)
        lifetime = (1 + 1e-12 - jnp.exp(-decay * (model.end - interval.start))) / decay
        speed = effective_traffic(problem, interval.traffic, model.cap)
        rate, run, scale = _best_run(model, followers, model.discount_rate / (speed + 1e-100))
        worth = problem.fee * problem.capability * lifetime * rate * each(problem, "lift")
        launch, fall = views * run / budget, views * scale / (budget * worth + 1e-100)

        def demand(price: Array) -> Array:
            excess = problem.capability + worth - price
            wanted = jnp.where(excess > 0, launch + 2 * fall * excess, 0.0)
            wanted = jnp.where(price > problem.capability, wanted, model.cap)
            return jnp.clip(wanted, model.floor, model.cap)

        low, high = problem.capability.min(), (problem.capability + worth).max() * (1 + 1e-9)
        return clearing_price(demand, low, high, (low + high) / 2, 3e-3)[1]

    return roll_out(model, nodes, decide, None)


def _best_run(model: CreatorModel, followers: Array, discount: Array) -> tuple[Array, ...]:
    """The highest mean growth per view over a run, its exposure, and the scale of the fall after.

    The runs tried fill parts of the room that is left; `discount` is per unit of exposure.
    """
    problem = model.problem
    step = 0.85 * (problem.capacity - followers) / _STEPS

    def extend(part: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        won, length, exposure, best, run, reached = state
        needed = step / jnp.maximum(growth_rate(problem, followers + (part + 0.5) * step), 1e-100)
        weight = 1 / (1 + discount * (exposure + needed / 2))
        won, length, exposure = won + weight * step, length + weight * needed, exposure + needed
        mean = won / (length + 1e-300)
        run = jnp.where(mean > best, exposure, run)
        reached = jnp.where(mean > best, followers + (part + 1) * step, reached)
        return won, length, exposure, jnp.maximum(mean, best), run, reached

    zero = jnp.zeros_like(followers)
    start = (zero, zero, zero, growth_rate(problem, followers), zero, followers)
    best, run, reached = jax.lax.fori_loop(0, _STEPS, extend, start)[3:]
    rate, slope, bend = growth_terms(problem, reached)
    return best, run, 1 / (jnp.abs(slope) + jnp.sqrt(jnp.abs(rate * bend)) + 1e-100)
