"""Judge every claim of the paper, and write the table and the figures."""

from pathlib import Path

from jaxalloc._io.atomic import write_text
from jaxalloc.plots._figures import save_figure
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.validation._paper.claim import Claim
from jaxalloc.validation._paper.figures import draw_figures
from jaxalloc.validation._paper.heuristics import heuristic_claims
from jaxalloc.validation._paper.long_run import long_run_claims
from jaxalloc.validation._paper.many_creators import many_creator_claims
from jaxalloc.validation._paper.sweeps import run_experiments
from jaxalloc.validation._paper.two_creators import two_creator_claims


def reproduce_paper(folder: Path | None, report: Progress) -> list[Claim]:
    """The claims with their verdicts. `claims.md` and the figures go to the folder, if given."""
    report(0, "two creators")
    claims = [*two_creator_claims()]
    report(0.2, "many creators")
    claims += many_creator_claims()
    report(0.35, "the long run")
    claims += long_run_claims()
    report(0.55, "sweeping the heuristics")
    found = run_experiments()
    claims += heuristic_claims(found)
    if folder is not None:
        report(0.9, "drawing")
        for name, figure in draw_figures(found):
            save_figure(figure, folder / f"{name}.png")
        write_text(folder / "claims.md", claims_table(claims))
    return claims


def claims_table(claims: list[Claim]) -> str:
    """The claims as a Markdown table."""
    rows = [("Place", "The paper", "Computed", "Verdict"), ("---",) * 4]
    rows += [(one.place, one.statement, one.computed, one.verdict) for one in claims]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
