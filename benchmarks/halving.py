"""Run some cases with each tuning number halved and doubled, without compiling anew each time.

While it is watched, a number that JAX traces is fetched by a callback whenever the program runs.
One that must be known to trace, such as a shape, is left as it is.
"""

import dataclasses
import time
from collections.abc import Callable
from statistics import geometric_mean
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxalloc._core.checks import is_staged

# Cases scale their figures so that a change of 1 matters. So does this factor on their mean steps.
STEPS_FACTOR = 1.1
# A figure that changes by less has not changed.
ROUNDING = 1e-4
# A run that takes so many times its usual seconds, and this many more, has failed.
PATIENCE, GRACE = 10, 20


class Outcome(NamedTuple):
    """A case's figures, in units in which a change of 1 matters, and its steps if it counts any."""

    figures: Any
    steps: int = 1


Case = Callable[[], Outcome]


class Watch:
    """The values that the watched numbers have for now, and which of them have been read."""

    def __init__(self, objects: dict[str, Any]) -> None:
        self.values: dict[str, Any] = {}
        self.counts: set[str] = set()
        self.read: set[str] = set()
        self.fixed: set[str] = set()
        self.last_traced: str | None = None
        self.deadline = np.inf
        for name, tuning in objects.items():
            fields = dataclasses.asdict(tuning)
            self.values |= {f"{name}.{field}": value for field, value in fields.items()}
            whole = (field for field in dataclasses.fields(tuning) if "int" in str(field.type))
            self.counts |= {f"{name}.{field.name}" for field in whole}
            getters = {field: self._getter(f"{name}.{field}") for field in fields}
            object.__setattr__(tuning, "__class__", type("Watched", (type(tuning),), getters))

    def _getter(self, number: str) -> property:
        def now() -> Any:
            if time.monotonic() > self.deadline:
                raise TimeoutError
            self.read.add(number)
            return self.values[number]

        def get(_: Any) -> Any:
            if number in self.fixed or not is_staged():
                return now()
            self.last_traced = number
            like = np.asarray(self.values[number], int if number in self.counts else float)
            fetched = jax.pure_callback(lambda: np.asarray(now(), like.dtype), like)
            return tuple(fetched) if like.ndim else fetched

        return property(get)

    def first_run(self, case: Case) -> None:
        """Compile a case, and learn from its errors which numbers cannot be fetched late."""
        while True:
            self.last_traced = None
            try:
                case()
                return
            except (TypeError, ValueError, IndexError):
                if self.last_traced is None:
                    raise
                self.fixed.add(self.last_traced)

    def scaled(self, number: str, factor: float) -> Any:
        """A number times a factor. A count stays whole, and a part stays below 1."""

        def one(value: float) -> float:
            if number in self.counts:
                return max(round(value * factor), 1)
            is_large_part = factor > 1 and 0.5 <= value < 1
            return (1 + value) / 2 if is_large_part else value * factor

        return jax.tree.map(one, self.values[number])


class Usual(NamedTuple):
    """A case with the numbers as they are: its outcome, its seconds, and the numbers it reads."""

    case: Case
    outcome: Outcome
    seconds: float
    read: set[str]


class Effect(NamedTuple):
    """The largest change of a figure, the mean factor on the steps, and the cases that fail."""

    change: float
    steps: float
    failed: list[str]

    @property
    def matters(self) -> bool:
        has_other_steps = max(self.steps, 1 / self.steps) > STEPS_FACTOR
        is_small = abs(self.change) < 1  # False for NaN too.
        return bool(self.failed) or not is_small or has_other_steps

    @property
    def is_none(self) -> bool:
        return not self.failed and abs(self.change) < ROUNDING and self.steps == 1

    def __str__(self) -> str:
        return f"{self.change:+7.2f} {self.steps:5.2f} {', '.join(self.failed)}"


def study(objects: dict[str, Any], cases: dict[str, Case], only: list[str]) -> dict[str, str]:
    """Return the verdict on each number. Print it, with the effects of halving and doubling."""
    watch = Watch(objects)
    usual = {}
    for name, case in cases.items():
        watch.first_run(case)
        watch.read.clear()
        start = time.monotonic()
        outcome = case()
        usual[name] = Usual(case, outcome, time.monotonic() - start, set(watch.read))
        print(f"# {name}: {outcome.steps} steps, {usual[name].seconds:.2f} s")

    verdicts = {}
    for number in watch.values:
        if only and not {number, number.partition(".")[0]} & set(only):
            continue
        readers = {name: one for name, one in usual.items() if number in one.read}
        effects = []
        if number in watch.fixed or not readers:
            verdict = "untried"
        else:
            effects = [_effect(watch, number, factor, readers) for factor in (0.5, 2)]
            verdict = _verdict(effects)
        print(f"{number:44}{verdict:8}", *effects, flush=True)
        verdicts[number] = verdict
    return verdicts


def _verdict(effects: list[Effect]) -> str:
    if any(one.matters for one in effects):
        return "matters"
    return "none" if all(one.is_none for one in effects) else "slight"


def _effect(watch: Watch, number: str, factor: float, usual: dict[str, Usual]) -> Effect:
    value = watch.values[number]
    watch.values[number] = watch.scaled(number, factor)
    changes, steps, failed = [0.0], [], []
    for name, before in usual.items():
        watch.deadline = time.monotonic() + PATIENCE * before.seconds + GRACE
        try:
            after = before.case()
        except Exception:  # A solver's refusal, the deadline, or a number out of its range.
            failed.append(name)
            continue
        changes.extend(np.atleast_1d(after.figures - before.outcome.figures))
        steps.append(after.steps / before.outcome.steps)
    watch.values[number], watch.deadline = value, np.inf
    largest = changes[np.argmax(np.abs(changes))]
    return Effect(change=largest, steps=geometric_mean(steps or [1]), failed=failed)
