"""A plan with a holdout."""

import os
from dataclasses import dataclass, field

import polars as pl

from jaxalloc._io.files.trial_file import read_trial_file, write_trial_file
from jaxalloc._results.trial import Design


@dataclass(frozen=True, eq=False)
class Trial:
    """A plan in which a random group of creators keeps its usual traffic.

    Attributes:
        design: how it was drawn, what it can detect and what it costs.
    """

    design: Design
    _rows: pl.DataFrame = field(repr=False)
    _source: str = field(default="the trial", repr=False)

    def to_frame(self) -> pl.DataFrame:
        """One row a creator, with its `group` and `traffic`; docs/file-formats.md has the rest."""
        return self._rows

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON file that `evaluate` reads."""
        write_trial_file(self.design, self._rows, path)


def read_trial(path: str | os.PathLike[str]) -> Trial:
    """The trial in a stored plan."""
    design, rows = read_trial_file(path)
    return Trial(design=design, _rows=rows, _source=os.fspath(path))
