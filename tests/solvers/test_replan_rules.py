"""A platform's rules, week after week."""

import numpy as np
import polars as pl
import pytest
from platforms import Platform, power_response

from jaxalloc import InputError
from jaxalloc.solvers import replan

RULES = """
max_moved = 0.08
max_change = 1.5
holdout = 0.1
min_category_ratio = 1
max_category_ratio = 1
category_table = "history.csv"
category_column = "language"
newcomer_share = 0.001
newcomers = ["listed"]

[[creators]]
name = "c0007"
min_traffic = {promise}
"""


def test_all_rules_hold_together_in_every_week(tmp_path):
    platform = Platform.synthetic(power_response(0.7, 0.4), size=200)
    promise = 3 * platform.views[-4:, 7].mean() / 7
    (rules := tmp_path / "rules.toml").write_text(RULES.format(promise=promise))
    language = pl.col("creator").str.tail(1).is_in(["0", "1", "2"]).cast(pl.String)
    last, extra, priced = np.ones(200), 0, set()
    for _ in range(4):
        platform.export().with_columns(language=language).write_csv(tmp_path / "history.csv")
        found = replan(tmp_path / "history.csv", plans=tmp_path / "plans", period=7, rules=rules)
        rows = found.to_frame().with_columns(creator="name").with_columns(language=language)
        change = rows["traffic"] - rows["usual_traffic"]
        assert change.abs().sum() / 2 <= (0.08 + 1e-9) * rows["traffic"].sum()
        totals = rows.group_by("language").agg(pl.col("traffic", "usual_traffic").sum())
        np.testing.assert_allclose(totals["traffic"], totals["usual_traffic"], rtol=1e-9)
        assert rows["traffic"][7] == pytest.approx(7 * promise)
        assert rows["reason"][7] == "min_traffic"
        steps = np.delete(np.abs(np.log(rows["ratio"].to_numpy()[:-1] / last)), 7)
        assert steps.max() <= np.log(1.5) + 1e-9
        for reason in ("max_moved", "holdout"):
            assert np.allclose(rows.filter(reason=reason)["ratio"], 1, atol=2e-3)
        priced |= found.limit_prices.keys() & set(rows["reason"])
        assert "random" in rows["reason"] and rows["reason"][-1] == "newcomer_share"
        last = platform.asked(found)
        extra += platform.run_week(last)
    assert extra > 0 and {"max_moved", "max_change", "min_traffic"} <= priced


def test_newcomers_are_tried_until_they_can_be_judged(tmp_path):
    platform = Platform.synthetic(power_response(0.7, 0.4), size=40)
    (rules := tmp_path / "rules.toml").write_text('newcomer_share = 0.001\nnewcomers = ["new"]')
    history, views = platform.export(), []
    rows = [history.tail(1).with_columns(creator=pl.lit("new"), views=0.0, followers=0.0)]
    for week in range(5):
        history = pl.concat([platform.export(), *(rows if week else [])])
        found = replan(history, plans=tmp_path / "plans", period=7, rules=rules)
        table = found.to_frame()
        new = table.row(by_predicate=pl.col("name") == "new", named=True)
        assert table["traffic"].sum() == pytest.approx(table["usual_traffic"].sum())
        if new["reason"] != "newcomer_share":
            break
        assert 0 < new["traffic"] - new["usual_traffic"] <= 0.0010001 * table["traffic"].sum()
        views.append(new["traffic"])
        platform.run_week(platform.asked(found))
        totals = {"views": round(sum(views), 0), "followers": round(0.003 * sum(views), 0)}
        rows.append(platform.export().tail(1).with_columns(creator=pl.lit("new"), **totals))
    # The platform's typical rate is about 0.003, so 25 followers take about 8,000 views.
    assert 0 < len(views) < 5 and 3000 < sum(views) < 12_000


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("max_change = 0.3", "a factor of 1 or more"),
        ('newcomers = ["a"]', "Add their newcomer_share"),
        ("max_category_ratio = 1", "needs each creator's category"),
        (
            'max_moved = 0\n[[creators]]\nname = "c0001"\nmin_ratio = 1.2',
            "too little for min_ratio",
        ),
        ('[[categories]]\nname = "en"', "no creator is in the category 'en'"),
    ],
)
def test_rules_that_cannot_be_met_are_refused(tmp_path, text, words):
    (rules := tmp_path / "rules.toml").write_text(text)
    history = Platform.synthetic(None, size=10).export()
    with pytest.raises(InputError, match=f"rules.toml.*{words}"):
        replan(history, plans=tmp_path / "plans", period=7, rules=rules)
