"""Draw the holdout, so that the two groups are balanced and every creator has the same chance.

Creators are lined up by their proposed change and then by size. Each in turn meets the one
undecided creator before it, and one of the two is decided. So every stretch of the line holds out
its fraction, give or take one.

This is ordered pivotal sampling: Deville and Tillé (1998), "Unequal probability sampling without
replacement through a splitting method", Biometrika 85.
"""

import numpy as np

# Proposed ratios are grouped in steps of √2, up to this factor either way.
_GROUPS_A_DOUBLING = 2
_WIDEST_RATIO = 16
# A solver's error in the log of a ratio must not decide a creator's place in the line.
_DECIMALS = 3
# Keeps the draw independent of other uses of the same seed.
_STREAM = 5


def draw_holdout(usual: np.ndarray, proposed: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """Whether each creator is held out, given its usual and its proposed traffic."""
    ratio = (proposed / usual).clip(1 / _WIDEST_RATIO, _WIDEST_RATIO)
    doublings = np.log2(ratio).round(_DECIMALS)
    group = np.rint(_GROUPS_A_DOUBLING * doublings)
    line = np.lexsort((usual, group, np.sign(doublings))).tolist()
    uniforms = np.random.default_rng([seed, _STREAM]).random(len(line)).tolist()

    is_held = np.zeros(len(line), bool)
    undecided, chance = line[0], fraction
    for creator, uniform in zip(line[1:], uniforms[1:], strict=True):
        total = chance + fraction
        if total < 1:
            # One of the two is planned, and the other carries both chances on.
            if uniform * total < fraction:
                undecided = creator
            chance = total
        else:
            # One of the two is held out, and the other carries the excess on.
            if uniform * (2 - total) < 1 - fraction:
                is_held[undecided] = True
                undecided = creator
            else:
                is_held[creator] = True
            chance = total - 1
    is_held[undecided] = uniforms[0] < chance
    return is_held
