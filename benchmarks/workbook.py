"""Saving the plan of a fleet of mains, each with its own hazard and price, as a workbook. The data are made up."""

import tempfile
import time
from pathlib import Path

from python_calamine import CalamineWorkbook

import lpmdp
from benchmarks.asset_risk import build_fleet, write_inventory
from benchmarks.measuring import header, row


def workbook(count: int = 10_000) -> None:
    """The time is that of one `save` of a fresh solution, so it includes making the tables, but not solving."""
    header("A fleet's workbook", ["Assets", "Seconds", "CPU seconds", "Sheets", "Size (MB)"])
    with tempfile.TemporaryDirectory() as folder:
        inventory = Path(folder) / "mains.csv"
        path = Path(folder) / "plan.xlsx"
        write_inventory(inventory, count)
        solution = lpmdp.solve(build_fleet(inventory, count))
        began = time.perf_counter()
        cpu_began = time.process_time()
        solution.save(path)
        seconds = time.perf_counter() - began
        cpu_seconds = time.process_time() - cpu_began
        with CalamineWorkbook.from_path(path) as book:
            assert len(book.get_sheet_by_name("work_list").to_python()) == count + 1
            row(f"{count:,}", seconds, cpu_seconds, len(book.sheet_names), path.stat().st_size / 1e6)


if __name__ == "__main__":
    workbook()
