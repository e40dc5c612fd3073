"""Money, dates, kinds of file, and transitions as matrices."""

import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from pytest import approx

import lpmdp
from lpmdp.tables.conversion import Quantity, Wanted
from lpmdp.tables.reading import read_table
from lpmdp.tables.roles import Role
from tests.support import write

LIVES = "time,event,entry\n12.5,1,2\n19,1,\n23,1,0\n30,0,7\n31,1,0\n40,0,0\n"
ROWS = [line.split(",") for line in LIVES.split()]


def column(cells, header="x", delimiter=",", quantity=Quantity.MONEY, currency=None):
    rows = "".join(f'a{delimiter}"{cell}"\n' for cell in cells)
    sheet = read_table(write("t.csv", f"name{delimiter}{header}\n{rows}"), [Role("x", quantity)])
    return sheet.in_units(Wanted("day", currency))


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["$1,000", "(250)", "$-", "($1,200)", "-$5", "7-"], {}, [1000, -250, 0, -1200, -5, -7]),
        (["1.100 €", "900 €"], {"delimiter": ";"}, [1100, 900]),
        (["1.100 €", "2,50 €"], {}, [1100, 2.5]),
        (["1\u00a0100,5", "EUR 12"], {"delimiter": ";"}, [1100.5, 12]),
        (["1,000"], {"header": "x (£)"}, [1000]),
        (["2.5"], {"header": "x ($000)"}, [2500]),
        (["2.5"], {"header": "x [k€]", "currency": "million EUR"}, [0.0025]),
        (["$2500"], {"currency": "thousand USD"}, [2.5]),
        (["25", "50%"], {"header": "x (%)", "quantity": Quantity.SHARE}, [0.25, 0.5]),
        (["3", "2 weeks"], {"header": "x (1000 h)", "quantity": Quantity.TIME}, [125, 14]),
    ],
)
def test_numbers(cells, options, values):
    sheet = column(cells, **options)
    assert sheet.numbers("x").tolist() == approx(values) == [float(each) for each in sheet.exact_numbers("x")]


@pytest.mark.parametrize(
    ("cells", "options", "said"),
    [
        (["1.100 €"], {}, "two readings"),
        (["$5", "€5"], {}, "one currency"),
        (["5"], {"header": "x (€)", "currency": "USD"}, "one currency"),
        (["5"], {"header": "x ($/month)"}, "for one day"),
        (["5", "N/A"], {}, "row 3"),
    ],
)
def test_numbers_that_are_refused(cells, options, said):
    with pytest.raises(lpmdp.InputError, match=said):
        column(cells, **options).numbers("x")


@pytest.mark.parametrize(
    ("cell", "pattern", "moment"),
    [
        ("2017-03-15T01:30:00+09:00", None, "2017-03-14T16:30"),
        ("2017-03-15 1:30 PM UTC", None, "2017-03-15T13:30"),
        ("Dec-17", None, "2017-12-01"),
        ("15-Mar-17", None, "2017-03-15"),
        ("March 5, 2017", None, "2017-03-05"),
        ("3/15/17", None, "2017-03-15"),
        ("2010Q2", None, "2010-04-01"),
        ("20170315", None, "2017-03-15"),
        ("42809.5", None, "2017-03-15T12:00"),
        ("705", "%m%y", "2005-07-01"),
        ("105.0", "%m%y", "2005-01-01"),
        ("1165", "%m%y", "1965-11-01"),
    ],
)
def test_dates(cell, pattern, moment):
    assert column([cell], quantity=Quantity.LABEL).dates("x", pattern)[0] == np.datetime64(moment)


def as_xls(path, odd=None):
    book = xlwt.Workbook()
    page = book.add_sheet("lives")
    for row, cells in enumerate(ROWS):
        for place, cell in enumerate(cells):
            if (row, place) == odd:
                page.row(row).set_cell_error(place, "#N/A!")
            elif cell:
                page.write(row, place, float(cell) if row else cell)
    book.save(path)


def as_zip(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/lives.csv", LIVES)
        archive.writestr("__MACOSX/._lives.csv", "x")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.xls", as_xls),
        ("a.ods", pd.read_csv(io.StringIO(LIVES)).to_excel),
        ("a.parquet", pd.read_csv(io.StringIO(LIVES)).set_index("time").to_parquet),
        ("a.csv.gz", lambda path: Path(path).write_bytes(gzip.compress(LIVES.encode()))),
        ("a.zip", as_zip),
    ],
)
def test_kinds_of_file(name, save):
    save(name)
    assert lpmdp.fit("lifetimes", name).parameters == lpmdp.fit("lifetimes", write("a.csv", LIVES)).parameters


def test_an_error_in_a_workbook_is_no_blank_and_a_bare_formula_is_refused():
    book = openpyxl.Workbook()
    for cells in ROWS:
        book.active.append(cells)
    book.active["C2"] = "#N/A"
    book.save("a.xlsx")
    as_xls("a.xls", odd=(1, 2))
    assert [lpmdp.fit("lifetimes", name).counts["left out, with no entry"] for name in ("a.xlsx", "a.xls")] == [1, 1]
    book.active["C2"] = "=1+1"
    book.save("a.xlsx")
    with pytest.raises(lpmdp.InputError, match=r"row 2.*formula with no saved value"):
        lpmdp.fit("lifetimes", "a.xlsx")


def test_a_note_of_several_lines_is_no_open_quote():
    noted = 'time,event,note\n12,1,"Seized.\nNew seal, bearing, and shaft"\n19,1,\n30,0,\n'
    assert lpmdp.fit("lifetimes", write("a.csv", noted)).counts["units"] == 3
    with pytest.raises(lpmdp.InputError, match="row 2: a quote"):
        lpmdp.fit("lifetimes", write("a.csv", 'time,event,note\n12,1,"pipe\n19,1,valve 2"\n30,0,\n'))


KEEP, RENEW = [[0.7, 0.3], [0, 1]], [[1, 0], [1, 0]]


def in_sheets():
    with pd.ExcelWriter("book.xlsx") as book:
        for action, matrix in (("keep", KEEP), ("renew", RENEW)):
            pd.DataFrame(matrix, index=[1, 2], columns=[1, 2]).to_excel(book, sheet_name=action)
    return "book.xlsx"


@pytest.mark.parametrize(
    "transitions",
    [
        lambda: write("t.csv", "action,state,1,2\nkeep,1,0.7,0.3\nkeep,2,,1\nrenew,1,1,0\nrenew,2,1,-\n"),
        lambda: write("t.csv", "keep;1;2\n1;0,7;0,3\n2;0;1\n\nrenew;2;1\n1;0;1\n2;0;1\n"),
        lambda: write("t.csv", "Action: keep\nfrom/to,1,2\n1,70%,30%\n2,0,1\nAction: renew\n,1,2\n1,1,0\n2,1,0\n"),
        lambda: {"keep": write("k.csv", ",1,2\n1,7/10,3/10\n2,0,1\n"), "renew": write("r.csv", "1,0\n1,0\n")},
        lambda: {"keep": np.array(KEEP), "renew": pd.DataFrame(RENEW, index=[2, 1], columns=[1, 2])},
        in_sheets,
    ],
)
def test_a_square_matrix_for_each_action(transitions):
    costs = write("costs.csv", "state,action,cost\n1,keep,0\n1,renew,5\n2,keep,4\n2,renew,5\n")
    problem = lpmdp.Table(transitions=transitions(), costs=costs, objective={"criterion": "average"})
    assert lpmdp.solve(problem, exact=True).exact["cost_rate"] == "15/13"


def test_costs_on_transitions():
    moves = write("m.csv", "state,action,next_state,probability,cost\ns,a,s,0.25,8\ns,a,t,0.75,4\nt,a,s,1,0\n")
    costs = write("c.csv", "state,action,cost\ns,a,2\nt,a,0\n")
    keys = {"transitions": moves, "objective": {"criterion": "average"}}
    alone, twice, added = (lpmdp.solve(lpmdp.Table(**keys, costs=each), exact=True) for each in (None, moves, costs))
    assert [each.exact["cost_rate"] for each in (alone, twice, added)] == ["20/7", "20/7", "4"]
    assert [each.cost_rate for each in (alone, twice, added)] == approx([20 / 7, 20 / 7, 4])
