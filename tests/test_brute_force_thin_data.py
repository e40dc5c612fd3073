"""Robust solves and hedges of random small models agree with brute force. The benchmarks run longer trials."""

import pytest

import lpmdp
from benchmarks import small_samples
from tests.hedge_models import RandomAgeReplacement, RandomFleetScenarios, RandomScenarios
from tests.robust_models import RandomConditionModel, RandomRobustModel


@pytest.mark.parametrize("seed", range(16))
def test_a_robust_solve_agrees_with_value_iteration_and_with_every_policy(seed):
    assert RandomRobustModel.draw(seed).verdict() == "right"


@pytest.mark.parametrize("seed", range(16))
def test_a_hedge_is_the_best_of_all_deterministic_policies(seed):
    assert RandomScenarios.draw(seed).verdict() in ("right", "rightly infeasible")


@pytest.mark.parametrize("seed", range(3))
def test_a_robust_condition_model_agrees_with_brute_force(seed):
    assert RandomConditionModel.draw(seed).verdict() == "right"


@pytest.mark.parametrize("seed", range(2))
def test_a_hedged_age_agrees_with_the_closed_form(seed):
    assert RandomAgeReplacement.draw(seed).verdict() == "right"


@pytest.mark.parametrize("seed", range(2))
def test_a_hedged_work_list_agrees_with_costing_every_list(seed):
    assert RandomFleetScenarios.draw(seed).verdict().startswith("right")


def test_the_benchmark_of_small_samples_costs_the_policy_that_hedge_gives(monkeypatch):
    monkeypatch.setattr(small_samples, "DRAWS", 10)
    failures = small_samples.CASES[0]
    _, transitions = small_samples.true_model(failures)
    sample = small_samples.build(failures, counts=small_samples.draw_counts(transitions, 8, seed=1))
    hedge = lpmdp.hedge(sample, draws=10, seed=1, gap=1e-9, jobs=1)
    truth = lpmdp.evaluate(small_samples.build(failures, transitions=transitions), hedge.policy)
    judged = small_samples.judge_sample(failures, 8, seed=1)
    assert judged["Hedged"] == pytest.approx((hedge.mean_cost_rate, truth.cost_rate), rel=1e-9)
