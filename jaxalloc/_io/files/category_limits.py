"""The categories' limits, as problem files and files of rules state them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxalloc._core.errors import InputError, suggestion
from jaxalloc._io.files.toml import check_keys, number, text
from jaxalloc._limits.limits import CATEGORY_LIMITS, NEUTRAL


@dataclass(frozen=True)
class CategoryLimits:
    """The limits at a file's top, by key, and those of some categories, by name and then by key."""

    source: str = ""
    general: Mapping[str, float] = field(default_factory=dict)
    own: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    def for_problem(self, category: Sequence[str] | None) -> dict[str, Any]:
        """The arguments of `Problem`, given each creator's category."""
        if not self.own:
            return dict(self.general)
        names = [] if category is None else sorted(set(category))
        for name in self.own.keys() - set(names):
            raise InputError(
                f"{self.source}: no creator is in the category {name!r:.60}. "
                f"{suggestion(name, names) if names else 'Give each creator its category.'}"
            )
        general = {key: self.general.get(key, NEUTRAL[key]) for key in CATEGORY_LIMITS}
        return {
            key: {name: self.own.get(name, {}).get(key, otherwise) for name in names}
            for key, otherwise in general.items()
        }


def read_category_limits(document: Mapping[str, Any], source: str) -> CategoryLimits:
    """Read the two keys at the top, and the `[[categories]]` blocks."""

    def ratios(block: Mapping[str, Any], place: str) -> dict[str, float]:
        return {key: number(block[key], key, place) for key in CATEGORY_LIMITS if key in block}

    blocks = document.get("categories", [])
    if not isinstance(blocks, list) or not all(isinstance(block, dict) for block in blocks):
        raise InputError(f"{source}: write each category's limits in a [[categories]] block.")
    own = {}
    for position, block in enumerate(blocks, 1):
        place = f"{source}, [[categories]] block {position}"
        check_keys(block, ("name", *CATEGORY_LIMITS), place)
        name = text(block.get("name"), "name", place)
        if name in own:
            raise InputError(f"{place}: {name!r} has a block already. Join the two.")
        own[name] = ratios(block, place)
    return CategoryLimits(source=source, general=ratios(document, source), own=own)
