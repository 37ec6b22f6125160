"""Fill a page's template, so that it needs no font or network, and text stays text."""

import base64
import hashlib
import io
import re
import warnings
from dataclasses import dataclass, field
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxalloc._core.words import number, printable
from jaxalloc.scripts._answer.rules import PRICE_MEANING

_BREAKABLE = re.compile(r"(\d{4}-\d\d-\d\d|\d[\d,.]* %)")


@dataclass(frozen=True)
class HtmlTable:
    """Cells as text. The first `words` columns hold words, and the others numbers."""

    headings: list[str]
    rows: list[list[str]]
    rest: list[str] = field(default_factory=list)
    words: int = 1


def fill(template: str, **values: Any) -> str:
    """The page of one of this folder's templates."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxalloc.scripts._report", ""),
        autoescape=True,
        finalize=_shown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    environment.filters["unbroken"] = _unbroken
    # The page's content security policy lets only the script with this hash run.
    script = files("jaxalloc.scripts._report").joinpath("creators.js").read_text("utf-8")
    environment.globals |= {
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "price_meaning": PRICE_MEANING,
    }
    return environment.get_template(template).render(version=version("jaxalloc"), **values)


def new_axes() -> Axes:
    """Axes of the size that all charts have."""
    return Figure(figsize=(4.6, 2.9), layout="constrained").subplots()


def image(axes: Axes) -> str:
    """The chart as the address of a picture that is held in the page."""
    picture = io.BytesIO()
    # A fixed salt and no date make the same problem give the same page.
    with matplotlib.rc_context({"svg.hashsalt": "jaxalloc"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        figure: Any = axes.figure
        figure.savefig(picture, format="svg", metadata={"Date": None}, transparent=True)
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


def _shown(value: Any) -> Any:
    """Plain text without control characters. The markup that a macro returns stays as it is."""
    is_text = isinstance(value, str) and not hasattr(value, "__html__")
    return printable(value) if is_text else value


def _unbroken(text: str) -> Markup:
    """Text in which no line ends inside a date or before a per cent sign."""
    parts = _BREAKABLE.split(printable(text))
    kept = Markup('<span class="whole">{}</span>')
    return Markup().join(kept.format(part) if at % 2 else part for at, part in enumerate(parts))
