"""The cells of a workbook: their number formats, the widths that fit them, and their XML.

XlsxWriter rounds a float to 16 digits, where 17 may be needed, and is slow for millions of cells. The rows of a sheet
are therefore encoded here, a column at a time, and XlsxWriter writes everything else.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
from xlsxwriter.utility import xl_col_to_name

from lpmdp.base.outline import Table
from lpmdp.base.words import shown_digits
from lpmdp.tables.grid import FORMULA_START

# Text wraps in a column that would need more characters than this.
_WIDEST = 100
# A column's format and width are fitted to about this many of its cells, which are evenly spaced.
_ROWS_MEASURED = 2000
# A column is this many characters wider than its text, which leaves room for the button of a filter.
_PADDING = 4
# A column of floats has room for this many characters, since a cell that was not measured may be the longest.
_FLOAT_WIDTH = 9
# A line of text is this many points high.
_LINE_HEIGHT = 15
# Excel allows no row more than this many points high.
_TALLEST = 409
# Excel keeps no more than this many characters in a cell.
_LONGEST_TEXT = 32_767
# A number that needs more decimal places than this is shown in scientific notation.
_MOST_DECIMALS = 15
# A number outside this range is shown in scientific notation.
_SMALLEST_PLAIN = 1e-5
_LARGEST_PLAIN = 1e15
# A number that is nearer to 1 than this differs from it only by rounding error.
_ROUNDING_ERROR = 1e-12
# The whole numbers in these columns are labels, so their thousands are not grouped.
_LABEL_COLUMNS = ("year", "period", "state", "asset", "action")
_ILLEGAL_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# A spreadsheet reads `_x0041_` as the letter A, unless the first underscore is itself escaped.
_CHARACTER_CODE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")

_HEADER = {"bold": True, "font_color": "#FFFFFF", "bg_color": "#1F4E79"}
_TEXT_STYLES: dict[str, dict[str, object]] = {
    "text": {"align": "left", "indent": 1},
    "wrapped": {"align": "left", "indent": 1, "text_wrap": True},
    "title": {"bold": True, "font_size": 13, "font_color": "#1F4E79", "align": "left", "indent": 1},
    "strong": {"align": "left", "indent": 1, "bold": True, "text_wrap": True},
    "faint": {"align": "left", "indent": 1, "font_color": "#8C8C8C"},
    "header": {**_HEADER, "align": "left", "indent": 1},
    "header of numbers": {**_HEADER, "align": "right", "indent": 2},
}
_NUMBER_FORMATS = {
    "label": "0",
    "scientific": "0.000E+00",
    "0 decimals": "#,##0",
    **{f"{places} decimals": "#,##0." + "0" * places for places in range(1, _MOST_DECIMALS + 1)},
}
STYLES: dict[str, dict[str, object]] = {
    **_TEXT_STYLES,
    # The prefix keeps text such as "=1+1" from becoming a formula when a reader edits its cell.
    **{f"quoted {name}": {**style, "quote_prefix": True} for name, style in _TEXT_STYLES.items()},
    # The code `_W` leaves a space as wide as that letter, so that a number lines up with its header.
    **{name: {"num_format": f"{code}_W"} for name, code in _NUMBER_FORMATS.items()},
}
"""The properties of every style that a cell may have, as XlsxWriter names them."""

StyleNumbers = Mapping[str, str]
"""The number that the workbook has given to each of `STYLES`."""


def legal_text(text: str) -> str:
    """Replace each character that XML cannot hold."""
    return _ILLEGAL_IN_XML.sub("\ufffd", text)


def encode_text(text: str, style: str, styles: StyleNumbers) -> str:
    """Return the XML of a cell of text, from the end of its address on. Such a cell is never a formula."""
    if FORMULA_START.match(text):
        style = f"quoted {style}"
    content = escape(_CHARACTER_CODE.sub("_x005F_", legal_text(text[:_LONGEST_TEXT])), {"\r": "&#13;"})
    return f' s="{styles[style]}" t="inlineStr"><is><t xml:space="preserve">{content}</t></is></c>'


def _decimals_for(size: float) -> int:
    """Return the decimal places that show the usual number of significant digits of a positive number."""
    return min(max(shown_digits() - 1 - math.floor(math.log10(size)), 0), _MOST_DECIMALS)


def _fit_in(sizes: Sequence[float], places: int) -> bool:
    """Return True if this many decimal places show all these numbers exactly."""
    return all(round(size, places) == size for size in sizes)


def _text_width(text: str) -> int:
    """Return a text's width in characters. An East Asian letter is two bytes in CP949, and two characters wide."""
    return len(text.encode("cp949", "replace"))


def _as_list(cells: Any) -> list[Any]:
    return cells.tolist() if hasattr(cells, "tolist") else list(cells)


def _is_number(cell: object) -> bool:
    return isinstance(cell, int | float | np.integer | np.floating) and not isinstance(cell, bool)


class ColumnFormat:
    """How one column is shown. Its numbers share their decimal places, unless that would hide a small one."""

    def __init__(self, name: str, header: str, cells: Any, has_mixed_units: bool) -> None:
        sample = _as_list(cells[:: max(len(cells) // _ROWS_MEASURED, 1)])
        numbers = [cell for cell in sample if _is_number(cell) and math.isfinite(cell)]
        sizes = [abs(number) for number in numbers if abs(number) >= _SMALLEST_PLAIN]
        self.is_numeric = bool(numbers)
        self._is_label = name in _LABEL_COLUMNS
        self._has_mixed_units = has_mixed_units
        most = _decimals_for(float(np.median(sizes))) if sizes else 0
        # Further places would hold only zeros, and would claim a precision that rounded numbers lack.
        self._decimals = next((fewer for fewer in range(most) if _fit_in(sizes, fewer)), most)
        self._last_place = 10.0**-self._decimals
        self.width = max(map(self._shown_length, numbers), default=0) + _PADDING
        for text in {header, *(str(cell) for cell in sample if not _is_number(cell))}:
            self.widen_for(text)

    def widen_for(self, text: str) -> None:
        self.width = max(self.width, min(_text_width(text), _WIDEST) + _PADDING)

    def _shown_length(self, number: float) -> int:
        style = self._number_style(number)
        places = int(style.split()[0]) if style.endswith("decimals") else 0
        length = 0 if style == "scientific" else len(f"{number:,.{places}f}")
        return max(length, _FLOAT_WIDTH) if isinstance(number, float) else length

    def _number_style(self, number: float) -> str:
        size = abs(number)
        if size >= _LARGEST_PLAIN or 0 < size < _SMALLEST_PLAIN:
            return "scientific"
        if size % 1 == 0:
            if self._is_label:
                return "label"
            return "0 decimals" if self._has_mixed_units else f"{self._decimals} decimals"
        # The column's decimal places would show fewer than two digits of a number this small.
        is_small = size < 10 * self._last_place and not _fit_in([size], self._decimals)
        places = _decimals_for(size) if is_small or self._has_mixed_units else self._decimals
        if _ROUNDING_ERROR < 1 - size < 10.0**-places:  # A probability below 1 must not look certain.
            places = math.ceil(-math.log10(1 - size))
        return f"{places} decimals"

    def encode(self, cells: Any, styles: StyleNumbers) -> list[str]:
        """Return the XML of each cell, from the end of its address on. A repeated value is encoded only once."""

        def encode_cell(cell: object) -> str:
            if isinstance(cell, np.generic):
                cell = cell.item()
            if isinstance(cell, bool):
                return f' s="{styles["text"]}" t="b"><v>{cell:d}</v></c>'
            if isinstance(cell, int | float):
                if not math.isfinite(cell):
                    return "/>"
                # Python writes the shortest digits that read back as the same float. Adding 0 removes the sign of -0.
                return f' s="{styles[self._number_style(cell)]}"><v>{cell + 0}</v></c>'
            text = "" if cell is None else str(cell)
            if not text:
                return "/>"
            return encode_text(text, "wrapped" if _text_width(text) > _WIDEST else "text", styles)

        values = _as_list(cells)
        try:
            return list(map(lru_cache(maxsize=None, typed=True)(encode_cell), values))
        except TypeError:  # A cell that holds a list cannot be hashed.
            return list(map(encode_cell, values))


def fit_columns(table: Table) -> list[ColumnFormat]:
    """Choose each column's format. A table with a column of units holds a different quantity in each row."""
    return [
        ColumnFormat(name, header, cells, "unit" in table.columns)
        for header, (name, cells) in zip(table.headers, table.columns.items(), strict=True)
    ]


def row_heights(columns: Sequence[Sequence[str]], formats: Sequence[ColumnFormat]) -> list[str]:
    """Return the XML of the height of each row of encoded cells. LibreOffice may not fit a row to wrapped text."""
    lines = np.ones(len(columns[0]), dtype=int)
    for cells, column in zip(columns, formats, strict=True):
        if column.width == _WIDEST + _PADDING:
            texts = (cell.partition("<t ")[2].partition(">")[2].partition("<")[0] for cell in cells)
            lines = np.maximum(lines, [-(-_text_width(text) // _WIDEST) for text in texts])
    heights = np.minimum(lines * _LINE_HEIGHT, _TALLEST).tolist()
    return [f' ht="{height}" customHeight="1"' if height > _LINE_HEIGHT else "" for height in heights]


def encode_rows(columns: Sequence[Sequence[str]], first_row: int, heights: Sequence[str] = ("",)) -> Iterator[str]:
    """Join columns of encoded cells into the XML of their rows. `first_row` counts from 0.

    `heights` has an entry from `row_heights` for each row. Its default suits a single row of the usual height.
    """
    if not columns:
        return iter(())
    cells = "".join(f'<c r="{xl_col_to_name(index)}{{0}}"{{{index + 2}}}' for index in range(len(columns)))
    numbers = map(str, range(first_row + 1, first_row + 1 + len(columns[0])))
    return map(f'<row r="{{0}}"{{1}}>{cells}</row>'.format, numbers, heights, *columns)
