"""The workbook of a result: its order, its formats, its charts, and that it loses nothing."""

import zipfile
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pytest
from python_calamine import CalamineWorkbook

import lpmdp
from lpmdp.base import clock
from lpmdp.base.outline import Chart, Outline, Section, Series, Table
from lpmdp.report import workbook_file
from lpmdp.report.workbook import write_report
from lpmdp.report.workbook_file import write_workbook

ODD = ["=1+1", "=summary!$A$1", "summary!A1", "<b>&amp;</b>", "{0}", "_x0041_", " padded ", "007", "nan", "a\r\nb"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book.xlsx"


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """A fleet of made-up pumps, its solution, and the path of its workbook."""
    folder = tmp_path_factory.mktemp("fleet")
    (folder / "pumps.csv").write_text("asset,age\n" + "".join(f"P{age},{age}\n" for age in range(1, 8)))
    objective = {"interest": 0.05}
    life = {"distribution": "weibull", "shape": 3, "scale": 6}
    pump = lpmdp.Replacement(
        price=1000, on_failure="repair", failure_cost=4000, max_age=8, lifetime=life, objective=objective
    )
    classes = [{"name": "pumps", "model": pump, "inventory": folder / "pumps.csv"}]
    problem = lpmdp.Fleet(periods=3, budget=20_000, classes=classes, objective=objective)
    solution = lpmdp.solve(problem)
    solution.save(folder / "plan.xlsx")
    return problem, solution, folder / "plan.xlsx"


def values_of(path, sheet):
    with CalamineWorkbook.from_path(path) as book:
        return book.get_sheet_by_name(sheet).to_python()


def charts_of(path):
    with zipfile.ZipFile(path) as book:
        return [ElementTree.fromstring(book.read(name)) for name in book.namelist() if "charts/chart" in name]


def drawn_cells(path, tag):
    """Follow the references of the first chart, and return the cells of each."""
    sheet = openpyxl.load_workbook(path)["chart_data"]
    ranges = [node.text.split("!")[1] for node in charts_of(path)[0].iterfind(f".//{{*}}{tag}//{{*}}f")]
    return [[row[0].value for row in sheet[cells]] for cells in ranges]


def write_chart(chart, path):
    write_report(Outline("Title", ["Lead."]), [Table("main", {"x": [1]})], [chart], path)


def test_what_to_do_comes_first_and_the_technical_sheets_last(fleet):
    names = openpyxl.load_workbook(fleet[2]).sheetnames
    assert names[:5] == ["summary", "work_list", "schedule", "overview", "charts"]
    assert names[-4:] == ["policy", "values", "action_values", "chart_data"]


def test_a_policy_in_words_comes_before_the_policy(path):
    tables = [Table(title, {"x": [1]}) for title in ("policy", "values", "limits", "policy_in_words")]
    write_report(Outline("Title", ["Lead."]), tables, [], path)
    assert openpyxl.load_workbook(path).sheetnames == ["summary", "policy_in_words", "policy", "limits", "values"]


def test_every_table_keeps_its_headers_and_cells_under_a_frozen_filter(fleet):
    _, solution, path = fleet
    book = openpyxl.load_workbook(path)
    for table in solution._tables():
        sheet = book[table.title]
        rows = [tuple(None if cell in ("", np.inf, -np.inf) else cell for cell in row) for row in table.rows()]
        assert list(sheet.values) == [tuple(table.headers), *rows]
        assert sheet.freeze_panes == "A2"
        assert sheet.auto_filter.ref == sheet.dimensions


def test_a_fleets_workbook_reads_back_as_its_policy(fleet):
    problem, solution, path = fleet
    assert lpmdp.evaluate(problem, path).cost_rate == pytest.approx(solution.cost_rate, rel=1e-9)


def test_every_digit_is_kept(path):
    random = np.random.default_rng(1)
    numbers = [0.1 + 0.2, 5e-324, 1.7976931348623157e308, *(random.normal(size=300) * 10.0 ** np.arange(-150, 150))]
    write_workbook([Table("numbers", {"list": numbers, "array": np.array(numbers)})], path)
    assert values_of(path, "numbers")[1:] == [[number, number] for number in numbers]


def test_equal_values_of_different_types_stay_apart(path):
    write_workbook([Table("cells", {"cell": [1, True, "1", None, np.nan, np.True_, [1], 2]})], path)
    cells = [cell.value for cell in openpyxl.load_workbook(path)["cells"]["A"]][1:]
    assert list(map(repr, cells)) == ["1", "True", "'1'", "None", "None", "True", "'[1]'", "2"]


def test_formats_suit_the_numbers_and_hide_no_small_chance(path):
    columns = {
        "year": [2026] * 5,
        "spend": [443514.81653659, 1234567890123.4, 0.0, 25000.5, 0.5],
        "rounded": [46.3, 0.5, 25.0, 31.6, 20.4],
        "chance": [0.25, 0.5, 0.00012, 0.9999996, 1e-9],
    }
    write_workbook([Table("plan", columns)], path)
    sheet = openpyxl.load_workbook(path)["plan"]
    years, spends, chances = ([cell.number_format.removesuffix("_W") for cell in sheet[name][1:]] for name in "ABD")
    assert {cell.number_format for cell in sheet["C"][1:]} == {"#,##0.0_W"}
    assert years == ["0"] * 5
    assert spends == ["#,##0"] * 4 + ["#,##0.0000"]
    assert chances == ["#,##0.0000", "#,##0.0000", "#,##0.0000000", "#,##0.0000000", "0.000E+00"]
    assert sheet.column_dimensions["B"].width > len("1,234,567,890,123")


def test_a_long_sentence_wraps_in_a_row_that_is_high_enough(path):
    write_report(Outline("Title", ["word " * 50]), [], [], path)
    sheet = openpyxl.load_workbook(path)["summary"]
    assert sheet["B3"].alignment.wrap_text
    assert sheet.row_dimensions[3].height == 45


def test_the_summary_points_to_the_overview_which_says_when_it_is_cut(path):
    section = Section("Jobs", ["A note."], Table("", {"job": list(range(201))}))
    write_report(Outline("Title", ["Lead."], [section]), [], [], path)
    assert ["Jobs", 'The table is on the sheet "overview".'] in values_of(path, "summary")
    title, _, *rows = values_of(path, "overview")
    assert title == ["Jobs (the first 200 of 201 rows)"]
    assert rows == [[job] for job in range(200)]


def test_text_stays_text_in_every_sheet(path):
    table = Table("main", {"=label": ODD})
    write_report(Outline(ODD[0], ODD, [Section(ODD[1], table=table)]), [table], [], path)
    assert values_of(path, "main") == [[text] for text in ["=label", *ODD]]
    assert values_of(path, "overview")[0] == [ODD[1]]
    book = openpyxl.load_workbook(path)
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s"}
    assert book["main"]["A2"].quotePrefix


@pytest.mark.parametrize("text", [*ODD[:4], "bell\x07"])
def test_text_stays_text_in_a_chart(path, text):
    write_chart(Chart("odd", text, text, text, [Series(text, [0, 1], [1, 2], "bars")], x_names=[text, "nan"]), path)
    (chart,) = charts_of(path)
    shown = text.replace("\x07", "\ufffd")
    assert [node.text.replace("\u2060", "") for node in chart.iterfind(".//{*}title//{*}t")] == [shown] * 3
    assert all(node.text.startswith("chart_data!") for node in chart.iterfind(".//{*}f"))
    assert drawn_cells(path, "cat") == [[shown, "nan"]]


def test_a_budget_is_drawn_at_each_bars_own_height(path):
    series = [
        Series("spread", [1, 2], [3, 4], "spread", [8, 9]),
        Series("spend", [1, 2], [5, 6], "bars"),
        Series("budget", [0.5, 1.5, 2.5], [7, 10, 10], "step"),
    ]
    write_chart(Chart("spend", "Spend", "year", "USD", series), path)
    assert drawn_cells(path, "val") == [[5, 6], [3, 4], [8, 9], [7, 10]]


def test_ranges_become_stacked_bars_only_if_each_starts_where_the_last_ends(path):
    first = Series("purchase", [0, 0], [0, 1], "range", [2, 3])
    second = Series("all else", [2, 3], [0, 1], "range", [7, 4])
    write_chart(Chart("costs", "Costs", "USD", "truck", [first, second], y_names=["old", "new"]), path)
    assert drawn_cells(path, "val") == [[2, 3], [5, 1]]
    assert drawn_cells(path, "cat")[0] == ["old", "new"]
    write_chart(Chart("costs", "Costs", "USD", "truck", [second], y_names=["old", "new"]), path)
    assert not charts_of(path)


def test_a_policy_becomes_a_bar_for_each_state_in_the_colour_of_its_action(path):
    points = Series("always", [0, 1, 2], [0, 0, 1], "points")
    write_chart(Chart("policy", "Policy", "state", "action", [points], ["a", "b", "c"], ["keep", "replace"]), path)
    assert values_of(path, "chart_data")[1:] == [["state", "keep", "replace"], ["a", 1, 0], ["b", 1, 0], ["c", 0, 1]]


def test_a_step_function_keeps_its_corners(path):
    write_chart(Chart("steps", "Steps", "x", "y", [Series("y", [0, 1.5], [3, 4], "step")]), path)
    assert drawn_cells(path, "xVal") == [[0, 1.5, 1.5]]
    assert drawn_cells(path, "yVal") == [[3, 3, 4]]


def test_a_long_table_continues_on_further_sheets_and_reports_progress(path, monkeypatch):
    monkeypatch.setattr(workbook_file, "SHEET_ROWS", 5)
    monkeypatch.setattr(workbook_file, "_BATCH", 3)
    messages = []
    monkeypatch.setattr(clock, "progress", messages.append)
    write_workbook([Table("a/b", {"n": np.arange(7)}), Table("A B", {"n": []})], path)
    book = openpyxl.load_workbook(path)
    assert book.sheetnames == ["a b", "a b1", "A B2"]
    assert [cell.value for sheet in book for cell in sheet["A"][1:]] == list(range(7))
    assert "writing a/b: 3 of 5 rows" in messages
