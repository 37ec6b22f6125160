"""Improve a policy by gradient ascent on its NPV."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import polars as pl
from jaxtyping import Array, Float, PRNGKeyArray

from jaxalloc._control.problem import ControlProblem
from jaxalloc._core.display import Tabular
from jaxalloc._core.errors import InputError
from jaxalloc._core.status import Status, raise_unless_converged
from jaxalloc._simulation.switches import with_found_jumps
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._score import mean_npv
from jaxalloc.solvers._training.one_parameter import RankingRule, tune
from jaxalloc.solvers._training.tuning import TRAINING

_Policy = TypeVar("_Policy")


class SearchResult(Tabular, Generic[_Policy]):
    """The outcome of a policy search.

    Attributes:
        policy: the policy found, never worse on these problems than the one given, unless that one
            breaks a constraint.
        npv: its mean NPV over the problems; with noise, on paths that training never saw.
        history: the mean NPV of the batch at each step.
        status: `converged` if more steps would gain nothing that counts, and `not_converged` if
            they might. Any other status is that of `simulate`, on a problem where it fails.
        standard_error: of the NPV; 0 without noise.
    """

    policy: _Policy
    npv: Float[Array, ""]
    history: Float[Array, " steps"]
    status: Status
    standard_error: float = 0.0

    def to_frame(self) -> pl.DataFrame:
        """One row a step of the search, with the mean NPV of its batch."""
        return pl.DataFrame({"npv": np.asarray(self.history)}).with_row_index("step")

    def _headline(self) -> str:
        words = f"Search of {len(self.history):,} steps: mean NPV {float(self.npv):,.8g}"
        if self.standard_error:
            words += f", with a standard error of {self.standard_error:,.2g}"
        if self.status == Status.not_converged:
            words += ". It has not converged, and more steps may earn more"
        return words


def search(
    problems: Any,
    policy: _Policy,
    *,
    steps: int | None = None,
    optimiser: optax.GradientTransformation | None = None,
    batch_size: int = 16,
    seed: int = 0,
    progress: Progress | None = None,
    throw: bool = True,
    key: PRNGKeyArray | None = None,
    paths: int = TRAINING.paths_a_step,
) -> SearchResult[_Policy]:
    """Train every array of an equinox policy to raise its mean NPV, with optax through diffrax.

    The policy found keeps the constraints of a `ControlProblem`. One whose NPV has no gradient is
    refused. But `FollowerBase`, `FollowerGrowth` and `MeasuredGrowth`, whose NPV is flat over whole
    ranges of their parameter, are tuned by a scan over six decades, refined near its jumps.

    Args:
        problems: a `Problem` or `ControlProblem`, or a sequence of one size and the same fields.
        policy: where to start.
        steps: of the optimiser; by default 300, or 16 from each start of a scan.
        optimiser: by default Adam with a cosine decay, or Rprop on the logarithm after a scan.
        batch_size: how many problems each step looks at.
        seed: for drawing the batches.
        progress: called with the fraction done and a few words.
        throw: raise if the policy found cannot be run, or breaks a constraint. A search that only
            ran out of steps returns its policy, with the status `not_converged`.
        key: for the noise of problems with `diffusion`; by default that of `seed`.
        paths: how many fresh random paths each step draws for a problem. Scores take 16 times more.
    """
    if (steps is not None and steps < 1) or batch_size < 1:
        raise InputError(f"steps is {steps} and batch_size {batch_size}; both must be 1 or more.")
    batch, count = _stacked(problems)
    report = progress or (lambda fraction, words: None)
    if isinstance(policy, RankingRule):
        result = _tuned(batch, policy, steps or TRAINING.steps_for_one_parameter, optimiser, report)
    else:
        steps = steps or TRAINING.steps
        learning_rate = optax.cosine_decay_schedule(
            TRAINING.learning_rate, steps, TRAINING.final_part
        )
        random = np.random.default_rng(seed)
        draws = [random.permutation(count)[:batch_size] for _ in range(steps)]
        key = jax.random.key(seed) if key is None else key
        optimiser = optimiser or optax.adam(learning_rate)
        result = _trained(batch, policy, draws, optimiser, report, key, paths)
    if throw and result.status != Status.not_converged:
        raise_unless_converged(result, result.status)
    return result


def _stacked(problems: Any) -> tuple[Any, int]:
    given = list(problems) if isinstance(problems, Sequence) else [problems]
    given = [one._for_jit() for one in given]
    if all(isinstance(one, ControlProblem) for one in given):
        given = _with_breakpoints_alike(list(map(with_found_jumps, given)))
    try:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *given), len(given)
    except (ValueError, TypeError):
        raise InputError(
            "A search needs one or more problems with the same number of creators and the same "
            "fields set. Search on each kind in turn."
        ) from None


def _with_breakpoints_alike(problems: list[ControlProblem]) -> list[ControlProblem]:
    """The problems with as many breakpoints each. One at time 0 changes nothing."""
    most = max((len(one.breakpoints) for one in problems), default=0)

    def padded(times: Array) -> np.ndarray:
        return np.pad(times, (0, most - len(times)))

    return [eqx.tree_at(lambda it: it.breakpoints, one, replace_fn=padded) for one in problems]


def _tuned(
    batch: Any,
    rule: RankingRule,
    steps: int,
    optimiser: optax.GradientTransformation | None,
    report: Progress,
) -> SearchResult[Any]:
    found, history = tune(batch, rule, steps, optimiser, report)
    npv, before = mean_npv(found, batch), mean_npv(rule, batch)
    if before > npv or not jnp.isfinite(npv):
        found, npv = rule, before
    status = Status.where(jnp.isfinite(npv), Status.converged, Status.integration_failed)
    return SearchResult(policy=found, npv=npv, history=jnp.asarray(history), status=status)


def _trained(
    batch: Any,
    policy: Any,
    draws: list[np.ndarray],
    optimiser: optax.GradientTransformation,
    report: Progress,
    key: PRNGKeyArray,
    paths: int,
) -> SearchResult[Any]:
    # These load diffrax, which tuning can do without.
    from jaxalloc._simulation.noise import require_counts
    from jaxalloc.solvers._training.train import Training
    from jaxalloc.solvers._training.verdict import best_policy

    require_counts(paths=paths)
    training = Training(batch, policy, key, paths)
    found = best_policy(training, training.run(draws, optimiser, report), draws[-1])
    return SearchResult(
        policy=found.policy,
        npv=jnp.asarray(found.npv),
        history=jnp.asarray(training.history),
        status=found.status,
        standard_error=found.standard_error,
    )
