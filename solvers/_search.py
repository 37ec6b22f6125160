"""Improve a policy by gradient ascent on its NPV."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import polars as pl
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._display import Tabular
from jaxalloc._errors import InputError
from jaxalloc._policies.scores import FollowerBase, FollowerGrowth
from jaxalloc._status import Status, raise_unless_converged
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._score import mean_npv, mean_npv_and_slope
from jaxalloc.solvers._tuning import tune

_Policy = TypeVar("_Policy")

# A step's gradient is noisy anyway, so training can do with a loose integrator.
_TRAINING_TOLERANCE = 1e-4
_TRAINING_STEPS = 300
_TUNING_STEPS = 16
# Adam's first learning rate, for weights of order 1, and the part of it that is left at the end.
_LEARNING_RATE = 2e-2
_FINAL_PART = 0.02


class SearchResult(Tabular, Generic[_Policy]):
    """The outcome of a policy search.

    Attributes:
        policy: the policy found, never worse on these problems than the one given.
        npv: its mean NPV over the problems.
        history: the mean NPV of the batch at each step.
        status: `converged` if the policy could be scored on every problem.
    """

    policy: _Policy
    npv: Float[Array, ""]
    history: Float[Array, " steps"]
    status: Status

    def to_frame(self) -> pl.DataFrame:
        """One row a step of the search, with the mean NPV of its batch."""
        return pl.DataFrame({"npv": np.asarray(self.history)}).with_row_index("step")

    def _headline(self) -> str:
        return f"Search of {len(self.history):,} steps: mean NPV {float(self.npv):,.8g}"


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
) -> SearchResult[_Policy]:
    """Train every array of an equinox policy to raise its mean NPV, with optax through diffrax.

    The NPV of `FollowerBase` and `FollowerGrowth` is flat over whole ranges of their parameter,
    where no gradient points anywhere. For them a scan over six decades, refined near its jumps,
    picks the starting points.

    Args:
        problems: a `Problem` or `ControlProblem`, or a sequence of one size and the same fields.
        policy: where to start.
        steps: of the optimiser; by default 300, or 16 from each start of a scan.
        optimiser: by default Adam with a cosine decay, or Rprop on the logarithm after a scan.
        batch_size: how many problems each step looks at.
        seed: for drawing the batches.
        progress: called with the fraction done and a few words.
        throw: raise unless the status is `converged`.
    """
    if (steps is not None and steps < 1) or batch_size < 1:
        raise InputError(f"steps is {steps} and batch_size {batch_size}; both must be 1 or more.")
    batch, count = _stacked(problems)
    report = progress or (lambda fraction, words: None)
    found: Any
    if isinstance(policy, FollowerBase | FollowerGrowth):
        found, history = tune(batch, policy, steps or _TUNING_STEPS, optimiser, report)
    else:
        steps = steps or _TRAINING_STEPS
        learning_rate = optax.cosine_decay_schedule(_LEARNING_RATE, steps, _FINAL_PART)
        optimiser = optimiser or optax.adam(learning_rate)
        random = np.random.default_rng(seed)
        draws = [random.permutation(count)[:batch_size] for _ in range(steps)]
        found, history = _train(batch, policy, draws, optimiser, report)
    npv, before = mean_npv(found, batch), mean_npv(policy, batch)
    if before > npv or not jnp.isfinite(npv):
        found, npv = policy, before
    status = Status.where(jnp.isfinite(npv), Status.converged, Status.integration_failed)
    result = SearchResult(policy=found, npv=npv, history=jnp.asarray(history), status=status)
    return raise_unless_converged(result, status) if throw else result


def _stacked(problems: Any) -> tuple[Any, int]:
    given = list(problems) if isinstance(problems, Sequence) else [problems]
    given = [one._for_jit() for one in given]
    try:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *given), len(given)
    except (ValueError, TypeError):
        raise InputError(
            "A search needs one or more problems with the same number of creators and the same "
            "fields set. Search on each kind in turn."
        ) from None


def _train(
    batch: Any,
    policy: Any,
    draws: list[np.ndarray],
    optimiser: optax.GradientTransformation,
    report: Progress,
) -> tuple[Any, list[float]]:
    weights = eqx.filter(policy, eqx.is_inexact_array)
    if not jax.tree.leaves(weights):
        raise InputError("The policy has nothing to train. Hold its parameters as float arrays.")

    @eqx.filter_jit
    def ascend(policy: Any, state: Any, slope: Any, scale: ArrayLike) -> tuple[Any, Any]:
        slope = jax.tree.map(lambda leaf: -leaf / scale, slope)
        updates, state = guarded.update(slope, state, eqx.filter(policy, eqx.is_inexact_array))
        return eqx.apply_updates(policy, updates), state

    # A batch that the integrator fails on is skipped.
    guarded = optax.apply_if_finite(optimiser, max_consecutive_errors=len(draws))
    state = guarded.init(weights)
    scale = np.asarray(np.nan)
    history: list[float] = []
    for draw in draws:
        part = jax.tree.map(lambda leaf, draw=draw: leaf[draw], batch)
        npv, slope = mean_npv_and_slope(policy, part, _TRAINING_TOLERANCE)
        if not np.isfinite(scale):
            # The optimiser sees the NPV relative to its first value, whatever the unit of money.
            # That value may happen to be almost zero; its slope then sets the scale.
            scale = np.asarray(float(np.maximum(abs(npv), optax.tree.norm(slope))) or 1.0)
        policy, state = ascend(policy, state, slope, scale if np.isfinite(npv) else scale * np.nan)
        history.append(float(npv))
        report(len(history) / len(draws), "training")
    return policy, history
