"""The file in which `jaxalloc pace` keeps a `Pacer` between runs."""

import hashlib
import json
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxalloc._errors import InputError
from jaxalloc._io.files.atomic import write_text
from jaxalloc._io.files.pacing_tables import PlannedTraffic
from jaxalloc._io.files.stored_json import read_object
from jaxalloc.solvers._platform.pacing.pacer import Pacer

_FORMAT_VERSION = 1
_KIND = "pacer"
_REMEDY = "Remove it or name another file; pacing then goes on from the views delivered."
# With no log these are unknown, and stored as null.
_MAY_BE_NULL = ("relevance_kept", "score_lost")


def fingerprint(targets: PlannedTraffic, settings: list[Any]) -> str:
    """A digest of the plan and the settings, by which a state is known to be theirs."""
    text = json.dumps([targets.names, targets.traffic.tolist(), settings])
    return hashlib.sha256(text.encode()).hexdigest()


def write_state(path: Path, pacer: Pacer, digest: str) -> None:
    """Store a pacer, whole or not at all."""
    values = {
        key: np.where(np.isnan(leaf), None, np.asarray(leaf)).tolist()  # type: ignore[call-overload]
        for key, leaf in _fields(pacer).items()
    }
    document = {"format_version": _FORMAT_VERSION, "kind": _KIND, "fingerprint": digest}
    write_text(path, json.dumps(document | values, allow_nan=False) + "\n")


def read_state(path: Path, targets: PlannedTraffic, digest: str) -> Pacer | None:
    """The stored pacer, or `None` if it is for another plan or other settings."""
    document = read_object(path, _FORMAT_VERSION, _REMEDY)
    if document.get("kind") != _KIND:
        raise InputError(f"{path}: is not a state of `jaxalloc pace`. Name another file.")
    if document.get("fingerprint") != digest:
        return None
    blank = Pacer(targets, score_scale=1.0)
    leaves = [_field(path, document, key, leaf.shape) for key, leaf in _fields(blank).items()]
    state = jax.tree.unflatten(jax.tree.structure(blank._state), leaves)
    return eqx.tree_at(lambda pacer: pacer._state, blank, state)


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
