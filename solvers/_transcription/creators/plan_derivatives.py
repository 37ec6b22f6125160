"""The derivatives of a numeric plan, where diminishing returns make it smooth in the problem."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxalloc._core.checks import is_traced
from jaxalloc._core.derivatives import first_order_only, held, warning_if_differentiated
from jaxalloc._creators.flow import cross_intervals
from jaxalloc._creators.plan import Plan, plan_from
from jaxalloc._creators.problem import Problem, anonymous, each
from jaxalloc._policies.schedule import Schedule
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.creators.share_response import share_response
from jaxalloc.solvers._transcription.creators.solution import TranscriptionSolution, mean_by_entry

# A share within this part of itself from reaching or leaving a limit is at a kink.
_AT_KINK = 1e-3
_KINK = (
    "The plan has a kink here: a creator is just about to reach or leave a limit. The derivative "
    "is that of one side."
)
_NOT_SMOOTH = (
    "A numeric plan has a derivative only where diminishing_returns is above 0. Without them its "
    "traffic jumps from one creator to another."
)
_NO_SECOND = "A numeric plan has a first derivative, but none higher."

_Changes = tuple[Float[Array, " creators"], Float[Array, " creators"]]


def differentiable_plan(solution: TranscriptionSolution, period: Float[Array, ""]) -> Plan:
    """A solution's first period. Its derivatives are refused unless they are smooth."""
    problem = solution.problem
    if not is_traced(problem, period) or not _may_be_smooth(problem):
        return plan_from(solution, period)
    fixed, fixed_period = held((solution, period))
    plan = plan_from(fixed, fixed_period)

    solved = solution if problem.count is None or problem.types == "even" else solution.members
    assert solved is not None
    schedule = (fixed.members or fixed).policy
    traffic, followers = _changes((anonymous(solved.problem), period), schedule)
    if fixed.members is not None:
        traffic = jnp.zeros(problem.size).at[fixed.member_entry].add(traffic)
        followers = mean_by_entry(followers, fixed.members, fixed)
    return dataclasses.replace(
        plan,
        problem=problem,
        period=period,
        traffic=plan.traffic + traffic,
        followers_after=plan.followers_after + followers,
        solution=solution,
    )


def _may_be_smooth(problem: Problem) -> bool:
    strength = problem.diminishing_returns
    return strength is not None and (is_traced(strength) or bool(np.all(np.asarray(strength) > 0)))


@eqx.filter_custom_jvp
def _changes(inputs: tuple[Problem, Array], schedule: Schedule) -> _Changes:
    """Zeros, with the derivatives of the traffic and the followers. Only those cost anything."""
    zeros = jnp.zeros(schedule.shares.shape[1])
    return zeros, zeros


@_changes.def_jvp
def _changes_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[_Changes, _Changes]:
    inputs, schedule = primals

    def outcome(inputs: tuple[Problem, Array]) -> _Changes:
        *found, has_kink = _first_period(*inputs, schedule)
        traffic, followers = warning_if_differentiated(found, has_kink, _KINK)
        return first_order_only((traffic, followers), _NO_SECOND)

    zeros = _changes(*primals)
    _, changes = eqx.filter_jvp(outcome, (inputs,), tangents[:1])
    # Equinox gives `None` for a change that is zero throughout.
    return zeros, jax.tree.map(lambda zero, one: zero if one is None else one, zeros, changes)


@jax.jit
def _first_period(
    problem: Problem, period: Array, schedule: Schedule
) -> tuple[Array, Array, Bool[Array, ""]]:
    """The period's traffic and its last followers as the optimum moves, and any kink."""
    model = CreatorModel(problem, period)
    response = share_response(model, schedule)
    shares = eqx.error_if(response.shares, each(problem, "diminishing_returns") <= 0, _NOT_SMOOTH)
    # The period's end is a node, and later intervals are emptied.
    nodes = jnp.where(response.nodes < period, response.nodes, period)
    intervals = model.intervals(nodes)
    followers, _ = cross_intervals(model.problem, intervals, lambda now, interval, row: row, shares)

    # A share that reaches a limit in passing leaves no kink in the period's total.
    lengths = jnp.diff(nodes)
    has_kink = (lengths @ (response.slack < _AT_KINK) > period / 2).any()
    return intervals.traffic * lengths @ shares, followers, has_kink
