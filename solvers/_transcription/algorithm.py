"""The numeric solver as an object. Its work is imported on use, for a quick start."""

from numbers import Integral
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxalloc._core.errors import InputError
from jaxalloc._creators.plan import Plan
from jaxalloc._creators.problem import Problem
from jaxalloc.solvers._algorithm import AbstractAlgorithm, Progress


class Transcription(AbstractAlgorithm):
    """Optimise the controls on a mesh in time, which adapts to the error.

    See Betts, *Practical Methods for Optimal Control and Estimation Using Nonlinear Programming*,
    second edition (2010).

    Args:
        tolerance: the shortfall to aim for, as a fraction of what a policy can gain. By default it
            is 5e-6 for up to 10 creators, and looser for more.
        optimiser: any optax optimiser, which then trains the controls with gradients through
            diffrax, to a default tolerance of 1e-4 for up to 10 creators, and at most 1e-3. It
            starts afresh every few hundred steps. By default Newton's method does the work.
        integrator: any diffrax solver. It integrates the schedule found, and so gives the NPV.
            With an `optimiser`, it also integrates during training.
        max_steps: the most steps that the optimiser may take from one start.
        starts: from how many starts a `ControlProblem` is searched, 3 by default. The first is
            its guess or the warm start. An `optimiser` has that one only.
    """

    tolerance: float | None = eqx.field(default=None, static=True)
    optimiser: Any = eqx.field(default=None, static=True)
    integrator: Any = eqx.field(default=None, static=True)
    max_steps: int | None = eqx.field(default=None, static=True)
    starts: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise InputError(
                f"tolerance is {self.tolerance}; it must lie between 0 and 1, such as 1e-6."
            )
        if self.max_steps is not None and not self.max_steps >= 1:
            raise InputError(f"max_steps is {self.max_steps}; give a whole number from 1.")
        if self.starts is not None and not (isinstance(self.starts, Integral) and self.starts >= 1):
            raise InputError(f"starts is {self.starts!r}; give a whole number from 1.")
        for field, method, example in (
            ("optimiser", "update", "optax.adam(0.05)"),
            ("integrator", "step", "diffrax.Kvaerno5()"),
        ):
            value = getattr(self, field)
            if value is not None and (isinstance(value, type) or not hasattr(value, method)):
                raise InputError(f"{field} is {value!r:.60}; give an object such as {example}.")

    def solve(
        self, problem: Any, *, warm_start: Any = None, progress: Progress | None = None
    ) -> Any:
        from jaxalloc.solvers._transcription.solve import transcribe

        return transcribe(problem, self, warm_start, progress)

    def plan(
        self,
        problem: Problem,
        period: Float[Array, ""],
        *,
        warm_start: Any = None,
        progress: Progress | None = None,
    ) -> Plan:
        from jaxalloc.solvers._transcription.creators.plan_derivatives import differentiable_plan
        from jaxalloc.solvers._transcription.solve import transcribe

        return differentiable_plan(transcribe(problem, self, warm_start, progress, period), period)

    def _plan_jointly(self, problem: Problem, period: Array, progress: Progress | None) -> Plan:
        from jaxalloc.solvers._transcription.creators.sharded import can_shard, plan_in_shards

        if can_shard(problem, self):
            return plan_in_shards(problem, period, self, progress)
        return self.plan(problem, period, progress=progress)
