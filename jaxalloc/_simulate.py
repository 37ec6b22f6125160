"""Run a policy on a problem."""

from typing import TYPE_CHECKING, Any, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._control import ControlProblem
from jaxalloc._control_simulate import ControlTrajectory, simulate_control
from jaxalloc._display import Tabular
from jaxalloc._errors import InputError
from jaxalloc._growth import appeal, creators, growth_rate
from jaxalloc._integrate import checked_times, integrate
from jaxalloc._policies.base import Policy, PolicyFunction
from jaxalloc._problem import (
    Numbers,
    Problem,
    anonymous,
    each,
    effective_traffic,
    last_time,
    peak_traffic,
    share_limits,
)
from jaxalloc._revenue import revenue_rates
from jaxalloc._status import Status, raise_unless_converged

if TYPE_CHECKING:
    import polars as pl

_LIMIT_SLACK = 1e-9


class Trajectory(Tabular):
    """What a policy does and earns. The members of a type share its traffic evenly.

    Attributes:
        times: when the next three are sampled.
        followers: S, of one member for a type.
        traffic: each entry's traffic per unit of time.
        exposure: x, each entry's traffic so far.
        ad_revenue: discounted advertising revenue, over the whole horizon.
        follower_revenue: discounted follower revenue, likewise.
        tail_bound: the most by which the revenue after the last integrated time can be off.
        status: whether the integration succeeded and the shares were feasible.
    """

    times: Float[Array, " times"]
    followers: Float[Array, "times creators"]
    traffic: Float[Array, "times creators"]
    exposure: Float[Array, "times creators"]
    ad_revenue: Float[Array, ""]
    follower_revenue: Float[Array, ""]
    tail_bound: Float[Array, ""]
    status: Status

    @property
    def npv(self) -> Float[Array, ""]:
        """All discounted revenue."""
        return self.ad_revenue + self.follower_revenue

    def to_frame(self) -> "pl.DataFrame":
        """One row a time and creator (by position): followers, traffic and exposure."""
        import polars as pl

        times, size = self.followers.shape
        places = {"time": np.repeat(self.times, size), "creator": np.tile(np.arange(size), times)}
        paths = {
            name: np.ravel(getattr(self, name)) for name in ("followers", "traffic", "exposure")
        }
        return pl.DataFrame({name: np.asarray(cells) for name, cells in (places | paths).items()})

    def _headline(self) -> str:
        return (
            f"Trajectory: NPV {float(self.npv):,.8g}, of which {float(self.ad_revenue):,.6g} from "
            f"advertising and {float(self.follower_revenue):,.6g} from followers"
        )


@overload
def simulate(problem: Problem, policy: Policy | PolicyFunction, **options: Any) -> Trajectory: ...
@overload
def simulate(problem: ControlProblem, policy: Any, **options: Any) -> ControlTrajectory: ...
def simulate(  # type: ignore[misc]
    problem: Problem | ControlProblem,
    policy: Policy | PolicyFunction,
    *,
    times: Numbers | None = None,
    tolerance: float = 1e-10,
    adjoint: Any = None,
    throw: bool = True,
) -> Trajectory | ControlTrajectory:
    """Integrate followers and revenue under a policy with diffrax, differentiably in both.

    An infinite horizon is integrated to 32/δ. From there the revenue rate is held, and
    `tail_bound` bounds the error of that.

    Args:
        problem: the platform, or a `ControlProblem`, whose state then stands for followers.
        policy: a `Policy`, or a smooth function `(time, followers, problem) -> shares`.
        times: when to sample the path; by default 65 times, dense where discounting is light.
        tolerance: the integrator's relative tolerance.
        adjoint: a diffrax adjoint. The default serves `grad`; `jacfwd` needs `ForwardMode()`.
        throw: raise unless the status is `converged`. Turn it off in a batch.
    """
    if isinstance(problem, ControlProblem):
        return simulate_control(
            problem, policy, times=times, tolerance=tolerance, adjoint=adjoint, throw=throw
        )
    path = _simulate(
        anonymous(problem), policy, checked_times(times), jnp.asarray(tolerance, float), adjoint
    )
    return raise_unless_converged(path, path.status) if throw else path


@eqx.filter_jit
def _simulate(
    problem: Problem,
    policy: Policy | PolicyFunction,
    times: Array | None,
    tolerance: Array,
    adjoint: Any,
) -> Trajectory:
    size, discount, end = problem.size, problem.discount_rate, last_time(problem)
    if times is None:
        times = jnp.minimum(end, 8 / discount) * jnp.linspace(0, 1, 65) ** 3
    jumps = [problem.traffic[1:, 0]] if problem.traffic.ndim else []
    if isinstance(policy, Policy):
        policy = policy.unroll(problem)
        jumps.append(policy.switch_times(problem))
    stop = jnp.maximum(end, times.max(initial=0))
    marks = jnp.concatenate([jnp.zeros(1), end[None], times, *jumps])
    marks = jnp.where(marks > stop, stop, marks)
    order = jnp.argsort(marks)

    # Revenue and exposure are scaled to be of order 1, so that tolerances know no units.
    busiest = peak_traffic(problem)
    volume = jax.lax.stop_gradient(busiest * jnp.minimum(1 / discount, end))
    money = jax.lax.stop_gradient(volume * problem.capability.max())
    floor, cap = share_limits(problem)

    def shares_at(time: Array, followers: Array) -> Array:
        shares = jnp.asarray(policy(time, followers, problem), float)
        if shares.shape != (size,):
            raise InputError(f"The policy gives {shares.shape} shares for {size} creators.")
        return shares

    def field(time: Array, state: Array) -> Array:
        followers = _followers(problem, state[:size])
        shares = shares_at(time, followers)
        traffic = problem.traffic_at(time) * shares
        weight = jnp.exp(-discount * time) * (time <= end)
        breach = jnp.maximum(floor - shares, shares - cap).max()
        breach = jax.lax.stop_gradient(jnp.maximum(breach, jnp.abs(shares.sum() - 1)))
        return jnp.concatenate(
            [
                _progress_rate(
                    problem, followers, effective_traffic(problem, problem.traffic_at(time), shares)
                ),
                traffic / volume,
                weight * revenue_rates(problem, followers, traffic) / money,
                jnp.maximum(breach - _LIMIT_SLACK, 0)[None] / end,
            ]
        )

    # Followers can grow exponentially from almost none, so their tolerance is almost all relative.
    atol = tolerance * jnp.full(2 * size + 3, 1e-2).at[:size].set(1e-9).at[-1].set(1e6)
    states, fine = integrate(
        field, jnp.zeros(2 * size + 3), marks[order], rtol=tolerance, atol=atol, adjoint=adjoint
    )
    states = states[jnp.argsort(order)[1 : 2 + len(times)]]
    followers = jax.vmap(lambda state: _followers(problem, state[:size]))(states)
    sampled = jnp.concatenate([end[None], times])
    traffic = problem.traffic_at(sampled)[:, None] * jax.vmap(shares_at)(sampled, followers)

    tail = jnp.exp(-discount * end) / discount
    if problem.horizon is not None:
        tail = jnp.maximum(tail - jnp.exp(-discount * problem.horizon) / discount, 0)
    revenue = money * states[0, -3:-1] + tail * revenue_rates(problem, followers[0], traffic[0])
    full_house = revenue_rates(problem, problem.capacity, jnp.zeros(size))[1]
    feasible = jnp.all(states[:, -1] == 0)
    status = Status.where(feasible, Status.converged, Status.infeasible_policy)
    return Trajectory(
        times=times,
        followers=followers[1:],
        traffic=traffic[1:],
        exposure=volume * states[1:, size : 2 * size],
        ad_revenue=revenue[0],
        follower_revenue=revenue[1],
        tail_bound=tail * (busiest * problem.capability.max() + full_house),
        status=Status.where(fine, status, Status.integration_failed),
    )


def _is_pure_bass(problem: Problem) -> bool:
    return problem.growth is None and problem.churn is None


def _followers(problem: Problem, progress: Array) -> Array:
    """Followers from the integrated state, which starts at 0.

    Under Bass's law without churn the state is the logarithm of how far the room to grow has
    shrunk: it stays smooth at saturation, where followers themselves make the equation stiff.
    Otherwise it is the gain as a fraction of capacity. The clips only tame trial steps.
    """
    if _is_pure_bass(problem):
        filled = -jnp.expm1(-jnp.maximum(progress, -1.0))
        return problem.followers + (problem.capacity - problem.followers) * filled
    return problem.followers + problem.capacity * jnp.clip(progress, -2.0, 2.0)


def _progress_rate(problem: Problem, followers: Array, received: Array) -> Array:
    if _is_pure_bass(problem):
        return received * appeal(followers, creators(problem)) / problem.capacity
    lost = each(problem, "churn") * followers
    return (received * growth_rate(problem, followers) - lost) / problem.capacity
