"""When followers per view wander, what does a trained policy earn beside two simpler ones?

Each creator's followers per view are multiplied by e^z, where z drifts back to 0 and is shaken by
noise (an Ornstein–Uhlenbeck process). Every policy sees z. The platform is synthetic.

- The follower-growth rule serves the highest ρ(1 + κ · followers per view), with κ tuned.
- Solving afresh makes the optimal plan at each time step, as if today's z would last for ever.
- The trained policy is a small network, which can learn that luck does not last.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxalloc import ControlProblem, Problem, simulate
from jaxalloc.solvers import plan, search

jax.config.update("jax_enable_x64", True)

CALM = Problem(
    capability=[2.0, 1.8, 1.5],
    capacity=[10.0, 12.0, 20.0],
    followers=[3.0, 1.0, 0.0],
    conversion=0.25,
    word_of_mouth=5.0,
    traffic=10.0,
    fee=2.0,
    discount_rate=1.0,
)
# z has this standard deviation in the long run, and forgets its past at this rate.
SPREAD, REVERSION = 0.7, 2.0
TIME_STEPS = 64
# A period of the plan is about as long as the time steps that matter most.
PERIOD = 0.03
KAPPAS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
SHARPNESS = 10.0


def followers_per_view(state: Array) -> Array:
    followers, luck = jnp.split(state, 2)
    # A long time step may overshoot the capacity.
    filled = jnp.clip(followers / CALM.capacity, 0, 1)
    appeal = CALM.conversion * CALM.capability + CALM.word_of_mouth * filled
    return jnp.exp(luck) * appeal * (1 - filled)


def dynamics(time: Array, state: Array, shares: Array, _: None) -> Array:
    _, luck = jnp.split(state, 2)
    return jnp.concatenate([CALM.traffic * shares * followers_per_view(state), -REVERSION * luck])


def diffusion(time: Array, state: Array, shares: Array, _: None) -> Array:
    shocks = SPREAD * np.sqrt(2 * REVERSION) * jnp.eye(CALM.size)
    return jnp.concatenate([jnp.zeros_like(shocks), shocks])


def reward(time: Array, state: Array, shares: Array, _: None) -> Array:
    followers, _ = jnp.split(state, 2)
    return CALM.capability @ (CALM.traffic * shares + CALM.fee * followers)


PLATFORM = ControlProblem(
    dynamics=dynamics,
    diffusion=diffusion,
    reward=reward,
    initial_state=jnp.concatenate([CALM.followers, jnp.zeros(CALM.size)]),
    controls=CALM.size,
    discount_rate=CALM.discount_rate,
)


def follower_growth(kappa: Array, time: Array, state: Array, problem: ControlProblem) -> Array:
    score = CALM.capability * (1 + kappa * followers_per_view(state))
    return jax.nn.one_hot(jnp.argmax(score), CALM.size)


def solving_afresh(time: Array, state: Array, problem: ControlProblem) -> Array:
    followers, luck = jnp.split(state, 2)
    today = CALM.replace(
        followers=jnp.clip(followers, 0, CALM.capacity),
        conversion=CALM.conversion * jnp.exp(luck),
        word_of_mouth=CALM.word_of_mouth * jnp.exp(luck),
    )
    return plan(today, PERIOD, throw=False).share


class Network(eqx.Module):
    """The follower-growth score, with a learnt factor on each creator's growth."""

    layers: eqx.nn.MLP

    def __call__(self, time: Array, state: Array, problem: ControlProblem) -> Array:
        followers, luck = jnp.split(state, 2)
        features = jnp.column_stack([4 * followers / CALM.capacity - 2, luck, jnp.eye(CALM.size)])
        growth = jnp.exp(jax.vmap(self.layers)(features)) * followers_per_view(state)
        return jax.nn.softmax(SHARPNESS * jnp.log(CALM.capability * (1 + CALM.fee * growth)))


def npvs(policy: Callable, keys: Array, paths: int) -> np.ndarray:
    """The mean NPV for each key. One key gives every policy the same noise."""
    run = partial(simulate, PLATFORM, policy, paths=paths, time_steps=TIME_STEPS, times=[])
    return np.array([run(key=key).npv for key in keys])


def main(steps: int = 300, paths: int = 256) -> None:
    weights_key, training_key, tuning_key, scoring_key = jax.random.split(jax.random.key(0), 4)
    rules = [Partial(follower_growth, jnp.asarray(kappa)) for kappa in KAPPAS]
    tuned = max(rules, key=lambda rule: npvs(rule, jax.random.split(tuning_key, 8), paths).mean())
    layers = eqx.nn.MLP(2 + CALM.size, "scalar", 8, 1, jnp.tanh, key=weights_key)
    trained = search(PLATFORM, Network(layers), key=training_key, steps=steps, paths=64).policy

    keys = jax.random.split(scoring_key, 8)
    of_rule = npvs(tuned, keys, paths)
    print("policy              NPV  over the rule  standard error")
    for name, earned in (
        ("follower-growth", of_rule),
        ("solving-afresh", npvs(solving_afresh, keys, paths)),
        ("trained", npvs(trained, keys, paths)),
    ):
        lead = earned - of_rule
        error = lead.std(ddof=1) / np.sqrt(len(keys))
        print(f"{name:15s}  {earned.mean():6.2f}  {lead.mean():13.2f}  {error:14.2f}")


if __name__ == "__main__":
    main()
