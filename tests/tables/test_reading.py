"""A table as people really save it gives the same answer as the clean file."""

import io
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import lpmdp
from lpmdp.tables.reading import read_table
from lpmdp.tables.roles import Role
from tests.support import write

CLEAN = "state,action,cost\n새것,réparer,1234.5\n마모,garder,0.25\n"


def read(source):
    sheet = read_table(source, [Role("state"), Role("action"), Role("cost")])
    return sheet.labels("state"), sheet.labels("action"), sheet.numbers("cost").tolist()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN, "utf-16"),
        (CLEAN.replace("\n", "\r\n"), "utf-8"),
        (CLEAN.replace(",", "\t"), "utf-8"),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
        (CLEAN.replace("1234.5", '"1,234.5"'), "utf-8"),
        (CLEAN.replace("state,action,cost", " State , ACTION,Cost "), "utf-8"),
        ("Costs, as of May\n\n" + CLEAN.replace("\n", "\n,,\n\n"), "utf-8"),
        (CLEAN.replace("cost\n", "cost,notes\n").replace(".5\n", ".5,ask the yard\n"), "utf-8"),
    ],
)
def test_forms_of_csv(text, encoding):
    Path("table.csv").write_bytes(text.encode(encoding))
    assert (
        read("table.csv")
        == read(write("clean.csv", CLEAN))
        == (["새것", "마모"], ["réparer", "garder"], [1234.5, 0.25])
    )


@pytest.mark.parametrize(("labels", "encoding"), [("새것,수리", "cp949"), ("usé,réparer", "cp1252")])
def test_legacy_code_pages(labels, encoding):
    Path("table.csv").write_bytes(f"state,action,cost\n{labels},1\n".encode(encoding))
    assert read("table.csv") == (*([label] for label in labels.split(",")), [1])


def test_a_workbook_and_a_choice_of_sheets():
    frame = pd.read_csv(io.StringIO(CLEAN))
    with pd.ExcelWriter("book.xlsx") as book:
        frame.to_excel(book, sheet_name="old", index=False)
        frame.to_excel(book, sheet_name="new", index=False, startrow=2)
    assert read("book.xlsx#new") == read(write("clean.csv", CLEAN))
    with pytest.raises(lpmdp.InputError, match="Name one"):
        read("book.xlsx")


def test_a_sheets_number_matches_a_csvs_label():
    pd.DataFrame({"state": [1.0], "action": [2], "cost": [3]}).to_excel("costs.xlsx", index=False)
    moves = write("moves.csv", "state,action,next state,probability\n1,2,1,100%\n")
    problem = lpmdp.Table(transitions=moves, costs="costs.xlsx", objective={"discount_factor": 0.5})
    assert lpmdp.solve(problem).present_value == approx(6)


def test_the_rest_of_a_column_settles_a_doubt():
    sheet = read_table(
        write("t.csv", 'when,cost\n03/04/2020,"1,234"\n25/04/2020,"1,234,567"\n'), [Role("when"), Role("cost")]
    )
    assert (sheet.dates("when")[0].item().month, sheet.numbers("cost")[0]) == (4, 1234)


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (b"", "no column"),
        (b"state,action,cost\n", "no rows"),
        (b"state,action,cost\na,b,1,2\n", "row 2.*4 cells"),
        (b"state,action,cost,cost\na,b,1,2\n", "two columns"),
        (b"PK\x03\x04broken", "workbook"),
    ],
)
def test_what_cannot_be_read_is_refused(data, said):
    Path("table.csv").write_bytes(data)
    with pytest.raises(lpmdp.InputError, match=f"table.csv.*{said}"):
        read("table.csv")
