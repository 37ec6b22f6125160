"""Differentiable optimal control of creator traffic: the model."""

from typing import TYPE_CHECKING

from jaxalloc._core.lazy import export

if TYPE_CHECKING:
    from . import plots as plots
    from . import solvers as solvers
    from . import validation as validation
    from ._control.problem import ControlProblem as ControlProblem
    from ._core.errors import InputError as InputError
    from ._core.interface import AbstractProblem as AbstractProblem
    from ._core.status import SolverError as SolverError
    from ._core.status import Status as Status
    from ._core.trajectory import ControlTrajectory as ControlTrajectory
    from ._core.trajectory import Trajectory as Trajectory
    from ._creators.growth import Creator as Creator
    from ._creators.policy import Policy as Policy
    from ._creators.problem import Problem as Problem
    from ._creators.solution import Phase as Phase
    from ._creators.solution import Solution as Solution
    from ._io.files.policy_file import load_policy as load_policy
    from ._io.files.policy_file import save_policy as save_policy
    from ._io.files.problem_file import load_problem as load_problem
    from ._io.files.problem_writer import save_problem as save_problem
    from ._io.history.overview import Reading as Reading
    from ._io.history.overview import read_history as read_history
    from ._policies.measured import MeasuredGrowth as MeasuredGrowth
    from ._policies.neural import NeuralPolicy as NeuralPolicy
    from ._policies.schedule import LinearSchedule as LinearSchedule
    from ._policies.schedule import Schedule as Schedule
    from ._policies.scores import FollowerBase as FollowerBase
    from ._policies.scores import FollowerGrowth as FollowerGrowth
    from ._policies.splits import EvenSplit as EvenSplit
    from ._policies.splits import Myopic as Myopic
    from ._policies.splits import Proportional as Proportional
    from ._policies.splits import UsualTraffic as UsualTraffic
    from ._simulation.simulate import simulate as simulate

    __version__: str

export(globals())
