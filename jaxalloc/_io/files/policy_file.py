"""Store a policy as JSON: plain numbers, and nothing that runs when it is opened."""

import json
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxalloc._core.checks import require_float64
from jaxalloc._core.errors import InputError
from jaxalloc._creators.policy import Policy
from jaxalloc._io.atomic import write_text
from jaxalloc._policies.neural import NeuralPolicy, network_of
from jaxalloc._policies.schedule import LinearSchedule, Schedule
from jaxalloc._policies.scores import FollowerBase, FollowerGrowth

_FORMAT_VERSION = 1
_PLAIN: dict[str, tuple[type[Policy], tuple[str, ...]]] = {
    "follower_base": (FollowerBase, ("weight",)),
    "follower_growth": (FollowerGrowth, ("kappa",)),
    "schedule": (Schedule, ("times", "shares")),
    "linear_schedule": (LinearSchedule, ("times", "shares", "ends", "horizon")),
}


def save_policy(policy: Policy, path: str | os.PathLike[str]) -> None:
    """Write a policy to the last digit.

    It may be a `NeuralPolicy`, `FollowerBase`, `FollowerGrowth`, `Schedule` or `LinearSchedule`.
    """
    record = {"format_version": _FORMAT_VERSION} | _describe(policy)
    try:
        text = json.dumps(record, allow_nan=False)
    except ValueError:
        raise InputError(f"{path}: not written, as the policy holds NaN or infinity.") from None
    write_text(path, text + "\n")


def load_policy(path: str | os.PathLike[str]) -> Policy:
    """Read a policy that `save_policy` wrote."""
    require_float64()
    try:
        record = json.loads(Path(path).read_bytes())
        if record["format_version"] > _FORMAT_VERSION:
            raise InputError(f"format {record['format_version']} is too new. Upgrade jaxalloc.")
        policy = _build(record)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(policy)):
            raise InputError("it holds NaN or infinity. Save the policy again.")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{path}: is not a whole policy file ({type(error).__name__}: {error}). "
            "Write it again with save_policy."
        ) from None
    return policy


def _describe(policy: Policy) -> dict[str, Any]:
    if type(policy) is NeuralPolicy:
        layers = [
            {"weight": layer.weight.tolist(), "bias": np.asarray(layer.bias).tolist()}
            for layer in policy.network.layers
        ]
        kind = "neural" if policy.network.out_size == "scalar" else "neural_control"
        return {"policy": kind, "sharpness": policy.sharpness, "layers": layers}
    for kind, (known, fields) in _PLAIN.items():
        if type(policy) is known:
            values = {field: np.asarray(getattr(policy, field)).tolist() for field in fields}
            return {"policy": kind} | values
    raise InputError(
        f"A {type(policy).__name__} has no file format. For a policy of your own, use "
        "equinox.tree_serialise_leaves."
    )


def _build(record: dict[str, Any]) -> Policy:
    if record["policy"] == "linear_schedule":
        return _linear_schedule(record)
    if record["policy"] not in ("neural", "neural_control"):
        known, fields = _PLAIN[record["policy"]]
        return known(**{field: record[field] for field in fields})
    layers = record["layers"]
    blank = NeuralPolicy(
        jax.random.key(0),
        width=len(layers[0]["bias"]),
        depth=len(layers) - 1,
        sharpness=record["sharpness"],
    )
    if record["policy"] == "neural_control":
        sizes = (len(layers[0]["weight"][0]), len(layers[-1]["bias"]), len(layers[0]["bias"]))
        network = network_of(*sizes, len(layers) - 1, jax.random.key(0))
        blank = eqx.tree_at(lambda policy: policy.network, blank, network)
    slots, structure = jax.tree.flatten(blank)
    stored = [jnp.asarray(layer[part], float) for layer in layers for part in ("weight", "bias")]
    if [leaf.shape for leaf in stored] != [slot.shape for slot in slots]:
        raise ValueError("the layers do not fit together")
    return jax.tree.unflatten(structure, stored)


def _linear_schedule(record: dict[str, Any]) -> LinearSchedule:
    """The class checks nothing, since only solvers build it; a file may have been edited."""
    starts = Schedule(record["times"], record["shares"])
    ends = jnp.asarray(record["ends"], float)
    horizon = jnp.asarray(record["horizon"], float)
    if ends.shape != starts.shares.shape:
        raise ValueError("ends and shares differ in shape")
    if horizon.ndim or not horizon > starts.times[-1]:
        raise ValueError("horizon is not one number after the last time")
    return LinearSchedule(times=starts.times, shares=starts.shares, ends=ends, horizon=horizon)
