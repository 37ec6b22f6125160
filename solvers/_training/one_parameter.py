"""Tune the one parameter of a ranking rule, whose NPV has flat stretches, narrow peaks and jumps.

1. Scan six decades of the parameter.
2. Split the brackets that may hide the highest NPV.
3. Polish the best peaks with their gradient, if the rule has one.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxalloc._creators.problem import Problem
from jaxalloc._policies.measured import MeasuredGrowth
from jaxalloc._policies.scores import FollowerBase, FollowerGrowth
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._score import mean_npv, mean_npv_and_slope
from jaxalloc.solvers._training.tuning import TRAINING
from jaxalloc.solvers._tuning import QUADRATURE

RankingRule = FollowerBase | FollowerGrowth | MeasuredGrowth

# Eight values a decade, around the parameter's natural size.
_SCAN = np.logspace(-3, 3, 49)
# A positive r̂ favours the large, which seldom pays, so it gets only every fourth of them.
_POSITIVE_WEIGHTS = _SCAN[::4]


def tune(
    batch: Problem,
    policy: RankingRule,
    steps: int,
    optimiser: optax.GradientTransformation | None,
    report: Progress,
) -> tuple[Any, list[float]]:
    """The best rule of this kind for a batch of problems, and the NPV of each try."""

    def rule_with(value: float) -> RankingRule:
        return eqx.tree_at(jax.tree.leaves, policy, [jnp.asarray(value, float)])

    if isinstance(policy, FollowerBase):
        scan = np.concatenate([-_SCAN[::-1], [0], _POSITIVE_WEIGHTS]) / np.median(batch.capacity)
    else:
        scan = np.append(0, _SCAN) * np.mean(batch.fee / batch.discount_rate)
    # A rule that decides in rounds changes only in jumps.
    polished = 0 if isinstance(policy, MeasuredGrowth) else TRAINING.peaks_polished
    work = len(scan) + TRAINING.splits + polished * steps
    tried: dict[float, float] = {}
    history: list[float] = []

    def note(value: float, npv: Array) -> None:
        tried[float(value)] = float(npv) if np.isfinite(npv) else -np.inf
        history.append(tried[float(value)])
        report(len(history) / work, "tuning")

    for value in scan:
        note(value, mean_npv(rule_with(value), batch))
    for _ in range(TRAINING.splits):
        value = _most_promising(tried)
        note(value, mean_npv(rule_with(value), batch))

    # Rprop reads only the gradient's sign, so a nearly flat slope or a kink does not stall it.
    optimiser = optimiser or optax.rprop(TRAINING.first_step)
    update = jax.jit(optimiser.update)
    for below, peak, above in _peaks(tried)[:polished]:
        value = peak
        descent = np.zeros(())
        state = optimiser.init(jnp.zeros(()))
        for _ in range(steps):
            npv, slope = mean_npv_and_slope(rule_with(value), batch, QUADRATURE.tolerance)
            note(value, npv)
            if tried[value] >= tried[peak]:
                peak = value
                (rise,) = jax.tree.leaves(slope)
                descent = np.asarray(np.nan_to_num(-value * np.asarray(rise) / float(npv)))
            elif value < peak:
                below = value
            else:
                above = value
            change, state = update(descent, state, jnp.zeros(()))
            # A peak is often the edge of a cliff, which no gradient sees: stay clear of the falls.
            value = peak * np.exp(float(change))
            value = float(np.clip(value, (below + peak) / 2, (peak + above) / 2))
    return rule_with(max(tried, key=tried.__getitem__)), history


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
