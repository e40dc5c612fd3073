"""What saving does to the file that was there, and to text that a form cannot hold."""

import os
import stat
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

import lpmdp
from lpmdp.base import clock
from lpmdp.base.disk import writing
from lpmdp.base.outline import Table
from lpmdp.report.workbook_file import write_workbook
from lpmdp.tables.writing import write_csv
from tests.support import bundled

posix = pytest.mark.skipif(os.name != "posix", reason="links, modes and named pipes are those of POSIX")


def mode_of(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


@posix
@pytest.mark.parametrize("form", ["json", "csv", "xlsx"])
def test_a_link_stays_a_link_and_its_target_keeps_its_mode(form):
    target = Path("elsewhere", "kept")
    target.parent.mkdir()
    target.touch(mode=0o600)
    link = Path(f"result.{form}")
    link.symlink_to(target)
    bundled("machine").save(link)
    assert link.is_symlink()
    assert target.stat().st_size > 0
    assert mode_of(target) == 0o600
    assert list(target.parent.iterdir()) == [target]


@posix
def test_the_modes_of_drafts_and_new_files():
    usual = Path("usual")
    usual.touch()
    path = Path("result.json")
    bundled("machine").save(path)
    assert mode_of(path) == mode_of(usual)
    path.chmod(0o640)
    with writing(path) as draft:
        assert mode_of(draft) == 0o600
    assert mode_of(path) == 0o640


@posix
@pytest.mark.parametrize(("target", "said"), [("result.json", "cannot be written"), ("none/a", "does not exist")])
def test_a_link_that_leads_nowhere_is_refused(target, said):
    Path("result.json").symlink_to(target)
    with pytest.raises(lpmdp.InputError, match=said):
        bundled("machine").save("result.json")
    assert Path("result.json").is_symlink()


@posix
def test_a_named_pipe_is_written_to():
    pipe = Path("result.csv")
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    bundled("machine").save(pipe)
    assert os.read(reader, 5) == b"state"
    os.close(reader)
    assert pipe.is_fifo()


def test_a_name_that_is_too_long_is_refused():
    with pytest.raises(lpmdp.InputError, match="cannot be written"):
        bundled("machine").save("a" * 300 + ".json")


@pytest.mark.parametrize("write", [write_csv, lambda table, path: write_workbook([table], path)])
def test_a_long_table_reports_its_progress(write):
    lines = []
    with clock.reporting_to(lines.append):
        write(Table("policy", {"state": range(5001)}), Path("long"))
    assert "writing policy: 5,000 of 5,001 rows" in lines


def test_characters_that_xml_forbids():
    forbidden = "\x01\x0b\ufffe\uffff\udc80"
    states = [f"good{forbidden}", f"bad{forbidden}"]
    mdp = lpmdp.MDP.from_arrays(
        [[0, 5], [9, 5]],
        [[[0.5, 0.5], [1, 0]], [[0, 1], [1, 0]]],
        states=states,
        actions=[f"run{forbidden}", "fix"],
        axes="state-first",
        discount_factor=0.9,
        name="pump\x01\uffff",
    )
    solution = lpmdp.solve(mdp)
    for form in ("xlsx", "svg", "html", "csv", "json", "png"):
        solution.save(f"result.{form}")
    with zipfile.ZipFile("result.xlsx") as book:
        parts = [ElementTree.fromstring(book.read(name)) for name in book.namelist()]
    assert any("good\ufffd" in text for part in parts for text in part.itertext())
    assert "good" in "".join(ElementTree.parse("result.svg").getroot().itertext())
    for page in (Path("result.html").read_text(encoding="utf-8"), solution._repr_html_()):
        assert "pump\\x01\\uffff" in page
        assert not set(forbidden) & set(page)


def test_only_a_stoppable_writer_heeds_the_time_limit():
    table = Table("policy", {"state": [1, 2]})
    with clock.limited_to(1e-9):
        write_csv(table, Path("whole.csv"))
        with pytest.raises(lpmdp.SolverError, match="writing the tables"):
            write_csv(table, Path("cut.csv"), stoppable=True)
        with pytest.raises(lpmdp.SolverError, match="writing the tables"):
            write_workbook([table], Path("cut.xlsx"), stoppable=True)
    assert Path("whole.csv").read_text(encoding="utf-8").split() == ["state", "1", "2"]
