"""Read surveys that are kept with a row for each unit and a column for each year or date."""

import re
from dataclasses import replace

import numpy as np

from lpmdp.tables.column import Column
from lpmdp.tables.dates import is_date
from lpmdp.tables.grid import TEXT
from lpmdp.tables.headers import Header
from lpmdp.tables.roles import Role
from lpmdp.tables.sheet import Sheet

# A year may stand alone in its header, or beside a word for a rating. "Cost 2021" is therefore not a survey.
_RATING = r"(?:(?:condition|grade|rating|level|state|survey|inspection)[\s_-]*)*"
_YEAR_HEADER = re.compile(rf"{_RATING}((?:19|20)\d\d)[\s_-]*{_RATING}", re.IGNORECASE)


def stack_surveys(sheet: Sheet, time: Role, state: Role) -> Sheet | None:
    """Return a sheet with a row for each unit and survey, or None if fewer than two columns are headed by a time.

    The new rows keep the numbers of the rows that they came from, so that a message names the right one.
    """
    surveys = {
        column: when for column in sheet.unused if column not in sheet.ignored and (when := _time_of(column.header))
    }
    if len(set(surveys.values())) < max(len(surveys), 2):
        return None
    rows = np.tile(sheet.kept, len(surveys))
    layout = replace(sheet.layout, rows=sheet.layout.rows[rows])
    repeated = {
        column: Column(column.header, column.text[rows], column.stored[rows], layout)
        for column in sheet.columns
        if column not in surveys
    }
    times = Column(
        Header("the headers"),
        np.array([when for when in surveys.values() for _ in range(len(sheet))], dtype=TEXT),
        np.zeros(len(rows), dtype=bool),
        layout,
    )
    states = Column(
        Header(", ".join(column.header.text for column in surveys)),
        np.concatenate([column.text[sheet.kept] for column in surveys]),
        np.concatenate([column.stored[sheet.kept] for column in surveys]),
        layout,
    )
    stacked = replace(
        sheet.noting_use_of(surveys),
        layout=layout,
        columns=[*repeated.values(), times, states],
        cast={role: repeated[column] for role, column in sheet.cast.items()},
        kept=np.arange(len(rows)),
        ignored=[repeated[column] for column in sheet.ignored],
        left_out={},
    )
    return stacked.using(time, times).using(state, states)


def _time_of(header: Header) -> str | None:
    """Return the date that a header gives, or None. A year is read as its first day, so that it has a unit."""
    if year := _YEAR_HEADER.fullmatch(header.text):
        return f"{year[1]}-01-01"
    return header.text if is_date(header.text) else None
