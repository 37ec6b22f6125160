"""An iterate in the user's units, and how it is carried over to another mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._control import ControlProblem
from jaxalloc._time_grid import Nodes
from jaxalloc.solvers._transcription.control.collocation import radau
from jaxalloc.solvers._transcription.control.collocation.program import (
    Constraints,
    Units,
    Unknowns,
    Variables,
)
from jaxalloc.solvers._transcription.control.model import ControlModel
from jaxalloc.solvers._transcription.mesh import adapt


class MeshIterate(NamedTuple):
    """A mesh in fractions of the horizon, with unknowns and multipliers in the user's units."""

    nodes: Nodes
    unknowns: Unknowns
    costates: Float[Array, "intervals stages states"]
    duals: Constraints


def scaled(iterate: MeshIterate, units: Units) -> Variables:
    """The iterate's variables in the programme's units."""
    return Variables(
        unknowns=jax.tree.map(jnp.divide, iterate.unknowns, units.unknowns),
        costates=iterate.costates * units.unknowns.states / units.cost,
        duals=jax.tree.map(
            lambda dual, unit: dual * unit / units.cost, iterate.duals, _constraint_units(units)
        ),
    )


def unscaled(nodes: Nodes, variables: Variables, units: Units) -> MeshIterate:
    """The inverse of `scaled`."""
    return MeshIterate(
        nodes=nodes,
        unknowns=jax.tree.map(jnp.multiply, variables.unknowns, units.unknowns),
        costates=variables.costates * units.cost / units.unknowns.states,
        duals=jax.tree.map(
            lambda dual, unit: dual * units.cost / unit, variables.duals, _constraint_units(units)
        ),
    )


def remesh(problem: ControlProblem, old: MeshIterate, pieces: Array, intervals: int) -> MeshIterate:
    """The iterate on nodes as dense as `pieces` asks, or on the same ones if that is all 0."""
    model = ControlModel(problem)
    # `adapt` takes the cube root of what it is given.
    nodes = adapt(model, old.nodes * model.end, pieces**3, intervals) / model.end
    if intervals == len(pieces):
        nodes = jnp.where(pieces.any(), nodes, old.nodes)

    old_controls = old.unknowns.controls
    row, place = _locate(old.nodes, nodes, radau.knot_places(old_controls.shape[1]))
    controls = (1 - place) * old_controls[row, 0] + place * old_controls[row, -1]

    # States and costates follow their polynomials. The costates' first value is the nearest known.
    at_stages = jnp.concatenate([old.unknowns.states, old.costates], axis=2)
    at_time_zero = jnp.append(problem.initial_state, old.costates[0, 0])
    at_starts = jnp.concatenate([at_time_zero[None], at_stages[:-1, -1]])
    at_points = jnp.concatenate([at_starts[:, None], at_stages], axis=1)
    row, place = _locate(old.nodes, nodes, radau.POINTS[1:])
    weights = jnp.polyval(radau.LAGRANGE[::-1], place)
    states, costates = jnp.split((weights[..., None] * at_points[row]).sum(2), 2, axis=2)

    duals = old.duals._replace(
        path=_moved_path_duals(old.duals.path, old.nodes, nodes),
        control_bounds=jnp.zeros((intervals, *old.duals.control_bounds.shape[1:])),
    )
    unknowns = Unknowns(controls=controls, states=states, horizon=old.unknowns.horizon)
    return MeshIterate(nodes=nodes, unknowns=unknowns, costates=costates, duals=duals)


def _locate(old_nodes: Nodes, nodes: Nodes, places: np.ndarray) -> tuple[Array, Array]:
    """For some places in each new interval: the old interval that holds them, and where in it."""
    times = nodes[:-1, None] + jnp.diff(nodes)[:, None] * places
    row = (times[..., None] > old_nodes[1:-1]).sum(-1)
    return row, ((times - old_nodes[row]) / jnp.diff(old_nodes)[row])[..., None]


def _moved_path_duals(duals: Array, old_nodes: Nodes, nodes: Nodes) -> Array:
    """A path constraint's multiplier is a measure in time, of which a point takes what is nearest.

    So its running total is read at the edges between the new points, and then differenced.
    """
    paths = duals.shape[2]
    edges = np.append(0.0, (radau.POINTS[1:] + radau.POINTS[:-1]) / 2)
    widths = np.diff(edges, append=1.0)
    row, place = _locate(old_nodes, nodes, edges)
    before_interval = jnp.cumsum(duals.sum(1), axis=0) - duals.sum(1)
    covered = jnp.clip((place - edges) / widths, 0, 1)[..., None]
    totals = before_interval[row] + (covered * duals[row]).sum(2)
    totals = jnp.concatenate([totals.reshape(row.size, paths), duals.sum((0, 1))[None]])
    return jnp.diff(totals, axis=0).reshape(*row.shape, paths)


def _constraint_units(units: Units) -> Constraints:
    return Constraints(
        path=units.path,
        terminal=units.terminal,
        control_bounds=units.unknowns.controls,
        horizon_bounds=units.unknowns.horizon,
    )
