"""Fitting a table's columns on a screen, on a phone and on paper.

A page has to be laid out without a script, so widths are estimated here, as numbers of digits.
"""

import unicodedata

from lpmdp.report.text import ShownTable, cell_text

# Only a word longer than this may be broken to fit a narrow column.
_LONG_WORD = 14
# The padding of a cell is as wide as this many digits.
_PADDING = 2
# This many digits fit across a phone of 360 pixels, where a cell's padding is one digit narrower.
_PHONE_WIDTH = 42
# This many digits fit across both a sheet of A4 and the page on a wide screen.
_PAGE_WIDTH = 102
# This many digits fit there in the smallest type that is still legible.
_DENSE_WIDTH = 128


def has_long_word(cell: object) -> bool:
    return any(len(word) > _LONG_WORD for word in cell_text(cell).split())


def choose_layout(table: ShownTable) -> str:
    """Return the table's CSS classes.

    A `wide` table becomes a card for each row on a phone, a `dense` one has smaller type, and one of `cards` has a card
    for each row everywhere.
    """
    width = sum(_measure_columns(table))
    if width - len(table.headers) <= _PHONE_WIDTH:
        return ""
    if width <= _PAGE_WIDTH:
        return "wide"
    return "wide dense" if width <= _DENSE_WIDTH else "wide cards"


def split_columns(table: ShownTable) -> list[ShownTable]:
    """Split a table that is too wide for the page into several, each of which repeats the columns that name a row."""
    widths = _measure_columns(table)
    if sum(widths) <= _PAGE_WIDTH:
        return [table]
    keys = list(range(_count_key_columns(table, widths)))
    groups = [list(keys)]
    for column in range(len(keys), len(widths)):
        if sum(widths[index] for index in groups[-1]) + widths[column] > _PAGE_WIDTH:
            groups.append(list(keys))
        groups[-1].append(column)
    return [
        ShownTable(
            headers=[table.headers[index] for index in group],
            numeric=[table.numeric[index] for index in group],
            rows=[tuple(row[index] for index in group) for row in table.rows],
            note=table.note if group is groups[-1] else "",
        )
        for group in groups
    ]


def _count_key_columns(table: ShownTable, widths: list[int]) -> int:
    """Count the leading columns that tell the rows apart, as far as half of the page allows."""
    count = 1
    while count < len(widths) and sum(widths[: count + 1]) <= _PAGE_WIDTH / 2:
        if len({str(row[:count]) for row in table.rows}) == len(table.rows):
            break
        count += 1
    return count


def _measure_columns(table: ShownTable) -> list[int]:
    """Estimate the least width of each column, which is that of its longest word."""
    widths = []
    for index, header in enumerate(table.headers):
        cells = {cell_text(row[index]) for row in table.rows}
        words = [word for cell in cells for word in cell.split()]
        cell_width = max(map(_measure_word, words), default=0)
        if not table.numeric[index]:
            cell_width = min(cell_width, _LONG_WORD)
        # A header is bold, and may end in an arrow for sorting.
        header_width = min(max(map(_measure_word, header.split()), default=0), _LONG_WORD) + 1
        widths.append(max(cell_width, header_width) + _PADDING)
    return widths


def _measure_word(word: str) -> int:
    """Return a word's width, in which an East Asian letter counts as two."""
    if word.isascii():
        return len(word)
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in word)
