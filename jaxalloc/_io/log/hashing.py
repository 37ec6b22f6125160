"""Hashes of keys that stay the same on every machine and in every release, unlike polars' own."""

import numpy as np
import polars as pl

# SplitMix64's constants: Steele, Lea and Flood, "Fast splittable pseudorandom number generators".
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))
_LAST_SHIFT = 31
# Of a longer key, only so many bytes at each end count.
_BYTES_AT_AN_END = 64


def mixed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """One 64-bit hash of each pair of whole numbers."""
    state: np.ndarray = (first.astype(np.uint64) + _INCREMENT) * _INCREMENT ^ second.astype(
        np.uint64
    )
    for shift, factor in _ROUNDS:
        state ^= state >> np.uint64(shift)
        state *= factor
    return state ^ (state >> np.uint64(_LAST_SHIFT))


def hashed(keys: pl.Series) -> np.ndarray:
    """A 64-bit hash of each text."""
    ends = keys.str.head(_BYTES_AT_AN_END) + keys.str.slice(_BYTES_AT_AN_END).str.tail(
        _BYTES_AT_AN_END
    )
    data = np.array(ends.cast(pl.Binary).to_list(), bytes)
    word_count = -(-data.itemsize // 8)
    words = data.astype(f"S{8 * word_count}").view("<u8").reshape(len(data), word_count)
    state = np.zeros(len(data), np.uint64)
    for word in words.T:
        # Padding must not count, or a key's hash would depend on the longest key beside it.
        state = np.where(word > 0, mixed(state, word), state)
    return state
