"""Newton's step for creators who interact only through the price of traffic.

The step u, one change of share for each interval k and creator, solves the quadratic programme

    minimise    Σ over k and creators of   ½ R_k u_k² + ½ q_k x_{k+1}² − g_k u_k
    subject to  x_{k+1} = a_k x_k + b_k u_k,   x_0 = 0,   Σ over creators of u_k = 0,

where x is the change in a creator's exposure, g is the gradient of the objective that we maximise,
and R > 0 is the curvature in the share itself, mostly the barrier's. But for the last constraint,
each creator is a *chain*: a scalar linear-quadratic regulator, whose answer u = M g is linear in g.
Its matrix M, of intervals by intervals, is never stored.

With a price p_k on that constraint, the steps are:

1. Factorise every chain by the Riccati recursion.
2. Form the Schur complement Σ M, a dense matrix in time alone.
3. Solve (Σ M) p = Σ M g by Cholesky's method, and return u = M (g − p).

The work is linear in the number of creators. For the Schur complement method, see Nocedal and
Wright, *Numerical Optimization*, second edition (2006), chapter 16.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._creators.flow import PerInterval
from jaxalloc.solvers._transcription.creators.cholesky import solve_positive_definite

# Intervals in a block of `_below_diagonal`: enough for a matrix product to pay, and few to scan.
_BLOCK = 16
# The diagonal is raised by this fraction, so that rounding leaves the matrix positive definite.
_JITTER = 1e-11


class Chains(NamedTuple):
    """The coefficients of the programme that come from the model.

    Attributes:
        a: the part of a change in exposure that lasts through the interval.
        b: the exposure that a unit of share has added by the interval's end.
        q: the objective's concavity in the exposure at that end.
        r: its concavity in the share itself, which is one part of R.
    """

    a: PerInterval
    b: PerInterval
    q: PerInterval
    r: PerInterval


class _Factors(NamedTuple):
    """The results of the Riccati recursion.

    Attributes:
        inverse_hessian: 1/H_k, where H_k = R_k + b_k² S_k is the curvature in u_k.
        feedback: K_k = a_k b_k S_k / H_k; the best u_k falls by K_k x_k.
        closed_loop: c_k = a_k − b_k K_k, the part of x_k that lasts under that feedback.
    """

    inverse_hessian: PerInterval
    feedback: PerInterval
    closed_loop: PerInterval


def newton_step(chains: Chains, gradient: PerInterval, inverse_added: PerInterval) -> PerInterval:
    """Solve the programme, with R = `chains.r` + a diagonal that the caller adds.

    That diagonal is given by its inverse, which is 0 for a share that must not move.
    """
    inverse_r = inverse_added / (1 + chains.r * inverse_added)
    factors = _factorise(chains, inverse_r)
    unpriced = _respond(chains, factors, gradient)
    price = solve_positive_definite(_schur_complement(chains, factors), unpriced.sum(1))
    return _respond(chains, factors, gradient - price[:, None])


def _factorise(chains: Chains, inverse_r: PerInterval) -> _Factors:
    """Run the Riccati recursion backwards, with ½ P_k x_k² as the cost to go.

    S_k = max(P_{k+1} + q_k, 0)
    P_k = a_k² S_k / (1 + S_k b_k² / R_k)
    """
    a, b, q, _ = chains
    b_squared_over_r = b**2 * inverse_r

    def backward(p_next: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        a_k, b_squared_over_r_k, q_k = stage
        # A convex stretch may cancel later concavity but not exceed it, so the step goes uphill.
        s_k = jnp.maximum(p_next + q_k, 0.0)
        p_k = a_k**2 * s_k / (1 + s_k * b_squared_over_r_k)
        return p_k, s_k

    _, s = jax.lax.scan(backward, jnp.zeros_like(a[0]), (a, b_squared_over_r, q), reverse=True)
    h_over_r = 1 + s * b_squared_over_r
    inverse_hessian = inverse_r / h_over_r
    return _Factors(
        inverse_hessian=inverse_hessian,
        feedback=inverse_hessian * b * s * a,
        closed_loop=a / h_over_r,
    )


def _respond(chains: Chains, factors: _Factors, gradient: PerInterval) -> PerInterval:
    """Compute u = M g for every chain, where v_k is the worth of a unit of x_k.

    backwards:  v_k = c_k v_{k+1} − K_k g_k
                d_k = (g_k + b_k v_{k+1}) / H_k
    forwards:   u_k = d_k − K_k x_k
                x_{k+1} = c_k x_k + b_k d_k
    """
    inverse_hessian, feedback, closed_loop = factors
    v_next = _linear_recursion(closed_loop, -feedback * gradient, reverse=True)
    feedforward = inverse_hessian * (gradient + chains.b * v_next)
    x = _linear_recursion(closed_loop, chains.b * feedforward)
    return feedforward - feedback * x


def _schur_complement(chains: Chains, factors: _Factors) -> Float[Array, "intervals intervals"]:
    """The lower triangle of Σ M, the sum over creators.

    Let W_k be the change of x_k per unit of v_k, through the earlier shares. Putting the recursions
    of `_respond` together gives, with W_0 = 0 and for l > k,

        W_{k+1} = c_k² W_k + b_k² / H_k
        M_kk = 1/H_k + K_k² W_k
        M_lk = −K_l · c_{l−1} ⋯ c_{k+1} · (b_k / H_k − K_k c_k W_k)
    """
    inverse_hessian, feedback, closed_loop = factors
    w = _linear_recursion(closed_loop**2, chains.b**2 * inverse_hessian)
    diagonal = (inverse_hessian + feedback**2 * w).sum(1)
    # An interval in which no share is free to move has no price. It gets a row of the identity.
    diagonal = jnp.where(diagonal > 0, diagonal * (1 + _JITTER), 1.0)
    source = chains.b * inverse_hessian - feedback * closed_loop * w
    return -_below_diagonal(feedback, closed_loop, source) + jnp.diag(diagonal)


def _linear_recursion(factor: PerInterval, term: PerInterval, reverse: bool = False) -> PerInterval:
    """Run y ← factor_k · y + term_k from y = 0, and return y as it enters each interval."""

    def advance(y: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        factor_k, term_k = stage
        return factor_k * y + term_k, y

    _, entering = jax.lax.scan(advance, jnp.zeros_like(term[0]), (factor, term), reverse=reverse)
    return entering


def _below_diagonal(
    weight: PerInterval, factor: PerInterval, source: PerInterval
) -> Float[Array, "intervals intervals"]:
    """Σ over creators of weight_l · factor_{l−1} ⋯ factor_{k+1} · source_k, at row l > column k.

    One scan runs through the places within all blocks of intervals at once. A second runs through
    the blocks, and finds the entries between two blocks by a matrix product, which is far faster.
    """
    size, creators = source.shape
    blocks = -(-size // _BLOCK)

    def by_place(table: PerInterval) -> Float[Array, "places blocks creators"]:
        padded = jnp.pad(table, ((0, blocks * _BLOCK - size), (0, 0)))
        return padded.reshape(blocks, _BLOCK, creators).swapaxes(0, 1)

    def within_blocks(carry: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[tuple, tuple]:
        # `carried` holds the block's earlier sources, each times the factors since.
        carried, product = carry
        place, source_l, factor_l, weight_l = stage
        own_block_row = (carried * weight_l[:, None]).sum(-1)
        weight_at_block_start = weight_l * product
        is_here = (jnp.arange(_BLOCK) == place)[:, None]
        carried = jnp.where(is_here, source_l[:, None], carried * factor_l[:, None])
        return (carried, product * factor_l), (own_block_row, weight_at_block_start)

    def between_blocks(carried: Array, stage: tuple[Array, ...]) -> tuple[Array, Array]:
        # `carried` holds the sources of all earlier blocks, as they reach this block's start.
        block, own_sources, own_product, own_weights, own_entries = stage
        earlier_entries = jnp.einsum("li,bki->lbk", own_weights, carried)
        is_here = jnp.arange(blocks) == block
        carried = jnp.where(is_here[:, None, None], own_sources, carried * own_product)
        return carried, jnp.where(is_here[:, None], own_entries[:, None], earlier_entries)

    no_sources = jnp.zeros((blocks, _BLOCK, creators))
    places = (jnp.arange(_BLOCK), by_place(source), by_place(factor), by_place(weight))
    (sources_at_end, products), (entries, weights_at_start) = jax.lax.scan(
        within_blocks, (no_sources, jnp.ones((blocks, creators))), places
    )
    stages = (
        jnp.arange(blocks),
        sources_at_end,
        products,
        weights_at_start.swapaxes(0, 1),
        entries.swapaxes(0, 1),
    )
    _, rows = jax.lax.scan(between_blocks, no_sources, stages)
    return rows.reshape(blocks * _BLOCK, -1)[:size, :size]
