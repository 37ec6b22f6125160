"""Inverse optimal control: what is a follower worth to a platform, given what it was seen to do?

κ = fee / discount rate is a follower's worth in views. A synthetic platform plans with a κ that we
do not know, and its traffic is seen with an error. Gauss–Newton steps then fit κ, with the
derivative of the optimal plan that `jax.jacfwd` gives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc import Problem
from jaxalloc.solvers import plan

jax.config.update("jax_enable_x64", True)

TRUE_KAPPA, FIRST_GUESS = 2.0, 0.5
# The standard deviation of the error in the logarithm of each creator's traffic.
ERROR = 0.02
PERIOD = 0.05
WEEKS = 8
STEPS = 5

PLATFORM = Problem(
    capability=[2.2, 2.0, 1.8, 1.5, 1.2],
    capacity=[30, 40, 60, 80, 120],
    followers=[20, 15, 10, 5, 2],
    conversion=1,
    word_of_mouth=2,
    traffic=10,
    fee=1,
    discount_rate=1,
    usual_traffic=[3, 3, 2, 1, 1],
    diminishing_returns=0.6,
    min_ratio=0.25,
)


def log_traffic(kappa: float | Array, followers: Array) -> Array:
    problem = PLATFORM.replace(fee=kappa * PLATFORM.discount_rate, followers=followers)
    return jnp.log(plan(problem, PERIOD).traffic)


def main() -> None:
    random = np.random.default_rng(0)
    weeks = [PLATFORM.followers * growth for growth in np.linspace(1.0, 1.35, WEEKS)]
    seen = np.concatenate([log_traffic(TRUE_KAPPA, followers) for followers in weeks])
    seen += ERROR * random.normal(size=seen.shape)

    def residuals(log_kappa: Array) -> tuple[Array, Array]:
        planned = [log_traffic(jnp.exp(log_kappa), followers) for followers in weeks]
        found = jnp.concatenate(planned) - seen
        return found, found

    print("step  kappa  standard error  typical residual")
    log_kappa = jnp.log(FIRST_GUESS)
    for step in range(STEPS + 1):
        slopes, residual = jax.jacfwd(residuals, has_aux=True)(log_kappa)
        kappa = jnp.exp(log_kappa)
        standard_error = kappa * ERROR / jnp.linalg.norm(slopes)
        print(f"{step:4d}  {kappa:5.3f}  {standard_error:14.3f}  {residual.std():16.3f}")
        log_kappa -= slopes @ residual / (slopes @ slopes)


if __name__ == "__main__":
    main()
