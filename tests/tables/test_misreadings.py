"""Each way in which a table can be misread gives the right answer, or a message that names the cause."""

import shlex

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import lpmdp
from tests.support import ROOT, run, run_json, table_model, write

INPUT = ROOT / "tests" / "cases" / "input"
PLAIN = {"shape": 2.044126, "scale": 38.88623}
TIMES, FAILED = [12, 19, 23, 30, 31, 40, 40], [1, 1, 1, 0, 1, 0, 0]


def weibull(source, **options):
    return lpmdp.fit("lifetimes", source, distribution="weibull", **options)


def lifetimes(header, failed="1", running="0", more=""):
    rows = "".join(f"{time},{failed if event else running}\n" for time, event in zip(TIMES, FAILED, strict=True))
    return write("lives.csv", f"{header}\n{rows}{more}")


def offered(message):
    """The commands that an error prints, as arguments."""
    return [shlex.split(line)[1:] for line in message.splitlines() if line.startswith("  lpmdp ")]


@pytest.mark.parametrize(
    ("what", "file", "flags", "shape", "scale"),
    [
        ("lifetimes", "grouped.csv", [], 1.915541, 2083.485),
        ("lifetimes", "late-entry.csv", [], 4.119804, 64.99205),
        ("lifetimes", "event-decimals.csv", [], *PLAIN.values()),
        ("lifetimes", "letters.csv", [], *PLAIN.values()),
        ("lifetimes", "suspended.csv", ["--event", "suspended"], *PLAIN.values()),
        ("repairs", "repairs-entry.csv", [], 3.364778, 616.8967),
        ("repairs", "repairs-gaps.csv", ["--gaps"], 3.176488, 502.4212),
    ],
)
def test_fits(what, file, flags, shape, scale):
    flags = [*flags, "--distribution", "weibull"] if what == "lifetimes" else flags
    assert run_json("fit", what, INPUT / file, *flags)["parameters"] == approx({"shape": shape, "scale": scale}, 1e-6)


def test_models():
    assert lpmdp.solve(INPUT / "reward-on-moves.toml", exact=True).values.tolist() == approx([41.098901, 36.153846])
    assert lpmdp.solve(INPUT / "duration-in-days.toml").cost_rate == approx(51 / 310)
    assert lpmdp.solve(lpmdp.load(INPUT / "duration-in-days.toml", {"time_unit": "week"})).cost_rate == approx(
        357 / 310
    )
    by_year = lpmdp.solve(INPUT / "year-of-service.toml")
    assert (by_year.decisions["replace_at"], by_year.cost_rate) == (5, approx(3060))
    work = lpmdp.solve(INPUT / "two-classes.toml").decisions["work_list"]
    assert sorted((row["asset"], row["class"]) for row in work) == [
        ("A", "old"),
        ("B", "old"),
        ("C", "new"),
        ("D", "new"),
    ]


def test_dates_and_money():
    rates = lpmdp.fit("inspections", INPUT / "packed-dates.csv").parameters["wear_rate"]
    assert rates == approx([0.528298, 0.377329], abs=1e-6)
    money = lpmdp.fit("costs", INPUT / "money.csv")
    plain = pd.DataFrame({"age": range(1, 7), "cost": [1000, 1300, 1700, 2300, 3000, 3900]})
    assert money.parameters == lpmdp.fit("costs", plain).parameters and "second period" in money.warnings[0]
    by_year = lpmdp.fit("costs", plain.rename(columns={"age": "Year"}))
    assert by_year.parameters == lpmdp.fit("costs", plain.assign(age=range(6))).parameters


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        (["fit", "lifetimes", INPUT / "open-quote.csv"], 2, "row 3: a quote"),
        (["fit", "repairs", INPUT / "repairs-gaps.csv"], 0, "--gaps"),
        (["solve", INPUT / "thousands.toml"], 2, "Write 1100"),
        (["solve", INPUT / "duration-in-days.toml", "--set", "time_unit=shift"], 2, "cannot be converted"),
        (["solve", "van-from-records", "--set", "upkeep={polynomial=[5,-1]}"], 0, "under 0 within max_age"),
    ],
)
def test_doubts(arguments, status, said):
    assert said in run(*arguments, status=status).stderr


@pytest.mark.parametrize(
    ("header", "failed", "running"),
    [
        ("Time (h),Status", "Failed", "right"),
        ("age,event", "YES", "no"),
        ("time,Is Censored", "false", "TRUE"),
        ("time,Status (1 = suspended)", "0", "1"),
        ("time,event", "f", "C"),
    ],
)
def test_events_however_written(header, failed, running):
    assert weibull(lifetimes(header, failed, running)).parameters == approx(PLAIN)


def test_events_of_the_users_own():
    file = lifetimes("time,event", "leak", "moved")
    message = run("fit", "lifetimes", file, status=2).stderr
    assert "--failed VALUES" in message and '"left"' in message
    fit = weibull(file, failed="leak")
    assert (fit.parameters, fit.events) == (approx(PLAIN), {"failed": ["leak"], "still running": ["moved"]})
    assert "--failed" in weibull(lifetimes("time,cens")).warnings[0]
    assert "every unit failed" in weibull(write("only.csv", "time\n3\n5\n9\n")).warnings[0]


@pytest.mark.parametrize(
    ("text", "failures"),
    [
        ("time,event,qty,freq\n5,1,2,1\n7,1,1,4\n9,0,3,3\n", [3, 5]),
        ("time,event,Weight\n5,1,2\n7,1,1\n9,0,3\n", [3, 2]),
        ("n,time,event\n1,5,1\n2,7,1\n3,9,0\n", [3, 2]),
        ("time,is it broken; $(x)\n5,1\n7,1\n9,0\n", [1, 2, 3]),
    ],
)
def test_two_readings_are_refused_with_a_command_for_each(text, failures):
    commands = offered(run("fit", "lifetimes", write("my lives.csv", text), status=2).stderr)
    assert [run_json(*command)["counts"]["failures"] for command in commands] == failures


def test_two_orders_of_a_date_are_refused_with_a_command_for_each():
    file = write("log.csv", "unit,time,state\na,01/02/20,0\na,01/03/20,1\nb,01/02/20,0\nb,01/03/20,0\n")
    day_first, month_first = (run_json(*each) for each in offered(run("fit", "inspections", file, status=2).stderr))
    assert month_first["parameters"]["wear_rate"][0] / day_first["parameters"]["wear_rate"][0] == approx(365 / 12)


def test_rows_that_are_left_out_are_counted():
    fit = weibull(lifetimes("time,event", more="NA,1\n8,#N/A\ntime,event\n-,0\nTotal,5\n")).to_dict()
    assert fit["parameters"] == approx(PLAIN) and fit["columns"] == {"time": "time", "event": "event"}
    left_out = {name[10:]: count for name, count in fit["counts"].items() if name.startswith("left out")}
    assert left_out == {"a total": 1, "the header again": 1, "with no time": 2, "with no event": 1}
    assert fit["counts"]["rows"] == 12


def test_a_level_of_99():
    rows = "unit,time,state\na,0,0\na,1,1\nb,0,0\nb,1,0\nb,2,99\nc,0,1.0\nc,1,2.00\nd,0,1\nd,1,1\nd,2,NULL\n"
    skipping, _ = offered(run("fit", "inspections", write("log.csv", rows), status=2).stderr)
    fit = run_json(*skipping)
    assert (fit["levels"], fit["counts"]["left out, with no level"]) == (["0", "1", "2"], 2)


def test_an_inventory_with_counts_and_a_total():
    inventory = write("assets.csv", "Tag,Age,Qty\nA,3.0,5\nB,9,2\nTotal,12,7\n")
    classes = [{"name": "vans", "model": "k131", "inventory": inventory}]
    solution = lpmdp.solve(lpmdp.Fleet(periods=2, classes=classes, objective={"interest": 0.05}))
    assert {row["asset"]: row["assets"] for row in solution.decisions["work_list"]} == {"A": 5, "B": 2}
    assert solution.to_dict()["tables"]["vans.inventory"]["counts"] == {"rows": 3, "left out, a total": 1}


def test_a_state_may_be_called_total():
    model = table_model("ok,run,total,1|total,fix,ok,1", "ok,run,1|total,fix,3|Total,,4", 'criterion = "average"')
    assert lpmdp.solve(model).cost_rate == approx(2)


def test_units_however_typed():
    plain = lpmdp.load("forklift", {"inspection.duration": "3 days", "downtime_cost": "1400 / day"})
    typed = lpmdp.load("forklift", {"inspection.duration": "3\u00a0Days", "downtime_cost": "1\u00a0400 Per Day"})
    assert (typed.inspection, typed.downtime_cost) == (plain.inspection, plain.downtime_cost)
    policy = lpmdp.solve(plain).policy
    in_days = policy.assign(interval=[f"{365 * each}\u00a0Days" if each > 0 else "" for each in policy.interval])
    in_months = policy.assign(interval=12 * policy.interval).rename(columns={"interval": "Interval (Months)"})
    assert lpmdp.evaluate(plain, in_days).loss == lpmdp.evaluate(plain, in_months).loss == 0


def test_a_unit_in_the_header_of_records_is_converted():
    keys = {"policy": "age", "pm_cost": 1, "failure_cost": 5, "objective": {"criterion": "average"}}
    lifetime = {"distribution": "weibull", "records": lifetimes("Time (weeks),event")}
    assert lpmdp.Renewal(**keys, lifetime=lifetime, time_unit="day").lifetime.scale == approx(7 * PLAIN["scale"])
    with pytest.raises(lpmdp.InputError, match="no time_unit"):
        lpmdp.Renewal(**keys, lifetime=lifetime)


def test_one_number_for_resale():
    one, listed = (lpmdp.solve(lpmdp.load("k131", {"resale": resale})) for resale in (500, [500] * 15))
    assert one.cost_rate == listed.cost_rate


NAMES = {
    "time": ["time", "Age", "T", "Time to failure", "zeit"],
    "event": ["event", "Status", "failed", "broke"],
    "count": ["count", "qty", "Freq", "N", "number", "unit count", "failure count"],
    "entry": ["entry", "start", "tl", "truntime", "Entry Age", "begin", "entered at"],
    "note": ["note", "Site", "serial"],
}
GOOD = pd.DataFrame(
    {"time": TIMES, "event": FAILED, "count": [2, 1, 3, 9, 1, 4, 2], "entry": [0, 5, 2, 9, 30, 0, 11], "note": "north"}
)
DECORATIONS = [
    str,
    str.upper,
    str.title,
    " {} ".format,
    "{}:".format,
    "{} *".format,
    lambda name: name.replace(" ", ""),
]


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_renamed_reordered_and_decorated_records(data):
    headers = {}
    for role in data.draw(st.permutations(list(NAMES))):
        name = data.draw(st.sampled_from(NAMES[role]))
        headers[role] = data.draw(st.sampled_from(DECORATIONS))(name) + (
            " (years)" if role in ("time", "entry") else ""
        )
    GOOD[list(headers)].rename(columns=headers).to_csv("lives.csv", index=False, sep=data.draw(st.sampled_from(",;\t")))
    try:
        fit = weibull("lives.csv")
    except lpmdp.InputError as error:
        assert any(header.strip() in str(error) for header in headers.values()) and offered(str(error))
        return
    assert {*fit.columns.values(), *fit.unused_columns} == {header.strip() for header in headers.values()}
    if passed_over := [headers[role].strip() for role in ("event", "count", "entry") if role not in fit.columns]:
        assert all(f'"{header}" was not read' in " ".join(fit.warnings) for header in passed_over)
    else:
        assert fit.parameters == approx(weibull(GOOD).parameters)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_reordered_and_decorated_model_tables(data):
    for name in ("transitions", "costs"):
        table = pd.read_csv(ROOT / "data" / "machine" / f"{name}.csv").assign(Remark="as agreed")
        table = table.rename(columns={"cost": data.draw(st.sampled_from(["cost", "cost ($)", "costs"]))})
        table = table[data.draw(st.permutations(list(table)))]
        table.rename(columns=data.draw(st.sampled_from(DECORATIONS))).to_csv(f"{name}.csv", index=False)
    problem = lpmdp.Table(transitions="transitions.csv", costs="costs.csv", objective={"criterion": "average"})
    assert lpmdp.solve(problem).cost_rate == approx(5000 / 3)


@pytest.mark.parametrize("more", [{"installed": "1975-03-04"}, {"start": 2005}, {"life": "long"}])
def test_other_columns_do_not_change_how_ages_are_read(more):
    rows = pd.DataFrame({"time": [1000 * time for time in TIMES], "event": FAILED})
    assert weibull(rows.assign(**more)).parameters == weibull(rows).parameters


def test_a_year_0_and_a_month_with_its_year_have_two_readings():
    ages = write("ages.csv", "year,upkeep,resale\n0,0,90\n1,2,60\n2,6,45\n")
    with pytest.raises(lpmdp.InputError, match="If that row is the purchase"):
        lpmdp.solve(lpmdp.Replacement(price=90, ages=ages, objective={"interest": 0.1}))
    with pytest.raises(lpmdp.InputError, match=r"--date-format %m\.%Y(\s|$)"):
        lpmdp.fit("inspections", write("log.csv", "unit,date,state\na,03.2010,0\na,03.2012,1\n"))
