"""Read the controls and multipliers off a finished search."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._control import ControlProblem, is_constrained
from jaxalloc._numerics import discounted_length
from jaxalloc.solvers._transcription.collocation import radau
from jaxalloc.solvers._transcription.collocation.guess import feasible_controls
from jaxalloc.solvers._transcription.collocation.program import SIDES, Program, mix
from jaxalloc.solvers._transcription.collocation.refine import Search
from jaxalloc.solvers._transcription.control import ControlModel
from jaxalloc.solvers._transcription.control_solution import Multipliers

_HOLD = 20.0  # in units of 1/δ; later, the end of an endless mesh distorts the controls


class Results(NamedTuple):
    """As on `ControlSolution`, with the mesh in units of time and the controls at its knots."""

    nodes: Float[Array, " intervals+1"]
    controls: Float[Array, "intervals knots controls"]
    costates: Float[Array, "intervals states"]
    switching_values: Float[Array, "intervals controls"]
    optimality_gap: Float[Array, ""]
    multipliers: Multipliers


def read(problem: ControlProblem, search: Search) -> Results:
    """The results, in the user's units."""
    fractions, (controls, _, free), costates, duals = search.path
    nodes, rate = fractions * (free[0] if len(free) else problem._end()), problem.discount_rate
    program, bounds = Program(problem, fractions, search.sizes), jnp.stack(problem._limits())
    unit, knots = search.sizes.unknowns.controls, controls.shape[1]
    costates = -mix(radau.DIFFERENCES[:, :1].T, costates)[:, 0]
    pull = -mix(radau.blend(radau.POINTS, knots).T, search.slopes)

    # The barrier keeps a control off its bound. It is on it if the gap is less than the multiplier.
    slacks = -SIDES * (controls[:, :, None] - bounds) / unit
    holding = duals.limits * unit / (search.sizes.cost * program.volumes[:, None, None, None])
    on = slacks < jnp.minimum(holding, 1e-7 if is_constrained(problem) else 1e-4)
    controls = jnp.where(on[:, :, 0], bounds[0], jnp.where(on[:, :, 1], bounds[1], controls))
    controls = feasible_controls(problem, controls)

    if problem.control_bounds is None:
        rows = (table.reshape(-1, problem.controls) for table in (pull, controls))
        price, gains = ControlModel(problem).first_order_gain(*rows)
        excess = pull - price.reshape(-1, knots, 1)
    else:
        room = jnp.where(pull > 0, bounds[1] - controls, controls - bounds[0])
        excess, gains = pull, jnp.abs(pull) * jnp.minimum(room, unit)

    if problem.horizon is None and not is_constrained(problem):
        last = (rate * nodes[1:] < _HOLD).sum()
        at_stake = jnp.abs(costates[last] * search.path.unknowns.states[last - 1, -1]).sum()
        late = (jnp.arange(len(controls)) >= last) & (at_stake < 1e-7 * search.scale)
        controls = jnp.where(late[:, None, None], controls[last - 1, -1], controls)

    equalities = int(program.equalities.sum())
    multipliers = Multipliers(
        duals.path.sum(1),
        duals.terminal[:equalities],
        duals.terminal[equalities:],
        jnp.maximum(SIDES * excess[:, :, None], 0.0).sum((0, 1)) * jnp.isfinite(bounds),
        duals.horizon.sum(1),
    )
    growth = jnp.exp(jnp.minimum(rate * nodes[:-1, None], 700.0))
    values = pull.sum(1) * growth / discounted_length(rate, jnp.diff(nodes))[:, None]
    return Results(
        nodes, controls, costates * growth, values, gains.sum() / search.scale, multipliers
    )
