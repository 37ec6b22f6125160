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

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxalloc._core.numerics import TINY
from jaxalloc.solvers._platform.pacing.tuning import CONTROLLER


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


class _Batch(NamedTuple):
    """One update's views, and how far they miss their aims.

    Attributes:
        delivered: the views since the period began.
        expected, due: the views under the plan's shares in this update, and since then. Above zero.
        misses: the views less those that the boosts aimed at.
        is_free: who is not stuck, and so answers to a boost.
        elapsed, step: the part of the period that is gone, and this update's part.
    """

    delivered: Array
    expected: Array
    due: Array
    misses: Array
    is_free: Array
    elapsed: Array
    step: Array


@eqx.filter_jit
def advance(response: Response, before: Progress, counts: Array, elapsed: Array) -> Progress:
    """The progress after `counts` more views. A count of NaN is taken to be on aim."""
    is_counted = jnp.isfinite(counts)
    counts = jnp.where(is_counted, jnp.maximum(counts, 0.0), 0.0)
    views = jnp.where(is_counted, counts, before.aims * _level(counts, before.aims, is_counted))
    batch = _compared(response, before, views, jnp.clip(elapsed, before.elapsed, 1.0))
    residuals, dispersion, stretch = _noise(response, before, batch)
    widths = before.stretch * response.widths
    prices = _prices(response, before.prices, batch, widths, dispersion)
    catch_up = _catch_up(response.shares, batch)
    boosts = prices + CONTROLLER.catch_up * (response.shares @ widths) * catch_up
    after = Progress(
        prices=prices,
        boosts=jnp.clip(boosts, -response.bound, response.bound),
        aims=response.shares * jnp.maximum(1 + catch_up, 0.0),
        delivered=batch.delivered,
        latest=counts,
        residuals=residuals,
        dispersion=dispersion,
        stretch=stretch,
        updates=before.updates + 1,
        elapsed=batch.elapsed,
    )
    is_repeat = (batch.elapsed == before.elapsed) & (counts == before.latest).all()
    is_news = (views.sum() > 0) & ~is_repeat
    return jax.tree.map(lambda new, old: jnp.where(is_news, new, old), after, before)


def _compared(response: Response, before: Progress, views: Array, elapsed: Array) -> _Batch:
    """Step 1."""
    floored = response.shares + CONTROLLER.share_floor / len(views)
    delivered = before.delivered + views
    in_batch, in_all = jnp.maximum(views.sum(), TINY), jnp.maximum(delivered.sum(), TINY)
    # What a stuck creator cannot take goes to the rest, and is no error of theirs.
    is_free = ~is_stuck(response, before)
    return _Batch(
        delivered=delivered,
        expected=floored * in_batch,
        due=floored * in_all,
        misses=views - before.aims * _level(views, before.aims, is_free),
        is_free=is_free,
        elapsed=elapsed,
        step=elapsed * in_batch / in_all,
    )


def _noise(response: Response, before: Progress, batch: _Batch) -> tuple[Array, Array, Array]:
    """The new residuals, dispersion and stretch."""
    weights = response.shares * batch.is_free
    residuals = batch.misses / jnp.sqrt(batch.expected)
    # Successive differences leave out an error that persists, which is signal and not noise.
    noise = weights @ (residuals - before.residuals) ** 2 / 2
    dispersion = before.dispersion + (noise - before.dispersion) / (before.updates + 1)
    persistence = _correlation(residuals, before.residuals, weights)
    beyond_chance = persistence - jnp.clip(persistence, -response.chance, response.chance)
    stretch = before.stretch * jnp.exp(CONTROLLER.adaptation * beyond_chance)
    limit = CONTROLLER.most_stretch
    return residuals, dispersion, jnp.clip(stretch, 1 / limit, limit)


def _prices(
    response: Response, prices: Array, batch: _Batch, widths: Array, dispersion: Array
) -> Array:
    """Step 2:  price ← price − w K error."""
    variance, prior = jnp.maximum(dispersion, TINY), response.price_variance
    steady_gain = CONTROLLER.drift * jnp.sqrt(batch.step * batch.expected / variance)
    early_gain = prior * batch.expected / (variance + prior * batch.due)
    gain = (response.shares @ widths) * jnp.maximum(steady_gain, early_gain)
    gain = jnp.minimum(gain, CONTROLLER.largest_step * widths)
    relative_misses = batch.misses / batch.expected
    moves = -gain * jnp.clip(relative_misses, -CONTROLLER.largest_error, CONTROLLER.largest_error)
    # Only differences of boosts matter, so the level of the prices is kept from drifting.
    shift = (response.shares * batch.is_free) @ moves
    return jnp.clip(prices + moves - shift * batch.is_free, -response.bound, response.bound)


def _catch_up(shares: Array, batch: _Batch) -> Array:
    """Step 3: r."""
    deficit = shares * _level(batch.delivered, shares, batch.is_free) - batch.delivered
    rest = jnp.maximum(1 - batch.elapsed + batch.step, CONTROLLER.shortest_rest)
    needed = deficit / batch.due * batch.elapsed / rest
    return jnp.clip(needed, -CONTROLLER.most_catch_up, CONTROLLER.most_catch_up)


def is_stuck(response: Response, progress: Progress) -> Bool[Array, " creators"]:
    """Who is off plan with a boost at its bound, or lags by far more than chance."""
    due = response.shares * progress.delivered.sum()
    deficit = due - progress.delivered
    is_at_top = (progress.boosts >= response.bound) & (deficit >= 0)
    is_at_bottom = (progress.boosts <= -response.bound) & (deficit <= 0)
    is_significant = deficit > CONTROLLER.significance * jnp.sqrt(progress.dispersion * due)
    return is_at_top | is_at_bottom | (is_significant & (progress.delivered < CONTROLLER.lag * due))


def _level(views: Array, shares: Array, is_included: Array) -> Array:
    """The views per unit of share among some creators; among all, if those have no share."""
    included = shares @ is_included
    return jnp.where(included > 0, views @ is_included / jnp.maximum(included, TINY), views.sum())


def _correlation(first: Array, second: Array, weights: Array) -> Array:
    sizes = jnp.sqrt(weights @ first**2) * jnp.sqrt(weights @ second**2)
    return weights @ (first * second) / jnp.maximum(sizes, TINY)
