import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.linalg import expm

import lpmdp
from tests.support import records, run_json, write

RATES = np.array([0.5, 0.3, 0.8])


def simulated(units, seed=0):
    random = np.random.default_rng(seed)
    reached = random.exponential(1 / RATES, (units, 3)).cumsum(axis=1)
    time = np.column_stack([np.zeros(units), random.uniform(0.2, 4, (units, 3)).cumsum(axis=1)])
    state = (reached[:, None, :] <= time[:, :, None]).sum(axis=2)
    return pd.DataFrame({"unit": np.arange(units).repeat(4), "time": time.ravel(), "state": state.ravel()})


def test_the_maryland_bridges():
    columns = ["--unit", "bridge", "--time", "inspected", "--state", "deck"]
    fit = run_json(
        "fit",
        "inspections",
        records("maryland-bridges.csv"),
        *columns,
        "--order",
        "9,8,7,6,5,4",
        "--merge",
        "4,3,2,1,0",
    )
    assert fit["parameters"]["wear_rate"] == approx([0.24773, 0.11578, 0.02902, 0.02672, 0.01803], abs=5e-6)
    assert (fit["counts"]["pairs used"], fit["counts"]["pairs left out, improved"]) == (3312, 412)


def test_known_rates_and_the_likelihood_by_matrix_exponentials():
    rows = simulated(700)
    fit = lpmdp.fit("inspections", rows.sample(frac=1, random_state=0))
    rates = np.array(fit.parameters["wear_rate"])
    assert np.all(np.abs(rates - RATES) < 4 * np.array(fit.standard_errors["wear_rate"]))
    state, gap = rows.state.to_numpy().reshape(-1, 4), np.diff(rows.time.to_numpy().reshape(-1, 4)).ravel()

    def log_likelihood(rates):
        chances = expm(gap[:, None, None] * (np.diag(rates, 1) - np.diag([*rates, 0])))
        return np.log(chances[np.arange(len(gap)), state[:, :-1].ravel(), state[:, 1:].ravel()]).sum()

    assert fit.log_likelihood == approx(log_likelihood(rates), rel=1e-10)
    assert all(
        log_likelihood(rates * (1 + step)) < fit.log_likelihood for step in 1e-4 * np.vstack([np.eye(3), -np.eye(3)])
    )


def test_intervals_cover_about_95_times_in_100():
    intervals = np.array([lpmdp.fit("inspections", simulated(60, seed)).intervals["wear_rate"] for seed in range(70)])
    assert 0.91 <= np.mean((intervals[:, :, 0] < RATES) & (intervals[:, :, 1] > RATES)) <= 0.99


def test_dates_a_repeat_a_repair_and_a_blank():
    rows = "a,2021-01-02,ok\na,2020-01-03,ok\na,2021-01-02,ok\n"
    rows += "b,2021-03-05,ok\nb,2022-03-05,bad\nb,2023-03-05,ok\nb,2024-01-01,\n"
    fit = lpmdp.fit("inspections", write("log.csv", f"unit,time,state\n{rows}"), order="ok,bad")
    assert fit.parameters["wear_rate"] == approx([np.log(2)], rel=1e-6)
    assert list(fit.counts.values()) == [7, 1, 4, 1, 1, 2]
    monthly = lpmdp.load("forklift", {"time_unit": "month", "failure_level": 1} | fit.keys)
    assert monthly.wear_rate == approx([np.log(2) / 12]) and '/ year"' in str(fit)
    assert fit.to_dict()["matrix"] == [approx([0.5, 0.5]), [0, 1]]


def test_a_level_that_was_only_passed_through_counts():
    rows = simulated(300)
    fit = lpmdp.fit("inspections", rows[~rows.unit.isin(rows.unit[rows.state == 2])])
    assert fit.to_dict()["levels"] == ["0", "1", "2", "3"]
    assert any("say little about" in text and "the rate from 2" in text for text in fit.warnings)


def test_what_a_spreadsheet_does_to_levels_and_dates():
    rows = simulated(30)
    rows.assign(state=rows.state * 1.0, time=rows.time + 44_000).to_csv("log.csv", index=False)
    fit = lpmdp.fit("inspections", "log.csv")
    assert fit.parameters["wear_rate"] == approx(lpmdp.fit("inspections", rows).parameters["wear_rate"], rel=1e-6)
    assert "numbers for dates" in fit.warnings[0]


def test_one_very_long_gap_does_not_hold_the_rate_down():
    pairs = [(0.1, unit % 2) for unit in range(200)] + [(5000, 1)]
    rows = [row for unit, (gap, state) in enumerate(pairs) for row in ((unit, 0, 0), (unit, gap, state))]
    fit = lpmdp.fit("inspections", pd.DataFrame(rows, columns=["unit", "time", "state"]))
    assert fit.parameters["wear_rate"] == approx([10 * np.log(2)], rel=1e-6)


def test_ratings_that_fall_are_turned_round_with_a_warning():
    rows = simulated(50)
    fit = lpmdp.fit("inspections", rows.assign(state=9 - rows.state))
    assert fit.parameters == lpmdp.fit("inspections", rows).parameters and "9 was taken as best" in fit.warnings[0]


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("a,03/04/2020,0\na,05/04/2021,1", "row 2.*two readings"),
        ("a,1,good\na,2,poor", "Give the order"),
        ("a,1,0\nb,2,1", "no unit was seen to get worse"),
    ],
)
def test_bad_records_are_refused(rows, said):
    with pytest.raises(lpmdp.InputError, match=said):
        lpmdp.fit("inspections", write("log.csv", f"unit,time,state\n{rows}"))


def test_wear_from_records_in_models():
    simulated(80).to_csv("log.csv", index=False)
    fit = lpmdp.fit("inspections", "log.csv")
    keys = {"failure_level": 3, "efficiency_loss": 0.1}
    solution = lpmdp.solve(lpmdp.load("forklift", keys | {"wear_rate": {"records": pd.read_csv("log.csv")}}))
    assert solution.cost_rate == approx(lpmdp.solve(lpmdp.load("forklift", keys | fit.keys)).cost_rate)
    assert solution.uncertainty["cost_rate"][0] < solution.cost_rate < solution.uncertainty["cost_rate"][1]
    part = {"name": "deck", "levels": 4, "wear": {"records": "log.csv"}, "planned_cost": 1, "corrective_cost": 5}
    problem = lpmdp.Components(components=[part], downtime_cost=9, objective={"interest": 0.1})
    assert problem.components[0].matrix() == approx(np.array(fit.to_dict()["matrix"]))
    assert lpmdp.solve(problem).uncertainty is not None


def test_the_maryland_dates_as_the_agency_packs_them():
    columns = {"unit": "STRUCTURE_NUMBER_008", "time": "DATE_OF_INSPECT_090", "state": "DECK_COND_058"}
    levels = {"order": "9,8,7,6,5,4", "merge": "4,3,2,1,0", "skip": "N"}
    fit = lpmdp.fit("inspections", records("maryland-raw-dates.csv"), **columns, **levels, date_format="%m%y")
    assert fit.parameters["wear_rate"] == approx([0.24764, 0.11614, 0.02899, 0.02679, 0.01823], abs=5e-6)
    assert "--moves" in fit.warnings[0]
    with pytest.raises(lpmdp.InputError, match="--date-format %m%y"):
        lpmdp.fit("inspections", records("maryland-raw-dates.csv"), **columns, **levels)


@pytest.mark.parametrize(("flags", "deviance"), [([], 3986.087), (["--exact-level", 4], 3968.798)])
def test_the_four_grade_panel(flags, deviance):
    moves = ["--order", "1,2,3,4", "--moves", "1:2,1:4,2:1,2:3,2:4,3:2,3:4"]
    fit = run_json("fit", "inspections", records("four-grade-panel.csv"), *moves, *flags)
    assert -2 * fit["log_likelihood"] == approx(deviance, abs=1e-3)


def test_known_moves_with_a_level_that_is_seen_at_once():
    rates, random, rows = (
        {"ok:worn": 0.4, "ok:failed": 0.05, "worn:ok": 0.2, "worn:failed": 0.3},
        np.random.default_rng(0),
        [],
    )
    for unit in range(900):
        level, now, look = "ok", 0.0, 0.0
        while level != "failed" and look < 6:
            waits = {
                move.split(":")[1]: random.exponential(1 / rate)
                for move, rate in rates.items()
                if move.startswith(level)
            }
            now += min(waits.values())
            while look < min(now, 6):
                rows.append((unit, look, level))
                look += random.uniform(0.5, 1.5)
            level = min(waits, key=waits.get)
        if level == "failed" and now < look < 6:
            rows.append((unit, now, level))
    rows = pd.DataFrame(rows, columns=["unit", "time", "state"])
    options = {"order": "ok,worn,failed", "moves": list(rates), "exact_level": "failed"}
    fit = lpmdp.fit("inspections", rows, **options)
    assert all(
        abs(fit.parameters["rates"][k] - rate) < 4 * fit.standard_errors["rates"][k] for k, rate in rates.items()
    )
    part = {"name": "seal", "levels": 3, "wear": {"records": rows, **options}, "planned_cost": 1, "corrective_cost": 5}
    problem = lpmdp.Components(components=[part], objective={"interest": 0.1})
    assert problem.components[0].matrix() == approx(np.array(fit.keys["wear"]))
    with pytest.raises(lpmdp.InputError, match="only rise by one"):
        lpmdp.load("forklift", {"wear_rate": {"records": rows, **options}})


def test_serial_days_are_dates():
    rows = simulated(40).assign(time=lambda rows: (365 * rows.time).round())
    serial = lpmdp.fit("inspections", rows.assign(time=rows.time + 40_001))
    assert serial.parameters["wear_rate"] == approx(
        365 * np.array(lpmdp.fit("inspections", rows).parameters["wear_rate"])
    )
