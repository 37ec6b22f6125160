"""Find a trial's creators and days in a history."""

from dataclasses import dataclass

import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.moments import moment_text, parse_moment
from jaxalloc._io.history.read import History
from jaxalloc.solvers._platform.trial.trial import Trial

# The least part of a period that the history must span, and of the creators that it must have.
_LEAST_DAYS = 0.75
LEAST_CREATORS = 0.5
# Times that differ by less than this many days are the same.
SAME_TIME = 1e-6
# The powers of ten to which followers may be rounded.
_ROUNDING_STEPS = 10.0 ** np.arange(1, 8)
# A larger number is a date without dashes, and no count of days.
_MOST_DAYS = 1e5


@dataclass(frozen=True)
class Window:
    """A history, with the number in it of each of a trial's creators (-1 if absent)."""

    history: History
    place: np.ndarray

    @staticmethod
    def of(trial: Trial, history: History) -> "Window":
        """Match a trial's creators to a history's."""
        rows = trial.to_frame()
        place = history.directory.find(rows["name"], rows.get_column("id", default=None))
        if (place >= 0).mean() < LEAST_CREATORS:
            raise InputError(
                f"{trial._source}: the history lacks {(place < 0).sum():,} of its {len(place):,} "
                f"creators: {trial._by_group(trial.to_frame().filter(place < 0))}. It has names "
                f"such as {history.names[0]!r}. Export all creators, under the names in the plan."
            )
        return Window(history=history, place=place)

    def total(self, amounts: np.ndarray, start: float, end: float) -> np.ndarray:
        """Each creator's sum between two days, scaled up for gaps; NaN if over half is unknown."""
        history = self.history
        elapsed = history.elapsed
        overlap = np.minimum(history.time, end) - np.maximum(history.time - elapsed, start)
        rows = (overlap > 0) & np.isfinite(amounts)
        days = history.total(overlap, rows)
        total = history.total(amounts * overlap / np.where(rows, elapsed, 1), rows)
        is_known = (days > 0) & (days >= (end - start) / 2)
        return self._in_trial_order(total * (end - start) / np.where(is_known, days, np.nan))

    def total_before(
        self, amounts: np.ndarray, start: float, end: float, least_days: float
    ) -> np.ndarray:
        """The sum over at least `least_days` before a period, scaled to the period's length."""
        opens = max(start - max(least_days, end - start), 0.0)
        scale = (end - start) / (start - opens) if start > opens else np.nan
        return scale * self.total(amounts, opens, start)

    def steps(self) -> np.ndarray:
        """The power of ten to which each creator's followers are rounded; 0 if not even to 1."""
        history = self.history
        is_counted = (history.followers % 1 == 0).all()
        steps = np.full(len(history.names), float(is_counted))
        if is_counted:
            # A count of zero is round by any step, and so tells nothing.
            has_followers = history.total(history.followers, history.followers > 0) > 0
            for step in _ROUNDING_STEPS:
                is_off_step = history.followers % step != 0
                steps[has_followers & (history.total(is_off_step, is_off_step) == 0)] = step
        return self._in_trial_order(steps)

    def _in_trial_order(self, values: np.ndarray) -> np.ndarray:
        """Values of the history's creators as those of the trial's; NaN for one who is absent."""
        return np.where(self.place >= 0, values[self.place], np.nan)

    def when(self, day: float) -> str:
        """A day of the history, for people."""
        origin = self.history.origin
        return f"day {day:g}" if origin is None else moment_text(origin + day)

    def day_of(self, start: object, option: str) -> float:
        """A date, or a number of days from the history's first row, as the latter."""
        text = str(start).strip()
        if text.replace(".", "", 1).isdecimal() and float(text) < _MOST_DAYS:
            return float(text)
        if self.history.origin is None:
            raise InputError(
                f"{option} is {text!r:.60}, but the history has no calendar dates. Give the number "
                "of days from its first row."
            )
        return parse_moment(text, option) - self.history.origin

    def likely_starts(self, trial: Trial) -> list[float]:
        """Where an undated period may start: at the plan's followers, or so as to end last."""
        history = self.history
        is_matched = self.place >= 0
        in_the_plan = np.full(len(history.names), np.nan)
        in_the_plan[self.place[is_matched]] = trial.to_frame()["followers"].filter(is_matched)
        agrees = np.abs(history.followers - in_the_plan[history.creator]) <= 0.5
        times, time_of_row = np.unique(history.time, return_inverse=True)
        agreeing = np.bincount(time_of_row, agrees)

        by_followers = float(times[agreeing.argmax()])
        by_end = max(float(times[-1]) - trial.design.days, 0.0)
        most_agree = agreeing.max() >= LEAST_CREATORS * len(self.place)
        if most_agree and abs(by_followers - by_end) > SAME_TIME:
            return [by_followers, by_end]
        return [by_end]

    def covered(self, trial: Trial, start: float, option: str) -> tuple[float, float]:
        """The part of the period that the history spans, which must be most of it."""
        days = trial.design.days
        last = float(self.history.time.max())
        opens, closes = max(start, 0.0), min(start + days, last)
        if closes - opens < _LEAST_DAYS * days - SAME_TIME:
            raise InputError(
                f"{trial._source}: its period is the {days:g} day(s) from {self.when(start)}, but "
                f"the history runs from {self.when(0)} to {self.when(last)}. Export the whole "
                f"period, or say when it started with {option}."
            )
        return opens, closes
