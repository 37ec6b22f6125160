"""The category of each creator, such as its language, in a form that passes through `jit`."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.checks import as_numbers
from jaxalloc._core.errors import FieldError, suggestion


class Categories(eqx.Module):
    """A sequence of each creator's category.

    Attributes:
        names: the distinct names, sorted.
        codes: each creator's place among them. They are floats, so that `grad` takes a problem.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    codes: Float[Array, " creators"]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, creator: int) -> str:
        return self.names[int(np.asarray(self.codes)[creator])]

    def of(self, entries: Any) -> "Categories":
        """Those of some creators."""
        return Categories(names=self.names, codes=self.codes[entries])

    def tolist(self) -> list[str]:
        """Each creator's category."""
        return [self.names[code] for code in np.asarray(self.codes, int)]


def as_categories(given: Categories | Sequence[str] | str, size: int) -> Categories:
    """Check one name for all creators, or a name each."""
    if not isinstance(given, Categories):
        listed = np.asarray(given, str)
        if listed.ndim > 1:
            raise FieldError("category", f"has shape {listed.shape}; give one name a creator.")
        names, codes = np.unique(
            listed if listed.ndim else listed.repeat(size), return_inverse=True
        )
        with jax.ensure_compile_time_eval():  # The checks read them, under `jit` too.
            given = Categories(names=tuple(names.tolist()), codes=jax.device_put(1.0 * codes))
    if len(given) != size:
        raise FieldError("category", f"has {len(given)} names for {size} creators. Give one each.")
    return given


def category_ratios(field: str, given: Any, categories: Categories, neutral: float) -> Any:
    """A limit as one number, or one for each of the `names`, from those or from a mapping."""
    if isinstance(given, Mapping):
        for name in given.keys() - set(categories.names):
            hint = suggestion(str(name), categories.names)
            raise FieldError(
                field, f"names the category {name!r:.60}, which has no creator. {hint}"
            )
        given = [given.get(name, neutral) for name in categories.names]
    ratios = as_numbers(field, given)
    if ratios.shape not in ((), (len(categories.names),)):
        raise FieldError(field, "must be one number, or a mapping from categories to numbers.")
    return ratios
