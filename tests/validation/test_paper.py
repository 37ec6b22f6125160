import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cases import case
from matplotlib.image import imread
from typer.testing import CliRunner

from jaxalloc.scripts._main import app
from jaxalloc.solvers import solve
from jaxalloc.validation._paper import heuristics, many_creators, sweeps, two_creators
from jaxalloc.validation._paper.claim import judged
from jaxalloc.validation._problems import example_one


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "new"
    result = CliRunner().invoke(app, ["validate", "--paper", "--out", str(folder), "--json"])
    assert result.exit_code == 0, result.output
    return folder, json.loads(result.stdout)["claims"]


@pytest.mark.parametrize(
    ("place", "figures", "verdict"),
    [
        ("Theorem 2, the lower part of g2", ["85.2376", "86.0327"], "corrected"),
        ("Example 1", ["(5.25, 6.9, 4.122)", "(2, 1, 3)"], "corrected"),
        ("Section 5.2", ["189.5655", "194.4665"], "corrected"),
        ("Proposition 2(b), Bass", ["0.661184374", "1.350781"], "confirmed"),
        ("Figure 7, left", ["1.2–2.2 %"], "not reproducible"),
        ("Figure 8", ["14.6598"], "corrected"),
    ],
)
@pytest.mark.slow
def test_the_figures_computed_independently_come_out(paper, place, figures, verdict):
    found = [
        claim["verdict"]
        for claim in paper[1]
        if claim["place"] == place and all(figure in claim["computed"] for figure in figures)
    ]
    assert found == [verdict]


@pytest.mark.slow
def test_the_manual_has_the_verdicts_that_are_computed(paper):
    def verdicts(path):
        rows = [line.split(" | ") for line in path.read_text("utf-8").splitlines()]
        return [(row[0], row[1], row[3]) for row in rows if len(row) == 4]

    computed = verdicts(paper[0] / "claims.md")
    assert len(computed) == len(paper[1]) + 2
    assert verdicts(Path(__file__).parents[2] / "docs" / "paper.md") == computed


@pytest.mark.slow
def test_every_figure_is_drawn(paper):
    for name in ["example_1", *(f"figure_{number}" for number in range(1, 9))]:
        assert imread(paper[0] / f"{name}.png")[..., :3].std() > 0.05


def test_a_claim_that_fails_is_corrected_only_if_the_correction_holds():
    found = [judged("", "", "", *facts).verdict for facts in [(1, 0), (0, 1), (0, 0)]]
    assert found == ["confirmed", "corrected", "not reproducible"]


def verdict(claims, place):
    return next(claim.verdict for claim in claims if claim.place == place)


def test_the_claim_on_sufficiency_fails_if_the_index_is_not_optimal(monkeypatch):
    monkeypatch.setattr(two_creators, "solve_lattice", lambda _: SimpleNamespace(npv=90.0))
    states = np.random.default_rng(0).uniform(0, 10, (2, 200))
    claims = two_creators._maximum_principle(case(followers=[0, 1.5]), *states)
    assert verdict(claims, "Appendix, sufficiency") == "not reproducible"


def test_the_claim_on_types_fails_if_an_even_split_loses_past_the_peak(monkeypatch):
    def favouring(problem):
        return SimpleNamespace(npv=solve(problem).npv + (problem.types != "even"))

    monkeypatch.setattr(many_creators, "solve", favouring)
    assert verdict(many_creators._types(), "Section 5.2") == "not reproducible"


def test_the_order_of_example_one_fails_if_dynamic_programming_has_another(monkeypatch):
    other = SimpleNamespace(serves_first=np.zeros((1, 1), bool))
    monkeypatch.setattr(many_creators, "solve_lattice", lambda _: other)
    assert verdict(many_creators._example(example_one()), "Example 1") == "not reproducible"


@pytest.mark.slow
def test_the_claim_on_tuning_fails_for_a_weight_that_loses():
    values = {"capability": np.array([[10.0, 1.5]]), "fee": 0.01}
    lossy = SimpleNamespace(parameter=np.array([-30.0]))
    contest = sweeps.Contest(values, None, sweeps.myopic(**values), lossy)
    claims = heuristics._tuned_against_myopic([contest])
    assert verdict(claims, "Figures 5 and 6") == "not reproducible"
