"""The reader's words on a page, and the figures and openings of the results that are not a plain solve."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyomo
from pytest import approx

import lpmdp
from lpmdp.base.outline import Chart, Outline, Section, Series, Table
from lpmdp.report.headers import describe_columns
from lpmdp.report.layout import split_columns
from lpmdp.report.page import render_page
from lpmdp.report.plots import multiply_out
from lpmdp.report.text import ShownTable, as_text
from tests.support import bundled, solved


def words(result):
    return " ".join(str(result).split())


def page_of(table):
    return render_page(Outline("Title", [], [Section("Part", table=table)]), [], None)


def test_headers_are_words_and_stay_distinct():
    names = ["benefit_per_spend", "crew_hours", "Pump_A", "a_b", "a b", "state"]
    table = Table("", {name: [1] for name in names}, labels={"state": "age"})
    assert describe_columns(table) == ["benefit for the money", "crew hours", "Pump_A", "a_b", "a b", "age"]
    assert table.headers == names


def test_a_split_table_keeps_every_cell_and_names_its_rows():
    columns = {"class": ["a", "a"], "year": [2030, 2031]} | {f"measure {k}": [k + 0.5, -k] for k in range(30)}
    whole = ShownTable.of(Table("", columns), 10)
    pieces = split_columns(whole)
    assert len(pieces) > 1
    assert all(piece.headers[:2] == ["class", "year"] for piece in pieces)
    assert [header for piece in pieces for header in piece.headers[2:]] == whole.headers[2:]
    assert tuple(cell for piece in pieces for cell in piece.rows[1][2:]) == whole.rows[1][2:]


def test_chances_are_shown_unless_every_one_is_certain():
    def headers(last):
        return ShownTable.of(Table("", {"action": ["a", "b"], "probability": [1.0, last]}), 1).headers

    assert headers(1.0) == ["action"]
    assert headers(0.5) == ["action", "chance"]


def test_a_shadow_price_is_explained_and_means_what_the_page_says():
    tight, loose = (solved("forklift", {}, [lpmdp.Budget(budget)]) for budget in (600, 601))
    assert tight.constraints[0]["shadow_price"] == approx(loose.cost_rate - tight.cost_rate, rel=1e-6)
    assert loose.cost_rate < tight.cost_rate
    assert "A shadow price is the change in the best cost" in render_page(tight._outline(), [], None)
    table = Table("", {"shadow_price": [1.0]})
    assert "A shadow price is" in as_text(Outline("Title", [], [Section("Part", table=table)]))


def test_a_label_stays_text():
    assert "<img" not in page_of(Table("", {"state": [1]}, labels={"state": "<img src=x>"}))


def test_a_kind_names_its_states():
    section = Section("The policy, state by state", table=Table("", {"state": ["1"], "next_state": ["2"]}))
    named = Outline("Title", [], [section]).with_state_noun("age").sections[0]
    assert named.title == "The policy, age by age"
    assert describe_columns(named.table) == ["age", "next age"]


def test_a_page_multiplies_out_an_axis():
    chart = multiply_out(Chart("", "", "age (years)", "cost (× 10,000 won a year)", [Series("", [1], [2], end=[3])]))
    series = chart.series[0]
    assert (chart.x_label, chart.y_label) == ("age (years)", "cost (won a year)")
    assert [*series.x, *series.y, *series.end] == [1, 20_000, 30_000]


def test_inputs_read_as_in_a_model_file():
    problem = lpmdp.load("deck-condition")
    assert "[9, 8, 7, 6, 5, 4]" in render_page(lpmdp.solve(problem)._outline(), [], None)
    inputs = next(section for section in bundled("fire-pump")._outline().sections if section.title == "Inputs")
    assert ("hidden", "true") in inputs.table.rows()


def test_a_diff_draws_both_costs_and_says_what_was_proved():
    old, new = bundled("k131"), solved("k131", {"failure_cost": 500})
    change = lpmdp.diff(old, new)
    assert change._charts()[0].series[0].y == approx([10_000 * old.cost_rate, 10_000 * new.cost_rate])
    assert "One decision differs: the age of replacement goes from 9 to 5." in words(change)
    assert "Each result was saved as proved optimal." in words(change)
    assert "cost rate 3,054,000 3,335,000 280,600 won a year" in words(change)
    unproved = new.to_dict() | {"optimality": "best-found"}
    assert "and the new as the best found, and not proved optimal" in words(lpmdp.diff(old, unproved))
    assert "saved as" not in words(lpmdp.diff(old, new.to_dict() | {"status": "stopped"}))


@cache
def solve_two_sites(most):
    def outcomes(wear, action):
        if action == "overhaul":
            yield lpmdp.Outcome(0, cost=20, overhauls=1)
        else:
            yield lpmdp.Outcome(wear, 0.7, cost=10 * wear**2)
            yield lpmdp.Outcome(min(wear + 1, 3), 0.3, cost=10 * wear**2)

    site = lpmdp.MDP.from_function(0, ["run", "overhaul"], outcomes, discount_factor=0.95)
    both = lpmdp.formulate_together({"<b>east": site, "$west$": site})
    both.model.workshop = pyomo.Constraint(expr=sum(part.rate("overhauls") for part in both.parts.values()) <= most)
    return both.solve()


def test_models_solved_together_open_with_each_policy_and_price_their_limit():
    result = solve_two_sites(0.4)
    outline = result._outline()
    assert outline.lead[0] == "What to do:"
    assert {step.partition(":")[0] for step in outline.steps} == {"<b>east", "$west$"}
    assert [chart.name for chart in result._charts()] == ["<b>east", "$west$"]
    assert result.duals["workshop"] == approx((solve_two_sites(0.401).objective - result.objective) / 0.001, rel=1e-6)
    assert "limit shadow price workshop" in words(result)
    page = render_page(outline, result._charts()[:1], None)
    assert "<b>" not in page and "&lt;b&gt;east: The policy" in page


def test_a_limit_on_a_probability_maps_the_policy_by_period():
    lifetime = {"distribution": "weibull", "shape": 2.6, "scale": 7}
    costs = {"price": 10000, "failure_cost": 14000, "upkeep": {"polynomial": [200, 60]}}
    pump = lpmdp.Replacement(max_age=12, lifetime=lifetime, objective={"interest": 0.05}, **costs)
    result = lpmdp.solve(pump, [lpmdp.Chance("failures", within=5, max=0.1)])
    (chart,) = result._found.model.charts(result._found)
    assert chart.x_names == ["1", "2", "3", "4", "5", "6 on"]
    drawn = {
        (int(x) + 1, chart.y_names[int(y)], series.name)
        for series in chart.series
        if series.style == "cells"
        for x, y in zip(series.x, series.y, strict=True)
    }
    rows = result.policy.query("probability > 0.5 and happened != True")
    assert {(1, "1", "keep"), (2, "2", "replace")} <= drawn
    assert drawn <= set(zip(rows["period"], rows["state"], rows["action"], strict=True))


def test_a_fit_with_covariates_draws_its_hazard_ratios():
    lives = np.random.default_rng(1).exponential(1, 60) * np.tile([1, 4], 30)
    records = pd.DataFrame({"time": lives, "event": 1, "make": ["a", "b"] * 30})
    fit = lpmdp.fit("lifetimes", records, distribution="exponential", covariates=["make"])
    interval, estimate, _ = fit._charts()[-1].series
    assert estimate.x == approx([lives[::2].sum() / lives[1::2].sum()], rel=1e-4)
    assert interval.x[0] < estimate.x[0] < interval.end[0]


def test_a_sweep_shows_the_decision_at_each_point():
    text = words(lpmdp.sweep("k131", {"failure_cost": [0, 500]}))
    assert re.search(r"failure_cost status .* replace at age \(years\) 0 optimal .* 9 500 optimal .* 5 Where", text)


def test_the_key_to_a_state_matches_its_label():
    result = bundled("pump-station")
    (key,) = next(section.lines for section in result._outline().sections if section.title == "How to read a state")
    assert "seal, bearing and impeller, in that order" in key
    levels = np.array([state.split("-") for state in result.policy["state"]], dtype=int)
    assert (levels.max(axis=0) + 1).tolist() == [part.levels for part in lpmdp.load("pump-station").components]
