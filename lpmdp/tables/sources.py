"""From what the user names, a file or a data frame, to its grids of text."""

import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Union

from lpmdp.base.disk import read_bytes
from lpmdp.base.errors import InputError
from lpmdp.base.words import listed, quoted, suggestion
from lpmdp.tables.delimited import Score, delimited_grid
from lpmdp.tables.grid import Grid
from lpmdp.tables.workbooks import OLD_WORKBOOK, is_workbook, workbook_grids

if TYPE_CHECKING:
    import pandas as pd

Source = Union[str, Path, "pd.DataFrame"]
"""A path, `"book.xlsx#sheet"` or a data frame."""

_ZIP, _GZIP, _PARQUET = b"PK\x03\x04", b"\x1f\x8b", b"PAR1"
_MOST_UNPACKED = 2**31
_TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet")


def paths_of(source: object, folder: Path) -> list[Path]:
    """Its file, if it is one."""
    return [folder / split_sheet(str(source))[0]] if isinstance(source, str | Path) else []


def split_sheet(source: str) -> tuple[str, str | None]:
    match = re.fullmatch(r"(.*?\.(?:xls[xm]?|ods|zip))#(.+)", source, re.IGNORECASE)
    return (match[1], match[2]) if match else (source, None)


def read_grids(source: Source, folder: Path, frame_name: str, score: Score) -> list[Grid]:
    """One grid, or one for each sheet of a workbook in which none is named."""
    if hasattr(source, "itertuples"):
        return [_frame_grid(source, frame_name)]
    if not isinstance(source, str | Path):
        raise InputError(f"{source!r} is not a table. Give the path of a CSV or Excel file, or a data frame.")
    (path,) = paths_of(source, folder)
    grids = _grids(read_bytes(path), path.name, score)
    if (page := split_sheet(str(source))[1]) is None:
        return grids
    pages = {grid.page: grid for grid in grids if grid.page}
    if page not in pages:
        raise InputError(f"{path.name}: there is no sheet {quoted(page)}. {suggestion(page, pages)}")
    return [pages[page]]


def _grids(data: bytes, name: str, score: Score) -> list[Grid]:
    """The first bytes tell the form, since an export's ending is often wrong."""
    try:
        data = _unpacked(data, name)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{name}: cannot be read as a workbook or an archive ({error}). Save it again.") from None
    if data.startswith((_ZIP, OLD_WORKBOOK)):
        return workbook_grids(data, name)
    if data.startswith(_PARQUET) and data.endswith(_PARQUET):
        return [_frame_grid(_parquet(data, name), name)]
    return [delimited_grid(data, name, score)]


def _unpacked(data: bytes, name: str) -> bytes:
    if data.startswith(_GZIP):
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(_MOST_UNPACKED)
    elif data.startswith(_ZIP) and not is_workbook(archive := zipfile.ZipFile(io.BytesIO(data))):
        data = archive.open(_only_table(archive, name)).read(_MOST_UNPACKED)
    if len(data) >= _MOST_UNPACKED:
        raise InputError(f"{name}: it holds over {_MOST_UNPACKED // 2**30} GiB. Keep the columns and rows that matter.")
    return data


def _only_table(archive: zipfile.ZipFile, name: str) -> str:
    files = [
        entry.filename
        for entry in archive.infolist()
        if not entry.is_dir() and not PurePosixPath(entry.filename).name.startswith(".")
    ]
    tables = [file for file in files if file.lower().endswith(_TABLE_ENDINGS)] or files
    if len(tables) != 1:
        held = listed(map(quoted, tables)) or "nothing"
        raise InputError(f"{name}: it holds {held}, and not one table. Unpack it, and name the table.")
    return tables[0]


def _parquet(data: bytes, name: str) -> "pd.DataFrame":
    import pyarrow
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(pyarrow.BufferReader(data)).read(use_threads=False)
    except (OSError, pyarrow.ArrowException) as error:
        raise InputError(f"{name}: cannot be read as Parquet ({error}). Save it again.") from None
    return table.to_pandas(ignore_metadata=True, integer_object_nulls=True)  # so that an index is a column too


def _frame_grid(frame: "pd.DataFrame", name: str) -> Grid:
    columns = ([str(header), *cells.astype(object).where(cells.notna(), None)] for header, cells in frame.items())
    return Grid.of_values(name, columns, first_row=0)
