"""Each sentence, column and figure of a fleet's report on risk, against reference values and arithmetic."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx

import lpmdp
from lpmdp.fleet.charts import condition_chart
from lpmdp.fleet.display import chance_as_cell, chance_in_words, round_job_chance
from lpmdp.fleet.opening import write_opening
from tests.support import ROOT

CASES = ROOT / "tests" / "cases"
PUMPS = CASES / "twelve-pumps" / "fleet.toml"
BUSES = CASES / "eight-buses" / "fleet.toml"


@cache
def solved(path, **keys):
    return lpmdp.solve(lpmdp.load(path, keys))


def opening(solution):
    return " ".join(solution._outline().lead)


def section(solution, title):
    return next(part for part in solution._outline().sections if part.title == title)


def test_the_first_screen_splits_the_spend_and_gives_the_chance_of_overspending():
    """The six pumps that are replaced have sizes that add up to 7.6, at a price of 10,000."""
    text = opening(solved(PUMPS))
    assert text.startswith("In year 1, spend 93,560 on average: replace (6 assets).")
    assert "That is 76,000 of planned work, and an allowance of 17,560 for failures." in text
    assert "The chance of overspending the budget of 105,100 is 24.7%." in text
    assert "Assets are taken to fail independently." in text
    assert "confidence" not in text and "no schedule" not in text


def test_with_no_budget_the_opening_gives_a_percentile_and_claims_no_bound():
    text = opening(solved(PUMPS, budget=None))
    assert "With a chance of at least 95%, the spend is no more than 136,000." in text
    assert "overspending" not in text and "lower bound" not in text


def test_a_confidence_is_priced_beside_the_plan_without_it():
    """The reference values are 1,149,822.628 with the confidence and 1,147,979.297 without."""
    text = opening(solved(PUMPS, confidence=0.8))
    assert (
        "A confidence of 80% costs 1,843: the present value is 1.15 million with it, and 1.148 million without" in text
    )
    assert "is 18.9%." in text
    assert "A confidence of 70% costs nothing" in opening(solved(PUMPS, confidence=0.7))


def later_risk(chances, confidence, error=0.0):
    """Write the opening for made-up chances of overspending in years 2 and 3."""
    solution = solved(PUMPS, periods=3)
    first, *later = solution.decisions["spend_by_period"]
    later = [row | {"chance_over_budget": chance, "error": error} for row, chance in zip(later, chances, strict=True)]
    decisions = {**solution.decisions, "spend_by_period": [first, *later], "confidence": confidence}
    return " ".join(write_opening(lpmdp.load(PUMPS, {"periods": 3}), decisions))


@pytest.mark.parametrize(
    ("chances", "confidence", "error", "expected"),
    [
        ([0.1, 0.25], 0.9, 0, "is more than the 10% that the confidence allows in year 3 (25%)."),
        ([0.11, 0.25], 0.9, 0, "allows in year 2 (11%) and year 3 (25%)."),
        ([0.1, 0.05], 0.9, 0, "In every later year, the chance of overspending is within the 10%"),
        (
            [0.099, 0.05],
            0.9,
            0.002,
            "is or may be more than the 10% that the confidence allows in year 2 (9.9% ± 0.2%).",
        ),
        ([0.3, 0.2], None, 0, "the chance of overspending is greatest in year 2, at 30%."),
    ],
)
def test_the_opening_names_the_risky_later_years(chances, confidence, error, expected):
    assert expected in later_risk(chances, confidence, error)


def test_only_certainty_reads_as_certainty():
    chances = [0, 1e-12, 0.5, 1 - 1e-9, 1]
    assert list(map(chance_in_words, chances)) == ["0%", "under 0.1%", "50%", "over 99.9%", "100%"]
    assert list(map(chance_as_cell, chances)) == [0, "under 0.1", 50, "over 99.9", 100]
    assert list(map(round_job_chance, chances)) == [0, "under 0.1", 50, 99.9, 100]


def test_the_opening_says_so_if_there_is_no_schedule():
    solution = solved(BUSES, budget=500)
    assert "There is no schedule in whole assets: after this work list, none keeps the limits" in opening(solution)
    assert not section(solution, "The schedule").table
    spend = section(solution, "The plan by period").table.columns["expected spend"]
    assert spend[0] == approx(sum(row["spend"] for row in solution.decisions["work_list"]))
    assert 1 not in section(solution, "Expected work, in fractions of assets").table.columns["period"]


def test_only_a_finished_linear_program_is_called_a_lower_bound():
    solution = solved(BUSES)
    assert "later years hold on average, and in fractions of assets, so this cost is a lower bound" in opening(solution)
    assert solution.present_value < solution.decisions["schedule_value"]
    assert "lower bound" not in opening(lpmdp.solve(lpmdp.load(BUSES, {"periods": 1}), deterministic=True))


def test_a_fleet_with_nothing_random_is_reported_by_its_schedule():
    """The reference values are 16,565.851 for the schedule and 16,372.567 for the linear program."""
    solution = solved(BUSES)
    assert "All of that is planned work." in opening(solution) and "independently" not in opening(solution)
    remarks = " ".join(section(solution, "About the cost").lines)
    assert "The schedule has a present value of 16,570, which is 193.3 more than the plan in fractions" in remarks
    jobs = section(solution, "The schedule").table.columns
    assert set(jobs["chance"]) == {100}
    by_period = np.bincount(jobs["period"], jobs["price"], 7)[1:]
    assert section(solution, "The plan by period").table.columns["expected spend"] == approx(by_period)
    titles = [part.title for part in solution._outline().sections if part.table]
    assert not [title for title in titles if "likeliest" in title or "Expected work" in title]


def test_the_opening_the_table_and_the_figure_share_one_set_of_numbers():
    solution = solved(PUMPS, periods=3)
    table = section(solution, "The plan by period").table.columns
    risk = solution.decisions["spend_by_period"]
    assert table["expected spend"] == approx([row["mean"] for row in risk])
    assert np.add(table["planned work"], table["allowance"]) == approx(table["expected spend"])
    assert table["chance of overspending"] == approx([100 * row["chance_over_budget"] for row in risk], abs=0.05)
    assert table["planned work"][0] == approx(solution.decisions["spend_risk"]["planned"])
    work = section(solution, "Work in year 1, in whole assets").table.columns
    assert sum(work["expected spend"]) == approx(risk[0]["mean"])

    axes = solution.plot(Figure().add_subplot())
    assert [bar.get_y() + bar.get_height() for bar in axes.patches] == approx(table["95th percentile"])
    means, budgets = axes.lines
    assert means.get_ydata() == approx(table["expected spend"])
    assert set(budgets.get_ydata()) == {105050}
    assert axes.get_ylim()[0] <= 0


def test_the_yearly_table_has_every_limited_measure_beside_its_limit():
    """Nothing is random, so each bus's age follows from the schedule, and the share of new buses with it."""
    problem = lpmdp.load(BUSES, {"targets": [{"states": [1], "max_share": 0.5, "from_period": 2}]})
    solution = lpmdp.solve(problem, ["upkeep<=5000"])
    table = section(solution, "The plan by period").table.columns
    sizes = pd.read_csv(BUSES.with_name("inventory.csv"), index_col="asset")["size"]
    jobs = solution.decisions["schedule"]
    replaced = np.bincount([job["period"] for job in jobs], [sizes[job["asset"]] for job in jobs], 7)[1:]
    assert table["target 1, expected"][1:] == approx(100 * replaced[:-1] / sizes.sum())
    assert table["target 1, at most"] == [None, *[50] * 5]
    assert table["upkeep, at most"] == [5000] * 6
    assert all(8 * 20 <= upkeep <= 5000 for upkeep in table["upkeep, expected"])


def test_limits_that_do_not_fit_beside_the_spend_stay_beside_their_bounds():
    problem = lpmdp.load(PUMPS, {"periods": 2, "targets": [{"states": [1], "max_share": 0.9}]})
    solution = lpmdp.solve(problem, ["failures<=50"])
    assert len(section(solution, "The plan by period").table.columns) <= 8
    others = section(solution, "The other limits by period")
    headers = {"period", "target 1, expected", "target 1, at most", "failures, expected", "failures, at most"}
    assert set(others.table.columns) == headers
    assert others.table.columns["failures, at most"] == [50, 50]
    assert others.lines == ["Target 1 is on the share of the fleet that starts each year at age 1."]


def test_the_tables_use_the_readers_words_and_the_saved_names_stay():
    solution = solved(BUSES)
    assert section(solution, "Priorities").table.labels["state"] == "age"
    assert section(solution, "The schedule").table.labels["period"] == "year"
    assert {"class", "state", "assets"} <= solution.decisions["priorities"][0].keys()


def test_the_priorities_are_what_their_notes_say():
    solution = solved(PUMPS)
    priorities = section(solution, "Priorities")
    assert "the cost of waiting divided by the spend" in priorities.lines[1]
    jobs = priorities.table.columns
    assert jobs["benefit_per_spend"] == approx(np.divide(jobs["cost_of_deferring"], jobs["spend"]))
    assert np.all(np.diff(jobs["benefit_per_spend"]) < 1e-8)
    funded = {asset for asset, is_funded in zip(jobs["asset"], jobs["funded"], strict=True) if is_funded}
    replaced = {row["asset"]: row["spend"] for row in solution.decisions["work_list"] if row["action"] == "replace"}
    assert funded == replaced.keys() - {"P12"} and set(jobs["action"]) == {"replace"}
    # This pump has a size of 0.9 and an age of 10. Its failure costs the price and 14,000 more.
    chance_of_failure = 1 - np.exp((10 / 7) ** 2.6 - (11 / 7) ** 2.6)
    assert replaced["P12"] < 0.9 * 24000 * chance_of_failure


def test_the_shadow_price_in_words_is_what_a_small_rise_saves():
    base = solved(PUMPS, periods=2, budget=(80000, 120000))
    raised = solved(PUMPS, periods=2, budget=(80010, 120000))
    sentence = section(base, "The plan by period").lines[-1]
    saving = float(sentence.partition("budget of year 1 saves ")[2].split()[0])
    assert saving == approx((base.present_value - raised.present_value) / 10, rel=1e-3)


def test_the_schedule_of_unnamed_assets_has_one_row_for_each_year_and_job():
    classes = [{"name": "pumps", "model": str(PUMPS.with_name("pump.toml")), "counts": {4: 3, 5: 3, 9: 2}}]
    solution = lpmdp.solve(lpmdp.Fleet(time_unit="year", periods=3, classes=classes, objective={"interest": 0.05}))
    shown = section(solution, "The schedule").table.columns
    jobs = solution.decisions["schedule"]
    assert len(jobs) > len(shown["period"]) == len(set(shown["period"]))
    assert shown["price"] == approx(10000 * np.array(shown["assets"]))
    expected_jobs = sum(job["assets"] * job["chance"] for job in jobs)
    assert np.dot(shown["assets"], shown["chance"]) / 100 == approx(expected_jobs, rel=1e-3)


def test_an_inventorys_grade_may_differ_from_the_models_in_case(tmp_path):
    (tmp_path / "moves.csv").write_text(
        "state,action,next_state,probability,cost\nGood,keep,Poor,1,0\nPoor,keep,Poor,1,9\nPoor,fix,Good,1,5\n"
    )
    (tmp_path / "roof.toml").write_text(
        'kind = "table"\ntime_unit = "year"\ntransitions = "moves.csv"\nobjective = { interest = 0.05 }\n'
    )
    (tmp_path / "roofs.csv").write_text("asset,state\nA,good\nB,POOR\n")
    classes = [{"name": "roofs", "model": str(tmp_path / "roof.toml"), "inventory": str(tmp_path / "roofs.csv")}]
    solution = lpmdp.solve(lpmdp.Fleet(time_unit="year", periods=1, classes=classes, objective={"interest": 0.05}))
    assert {row["asset"]: row["state"] for row in solution.decisions["work_list"]} == {"A": "Good", "B": "Poor"}


def test_the_chart_of_ages_counts_a_successor_by_its_age():
    problem = lpmdp.load(PUMPS, {"periods": 1})
    condition = [
        {"period": 1, "state": state, "assets": assets} for state, assets in (("10", 6), ("2", 2), ("successor 2", 4))
    ]
    chart = condition_chart(problem._layouts.pooled, {"periods": [{"period": 1}], "condition": condition})
    assert [(band.name, *band.y) for band in chart.series] == [("2", approx(50)), ("10", approx(50))]
    assert chart.title == "Assets by age, from young (light) to old (dark)"


def test_a_continuous_time_list_says_that_it_is_only_part_of_the_years_spend():
    classes = [{"name": "trucks", "model": "forklift", "counts": {0: 3, 8: 3}, "steps": 4}]
    solution = lpmdp.solve(
        lpmdp.Fleet(time_unit="year", periods=2, budget=30000, classes=classes, objective={"interest": 0.05})
    )
    work = section(solution, "Work in year 1, in whole assets")
    assert "only the first step" in work.lines[0]
    assert sum(work.table.columns["expected spend"]) < solution.decisions["spend_risk"]["mean"]
    assert "for failures and less likely jobs" in opening(solution)


def test_the_spread_by_period_is_saved_in_plain_columns(tmp_path):
    solved(PUMPS).save(tmp_path / "plan.xlsx")
    solved(PUMPS).save(tmp_path / "spread.csv", table="spend_by_period")
    assert "{" not in (tmp_path / "spread.csv").read_text(encoding="utf-8-sig")
