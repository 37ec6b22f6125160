"""The `[calibration]` block of a problem file."""

import dataclasses
from typing import Any

import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._io.files.decode import decode
from jaxalloc._results.calibration import CalibrationRecord, ForecastErrors, PastPlans


def record_to_toml(record: CalibrationRecord) -> dict[str, Any]:
    """The record as plain values. TOML has no null, so what is `None` is left out."""
    return dataclasses.asdict(
        record, dict_factory=lambda items: {key: value for key, value in items if value is not None}
    )


def record_from_toml(block: Any, source: str) -> CalibrationRecord:
    """The record in a file's `[calibration]` block."""
    try:
        record = decode(CalibrationRecord, block, "calibration")
        for field, values in record.draws.log_ratios().items():
            if values.shape[1] not in (1, len(record.draws.names)) or not np.isfinite(values).all():
                raise ValueError(f"calibration.draws.packed.{field} is damaged")
        if len(record.seen_traffic) != len(record.draws.names):
            raise ValueError("calibration.seen_traffic has not one value a creator")
        if record.forecast_errors is not None:
            _check_errors(record.forecast_errors, len(record.draws.names))
        if record.past_plans is not None:
            _check_past_plans(record.past_plans, len(record.draws.names))
    except ValueError as error:
        raise InputError(
            f"{source}: the [calibration] block cannot be read ({error}). Calibrate again, or "
            "delete that block and all below it."
        ) from None
    return record


def _check_errors(errors: ForecastErrors, size: int) -> None:
    terms, ends = errors.variance, (errors.days, errors.low, errors.high)
    is_sound = (
        terms.keys() - {"rate"} == {"per_follower", "per_day", "rounding"}
        and all(len(term) == size and min(term) >= 0 for term in terms.values())
        and len(errors.days) == len(errors.low) == len(errors.high) > 0
        and all(np.isfinite(values).all() for values in (*terms.values(), *ends))
        and (np.diff(errors.days, prepend=0) > 0).all()
    )
    if not is_sound:
        raise ValueError("calibration.forecast_errors is damaged")


def _check_past_plans(past: PastPlans, size: int) -> None:
    has_all_tables = past.cuts > 0 and past.packed.keys() == set(PastPlans.TABLES)
    is_sound = has_all_tables and all(
        table.shape[1] == size and np.isfinite(table).all() and (table >= 0).all()
        for table in past.tables().values()
    )
    if not is_sound:
        raise ValueError("calibration.past_plans is damaged")
