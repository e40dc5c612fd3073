"""Each sheet of an `.xlsx`, `.ods` or `.xls` workbook as a grid.

Calamine reads an error, and a formula with no saved value, as an empty cell, and an empty cell can have a meaning. So
those cells are rewritten as text first. An `.xls` file cannot be rewritten so, and goes to xlrd, which keeps errors.
"""

import functools
import io
import re
import zipfile
from collections.abc import Iterator, Sequence

from lpmdp.base.errors import InputError
from lpmdp.tables.grid import UNSAVED, Grid, transposed

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"

Pages = Iterator[tuple[str, Sequence[Sequence[object]]]]

_XLSX_FORMULA = re.compile(
    rb"<((?:\w+:)?)c((?: [^<>]*)?)>\s*<\1f(?: [^<>]*)?(?:/>|>[^<]*</\1f>)\s*(?:<\1v ?/>|<\1v>([^<]*)</\1v>)?\s*</\1c>"
)
_XLSX_EMPTY = re.compile(rb'<(?:\w+:)?c r="[A-Z]+\d+"[^<>]*/>')
_XLSX_FAR = re.compile(rb'<(?:\w+:)?c r="([A-Z]{2,3})(\d+)"')
_MOST_CELLS = 60_000_000
_XLSX_ERROR = re.compile(rb'(<(?:\w+:)?c [^<>]*)t="e"')
_ODS_FORMULA = re.compile(rb"<table:table-cell(?= )((?:[^>\"]|\"[^\"]*\")*?)(/?>)")


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return bool({"xl/workbook.xml", "content.xml"} & set(archive.namelist()))


def workbook_grids(data: bytes, name: str) -> list[Grid]:
    try:
        pages = list(_old_pages(data) if data.startswith(OLD_WORKBOOK) else _pages(data))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Exception as error:  # the libraries raise many types for a damaged file
        cure = "If it has a password, take that off. Save it again as .xlsx."
        raise InputError(f"{name}: cannot be read as a workbook ({error}). {cure}") from None
    return [Grid.of_values(f"{name}#{title}", transposed(rows), page=title) for title, rows in pages]


def _pages(data: bytes) -> Pages:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(_with_faults_as_text(data))
    for page in book.sheets_metadata:
        if page.typ == SheetTypeEnum.WorkSheet:
            yield page.name, book.get_sheet_by_name(page.name).to_python(skip_empty_area=False)


def _with_faults_as_text(data: bytes) -> io.BytesIO:
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(copy, "w") as target:
        never_calculated = "xl/workbook.xml" in source.namelist() and b"fullCalcOnLoad" in source.read(
            "xl/workbook.xml"
        )
        for name in source.namelist():
            part = source.read(name)
            if name.startswith("xl/worksheets/"):
                part = _xlsx_marked(_XLSX_EMPTY.sub(b"", part), never_calculated)
                _check_extent(part)
            elif name == "content.xml" and (b"table:formula=" in part or b'"error"' in part):
                part = _ODS_FORMULA.sub(_ods_marked, part)
            target.writestr(name, part)
    copy.seek(0)
    return copy


def _check_extent(page: bytes) -> None:
    """Calamine takes memory for the whole rectangle, so one stray cell in a far corner could take it all."""
    far = max(_XLSX_FAR.findall(page), key=lambda cell: (len(cell[0]), cell[0]), default=None)
    last = re.findall(rb'c r="[A-Z]+(\d+)"', page[max(page.rfind(b'c r="'), 0) :][:40])
    if far and last:
        columns = functools.reduce(lambda number, letter: 26 * number + letter - 64, far[0], 0)
        if columns * int(last[0]) > _MOST_CELLS:
            raise InputError(
                f"a sheet reaches the cell {b''.join(far).decode()} and row {int(last[0]):,}, past the limit of "
                f"{_MOST_CELLS:,} cells. Clear what lies outside the table."
            )


def _xlsx_marked(page: bytes, never_calculated: bool) -> bytes:
    # A program that cannot calculate may save 0 for every formula, and ask Excel to calculate on opening.
    zeros = never_calculated and all(cell[3] in (None, b"", b"0") for cell in _XLSX_FORMULA.finditer(page))

    def marked(cell: re.Match[bytes]) -> bytes:
        prefix, attributes, value = cell.groups()
        if not zeros and (value or b't="str"' in attributes):
            return cell[0]
        attributes = re.sub(rb' t="\w*"', b"", attributes)
        return b'<%sc%s t="str"><%sv>%s</%sv></%sc>' % (prefix, attributes, prefix, UNSAVED.encode(), prefix, prefix)

    if re.search(rb"[<:]f[ >]", page):
        page = _XLSX_FORMULA.sub(marked, page)
    return _XLSX_ERROR.sub(rb'\1t="str"', page) if b't="e"' in page else page


def _ods_marked(cell: re.Match[bytes]) -> bytes:
    attributes, end = cell.groups()
    if b'value-type="error"' in attributes:
        text = b"#N/A"
    elif b"table:formula=" in attributes and b"office:value-type=" not in attributes and end == b"/>":
        text = UNSAVED.encode()
    else:
        return cell[0]
    attributes = re.sub(rb' office:[\w-]*value[\w-]*="[^"]*"', b"", attributes)
    return b'<table:table-cell%s office:value-type="string" office:string-value="%s"%s' % (attributes, text, end)


def _old_pages(data: bytes) -> Pages:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: xlrd.sheet.Cell) -> object:
        match cell.ctype:
            case xlrd.XL_CELL_DATE:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            case xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            case xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code.get(cell.value, "#N/A")
        return cell.value

    for page in book.sheets():
        yield page.name, [list(map(value, row)) for row in page.get_rows()]
