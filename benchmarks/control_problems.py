"""Standard optimal-control problems, written from their mathematical statements.

COPS: Dolan, Moré and Munson (2004), *Benchmarking optimization software with COPS 3.0*.
OCP: the control-toolbox project's OptimalControlProblems.jl.

Each is a function of a module with `sin`, `exp` and so on, `jax.numpy` or `casadi`, and returns
the arguments of `ControlProblem`. The first guess is the default one, with a round horizon.
"""

# ruff: noqa: C408

from collections.abc import Callable
from math import inf, pi
from typing import Any, NamedTuple

import numpy as np

Arguments = dict[str, Any]


class Entry(NamedTuple):
    """A problem, with the NPV that its source publishes, if this statement is the same."""

    state: Callable[[Any], Arguments]
    source: str
    published: float | None


REGISTRY: dict[str, Entry] = {}
# The source of problems whose "published" value is derived from the maximum principle.
TEXTBOOK = "textbook"


def _registered(source: str, published: float | None = None) -> Callable[..., Any]:
    def register(state: Callable[[Any], Arguments]) -> Callable[[Any], Arguments]:
        REGISTRY[state.__name__] = Entry(state, source, published)
        return state

    return register


def _reaches(*targets: float | None) -> Callable[..., list[Any]]:
    return lambda x, _: [x[i] - target for i, target in enumerate(targets) if target is not None]


def _quickest(guess: float) -> Arguments:
    return {"reward": lambda *_: -1.0, "horizon": guess, "horizon_bounds": (0, inf)}


def _mixing(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
    exchange = u[0] * (10 * x[1] - x[0])
    return [exchange, -exchange - (1 - u[0]) * x[1]]


@_registered("COPS", 0.0480556)
def catalyst_mixing(math: Any) -> Arguments:
    return dict(
        dynamics=_mixing,
        terminal_reward=lambda x, _: 1 - x[0] - x[1],
        initial_state=[1, 0],
        control_bounds=([0], [1]),
        horizon=1,
    )


@_registered("COPS", -5.06891)
def hanging_chain(math: Any) -> Arguments:
    return dict(
        dynamics=lambda t, x, u, _: [u[0], math.sqrt(1 + u[0] ** 2)],
        reward=lambda t, x, u, _: -x[0] * math.sqrt(1 + u[0] ** 2),
        initial_state=[1, 0],
        control_bounds=([-inf], [inf]),
        terminal_equality=_reaches(3, 4),
        horizon=1,
    )


@_registered("COPS", -0.554577)
def particle_steering(math: Any) -> Arguments:
    return _quickest(1) | dict(
        dynamics=lambda t, x, u, _: [x[2], x[3], 100 * math.cos(u[0]), 100 * math.sin(u[0])],
        initial_state=[0, 0, 0, 0],
        control_bounds=([-pi / 2], [pi / 2]),
        terminal_equality=_reaches(None, 5, 45, 0),
    )


@_registered("COPS", 1.01283)
def goddard_rocket(math: Any) -> Arguments:
    def dynamics(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
        height, speed, mass = x[0], x[1], x[2]
        drag = 310 * speed**2 * math.exp(-500 * (height - 1))
        return [speed, (u[0] - drag) / mass - 1 / height**2, -2 * u[0]]

    return dict(
        dynamics=dynamics,
        terminal_reward=lambda x, _: x[0],
        initial_state=[1, 0, 1],
        control_bounds=([0], [3.5]),
        path_inequality=lambda t, x, u, _: [1 - x[0], -x[1], 0.6 - x[2]],
        terminal_equality=_reaches(None, None, 0.6),
        horizon=1,
        horizon_bounds=(0, inf),
    )


@_registered("OCP", -1.0478116)
def van_der_pol(math: Any) -> Arguments:
    return dict(
        dynamics=lambda t, x, u, _: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]],
        reward=lambda t, x, u, _: -(x[0] ** 2 + x[1] ** 2 + u[0] ** 2) / 2,
        initial_state=[1, 0],
        control_bounds=([-inf], [inf]),
        horizon=2,
    )


@_registered("OCP", 0.1918219)
def jackson(math: Any) -> Arguments:
    return dict(
        dynamics=lambda t, x, u, _: [*_mixing(t, x, u, _), (1 - u[0]) * x[1]],
        terminal_reward=lambda x, _: x[2],
        initial_state=[1, 0, 0],
        control_bounds=([0], [1]),
        path_inequality=lambda t, x, u, _: [g for i in range(3) for g in (-x[i], x[i] - 1.1)],
        horizon=4,
    )


@_registered("OCP", -1228.5993)
def electric_vehicle(math: Any) -> Arguments:
    def dynamics(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
        slope = 3 + 0.4 * x[0] - x[0] ** 2 + 0.1 * x[0] ** 3
        return [x[1], u[0] - 1e-3 * x[1] ** 2 - 0.1 - slope]

    return dict(
        dynamics=dynamics,
        reward=lambda t, x, u, _: -u[0] * x[1] - u[0] ** 2,
        initial_state=[0, 0],
        control_bounds=([-inf], [inf]),
        terminal_equality=_reaches(10, 0),
        horizon=1,
    )


@_registered("OCP", -7.811324)
def dielectrophoretic_particle(math: Any) -> Arguments:
    return _quickest(5) | dict(
        dynamics=lambda t, x, u, _: [x[1] * u[0] - 0.75 * u[0] ** 2, u[0] - x[1]],
        initial_state=[1, 0],
        control_bounds=([-1], [1]),
        terminal_equality=_reaches(2),
    )


@_registered("closed form", -4.0)
def bryson_denham(math: Any) -> Arguments:
    return dict(
        dynamics=lambda t, x, u, _: [x[1], u[0]],
        reward=lambda t, x, u, _: -(u[0] ** 2) / 2,
        initial_state=[0, 1],
        control_bounds=([-inf], [inf]),
        path_inequality=lambda t, x, u, _: [x[0] - 1 / 9],
        terminal_equality=_reaches(0, -1),
        horizon=1,
    )


@_registered("COPS")
def robot_arm(math: Any) -> Arguments:
    def dynamics(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
        inertia = ((5 - x[0]) ** 3 + x[0] ** 3) / 3
        turning = u[1] / (inertia * math.sin(x[2]) ** 2)
        return [x[3], x[4], x[5], u[0] / 5, turning, u[2] / inertia]

    return _quickest(1) | dict(
        dynamics=dynamics,
        initial_state=[4.5, 0, pi / 4, 0, 0, 0],
        control_bounds=([-1] * 3, [1] * 3),
        path_inequality=lambda t, x, u, _: [-x[0], x[0] - 5, -x[2], x[2] - pi],
        terminal_equality=_reaches(4.5, 2 * pi / 3, pi / 4, 0, 0, 0),
    )


@_registered("COPS")
def hang_glider(math: Any) -> Arguments:
    def dynamics(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
        distance = (x[0] / 100 - 2.5) ** 2
        climb = x[3] - 2.5 * (1 - distance) * math.exp(-distance)
        pressure = 1.13 * 14 / 200 * math.sqrt(x[2] ** 2 + climb**2)
        lift, drag = pressure * u[0], pressure * (0.034 + 0.069662 * u[0] ** 2)
        return [x[2], x[3], -lift * climb - drag * x[2], lift * x[2] - drag * climb - 9.81]

    return dict(
        dynamics=dynamics,
        terminal_reward=lambda x, _: x[0],
        initial_state=[0, 1000, 13.23, -1.288],
        control_bounds=([0], [1.4]),
        path_inequality=lambda t, x, u, _: [-x[0], -x[2]],
        terminal_equality=_reaches(None, 900, 13.23, -1.288),
        horizon=100,
        horizon_bounds=(0, inf),
    )


@_registered("OCP")
def double_oscillator(math: Any) -> Arguments:
    def dynamics(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
        heavy = (3 * x[1] - 103 * x[0] + math.sin(t)) / 100
        return [x[2], x[3], heavy, 1.5 * (x[0] - x[1]) - (1 - u[0]) * x[3] / 4]

    return dict(
        dynamics=dynamics,
        reward=lambda t, x, u, _: -(x[0] ** 2 + x[1] ** 2 + u[0] ** 2) / 2,
        initial_state=[0, 0, 0, 0],
        control_bounds=([-1], [1]),
        horizon=2 * pi,
    )


@_registered("OCP")
def ducted_fan(math: Any) -> Arguments:
    def dynamics(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
        cos, sin = math.cos(x[4]), math.sin(x[4])
        across, up = u[0] * cos - u[1] * sin, u[0] * sin + u[1] * cos - 4
        return [x[1], across / 2.2, x[3], up / 2.2, x[5], 4 * u[0]]

    return _quickest(1) | dict(
        dynamics=dynamics,
        reward=lambda t, x, u, _: -2 * u[0] ** 2 - u[1] ** 2 - 1000,
        initial_state=[0] * 6,
        control_bounds=([-5, 0], [5, 17]),
        path_inequality=lambda t, x, u, _: [x[4] - pi / 6, -x[4] - pi / 6],
        terminal_equality=_reaches(1, 0, 0, 0, 0, 0),
    )


@_registered("OCP")
def moonlander(math: Any) -> Arguments:
    def dynamics(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
        thrust = u[0] + u[1]
        across, up = -thrust * math.sin(x[4]), thrust * math.cos(x[4]) - 9.81
        return [x[2], x[3], across, up, x[5], 5 * (u[1] - u[0])]

    return _quickest(1) | dict(
        dynamics=dynamics,
        initial_state=[0] * 6,
        control_bounds=([0, 0], [19.62, 19.62]),
        terminal_equality=_reaches(5, 5, 0, 0),
    )


@_registered("OCP")
def robbins(math: Any) -> Arguments:
    return dict(
        dynamics=lambda t, x, u, _: [x[1], x[2], u[0]],
        reward=lambda t, x, u, _: -3 * x[0] - u[0] ** 2 / 2,
        initial_state=[1, -2, 0],
        control_bounds=([-inf], [inf]),
        path_inequality=lambda t, x, u, _: [-x[0]],
        terminal_equality=_reaches(0, 0, 0),
        horizon=10,
    )


@_registered("OCP, with the textbook's equations")
def cart_pendulum(math: Any) -> Arguments:
    def dynamics(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
        cos, sin = math.cos(x[2]), math.sin(x[2])
        push = (u[0] + sin * x[3] ** 2 / 2 + 0.75 * 9.81 * sin * cos) / (1.5 - 0.75 * cos**2)
        return [x[1], push, x[3], -1.5 * (push * cos + 9.81 * sin)]

    return _quickest(2) | dict(
        dynamics=dynamics,
        initial_state=[0] * 4,
        control_bounds=([-5], [5]),
        path_inequality=lambda t, x, u, _: [x[0] - 1, -x[0] - 1, x[1] - 2, -x[1] - 2],
        terminal_equality=_reaches(None, None, pi, 0),
    )


@_registered("OCP")
def space_shuttle(math: Any) -> Arguments:
    def dynamics(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
        height, latitude, speed, climb, heading = (x[i] for i in range(5))
        radius, attack = 20902900 + height, u[0] * 180 / pi
        pressure = 0.002378 * math.exp(-height / 23800) * 2690 * speed**2 * 32.174 / 406000
        lift = pressure * (0.029244 * attack - 0.20704)
        drag = pressure * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2)
        gravity, level = 0.14076539e17 / radius**2, math.cos(climb)
        return [
            speed * math.sin(climb),
            speed / radius * level * math.cos(heading),
            -drag - gravity * math.sin(climb),
            lift / speed * math.cos(u[1]) + level * (speed / radius - gravity / speed),
            lift * math.sin(u[1]) / (speed * level)
            + speed / radius * level * math.sin(heading) * math.tan(latitude),
        ]

    steepest = 89 * pi / 180
    return dict(
        dynamics=dynamics,
        terminal_reward=lambda x, _: x[1] * 180 / pi,
        initial_state=[260000, 0, 25600, -pi / 180, pi / 2],
        control_bounds=([-pi / 2, -steepest], [pi / 2, pi / 180]),
        path_inequality=lambda t, x, u, _: [-x[0], 1 - x[2], x[3] - steepest, -x[3] - steepest],
        terminal_equality=_reaches(80000, None, 2500, -5 * pi / 180),
        horizon=2000,
        horizon_bounds=(1750, 2250),
    )


@_registered("OCP")
def brachistochrone(math: Any) -> Arguments:
    def dynamics(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
        return [x[2] * math.sin(u[0]), -x[2] * math.cos(u[0]), 9.80665 * math.cos(u[0])]

    return _quickest(2) | dict(
        dynamics=dynamics,
        initial_state=[0, 10, 0],
        control_bounds=([-inf], [inf]),
        terminal_equality=_reaches(10, 5),
    )


@_registered("OCP")
def mountain_car(math: Any) -> Arguments:
    return _quickest(100) | dict(
        dynamics=lambda t, x, u, _: [x[1], 1e-3 * u[0] - 2.5e-3 * math.cos(3 * x[0])],
        initial_state=[-0.5, 0],
        control_bounds=([-1], [1]),
        path_inequality=lambda t, x, u, _: [-1.2 - x[0], x[0] - 0.5, x[1] - 0.07, -x[1] - 0.07],
        terminal_equality=_reaches(0.5),
    )


@_registered("OCP")
def bioreactor(math: Any) -> Arguments:
    def growth(x: Any) -> Any:
        return 0.1 * x[1] / (0.05 + x[1])

    def dynamics(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
        light = math.fmax(0, math.sin(t * pi / 5)) ** 2
        algae = (light / (1 + x[0]) - 5e-3 - u[0]) * x[0]
        return [algae, u[0] * (x[0] - x[1]) - growth(x) * x[2], (growth(x) - u[0]) * x[2]]

    return dict(
        dynamics=dynamics,
        reward=lambda t, x, u, _: growth(x) * x[2] / 3,
        initial_state=[0.15, 2.75, 1.75],
        control_bounds=([0], [1]),
        path_inequality=lambda t, x, u, _: [-x[0], -x[1], 1e-3 - x[2]],
        horizon=50,
    )


@_registered("Bryson and Ho")
def orbit_raising(math: Any) -> Arguments:
    def dynamics(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
        thrust = 0.1405 / (1 - 0.0749 * t)
        outward = x[2] ** 2 / x[0] - x[0] ** -2 + thrust * math.sin(u[0])
        return [x[1], outward, -x[1] * x[2] / x[0] + thrust * math.cos(u[0])]

    return dict(
        dynamics=dynamics,
        terminal_reward=lambda x, _: x[0],
        initial_state=[1, 0, 1],
        control_bounds=([-inf], [inf]),
        terminal_equality=lambda x, _: [x[1], x[2] - x[0] ** -0.5],
        horizon=3.32,
    )


def heated_rod(states: int) -> Callable[[Any], Arguments]:
    """A rod heated at one end, by the method of lines with any number of states."""

    def state(math: Any) -> Arguments:
        def dynamics(t: Any, x: Any, u: Any, _: Any) -> Any:
            return second @ x + source * u[0] - x**3

        ends = np.diag([2.0] * (states - 1) + [1.0])
        second = 0.2 * states**2 * (np.eye(states, k=1) + np.eye(states, k=-1) - ends)
        source = 0.2 * states**2 * np.eye(states)[0]
        return dict(
            dynamics=dynamics,
            reward=lambda t, x, u, _: -(x - 0.5).T @ (x - 0.5) / states - 0.01 * u[0] ** 2,
            initial_state=[0] * states,
            control_bounds=([0], [1.5]),
            horizon=1,
        )

    return state


# These are run only by name.
RODS = {f"rod_{size}": Entry(heated_rod(size), "our own", None) for size in (20, 30, 50, 100)}


# Problems of economics and management, with our own numbers. Their optima are known without
# transcription, and tests/solvers/test_textbook.py derives them.


def _not_negative(**arguments: Any) -> Arguments:
    return {"control_bounds": ([0], [inf])} | arguments


@_registered(TEXTBOOK, 10.25)
def sethi_advertising(math: Any) -> Arguments:
    """A market share that advertising wins and forgetting loses."""
    return _not_negative(
        dynamics=lambda t, x, u, _: [0.8 * u[0] * math.sqrt(1 - x[0]) - 0.3 * x[0]],
        reward=lambda t, x, u, _: 2 * x[0] - u[0] ** 2,
        initial_state=[0.1],
        discount_rate=0.1,
    )


@_registered(TEXTBOOK, 39.000117)
def ramsey_growth(math: Any) -> Arguments:
    """Consume or invest. The optimum is a saddle path, which is unstable in open loop."""
    return _not_negative(
        dynamics=lambda t, x, u, _: [x[0] ** 0.3 - 0.06 * x[0] - u[0]],
        reward=lambda t, x, u, _: u[0] ** 0.7 / 0.7,
        initial_state=[1],
        discount_rate=0.04,
    )


@_registered(TEXTBOOK, 487.60953)
def hotelling_mine(math: Any) -> Arguments:
    """A stock that is sold off in finite time, and then stays on its constraint for ever."""
    return _not_negative(
        dynamics=lambda t, x, u, _: [-u[0]],
        reward=lambda t, x, u, _: u[0] * (10 - u[0] / 2),
        path_inequality=lambda t, x, u, _: [-x[0]],
        initial_state=[100],
        discount_rate=0.05,
    )


@_registered(TEXTBOOK, 85187.366)
def goodwill_with_a_sale(math: Any) -> Arguments:
    """Nerlove and Arrow's goodwill over a year, with a sale on one day that is not declared."""
    return _not_negative(
        dynamics=lambda t, x, u, _: [u[0] - 0.05 * x[0]],
        reward=lambda t, x, u, _: (1 + 30 * (t >= 300) * (t < 301)) * x[0] - u[0] ** 2 / 2,
        initial_state=[100],
        horizon=365,
    )


@_registered(TEXTBOOK, -75.887248)
def shallow_lake(math: Any) -> Arguments:
    """Phosphorus in a lake, where both a clean and a turbid future are local optima."""
    return _not_negative(
        dynamics=lambda t, x, u, _: [u[0] - 0.65 * x[0] + x[0] ** 2 / (1 + x[0] ** 2)],
        reward=lambda t, x, u, _: math.log(u[0]) - x[0] ** 2 / 2,
        initial_state=[0.75],
        discount_rate=0.03,
    )


@_registered(TEXTBOOK, -27.049591)
def epidemic_under_a_cap(math: Any) -> Arguments:
    """The least distancing that keeps the infected of an SIR epidemic below 3 %."""

    def dynamics(t: Any, x: Any, u: Any, _: Any) -> list[Any]:
        infections = (0.3 - u[0]) * x[0] * x[1]
        return [-infections, infections - 0.1 * x[1]]

    return dict(
        dynamics=dynamics,
        reward=lambda t, x, u, _: -u[0],
        path_inequality=lambda t, x, u, _: [x[1] - 0.03],
        initial_state=[1 - 1e-4, 1e-4],
        control_bounds=([0], [0.3]),
        horizon=365,
    )
