"""Choose the drifting level's settings on all panels but one, and score them on that one.

Run `python benchmarks/forecast_settings.py HISTORY...`. The setting that misses the fewest targets
on the other panels is chosen, and of several the one with the least error. Figures are as in
`forecast.py`, at a cut every week of a long history and every day of a short one.
"""

import argparse
from itertools import product, zip_longest
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import polars as pl
from forecast import FEWEST_ROWS, HALF_LIFE, PRIOR_VIEWS, ratios_by_rank
from scipy.stats import spearmanr

from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.read import read_history
from jaxalloc._io.history.usual import usual_traffic
from jaxalloc.solvers._calibration.drift import smoothing
from jaxalloc.solvers._calibration.drift.combination import Past, model_weight
from jaxalloc.solvers._calibration.drift.tuning import DRIFT
from jaxalloc.solvers._calibration.panel import make_panel, ratio, smoothed
from jaxalloc.solvers._calibration.spreadsheet import changes_under

SETTINGS = [
    {"fastest": fastest, "lowest": lowest, "fewest_changes": changes}
    for (fastest, lowest), changes in product([(4, 2), (4, 3), (5, 3), (5, 4)], [0.0, 1.0, 2.0])
]
LEAST_GAIN = 0.99
# A history of fewer days is cut daily. One of under two months is also forecast for just a week.
LONG_DAYS = 180
FEWEST_CREATORS = 8


class Score(NamedTuple):
    """Error and gain over the spreadsheet's, and the rank correlation less its own."""

    error: float
    gain: float
    rank: float

    def missed(self, most_error: float) -> int:
        """How many of its three targets it misses."""
        return int(self.error > most_error) + int(self.gain < LEAST_GAIN) + int(self.rank < 0)


class Contest:
    """A panel, its cuts, and the spreadsheet's figures at each."""

    def __init__(self, path: str) -> None:
        history, _ = read_history([path], HistoryOptions())
        self.panel = panel = make_panel(history)
        span = np.ptp(panel.days)
        self.lead = round((28 if span > 56 else 7) / panel.step)
        stride = round(7 / panel.step) if span > LONG_DAYS else 1
        cuts = range(max(panel.last // 5, FEWEST_ROWS), panel.last - self.lead + 1, stride)
        self.cuts = [cut for cut in cuts if self._scored(cut).sum() >= FEWEST_CREATORS]
        self.usual = [usual_traffic(history, panel.days[cut]) for cut in self.cuts]

        gains = smoothed(panel.gain * (panel.traffic > 0), HALF_LIFE / panel.step)
        views = smoothed(panel.traffic, HALF_LIFE / panel.step)
        overall = ratio(gains.sum(axis=1), views.sum(axis=1))[:, None]
        rule = ((gains + PRIOR_VIEWS * overall) / (views + PRIOR_VIEWS)).clip(0)
        of_rule = [self._figures(cut, rule[cut], panel.mean_traffic(cut)) for cut in self.cuts]
        self.of_rule = np.mean(of_rule, axis=0)

    def score(self, setting: dict[str, float]) -> Score:
        """The level at each cut uses only the rows up to then."""
        with patch.dict(vars(DRIFT), setting):
            rates = smoothing.smooth_rates(self.panel)
        past, horizon = Past(rates), self.panel.horizon
        everyone, figures = np.arange(rates.won.shape[1]), []
        for cut, usual in zip(self.cuts, self.usual, strict=True):
            weight = model_weight(rates, past.cases(past.origins(cut, horizon), horizon))
            figures.append(self._figures(cut, rates.level(weight, cut, everyone), usual))
        error, gain, rank = np.mean(figures, axis=0)
        rule_error, rule_gain, rule_rank = self.of_rule
        return Score(error=error / rule_error, gain=gain / rule_gain, rank=rank - rule_rank)

    def _ahead(self, grid: np.ndarray, cut: int) -> np.ndarray:
        return grid[cut + 1 : cut + 1 + self.lead].sum(axis=0)

    def _scored(self, cut: int) -> np.ndarray:
        is_seen = self.panel.is_seen
        has_rows = is_seen[: cut + 1].sum(axis=0) >= FEWEST_ROWS
        has_views = self._ahead(self.panel.traffic, cut) > 0
        return has_rows & has_views & is_seen[cut] & is_seen[cut + self.lead]

    def _figures(self, cut: int, rate: np.ndarray, usual: np.ndarray) -> list[float]:
        rows = self._scored(cut)
        views, won = (
            self._ahead(grid, cut)[rows] for grid in (self.panel.traffic, self.panel.gain)
        )
        changes = changes_under(ratios_by_rank(rate[rows], usual[rows]), views)
        return [
            np.abs(rate[rows] * views - won).sum() / np.abs(won).sum(),
            changes @ won.clip(0) / won.clip(0).sum(),
            spearmanr(rate[rows], won / views).statistic,
        ]


def best(costs: np.ndarray) -> int:
    """The number of the setting to choose, from its missed targets and error on some panels."""
    totals = costs.sum(axis=0)
    return min(range(len(SETTINGS)), key=lambda number: tuple(totals[number]))


def main() -> None:
    """Print each panel's score under the setting that the others chose."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("histories", nargs="+")
    parser.add_argument(
        "--most-error", nargs="+", type=float, default=[], help="targets, or else 1"
    )
    given = parser.parse_args()
    paths = given.histories
    if len(paths) < 2:
        parser.error("give at least two histories, so that one can be left out")
    contests = [Contest(path) for path in paths]
    scores = [[contest.score(setting) for setting in SETTINGS] for contest in contests]
    targets = zip_longest(scores, given.most_error[: len(paths)], fillvalue=1.0)
    costs = np.array([[(one.missed(most), one.error) for one in own] for own, most in targets])
    rows = []
    for left_out, (path, contest) in enumerate(zip(paths, contests, strict=True)):
        chosen = best(np.delete(costs, left_out, axis=0))
        panel = {"panel": "/".join(Path(path).parts[-2:]), "cuts": len(contest.cuts)}
        rows.append(panel | SETTINGS[chosen] | scores[left_out][chosen]._asdict())
    chosen = best(costs)
    with pl.Config(tbl_cols=-1, tbl_width_chars=140, float_precision=3):
        print(pl.DataFrame(rows))
        print(f"Chosen on all panels: {SETTINGS[chosen]}")
        print(pl.DataFrame([own[chosen]._asdict() for own in scores]))


if __name__ == "__main__":
    main()
