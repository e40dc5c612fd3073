import re
import shlex
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import lpmdp
from tests.support import run, run_json, write

TYPES = {"failed": "BRK", "replaced": "REPL", "repaired": "CM", "serviced": "PM"}
WINDOW = {"since": "2014-01-01", "until": "2025-12-31"}


def prepared(folder="out", **options):
    return lpmdp.prepare(
        "register.csv", "work-orders.csv", folder, cost="Labour,Material", **TYPES, **WINDOW, **options
    )


def test_the_command_that_init_prints_leads_to_a_certified_plan():
    classes = run_json(*shlex.split(run("init", "plant").stdout.splitlines()[-1])[1:])["classes"]
    for name, counts, life, price in (
        ("Centrifugal", (30, 54, 19), {"shape": 3.137595, "scale": 10.583777}, 24900),
        ("Submersible", (30, 75, 41), {"shape": 2.614821, "scale": 7.069187}, 9900),
    ):
        own = classes[name]
        assert (own["assets"], own["lives"], own["failures"]) == counts and own["lifetime"] == approx(life)
        assert (own["price"], own["failure_cost"]) == (price, 14000)
        assert lpmdp.load(Path("plant", own["model"])).lifetime.scale == approx(life["scale"])
    solution = lpmdp.solve("plant/fleet.toml", [lpmdp.Budget(250_000)])
    assert solution.status == "optimal" and len({row["asset"] for row in solution.decisions["work_list"]}) == 60
    solution.save("plan.html")
    bands = re.findall(r">(\d+) to (\d+)<", Path("plan.html").read_text(encoding="utf-8"))
    assert [age for low, high in bands for age in range(int(low), int(high) + 1)] == list(range(1, 19))


def test_upkeep_and_states_against_a_walk_through_every_day():
    lpmdp.init("plant")
    prepared()
    register, orders = pd.read_csv("register.csv", parse_dates=[2]), pd.read_csv("work-orders.csv", parse_dates=[2])
    days, spent, states = [], [], {}
    for tag, _, installed in register[register.Class == "Submersible"].itertuples(index=False):
        own = orders[orders.Tag == tag]
        renewals = pd.DatetimeIndex([installed, *own[own["Order Type"].isin(["BRK", "REPL"])]["Finish Date"]])
        every = pd.date_range(max(installed, pd.Timestamp("2014-01-01")), "2025-12-30")
        days += list((every - renewals[renewals.searchsorted(every, "right") - 1]).days // 365)
        for _, _, date, _, labour, material in own[own["Order Type"].isin(["CM", "PM"])].itertuples(index=False):
            spent.append(((date - renewals[renewals < date].max()).days // 365, labour + material))
        states[tag] = max(round((pd.Timestamp("2025-12-31") - renewals.max()).days / 365), 1)
    upkeep = pd.read_csv("out/submersible-upkeep.csv", index_col="age")
    assert upkeep.asset_years.to_dict() == approx((pd.Series(days).value_counts() / 365).to_dict())
    by_age = pd.DataFrame(spent).groupby(0)[1].sum().reindex(upkeep.index, fill_value=0)
    assert (upkeep.cost * upkeep.asset_years).tolist() == approx(by_age.tolist())
    assert states.items() <= pd.read_csv("out/inventory.csv", index_col="asset").state.to_dict().items()


def test_rows_that_cannot_be_used_are_listed_and_nothing_is_overwritten():
    lpmdp.init("plant")
    clean, log = prepared("clean").classes, Path("work-orders.csv").read_text()
    more = [
        "1,P-9,2020-01-01,BRK,1,1",
        log.splitlines()[3],
        "2,P-1001,2014-02-01,BRK,1,1",
        "3,P-1001,2020-01-01,LOOK,1,1",
    ]
    write("work-orders.csv", log + "\n".join([*more, "Total,,,,9,9"]))
    with pytest.raises(lpmdp.InputError, match=r'(?s)"LOOK".*--skip TYPES'):
        prepared()
    assert not Path("out").exists() and prepared(skip="LOOK").classes == clean
    assert pd.read_csv("out/left-out.csv").set_index("row").reason.to_dict() == {
        794: "with an unknown tag",
        795: "equal to an earlier row",
        796: "before the install date",
        797: "of a type that is skipped",
        798: "a total",
    }
    with pytest.raises(lpmdp.InputError, match="will not be written over"):
        prepared(skip="LOOK")


def test_too_few_flags():
    write("r.csv", "Item,Since\na,2001-01-01\n")
    message = run(
        "prepare", "r.csv", write("o.csv", "Item,When,Type,Parts\na,2020-01-01,X,5\n"), "out", status=2
    ).stderr
    assert all(part in message for part in ('"Since"', '"X" (1)', "--asset COLUMN", "--cost Parts", "--failed TYPES"))


def test_a_class_that_lacks_figures_and_a_name_that_is_not_text_to_a_spreadsheet():
    name = '=A1/../"fleet"\n[x]'
    register = pd.DataFrame({"asset": ["@a", "b"], "class": [name, "fleet"], "installed": "2015-06-01"})
    orders = pd.DataFrame({"asset": ["@a", "b"], "date": ["2020-01-01", "2021-01-01"], "type": "BRK", "cost": "$1,000"})
    result = lpmdp.prepare(register, orders, "out", failed="BRK")
    assert result.classes[name]["price"] is None and "too few failures" in " ".join(result.warnings)
    assert all(path.parent == Path("out") for path in result.files) and "'=A1" in Path("out/inventory.csv").read_text()
    assert "price" in run("solve", result.fleet, status=2).stderr
    for own in result.classes.values():
        model = Path("out", own["model"])
        write(model, model.read_text().replace('"FILL IN"', "3"))
    assert tomllib.loads(result.fleet.read_text())["classes"][0]["name"] == name
    assert {row["asset"] for row in lpmdp.solve(result.fleet).decisions["work_list"]} == {"@a", "b"}


def test_what_ledgers_do_to_a_log():
    lpmdp.init("plant")
    clean, log = prepared("clean").classes, pd.read_csv("work-orders.csv")
    reversal = log[log["Order Type"] == "BRK"].head(1).assign(Material=-99_000, **{"Finish Date": "2014-01-18"})
    pd.concat([log.assign(Labour=0), log.assign(Material=0), reversal]).to_csv("work-orders.csv", index=False)
    assert prepared().classes == clean
    with pytest.raises(lpmdp.InputError, match="no money"):
        lpmdp.prepare("register.csv", log.rename(columns={"Labour": "Labour (h)"}), "a", cost="Labour", **TYPES)
    with pytest.raises(lpmdp.InputError, match="--until YYYY-MM-DD"):
        lpmdp.prepare("register.csv", log.replace("2014-01-12", "2052-01-12"), "a", cost="Labour", **TYPES)
