"""From a history to a problem."""

from collections.abc import Callable

import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.merge import Notes
from jaxalloc._io.history.read import History
from jaxalloc.solvers._calibration.assemble import FittedParts, assemble
from jaxalloc.solvers._calibration.growth import GrowthFitter
from jaxalloc.solvers._calibration.intervals import caveats, some
from jaxalloc.solvers._calibration.panel import ratio
from jaxalloc.solvers._calibration.result import Calibration
from jaxalloc.solvers._calibration.revenue import Ratio, fit_capability, fit_fee
from jaxalloc.solvers._calibration.rounding import counting_of
from jaxalloc.solvers._calibration.settings import FitSettings
from jaxalloc.solvers._calibration.step import CAPACITY, CHURN
from jaxalloc.solvers._calibration.tuning import MODEL_CHOICE

# Without revenue: a view earns 1, and a follower is worth a hundredth of a view a day.
_ASSUMED_CAPABILITY = 1.0
_ASSUMED_FEE = 0.01
# Where the progress bar stands once the history is read.
_READ = 0.1


def fit_history(
    whole: History,
    notes: Notes,
    settings: FitSettings,
    progress: Callable[[float, str], None] | None,
    without_plans: tuple[History, History] | None = None,
) -> Calibration:
    """Fit a history that has been read.

    If plans were in force during it, `without_plans` is the history with the traffic that would
    have come anyway, and that with the usual views that would have won the same followers.
    """
    report = progress or (lambda done, words: None)
    _check_capacity(whole, settings)
    # Revenue comes from the views that were really given, but growth from what they were worth.
    unplanned, effective = without_plans or (whole, whole)
    history = _without_idle_start(effective, notes)
    capability, capability_basis = _capability(whole, settings, notes)
    report(_READ, "fitting")
    random = np.random.default_rng(settings.seed)
    fitter = GrowthFitter(history, capability.value, settings, random)
    growth = fitter.fit(report)

    basis = growth.basis | {"capability": capability_basis}
    explained = list(growth.explained)
    if notes.kinds["followers"] == "counts" and settings.reading.start_followers is None:
        # Both are measured from zero followers, and the history does not say where that is.
        for name in ("conversion", "capacity"):
            basis[name] = np.where(basis[name] == "assumed", "assumed", "undetermined")
            explained.append(name)
    unexplained = {name: kinds for name, kinds in basis.items() if name not in explained}
    notes.warnings += caveats(unexplained, history.names)
    _warn(history, settings, notes)
    notes.warnings += growth.warnings
    fee, fee_basis = _fee(whole, capability, growth.values, settings, notes)
    parts = FittedParts(
        history=history,
        panel=fitter.panel,
        growth=growth,
        capability=capability,
        fee=fee,
        fee_basis=fee_basis,
        basis=basis,
    )
    return assemble(unplanned, settings, parts, notes, random)


def _capability(history: History, settings: FitSettings, notes: Notes) -> tuple[Ratio, np.ndarray]:
    """Each creator's capability and its basis."""
    size = len(history.names)
    found = None if settings.capability else fit_capability(history)
    if found is None:
        if settings.capability is None and size > 1:
            notes.warnings.append(
                "There is no advertising revenue, so every creator's view is assumed to earn the "
                "same: the plan ranks by growth alone, and the NPV is in views, not money."
            )
        given = Ratio.exactly(settings.capability or _ASSUMED_CAPABILITY, size)
        return given, np.full(size, "assumed")
    capability, earns = found
    if not earns.all():
        notes.warnings.append(
            f"There is no advertising revenue for {some(history.names, ~earns)}. Capability is "
            "taken as near zero where revenue is zero, and as typical where it is missing."
        )
    return capability, np.where(earns, "fitted", "assumed")


def _fee(
    history: History,
    capability: Ratio,
    values: np.ndarray,
    settings: FitSettings,
    notes: Notes,
) -> tuple[Ratio, str]:
    """The fee and its basis."""
    if settings.fee is not None:
        return Ratio.exactly(settings.fee, 1), "assumed"
    if (found := fit_fee(history, capability, values)) is not None:
        return found, "fitted"
    option = (
        "fee in a file of rules" if settings.is_from_rules else settings.reading.spell("fee", "R")
    )
    notes.warnings.append(
        f"There is no follower revenue, so a follower is assumed to be worth {_ASSUMED_FEE} views "
        f"a day. Set that with {option}."
    )
    return Ratio.exactly(_ASSUMED_FEE, 1), "assumed"


def _check_capacity(history: History, settings: FitSettings) -> None:
    capacity = settings.modes[CAPACITY]
    most = history.followers[history.last].max()
    if not isinstance(capacity, str) and capacity < most:
        raise InputError(
            f"capacity is {capacity:g}, but a creator has {most:g} followers. Raise it."
        )


def _without_idle_start(history: History, notes: Notes) -> History:
    """Days with traffic but no follower at all may predate the launch, so the fit skips them."""
    has_followers = history.followers > 0
    rows_with_followers = np.cumsum(has_followers)
    earlier: np.ndarray = (rows_with_followers - has_followers)[history.first][history.creator]
    is_leading = np.equal(rows_with_followers, earlier)
    idle_rows = history.total(history.traffic > 0, is_leading & history.usable)
    later_traffic = history.total(history.traffic, ~is_leading & history.usable)
    later_part = ratio(later_traffic, history.total(history.traffic, history.usable))
    follows = history.followers[history.last] / counting_of(history).unit
    is_unlikely = later_part**follows < MODEL_CHOICE.idle_chance
    is_late = (idle_rows >= MODEL_CHOICE.idle_rows) & (later_traffic > 0) & is_unlikely
    if not is_late.any():
        return history
    notes.warnings.append(
        f"The history of {some(history.names, is_late)} opens with traffic but zero followers. The "
        "data cannot tell a slow start from a later launch, so those leading zeros are not fitted."
    )
    # The last zero stays, as the start of the first interval.
    is_skipped = is_leading & np.roll(is_leading, -1) & is_late[history.creator]
    return history.keep(~is_skipped)


def _warn(history: History, settings: FitSettings, notes: Notes) -> None:
    """Warn of creators without traffic or without growth, and of churn that is not fitted."""
    names = history.names
    grew = history.total(history.gain, history.usable) > 0
    is_blank = history.total(history.traffic, history.usable) == 0
    if is_blank.any():
        notes.warnings.append(
            f"There is no traffic between two dates for {some(names, is_blank)}, so nothing is "
            "known of their growth."
        )
    if (is_still := ~grew & ~is_blank).any():
        notes.warnings.append(
            f"There is no growth in the history of {some(names, is_still)}. The data give only an "
            "upper bound on followers per view, and cannot tell a full creator from a slow one."
        )
    falls = -history.gain.clip(None, 0).sum()
    rises = history.gain.clip(0).sum()
    if settings.modes[CHURN] == 0 and falls > MODEL_CHOICE.many_falls * rises:
        option = settings.reading.spell("churn", "shared")
        remedy = "Set churn in a file of rules" if settings.is_from_rules else f"Try {option}"
        notes.warnings.append(f"Followers often fall, which growth alone cannot explain. {remedy}.")
