"""`needs`, a fleet's frontier and its prices, against `solve` and against a plain program for each asset."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import lpmdp
from lpmdp.base import clock
from lpmdp.fleet import budget_proof
from lpmdp.fleet import frontier as fleet_frontier
from lpmdp.fleet.problem import Fleet
from lpmdp.lp import common_bound, grouped_decomposition, optimiser
from lpmdp.mdp.answer import Method
from tests.random_fleets import RandomFleet
from tests.support import ROOT, run

MERGED_SIZES = ROOT / "tests" / "cases" / "faults" / "answers" / "needs.toml"


def test_sizes_stay_apart_where_importances_had_kept_them_apart():
    least = lpmdp.needs(MERGED_SIZES).least_constant_budget
    assert least == approx(7.25)
    assert lpmdp.solve(lpmdp.load(MERGED_SIZES, {"budget": least})).status == "optimal"
    with pytest.raises(lpmdp.InfeasibleError) as refusal:
        lpmdp.solve(lpmdp.load(MERGED_SIZES, {"budget": 7.249}))
    assert refusal.value.result.decisions["least_constant_budget"] == approx(7.25)
    assert lpmdp.frontier(MERGED_SIZES).corners[0]["bound"] == approx(7.25)


@pytest.mark.parametrize("estimate", [5.82, 7.3])
def test_a_wrong_estimate_fails_the_check_on_the_users_own_model(estimate, monkeypatch):
    solve_whole = common_bound._solve_whole
    monkeypatch.setattr(common_bound, "_solve_whole", lambda *given: replace(solve_whole(*given), bound=estimate))
    with pytest.raises(lpmdp.SolverError, match="failed its check") as failure:
        lpmdp.needs(MERGED_SIZES)
    assert failure.value.result.least_constant_budget is None
    with pytest.raises(lpmdp.SolverError, match="failed its"):
        lpmdp.frontier(MERGED_SIZES)
    with pytest.raises(lpmdp.InfeasibleError) as refusal:
        lpmdp.solve(lpmdp.load(MERGED_SIZES, {"budget": 5}))
    assert "least_constant_budget" not in refusal.value.result.decisions


def test_a_rule_for_one_block_holds_for_that_block_alone():
    """Only the deck of importance 2, whose size is 3, must be repaired, at 60 for each unit of size."""
    decks = pd.DataFrame({"asset": ["A", "B"], "state": 6, "size": [1, 3], "importance": [1, 2]})
    classes = [{"name": "decks", "model": "bridge-decks"}]
    fleet = lpmdp.Fleet(periods=2, classes=classes, inventory=decks, objective={"interest": 0.04})
    assert lpmdp.needs(fleet, [lpmdp.Force("repair", ["decks #2/1/6"])]).least_constant_budget == approx(180)


@pytest.mark.parametrize("seed", range(15, 35))
def test_random_fleets_against_a_plain_program(seed):
    assert not RandomFleet.draw(seed).verdict().startswith("wrong")


def feasible_fleets(count):
    fleets = map(RandomFleet.draw, itertools.count(100))
    return itertools.islice((fleet for fleet in fleets if fleet.least_budget()), count)


def test_the_frontier_and_the_lines_between_its_points_against_a_plain_program():
    for fleet in feasible_fleets(4):
        frontier = lpmdp.frontier(fleet.model(targets=fleet.all_targets()))
        corners = pd.DataFrame(frontier.corners)
        assert not frontier.sampled
        assert corners.bound[0] == approx(fleet.least_budget())
        for budget in np.linspace(1.001 * corners.bound.min(), 1.1 * corners.bound.max(), 4):
            assert np.interp(budget, corners.bound, corners.present_value) == approx(fleet.present_value(budget))


def test_the_budgets_prices_add_up_to_the_slope_of_a_plain_program():
    for fleet in feasible_fleets(6):
        budget = 1.137 * fleet.least_budget()
        step = 1e-4 * budget
        solution = lpmdp.solve(fleet.model(budget=budget, targets=fleet.all_targets()))
        values = [fleet.present_value(budget + change) for change in (-step, 0, step)]
        left, right = np.diff(values) / step
        assert solution.present_value == approx(values[1])
        assert left - 1e-5 <= sum(solution.decisions["budget_prices"]) <= right + 1e-5


def test_a_stopped_search_claims_only_a_budget_that_is_enough():
    result = lpmdp.needs(MERGED_SIZES, time_limit=1e-9)
    assert (result.status, result.least_constant_budget) == ("stopped", None)
    assert "least_budget" not in result.checks
    assert "is enough, and less may do" in str(result)
    assert "time limit" in result.warnings[0]
    assert lpmdp.solve(lpmdp.load(MERGED_SIZES, {"budget": result.sufficient_budget})).status == "optimal"
    result.save("needs.html")


def test_a_stopped_frontier_does_not_say_that_less_cannot_do():
    said = run("frontier", MERGED_SIZES, "--time-limit", 1e-9, status=4).stdout
    assert "below these cannot" not in said
    assert "a smaller budget" in " ".join(said.split())


def test_a_stop_in_the_least_budgets_program_is_not_read_as_infeasibility(monkeypatch):
    least_constant_budget = Fleet.least_constant_budget

    def without_time(*arguments):
        with clock.limited_to(1e-9):
            return least_constant_budget(*arguments)

    monkeypatch.setattr(Fleet, "least_constant_budget", without_time)
    with pytest.raises(lpmdp.InfeasibleError, match="time limit came"):
        lpmdp.solve(lpmdp.load(MERGED_SIZES, {"budget": 5}))


@pytest.mark.parametrize("seed", range(40, 48))
def test_the_decomposition_and_its_carried_proof_against_a_plain_program(seed, monkeypatch):
    """Small fleets are sent down the path of large ones, and no solve may stand in for a proof that fails."""
    for module in (common_bound, budget_proof):
        monkeypatch.setattr(module, "choose_method", lambda *_: Method.DECOMPOSITION)
    monkeypatch.setattr(grouped_decomposition, "_MAX_GROUPS", 2)
    monkeypatch.setattr(budget_proof, "_solve_proves", lambda *_: False)
    assert not RandomFleet.draw(seed).verdict().startswith("wrong")


def test_a_decomposed_frontier_against_a_plain_program(monkeypatch):
    """No other engine may stand in for the decomposition by groups."""
    monkeypatch.setattr(optimiser, "choose_method", lambda *_: Method.DECOMPOSITION)
    monkeypatch.setattr(grouped_decomposition, "_MAX_GROUPS", 2)
    monkeypatch.setattr(fleet_frontier, "_MAX_POINTS", 5)
    monkeypatch.delattr(fleet_frontier, "solve_and_certify")
    for fleet in feasible_fleets(4):
        corners = lpmdp.frontier(fleet.model(targets=fleet.all_targets())).corners
        assert corners[0]["bound"] == approx(fleet.least_budget())
        for corner in corners:
            assert corner["present_value"] == approx(fleet.present_value(corner["bound"]))


def test_a_frontier_that_cannot_be_certified_at_its_edge_says_where_the_edge_is(monkeypatch):
    solve_by_table = fleet_frontier._PointSolver._solve_by_table

    def fail_near_the_edge(solver, rows):
        return solve_by_table(solver, rows) if rows[0].limit.max > 7.2505 else None

    monkeypatch.setattr(fleet_frontier._PointSolver, "_solve_by_table", fail_near_the_edge)
    frontier = lpmdp.frontier(MERGED_SIZES)
    assert frontier.corners[0]["bound"] == approx(7.25 * 1.0001)
    assert "Less than 7.25" in " ".join(str(frontier).split())
