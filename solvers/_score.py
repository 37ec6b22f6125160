"""What a policy earns, by the closed growth curve where it applies and else by diffrax."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.interface import AbstractProblem
from jaxalloc._core.numerics import gauss
from jaxalloc._core.status import Status
from jaxalloc._core.time_grid import geometric_grid, with_times
from jaxalloc._creators.flow import (
    Interval,
    cross_intervals,
    graded_times,
    run_in_intervals,
    under_usual_traffic,
)
from jaxalloc._creators.growth import bass_gain
from jaxalloc._creators.levels import Levels, Logistic
from jaxalloc._creators.policy import Policy
from jaxalloc._creators.problem import (
    Problem,
    anonymous,
    creators,
    each,
    extensions,
    has_joint_limits,
    is_narrow,
    last_time,
)
from jaxalloc._creators.revenue import stock
from jaxalloc._creators.water_filling import allocate, lowest_margin, switch_exposures
from jaxalloc._policies.families import in_its_family
from jaxalloc._policies.limits import LEAST_SHARE
from jaxalloc._policies.scores import ScorePolicy
from jaxalloc._policies.splits import EvenSplit, Myopic, Proportional, UsualTraffic
from jaxalloc.solvers._runtime.compiling import compiled
from jaxalloc.solvers._tuning import QUADRATURE

# Breaks in discounted time δt, fine enough for growth on any time scale.
_LADDER = np.concatenate(
    [[0], 0.5 * 3.0 ** np.arange(-11, 0), [0.3, 0.5, 1, 2, 3, 5, 8, 13, 21, 34]]
)
# After this many of its own scales of exposure, a creator is full to rounding.
_SATURATING = 1e3
# A batch of this many values takes about a megabyte an array.
_VALUES_AT_ONCE = 2**17
# A level's depth is the logarithm of the highest entry over its margin. The first list of depths
# starts just above that entry and ends at the lowest margin, and is refined so many times.
_DEPTHS = np.append(-1e-12, np.geomspace(1e-3, 270, 31))
_REFINEMENTS = 2
_DECIDES_IN_ROUNDS = (ScorePolicy, Myopic, EvenSplit, Proportional)


class Score(eqx.Module):
    """A policy's NPV and the followers that it leads to; NaN unless the status is `converged`."""

    npv: Float[Array, ""]
    followers: Float[Array, " creators"]
    status: Status


@functools.singledispatch
def score(
    problem: AbstractProblem,
    policy: Any,
    tolerance: float = QUADRATURE.tolerance,
    rough: bool = False,
) -> Score:
    """Score a policy, differentiably; `tolerance` is the integrator's, if one is needed.

    A `rough` score may be right to three digits only, where that saves time.
    """
    from jaxalloc._simulation.simulate import simulate  # Loads diffrax.

    path = simulate(problem, policy, times=problem._end()[None], tolerance=tolerance, throw=False)  # type: ignore[call-overload]
    npv = jnp.where(path.status == Status.converged, path.npv, jnp.nan)
    # A control problem has no followers.
    followers = getattr(path, "followers", jnp.zeros((1, 0)))[0]
    return Score(npv=npv, followers=followers, status=path.status)


@score.register
def _score_creators(
    problem: Problem, policy: Any, tolerance: float = QUADRATURE.tolerance, rough: bool = False
) -> Score:
    is_base_model = problem.growth is None and not extensions(problem)
    if is_base_model and isinstance(policy, ScorePolicy | Myopic | EvenSplit):
        if rough and problem.size > QUADRATURE.many_when_rough:
            return _checked(*_past_the_switches(anonymous(problem), policy))
        return _by_quadrature(anonymous(problem), policy)
    if is_base_model and isinstance(policy, Proportional):
        if rough and problem.size <= QUADRATURE.many:
            return _checked(*_proportional_by_midpoints(anonymous(problem)))
        found = score.dispatch(AbstractProblem)(problem, policy, tolerance)
        followers = _filled_up(problem, found.followers)
        return Score(npv=found.npv, followers=followers, status=found.status)
    if isinstance(policy, UsualTraffic):
        return _checked(*under_usual_traffic(anonymous(problem), last_time(problem)))
    if isinstance(policy, _DECIDES_IN_ROUNDS) and (rounds := _rounds(problem, rough)):
        # Solving for equal scores in each round takes four times as long to compile.
        rule = in_its_family(policy) if rough else policy
        return _in_rounds(anonymous(problem), rule, rounds)
    # With a horizon alone, a ranking rule's shares change smoothly, and are integrated.
    in_steps = isinstance(policy, ScorePolicy) and extensions(problem) != ["a horizon"]
    if problem.growth is None and (in_steps or isinstance(policy, Myopic | EvenSplit)):
        return _by_closed_flow(anonymous(problem), policy)
    return score.dispatch(AbstractProblem)(problem, policy, tolerance)


def _rounds(problem: Problem, rough: bool) -> int | None:
    """How often a rule need decide, or `None` if it must do so at all times."""
    if is_narrow(problem):
        # Under joint limits each round is a nested search for prices.
        is_dear = problem.size > QUADRATURE.many or (rough and has_joint_limits(problem))
        return QUADRATURE.intervals_for_many if is_dear else QUADRATURE.intervals
    if rough and extensions(problem) and problem.size <= QUADRATURE.few:
        return QUADRATURE.intervals_when_rough
    return None


def tolerance_for(problem: Problem) -> float:
    """The integrator's tolerance for a final score."""
    return QUADRATURE.tolerance_for_many if problem.size > QUADRATURE.many else QUADRATURE.tolerance


def _mean_npv(policy: Any, batch: Any, tolerance: float = QUADRATURE.tolerance) -> Float[Array, ""]:
    """A policy's mean NPV over stacked problems."""
    # One after another: under vmap, every problem would take the steps of the hardest.
    return jax.lax.map(lambda problem: score(problem, policy, tolerance).npv, batch).mean()


mean_npv = eqx.filter_jit(_mean_npv)
mean_npv_and_slope = eqx.filter_jit(eqx.filter_value_and_grad(_mean_npv))


@jax.jit
def _by_closed_flow(problem: Problem, policy: Policy) -> Score:
    """Score a rule that unrolls to constant shares between its switches, however stiff."""
    unrolled = policy.unroll(problem)
    end = last_time(problem)
    first_cuts = end * geometric_grid(*QUADRATURE.first_cuts, QUADRATURE.first_intervals)[1:]
    cuts = jnp.append(first_cuts, unrolled.switch_times(problem))
    times = with_times(graded_times(problem, end, QUADRATURE.intervals), cuts)
    return _checked(
        *run_in_intervals(problem, times, lambda time, now: unrolled(time, now, problem))
    )


@jax.jit
def _checked(npv: Array, followers: Array) -> Score:
    status = Status.where(jnp.isfinite(npv), Status.converged, Status.invalid_problem)
    return Score(npv=npv, followers=followers, status=status)


@functools.partial(jax.jit, static_argnames="rounds")
def _in_rounds(problem: Problem, policy: Policy, rounds: int) -> Score:
    """Under narrow limits few creators change places, so a rule need only decide now and then."""
    times = graded_times(problem, last_time(problem), rounds)
    return _checked(*run_in_intervals(problem, times, lambda time, now: policy(time, now, problem)))


@compiled
def _past_the_switches(problem: Problem, policy: Policy) -> tuple[Array, Array]:
    """The NPV and the last followers, by a quadrature that does not break where a rule switches."""
    found = _by_quadrature(problem, policy, skips_switches=True)
    return found.npv, found.followers


@compiled
def _proportional_by_midpoints(problem: Problem) -> tuple[Array, Array]:
    """The explicit midpoint rule on the closed flow, with Richardson's extrapolation."""
    policy = Proportional()

    def at_midpoint(followers: Array, interval: Interval, _: None) -> Array:
        shares = policy(interval.start, followers, problem)
        exposure = shares * interval.traffic * interval.length / (2 * each(problem, "count"))
        halfway = followers + bass_gain(followers, exposure, creators(problem))
        return policy(interval.start, halfway, problem)

    def run(times: Array) -> tuple[Array, Array]:
        last, (*_, earned) = cross_intervals(problem, Interval.between(problem, times), at_midpoint)
        return earned.sum(), last

    end = last_time(problem)
    fine = geometric_grid(QUADRATURE.first_cuts[0] * end, end, QUADRATURE.midpoint_intervals)
    # Repeating every other time gives the coarse grid the same shape, so one program runs both.
    coarse = jnp.repeat(fine[::2], 2)[:-1]
    (rough, close), (_, followers) = jax.lax.map(run, jnp.stack([coarse, fine]))
    return close + (close - rough) / 3, _filled_up(problem, followers)


def _filled_up(problem: Problem, followers: Array) -> Array:
    """Under a proportional split, whoever has followers keeps a share, and fills up in the end."""
    exposure = _saturating(problem, followers / problem.capacity) / each(problem, "count")
    return followers + bass_gain(followers, exposure, creators(problem))


@functools.partial(jax.jit, static_argnames="skips_switches")
def _by_quadrature(problem: Problem, policy: Policy, skips_switches: bool = False) -> Score:
    """NPV − stock = ∫ e^(−u) R du over u = δt, where R is all that exposure so far has earned."""
    volume = problem.traffic / problem.discount_rate
    count = each(problem, "count")
    marks = jnp.asarray(_LADDER)

    def won(exposure: Array) -> Array:
        return bass_gain(problem.followers, exposure / count, creators(problem))

    def earned(exposure: Array) -> Array:
        kappa = problem.fee / problem.discount_rate
        return problem.capability @ (exposure + kappa * count * won(exposure))

    if not isinstance(policy, ScorePolicy):
        shares = policy(jnp.zeros(()), problem.followers, problem)
        points = (
            QUADRATURE.points_for_constant_shares
            if problem.size <= QUADRATURE.many
            else QUADRATURE.points_for_many
        )
        nodes, weights = _quadrature(marks, points)
        values = _each_node(lambda node: earned(node * volume * shares), nodes, problem.size)
        in_the_end = _saturating(problem, shares)
    else:
        levels = policy._levels(problem)
        breaks_at_switches = problem.size <= QUADRATURE.many and not skips_switches
        if breaks_at_switches:
            if problem.size > QUADRATURE.few:
                marks = jnp.append(_quadrature(marks, QUADRATURE.points_for_many)[0], marks)
            switches = switch_exposures(levels) / volume
            marks = jnp.sort(jnp.concatenate([marks, jnp.minimum(switches, _LADDER[-1])]))
        if problem.size <= QUADRATURE.few:
            nodes, weights = _quadrature(marks, QUADRATURE.points_for_few)
            values = jax.vmap(lambda node: earned(allocate(levels, node * volume).exposure))(nodes)
        else:
            points = (
                QUADRATURE.points_between_switches
                if breaks_at_switches
                else QUADRATURE.points_for_many
            )
            nodes, weights = _quadrature(marks, points)
            rows = (nodes * volume, *_brackets(levels, nodes * volume))
            values = _each_node(lambda row: earned(_between(levels, *row)), rows, problem.size)
        in_the_end = levels.exposure(lowest_margin(levels))
    return _checked(stock(problem) + weights @ values, problem.followers + won(in_the_end))


def _saturating(problem: Problem, shares: Array) -> Array:
    """An exposure that fills every creator who has a lasting share."""
    exposure = _SATURATING * Logistic(problem).scale * each(problem, "count")
    return jnp.where(shares > LEAST_SHARE, exposure, 0.0)


def _quadrature(marks: Array, order: int) -> tuple[Array, Array]:
    """Nodes and weights for ∫ e^(−u) f(u) du between consecutive marks."""
    points, weights = gauss(order)
    lengths = jnp.diff(marks)[:, None]
    nodes = (marks[:-1, None] + lengths * points).ravel()
    return nodes, (lengths * weights).ravel() * jnp.exp(-nodes)


def _each_node(function: Callable[[Any], Array], nodes: Any, size: int) -> Array:
    """Apply a function of so many creators at each node, in batches that bound the memory."""
    batch = max(1, _VALUES_AT_ONCE // size)
    return jax.lax.map(jax.checkpoint(function), nodes, batch_size=batch if batch > 1 else None)


def _brackets(levels: Levels, budgets: Array) -> tuple[Array, Array]:
    """For each budget, two close margins whose total exposures lie either side of it.

    All budgets share one list of totals, refined where they fall: a few passes over the creators
    for each, where a search of its own takes 63.
    """
    levels, budgets = jax.lax.stop_gradient((levels, budgets))
    top = levels.entry.max()

    def totals(depths: Array) -> Array:
        size = len(levels.entry)
        return _each_node(lambda depth: levels.exposure(top * jnp.exp(-depth)).sum(), depths, size)

    depths = jnp.asarray(_DEPTHS)
    spent = totals(depths)
    for _ in range(_REFINEMENTS):
        guesses = jnp.interp(budgets, spent, depths)
        depths = jnp.concatenate([depths, guesses])
        order = jnp.argsort(depths)
        depths = depths[order]
        spent = jnp.concatenate([spent, totals(guesses)])[order]
    past = jnp.searchsorted(spent, budgets).clip(1, len(spent) - 1)
    return top * jnp.exp(-depths[past - 1]), top * jnp.exp(-depths[past])


def _between(levels: Levels, budget: Array, upper: Array, lower: Array) -> Array:
    """The exposures that spend the budget, interpolated between two margins."""
    before, after = levels.exposure(upper), levels.exposure(lower)
    is_bracketed = after.sum() > jnp.maximum(budget, before.sum())
    step = jnp.where(is_bracketed, after - before, levels.overflow)
    before = jnp.where(after.sum() > budget, before, after)
    return before + step * ((budget - before.sum()) / step.sum())
