"""`hedge`: its reference values, its report, its refusals, and the verification of a saved hedge."""

import copy
import functools
import json
import math
import pickle
import statistics
from pathlib import Path

import numpy as np
import pytest

import lpmdp
from lpmdp.base import clock
from lpmdp.hedging import multimodel, plain
from lpmdp.hedging.result import seal_of
from tests.support import ROOT, run, run_json

PUMP = ROOT / "tests" / "cases" / "twelve-pumps" / "pump.toml"
GRID = {"lifetime.shape": [1.6, 2.6, 4], "lifetime.scale": [4.5, 7]}
GRID_FLAGS = ["--vary", "lifetime.shape=1.6,2.6,4", "--vary", "lifetime.scale=4.5,7"]
# The reference values have six decimal places.
approx = functools.partial(pytest.approx, abs=1e-6)


@functools.cache
def hedged_pump(criterion="mean"):
    return lpmdp.hedge(PUMP, vary=GRID, criterion=criterion)


def counted_machine(maximize=False):
    """A made-up machine, for which 4 observations of wear leave it open whether a repair pays."""
    counts = np.array([[3, 1], [1, math.nan], [1, 3], [1, math.nan]])
    amounts = np.array([0, 9, 3, 6.5]) * (-1 if maximize else 1)
    return lpmdp.MDP.from_pairs([0, 0, 1, 1], amounts, counts=counts, maximize=maximize, discount_factor=0.9)


@functools.cache
def hedged_machine(draws=12):
    return lpmdp.hedge(counted_machine(), draws=draws, seed=1)


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("criterion", ["mean", "regret"])
def test_reference_values(criterion):
    hedged = hedged_pump(criterion)
    assert (hedged.status, hedged.optimality, hedged.gap) == ("optimal", "proved", 0)
    assert hedged.decisions["replace_at"] == 4
    assert (hedged.mean_cost_rate, hedged.worst_regret) == approx((4682.527065, 458.106690))
    assert hedged.bound == approx(4682.527065 if criterion == "mean" else 458.106690)
    assert hedged.nominal["decisions"]["replace_at"] == 5
    assert (hedged.nominal["mean_cost_rate"], hedged.nominal["worst_regret"]) == approx((4813.591006, 1342.571361))
    assert hedged.perfect_information_cost_rate == approx(4469.839602)
    assert hedged.fresh is None


def test_reference_value_with_a_budget():
    saved = run_json("hedge", PUMP, *GRID_FLAGS, "--budget", 5900)
    assert saved["decisions"]["replace_at"] == 5
    assert saved["mean_cost_rate"] == approx(4813.591006)
    assert saved["breaks"] == saved["nominal"]["breaks"] == {"budget": 0}
    assert lpmdp.verify(PUMP, saved).passed


def test_each_row_agrees_with_solve_and_evaluate():
    hedged = hedged_pump()
    nominal = lpmdp.solve(PUMP)
    assert hedged.nominal["policy"] == nominal.to_dict()["policy"]
    assert hedged.nominal["nominal_cost_rate"] == approx(nominal.cost_rate)
    for row in hedged.scenarios:
        scenario = lpmdp.load(PUMP, row["values"])
        evaluated = lpmdp.evaluate(scenario, hedged)
        assert row["hedged_cost_rate"] == approx(evaluated.cost_rate)
        assert (row["optimal_cost_rate"], row["hedged_regret"]) == approx((evaluated.optimal_cost_rate, evaluated.loss))
        assert row["nominal_cost_rate"] == approx(lpmdp.evaluate(scenario, nominal).cost_rate)


def test_the_summary_opens_with_the_decision_its_cost_and_the_proof():
    text = words(hedged_pump())
    assert text.startswith("pump: hedged Replace it when it is 4 years old. Over 6 scenarios")
    assert "it costs 4,683 per year on average. Its worst regret, against a scenario's own optimum, is 458.1" in text
    assert "costs 4,814 per year over those scenarios, with a worst regret of 1,343." in text
    assert "to 4,470 per year, so for this choice better data are worth at most 212.7 per year" in text
    assert "It is proved to have the least mean cost" in text
    assert "least worst regret" in words(hedged_pump("regret"))

    costs = [row["hedged_cost_rate"] for row in hedged_pump().scenarios]
    by_scale = [statistics.fmean(costs[0::2]), statistics.fmean(costs[1::2])]
    share = statistics.pvariance(by_scale) / statistics.pvariance(costs)
    assert f"matters most is lifetime.scale, which explains {share:.1%}" in text


def test_scenarios_in_which_the_limits_cannot_be_met():
    with pytest.raises(lpmdp.InfeasibleError, match=r"In 3 of them .* a confidence of 0\.5,") as caught:
        lpmdp.hedge(PUMP, [lpmdp.Budget(4000)], vary=GRID)
    assert [row["status"] for row in caught.value.result.scenarios] == ["infeasible", "solved"] * 3

    hedged = lpmdp.hedge(PUMP, [lpmdp.Budget(4000)], vary=GRID, confidence=0.5)
    rows = hedged.scenarios
    assert hedged.counts == {"solved": 3, "infeasible": 3, "failed": 0, "stopped": 0}
    assert [row["hedged_regret"] is None for row in rows] == [True, False] * 3
    assert hedged.mean_cost_rate == approx(statistics.fmean(row["hedged_cost_rate"] for row in rows))
    assert hedged.perfect_information_cost_rate == approx(
        statistics.fmean(row["optimal_cost_rate"] for row in rows[1::2])
    )
    assert hedged.breaks == {"budget": 0.5}
    assert "better data are worth" not in words(hedged)
    assert lpmdp.verify(PUMP, hedged).passed


def test_an_infeasible_hedge_has_json_and_nothing_to_verify():
    saved = run_json("hedge", PUMP, *GRID_FLAGS, "--budget", 40, status=3)
    assert (saved["status"], len(saved["scenarios"])) == ("infeasible", 6)
    with pytest.raises(lpmdp.InputError, match="holds no policy"):
        lpmdp.verify(PUMP, saved)


def test_a_hedge_needs_no_nominal_policy():
    hedged = lpmdp.hedge(PUMP, [lpmdp.Budget(3000)], vary={"lifetime.scale": [9, 10]})
    assert hedged.nominal is None
    assert "There is no nominal policy" in words(hedged)
    assert lpmdp.verify(PUMP, hedged).passed


def test_a_randomised_nominal_policy_is_costed_as_it_is():
    limits = ["failures<=0.03"]
    nominal = lpmdp.solve(PUMP, limits)
    assert nominal.policy["probability"].min() < 1
    hedged = lpmdp.hedge(PUMP, limits, vary={"lifetime.scale": [6.5, 7]})
    assert set(hedged.policy["probability"]) == {1}
    assert hedged.scenarios[1]["nominal_cost_rate"] == approx(nominal.cost_rate)
    assert hedged.nominal["breaks"] == {"failures": 0.5}
    assert hedged.scenarios[0]["nominal_regret"] < 0
    assert "It breaks a limit in 50% of them." in words(hedged)


def test_a_scenario_that_fails_is_a_counted_row():
    hedged = lpmdp.hedge(PUMP, vary={"lifetime.shape": [-1, 2, 3]})
    assert [row["status"] for row in hedged.scenarios] == ["failed", "solved", "solved"]
    assert "greater than 0" in hedged.scenarios[0]["reason"]
    assert hedged.mean_cost_rate == approx(lpmdp.hedge(PUMP, vary={"lifetime.shape": [2, 3]}).mean_cost_rate)
    assert "the 2 that were solved of 3 scenarios" in words(hedged)
    assert "1 of 3 scenarios failed" in hedged.warnings[0]
    assert lpmdp.verify(PUMP, hedged).passed


def test_scenarios_with_other_states():
    shorter = lpmdp.hedge(PUMP, vary={"max_age": [3, 8]})
    assert shorter.decisions["replace_at"] == 3
    assert (shorter.nominal["mean_cost_rate"], shorter.nominal["cannot_be_followed"]) == (None, 1)
    longer = lpmdp.hedge(lpmdp.load(PUMP, {"max_age": 3}), vary={"max_age": [8, 9]})
    assert (longer.decisions["replace_at"], longer.nominal_cost_rate) == (5, None)
    assert "cannot be followed in the model as it is given" in words(longer)


def test_rules_and_a_horizon():
    rule = lpmdp.Forbid("replace", states=["4"])
    assert lpmdp.hedge(PUMP, [rule], vary=GRID).mean_cost_rate == approx(4813.591006)
    saved = run_json("hedge", PUMP, *GRID_FLAGS, "--set", "objective.horizon=4")
    assert {row["period"] for row in saved["policy"]} == {1, 2, 3, 4}
    assert lpmdp.verify(PUMP, saved).passed


def test_fresh_draws_judge_both_policies():
    hedged = hedged_machine()
    fresh = hedged.fresh
    assert not {str(row["values"]) for row in hedged.scenarios} & {str(row["values"]) for row in fresh["scenarios"]}
    costs = [row["hedged_cost_rate"] for row in fresh["scenarios"]]
    savings = [row["nominal_cost_rate"] - row["hedged_cost_rate"] for row in fresh["scenarios"]]
    assert (fresh["draws"], fresh["costed"]) == (12, 12)
    assert fresh["hedged"]["mean_cost_rate"] == approx(statistics.fmean(costs))
    assert fresh["hedged"]["bad_case_cost_rate"] == approx(statistics.quantiles(costs, n=10, method="inclusive")[-1])
    assert fresh["saving"] == approx(statistics.fmean(savings))
    assert fresh["standard_error"] == approx(statistics.stdev(savings) / math.sqrt(12))
    assert fresh["standard_error"] > 0
    text = words(hedged)
    assert (
        f"On 12 fresh draws, which had no part in choosing it, this policy costs {statistics.fmean(costs):.4g}" in text
    )
    assert f"hedging {'saves' if fresh['saving'] > 0 else 'loses'} {abs(fresh['saving']):.4g}" in text
    assert ("due to chance" in text) == (abs(fresh["saving"]) < 2 * fresh["standard_error"])


def test_few_draws_claim_no_percentile():
    assert "one draw out of ten" in words(hedged_machine())
    assert "one draw out of ten" not in words(hedged_machine(draws=3))


def test_a_loss_from_hedging_is_shown_beside_the_limits_that_it_keeps():
    hedged = lpmdp.hedge("van-from-records", ["failures<=0.02"], draws=6)
    kept = [hedged.fresh[name]["keeps_limits"] for name in ("hedged", "nominal")]
    assert hedged.fresh["saving"] < 0
    assert f"In return, the hedged policy keeps the limits in {100 * kept[0]:.3g}% of those draws" in words(hedged)
    assert kept[0] > kept[1]


def test_a_work_list_is_refused_as_a_policy():
    fleet = lpmdp.load("bridge-fleet", {"periods": 1, "targets": []})
    hedged = lpmdp.hedge(fleet, vary={"objective.interest": [0.03]})
    with pytest.raises(lpmdp.InputError, match="chose a work list, which is not a policy"):
        lpmdp.evaluate(fleet, hedged)


def test_rewards_mirror_costs():
    rewards = lpmdp.hedge(counted_machine(maximize=True), draws=12, seed=1)
    costs = hedged_machine()
    assert (rewards.mean_cost_rate, rewards.bound) == approx((-costs.mean_cost_rate, -costs.bound))
    assert (rewards.worst_regret, rewards.fresh["saving"]) == approx((costs.worst_regret, costs.fresh["saving"]))
    assert rewards.fresh["hedged"]["bad_case_cost_rate"] == approx(-costs.fresh["hedged"]["bad_case_cost_rate"])
    assert "greatest mean reward" in words(rewards)


def pump_with(shape=2.6, scale=7):
    return lpmdp.load(PUMP, {"lifetime.shape": shape, "lifetime.scale": scale})


def test_a_function_is_hedged_and_verified():
    hedged = lpmdp.hedge(pump_with, vary={"shape": [1.6, 2.6, 4], "scale": [4.5, 7]})
    assert hedged.mean_cost_rate == approx(4682.527065)
    assert lpmdp.verify(pump_with, hedged).passed


def test_every_file_is_written_and_the_policy_can_be_given_back():
    endings = ("json", "csv", "xlsx", "html")
    run("hedge", PUMP, *GRID_FLAGS, *(f"--out=hedged.{ending}" for ending in endings))
    hedged = hedged_pump()
    for policy in ("hedged.csv", "hedged.xlsx", pickle.loads(pickle.dumps(hedged))):
        assert lpmdp.solve(PUMP, against=policy).against["cost_rate"] == approx(hedged.nominal_cost_rate)
    assert lpmdp.simulate(PUMP, hedged, runs=200).cost_rate == approx(hedged.nominal_cost_rate)
    assert "The regret in each scenario" in Path("hedged.html").read_text(encoding="utf-8")
    assert "Verified for pump: 4682.52707" in run("verify", PUMP, "hedged.json").stdout
    hedged.save("rows.csv", table="scenarios")
    assert len(Path("rows.csv").read_text(encoding="utf-8").splitlines()) == 7


def test_a_fitted_model_is_verified_from_its_saved_values():
    saved = run_json("hedge", "van-from-records", "--draws", 3)
    assert lpmdp.verify("van-from-records", saved).checks["fit"]["passed"]
    with pytest.raises(lpmdp.SolverError, match="the model has changed since: price"):
        lpmdp.verify("van-from-records", saved, settings={"price": 99})


def _edit(saved, path, value):
    *parents, last = path
    functools.reduce(lambda part, key: part[key], parents, saved)[last] = value


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("mean_cost_rate",), 0.1),
        (("worst_regret",), 0),
        (("bound",), 50),
        (("perfect_information_cost_rate",), 0.1),
        (("nominal", "mean_cost_rate"), 9),
        (("policy", 0, "action"), "1"),
        (("proof", "hedged", "policy", "0"), {"1": 1.0}),
        (("proof", "hedged", "policy", "0"), {"0": 0.5}),
        (("proof", "hedged"), []),
        (("scenarios", 2, "optimal_cost_rate"), 0.1),
        (("scenarios", 2, "status"), "failed"),
        (("scenarios",), []),
        (("fresh", "saving"), 5),
        (("fresh", "scenarios", 0, "hedged_cost_rate"), 0.1),
        (("settings", "request", "settings", "criterion"), "regret"),
    ],
    ids=str,
)
def test_verify_finds_an_edit_even_with_new_checksums(path, value):
    saved = json.loads(json.dumps(hedged_machine(draws=3).to_dict()))
    _edit(saved, path, value)
    saved["seal"] = seal_of(saved)
    with pytest.raises(lpmdp.SolverError, match="not verified"):
        lpmdp.verify(counted_machine(), saved)


def test_verify_says_where_its_proof_stops():
    saved = copy.deepcopy(hedged_machine(draws=3).to_dict())
    assert "The search is not repeated" in lpmdp.verify(counted_machine(), saved).not_proved[0]
    saved["settings"]["request"]["settings"]["seed"] = 4
    with pytest.raises(lpmdp.SolverError, match="edited after saving: settings"):
        lpmdp.verify(counted_machine(), saved)


def test_a_search_that_ends_early_claims_only_its_gap(monkeypatch):
    monkeypatch.setattr(plain, "best_policy", functools.partial(multimodel.best_policy, max_work=0))
    saved = run_json("hedge", PUMP, *GRID_FLAGS, status=4)
    assert (saved["status"], saved["optimality"]) == ("stopped", "within-gap")
    assert saved["bound"] <= 4682.527065 <= saved["mean_cost_rate"] + 1e-6
    assert saved["gap"] == approx(1 - saved["bound"] / saved["mean_cost_rate"])
    assert lpmdp.verify(PUMP, saved).passed
    accepted = lpmdp.hedge(PUMP, vary=GRID, gap=0.5)
    assert (accepted.status, accepted.optimality) == ("optimal", "within-gap")
    assert "proved to have" not in words(accepted)


def test_scenarios_that_the_time_limit_cuts_off_are_counted(monkeypatch):
    """The clock stands still, except that each solve takes 10 seconds."""
    now = [0.0]
    solve_scenario = plain.PolicyHedge.solve_scenario

    def slow_solve(self, context):
        optimum = solve_scenario(self, context)
        now[0] += 10
        return optimum

    monkeypatch.setattr(clock, "time", type("Time", (), {"monotonic": staticmethod(lambda: now[0])}))
    monkeypatch.setattr(plain.PolicyHedge, "solve_scenario", slow_solve)
    hedged = lpmdp.hedge(PUMP, vary=GRID, jobs=1, time_limit=100)
    assert (hedged.status, hedged.counts["solved"], hedged.counts["stopped"]) == ("stopped", 2, 4)
    assert "The time limit cut off 4 of 6 scenarios" in hedged.warnings[0]
    assert lpmdp.verify(PUMP, hedged).passed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([PUMP], "nothing in the model is uncertain"),
        ([PUMP, *GRID_FLAGS, "--draws", 5], "either drawn or listed"),
        ([PUMP, *GRID_FLAGS, "--criterion", "regrets"], 'unknown criterion "regrets"'),
        ([PUMP, *GRID_FLAGS, "--confidence", 90], "For 90%, write 0.9"),
        ([PUMP, *GRID_FLAGS, "--gap", 0], "For 0.1%, write 0.001"),
        ([PUMP, *GRID_FLAGS, "--chance", "failures<=0.5 within 3"], "Limit the rate of the measure instead"),
        ([PUMP, "--vary", "lifetime.shap=1,2"], "shap"),
        (["forklift-misread"], "state is hidden"),
        (["machine", "--set", 'objective={criterion="total", terminal=["3"]}'], "the total criterion has none"),
    ],
)
def test_refusals(arguments, message):
    assert message in run("hedge", *arguments, status=2).stderr
