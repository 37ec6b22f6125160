"""One creator's growth curve under any law, integrated by diffrax and then interpolated."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from jaxalloc._core.derivatives import implicit_root, tangent
from jaxalloc._core.numerics import bisect, gauss, positive_or_one
from jaxalloc._creators.growth import Creator
from jaxalloc.solvers._index.tuning import ANY_LAW

# Keeps the clock going where F and its slope are both zero. Its square is still a float.
_SLOWEST_CLOCK = 1e-150


class Law(eqx.Module):
    """F for one creator. One who cannot grow gets a stand-in that takes `endless` traffic."""

    growth: Callable[..., Array]
    creator: Creator
    frozen: Bool[Array, ""]
    endless: Float[Array, ""]

    def __call__(self, followers: Array) -> Array:
        capacity = self.creator.capacity
        own = self.growth(jnp.where(self.frozen, capacity / 2, followers), self.creator)
        return jnp.where(self.frozen, (capacity - followers) / self.endless, own)

    def slope(self, followers: Array) -> Array:
        """F′(S)."""
        return jax.jvp(self, (followers,), (jnp.ones_like(followers),))[1]


class GrowthCurve(eqx.Module):
    """Followers S against exposure x, from the present followers to saturation.

    Attributes:
        followers: S at the nodes, constant from the node `last` on.
        exposures: x there.
        rates: F there.
        slopes: F′ there.
        complete: whether the last node is at saturation, as it should be.
    """

    law: Law
    followers: Float[Array, " nodes"]
    exposures: Float[Array, " nodes"]
    rates: Float[Array, " nodes"]
    slopes: Float[Array, " nodes"]
    last: Int[Array, ""]
    complete: Bool[Array, ""]

    def __init__(self, law: Law, start: Float[Array, ""]) -> None:
        exposures, followers = _integrate(law, start)
        rates = jax.vmap(law)(followers)
        slopes = jax.vmap(law.slope)(followers)
        is_growing = (rates > 0) & (rates > -ANY_LAW.saturated * law.creator.capacity * slopes)
        self.law = law
        self.last = jnp.maximum(jnp.argmin(is_growing) - 1, 0)
        self.complete = ~is_growing.all() & (slopes[self.last] < 0)
        kept = jnp.minimum(jnp.arange(ANY_LAW.nodes), self.last)

        # The nodes move with both ends. Held still, those near saturation would have derivatives
        # that are huge, and cancel only to first order.
        followers = stop_gradient(followers.at[0].set(start)[kept])
        full = followers[-1] - rates[self.last] / slopes[self.last]
        full = implicit_root(law, jnp.minimum(full, law.creator.capacity))
        part = stop_gradient((followers - start) / (full - start))
        self.followers = followers + (1 - part) * tangent(start) + part * tangent(full)
        self.rates = jax.vmap(law)(self.followers)
        self.slopes = jax.vmap(law.slope)(self.followers)

        # x = ∫ dS/F gives the derivative, so none is taken through the integrator.
        points, weights = gauss(ANY_LAW.gauss_points)
        steps = jnp.diff(self.followers)
        inside = jax.vmap(jax.vmap(law))(self.followers[:-1, None] + steps[:, None] * points)
        by_quadrature = jnp.append(0, jnp.cumsum(steps * ((1 / inside) @ weights)))
        self.exposures = exposures[kept] + tangent(by_quadrature)

    @property
    def final_pace(self) -> Float[Array, ""]:
        """The exposure in which F shrinks e-fold, past the last node."""
        return -1 / self.slopes[-1]

    def interval(self, followers: Array) -> Int[Array, ""]:
        """The node at or before some followers, never the last."""
        after = jnp.searchsorted(self.followers, followers, side="right")
        return jnp.clip(after - 1, 0, jnp.maximum(self.last - 1, 0))

    def exposure_at(self, followers: Array, node: Array | None = None) -> Array:
        """x(S) up to the last node, by quintic Hermite interpolation from `node`."""
        node = self.interval(followers) if node is None else node
        ends = node + jnp.arange(2)
        width = jnp.diff(self.followers[ends])[0]
        t = (followers - self.followers[node]) / positive_or_one(width)
        rest = 1 - t
        # The derivatives of x in t at both ends: dx/dS = 1/F, and d²x/dS² = −F'/F².
        slope = width / self.rates[ends]
        bend = -self.slopes[ends] * slope**2
        rise = jnp.diff(self.exposures[ends])[0]
        of_values = rise * t**3 * (10 - 15 * t + 6 * t**2)
        of_start = t * rest**3 * (slope[0] * (1 + 3 * t) + bend[0] * t / 2)
        of_end = rest * t**3 * (bend[1] * rest / 2 - slope[1] * (1 + 3 * rest))
        return self.exposures[node] + of_values + of_start + of_end

    def followers_after(self, exposure: Array) -> Array:
        """S(x), for any exposure."""
        within = jnp.where(exposure < self.exposures[-1], exposure, self.exposures[-1])
        found, _ = bisect(
            lambda at: self.exposure_at(at) <= within, *self.followers[jnp.array([0, -1])]
        )
        found = implicit_root(lambda at: self.exposure_at(at) - within, found)
        beyond = -jnp.expm1((within - exposure) / self.final_pace)
        return found + self.rates[-1] * self.final_pace * beyond


def _integrate(law: Law, start: Array) -> tuple[Array, Array]:
    """The exposure and the followers at even ticks of the clock."""

    def field(tick: object, state: Array, args: None) -> Array:
        followers = jnp.minimum(state[1], law.creator.capacity)
        rate, slope = stop_gradient(jax.jvp(law, (followers,), (jnp.ones(()),)))
        filling = ANY_LAW.ticks_to_fill * rate / stop_gradient(law.creator.capacity)
        return jnp.stack([1.0, rate]) / jnp.maximum(jnp.hypot(filling, slope), _SLOWEST_CLOCK)

    solved = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t0=0.0,
        t1=ANY_LAW.ticks,
        dt0=None,
        y0=jnp.stack([0.0, stop_gradient(start)]),
        stepsize_controller=diffrax.StepTo(jnp.linspace(0, ANY_LAW.ticks, ANY_LAW.nodes)),
        saveat=diffrax.SaveAt(t0=True, steps=True),
        adjoint=diffrax.ForwardMode(),
        max_steps=ANY_LAW.nodes - 1,
        throw=False,
    )
    return solved.ys[:, 0], solved.ys[:, 1]
