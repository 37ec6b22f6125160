"""The answer to "did it work so far?" states only what was measured."""

import datetime
from types import SimpleNamespace

import pytest

from jaxalloc.scripts._answer.replan_wording import on_the_measuring, past_rows
from jaxalloc.scripts._answer.so_far import so_far
from jaxalloc.solvers import Measurement, PastPlan

SHIPPED, NOT_SHIPPED = Measurement(1, 0.95, 1.05), Measurement(0, 0, 0)


def after(weeks, value, margin, basis="holdout", delivered=SHIPPED, engagement=None):
    """A record of weekly plans that each promised 100, up to 3 March 2025."""
    last = datetime.date(2025, 3, 3)
    days = [str(last - datetime.timedelta(7 * back)) for back in range(weeks, -1, -1)]
    promised, won = Measurement(100, 50, 150), Measurement(value, value - margin, value + margin)
    past = [PastPlan(*days[at : at + 2], delivered, promised, won, basis) for at in range(weeks)]
    return SimpleNamespace(
        past=past,
        start="2025-03-03",
        end="2025-03-10",
        won_so_far=won,
        engagement_so_far=engagement,
        revenue_so_far=None,
        plain_difference=None,
    )


@pytest.mark.parametrize(
    ("found", "lead", "words"),
    [
        (after(0, 0, 0), "Too early", "measured on 2025-03-10"),
        (after(4, 350, 100), "Yes", "won 350 extra followers (95 % interval: 250 to 450)"),
        (after(4, -350, 100), "No:", "won -350"),
        (after(4, 20, 100), "No clear gain", "promised 400"),
        # 2 · (2.8/1.96 · 300/200)² is 9.2 plans, of which 2 have run.
        (after(2, 250, 300), "Too early", "know by 2025-04-28, after 8 more plans"),
        (after(2, 250, 3000), "Too early", "over a year"),
        (after(2, 250, 200, "random test"), "Too early", "anything from 50 to 450"),
        (after(9, 900, 300, "random test"), "Yes", "won 900"),
        (after(4, 350, 100, engagement=Measurement(-9, -12, -6)), "Yes", "cost 9 in engagement"),
    ],
)
def test_a_wide_interval_is_no_win(found, lead, words):
    answer = so_far(found)
    assert answer.lead.startswith(lead) and words in " ".join(answer.lines)
    assert (answer.tone == "good") == (lead == "Yes")


@pytest.mark.parametrize(
    "found",
    [
        after(3, 777, 10, "assumption"),
        after(3, 777, 10, "model"),
        after(3, 777, 10, delivered=NOT_SHIPPED),
    ],
)
def test_a_figure_that_was_not_measured_is_not_stated(found):
    answer = so_far(found)
    assert answer.tone == "open" and "777" not in str([answer, past_rows(found)])


def test_how_far_a_plan_was_carried_out_is_stated_only_if_it_was_measured():
    assert "got 2.00 times as many" in on_the_measuring(after(1, 0, 9))[0]
    for delivered in (NOT_SHIPPED, Measurement(1, 0.41, 1.59)):
        assert not on_the_measuring(after(1, 0, 9, delivered=delivered))
