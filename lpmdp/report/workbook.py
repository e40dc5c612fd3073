"""A result as a workbook: which sheets it has, and in what order. What to do comes first, and the technical last."""

from collections.abc import Sequence
from pathlib import Path

from lpmdp.base.outline import Chart, Outline, Section, Table
from lpmdp.base.words import shown_digits, significant_digits
from lpmdp.report.text import ShownTable
from lpmdp.report.workbook_charts import can_draw, tabulate
from lpmdp.report.workbook_file import Block, Sheet, table_sheets, write_sheets

# These tables say what to do, so they follow the summary. A result that has neither puts its main table there.
_LEADING = ("work_list", "schedule")
# This table restates the main one in the reader's words, so it comes before it.
_BEFORE_MAIN = ("policy_in_words",)
# These tables come next after the overview and the charts, since a manager is the likeliest to want them.
_SUPPORTING = ("schedule_periods", "spend_by_period", "priorities")
# These tables are for an analyst or an auditor, so they come last.
_TECHNICAL = ("programme", "figures", "policy", "values", "action_values", "variables", "duals")
_OVERVIEW = "overview"
# The overview shows this many rows of a table, as a page does.
_OVERVIEW_ROWS = 200


def write_report(outline: Outline, tables: Sequence[Table], charts: Sequence[Chart], path: Path) -> None:
    """Write a result's summary, tables and charts. The first of `tables` is the main one."""
    leading = _named(tables, _LEADING) or [*_named(tables[1:], _BEFORE_MAIN), *tables[:1]]
    others = [table for table in tables if not any(table is each for each in leading)]
    middle = _named(others, _SUPPORTING) + [table for table in others if table.title not in _SUPPORTING + _TECHNICAL]
    overview = [_overview_block(section) for section in outline.sections if _is_in_overview(section)]
    drawn = [tabulate(chart) for chart in charts if can_draw(chart)]

    sheets = [Sheet("summary", [_summary_block(outline)])]
    sheets += [sheet for table in leading for sheet in table_sheets(table)]
    if overview:
        sheets.append(Sheet(_OVERVIEW, overview))
    if drawn:
        sheets.append(Sheet("charts", shows_charts=True))
    sheets += [sheet for table in middle for sheet in table_sheets(table)]
    sheets += [sheet for table in _named(others, _TECHNICAL) for sheet in table_sheets(table, is_technical=True)]
    if drawn:
        blocks = [Block(data.table, data.chart.title, data.headers, data) for data in drawn]
        sheets.append(Sheet("chart_data", blocks, is_technical=True))
    with significant_digits(max(shown_digits(), outline.least_digits)):
        write_sheets(sheets, path)


def _named(tables: Sequence[Table], titles: Sequence[str]) -> list[Table]:
    """Return the tables that have these titles, in the order of the titles."""
    return [table for title in titles for table in tables if table.title == title]


def _is_in_overview(section: Section) -> bool:
    return bool(section.table) and not section.detail


def _overview_block(section: Section) -> Block:
    """Return a section's table with the headers and units that a page gives it."""
    assert section.table is not None
    shown = ShownTable.of(section.table, _OVERVIEW_ROWS)
    columns: dict[str, list[object]] = {}
    for index, (header, cells) in enumerate(zip(shown.headers, zip(*shown.rows, strict=True), strict=True)):
        name = f"{header} {index}" if header in columns else header
        columns[name] = [("yes" if cell else "no") if isinstance(cell, bool) else cell for cell in cells]
    title = section.title
    if len(section.table) > _OVERVIEW_ROWS:
        title += f" (the first {_OVERVIEW_ROWS} of {len(section.table):,} rows)"
    return Block(Table(title, columns), title, shown.headers)


def _summary_block(outline: Outline) -> Block:
    """Return the summary's sentences, each beside the title of its section. The inputs and versions come last."""
    rows = [("Result", line) for line in (outline.title, *outline.lead[:1], *outline.steps, *outline.lead[1:])]
    rows += [("Warning", line) for line in outline.warnings]
    for section in sorted(outline.sections, key=lambda section: section.title in ("Inputs", "Versions")):
        if section.lines and _is_in_overview(section):
            rows.append((section.title, f'The table is on the sheet "{_OVERVIEW}".'))
        rows += [(section.title, line) for line in section.lines]
        if section.title == "Inputs" and section.table:
            rows += [(section.title, f"{key} = {value}") for key, value in section.table.rows()]
    parts = [part for part, _ in rows]
    emphasis = {(row, 0): "faint" if row and part == parts[row - 1] else "strong" for row, part in enumerate(parts)}
    emphasis[0, 1] = "strong"
    if outline.lead:
        emphasis[1, 1] = "strong"
    return Block(Table("summary", {"part": parts, "text": [line for _, line in rows]}), emphasis=emphasis)
