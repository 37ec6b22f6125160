"""Solve a positive definite system by a blocked Cholesky factorisation.

LAPACK gets small blocks only. On large ones its threads wait for each other by spinning, which
makes a step hundreds of times slower whenever another process is using the cores.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Up to this size LAPACK keeps to one thread, and gets the whole matrix.
_LARGEST_WHOLE = 64
_BLOCK = 16


def solve_positive_definite(
    lower: Float[Array, "size size"], target: Float[Array, " size"]
) -> Float[Array, " size"]:
    """Solve A x = target, given the lower triangle of A.

    With A = UᵀU, this solves Uᵀy = target while it factorises, and then U x = y.
    """
    size = len(target)
    if size <= _LARGEST_WHOLE:
        factor = jax.lax.linalg.cholesky(lower, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), target)

    padding = -size % _BLOCK
    lower = jnp.pad(lower, (0, padding)) + jnp.diag(jnp.arange(size + padding) >= size)
    # The target is one more column of A, so y becomes one more column of U.
    augmented = jnp.concatenate([lower, jnp.pad(target, (0, padding))[None]]).T
    starts = jnp.arange(0, size, _BLOCK)

    def block(array: Array, start: Array, axis: int = 0) -> Array:
        return jax.lax.dynamic_slice_in_dim(array, start, _BLOCK, axis)

    def factorise_rows(upper: Array, start: Array) -> tuple[Array, Array]:
        """Add a block of rows to U. Its diagonal block is kept apart, inverted and transposed."""
        rows = block(augmented, start) - block(upper, start, axis=1).T @ upper
        diagonal = jax.lax.linalg.cholesky(block(rows, start, axis=1).T, symmetrize_input=False)
        inverse = jax.scipy.linalg.solve_triangular(diagonal, jnp.eye(_BLOCK), lower=True)
        is_right_of_diagonal = jnp.arange(rows.shape[1]) >= start + _BLOCK
        rows = jnp.where(is_right_of_diagonal, inverse @ rows, 0.0)
        return jax.lax.dynamic_update_slice_in_dim(upper, rows, start, 0), inverse

    upper, inverses = jax.lax.scan(factorise_rows, jnp.zeros_like(augmented), starts)

    def substitute_back(x: Array, stage: tuple[Array, Array]) -> tuple[Array, None]:
        start, inverse = stage
        found = -(block(upper, start) @ x) @ inverse
        return jax.lax.dynamic_update_slice_in_dim(x, found, start, 0), None

    # The last entry, −1, multiplies the column y.
    unknown = jnp.zeros(size + padding + 1).at[-1].set(-1.0)
    x, _ = jax.lax.scan(substitute_back, unknown, (starts, inverses), reverse=True)
    return x[:size]
