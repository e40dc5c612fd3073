"""Robust solves and hedges of random small models agree with brute force. The benchmarks run longer trials."""

import pytest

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
