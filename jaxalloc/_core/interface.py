"""What simulation and the solvers ask of any problem."""

import abc
import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxalloc._core.checks import Condition, require_float64
from jaxalloc._core.host import xp
from jaxalloc._core.status import Status

# Where an infinite horizon is cut, in units of 1/δ; the discount there is about 1e-14.
CUT_OFF = 32.0


class AbstractProblem(eqx.Module):
    """A state that controls steer, and a discounted reward: a `Problem` or a `ControlProblem`.

    The methods with an underscore serve jaxalloc's own verbs, and may change.
    """

    discount_rate: eqx.AbstractVar[Float[Array, ""]]
    horizon: eqx.AbstractVar[Float[Array, ""] | None]

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some arguments changed."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return type(self)(**(fields | changes))

    @abc.abstractmethod
    def _conditions(self) -> Iterable[Condition]:
        """What makes the values sound."""

    def _is_valid(self) -> Bool[Array, ""]:
        return xp.stack([xp.all(passed) for _, passed, _ in self._conditions()]).all()

    def _for_jit(self) -> Self:
        """The problem as a jitted function takes it."""
        require_float64()
        return self

    @abc.abstractmethod
    def _extensions(self) -> list[str]:
        """What takes the problem outside the paper's base model, in words."""

    @abc.abstractmethod
    def _limits(self) -> tuple[Float[Array, " controls"], Float[Array, " controls"]]:
        """The least and the largest value of each control."""

    def _breach(self, controls: Array) -> Float[Array, ""]:
        """By how much some controls miss their limits, or a sum of 1."""
        floor, cap = self._limits()
        outside = jnp.maximum(floor - controls, controls - cap).max()
        return jnp.maximum(outside, jnp.abs(controls.sum() - 1))

    @abc.abstractmethod
    def _end(self, span: float = CUT_OFF) -> Float[Array, ""]:
        """The horizon, or the time `span`/δ after which the reward is negligible."""

    @property
    def _grading(self) -> int:
        """The power of an even grid that gives the times at which a path is sampled by default."""
        return 3

    def _jumps(self) -> Float[Array, " jumps"]:
        """The times at which the dynamics jump."""
        return jnp.zeros(0)

    def _stiffness(self) -> Float[Array, ""] | None:
        """A bound on how fast a change of state fades, if the integrated state may be stiff."""
        return None

    @abc.abstractmethod
    def _start(self) -> tuple[Float[Array, " integrated"], Float[Array, " integrated"]]:
        """The integrated state at time 0, rewards included, and the scale of its absolute error."""

    @abc.abstractmethod
    def _observe(self, integrated: Array) -> Array:
        """The state that a policy sees."""

    @abc.abstractmethod
    def _field(self, time: Array, integrated: Array, controls: Array) -> Array:
        """The integrated state's rate of change."""

    @abc.abstractmethod
    def _trajectory(self, times: Array, integrated: Array, controls: Array, status: Status) -> Any:
        """What `simulate` returns. The first row is at `_end`, and the others at `times`."""
