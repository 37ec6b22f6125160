"""The Gittins index under Bass growth.

On the logistic's own clock z, F is proportional to h(z) = e^z/(1 + e^z)², and the index needs the
best discounted average of h from the present z onwards. With v = e^−|z|, h = v/(1 + v)²; a
polynomial stands in for that to 1e-13, and each of its terms integrates in closed form. One
formula thus serves every discount rate and every start, with no quadrature.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._derivatives import at_least, tangent
from jaxalloc._exact.levels import SLIVER, GrowthCurves, Levels, Logistic, bass_levels
from jaxalloc._numerics import discounted_length, mean_decay, safe_sqrt
from jaxalloc._problem import Problem, each, growth_rate

_SERIES = (
    np.polynomial.Chebyshev.interpolate(lambda v: (1 + v) ** -2, 18, domain=[0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(float)
)
_NEWTON_STEPS = 4


def index_levels(problem: Problem) -> Levels:
    """The levels of the optimal policy: creators enter at G, and then follow Φ down."""
    curve = Logistic(problem)
    weight, height, launches = _premium_parts(problem, curve)
    return bass_levels(
        problem,
        curve,
        GrowthCurves,
        own_floor=problem.capability,
        weight=weight,
        height=height,
        launches=launches,
        in_turn=True,
    )


def gittins_index(problem: Problem) -> Float[Array, " creators"]:
    """G: the best discounted average of Φ over a run at full traffic."""
    curve = Logistic(problem)
    weight, height, _ = _premium_parts(problem, curve)
    return problem.capability + jnp.where(curve.frozen, problem.capability, weight) * height


def value_of_growth(problem: Problem) -> Float[Array, " creators"]:
    """ρr/δ, what a follower is worth; never quite zero, so that a fee of 0 is no special case."""
    least = SLIVER * problem.traffic.max() / (problem.discount_rate * problem.capacity.max())
    return problem.capability * at_least(problem.fee / problem.discount_rate, least)


def discount_per_view(problem: Problem) -> Float[Array, " creators"]:
    """δ/A: the discount per unit of one member's exposure, in a run at full traffic."""
    sharing = each(problem, "count") if problem.types == "even" else jnp.ones(problem.size)
    return sharing * problem.discount_rate / problem.traffic


def _premium_parts(problem: Problem, curve: Logistic) -> tuple[Array, Array, Array]:
    """G − ρ as a weight times a height, and who is still before the peak of Φ."""
    # Within this margin of the peak, G and Φ agree to rounding.
    launches = curve.start < 0.5 - 1e-8
    start = jnp.where(launches, curve.start, 0.25)
    discount = jnp.where(launches, discount_per_view(problem) * curve.scale, 0.5)
    best = _best_average(jnp.log(start / (1 - start)), discount)
    height = jnp.where(
        launches, best / jnp.where(launches, curve.bend, 1), curve.start * curve.room
    )
    # A creator who cannot grow would gain from the first bit of conversion.
    kappa = problem.fee / problem.discount_rate
    height += jnp.where(curve.frozen, tangent(kappa * growth_rate(problem, problem.followers)), 0)
    return value_of_growth(problem) * curve.speed, height, launches


@jax.custom_jvp
def _best_average(start: Array, discount: Array) -> Array:
    """The supremum of the discounted average of h, from a start before the peak at z = 0."""
    rising = _rising_integral(start, discount)
    now = _bell(start)

    # Newton's method: average up to where h has fallen back to the average so far.
    def improve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        best = jnp.clip(_average(start, discount, rising, carry[1]), now, 0.25)
        return best, _fallen_to(best)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, (now, jnp.log1p(-start) / 2))[0]


@_best_average.defjvp
def _best_average_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # The end of the run is optimal, so it is held still.
    start, discount = primals
    best = _best_average(start, discount)
    end = _fallen_to(best)

    def average(start: Array, discount: Array) -> Array:
        return _average(start, discount, _rising_integral(start, discount), end)

    one, zero = jnp.ones_like(start), jnp.zeros_like(start)
    by_start = jax.jvp(average, primals, (one, zero))[1]
    by_discount = jax.jvp(average, primals, (zero, one))[1]
    return best, by_start * tangents[0] + by_discount * tangents[1]


def _bell(clock: Array) -> Array:
    odds = jnp.exp(clock)
    return odds / (1 + odds) ** 2


def _fallen_to(height: Array) -> Array:
    return -jnp.log(4 * height / (1 + safe_sqrt(1 - 4 * height)) ** 2)


def _average(start: Array, discount: Array, rising: Array, end: Array) -> Array:
    falling = jnp.exp(discount * start) * _falling_integral(end, discount)
    length = end - start
    return (rising + falling) / discounted_length(discount, length)


def _falling_integral(end: Array, discount: Array) -> Array:
    """∫ e^(−λz) h(z) dz from the peak to `end`."""
    first = -jnp.expm1(-end)
    lost, total = -jnp.expm1(-discount * end), jnp.zeros_like(end)
    for power, coefficient in enumerate(_SERIES, 1):
        lost = lost * (1 - first) + first
        total += coefficient * lost / (power + discount)
    return total


def _rising_integral(start: Array, discount: Array) -> Array:
    """∫ e^(−λ(z − start)) h(z) dz from `start` to the peak."""
    odds, at_peak = jnp.exp(start), jnp.exp(discount * start)
    # Close to the peak both are close to 1, so their distances from 1 are subtracted instead.
    close = odds > 0.5
    term = jnp.where(close, 0.0, 1.0)
    shift = jnp.where(close, jnp.expm1(start), 0.0)
    target = jnp.where(close, jnp.expm1(discount * start), at_peak)
    # The power nearest to λ divides by almost zero, and is taken apart.
    nearest = jnp.clip(jnp.round(discount), 0, len(_SERIES) + 1)
    detuning = jnp.clip(discount - nearest, -0.5, 0.5)
    resonant = -start * jnp.exp(nearest * start) * mean_decay(-detuning * start)
    total = jnp.zeros_like(start)
    for power, coefficient in enumerate(_SERIES, 1):
        term = term * odds + shift
        regular = (target - term) / jnp.where(nearest == power, 1.0, power - discount)
        total += coefficient * jnp.where(nearest == power, resonant, regular)
    return total
