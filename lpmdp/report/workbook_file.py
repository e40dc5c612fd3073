"""Writing sheets of tables and charts as an `.xlsx` file.

XlsxWriter writes a skeleton, which has the styles, widths, filters and charts. The skeleton is then copied to the file,
and the rows that `workbook_cells` encodes take the place of each sheet's own.
"""

import io
import itertools
import math
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from xlsxwriter import Workbook
from xlsxwriter.utility import xl_rowcol_to_cell
from xlsxwriter.worksheet import Worksheet

from lpmdp.base import clock
from lpmdp.base.outline import Table
from lpmdp.report.workbook_cells import (
    STYLES,
    ColumnFormat,
    StyleNumbers,
    encode_rows,
    encode_text,
    fit_columns,
    legal_text,
    row_heights,
)
from lpmdp.report.workbook_charts import ROWS_PER_CHART, WORD_JOINER, ChartData, draw
from lpmdp.tables.writing import SHEET_ROWS

# This many rows are encoded at a time, and progress is reported after each batch.
_BATCH = 5000
# Higher levels of compression take twice as long, for a file that is only a little smaller.
_COMPRESSION = 2
# A sheet of more cells than this may pass 2 GB, and so needs the extension of the zip format for large files.
_MOST_CELLS_WITHOUT_ZIP64 = 10_000_000
# Excel allows 31 characters in the name of a sheet, of which a number may need 3.
_LONGEST_NAME = 28
# A sheet whose columns are wider than this many characters in all is printed in landscape.
_PORTRAIT_WIDTH = 125
# This is Excel's code for A4 paper.
_A4 = 9
_SHEET_PART = re.compile(r"xl/worksheets/sheet(\d+)\.xml")


@dataclass(frozen=True)
class Block:
    """A table on a sheet, under an optional title. `headers` replace the table's own, and may repeat."""

    table: Table
    title: str = ""
    headers: Sequence[str] = ()
    chart: ChartData | None = None
    """The chart that draws this table, on the sheet that shows the charts."""
    emphasis: Mapping[tuple[int, int], str] = field(default_factory=dict)
    """The style of each cell of text that differs from its column, by its row and column in the table."""

    @cached_property
    def formats(self) -> list[ColumnFormat]:
        formats = fit_columns(self.table)
        for column, header in zip(formats, self.headers, strict=False):
            column.widen_for(header)
        return formats


@dataclass(frozen=True)
class Sheet:
    """A sheet of blocks, one below the other. A sheet of one block with no title has its headers frozen."""

    name: str
    blocks: Sequence[Block] = field(default_factory=list)
    has_filter: bool = False
    is_technical: bool = False
    shows_charts: bool = False

    def header_rows(self) -> Iterator[tuple[int, Block]]:
        """Yield each block with the row of its headers, which counts from 0."""
        row = 0
        for block in self.blocks:
            row += bool(block.title)
            yield row, block
            row += len(block.table) + 2

    @property
    def size(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        rows = max((row + len(block.table) + 1 for row, block in self.header_rows()), default=1)
        return rows, max([1, *(len(block.table.columns) for block in self.blocks)])


def table_sheets(table: Table, *, is_technical: bool = False) -> list[Sheet]:
    """Put a table on a sheet with a filter, or on several if it is too long for one."""
    parts = [table]
    if len(table) > SHEET_ROWS:
        parts = [
            replace(table, columns={name: cells[first : first + SHEET_ROWS] for name, cells in table.columns.items()})
            for first in range(0, len(table), SHEET_ROWS)
        ]
    return [Sheet(table.title, [Block(part)], has_filter=True, is_technical=is_technical) for part in parts]


def write_workbook(tables: Sequence[Table], path: Path, *, stoppable: bool = False) -> None:
    """Write each table on its own sheet. If `stoppable` is true, the time limit ends the writing with an error."""
    write_sheets([sheet for table in tables for sheet in table_sheets(table)], path, stoppable=stoppable)


def write_sheets(sheets: Sequence[Sheet], path: Path, *, stoppable: bool = False) -> None:
    with (
        zipfile.ZipFile(_build_skeleton(sheets)) as skeleton,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=_COMPRESSION) as book,
    ):
        first_row = skeleton.read("xl/worksheets/sheet1.xml").decode().partition("</row>")[0]
        styles = dict(zip(STYLES, re.findall(r'<c r="\w+" s="(\d+)"', first_row), strict=True))
        for part in skeleton.namelist():
            if (match := _SHEET_PART.fullmatch(part)) is None:
                book.writestr(part, skeleton.read(part))
                continue
            sheet = sheets[int(match[1]) - 1]
            with book.open(part, "w", force_zip64=math.prod(sheet.size) > _MOST_CELLS_WITHOUT_ZIP64) as file:
                for text in _fill_sheet(skeleton.read(part).decode(), sheet, styles, stoppable):
                    file.write(text.encode())


def _build_skeleton(sheets: Sequence[Sheet]) -> io.BytesIO:
    """Write everything but the cells. The first row has a blank cell in each style, which reveals its number."""
    buffer = io.BytesIO()
    with Workbook(buffer, {"in_memory": True}) as book:
        pages = [book.add_worksheet(name) for name in _choose_names(sheets)]
        for column, style in enumerate(STYLES.values()):
            pages[0].write_blank(0, column, None, book.add_format({"valign": "top", **style}))
        charts = []
        for sheet, page in zip(sheets, pages, strict=True):
            _lay_out(sheet, page)
            for row, block in sheet.header_rows():
                if block.chart:
                    _cache_chart_cells(page, row, block)
                    charts.append(draw(book, block.chart, page.name, row))
        for sheet, page in zip(sheets, pages, strict=True):
            if sheet.shows_charts:
                for index, chart in enumerate(charts):
                    page.insert_chart(index * ROWS_PER_CHART, 0, chart, {"x_offset": 8, "y_offset": 8})
                page.set_h_pagebreaks([index * ROWS_PER_CHART for index in range(2, len(charts), 2)])
    return buffer


def _choose_names(sheets: Sequence[Sheet]) -> list[str]:
    """Make valid and distinct names. Excel forbids some signs, and ignores case."""
    names: dict[str, str] = {}
    for sheet in sheets:
        stem = re.sub(r"[\\/*?:\[\]]", " ", legal_text(sheet.name))[:_LONGEST_NAME].strip("'") or "Sheet"
        candidates = (f"{stem}{number or ''}" for number in itertools.count())
        name = next(name for name in candidates if name.lower() not in names)
        names[name.lower()] = name
    return list(names.values())


def _lay_out(sheet: Sheet, page: Worksheet) -> None:
    """Set a sheet's widths, frozen headers, filter and printed form."""
    rows, columns = sheet.size
    widths = [0] * columns
    for block in sheet.blocks:
        for index, column in enumerate(block.formats):
            widths[index] = max(widths[index], column.width)
    for index, width in enumerate(widths):
        if width:
            page.set_column(index, index, width)
    if len(sheet.blocks) == 1 and not sheet.blocks[0].title:
        page.freeze_panes(1, 0)
        page.repeat_rows(0)
    if sheet.has_filter:
        page.autofilter(0, 0, rows - 1, columns - 1)
    else:
        page.hide_gridlines(2)
    page.set_tab_color("#A6A6A6" if sheet.is_technical else "#1F4E79")
    # A label such as "007" is meant to be text, so Excel need not flag it.
    page.ignore_errors({"number_stored_as_text": f"A1:{xl_rowcol_to_cell(rows - 1, columns - 1)}"})
    page.set_paper(_A4)
    page.fit_to_pages(1, 0)
    page.set_footer("&L&A&R&P / &N")  # These codes print the sheet's name, the page's number and the number of pages.
    if sum(widths) > _PORTRAIT_WIDTH:
        page.set_landscape()


def _cache_chart_cells(page: Worksheet, header_row: int, block: Block) -> None:
    """Give XlsxWriter the cells that a chart draws. It copies them into the chart, for viewers that only preview."""
    for row, cells in enumerate([tuple(block.headers), *block.table.rows()], header_row):
        for column, cell in enumerate(cells):
            if isinstance(cell, str):
                page.write_string(row, column, legal_text(cell) + WORD_JOINER)
            elif isinstance(cell, int | float) and math.isfinite(cell):
                page.write_number(row, column, cell)


def _fill_sheet(skeleton: str, sheet: Sheet, styles: StyleNumbers, stoppable: bool) -> Iterator[str]:
    """Yield the XML of a sheet in pieces, with its real rows in place of the skeleton's."""
    opening, closing = re.split(r"<sheetData/>|<sheetData>.*</sheetData>", skeleton, flags=re.DOTALL)
    rows, columns = sheet.size
    yield re.sub(r'<dimension ref="[^"]*"', f'<dimension ref="A1:{xl_rowcol_to_cell(rows - 1, columns - 1)}"', opening)
    yield "<sheetData>"
    for header_row, block in sheet.header_rows():
        table = block.table
        if block.title:
            yield from encode_rows([[encode_text(block.title, "title", styles)]], header_row - 1)
        headers = [
            [encode_text(header, "header of numbers" if column.is_numeric else "header", styles)]
            for header, column in zip(block.headers or table.headers, block.formats, strict=True)
        ]
        yield from encode_rows(headers, header_row)
        for first in range(0, len(table), _BATCH):
            clock.progress(f"writing {sheet.name}: {first:,} of {len(table):,} rows")
            if stoppable:
                clock.stop_if_out_of_time("writing the tables")
            encoded = [
                column.encode(cells[first : first + _BATCH], styles)
                for column, cells in zip(block.formats, table.columns.values(), strict=True)
            ]
            for (row, index), style in block.emphasis.items():
                if first <= row < first + _BATCH:
                    text = list(table.columns.values())[index][row]
                    encoded[index][row - first] = encode_text(text, style, styles)
            yield "".join(encode_rows(encoded, header_row + 1 + first, row_heights(encoded, block.formats)))
    yield "</sheetData>"
    yield closing
