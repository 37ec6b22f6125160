"""An iterate in the user's units, and how it is carried over to another mesh."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.host import xp
from jaxalloc._core.time_grid import Nodes
from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.collocation.program import (
    Constraints,
    Units,
    Unknowns,
    Variables,
)
from jaxalloc.solvers._transcription.control.free import (
    final_time,
    first_state,
)
from jaxalloc.solvers._transcription.control.nodes import (
    through_breaks,
    with_exact_ends,
)
from jaxalloc.solvers._transcription.control.task import Task
from jaxalloc.solvers._transcription.mesh import equidistribute


class MeshIterate(NamedTuple):
    """A mesh in fractions of the horizon, with unknowns and multipliers in the user's units."""

    nodes: Nodes
    unknowns: Unknowns
    costates: Float[Array, "intervals stages states"]
    duals: Constraints


def scaled(iterate: MeshIterate, units: Units) -> Variables:
    """The iterate's variables in the programme's units."""
    return Variables(
        unknowns=Unknowns(*map(xp.divide, iterate.unknowns, units.unknowns)),
        costates=iterate.costates * units.unknowns.states / units.cost,
        duals=jax.tree.map(
            lambda dual, unit: dual * unit / units.cost, iterate.duals, _constraint_units(units)
        ),
    )


def unscaled(nodes: Nodes, variables: Variables, units: Units) -> MeshIterate:
    """The inverse of `scaled`."""
    return MeshIterate(
        nodes=nodes,
        unknowns=Unknowns(*map(xp.multiply, variables.unknowns, units.unknowns)),
        costates=variables.costates * units.cost / units.unknowns.states,
        duals=jax.tree.map(
            lambda dual, unit: dual * units.cost / unit, variables.duals, _constraint_units(units)
        ),
    )


def remesh(task: Task, old: MeshIterate, pieces: Array, intervals: int) -> MeshIterate:
    """The iterate on nodes as dense as `pieces` asks, or on the same ones if that is all 0."""
    problem = task.problem
    end = final_time(problem, old.unknowns.free)
    nodes = equidistribute(old.nodes, pieces, old.nodes * end, problem.discount_rate, intervals)
    if intervals == len(pieces):
        nodes = xp.where(pieces.any(), nodes, old.nodes)
    return on_nodes(
        first_state(problem, old.unknowns.free),
        old,
        through_breaks(task, with_exact_ends(nodes), end),
    )


def on_nodes(initial_state: Array, old: MeshIterate, nodes: Nodes) -> MeshIterate:
    """The iterate on other nodes. Beyond its own end, its last values hold."""
    intervals = len(nodes) - 1
    old_controls = old.unknowns.controls
    row, place = _locate(old.nodes, nodes, radau.knot_places(old_controls.shape[1]))
    controls = (1 - place) * old_controls[row, 0] + place * old_controls[row, -1]

    # States and costates follow their polynomials. The costates' first value is the nearest known.
    at_stages = xp.concatenate([old.unknowns.states, old.costates], axis=2)
    at_time_zero = xp.append(initial_state, old.costates[0, 0])
    at_starts = xp.concatenate([at_time_zero[None], at_stages[:-1, -1]])
    at_points = xp.concatenate([at_starts[:, None], at_stages], axis=1)
    row, place = _locate(old.nodes, nodes, radau.POINTS[1:])
    weights = radau.polynomial_weights(place)
    states, costates = xp.split((weights[..., None] * at_points[row]).sum(2), 2, axis=2)

    duals = old.duals._replace(
        path=_moved_path_duals(old.duals.path, old.nodes, nodes),
        control_bounds=xp.zeros((intervals, *old.duals.control_bounds.shape[1:])),
    )
    unknowns = Unknowns(controls=controls, states=states, free=old.unknowns.free)
    return MeshIterate(nodes=nodes, unknowns=unknowns, costates=costates, duals=duals)


def _locate(old_nodes: Nodes, nodes: Nodes, places: np.ndarray) -> tuple[Array, Array]:
    """For some places in each new interval: the old interval that holds them, and where in it."""
    times = nodes[:-1, None] + xp.diff(nodes)[:, None] * places
    row = xp.searchsorted(old_nodes[1:-1], times)
    return row, xp.minimum((times - old_nodes[row]) / xp.diff(old_nodes)[row], 1.0)[..., None]


def _moved_path_duals(duals: Array, old_nodes: Nodes, nodes: Nodes) -> Array:
    """A path constraint's multiplier is a measure in time, of which a point takes what is nearest.

    So its running total is read at the edges between the new points, and then differenced.
    """
    paths = duals.shape[2]
    if not paths:
        return xp.zeros((len(nodes) - 1, *duals.shape[1:]))
    edges = np.append(0.0, (radau.POINTS[1:] + radau.POINTS[:-1]) / 2)
    widths = np.diff(edges, append=1.0)
    row, place = _locate(old_nodes, nodes, edges)
    before_interval = xp.cumsum(duals.sum(1), axis=0) - duals.sum(1)
    covered = xp.clip((place - edges) / widths, 0, 1)[..., None]
    totals = before_interval[row] + (covered * duals[row]).sum(2)
    totals = xp.concatenate([totals.reshape(row.size, paths), duals.sum((0, 1))[None]])
    return xp.diff(totals, axis=0).reshape(*row.shape, paths)


def _constraint_units(units: Units) -> Constraints:
    return Constraints(
        path=units.path,
        terminal=units.terminal,
        control_bounds=units.unknowns.controls,
        free_bounds=units.unknowns.free,
    )
