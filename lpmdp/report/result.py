"""The base class of every result, which can become JSON, a file, a figure or a notebook table.

This module takes plain data from a result and passes it to a writer. Each writer is imported only when it is needed,
because their libraries are slow to load.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from lpmdp.base import clock
from lpmdp.base.disk import check_destination, writing
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Chart, Outline, Slider, Table, to_json_data
from lpmdp.base.version import RESULT_FORMAT
from lpmdp.base.words import listed, quoted, significant_digits, suggestion
from lpmdp.report.json_text import encode

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FILE_ENDINGS = (".json", ".csv", ".xlsx", ".html", ".png", ".svg")


class Result(ABC):
    """A result of any command. A subclass supplies its content through the methods with a leading underscore."""

    @abstractmethod
    def _content(self) -> Mapping[str, object]:
        """Return the members of the JSON object."""

    @abstractmethod
    def _outline(self) -> Outline:
        """Return the summary."""

    @abstractmethod
    def _tables(self) -> list[Table]:
        """Return the full data, with the main table first."""

    def _charts(self) -> list[Chart]:
        """Return the figures, with the main one first."""
        return []

    def _slider(self) -> Slider | None:
        return None

    def _inputs(self) -> list[Path]:
        """Return the files that were read, which must never be overwritten."""
        return []

    def _succeeded(self) -> bool:
        """Return False if the command should end with the exit status of a failed check."""
        return True

    def to_dict(self) -> dict[str, object]:
        """Return the result as strict JSON data, in which None stands for what is absent or unbounded."""
        return {"format": RESULT_FORMAT, **to_json_data(self._content())}

    def _for_writing(self) -> Mapping[str, object]:
        """Return the data of `to_dict`. A large result may leave its bulk unconverted, as `to_json_data` describes."""
        return self.to_dict()

    def save(self, path: str | os.PathLike[str], *, table: str | None = None, digits: int | None = None) -> None:
        """Write a `.json`, `.csv`, `.xlsx`, `.html`, `.png` or `.svg` file, whole or not at all.

        A `.csv` holds the main table, or the `table` that is named. A page or a workbook shows about four
        significant `digits`, and a workbook's cells keep them all.
        """

        with significant_digits(digits):
            _save(self, Path(path), table)

    def plot(self, ax: "Axes | None" = None, *, figure: str | None = None) -> "Axes":
        """Draw the main figure, or the one named, on Matplotlib axes, and return them."""
        from lpmdp.report.plots import plot

        return plot(self._charts(), ax, figure)

    def __str__(self) -> str:
        from lpmdp.report.text import as_text

        return as_text(self._outline())

    def _repr_html_(self) -> str:
        from lpmdp.report.page import render_fragment

        return render_fragment(self._outline())


def check_output_path(path: Path) -> None:
    """Raise an input error if a result could not be saved to `path`. Call this before the work is done."""
    if path.suffix.lower() not in _FILE_ENDINGS:
        raise InputError(f"{path}: the ending does not name a form. End it in {listed(_FILE_ENDINGS, last='or')}.")
    check_destination(path)


def as_json(result: Result) -> str:
    return "".join(encode(result._for_writing()))


def _write_json(result: Result, path: Path) -> None:
    """Write the text of `as_json` piece by piece, since holding all its pieces takes many times the file's size."""
    with path.open("w", encoding="utf-8") as file:
        file.writelines(encode(result._for_writing()))
        file.write("\n")


def _save(result: Result, path: Path, table: str | None) -> None:
    """Write the result in the format that the file's ending names."""
    from lpmdp.tables.writing import write_csv

    check_output_path(path)
    ending = path.suffix.lower()
    with writing(path, result._inputs()) as draft:
        match ending:
            case ".json":
                _write_json(result, draft)
            case ".csv":
                write_csv(_choose_table(result, table), draft)
            case ".xlsx":
                from lpmdp.report.workbook import write_report

                clock.progress("preparing the workbook")
                write_report(result._outline(), result._tables(), result._charts(), draft)
            case ".html":
                from lpmdp.report.page import render_page

                charts = result._charts()
                draft.write_text(render_page(result._outline(), charts, result._slider()), encoding="utf-8")
            case _:
                from lpmdp.report.plots import choose_chart, save_chart

                save_chart(choose_chart(result._charts()), draft, ending)


def _choose_table(result: Result, name: str | None) -> Table:
    """Return the table with this name, ignoring case and separators, or the main table if none is named."""
    if name is None:
        return result._tables()[0]
    tables = {table.title.replace(" ", "_"): table for table in result._tables()}
    if (table := tables.get(name.strip().lower().replace(" ", "_").replace("-", "_"))) is None:
        raise InputError(f"this result has no table {quoted(name)}. {suggestion(name, tables)}")
    return table
