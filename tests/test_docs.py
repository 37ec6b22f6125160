import re
import shlex
import subprocess
from pathlib import Path

import pytest
from typer.testing import CliRunner

from jaxalloc.scripts._main import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# `console` blocks are for what needs other machines or files, or would start this suite again.
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.M | re.S)
SLOW = ("export-to-plan", "your-own-model", "choosing-a-solver", "differentiating")
# The one script in several-machines.md joins a cluster.
TUTORIALS = [
    pytest.param(page, marks=[pytest.mark.slow] * (page.stem in SLOW))
    for page in PAGES
    if BLOCK.search(page.read_text("utf-8")) and page.stem != "several-machines"
]


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_the_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    scope = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, str(page), "exec"), scope)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if program != "jaxalloc":
                subprocess.run(line, shell=True, check=True)
                continue
            result = CliRunner().invoke(app, arguments)
            assert result.exit_code == 0, result.output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert not [link for link in links if not (page.parent / link).exists()]
