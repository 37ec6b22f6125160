"""What the user is told about a reading."""

from dataclasses import dataclass, field

from jaxalloc._io.tables.account import RowAccount

KINDS = {
    "totals": "running totals",
    "counts": "the count since the row before",
    "daily": "each day's own count",
}


@dataclass
class TableUse:
    """What became of one table's columns: the role of each heading in `used`, and the rest."""

    source: str
    rows: int
    used: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)


@dataclass
class Notes:
    """How the columns were read, and what was odd about them.

    `kinds["followers"]` is "counts" only if some creator's gains have no total to start from.
    `accounts` has each table's name and the account of its rows, and `passed_over` the name of each
    sheet or member of an archive that gave no table, and the reason. `remarks` are those of the
    `warnings` that a sound export may give week after week.
    """

    kinds: dict[str, str] = field(default_factory=dict)
    headings: dict[str, str] = field(default_factory=dict)
    readings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    remarks: set[str] = field(default_factory=set)
    tables: list[TableUse] = field(default_factory=list)
    accounts: list[tuple[str, RowAccount]] = field(default_factory=list)
    passed_over: list[tuple[str, str]] = field(default_factory=list)

    def read(self, metric: str, heading: str, kind: str) -> None:
        self.kinds.setdefault(metric, kind)
        self.headings.setdefault(metric, heading)
        self.tell(f"{metric.replace('_', ' ')}: {heading!r}, read as {KINDS[kind]}")

    def tell(self, reading: str) -> None:
        if reading not in self.readings:
            self.readings.append(reading)

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def remark(self, warning: str) -> None:
        self.warn(warning)
        self.remarks.add(warning)

    def pass_over(self, name: str, reason: str) -> None:
        self.passed_over.append((name, reason))

    def include(self, other: "Notes") -> None:
        """Add the readings and warnings of a second look at the same files."""
        for reading in other.readings:
            self.tell(reading)
        for warning in other.warnings:
            self.warn(warning)
        self.remarks |= other.remarks
