"""The Gittins index under Bass growth.

On the logistic's own clock z, F is proportional to h(z) = e^z/(1 + e^z)², which peaks at z = 0.
With λ the discount per unit of z, the index needs the best discounted average of h from z₀ on:

    sup over Z of   ∫ e^(−λ(z − z₀)) h(z) dz / ∫ e^(−λ(z − z₀)) dz,   both from z₀ to Z.

The best Z is where h has fallen back to that average, and iterating on this is Newton's method.
With v = e^−|z|, h = v/(1 + v)²; a polynomial stands in for that to 1e-13, and each of its terms
integrates in closed form. One formula thus serves every discount rate and every start.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.derivatives import at_least, tangent
from jaxalloc._core.numerics import discounted_length, mean_decay, safe_sqrt
from jaxalloc._creators.levels import SLIVER, GrowthCurves, Levels, Logistic, bass_levels
from jaxalloc._creators.problem import Problem, each, growth_rate

# The coefficients of v, v², ... in h. This degree reaches 1e-13; a higher one loses it to rounding.
_DEGREE = 18
_SERIES = (
    np.polynomial.Chebyshev.interpolate(lambda v: (1 + v) ** -2, _DEGREE, domain=[0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(float)
)
# The iteration converges quadratically, and is at rounding after this many steps.
_NEWTON_STEPS = 4
# h(0), the highest that any average can be.
_PEAK = 0.25
# A start and a discount for creators past the peak, whose results are dropped but must be finite.
_ANY_START = 0.25
_ANY_DISCOUNT = 0.5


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
    launches = curve.is_before_peak
    start = jnp.where(launches, curve.start, _ANY_START)
    discount = jnp.where(launches, discount_per_view(problem) * curve.scale, _ANY_DISCOUNT)
    best = _best_average(jnp.log(start / (1 - start)), discount)
    # Past the peak no run does better than its first moment, so G = Φ.
    before_peak = best / jnp.where(launches, curve.bend, 1)
    height = jnp.where(launches, before_peak, curve.start * curve.room)
    # A creator who cannot grow would gain from the first bit of conversion.
    kappa = problem.fee / problem.discount_rate
    height += jnp.where(curve.frozen, tangent(kappa * growth_rate(problem, problem.followers)), 0)
    return value_of_growth(problem) * curve.speed, height, launches


@jax.custom_jvp
def _best_average(start: Array, discount: Array) -> Array:
    """The supremum of the discounted average of h, from a start before the peak at z = 0."""
    rising = _rising_integral(start, discount)
    now = _bell(start)

    # Newton's method: average up to where h has fallen back to the average so far. Out of a
    # compiled loop, XLA would hoist an array for each term of the series, and take twice as long.
    end = jnp.log1p(-start) / 2
    for _ in range(_NEWTON_STEPS):
        best = jnp.clip(_average(start, discount, rising, end), now, _PEAK)
        end = _fallen_to(best)
    return best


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
    """h(z)."""
    odds = jnp.exp(clock)
    return odds / (1 + odds) ** 2


def _fallen_to(height: Array) -> Array:
    """The z past the peak at which h has this height."""
    return -jnp.log(4 * height / (1 + safe_sqrt(1 - 4 * height)) ** 2)


def _average(start: Array, discount: Array, rising: Array, end: Array) -> Array:
    """The discounted average of h from `start` to `end`, given the integral up to the peak."""
    falling = jnp.exp(discount * start) * _falling_integral(end, discount)
    length = end - start
    return (rising + falling) / discounted_length(discount, length)


def _falling_integral(end: Array, discount: Array) -> Array:
    """∫ e^(−λz) h(z) dz from the peak to `end`.

    The term v^n gives f_n/(n + λ), where f_n = 1 − e^(−(n + λ)·end). With d = 1 − e^(−end), that is
    f_n = f_{n−1} (1 − d) + d, which subtracts no nearly equal numbers.
    """
    d = -jnp.expm1(-end)
    f = -jnp.expm1(-discount * end)
    total = jnp.zeros_like(end)
    for power, coefficient in enumerate(_SERIES, 1):
        f = f * (1 - d) + d
        total += coefficient * f / (power + discount)
    return total


def _rising_integral(start: Array, discount: Array) -> Array:
    """∫ e^(−λ(z − start)) h(z) dz from `start` to the peak.

    The term v^n gives (e^(λ·start) − e^(n·start))/(n − λ).
    """
    odds = jnp.exp(start)
    # Close to the peak both exponentials are close to 1, so each is carried less 1.
    is_close = odds > 0.5
    of_discount = jnp.where(is_close, jnp.expm1(discount * start), jnp.exp(discount * start))
    of_power = jnp.where(is_close, 0.0, 1.0)
    increment = jnp.where(is_close, jnp.expm1(start), 0.0)
    # The power nearest to λ would divide by almost zero, and has a formula of its own.
    nearest = jnp.clip(jnp.round(discount), 0, len(_SERIES) + 1)
    from_nearest = jnp.clip(discount - nearest, -0.5, 0.5)
    nearest_term = -start * jnp.exp(nearest * start) * mean_decay(-from_nearest * start)
    total = jnp.zeros_like(start)
    for power, coefficient in enumerate(_SERIES, 1):
        of_power = of_power * odds + increment
        term = (of_discount - of_power) / jnp.where(nearest == power, 1.0, power - discount)
        total += coefficient * jnp.where(nearest == power, nearest_term, term)
    return total
