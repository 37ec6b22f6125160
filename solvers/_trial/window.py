"""Find a trial's creators and days in a history."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.files.matching import matched
from jaxalloc._io.history.moments import moment_text, parse_moment
from jaxalloc._io.history.read import History
from jaxalloc.solvers._trial.trial import Trial

# The least part of a period that the history must span, and of the creators that it must have.
_LEAST_DAYS, LEAST_CREATORS = 0.75, 0.5


@dataclass(frozen=True)
class Window:
    """A history, with the number in it of each of a trial's creators (-1 if absent)."""

    history: History
    place: np.ndarray

    @staticmethod
    def of(trial: Trial, history: History) -> "Window":
        names = trial.to_frame()["name"]
        numbered = pl.DataFrame({"name": history.names, "value": range(len(history.names))})
        place = matched(names, numbered)[0].fill_null(-1).to_numpy()
        if (place >= 0).mean() < LEAST_CREATORS:
            raise InputError(
                f"{trial._source}: the history lacks {(place < 0).sum():,} of its {len(place):,} "
                f"creators, such as {names[int(place.argmin())]!r}; it has names such as "
                f"{history.names[0]!r}. Export all creators, under the names in the plan."
            )
        return Window(history, place)

    def total(self, amounts: np.ndarray, start: float, end: float) -> np.ndarray:
        """Each creator's sum between two days, scaled up for gaps; NaN if over half is unknown."""
        history, elapsed = self.history, self.history.elapsed
        overlap = np.minimum(history.time, end) - np.maximum(history.time - elapsed, start)
        rows = (overlap > 0) & np.isfinite(amounts)
        days = history.total(overlap, rows)
        found = history.total(amounts * overlap / np.where(rows, elapsed, 1), rows)
        is_known = (days > 0) & (days >= (end - start) / 2)
        return self._own(found * (end - start) / np.where(is_known, days, np.nan))

    def steps(self) -> np.ndarray:
        """The power of ten to which each creator's followers are rounded; 0 if not even to 1."""
        history, steps = self.history, np.zeros(len(self.history.names))
        if (history.followers % 1 == 0).all():
            steps += 1
            # A count of zero is round by any step, and so tells nothing.
            has_any = history.total(history.followers, history.followers > 0) > 0
            for step in 10.0 ** np.arange(1, 8):
                is_off = history.followers % step != 0
                steps[has_any & (history.total(is_off, is_off) == 0)] = step
        return self._own(steps)

    def _own(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.place >= 0, values[self.place], np.nan)

    def when(self, day: float) -> str:
        """A day of the history, for people."""
        origin = self.history.origin
        return f"day {day:g}" if origin is None else moment_text(origin + day)

    def day_of(self, start: object, option: str) -> float:
        """A date, or a number of days from the history's first row, as the latter."""
        text = str(start).strip()
        if text.replace(".", "", 1).isdecimal() and float(text) < 1e5:
            return float(text)
        if self.history.origin is None:
            raise InputError(
                f"{option} is {text!r:.60}, but the history has no calendar dates. Give the number "
                "of days from its first row."
            )
        return parse_moment(text, option) - self.history.origin

    def likely_starts(self, trial: Trial) -> list[float]:
        """Where an undated period may start: at the plan's followers, or so as to end last."""
        history, days = self.history, trial.design.days
        planned = np.full(len(history.names), np.nan)
        planned[self.place[self.place >= 0]] = trial.to_frame()["followers"].filter(self.place >= 0)
        times, at = np.unique(history.time, return_inverse=True)
        agreeing = np.bincount(at, np.abs(history.followers - planned[history.creator]) <= 0.5)
        best, last = float(times[agreeing.argmax()]), max(float(times[-1]) - days, 0.0)
        is_found = agreeing.max() >= LEAST_CREATORS * len(self.place)
        return [best, last] if is_found and abs(best - last) > 1e-6 else [last]

    def covered(self, trial: Trial, start: float, option: str) -> tuple[float, float]:
        """The part of the period that the history spans, which must be most of it."""
        days, last = trial.design.days, float(self.history.time.max())
        opens, closes = max(start, 0.0), min(start + days, last)
        if closes - opens < _LEAST_DAYS * days - 1e-6:
            raise InputError(
                f"{trial._source}: its period is the {days:g} day(s) from {self.when(start)}, but "
                f"the history runs from {self.when(0)} to {self.when(last)}. Export the whole "
                f"period, or say when it started with {option}."
            )
        return opens, closes
