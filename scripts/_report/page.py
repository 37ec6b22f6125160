"""Lay the findings out as HTML that needs no script, font or network."""

import base64
import io
import warnings
from importlib.metadata import version
from importlib.resources import files

import jinja2
import matplotlib
from matplotlib.figure import Figure

from jaxalloc._words import number, printable
from jaxalloc.plots._fit import draw_trace
from jaxalloc.plots._solution import draw_followers, draw_shares, draw_values, sample_paths
from jaxalloc.plots._style import COLOURS, GREY, prepared
from jaxalloc.scripts._report import tables, wording
from jaxalloc.scripts._report.findings import Findings


def render(found: Findings, source: str, top: int) -> str:
    """The page. Names stand in the HTML, never in a picture, so the browser's fonts show them."""
    paths, record = sample_paths(found.solution), found.opened.calibration
    unit = found.opened.time_unit
    charts, keys = {}, [*zip(paths.names, COLOURS, strict=False)]
    for name, draw in (
        ("shares", draw_shares),
        ("followers", draw_followers),
        ("values", draw_values),
    ):
        axes = draw(paths, _figure().subplots())
        axes.get_legend().remove()  # type: ignore[union-attr]
        axes.set_xlabel(f"time ({printable(unit)})" if unit else "time", parse_math=False)
        axes.yaxis.set_major_formatter(lambda value, _: wording.amount(value))
        charts[name] = _image(axes.figure)  # type: ignore[arg-type]
    fits = []
    for trace in record.traces[:4] if record else ():
        axes = draw_trace(trace, prepared(_figure().subplots()))
        axes.set_title("", loc="left")
        axes.set(xlabel="days", ylabel="followers")
        fits.append((trace.name, _image(axes.figure)))  # type: ignore[arg-type]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["number"] = number
    template = files("jaxalloc.scripts._report").joinpath("page.html").read_text("utf-8")
    return environment.from_string(template).render(
        source=source,
        version=version("jaxalloc"),
        period=wording.period_words(found),
        who=wording.who(found),
        worth=wording.worth(found),
        certainty=wording.certainty(found),
        plan=tables.plan_table(found, top),
        phases=tables.phase_table(found, top),
        ceilings=tables.ceiling_table(found, top),
        unadmitted=tables.unadmitted_table(found, top),
        policies=tables.policy_table(found),
        sensitivities=tables.sensitivity_table(found),
        exact=found.admission is not None,
        stock=float(found.solution.stock),
        charts=charts,
        keys=keys,
        others=[(f"{paths.others:,} others", GREY)] if paths.others else [],
        record=record,
        fits=fits,
    )


def _figure() -> Figure:
    return Figure(figsize=(4.6, 2.9), layout="constrained")


def _image(figure: Figure) -> str:
    picture = io.BytesIO()
    # A fixed salt and no date make the same problem give the same page.
    with matplotlib.rc_context({"svg.hashsalt": "jaxalloc"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        figure.savefig(picture, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
