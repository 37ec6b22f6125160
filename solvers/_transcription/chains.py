"""Newton's step for creators who interact only through the price of traffic.

Each creator is a chain: a change u of its shares moves its state by ξ' = carry·ξ + push·u, which
costs stiffness·ξ'²/2, while u itself costs u²/(2·mobility). Given a price for each interval, a
chain is solved by one sweep back and one forward. The prices that keep the shares' sum come from
one dense system in time alone, so the work is linear in the number of creators.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc.solvers._transcription.model import Table

_BLOCK = 16


def newton_step(
    carry: Table, push: Table, stiffness: Table, force: Table, mobility: Table
) -> Table:
    """The change of shares that balances `force` and sums to 0 in each interval."""
    spread = push**2 * mobility

    def look_ahead(later: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        carry, spread, stiffness = row
        ahead = later + stiffness
        return carry**2 * ahead / (1 + ahead * spread), ahead

    def look_back(earlier: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        carry, spread, stiffness = row
        behind = carry**2 * earlier
        return (behind + spread) / (1 + stiffness * (behind + spread)), behind

    zero, rows = jnp.zeros_like(force[0]), (carry, spread, stiffness)
    ahead = jax.lax.scan(look_ahead, zero, rows, reverse=True)[1]
    behind = jax.lax.scan(look_back, zero, rows)[1]
    eased = mobility / (1 + ahead * spread)
    passed = carry / (1 + ahead * spread)
    recoil = eased * push * ahead * carry

    def respond(force: Table) -> Table:
        def back(pull: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            return row[0] * pull - row[1], pull

        def forth(state: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            return row[0] * state + row[1], state

        pull = jax.lax.scan(back, zero, (passed, recoil * force), reverse=True)[1]
        free = eased * (force + push * pull)
        return free - recoil * jax.lax.scan(forth, zero, (passed, push * free))[1]

    reached = mobility / (1 + ahead * (behind + spread))
    own = (reached * (1 + ahead * behind)).sum(1)
    lower = -_couplings(reached * push, passed, recoil)
    # The jitter covers intervals in which no share is free to move.
    system = lower + jnp.diag(jnp.where(own > 0, own * (1 + 1e-11), 1.0))
    factor = jax.lax.linalg.cholesky(system, symmetrize_input=False)
    price = jax.scipy.linalg.cho_solve((factor, True), respond(force).sum(1))
    return respond(force - price[:, None])


def _couplings(sent: Table, passed: Table, felt: Table) -> Float[Array, "intervals intervals"]:
    """Σ over creators of felt[l]·passed[l−1]⋯passed[k+1]·sent[k] at row l and column k < l.

    Between blocks of intervals this is a matrix product, which is far faster than a sweep.
    """
    size = len(sent)
    blocks = -(-size // _BLOCK)

    def by_place(table: Table) -> Array:
        padded = jnp.pad(table, ((0, blocks * _BLOCK - size), (0, 0)))
        return padded.reshape(blocks, _BLOCK, -1).swapaxes(0, 1)

    def within(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (travelling, through), (place, sent, passed, felt) = state, row
        near = (travelling * felt[:, None]).sum(-1)
        here = (jnp.arange(_BLOCK) == place)[:, None]
        travelling = jnp.where(here, sent[:, None], travelling * passed[:, None])
        return (travelling, through * passed), (near, felt * through)

    def between(travelling: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        block, leaving, through, arriving, near = row
        far = jnp.einsum("li,bki->lbk", arriving, travelling)
        here = jnp.arange(blocks) == block
        travelling = jnp.where(here[:, None, None], leaving, travelling * through)
        return travelling, jnp.where(here[:, None], near[:, None], far)

    empty = jnp.zeros((blocks, _BLOCK, sent.shape[1]))
    places = (jnp.arange(_BLOCK), *map(by_place, (sent, passed, felt)))
    (leaving, through), (near, arriving) = jax.lax.scan(within, (empty, empty[:, 0] + 1), places)
    rows = (jnp.arange(blocks), leaving, through, arriving.swapaxes(0, 1), near.swapaxes(0, 1))
    return jax.lax.scan(between, empty, rows)[1].reshape(blocks * _BLOCK, -1)[:size, :size]
