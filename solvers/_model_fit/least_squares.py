"""Fit unknowns to observed runs by optimistix's Levenberg–Marquardt method, through diffrax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxalloc._control.problem import STATE_ERROR, rates, state_size
from jaxalloc._core.box import Box
from jaxalloc._core.errors import InputError
from jaxalloc._creators.policy import checked_controls, switch_times_of
from jaxalloc._simulation.integrate import integrate
from jaxalloc.solvers._model_fit.runs import Run, with_values

# The integrator's tolerance, and the looser one on the steps of the fit, which its errors allow.
_INTEGRATION_TOLERANCE = 1e-11
_FIT_TOLERANCE = 1e-9
# A trial at which an interval takes more steps than this is far off, and is rejected.
_MAX_INTEGRATION_STEPS = 2**13
_MAX_STEPS = 500
# The residual of a trial whose path is lost, in units of the first ones.
_LOST = 1e10
# A central difference's step, as a part of the unknown. This balances its two errors.
_DIFFERENCE = _INTEGRATION_TOLERANCE ** (1 / 3)
# An unknown of 0 has no size to go by, so it takes a step that is small in most units.
_STEP_AT_ZERO = _DIFFERENCE**2


class Model(NamedTuple):
    """The runs, how they are observed and integrated, and the unknowns in their own shapes.

    A derivative through the integrator misses a switch that moves, and is NaN where a slope is
    infinite, as a root's is at 0. Such a model is differentiated `by_differences`.
    """

    runs: list[Run]
    observe: Callable[..., Any] | None
    integrator: Any
    guess: dict[str, Any]
    by_differences: bool = False

    def residuals(self, vector: Float[Array, " unknowns"]) -> Float[Array, "rows outputs"]:
        """The weighted residuals of all runs, one below the other."""
        return _differenced(vector, self) if self.by_differences else self._residuals(vector)

    def _residuals(self, vector: Array) -> Array:
        values = ravel_pytree(self.guess)[1](vector)
        fitted = (self._outputs(run, values, place) for place, run in enumerate(self.runs))
        return jnp.concatenate(
            [
                jnp.where(run.root_weights > 0, run.root_weights * (outputs - run.observed), 0.0)
                for run, outputs in zip(self.runs, fitted, strict=True)
            ]
        )

    def _outputs(self, run: Run, values: dict[str, Array], place: int) -> Array:
        problem = with_values(run.problem, values, place)
        policy, switch_times = switch_times_of(run.policy, problem)
        stops = jnp.minimum(jnp.append(problem.breakpoints, switch_times), run.times.max())
        nodes = jnp.concatenate([jnp.zeros(1), run.times, stops])
        order = jnp.argsort(nodes)

        def field(time: Array, state: Array) -> Array:
            return rates(problem, time, state, checked_controls(policy, time, state, problem))[0]

        states, _ = integrate(
            field,
            problem.initial_state,
            nodes[order],
            rtol=_INTEGRATION_TOLERANCE,
            atol=_INTEGRATION_TOLERANCE * STATE_ERROR * state_size(problem),
            is_forward=True,
            integrator=self.integrator,
            max_steps=_MAX_INTEGRATION_STEPS,
        )
        outputs = states[jnp.argsort(order)[1 : 1 + len(run.times)]]
        if (observe := self.observe) is not None:
            outputs = jax.vmap(
                lambda *point: jnp.asarray(observe(*point, problem._parameters), float).reshape(-1)
            )(run.times, outputs)
        if outputs.shape != run.observed.shape:
            raise InputError(
                f"observed has {run.observed.shape[1]} columns, and the model {outputs.shape[1]} "
                "outputs. Fill a state that is never seen with NaN, or give `observe`."
            )
        return outputs


@eqx.filter_custom_jvp
def _differenced(vector: Array, model: Model) -> Array:
    return model._residuals(vector)


@_differenced.def_jvp
def _differenced_jvp(primals: tuple[Array, Model], tangents: tuple) -> tuple[Array, Array]:
    """Central differences:  ∂r/∂vᵢ = (r(v + hᵢ) − r(v − hᵢ)) / 2hᵢ."""
    vector, model = primals
    steps = jnp.where(vector == 0, _STEP_AT_ZERO, _DIFFERENCE * jnp.abs(vector))
    moves = jnp.diag(steps)
    # One loop takes all the points, so that the integrator is compiled once.
    found = jax.lax.map(model._residuals, jnp.vstack([vector + moves, vector - moves, vector]))
    residuals = found[-1]
    above, below = jnp.split(found[:-1] - residuals, 2)
    # On a bound, the model may have no value on one side.
    changes = jnp.nanmean(jnp.stack([above, -below]), axis=0)
    return residuals, jnp.tensordot(tangents[0] / steps, changes, 1)


@eqx.filter_jit
def linearised(model: Model, vector: Array) -> tuple[Float[Array, "rows outputs unknowns"], Array]:
    """The residuals' Jacobian, and the residuals."""
    return jax.jacfwd(lambda vector: (model.residuals(vector),) * 2, has_aux=True)(vector)


@eqx.filter_jit
def minimised(model: Model, box: Box, weights: Array, unit: Array) -> Float[Array, " unknowns"]:
    """The best unknowns in a box, from some weights. `unit` is the size of the residuals."""

    def scaled_residuals(weights: Array, _: None) -> Array:
        residuals = model.residuals(box.values(weights)).ravel() / unit
        return jnp.where(jnp.isfinite(residuals), residuals, _LOST)

    solver: Any = optimistix.LevenbergMarquardt(rtol=_FIT_TOLERANCE, atol=_FIT_TOLERANCE)
    found: Any = optimistix.least_squares(
        scaled_residuals, solver, weights, max_steps=_MAX_STEPS, throw=False
    )
    return box.values(found.value)
