import re

import pytest
from manual import BLOCK, ROOT, run_blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
QUICK = ("README", "reading-exports")
# The one script in several-machines.md joins a cluster.
WITH_CODE = [
    pytest.param(page, marks=[pytest.mark.slow] * (page.stem not in QUICK))
    for page in PAGES
    if BLOCK.search(page.read_text("utf-8")) and page.stem != "several-machines"
]


def words(output):
    """Output without its figures, whose last digits differ between machines, or its layout."""
    return re.sub(r"-?\d[\d,.]*(e[-+]\d+)?|─+", " ", output).split()


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.stem)
def test_the_code_blocks_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    for block, printed in run_blocks(page.read_text("utf-8")):
        if block["shown"] is not None:
            assert words(printed) == words(block["shown"]), block["code"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert not [link for link in links if not (page.parent / link).exists()]
