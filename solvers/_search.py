"""Improve a policy by gradient ascent on its NPV."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._errors import InputError
from jaxalloc._policies.scores import FollowerBase, FollowerGrowth
from jaxalloc._problem import Problem
from jaxalloc._status import Status, raise_unless_converged
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._score import score

_Policy = TypeVar("_Policy")

_TRAINING_TOLERANCE = 1e-4
_SCAN = np.logspace(-3, 3, 49)
_SPLITS = 40
_PEAKS_POLISHED = 2


class SearchResult(eqx.Module, Generic[_Policy]):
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
        found, history = _tune(batch, policy, steps or 16, optimiser, report)
    else:
        steps = steps or 300
        optimiser = optimiser or optax.adam(optax.cosine_decay_schedule(2e-2, steps, 0.02))
        random = np.random.default_rng(seed)
        draws = [random.permutation(count)[:batch_size] for _ in range(steps)]
        found, history = _train(batch, policy, draws, optimiser, report)
    npv, before = _mean_npv(found, batch), _mean_npv(policy, batch)
    if before > npv or not jnp.isfinite(npv):
        found, npv = policy, before
    status = Status.where(jnp.isfinite(npv), Status.converged, Status.integration_failed)
    result = SearchResult(found, npv, jnp.asarray(history), status)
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


def _objective(policy: Any, batch: Any, tolerance: float) -> Float[Array, ""]:
    # One after another: under vmap, every problem would take the steps of the hardest.
    return jax.lax.map(lambda problem: score(problem, policy, tolerance).npv, batch).mean()


@eqx.filter_jit
def _mean_npv(policy: Any, batch: Any) -> Float[Array, ""]:
    return _objective(policy, batch, 1e-9)


_mean_npv_and_slope = eqx.filter_jit(eqx.filter_value_and_grad(_objective))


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
    state, scale = guarded.init(weights), np.asarray(np.nan)
    history: list[float] = []
    for draw in draws:
        part = jax.tree.map(lambda leaf, draw=draw: leaf[draw], batch)
        npv, slope = _mean_npv_and_slope(policy, part, _TRAINING_TOLERANCE)
        if not np.isfinite(scale):
            # The optimiser sees the NPV relative to its first value, whatever the unit of money.
            # That value may happen to be almost zero; its slope then sets the scale.
            scale = np.asarray(float(np.maximum(abs(npv), optax.tree.norm(slope))) or 1.0)
        policy, state = ascend(policy, state, slope, scale if np.isfinite(npv) else scale * np.nan)
        history.append(float(npv))
        report(len(history) / len(draws), "training")
    return policy, history


def _tune(
    batch: Problem,
    policy: FollowerBase | FollowerGrowth,
    steps: int,
    optimiser: optax.GradientTransformation | None,
    report: Progress,
) -> tuple[Any, list[float]]:
    kind = type(policy)
    if isinstance(policy, FollowerBase):
        scan = np.concatenate([-_SCAN[::-1], [0], _SCAN[::4]]) / np.median(batch.capacity)
    else:
        scan = np.append(0, _SCAN) * np.mean(batch.fee / batch.discount_rate)
    work = len(scan) + _SPLITS + _PEAKS_POLISHED * steps
    tried: dict[float, float] = {}
    history: list[float] = []

    def note(value: float, npv: Array) -> None:
        tried[float(value)] = float(npv) if np.isfinite(npv) else -np.inf
        history.append(tried[float(value)])
        report(len(history) / work, "tuning")

    for value in scan:
        note(value, _mean_npv(kind(value), batch))
    for _ in range(_SPLITS):
        value = _most_promising(tried)
        note(value, _mean_npv(kind(value), batch))

    # Rprop reads only the gradient's sign, so a nearly flat slope or a kink does not stall it.
    optimiser = optimiser or optax.rprop(0.1)
    update = jax.jit(optimiser.update)
    for below, peak, above in _peaks(tried)[:_PEAKS_POLISHED]:
        value, descent, state = peak, np.zeros(()), optimiser.init(jnp.zeros(()))
        for _ in range(steps):
            npv, slope = _mean_npv_and_slope(kind(value), batch, 1e-9)
            note(value, npv)
            if tried[value] >= tried[peak]:
                peak, rise = value, np.asarray(jax.tree.leaves(slope)[0])
                descent = np.asarray(np.nan_to_num(-value * rise / float(npv)))
            else:
                below, above = (value, above) if value < peak else (below, value)
            change, state = update(descent, state, jnp.zeros(()))
            # A peak is often the edge of a cliff, which no gradient sees: stay clear of the falls.
            value = peak * np.exp(float(change))
            value = float(np.clip(value, (below + peak) / 2, (peak + above) / 2))
    return kind(max(tried, key=tried.__getitem__)), history


def _in_order(tried: dict[float, float]) -> tuple[np.ndarray, np.ndarray]:
    values, heights = np.array(sorted(tried.items())).T
    return values, heights


def _most_promising(tried: dict[float, float]) -> float:
    """The middle of the bracket that may hide the highest NPV.

    Narrow peaks lie next to the jumps where the order of entry changes, so a bracket promises its
    higher end plus the largest change nearby, which counts for less as it narrows.
    """
    values, heights = _in_order(tried)
    failed = np.isinf(heights)
    heights = np.where(failed, heights[~failed].min(initial=heights.max().clip(0)), heights)
    changes = np.pad(np.abs(np.diff(heights)), 1)
    nearby = np.max([changes[:-2], changes[1:-1], changes[2:]], axis=0)
    middles = (values[:-1] + values[1:]) / 2
    widths = np.diff(values) / np.abs(middles) / np.log(_SCAN[1] / _SCAN[0])
    promise = np.maximum(heights[:-1], heights[1:]) + nearby * widths.clip(max=1)
    # Without a fee the scan is a single point.
    return float(middles[np.argmax(promise)] if len(middles) else values[0])


def _peaks(tried: dict[float, float]) -> list[tuple[float, float, float]]:
    """Each local maximum between its two neighbours, the highest first."""
    values, heights = (np.pad(row, 1, constant_values=-np.inf) for row in _in_order(tried))
    values[-1] = np.inf
    found = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    found = found[np.argsort(-heights[found + 1], kind="stable")]
    return [(values[place], values[place + 1], values[place + 2]) for place in found]
