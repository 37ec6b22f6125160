"""Choose among the patterns that fit a column, by the order and spacing of its dates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

# With this share of a regular grid filled, dates are evenly spaced. A year of days that is misread
# as 31 years of months fills 0.98.
_EVEN = 0.99
# With this share they are regular, though some are missing.
_REGULAR = 0.5
# Months differ by a tenth in length, so a smaller lead in evenness says nothing.
_UNEVEN = 0.9
# Days that are taken for years stretch a history at least so many times.
_STRETCH = 5
_YEAR_DAYS = 360


@dataclass(frozen=True)
class _Spacing:
    """How the distinct dates of a column lie under one pattern.

    Attributes:
        in_order: whether they first appear in rising or in falling order.
        filled: the share that they fill of a grid with their shortest step.
        span: the days from the first to the last.
        is_yearly: whether no two are in the same twelve months.
        at_month_edges: whether all name the first day of a month, or all the last.
    """

    in_order: bool
    filled: float
    span: float
    is_yearly: bool
    at_month_edges: bool


def likeliest(days: Mapping[str, np.ndarray], has_short_years: bool) -> list[str]:
    """The patterns that no other clearly beats, given each one's days in the rows' order."""
    spacings = {pattern: _spacing(own, "d" in pattern) for pattern, own in days.items()}
    if has_short_years:
        shortest = min(spacings.values(), key=lambda spacing: spacing.span)
        spacings = {p: own for p, own in spacings.items() if not _is_stretched(own, shortest)}
    return [
        pattern
        for pattern, spacing in spacings.items()
        if not any(_beats(rival, spacing) for rival in spacings.values())
    ]


def _spacing(days: np.ndarray, has_day: bool) -> _Spacing:
    distinct, first_rows = np.unique(days, return_index=True)
    if len(distinct) < 2:
        return _Spacing(in_order=True, filled=1.0, span=0.0, is_yearly=False, at_month_edges=False)
    moves = np.diff(first_rows)
    in_order = bool((moves > 0).all() or (moves < 0).all())

    dates = distinct.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    day_of_month = (dates - months).astype(int) + 1
    at_month_ends = ((dates + 1).astype("datetime64[M]") != months).all()
    is_monthly = at_month_ends or (day_of_month == day_of_month[0]).all()
    steps = np.diff((months if is_monthly else dates).astype(int))
    return _Spacing(
        in_order=in_order,
        filled=float(steps.min() / steps.mean()),
        span=float(distinct[-1] - distinct[0]),
        is_yearly=bool(np.diff(distinct).min() >= _YEAR_DAYS),
        at_month_edges=has_day and bool(at_month_ends or (day_of_month == 1).all()),
    )


def _is_stretched(one: _Spacing, shortest: _Spacing) -> bool:
    """Whether a pattern only spans many years because it takes days for years."""
    if one.span <= max(_STRETCH * shortest.span, _YEAR_DAYS):
        return False
    if one.is_yearly:
        return not one.at_month_edges
    is_fuller = one.filled >= _EVEN or shortest.filled <= _REGULAR * one.filled
    return not (one.in_order or is_fuller)


def _beats(one: _Spacing, other: _Spacing) -> bool:
    """Whether one is clearly better in order or in evenness, and no worse in the other."""
    if one.in_order != other.in_order:
        return one.in_order and one.filled >= _EVEN * other.filled
    is_alone_even = one.filled >= _EVEN and other.filled < _UNEVEN
    is_far_fuller = one.filled >= _REGULAR and other.filled <= _REGULAR * one.filled
    return is_alone_even or is_far_fuller
