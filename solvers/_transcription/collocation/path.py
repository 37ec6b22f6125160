"""An iterate in the user's units, and how it is carried over to another mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._control import ControlProblem
from jaxalloc.solvers._transcription.collocation import radau
from jaxalloc.solvers._transcription.collocation.guess import knot_places
from jaxalloc.solvers._transcription.collocation.program import Rows, Sizes, Unknowns
from jaxalloc.solvers._transcription.control import ControlModel
from jaxalloc.solvers._transcription.mesh import adapt


class Path(NamedTuple):
    """A mesh in fractions of the horizon, with unknowns and multipliers in the user's units."""

    nodes: Float[Array, " intervals+1"]
    unknowns: Unknowns
    costates: Float[Array, "intervals stages states"]
    duals: Rows


def scaled(path: Path, sizes: Sizes) -> tuple[Unknowns, Array, Rows]:
    """The unknowns, costates and multipliers in the programme's units."""
    return (
        jax.tree.map(jnp.divide, path.unknowns, sizes.unknowns),
        path.costates * sizes.unknowns.states / sizes.cost,
        jax.tree.map(lambda dual, unit: dual * unit / sizes.cost, path.duals, _of_rows(sizes)),
    )


def unscaled(nodes: Array, found: tuple[Unknowns, Array, Rows], sizes: Sizes) -> Path:
    """The inverse of `scaled`."""
    return Path(
        nodes,
        jax.tree.map(jnp.multiply, found[0], sizes.unknowns),
        found[1] * sizes.cost / sizes.unknowns.states,
        jax.tree.map(lambda dual, unit: dual * sizes.cost / unit, found[2], _of_rows(sizes)),
    )


def _of_rows(sizes: Sizes) -> Rows:
    return Rows(sizes.path, sizes.terminal, sizes.unknowns.controls, sizes.unknowns.horizon)


def remesh(problem: ControlProblem, path: Path, pieces: Array, intervals: int) -> Path:
    """Nodes as dense as `pieces` asks, or the same ones if it is all 0, with the path on them."""
    nodes, unknowns, costates, duals = path
    model = ControlModel(problem)
    moved = adapt(model, nodes * model.end, pieces**3, intervals) / model.end
    if intervals == len(pieces):
        moved = jnp.where(pieces.any(), moved, nodes)
    knots = unknowns.controls.shape[1]

    def locate(places: np.ndarray) -> tuple[Array, Array]:
        times = moved[:-1, None] + jnp.diff(moved)[:, None] * places
        row = (times[..., None] > nodes[1:-1]).sum(-1)
        return row, ((times - nodes[row]) / jnp.diff(nodes)[row])[..., None]

    row, place = locate(knot_places(knots))
    controls = (1 - place) * unknowns.controls[row, 0] + place * unknowns.controls[row, -1]
    row, place = locate(radau.POINTS[1:])
    weights = jnp.polyval(radau.LAGRANGE[::-1], place)
    both = jnp.concatenate([unknowns.states, costates], axis=2)
    starts = jnp.concatenate(
        [jnp.append(problem.initial_state, costates[0, 0])[None], both[:-1, -1]]
    )
    both = (weights[..., None] * jnp.concatenate([starts[:, None], both], axis=1)[row]).sum(2)
    states, costates = jnp.split(both, 2, axis=2)
    # A path constraint's multiplier is a measure in time, and each point takes the part near it.
    edges = np.append(0.0, (radau.POINTS[1:] + radau.POINTS[:-1]) / 2)
    row, place = locate(edges)
    widths = np.diff(edges, append=1.0)
    before = jnp.cumsum(duals.path.sum(1), axis=0) - duals.path.sum(1)
    covered = jnp.clip((place - edges) / widths, 0, 1)[..., None]
    total = before[row] + (covered * duals.path[row]).sum(2)
    total = jnp.concatenate(
        [total.reshape(row.size, duals.path.shape[2]), duals.path.sum((0, 1))[None]]
    )
    paths = jnp.diff(total, axis=0).reshape(*row.shape, duals.path.shape[2])
    duals = duals._replace(path=paths, limits=jnp.zeros((intervals, *duals.limits.shape[1:])))
    return Path(moved, Unknowns(controls, states, unknowns.horizon), costates, duals)
