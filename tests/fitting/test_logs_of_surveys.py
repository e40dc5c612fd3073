"""Logs of proof tests and of condition surveys, in the forms in which they are kept. All records are made up."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import lpmdp
from tests.support import run_json

pytestmark = pytest.mark.usefixtures("empty_folder")

SURVEYS = {"R1": "AABC", "R2": "ABBC", "R3": "BBCC", "R4": "AAAB"}
YEARS = (2012, 2017, 2021, 2025)


def save(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


def simulate_tests(renewed_by):
    """Return a log of tests, and the ages that bound each life that was observed after a unit's first test."""
    random = np.random.default_rng(1)
    rows = []
    lives = []
    for unit in range(40):
        times = np.cumsum(random.integers(1, 4, size=7)).tolist()
        new_at = 0
        life = 6 * random.weibull(2)
        entry = times[0]
        for index, time in enumerate(times):
            failed = time - new_at > life
            rows.append((f"V{unit}", time, "Fail" if failed else "Pass"))
            is_renewed = failed or renewed_by == "test"
            if index > 0 and failed:
                lives.append((entry, times[index - 1] - new_at, time - new_at))
            elif index > 0 and (is_renewed or time == times[-1]):
                lives.append((entry, time - new_at, np.inf))
            if is_renewed:
                new_at = time
                life = 6 * random.weibull(2)
                entry = 0
    return pd.DataFrame(rows, columns=["tag", "time", "event"]), np.array(lives)


@pytest.mark.parametrize("renewed_by", ["test", "failure"])
def test_a_log_of_tests_has_the_likelihood_of_its_whole_lives(renewed_by):
    log, lives = simulate_tests(renewed_by)

    def deviance(logs):
        entry, good, end = stats.weibull_min.sf(lives, np.exp(logs[0]), scale=np.exp(logs[1])).T
        return -np.log((good - end) / entry).sum()

    best = optimize.minimize(deviance, [0.5, 1.8], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    shuffled = log.sample(frac=1, random_state=0)
    fit = lpmdp.fit("lifetimes", shuffled, unit="tag", renewed_by=renewed_by, distribution="weibull")
    assert [fit.parameters["shape"], fit.parameters["scale"]] == approx(np.exp(best.x), rel=1e-4)


def test_a_log_at_rising_ages_is_not_taken_for_separate_units():
    log, _ = simulate_tests("test")
    with pytest.raises(lpmdp.InputError, match="several rows at rising ages"):
        lpmdp.fit("lifetimes", log, failed="Fail", found_failed=True)


DATED_LOG = """Tag,Installed,Test Date,Result
A,1990-01-01,2021-01-01,Pass
A,1990-01-01,2022-01-01,Pass
A,1990-01-01,2022-01-01,Fail
A,1990-01-01,2023-01-01,Pass
B,1995-01-01,2021-01-01,Fail
B,1995-01-01,2022-01-01,
B,1995-01-01,2023-01-01,Pass
"""
DATED_FIT = ("fit", "lifetimes", "log.csv", "--time", "Test Date", "--event", "Result", "--distribution", "exponential")


@pytest.mark.parametrize(
    ("flags", "tests"),
    [(("test",), 3), (("test", "--ignore", "Installed"), 3), (("failure",), 2)],
)
def test_first_tests_retests_and_unknown_results_are_left_out(flags, tests):
    save("log.csv", DATED_LOG)
    fit = run_json(*DATED_FIT, "--unit", "Tag", "--renewed-by", *flags)
    assert fit["counts"]["tests used"] == tests
    # One of the yearly tests failed, which fixes the chance of surviving a year.
    assert fit["parameters"]["scale"] == approx(-1 / np.log(1 - 1 / tests), rel=1e-5)


def test_a_dated_log_is_refused_with_the_commands_that_read_it():
    save("log.csv", DATED_LOG)
    with pytest.raises(lpmdp.InputError, match=r"(?s)one install date.*--unit Tag --renewed-by test"):
        lpmdp.fit("lifetimes", "log.csv", time="Test Date", event="Result", failed="Fail", found_failed=True)
    with pytest.raises(lpmdp.InputError, match=r"(?s)what leaves a unit as new.*--renewed-by failure"):
        lpmdp.fit("lifetimes", "log.csv", time="Test Date", event="Result", unit="Tag")


def test_passes_and_unnamed_failures_draw_warnings():
    tests = pd.DataFrame({"time": [1, 2, 3, 4], "event": ["Pass", "Fail", "Failed - stuck", "Pass"]})
    warnings = " ".join(lpmdp.fit("lifetimes", tests, failed="Fail", distribution="exponential").warnings)
    assert "add --found-failed" in warnings
    assert '"Failed - stuck" was read as still running' in warnings


def fit_long_surveys(spell=str):
    rows = [
        (roof, year, spell(grade))
        for roof, grades in SURVEYS.items()
        for year, grade in zip(YEARS, grades, strict=True)
    ]
    return lpmdp.fit("inspections", pd.DataFrame(rows, columns=["unit", "time", "state"]), order="A,B,C").parameters[
        "wear_rate"
    ]


@pytest.mark.parametrize("header", ["{}", "Grade {}", "{}-06-01"])
def test_a_column_for_each_survey_gives_the_same_fit_as_a_row_for_each(header):
    lines = [",".join(["Roof", "Area", *map(header.format, YEARS)])]
    lines += [",".join([roof, "500", *grades]) for roof, grades in SURVEYS.items()]
    fit = lpmdp.fit("inspections", save("wide.csv", "\n".join(lines)), unit="Roof", order="A,B,C")
    assert fit.parameters["wear_rate"] == approx(fit_long_surveys(), rel=1e-6)


def test_an_unknown_grade_in_a_wide_table_is_reported_at_its_row():
    save("wide.csv", "unit,2012,2017,2021\nR1,A,B,B\nR2,A,A,X\n")
    with pytest.raises(lpmdp.InputError, match='row 3: the level "X"'):
        lpmdp.fit("inspections", "wide.csv", order="A,B")


def test_grades_are_read_in_either_case():
    assert fit_long_surveys(str.lower) == approx(fit_long_surveys())


def test_a_closing_line_that_counts_the_rows_is_a_total():
    save("lives.csv", "tag,time\nA,4\nB,6\nTotal: 2 lifts,\n")
    assert (
        run_json("fit", "lifetimes", "lives.csv", "--distribution", "exponential")["counts"]["left out, a total"] == 1
    )


def test_the_cure_for_a_column_of_ambiguous_thousands_works():
    text = 'time,event\n"1,200",1\n"1,500",1\n300,1\n'
    with pytest.raises(lpmdp.InputError, match=r'change just this cell to "1,200\.0"'):
        lpmdp.fit("lifetimes", save("lives.csv", text))
    fit = lpmdp.fit("lifetimes", save("lives.csv", text.replace("1,200", "1,200.0")), distribution="exponential")
    assert fit.parameters["scale"] == approx(1000)


def test_repeated_units_draw_only_a_warning_where_nothing_else_suggests_tests():
    log, _ = simulate_tests("test")
    log["event"] = log["event"] == "Fail"
    assert any("--renewed-by" in text for text in lpmdp.fit("lifetimes", log, distribution="exponential").warnings)
    successive_lives = log.sample(frac=1, random_state=0)
    assert not lpmdp.fit("lifetimes", successive_lives, distribution="exponential").warnings
