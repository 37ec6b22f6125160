"""A Markdown extension, so that the pages can be plain files and the site needs no network."""

import re
from typing import Any

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor

_FORMULA = re.compile(r"^```math\n(.*?)^```", re.M | re.S)
_LINK_TO_SOURCE = re.compile(r"\]\(((?:\.\./)*)\.\./((?:examples|benchmarks)/[\w.]+)\)")
# Ahead of the preprocessor for fenced code, which has 25.
_PRIORITY = 26


class _PlainPages(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        """Point links to scripts at the site's copies, and turn formulas into MathML."""
        text = _LINK_TO_SOURCE.sub(r"](\1\2)", "\n".join(lines))
        return _FORMULA.sub(_as_mathml, text).split("\n")


def _as_mathml(formula: re.Match[str]) -> str:
    return f'<div class="formula">{convert(formula[1], display="block")}</div>'


class PlainPages(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(_PlainPages(md), "plain_pages", _PRIORITY)


def makeExtension(**options: Any) -> PlainPages:
    return PlainPages(**options)
