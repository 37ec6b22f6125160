"""What `replan` says, in the terminal and on its page."""

from jaxalloc._results.trial import Measurement
from jaxalloc._words import whole
from jaxalloc.solvers._replan.result import Replan

# Estimates are given to this many figures, since their intervals are far wider than the next.
_FIGURES = 3


def followers(found: Measurement) -> str:
    """A number of followers with its interval."""
    return f"{rounded(found.value)} ({rounded(found.low)} to {rounded(found.high)})"


def promise(found: Replan) -> str:
    """What the new plan should win."""
    return (
        f"From {found.start} until {found.end}, this plan should win "
        f"{followers(found.extra_followers)} extra followers. Ranges are 95 % intervals."
    )


def record(found: Replan) -> list[str]:
    """What past plans promised and won."""
    if not found.past:
        return ["No past plan has run yet."]
    last = found.past[-1]
    promised = sum(one.promised.value for one in found.past)
    return [
        f"The last plan, from {last.start} to {last.end}, promised {followers(last.promised)} and "
        f"won {followers(last.won)}.",
        f"All plans since {found.past[0].start} promised {rounded(promised)} and won "
        f"{followers(found.won_so_far)}.",
    ]


def response(found: Replan) -> list[str]:
    """What is believed of a moved view, and on what grounds."""

    def ranged(one: Measurement) -> str:
        return f"{one.value:.2f} ({one.low:.2f} to {one.high:.2f})"

    lines = [
        f"The first extra view wins {ranged(found.lift)} of what a usual view does (the lift). "
        f"Diminishing returns are {ranged(found.diminishing_returns)}, where 0 is none."
    ]
    if not found.is_measured:
        lines.append("Both are a cautious assumption, until past plans have measured them.")
    return lines


def learning(found: Replan) -> str:
    """What the random part costs."""
    count = int((found.to_frame()["group"] == "random").sum())
    if not count:
        return "The plan has no random part, so it will teach nothing more of those two."
    return (
        f"To measure those two, {count:,} creator(s) get a random ratio. That gives up "
        f"{100 * found.learning_cost:.1f} % of the plan's gain; --learning sets it."
    )


def rounded(value: float) -> str:
    """An estimate of followers, to as many figures as mean anything."""
    return whole(float(f"{value:.{_FIGURES}g}"))
