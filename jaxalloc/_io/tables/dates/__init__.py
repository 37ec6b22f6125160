"""Read a column of dates in any usual spelling."""

from jaxalloc._io.tables.dates.read import read_dates as read_dates
