"""Fit a `ControlProblem`'s parameters and initial state to observed paths."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import TYPE_CHECKING, Any

import diffrax
import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxalloc._control.problem import ControlProblem
from jaxalloc._core.box import Box
from jaxalloc._core.display import Tabular
from jaxalloc._core.errors import InputError
from jaxalloc._core.host import on_host
from jaxalloc._core.status import SolverError, Status
from jaxalloc._results.calibration import Estimate
from jaxalloc._simulation.switches import may_switch
from jaxalloc.solvers._model_fit.intervals import uncertainty
from jaxalloc.solvers._model_fit.least_squares import Model, linearised, minimised
from jaxalloc.solvers._model_fit.runs import first_guess, read_runs, with_values

if TYPE_CHECKING:
    import polars as pl

# On a bound a weight has no gradient, so a fit starts this part of a unit inside.
_INSET = 1e-3
# An unknown within this part of its unit from a bound rests on it.
_TOUCHING = 1e-6
# A fit has converged if a further step would move no unknown by more than this part of its
# interval's half-width, or by the second part of its unit.
_SMALL_STEP = 1e-2
_ROUNDING = 1e-7
# The fit starts again, in new units, at most so many times.
_MOST_FITS = 3


class ModelFit(Tabular):
    """What `calibrate_model` returns.

    Attributes:
        problem: the problem with the fitted values, ready for `solve`; of several, the first.
        estimates: each unknown's `value`, and `low` and `high` at 95 %, in its own shape. With
            several runs the initial state has a row for each.
        sum_of_squares: of the weighted residuals.
        confounded: each group of unknowns that the data cannot tell apart, or one that has no
            effect on them. Their intervals reach to their bounds.
        status: `converged`, or `not_converged`.
    """

    problem: ControlProblem
    estimates: dict[str, Estimate]
    sum_of_squares: float
    confounded: list[list[str]]
    status: Status

    def to_frame(self) -> "pl.DataFrame":
        """One row a number that was fitted: name, value, low and high."""
        import polars as pl

        values = {name: estimate.value for name, estimate in self.estimates.items()}
        columns = {
            side: np.concatenate([np.ravel(getattr(one, side)) for one in self.estimates.values()])
            for side in ("value", "low", "high")
        }
        return pl.DataFrame({"name": _names(values)} | columns)

    def _headline(self) -> str:
        return f"Fit by least squares, {self.status}: sum of squares {self.sum_of_squares:,.6g}"


def calibrate_model(
    problem: ControlProblem | Sequence[ControlProblem],
    times: Any,
    observed: Any,
    *,
    unknowns: Sequence[str],
    policy: Any = None,
    observe: Callable[..., Any] | None = None,
    weights: Any = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    integrator: Any = None,
    throw: bool = True,
) -> ModelFit:
    """Fit a model to observed paths by least squares, with optimistix through diffrax.

    For several runs, give a list of tables as `observed`. Then `problem`, `times`, `policy` and
    `weights` may each be one for all, or a list. The runs share the unknown parameters.

    Args:
        problem: the model. Its values are the first guess.
        times: when it was observed.
        observed: times × states, or times × outputs of `observe`. NaN where nothing was seen.
        unknowns: keys of a dict of `parameters`, or "initial_state". Each may be an array.
        policy: the controls that were applied: a policy, as for `simulate`, or constant numbers.
        observe: `(time, state, parameters) ->` the outputs.
        weights: on the squared residuals, one an output or one an observation; at best 1/variance.
        bounds: `(low, high)` for any of the unknowns, by name.
        integrator: any diffrax solver; by default Tsit5, or Kvaerno5 if that fails at the guess.
        throw: raise unless the fit has converged.
    """
    runs = read_runs(problem, times, observed, policy, weights)
    guess = first_guess(runs, [unknowns] if isinstance(unknowns, str) else unknowns)
    vector, as_values = ravel_pytree(guess)
    low, high = _bounds(guess, bounds or {})
    is_seen = np.concatenate([run.root_weights > 0 for run in runs])
    if is_seen.sum() <= len(vector):
        raise InputError(
            f"There are {is_seen.sum()} observations for {len(vector)} unknown numbers. Give more "
            "observations than that, or fewer unknowns."
        )
    model = _runnable(Model(runs, observe, integrator, guess), vector)

    values = np.asarray(vector)
    for _ in range(_MOST_FITS):
        values, box = _fitted(model, values, low, high)
        jacobian, residuals = jax.device_get(linearised(model, values))  # type: ignore[arg-type]
        half_widths, groups, _ = uncertainty(jacobian, residuals, is_seen)
        is_free = np.minimum(values - low, high - values) > _TOUCHING * box.unit
        step = uncertainty(jacobian * is_free, residuals, is_seen).step
        allowed = np.maximum(_SMALL_STEP * half_widths, _ROUNDING * box.unit)
        if has_converged := bool(np.all(np.abs(step) <= allowed)):
            break
    if throw and not has_converged:
        raise SolverError(
            "The fit did not converge. Start from a better guess, or give bounds. With "
            "`throw=False`, the result has the values that were reached."
        )

    names = _names(dict(sorted(guess.items())))
    confounded = [[names[place] for place in group] for group in groups]
    for group in confounded:
        warnings.warn(_cannot_tell(group), RuntimeWarning, stacklevel=2)
    sides = (values, np.maximum(values - half_widths, low), np.minimum(values + half_widths, high))
    best, lowest, highest = (jax.device_get(as_values(side)) for side in sides)  # type: ignore[arg-type]
    first = problem if isinstance(problem, ControlProblem) else problem[0]
    return ModelFit(
        problem=with_values(first, jax.device_put(best), 0),
        estimates={
            name: Estimate(best[name][()], lowest[name][()], highest[name][()], "fitted")
            for name in guess
        },
        sum_of_squares=float((residuals**2).sum()),
        confounded=confounded,
        status=Status.converged if has_converged else Status.not_converged,
    )


def _runnable(model: Model, vector: Any) -> Model:
    """The first way to integrate and differentiate the model that works at the first guess."""
    has_switches = any(may_switch(run.problem, run.policy) for run in model.runs)
    integrators = [None, diffrax.Kvaerno5()] if model.integrator is None else [model.integrator]
    differencing = [True] if has_switches else [False, True]
    for integrator, by_differences in product(integrators, differencing):
        candidate = model._replace(integrator=integrator, by_differences=by_differences)
        # An implicit step raises where its Jacobian is not finite.
        with suppress(eqx.EquinoxRuntimeError):
            if all(np.isfinite(part).all() for part in linearised(candidate, np.asarray(vector))):  # type: ignore[arg-type]
                return candidate
    raise SolverError(
        "At the first guess the model's path or its derivative is not finite. Give the problem "
        "values at which it can be simulated."
    )


def _fitted(model: Model, values: Any, low: Any, high: Any) -> tuple[np.ndarray, Box]:
    """The values after one fit, and its box, whose units are the sizes of the values before it."""
    jacobian, residuals = jax.device_get(linearised(model, values))
    typical = np.linalg.norm(residuals) or 1.0
    # An unknown of 0 has no size, so its unit is what would explain the residuals.
    effects = np.linalg.norm(jacobian, axis=(0, 1))
    unit = np.where(values != 0, np.abs(values), typical / np.where(effects > 0, effects, typical))
    box = Box(low, high, np.minimum(unit, high - low))
    with on_host():
        weights = box.weights(values, _INSET)
    return np.asarray(minimised(model, box, weights, np.asarray(typical))), box  # type: ignore[arg-type]


def _bounds(guess: dict[str, np.ndarray], given: Mapping[str, Any]) -> tuple[np.ndarray, ...]:
    """The lows and the highs as vectors."""
    for name in set(given) - set(guess):
        raise InputError(f"bounds names {name!r}, which is not among the unknowns.")
    lows, highs = {}, {}
    for name, value in guess.items():
        try:
            lows[name], highs[name] = (
                np.broadcast_to(np.asarray(side, float), value.shape)
                for side in given.get(name, (-np.inf, np.inf))
            )
        except (TypeError, ValueError):
            raise InputError(f"The bounds of {name!r} must be (low, high), in its shape.") from None
        if not np.all((lows[name] <= value) & (value <= highs[name]) & (lows[name] < highs[name])):
            raise InputError(f"The bounds of {name!r} must hold its first guess, with low < high.")
    return tuple(np.asarray(ravel_pytree(side)[0]) for side in (lows, highs))


def _names(values: Mapping[str, Any]) -> list[str]:
    """A name for each number, such as "decay" or "initial_state[1]"."""
    return [
        name + (str(list(place)) if place else "")
        for name, value in values.items()
        for place in np.ndindex(np.shape(value))
    ]


def _cannot_tell(group: list[str]) -> str:
    if len(group) == 1:
        return f"The data say nothing of {group[0]}. Leave it out of the unknowns, or observe more."
    return (
        f"The data cannot tell {', '.join(group[:-1])} and {group[-1]} apart: other values fit as "
        "well. Fix one of them, or add a run that differs."
    )
