"""How a table's cells read, in the terminal and on the page alike."""

import re

from lpmdp.base.outline import Table
from lpmdp.base.words import figure

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Control characters, which a terminal would obey and a workbook refuse, as visible escapes."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def cell_text(cell: object) -> str:
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, float) or cell is None:
        return figure(cell, 7)
    return printable(str(cell))


def numeric_columns(table: Table) -> list[bool]:
    def is_number(cell: object) -> bool:
        return isinstance(cell, int | float) and not isinstance(cell, bool)

    return [any(map(is_number, column[:200])) for column in table.columns.values()]


def cut_note(table: Table, shown: int) -> str:
    return f"The first {shown:,} of {len(table):,} rows; .json and .xlsx files hold all." if len(table) > shown else ""
