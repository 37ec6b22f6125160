"""The tables of rules and of categories, which both pages have."""

import numpy as np
import polars as pl

from jaxalloc import Problem
from jaxalloc.scripts._answer.amounts import amount
from jaxalloc.scripts._answer.rules import PricedRule
from jaxalloc.scripts._report.html import HtmlTable


def rule_table(rules: list[PricedRule]) -> HtmlTable:
    """Each rule with its price."""
    return HtmlTable(["Rule", "Price"], [[rule.words, rule.price] for rule in rules])


def with_categories(plan: pl.DataFrame, problem: Problem) -> pl.DataFrame:
    """A plan's rows with each creator's category, if the problem has any."""
    if problem.category is None:
        return plan
    return plan.with_columns(category=pl.Series(problem.category.tolist()).replace("", "(none)"))


def category_table(plan: pl.DataFrame, top: int) -> HtmlTable | None:
    """The usual and the planned views of the largest categories."""
    if not {"category", "usual_traffic"} <= set(plan.columns):
        return None
    views = ("usual_traffic", "traffic")
    totals = plan.group_by("category").agg(pl.sum(*views)).sort(*views, "category", descending=True)

    def cells(usual: float, planned: float) -> list[str]:
        return [amount(usual), amount(planned), f"{planned / usual:.2f}" if usual else "new"]

    rows = [[name, *cells(*sums)] for name, *sums in totals.head(top).iter_rows()]
    others = totals.slice(top).select(views).to_numpy()
    rest = [f"{len(others):,} more", *cells(*np.sum(others, axis=0))] if len(others) else []
    return HtmlTable(["Category", "Usual views", "Planned views", "Times usual"], rows, rest)
