"""The file in which `jaxalloc pace` keeps a `Pacer` between runs."""

import hashlib
import json
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._io.atomic import write_text
from jaxalloc._io.files.decode import decode
from jaxalloc._io.files.paced_plan import PlannedTraffic
from jaxalloc._io.files.stored_json import read_object
from jaxalloc.solvers._platform.pacing.hourly import Memory
from jaxalloc.solvers._platform.pacing.pacer import Pacer
from jaxalloc.solvers._platform.pacing.start import width_for

_FORMAT_VERSION = 1
_KIND = "pacer"
_REMEDY = "Remove it or name another file; pacing then goes on from the views delivered."
# With no log these are unknown, and stored as null.
_MAY_BE_NULL = ("relevance_kept", "score_lost")
# A state that was stored before pacers counted usual views lacks these, and begins them anew.
_MAY_BE_ABSENT = ("usual", "variance")


def fingerprint(targets: PlannedTraffic, settings: list[Any]) -> str:
    """A digest of the plan and the settings, by which a state is known to be theirs."""
    text = json.dumps([targets.creators.names, targets.traffic.tolist(), settings])
    return hashlib.sha256(text.encode()).hexdigest()


def write_state(
    path: Path, pacer: Pacer, memory: Memory, targets: PlannedTraffic, digest: str
) -> None:
    """Store a pacer, whole or not at all."""
    values = {
        key: np.where(np.isnan(leaf), None, np.asarray(leaf)).tolist()  # type: ignore[call-overload]
        for key, leaf in _fields(pacer).items()
    }
    document = {"format_version": _FORMAT_VERSION, "kind": _KIND, "fingerprint": digest}
    document |= {"period": targets.period, "seen": memory.seen, "last_period": memory.last_period}
    write_text(path, json.dumps(document | values, allow_nan=False) + "\n")


def read_state(
    path: Path, targets: PlannedTraffic, digest: str, score_scale: float | None
) -> tuple[Pacer | None, Memory]:
    """The stored pacer, or `None` if it is for another plan, period or settings."""
    document = read_object(path, _FORMAT_VERSION, _REMEDY)
    if document.get("kind") != _KIND:
        raise InputError(f"{path}: is not a state of `jaxalloc pace`. Name another file.")
    try:
        memory = decode(Memory, {"seen": [], "last_period": 0.0} | document, "the state")
        period = decode(tuple[float, ...] | None, document.get("period"), "period")
        counted = float(sum(decode(tuple[float, ...], document.get("delivered", []), "delivered")))
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: {error}. {_REMEDY}") from None
    is_of_this_period = period is not None and period == targets.period
    if document.get("fingerprint") != digest or (period is not None and not is_of_this_period):
        # The counts go on if a plan is revised within its period.
        if is_of_this_period:
            return None, Memory()
        return None, Memory(last_period=counted or memory.last_period)
    blank = Pacer(targets, score_scale=1.0)
    if "first" not in document:
        prices, widths = (
            _field(path, document, key, (len(blank.names),)) for key in ("prices", "widths")
        )
        document |= {"first": prices, "log_ratio": prices / widths}
    leaves = [
        leaf
        if key in _MAY_BE_ABSENT and key not in document
        else _field(path, document, key, leaf.shape)
        for key, leaf in _fields(blank).items()
    ]
    state = jax.tree.unflatten(jax.tree.structure(blank._state), leaves)
    widths = state.response.widths
    if score_scale is not None and not np.allclose(widths, width_for(score_scale), atol=0):
        return None, Memory()
    return eqx.tree_at(lambda pacer: pacer._state, blank, state), memory


def _fields(pacer: Pacer) -> dict[str, jax.Array]:
    """Each array by the name of its field."""
    return {keys[-1].name: leaf for keys, leaf in jax.tree.leaves_with_path(pacer._state)}


def _field(path: Path, document: dict[str, Any], key: str, shape: tuple[int, ...]) -> jax.Array:
    damaged = InputError(f"{path}: {key} is missing or damaged. {_REMEDY}")
    try:
        values = np.asarray(document[key], float)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise damaged from None
    if values.shape != shape or not (key in _MAY_BE_NULL or np.isfinite(values).all()):
        raise damaged
    return jax.device_put(values)
