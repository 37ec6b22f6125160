"""What a search for shares returns, and how its status is put together."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from jaxalloc._core.status import Status
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval


class Optimum(NamedTuple):
    """A schedule with its multipliers. Values per unit are in the money of their own time.

    Attributes:
        nodes: the mesh.
        shares: the shares on it.
        states: the state as each interval begins.
        value: the objective.
        costates: the worth of one more unit of state as each interval begins.
        switching_values: the worth of one more unit of traffic to each creator in each interval.
        price: that worth to the marginal creator.
        optimality_gap: the most that any other shares gain to first order, as a fraction.
        shortfall: the estimated loss to the mesh, as a fraction.
        steps: the optimiser's steps.
        status: how the search ended.
        losses: an optax optimiser's, at each step.
    """

    nodes: Nodes
    shares: PerInterval
    states: Float[Array, "intervals states"]
    value: Float[Array, ""]
    costates: Float[Array, "intervals states"]
    switching_values: PerInterval
    price: Float[Array, " intervals"]
    optimality_gap: Float[Array, ""]
    shortfall: Float[Array, ""]
    steps: Int[Array, ""]
    status: Status
    losses: Float[Array, " steps"] | None = None


def final_status(is_valid: Array, integration: Status, optimisation: Status) -> Status:
    """The first thing that went wrong, if any: the problem, the integration or the search."""
    status = Status.where(integration == Status.converged, optimisation, integration)
    return Status.where(is_valid, status, Status.invalid_problem)
