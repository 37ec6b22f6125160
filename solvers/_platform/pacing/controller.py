"""Correct the boosts from the views delivered, so that the period as a whole meets the plan.

This is dual descent on what remains to be delivered (Balseiro, Lu and Mirrokni, "The Best of Many
Worlds: Dual Mirror Descent for Online Allocation Problems", 2020). With w the boost that multiplies
views by e, an update takes these steps for each creator:

1. Compare its views with those that its boost aimed at, as a relative error.
2. Move its price by −w K error. K is the gain of a Kalman filter for a price that drifts at random
   and is seen through noisy counts. The noise is measured as the counts arrive, so K is small for
   small creators and for traffic that comes in bursts.
3. Spread its deficit over the rest of the period, as a relative change r in its rate of views.
4. Set its boost to its price plus a part of w r, within the bound.

Errors that persist from one update to the next show that w is too small, and errors that alternate
show that it is too large. So all w are stretched or shrunk by the errors' autocorrelation.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxalloc._numerics import TINY

# The standard deviation by which a creator's log views drift in a period, under a fixed boost.
DRIFT = 0.3
# A price takes at most this part of a Newton step. The loop is stable up to four times that.
LARGEST_STEP = 0.5
# The part of the catch-up that is asked for at once; the price takes up what persists.
_CATCH_UP = 0.5
# Nobody is asked for more than three times its planned rate, nor pushed down harder than up.
_MOST_CATCH_UP = 2.0
# One update's relative error counts up to this, so that a glitch in the counts does little.
_LARGEST_ERROR = 10.0
# A deficit is never spread over less than this part of the period.
_SHORTEST_REST = 0.005
# A creator lags if it has under this part of its due, by more than so many standard deviations.
_LAG, _SIGNIFICANCE = 0.9, 4.0
# The change in log w for each unit of correlation beyond chance, and the limit of all such changes.
_ADAPTATION, _MOST_STRETCH = 0.3, 30.0
# Added to each share, as a part of the mean share, so that tiny targets give finite errors.
_SHARE_FLOOR = 0.01


class Response(eqx.Module):
    """What stays fixed in a period.

    Attributes:
        shares: the plan.
        widths: each creator's w.
        bound: the largest size of a boost.
        price_variance: that of the first prices' errors, in log views.
        chance: the autocorrelation of errors that is put down to chance, and not to a wrong w.
    """

    shares: Float[Array, " creators"]
    widths: Float[Array, " creators"]
    bound: Float[Array, ""]
    price_variance: Float[Array, ""]
    chance: Float[Array, ""]


class Progress(eqx.Module):
    """What an update changes.

    Attributes:
        prices: the boosts that would give each creator its planned rate.
        boosts: those in force.
        aims: the shares that they aim at.
        delivered: the views so far.
        latest: those of the last update.
        residuals: its errors, in Poisson standard deviations.
        dispersion: the variance of counts over that of Poisson counts.
        stretch: the factor that corrects every w.
        updates: how many there have been.
        elapsed: the part of the period's requests that is gone.
    """

    prices: Float[Array, " creators"]
    boosts: Float[Array, " creators"]
    aims: Float[Array, " creators"]
    delivered: Float[Array, " creators"]
    latest: Float[Array, " creators"]
    residuals: Float[Array, " creators"]
    dispersion: Float[Array, ""]
    stretch: Float[Array, ""]
    updates: Float[Array, ""]
    elapsed: Float[Array, ""]


@eqx.filter_jit
def advance(response: Response, before: Progress, counts: Array, elapsed: Array) -> Progress:
    """The progress after `counts` more views. A count of NaN is taken to be on aim."""
    shares, bound = response.shares, response.bound
    floored = shares + _SHARE_FLOOR / len(shares)
    is_counted = jnp.isfinite(counts)
    counts = jnp.where(is_counted, jnp.maximum(counts, 0.0), 0.0)
    views = jnp.where(is_counted, counts, before.aims * _level(counts, before.aims, is_counted))
    delivered = before.delivered + views
    elapsed = jnp.clip(elapsed, before.elapsed, 1.0)
    batch = jnp.maximum(views.sum(), TINY)
    total = jnp.maximum(delivered.sum(), TINY)
    step = elapsed * batch / total

    # What a stuck creator cannot take goes to the rest, and is no error of theirs.
    is_free = ~is_stuck(response, before)
    aimed = before.aims * _level(views, before.aims, is_free)
    expected = floored * batch
    residuals = (views - aimed) / jnp.sqrt(expected)
    # Successive differences leave out an error that persists, which is signal and not noise.
    noise = (shares * is_free) @ (residuals - before.residuals) ** 2 / 2
    updates = before.updates + 1
    dispersion = before.dispersion + (noise - before.dispersion) / updates
    variance = jnp.maximum(dispersion, TINY)
    persistence = _correlation(residuals, before.residuals, shares * is_free)
    beyond_chance = persistence - jnp.clip(persistence, -response.chance, response.chance)
    stretch = before.stretch * jnp.exp(_ADAPTATION * beyond_chance)

    steady_gain = DRIFT * jnp.sqrt(step * expected / variance)
    prior = response.price_variance
    early_gain = prior * expected / (variance + prior * floored * total)
    widths = before.stretch * response.widths
    width = shares @ widths
    gain = width * jnp.maximum(steady_gain, early_gain)
    gain = jnp.minimum(gain, LARGEST_STEP * widths)
    error = jnp.clip((views - aimed) / expected, -_LARGEST_ERROR, _LARGEST_ERROR)
    moves = -gain * error
    # Only differences of boosts matter, so the level of the prices is kept from drifting.
    shift = (shares * is_free) @ moves
    prices = jnp.clip(before.prices + moves - shift * is_free, -bound, bound)

    deficit = shares * _level(delivered, shares, is_free) - delivered
    rest = jnp.maximum(1 - elapsed + step, _SHORTEST_REST)
    catch_up = deficit / (floored * total) * elapsed / rest
    catch_up = jnp.clip(catch_up, -_MOST_CATCH_UP, _MOST_CATCH_UP)
    after = Progress(
        prices=prices,
        boosts=jnp.clip(prices + _CATCH_UP * width * catch_up, -bound, bound),
        aims=shares * jnp.maximum(1 + catch_up, 0.0),
        delivered=delivered,
        latest=counts,
        residuals=residuals,
        dispersion=dispersion,
        stretch=jnp.clip(stretch, 1 / _MOST_STRETCH, _MOST_STRETCH),
        updates=updates,
        elapsed=elapsed,
    )
    is_repeat = (elapsed == before.elapsed) & (counts == before.latest).all()
    is_news = (views.sum() > 0) & ~is_repeat
    return jax.tree.map(lambda new, old: jnp.where(is_news, new, old), after, before)


def is_stuck(response: Response, progress: Progress) -> Bool[Array, " creators"]:
    """Who is off plan with a boost at its bound, or lags by far more than chance."""
    due = response.shares * progress.delivered.sum()
    deficit = due - progress.delivered
    is_at_top = (progress.boosts >= response.bound) & (deficit >= 0)
    is_at_bottom = (progress.boosts <= -response.bound) & (deficit <= 0)
    is_significant = deficit > _SIGNIFICANCE * jnp.sqrt(progress.dispersion * due)
    return is_at_top | is_at_bottom | (is_significant & (progress.delivered < _LAG * due))


def _level(views: Array, shares: Array, is_included: Array) -> Array:
    """The views per unit of share among some creators; among all, if those have no share."""
    included = shares @ is_included
    return jnp.where(included > 0, views @ is_included / jnp.maximum(included, TINY), views.sum())


def _correlation(first: Array, second: Array, weights: Array) -> Array:
    sizes = jnp.sqrt(weights @ first**2) * jnp.sqrt(weights @ second**2)
    return weights @ (first * second) / jnp.maximum(sizes, TINY)
