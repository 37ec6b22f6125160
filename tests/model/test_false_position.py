import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxalloc._core.false_position import last_positive

LOW, HIGH = 1e-120, 20.0


def excess(level, jumps, heights, target):
    return (heights * (level <= jumps)).sum() - jnp.log(level) - target


@jax.jit
def search(jumps, heights, target, told):
    def function(level):
        return excess(level, jumps, heights, target)

    bracket = last_positive(function, jnp.array(LOW), jnp.array(HIGH), told * jumps)
    return bracket, jax.lax.map(function, jnp.stack(bracket))


@given(st.integers(0, 10**6), st.floats(-2, 60), st.booleans())
def test_the_sign_changes_between_adjacent_floats_told_of_the_jumps_or_not(seed, target, told):
    jumps, heights = np.random.default_rng(seed).uniform(0, [[10], [2]], (2, 30))
    (below, above), values = search(jumps, heights, target, told)
    assert above == np.nextafter(below, np.inf)
    assert values[0] > 0 >= values[1]


def test_a_target_inside_a_jump_ends_on_it_and_one_out_of_reach_at_the_low_end():
    jumps, heights = np.linspace(1, 10, 30), np.ones(30)
    inside = excess(jumps[7], jumps, heights, 0.5)
    assert search(jumps, heights, inside, True)[0][0] == jumps[7]
    assert search(jumps, heights, 1e4, True)[0][0] == LOW
