"""Draw the holdout."""

import numpy as np


def draw_holdout(usual: np.ndarray, proposed: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """Whether each creator is held out. All have the same chance, and neighbours share it.

    Creators are lined up by their proposed ratio, in steps of √2, and then by size. Every stretch
    of the line holds out its fraction, give or take one: ordered pivotal sampling, from Deville and
    Tillé (1998), "Unequal probability sampling without replacement through a splitting method".
    """
    change = np.log2((proposed / usual).clip(1 / 16, 16)).round(3)
    order = np.lexsort((usual, np.rint(2 * change), np.sign(change))).tolist()
    draws = np.random.default_rng([seed, 5]).random(len(order)).tolist()
    held, waiting, chance = np.zeros(len(order), bool), order[0], fraction
    for entry, draw in zip(order[1:], draws[1:], strict=True):
        joint = chance + fraction
        if joint < 1:  # One of the two drops out, and the other takes its chance.
            waiting, chance = (entry if draw * joint < fraction else waiting), joint
        elif draw * (2 - joint) < 1 - fraction:
            held[waiting], waiting, chance = True, entry, joint - 1
        else:
            held[entry], chance = True, joint - 1
    held[waiting] = draws[0] < chance
    return held
