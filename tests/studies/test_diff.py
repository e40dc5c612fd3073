import json
import shutil
from pathlib import Path

import pytest
from pytest import approx

import lpmdp

TESTS = Path(__file__).parents[1]
RELEASED = TESTS / "formats" / "1"
BUSES = TESTS / "cases" / "faults" / "answers" / "buses.toml"
# These samples are not solves with a cost rate, so diff refuses them.
REFUSED = [
    path
    for pattern in ("diff", "fit-*", "hedge-*", "prepare", "total-cost", "update")
    for path in sorted((RELEASED / "added").rglob(f"{pattern}.json"))
]


def solve(model, **settings):
    return lpmdp.solve(lpmdp.load(model, settings))


@pytest.mark.parametrize("path", REFUSED, ids=lambda path: path.stem)
def test_a_saved_form_that_has_no_cost_rate_is_refused(path):
    with pytest.raises(lpmdp.InputError, match=r"not the result of a solve|result of hedge|compares costs per time"):
        lpmdp.diff(path, path)


@pytest.mark.parametrize("path", sorted(set(RELEASED.rglob("*.json")) - set(REFUSED)), ids=lambda path: path.stem)
def test_a_released_result_does_not_differ_from_itself(path):
    change = lpmdp.diff(path, path)
    assert change.inputs == change.decisions == []
    assert all(row["change"] == 0 for row in change.figures)
    assert "The saved inputs are the same." in change.explanation
    assert "what changed" in str(change)


def test_a_dearer_failure_brings_replacement_forward(tmp_path):
    old = solve("k131")
    new = solve("k131", failure_cost=500)
    change = lpmdp.diff(old, new)
    states = {row["name"]: (row["old"], row["new"]) for row in change.decisions if row["subject"] == "state"}
    assert states == dict.fromkeys("5678", ("keep", "replace"))
    assert change.figures[0]["change"] == approx(new.cost_rate - old.cost_rate)
    assert change.explanation[0].startswith("The cost rate rises by")
    assert "The action differs in 4 states." in change.explanation
    assert "One input differs: failure_cost went from none to 500." in change.explanation
    for ending in ("json", "csv", "xlsx", "html"):
        change.save(tmp_path / f"diff.{ending}")
    assert json.loads((tmp_path / "diff.json").read_text())["decisions"] == change.decisions


def test_assets_are_matched_by_name_and_periods_by_year(tmp_path):
    for name in ("bus.toml", "buses.toml"):
        shutil.copy(BUSES.with_name(name), tmp_path)
    model = tmp_path / "buses.toml"
    age = solve(tmp_path / "bus.toml").decisions["replace_at"]
    (tmp_path / "buses.csv").write_text(f"asset,age\nDUE,{age}\nSAME,{age - 1}\nOLDER,{age - 2}\nSOLD,1\n")
    old = solve(model, budget=[900, 901, 902], periods=3).to_dict()
    (tmp_path / "buses.csv").write_text(f"asset,age\nBOUGHT,1\nOLDER,{age}\nSAME,{age}\nDUE,1\n")
    change = lpmdp.diff(old, solve(model, first_year=2027, budget=[901, 950, 903], periods=3))

    rows = {row["name"]: row for row in change.decisions}
    changes = {name: row["change"] for name, row in rows.items()}
    assert changes == {"DUE": "past", "OLDER": "earlier", "SOLD": "removed", "BOUGHT": "added"}
    assert (rows["OLDER"]["old"], rows["OLDER"]["new"]) == ("replace in 2028", "replace in 2027")
    assert rows["OLDER"]["why"] == f"its state went from {age - 2} to {age}"
    keys = {row["key"] for row in change.inputs}
    assert keys == {"first_year", "inventory", "budget, 2026", "budget, 2028", "budget, 2029"}
    spend = next(row for row in change.figures if row["name"] == "spend, 2027")
    assert (spend["old"], spend["new"]) == approx((100, 200))
    assert any("as of its plan's first year" in warning for warning in change.warnings)


def test_a_fleet_of_counts_is_compared_by_its_expected_work():
    def plan(budget):
        classes = [{"name": "bus", "model": BUSES.with_name("bus.toml"), "counts": {5: 2}}]
        return lpmdp.solve(lpmdp.Fleet(periods=2, budget=budget, classes=classes, objective={"interest": 0.05}))

    old = plan(300)
    new = plan(100)
    change = lpmdp.diff(old, new)
    assert [row["name"] for row in change.decisions] == ["bus: replace in period 1", "bus: replace in period 2"]
    assert [row["new"] - row["old"] for row in change.decisions] == approx([-1, 1])
    assert any(
        line.startswith('These limits now bind, and did not before: "budget, period 1"') for line in change.explanation
    )
    assert f"and {new._context.problem.units.rate(new.cost_rate - old.cost_rate)} in the new" in change.explanation[-1]


def test_fitted_parameters_and_their_records_are_inputs(tmp_path):
    shutil.copytree(RELEASED / "data", tmp_path / "data")
    model = shutil.copy(RELEASED / "van-from-records.toml", tmp_path)
    records = tmp_path / "data" / "van" / "lifetimes.csv"
    records.write_text("\n".join(records.read_text().splitlines()[:-3]))
    change = lpmdp.diff(RELEASED / "van-from-records.json", solve(model))
    inputs = {(row["source"], row["key"]) for row in change.inputs}
    assert inputs == {("fit", "lifetime.shape"), ("fit", "lifetime.scale"), ("table", "lifetime")}


def test_an_infeasible_result_gives_its_conflict():
    change = lpmdp.diff(RELEASED / "forklift.json", RELEASED / "forms" / "infeasible.json")
    assert change.explanation[1].startswith('The new result is infeasible. No policy meets "budget"')
    assert {"source": "key", "key": "added constraints.1.max", "old": None, "new": 300} in change.inputs
    assert change.decisions == []


def test_controllers_are_compared_as_wholes():
    old = json.loads((RELEASED / "seal.json").read_text())
    new = json.loads(json.dumps(old))
    new["policy"][0]["action"] = "replace"
    change = lpmdp.diff(old, new)
    assert [row["name"] for row in change.decisions] == ["first action", "controller"]
    assert change.explanation[-1].startswith("No saved input explains this.")


@pytest.mark.parametrize(
    ("other", "said"),
    [
        ("forklift.json", "kinds are replacement and inspection"),
        ("van-from-records.json", "currency"),
        ("k131.toml", "not valid JSON"),
        ("../commands/needs.json", "not the result of a solve"),
    ],
)
def test_other_files_are_refused_with_the_reason(other, said):
    with pytest.raises(lpmdp.InputError, match=said):
        lpmdp.diff(RELEASED / "k131.json", RELEASED / other)


def test_another_name_or_a_damaged_result_is_refused():
    saved = solve("k131", name="Another truck").to_dict()
    with pytest.raises(lpmdp.InputError, match="Another truck"):
        lpmdp.diff(RELEASED / "k131.json", saved)
    with pytest.raises(lpmdp.InputError, match="damaged"):
        lpmdp.diff(saved, saved | {"model": None})
