"""What boosts will win, allowing for the luck that chose them.

The rates that chose the boosts overstate what these win, since they favour whoever was lucky. So
boosts are found again from each half of the viewers, and set against the outcomes of the other
half. With Δ the views that a half's boosts add or displace in a cell of the log, V the other half's
views there, y their outcome and m its prediction,

    surprise = Σ Δ · (y − m) / V

It is below 0 where the rates overstated the gain. The gain is the full fit's prediction plus that.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxalloc.solvers._platform.decide.booster import Booster
from jaxalloc.solvers._platform.decide.tuning import PROMISE
from jaxalloc.solvers._platform.evidence.days import CELL_WIDTH, in_cells
from jaxalloc.solvers._platform.evidence.logs import Margins
from jaxalloc.solvers._platform.evidence.rates import Rates

_KEYS = ["creator", "level", "margin", "slot"]


class GainPerView(NamedTuple):
    """A gain for each usual view, and its standard error."""

    value: float
    error: float


def cross_fitted(
    booster: Booster, changes: pl.DataFrame, halves: list[np.ndarray], margins: Margins
) -> dict[str, GainPerView]:
    """Each outcome's predicted gain, less what the halves' predictions proved too high."""
    of_halves = [booster.changes(boosts) for boosts in halves]
    gains = {}
    for name, rates in margins.rates.items():
        surprises = [
            _surprise(own, fitted[name], unseen, name)
            for own, fitted, unseen in zip(
                of_halves, margins.halves, margins.cells[::-1], strict=True
            )
        ]
        values, errors = np.transpose(surprises)
        surprise, error = values.mean(), np.linalg.norm(errors) / len(errors)
        predicted = float(booster.predicted(rates, changes).sum())
        # The surprise is noisy itself, so it is shrunk towards none, as far as it could be chance.
        prior = (PROMISE.error * predicted) ** 2
        weight = prior / (prior + error**2) if prior else 0.0
        gains[name] = GainPerView(value=float(predicted + weight * surprise), error=float(error))
    return gains


def _surprise(
    changes: pl.DataFrame, rates: Rates, unseen: pl.DataFrame, outcome: str
) -> GainPerView:
    """What some changes win on viewers whom the rates did not see, over what the rates predict."""
    cells = unseen.with_columns(
        pl.col("creator").cast(changes["creator"].dtype), expected=rates.of(unseen)
    )
    by_cell = _at_the_cut_or_above(cells).group_by(_KEYS, maintain_order=True)
    cells = by_cell.agg(pl.sum("views", outcome, "expected"))
    rows = _weights(changes, cells).join(cells, _KEYS, maintain_order="left")
    weight, won, expected = (rows[key].to_numpy() for key in ("weight", outcome, "expected"))
    variance = rates.dispersion * weight**2 @ expected
    return GainPerView(value=float(weight @ (won - expected)), error=float(np.sqrt(variance)))


def _weights(changes: pl.DataFrame, cells: pl.DataFrame) -> pl.DataFrame:
    """Δ / V in each cell, scaled so that the cells with views stand for all of a creator's Δ."""
    side = ("creator", "is_added")
    changed = _at_the_cut_or_above(in_cells(changes)).with_columns(is_added=pl.col("views") > 0)
    changed = changed.group_by(*_KEYS, "is_added", maintain_order=True).agg(change=pl.sum("views"))
    changed = changed.with_columns(total=pl.sum("change").over(side))
    rows = changed.join(cells, _KEYS, maintain_order="left")
    # A cell with few views would give its residual a huge weight, so one view is added.
    relevance = pl.col("change").abs() / (pl.col("views") + 1)
    covered = (relevance * pl.col("views")).sum().over(side)
    rows = rows.with_columns(weight=pl.col("total") * relevance / covered)
    return rows.group_by(_KEYS, maintain_order=True).agg(pl.sum("weight"))


def _at_the_cut_or_above(cells: pl.DataFrame) -> pl.DataFrame:
    """Added views lie mostly below the cut, where a log has few. The nearest cells stand in."""
    return cells.with_columns(pl.col("margin").clip(CELL_WIDTH / 2))
