"""Train a policy, keep the best that was seen, and judge whether more was to be had.

1. Ascend, on a fresh batch of problems and fresh noise at each step.
2. Score the first policy, the last, and some from between, on all problems and on noise that
   training never saw. Each is first moved to meet the constraints.
3. Try steps of many lengths along the best one's gradient.

The search has converged if neither its last steps nor those of part 3 gained anything that counts.
"""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from jaxalloc._errors import InputError
from jaxalloc._noise import FIRST_TIME_STEPS, MOST_TIME_STEPS
from jaxalloc._status import Status
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._score import TOLERANCE
from jaxalloc.solvers._training.ascent import Slope, ascend, no_multipliers, slope
from jaxalloc.solvers._training.feasibility import made_feasible
from jaxalloc.solvers._training.objective import Accuracy, Performance, run_batch

# A step's gradient is noisy anyway, so training can do with a loose integrator.
_TRAINING_TOLERANCE = 1e-4
# Scores take so many times the paths of a step, so their standard error is a quarter of its.
_SCORING_PATHS = 16
# Training has many tries to be unlucky in, so it doubles its time steps only after so many asks.
_ASKS_FOR_MORE_STEPS = 3
# The last steps, whose gain is judged, begin at this part of all.
_LATE = 0.75
# A gain counts from this part of the NPV, or of the search's whole gain if that is larger.
_GAIN_THAT_COUNTS = 1e-3
# The lengths of the steps along the gradient, as parts of the weights' norm plus 1.
_PROBES = np.geomspace(1e-3, 0.3, 6)
# A gradient of zero is tried again after the weights have changed by this part.
_NUDGE = 1e-3


class Scored(NamedTuple):
    """A policy with its mean NPV, its worst violation, and the status of its worst problem."""

    policy: Any
    npv: float
    standard_error: float
    violation: float
    status: Status

    def rank(self) -> tuple[bool, float]:
        """Any policy that keeps the constraints is better than any that breaks them."""
        if self.status == Status.converged:
            return True, self.npv
        return False, -self.violation if np.isfinite(self.npv) else -np.inf


class Training:
    """One search's problems, its keys, and what it has learnt of their scale and constraints."""

    def __init__(self, batch: Any, policy: Any, key: PRNGKeyArray, paths: int) -> None:
        if not jax.tree.leaves(eqx.filter(policy, eqx.is_inexact_array)):
            raise InputError(
                "The policy has nothing to train. Hold its parameters as float arrays."
            )
        self.batch = batch
        self.step_key, self.repair_key, self.scoring_key = jax.random.split(key, 3)
        self.accuracy = Accuracy(_TRAINING_TOLERANCE, paths, FIRST_TIME_STEPS)
        first = self._performance(policy)
        self.start = _scored(policy, first)
        self.multipliers = no_multipliers(first)
        self.scale = np.asarray(1.0)
        self.history: list[float] = []

    def run(
        self, draws: list[np.ndarray], optimiser: optax.GradientTransformation, report: Progress
    ) -> Scored:
        """The best policy, after one step for each draw of problems."""
        if not np.isfinite(self.start.npv) and len(draws[0]) == len(self.batch.discount_rate):
            return self.start
        late, *others = map(self._feasible, self._ascend(draws, optimiser, report))
        before = max(self.start, late, key=Scored.rank)
        best = max(before, *others, key=Scored.rank)
        probed = max([best, *self._along_gradient(best.policy, draws[-1])], key=Scored.rank)
        if probed.status != Status.converged:
            return probed

        size = max(abs(probed.npv), abs(np.nan_to_num(probed.npv - self.start.npv)))
        counts = max(_GAIN_THAT_COUNTS * size, probed.standard_error)
        if before.status == Status.converged and probed.npv - before.npv <= counts:
            return probed
        if best is self.start:
            warnings.warn(
                "No step of the search improved the policy. Lower the optimiser's learning rate.",
                RuntimeWarning,
                stacklevel=4,
            )
        return probed._replace(status=Status.not_converged)

    def _ascend(
        self, draws: list[np.ndarray], optimiser: optax.GradientTransformation, report: Progress
    ) -> list[Any]:
        """The policy as the last steps begin, the last one, and the best feasible one."""
        policy = late = best = self.start.policy
        self._set_scale(policy, draws[0])
        state = optimiser.init(eqx.filter(policy, eqx.is_inexact_array))
        highest, steepest, asks = -np.inf, 0.0, 0
        for step, draw in enumerate(draws):
            if step == int(_LATE * len(draws)):
                late = policy
            found = self._slope(policy, draw, step)
            npv = float(found.performance.npv.mean())
            is_feasible = bool(np.all(found.performance.status == Status.converged))
            if is_feasible and npv > highest:
                best, highest = policy, npv
            asks += bool(found.performance.needs_more_steps.any())
            if asks >= _ASKS_FOR_MORE_STEPS:
                self._double_time_steps()
                asks = 0

            # A batch that the integrator fails on is skipped.
            steepness = float(optax.tree.norm(found.gradient))
            if np.isfinite(npv + steepness):
                steepest = max(steepest, steepness)
                policy, state = ascend(policy, optimiser, state, found.gradient)
                self._keep_multipliers(found, draw)
            self.history.append(npv)
            report(len(self.history) / len(draws), "training")
        if not steepest:
            self._require_gradient(policy, draws[-1])
        return [late, policy, best]

    def _slope(self, policy: Any, draw: np.ndarray, step: int) -> Slope:
        part, multipliers = jax.tree.map(lambda leaf: leaf[draw], (self.batch, self.multipliers))
        key = jax.random.fold_in(self.step_key, step)
        return slope(policy, part, key, self.accuracy, multipliers, self.scale)

    def _keep_multipliers(self, found: Slope, draw: np.ndarray) -> None:
        if self.multipliers is not None and found.multipliers is not None:
            for held, moved in zip(self.multipliers, found.multipliers, strict=True):
                held[draw] = moved

    def _set_scale(self, policy: Any, draw: np.ndarray) -> None:
        """The optimiser sees the NPV relative to its first value, whatever the unit of money.

        That value may happen to be almost zero; its slope then sets the scale.
        """
        found = self._slope(policy, draw, 0)
        sizes = [0.0, abs(self.start.npv), abs(float(found.performance.npv.mean()))]
        if self.multipliers is None:
            sizes.append(float(optax.tree.norm(found.gradient)))
        self.scale = np.asarray(np.nanmax(sizes) or 1.0)

    def _require_gradient(self, policy: Any, draw: np.ndarray) -> None:
        """Refuse a policy that never moved, unless it began at a peak or has no choice."""

        def nudge(weights: Any) -> Any:
            return weights + _NUDGE * (1 + abs(weights))

        weights, rest = eqx.partition(policy, eqx.is_inexact_array)
        gradient = self._slope(eqx.combine(jax.tree.map(nudge, weights), rest), draw, 0).gradient
        floor, cap = jax.tree.map(lambda leaf: leaf[0], self.batch)._limits()
        has_one_share = len(floor) == 1 and getattr(self.batch, "control_bounds", None) is None
        has_choice = bool((floor < cap).any()) and not has_one_share
        if has_choice and not optax.tree.norm(gradient) > 0:
            raise InputError(
                "The policy was not trained: the NPV's gradient in its weights is zero or not "
                "finite. Make it smooth, with a softmax for a maximum and a sigmoid for a "
                "comparison, and start it where no clip or root holds it."
            )

    def _along_gradient(self, policy: Any, draw: np.ndarray) -> list[Scored]:
        gradient = self._slope(policy, draw, len(self.history)).gradient
        steepness = float(optax.tree.norm(gradient))
        if not 0 < steepness < np.inf:
            return []
        size = 1 + float(optax.tree.norm(eqx.filter(policy, eqx.is_inexact_array)))
        steps = (optax.tree.scale(part * size / steepness, gradient) for part in _PROBES)
        return [self._feasible(eqx.apply_updates(policy, step)) for step in steps]

    def _feasible(self, policy: Any) -> Scored:
        """A policy's score, after it has been moved to meet any constraints."""
        if self.multipliers is not None:
            policy = made_feasible(policy, self.batch, self.repair_key, self._for_scoring())
        found = run_batch(policy, self.batch, self.scoring_key, self._for_scoring())
        return _scored(policy, found)

    def _performance(self, policy: Any) -> Performance:
        """The first policy's, which also finds how many time steps its random paths need."""
        while True:
            found = run_batch(policy, self.batch, self.scoring_key, self._for_scoring())
            if not found.needs_more_steps.any() or not self._double_time_steps():
                return found

    def _double_time_steps(self) -> bool:
        """Whether they could be doubled."""
        if self.accuracy.time_steps >= MOST_TIME_STEPS:
            return False
        self.accuracy = self.accuracy._replace(time_steps=2 * self.accuracy.time_steps)
        return True

    def _for_scoring(self) -> Accuracy:
        paths = _SCORING_PATHS * self.accuracy.paths
        return self.accuracy._replace(tolerance=TOLERANCE, paths=paths)


def _scored(policy: Any, found: Performance) -> Scored:
    worst = int(jnp.argmax(found.status != Status.converged))
    return Scored(
        policy=policy,
        npv=float(found.npv.mean()),
        standard_error=float(jnp.linalg.norm(found.standard_error)) / len(found.npv),
        violation=float(found.violations.max(initial=0.0)),
        status=jax.tree.map(lambda code: code[worst], found.status),
    )
