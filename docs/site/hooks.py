"""MkDocs hooks, so that the pages can be written as plain files and the site needs no network."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).parents[2]
_FORMULA = re.compile(r"^```math\n(.*?)^```", re.M | re.S)
_LINK_TO_SOURCE = re.compile(r"\]\(((?:\.\./)*)\.\./((?:examples|benchmarks)/[\w.]+)\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Copy into the site the scripts to which pages link."""
    pages = files.documentation_pages()
    linked = {path for page in pages for _, path in _LINK_TO_SOURCE.findall(page.content_string)}
    for path in sorted(linked):
        files.append(File.generated(config, path, content=(_ROOT / path).read_bytes()))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Point those links at the copies, and turn formulas into MathML, which browsers draw."""
    markdown = _LINK_TO_SOURCE.sub(r"](\1\2)", markdown)
    return _FORMULA.sub(
        lambda found: f'<div class="formula">{convert(found[1], display="block")}</div>', markdown
    )
