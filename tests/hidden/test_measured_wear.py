"""The gamma process, fitted and planned; and the chance of misreading, fitted."""

import numpy as np
import pandas as pd
import pytest

import lpmdp
from tests.support import records, run_json, write

MODEL = """kind = "inspection"
degradation = { shape = 2, scale = 0.5, threshold = 10 }
failure_level = 20
intervals = [1, 2, 4]
inspection = { cost = 5 }
failure = { cost = 500 }
maintenance = { renew = { cost = 100, restores_to = 0 } }
[objective]
discount_rate = 0.1
"""


def readings(seed=0, units=300):
    random = np.random.default_rng(seed)
    spans = random.uniform(0.5, 2, (units, 6))
    wear = random.gamma(2 * spans, 0.5).cumsum(axis=1)
    return pd.DataFrame(
        {"unit": np.repeat(range(units), 6), "time": spans.cumsum(axis=1).ravel(), "reading": wear.ravel()}
    )


def test_the_lasers():
    fit = run_json("fit", "degradation", records("lasers.csv"), "--time", "hours", "--reading", "increase")
    assert fit["parameters"] == pytest.approx({"shape": 0.0287836, "scale": 0.070801}, rel=1e-5)


def test_known_parameters_are_recovered():
    assert lpmdp.fit("degradation", readings()).parameters == pytest.approx({"shape": 2, "scale": 0.5}, rel=0.08)


def test_a_reading_that_falls_is_counted():
    table = readings(units=20)
    table.loc[3, "reading"] = table.loc[2, "reading"] - 0.01
    assert any("did not rise" in each for each in lpmdp.fit("degradation", table).warnings)


def test_the_plan_is_in_readings_and_the_true_process_costs_about_the_same():
    coarse, fine = (lpmdp.solve(lpmdp.load(write("wear.toml", MODEL), {"failure_level": k})) for k in (20, 40))
    assert "reading" in str(coarse)
    assert coarse.decisions["halved_steps_cost_rate"] == pytest.approx(fine.cost_rate)
    simulated = lpmdp.simulate(lpmdp.load("wear.toml", {"failure_level": 80}), runs=4000)
    assert simulated.mean == pytest.approx(fine.cost_rate, rel=0.03)


def test_a_model_fits_its_own_records():
    readings().to_csv("wear.csv", index=False)
    fitted = write("fitted.toml", MODEL.replace("shape = 2, scale = 0.5", 'records = "wear.csv"'))
    assert lpmdp.solve(fitted).cost_rate == pytest.approx(lpmdp.solve(write("wear.toml", MODEL)).cost_rate, rel=0.05)
    assert lpmdp.solve(fitted).uncertainty


def test_misreading_on_the_four_grade_panel():
    options = ["--moves", "1:2,1:4,2:3,2:4,3:4", "--exact-level", 4, "--misread", "1:2,2:1,2:3,3:2"]
    fit = run_json("fit", "inspections", records("four-grade-panel.csv"), *options)
    assert -2 * fit["log_likelihood"] == pytest.approx(3933.738, abs=2e-3)
    assert np.sum(fit["reading"], axis=1) == pytest.approx(1)


def test_a_known_chance_of_misreading_is_recovered():
    random, units = np.random.default_rng(1), 1500
    rises = random.exponential([2.0, 3.0], (units, 2)).cumsum(axis=1)
    true = (rises[:, None, :] <= np.arange(6)[:, None]).sum(axis=2)
    read = np.where((true == 1) & (random.random(true.shape) < 0.2), 0, true)
    table = pd.DataFrame({"unit": np.repeat(range(units), 6), "time": np.tile(range(6), units), "level": read.ravel()})
    fit = lpmdp.fit("inspections", table, misread="1:0")
    assert np.array(fit.reading)[1, 0] == pytest.approx(0.2, abs=0.03)
