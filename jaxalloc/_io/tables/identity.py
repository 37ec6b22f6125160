"""Who a creator is: its id where it has one, and else its name, however a table spells it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np
import polars as pl

Texts = Sequence[str | None] | pl.Series


def visible(name: pl.Expr) -> pl.Expr:
    """A name with plain single spaces. Joiners stay, since emoji and Persian need them."""
    shown = name.str.replace_all(r"[\p{Cf}--[\u200c\u200d]]", "").str.replace_all(r"\s+", " ")
    return shown.str.strip_chars(" \u200c\u200d")


def comparable(name: pl.Expr) -> pl.Expr:
    """The same for names that look the same."""
    return visible(name.str.replace_all(r"[\p{Cf}\ufe0e\ufe0f]", "").str.normalize("NFKC"))


def caseless(name: pl.Expr) -> pl.Expr:
    """The same for names that differ at most in case."""
    return comparable(name).str.to_lowercase()


@dataclass(frozen=True)
class Directory:
    """Some creators, numbered from 0, and all that they are known by.

    Attributes:
        names: each one's present name.
        ids: each one's id or `None`; empty if nobody has one.
        former: names that they had before, each with its creator's number.
    """

    names: tuple[str, ...]
    ids: tuple[str | None, ...] = ()
    former: tuple[tuple[str, int], ...] = ()

    def __len__(self) -> int:
        return len(self.names)

    def of(self, creators: Iterable[int]) -> "Directory":
        """The directory of some creators, numbered anew."""
        number = {old: new for new, old in enumerate(creators)}
        return Directory(
            names=tuple(self.names[old] for old in number),
            ids=self.ids and tuple(self.ids[old] for old in number),
            former=tuple((name, number[old]) for name, old in self.former if old in number),
        )

    def with_former(self, names: Iterable[tuple[str, int]]) -> "Directory":
        """The directory with more former names."""
        new = ((name, creator) for name, creator in names if name != self.names[creator])
        return replace(self, former=tuple(dict.fromkeys([*self.former, *new])))

    def with_others(self, names: Sequence[str]) -> "Directory":
        """The directory with more creators at its end, who have no id."""
        ids = self.ids and (*self.ids, *[None] * len(names))
        return replace(self, names=(*self.names, *names), ids=ids)

    def find(self, names: Texts, ids: Texts | None = None) -> np.ndarray:
        """The number of the creator whom each row means, or −1. A name may be an id too."""
        if ids is None or not len(ids):
            return self._by_any(names)
        ids = pl.Series(ids, dtype=pl.String)
        by_id = self._by_any(ids)
        if (by_id >= 0).all():
            return by_id
        by_name = self._by_any(names)
        if not self.ids or (by_id < 0).all():
            return np.where(by_id >= 0, by_id, by_name)
        # Two ids that differ are two creators, whatever their names.
        has_id = pl.Series(self.ids, dtype=pl.String).is_not_null().to_numpy()
        is_another = ids.is_not_null().to_numpy() & has_id[by_name]
        return np.where(by_id >= 0, by_id, np.where(is_another, -1, by_name))

    @cached_property
    def _exact(self) -> dict[str, int]:
        """Whom each text means: an id before a name before a former name, if only one has it."""
        found: dict[str, int] = {}
        for pairs in (self.former, zip(self.names, count()), zip(self.ids, count())):
            owner: dict[str | None, int] = {}
            for text, creator in pairs:
                owner[text] = creator if owner.get(text, creator) == creator else -1
            found |= {text: one for text, one in owner.items() if text is not None and one >= 0}
        return found

    def _by_any(self, texts: Texts) -> np.ndarray:
        """Exact matches come first, and a creator who has one takes no looser match."""
        wanted = pl.DataFrame({"text": pl.Series(texts, dtype=pl.String)})
        place = np.array([self._exact.get(text, -1) for text in wanted["text"].to_list()], int)
        is_given = wanted["text"].is_not_null().to_numpy()
        if (place >= 0)[is_given].all():
            return place
        kinds = [
            _known_by(self.ids, range(len(self.ids))),
            _known_by(self.names, range(len(self.names))),
            _known_by([name for name, _ in self.former], [one for _, one in self.former]),
        ]
        text = pl.col("text")
        for form in (comparable(text), caseless(text)):
            is_free = ~pl.col("creator").is_in(pl.Series(np.unique(place)).implode())
            for known in kinds:
                open_rows = np.flatnonzero((place < 0) & is_given)
                if not (len(open_rows) and len(known)):
                    continue
                keys = known.filter(is_free).select(form, "creator").unique()
                unambiguous = keys.unique("text", keep="none")
                rows = wanted[open_rows].select(form)
                found = rows.join(unambiguous, on="text", how="left", maintain_order="left")
                place[open_rows] = found["creator"].fill_null(-1).to_numpy()
        return place


def _known_by(texts: Iterable[str | None], creators: Iterable[int]) -> pl.DataFrame:
    columns = {"text": list(texts), "creator": list(creators)}
    return pl.DataFrame(columns, {"text": pl.String, "creator": pl.Int64}).drop_nulls()
