"""A made-up history, and the means to write it to files and check a reading of it."""

import datetime as dt

import numpy as np
import polars as pl
import xlsxwriter

LENGTH = 30
DAYS = [dt.date(2025, 1, 20) + dt.timedelta(day) for day in range(LENGTH)]


def made_up(name, start, seed):
    random = np.random.default_rng(seed)
    views = random.integers(800, 4000, LENGTH)
    gained, lost = random.poisson(views / 100), random.poisson(4, LENGTH)
    columns = {"views": views, "gained": gained, "lost": lost, "net": gained - lost}
    columns |= {"followers": start + np.cumsum(gained - lost), "earned": views * 3 / 1000}
    return pl.DataFrame({"date": DAYS, "name": name, "lifetime": 9e5 + np.cumsum(views)} | columns)


ANA, BO = made_up("Ana Lis", 3000, 0), made_up("Bo", 5000, 1)
BOTH = pl.concat([ANA, BO])


def shown(rows, **headings):
    return rows.select(**{heading: column for column, heading in headings.items()})


def plain(rows, **more):
    return shown(rows, **{"date": "Date", "views": "Views", "followers": "Followers"} | more)


def gains(rows, **more):
    return shown(rows, **{"date": "Date", "views": "Views", "net": "New followers"} | more)


def assert_reads(reading, right=ANA, **revenue):
    """Every row's followers, and every amount after the first row, which gains put a day early."""
    found = reading.to_frame()
    if right["name"].n_unique() == found["creator"].n_unique() == 1:
        found = found.with_columns(creator=pl.lit(right["name"][0]))
    found = found.filter(pl.col("date").cast(pl.Date) >= right["date"].min()).sort("creator", "day")
    right = right.sort("name", "date")
    assert found["creator"].to_list() == right["name"].to_list()
    assert found["date"].cast(pl.Date).to_list() == right["date"].to_list()
    np.testing.assert_allclose(found["followers"], right["followers"], rtol=1e-12)
    later = ~right["name"].is_first_distinct()
    for column, amount in ({"traffic": pl.col("views")} | revenue).items():
        expected = right.select(amount).to_series()
        np.testing.assert_allclose(found[column].filter(later), expected.filter(later), atol=1e-9)


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        text = content if isinstance(content, str) else content.write_csv()
        (folder / name).write_text(text, "utf-8")
    return [folder / name for name in files]


def workbook(path, sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return path


def cells(frame):
    return [frame.columns, *frame.rows()]
