"""How a trial was drawn, and what it measured."""

from dataclasses import dataclass

from jaxalloc._core.printing import Figures
from jaxalloc._core.words import printable


@dataclass(frozen=True, repr=False)
class Design(Figures):
    """How a trial was drawn, and what to expect of it.

    Attributes:
        holdout: the chance that a creator had of keeping its usual traffic.
        seed: of that draw.
        start: the date from which the period runs, if it is known.
        days: the period's length.
        detectable_lift: the least lift that four such trials in five would tell from zero;
            `None` if the plan changes nothing.
        cost: the revenue that the period gives up for the holdout, future fees included.
        cost_in_followers: the followers that it gives up.
        has_revenue: whether revenue per view is known, and not just assumed.
        warnings: what limits the trial.
    """

    holdout: float
    seed: int
    start: str | None
    days: float
    detectable_lift: float | None
    cost: float
    cost_in_followers: float
    has_revenue: bool
    warnings: tuple[str, ...]

    def _headline(self) -> str:
        return "\n".join(map(printable, ["Design of a trial", *self.warnings]))


@dataclass(frozen=True)
class Measurement:
    """A value and its 95 % interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Contrast:
    """The creators whom the plan `raised` or `lowered`, as a multiple of those held out from that.

    Attributes:
        change: which of the two.
        planned: the multiple of traffic that the plan asked for, on average.
        traffic: the multiple of traffic that they got.
        followers: the multiple of followers that they won.
    """

    change: str
    planned: float
    traffic: Measurement
    followers: Measurement


@dataclass(frozen=True)
class Period:
    """One trial's days in the history, and how many creators were measured in each group."""

    plan: str
    start: str
    end: str
    planned: int
    held_out: int


@dataclass(frozen=True, repr=False)
class Evaluation(Figures):
    """What one trial, or several together, measured.

    Attributes:
        delivered: the fraction of the planned change in traffic that took place.
        lift: the followers that an extra view won, as a fraction of a usual view's; `None`
            if too little traffic was moved to tell.
        gain: the followers won over usual traffic.
        promised: those that the plan promised, for the same creators and days.
        revenue_gain: the extra advertising revenue, and all future fees of the extra followers;
            `None` where revenue is unknown.
        promised_revenue: what the plan promised of that.
        contrasts: the comparison behind these, for each direction with enough creators.
        periods: one for each trial.
        readings: how the history was understood.
        warnings: what was left out or assumed.
    """

    delivered: Measurement
    lift: Measurement | None
    gain: Measurement
    promised: float
    revenue_gain: Measurement | None
    promised_revenue: float | None
    contrasts: tuple[Contrast, ...]
    periods: tuple[Period, ...]
    readings: tuple[str, ...]
    warnings: tuple[str, ...]

    def _headline(self) -> str:
        planned = sum(period.planned for period in self.periods)
        held_out = sum(period.held_out for period in self.periods)
        line = f"{planned:,} planned creators against {held_out:,} held out, with 95 % intervals"
        return "\n".join(map(printable, [line, *self.warnings]))
