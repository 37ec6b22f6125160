"""Policies on disk."""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import case
from numpy.testing import assert_allclose

from jaxalloc import (
    FollowerBase,
    FollowerGrowth,
    InputError,
    LinearSchedule,
    Myopic,
    NeuralPolicy,
    Schedule,
    load_policy,
    save_policy,
)

SAMPLES = Path(__file__).parents[1] / "samples"
PLAIN = {
    "follower_base": FollowerBase(-0.1 / 3),
    "follower_growth": FollowerGrowth(2 / 3),
    "schedule": Schedule([0, 0.15], [[1, 0], [1 / 3, 2 / 3]]),
    "linear_schedule": LinearSchedule(
        times=jnp.array([0, 0.5]),
        shares=jnp.array([[-0.5], [0.1]]),
        ends=jnp.array([[0.1], [0.25]]),
        horizon=jnp.asarray(2.0, float),
    ),
}


@pytest.mark.parametrize("kind", PLAIN)
def test_stored_sample_opens_and_is_what_is_written_today(kind, tmp_path):
    sample = SAMPLES / f"policy_{kind}_v1.json"
    assert eqx.tree_equal(load_policy(sample), PLAIN[kind])
    save_policy(PLAIN[kind], tmp_path / "policy.json")
    assert (tmp_path / "policy.json").read_text() == sample.read_text()


def test_stored_network_still_decides_the_same(tmp_path):
    sample = SAMPLES / "policy_neural_v1.json"
    policy = load_policy(sample)
    assert type(policy) is NeuralPolicy
    shares = jax.jit(lambda problem: policy(0.0, problem.followers, problem))(case())
    assert_allclose(shares, [0.882854080676, 0.117145919324], rtol=1e-9)
    save_policy(policy, tmp_path / "policy.json")
    assert (tmp_path / "policy.json").read_text() == sample.read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a whole policy file"),
        ("[]", "not a whole policy file"),
        ('{"format_version": 1, "policy": "other"}', "not a whole policy file"),
        ('{"format_version": 2}', "too new"),
        ('{"format_version": 1, "policy": "follower_growth", "kappa": -1}', "kappa is -1"),
        ('{"format_version": 1, "policy": "schedule", "times": [0], "shares": [[NaN]]}', "NaN"),
    ],
)
def test_damaged_file_is_refused_by_name(text, message, tmp_path):
    (tmp_path / "policy.json").write_text(text)
    with pytest.raises(InputError, match=f"policy.json: .*{message}"):
        load_policy(tmp_path / "policy.json")


@pytest.mark.parametrize("change", [{"ends": [[0.1]]}, {"horizon": 0.5}, {"times": [0.5, 0]}])
def test_linear_schedule_whose_parts_do_not_fit_is_refused(change, tmp_path):
    record = json.loads((SAMPLES / "policy_linear_schedule_v1.json").read_text())
    (tmp_path / "policy.json").write_text(json.dumps(record | change))
    with pytest.raises(InputError, match=f"policy.json: .*{next(iter(change))}"):
        load_policy(tmp_path / "policy.json")


def test_network_whose_layers_do_not_fit_is_refused(tmp_path):
    record = json.loads((SAMPLES / "policy_neural_v1.json").read_text())
    record["layers"][0]["weight"].pop()
    (tmp_path / "policy.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match="do not fit together"):
        load_policy(tmp_path / "policy.json")


def test_what_cannot_be_stored_leaves_no_file(tmp_path):
    path = tmp_path / "policy.json"
    with pytest.raises(InputError, match="Myopic has no file format"):
        save_policy(Myopic(), path)
    with pytest.raises(InputError, match="NaN"):
        save_policy(Schedule([0], [[np.nan, 1]]), path)
    with pytest.raises(InputError, match="cannot be read"):
        load_policy(path)
