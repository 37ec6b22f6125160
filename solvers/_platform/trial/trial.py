"""A plan with a holdout."""

import os
from dataclasses import dataclass

import polars as pl

from jaxalloc._core.printing import Printable
from jaxalloc._core.words import printable
from jaxalloc._io.files.trial_file import read_trial_file, write_trial_file
from jaxalloc._results.trial import Design


@dataclass(frozen=True, eq=False, repr=False)
class Trial(Printable):
    """A plan in which a random group of creators keeps its usual traffic.

    Attributes:
        design: how it was drawn, what it can detect and what it costs.
    """

    design: Design
    _rows: pl.DataFrame
    _source: str = "the trial"

    def to_frame(self) -> pl.DataFrame:
        """One row a creator, with its `group` and `traffic`; docs/file-formats.md has the rest."""
        return self._rows

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON file that `evaluate` reads."""
        write_trial_file(self.design, self._rows, path)

    def _headline(self) -> str:
        held_out = len(self._rows.filter(group="holdout"))
        line = (
            f"Trial of {self.design.days:g} days: {held_out:,} of {len(self._rows):,} creators "
            "keep their usual traffic"
        )
        return "\n".join(map(printable, [line, *self.design.warnings]))

    def _printed_frame(self) -> pl.DataFrame:
        first = ("name", "group", "usual_traffic", "traffic")
        return self._rows.select(*first, pl.exclude(first))

    def _by_group(self, rows: pl.DataFrame) -> str:
        """Some of the rows in words, such as "3 of the 60 held-out creators, such as 'ann'"."""
        parts = []
        for group, kind in (("holdout", "held-out"), ("plan", "planned")):
            names = rows.filter(group=group)["name"]
            size = len(self._rows.filter(group=group))
            if len(names):
                how_many = "all" if len(names) == size else f"{len(names):,} of the"
                parts.append(f"{how_many} {size:,} {kind} creators, such as {names[0]!r}")
        return ", and ".join(parts)


def read_trial(path: str | os.PathLike[str]) -> Trial:
    """The trial in a stored plan."""
    design, rows = read_trial_file(path)
    return Trial(design=design, _rows=rows, _source=os.fspath(path))
