"""Intervals, and the words for what the data could not tell."""

from collections.abc import Sequence

import numpy as np

from jaxalloc._results.calibration import Estimate

_MOST_LISTED = 15
_CAUSES = {
    "conversion": "too little growth is seen from near zero followers",
    "word_of_mouth": "followers per view are not seen to rise with followers",
    "capacity": "growth is not seen to level off",
    "churn": "no loss of followers stands out from the noise",
}


def interval(value: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The central 95 % of the draws, stretched if need be to hold the estimate."""
    # This quantile rule is the one whose coverage is right for few draws.
    low, high = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    return np.minimum(low, value), np.maximum(high, value)


def estimate(value: float, draws: np.ndarray, basis: str = "fitted") -> Estimate:
    """One number with its interval."""
    low, high = interval(np.asarray(value), np.ravel(draws))
    return Estimate(value=float(value), low=float(low), high=float(high), basis=basis)


def caveats(basis: dict[str, np.ndarray], names: Sequence[str]) -> list[str]:
    """A sentence for each parameter that some creators' own rows do not settle."""
    remedies = {
        "borrowed": "It is borrowed from the other creators.",
        "undetermined": "The value given is a placeholder: read its interval.",
    }
    return [
        f"The data cannot tell the {name.replace('_', ' ')} of {some(names, basis[name] == kind)}: "
        f"{cause}. {remedy}"
        for name, cause in _CAUSES.items()
        for kind, remedy in remedies.items()
        if name in basis and (basis[name] == kind).any()
    ]


def some(names: Sequence[str], chosen: np.ndarray) -> str:
    """Some creators, in a few words."""
    numbers = np.flatnonzero(chosen).tolist()
    if len(numbers) <= 2:
        return " and ".join(repr(names[number]) for number in numbers)
    if len(numbers) == len(names):
        return f"all {len(names):,} creators"
    return f"{len(numbers):,} of {len(names):,} creators, such as {names[numbers[0]]!r}"


def listed(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    """The first names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def tally(basis: np.ndarray) -> str:
    """One word if all creators have the same basis, and otherwise how many have each."""
    kinds, counts = np.unique(basis, return_counts=True)
    if len(kinds) == 1:
        return str(kinds[0])
    most_first = sorted(zip(counts, kinds, strict=True), reverse=True)
    return ", ".join(f"{kind} for {count:,}" for count, kind in most_first)
