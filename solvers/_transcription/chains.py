"""Newton's step for creators who interact only through the price of traffic.

Each creator is a chain: a change u of its shares moves its state by ξ' = carry·ξ + push·u, which
costs curvature·ξ'²/2, while u itself costs diagonal·u²/2. Given a price for each interval, a chain
is solved by a Riccati pass back and one forward. The prices that keep the shares' sum come from one
dense system in time alone, so the work is linear in the number of creators. This is the Schur
complement method: Nocedal and Wright, *Numerical Optimization* (2006), section 16.2.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._flow import PerInterval

_BLOCK = 16


def newton_step(
    carry: PerInterval,
    push: PerInterval,
    curvature: PerInterval,
    residual: PerInterval,
    inverse_diagonal: PerInterval,
) -> PerInterval:
    """The change of shares that balances `residual` and sums to 0 in each interval."""
    spread = push**2 * inverse_diagonal

    def look_ahead(later: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        carry, spread, curvature = row
        # Convex stretches may cancel later curvature but not exceed it, so the step goes uphill.
        ahead = jnp.maximum(later + curvature, 0.0)
        return carry**2 * ahead / (1 + ahead * spread), ahead

    def forth(state: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        return row[0] * state + row[1], state

    zero = jnp.zeros_like(residual[0])
    ahead = jax.lax.scan(look_ahead, zero, (carry, spread, curvature), reverse=True)[1]
    eased = inverse_diagonal / (1 + ahead * spread)
    passed = carry / (1 + ahead * spread)
    gain = eased * push * ahead * carry

    def respond(residual: PerInterval) -> PerInterval:
        pull = jax.lax.scan(forth, zero, (passed, -gain * residual), reverse=True)[1]
        free = eased * (residual + push * pull)
        return free - gain * jax.lax.scan(forth, zero, (passed, push * free))[1]

    slack = jax.lax.scan(forth, zero, (passed**2, push**2 * eased))[1]
    own = (eased + gain**2 * slack).sum(1)
    lower = -_couplings(push * eased - gain * passed * slack, passed, gain)
    # The jitter covers intervals in which no share is free to move.
    system = lower + jnp.diag(jnp.where(own > 0, own * (1 + 1e-11), 1.0))
    price = _solve_positive(system, respond(residual).sum(1))
    return respond(residual - price[:, None])


def _couplings(
    sent: PerInterval, passed: PerInterval, felt: PerInterval
) -> Float[Array, "intervals intervals"]:
    """Σ over creators of felt[l]·passed[l−1]⋯passed[k+1]·sent[k] at row l and column k < l.

    Between blocks of intervals this is a matrix product, which is far faster than a scan.
    """
    size = len(sent)
    blocks = -(-size // _BLOCK)

    def by_place(table: PerInterval) -> Array:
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


def _solve_positive(lower: Float[Array, "size size"], target: Float[Array, " size"]) -> Array:
    """Solve a positive definite system, given its lower triangle, by Cholesky's method.

    LAPACK gets small blocks only. On large ones its threads wait for each other by spinning, which
    made a step hundreds of times slower whenever another process was using the cores.
    """
    size = len(target)
    if size <= 64:
        factor = jax.lax.linalg.cholesky(lower, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), target)
    padding = -size % _BLOCK
    lower = jnp.pad(lower, (0, padding)) + jnp.diag(jnp.arange(size + padding) >= size)
    # As one more row, the target gets its forward substitution along the way.
    columns = jnp.concatenate([lower, jnp.pad(target, (0, padding))[None]]).T
    starts = jnp.arange(0, size, _BLOCK)

    def part(array: Array, start: Array, axis: int = 0) -> Array:
        return jax.lax.dynamic_slice_in_dim(array, start, _BLOCK, axis)

    def eliminate(upper: Array, start: Array) -> tuple[Array, Array]:
        rows = part(columns, start) - part(upper, start, 1).T @ upper
        corner = jax.lax.linalg.cholesky(part(rows, start, 1).T, symmetrize_input=False)
        inverse = jax.scipy.linalg.solve_triangular(corner, jnp.eye(_BLOCK), lower=True)
        rows = jnp.where(jnp.arange(rows.shape[1]) >= start + _BLOCK, inverse @ rows, 0.0)
        return jax.lax.dynamic_update_slice_in_dim(upper, rows, start, 0), inverse

    upper, inverses = jax.lax.scan(eliminate, jnp.zeros_like(columns), starts)

    def substitute(known: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        start, inverse = block
        found = -(part(upper, start) @ known) @ inverse
        return jax.lax.dynamic_update_slice_in_dim(known, found, start, 0), None

    unknown = jnp.zeros(size + padding + 1).at[-1].set(-1.0)
    return jax.lax.scan(substitute, unknown, (starts, inverses), reverse=True)[0][:size]
