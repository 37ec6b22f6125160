"""Train a policy by ascent, on a fresh batch of problems and fresh noise at each step.

Policies are scored on all problems, and on noise that training never saw.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from jaxalloc._core.errors import InputError
from jaxalloc._core.status import Status
from jaxalloc._simulation.noise import doubled, with_enough_time_steps
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._training.ascent import Slope, ascend, no_multipliers, slope
from jaxalloc.solvers._training.feasibility import made_feasible
from jaxalloc.solvers._training.objective import Accuracy, Performance, run_batch
from jaxalloc.solvers._training.tuning import TRAINING
from jaxalloc.solvers._tuning import QUADRATURE


class Scored(NamedTuple):
    """A policy with its mean NPV, its worst violation, and its first status of failure, if any.

    As in `simulate`, `converged` here says only that it runs and keeps its constraints.
    """

    policy: Any
    npv: float
    standard_error: float
    violation: float
    status: Status

    def rank(self) -> tuple[bool, float]:
        """Any policy that keeps the constraints is better than any that breaks them."""
        if self.status == Status.converged:
            return True, self.npv
        if np.isfinite(self.npv):
            return False, -self.violation
        return False, -np.inf


class Training:
    """One search's problems, its keys, and what it has learnt of their scale and constraints."""

    def __init__(self, batch: Any, policy: Any, key: PRNGKeyArray, paths: int) -> None:
        if not jax.tree.leaves(eqx.filter(policy, eqx.is_inexact_array)):
            raise InputError(
                "The policy has nothing to train. Hold its parameters as float arrays."
            )
        self.batch = batch
        self.step_key, self.repair_key, self.scoring_key = jax.random.split(key, 3)
        first, time_steps = with_enough_time_steps(
            lambda steps: self._run(policy, Accuracy(TRAINING.tolerance, paths, steps))
        )
        self.accuracy = Accuracy(TRAINING.tolerance, paths, time_steps)
        self.start = _scored(policy, first)
        self.multipliers = no_multipliers(first)
        self.scale = np.asarray(1.0)
        self.history: list[float] = []
        weights = eqx.filter(policy, eqx.is_inexact_array)
        self.is_flat = jax.tree.map(lambda leaf: np.ones(leaf.shape, bool), weights)

    def run(
        self, draws: list[np.ndarray], optimiser: optax.GradientTransformation, report: Progress
    ) -> list[Scored]:
        """Take a step for each draw of problems, and score the policies of `_ascend`.

        There are none if the first policy cannot be run.
        """
        draws_all_problems = len(draws[0]) == len(self.batch.discount_rate)
        if draws_all_problems and not np.isfinite(self.start.npv):
            return []
        first_accuracy = self.accuracy
        trained = list(map(self.feasible, self._ascend(draws, optimiser, report)))
        if self.accuracy != first_accuracy:
            # Only scores on the same time steps share their noise.
            self.start = self._score(self.start.policy)
        return trained

    def _ascend(
        self, draws: list[np.ndarray], optimiser: optax.GradientTransformation, report: Progress
    ) -> list[Any]:
        """The policy as the last steps begin, the last one, and the best feasible one."""
        policy = late = best = self.start.policy
        self._set_scale(policy, draws[0])
        state = optimiser.init(eqx.filter(policy, eqx.is_inexact_array))
        highest, asks = -np.inf, 0
        for step, draw in enumerate(draws):
            if step == int(TRAINING.late * len(draws)):
                late = policy
            found = self._slope(policy, draw, step)
            npv = float(found.performance.npv.mean())
            is_feasible = bool(np.all(found.performance.status == Status.converged))
            if is_feasible and npv > highest:
                best, highest = policy, npv
            asks += bool(found.performance.needs_more_steps.any())
            if asks >= TRAINING.asks_for_more_steps:
                self.accuracy = self.accuracy._replace(time_steps=doubled(self.accuracy.time_steps))
                asks = 0

            # A batch that the integrator fails on is skipped.
            steepness = float(optax.tree.norm(found.gradient))
            if np.isfinite(npv + steepness):
                self.is_flat = jax.tree.map(_stays_flat, self.is_flat, found.gradient)
                policy, state = ascend(policy, optimiser, state, found.gradient)
                self._keep_multipliers(found, draw)
            self.history.append(npv)
            report(len(self.history) / len(draws), "training")
        if all(flat.all() for flat in jax.tree.leaves(self.is_flat)):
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

        That value may happen to be almost zero, so its slope sets the scale if that is larger.
        Under constraints it does not, since the slope is then mostly the penalty's.
        """
        found = self._slope(policy, draw, 0)
        sizes = [0.0, abs(self.start.npv), abs(float(found.performance.npv.mean()))]
        if self.multipliers is None:
            sizes.append(float(optax.tree.norm(found.gradient)))
        self.scale = np.asarray(np.nanmax(sizes) or 1.0)

    def _require_gradient(self, policy: Any, draw: np.ndarray) -> None:
        """Refuse a policy that never moved, unless it began at a peak or has no choice."""

        def nudge(weights: Any) -> Any:
            return weights + TRAINING.nudge * (1 + abs(weights))

        weights, rest = eqx.partition(policy, eqx.is_inexact_array)
        gradient = self._slope(eqx.combine(jax.tree.map(nudge, weights), rest), draw, 0).gradient
        has_gradient = optax.tree.norm(gradient) > 0
        first_problem = jax.tree.map(lambda leaf: leaf[0], self.batch)
        if _has_choice(first_problem) and not has_gradient:
            raise InputError(
                "The policy was not trained: the NPV's gradient in its weights is zero or not "
                "finite. Make it smooth, with a softmax for a maximum and a sigmoid for a "
                "comparison, and start it where no clip or root holds it."
            )

    def gradient(self, policy: Any, draw: np.ndarray) -> Any:
        """A policy's gradient on some problems, with noise that no step has seen."""
        return self._slope(policy, draw, len(self.history)).gradient

    def feasible(self, policy: Any) -> Scored:
        """A policy's score, after it has been moved to meet any constraints."""
        if self.multipliers is not None:
            policy = made_feasible(policy, self.batch, self.repair_key, _for_scoring(self.accuracy))
        return self._score(policy)

    def _score(self, policy: Any) -> Scored:
        return _scored(policy, self._run(policy, self.accuracy))

    def _run(self, policy: Any, accuracy: Accuracy) -> Performance:
        return run_batch(policy, self.batch, self.scoring_key, _for_scoring(accuracy))


def _for_scoring(accuracy: Accuracy) -> Accuracy:
    return accuracy._replace(
        tolerance=QUADRATURE.tolerance, paths=TRAINING.scoring_paths * accuracy.paths
    )


def _stays_flat(is_flat: np.ndarray, gradient: Any) -> np.ndarray:
    return is_flat & (np.asarray(gradient) == 0)


def _has_choice(problem: Any) -> bool:
    """Whether the limits allow more than one set of controls. A lone share is always 1."""
    floor, cap = problem._limits()
    is_lone_share = len(floor) == 1 and getattr(problem, "control_bounds", None) is None
    return bool((floor < cap).any()) and not is_lone_share


def _scored(policy: Any, found: Performance) -> Scored:
    first_failure = int(jnp.argmax(found.status != Status.converged))
    return Scored(
        policy=policy,
        npv=float(found.npv.mean()),
        standard_error=float(jnp.linalg.norm(found.standard_error)) / len(found.npv),
        violation=float(found.violations.max(initial=0.0)),
        status=jax.tree.map(lambda code: code[first_failure], found.status),
    )
