"""Prohibitive costs, rare exits and limits at the edge: against fractions, and against a plain LP."""

import numpy as np
import pytest
from pytest import approx

import lpmdp
from lpmdp.dp.evaluation import FINE_ACCURACY, Evaluator
from lpmdp.lp.crossover import crossover
from lpmdp.lp.engine import RawSolution
from lpmdp.lp.formulation import dual_lp
from lpmdp.lp.full_lp import FullLP
from lpmdp.mdp.answer import Method, Policy
from tests.hard_models import HardModel
from tests.support import Dense, limits, run_json, table_model


@pytest.mark.parametrize("first", range(0, 300, 50))
def test_against_brute_force_in_fractions(first):
    verdicts = {HardModel.random(seed).verdict() for seed in range(first, first + 50)}
    assert {"optimal", "infeasible"} <= verdicts <= {"optimal", "infeasible", "not stationary"}


@pytest.mark.parametrize("seed", range(1000, 1060))
def test_without_mixing_against_brute_force(seed):
    model = HardModel.random(seed)
    within = [cost for cost, usage in model.corners if model.bound is None or usage <= model.bound * (1 + 1e-9)]
    sure = [cost for cost, usage in model.corners if model.bound is None or usage <= model.bound]
    try:
        cost_rate = model.solve(deterministic=True).cost_rate
    except lpmdp.InfeasibleError:
        assert not sure
    else:
        assert min(within) - 1e-6 * abs(min(within)) <= cost_rate <= min(sure, default=np.inf) + 1e-6 * abs(cost_rate)


def large(seed, factor, states=300):
    random = np.random.default_rng(seed)
    model = Dense.random(seed, factor, states)
    model.chances *= random.random(model.chances.shape) < 0.03
    model.chances[:, :, 0] += 0.01
    model.chances /= model.chances.sum(axis=2, keepdims=True)
    return model, {"a": 0.4, "b": 0.42}


@pytest.mark.parametrize("method", ["lp", "decomposition"])
@pytest.mark.parametrize("factor", [0.95, None])
@pytest.mark.parametrize("penalty", [0, 1e9, 1e15])
def test_hundreds_of_states_against_a_plain_lp(method, factor, penalty):
    """The last state is a trap, which only a third action, that the plain program lacks, can lead to."""
    model, bounds = large(1, factor)
    model.chances[:, :, 0] += model.chances[:, :, -1]
    model.chances[:, :, -1] = 0
    model.cost[:, 2] = 1e3
    least = model.least_within(bounds)
    if penalty:
        model.cost[-1], model.cost[::2, 2], model.chances[1::2, 2] = penalty, penalty, np.eye(300)[-1]
        model.chances[-1] = 0.5 * np.eye(300)[0] + 0.5 * np.eye(300)[-1]
    solution = lpmdp.solve(model.mdp(), limits(bounds), method=method)
    assert (solution.status, solution.cost_rate) == ("optimal", approx(least, rel=1e-8))


def test_hundreds_of_states_from_a_cold_start():
    model, bounds = large(2, 0.95)
    mdp = model.mdp()
    rows = [limit.row(mdp) for limit in limits(bounds)]
    raw = FullLP(dual_lp(mdp, rows), None).minimise(mdp.cost, rows)
    assert mdp.rate_factor * raw.total(mdp.cost) == approx(model.least_within(bounds), rel=1e-8)


def test_crossover_takes_an_inner_optimum_to_a_vertex():
    """The cost is the limited measure negated, so every policy at the bound is best, and this one mixes everywhere."""
    model, _ = large(3, 0.9, 200)
    model.cost = 1 - model.measures["a"]
    mdp = model.mdp()
    evaluator = Evaluator(mdp, FINE_ACCURACY)
    even = evaluator.evaluate(Policy(np.arange(600), np.full(600, 1 / 3)))
    rows = [lpmdp.Limit("a", max=even.rate("a")).row(mdp)]
    plan = crossover(evaluator, rows, RawSolution(even.policy.pairs, even.occupation, np.ones(1)), Method.LP).plan
    assert len(plan.policy.pairs) <= 201
    assert (plan.cost, plan.rate("a")) == (approx(even.cost, rel=1e-10), approx(even.rate("a"), rel=1e-10))


def test_where_no_stationary_policy_reaches_the_bound_one_comes_near_it():
    found = run_json("solve", "pump-station", "--set", "objective.criterion=average", "--budget", 4, status=4)
    assert found["measures"]["spend"] <= 4 and found["bound"] <= found["cost_rate"] <= 1.001 * found["bound"]


def test_a_penalty_in_a_state_that_is_never_reached():
    moves, costs = (
        "up,dear,up,1|up,fair,up,1|up,none,up,1|far,stay,far,1",
        "up,dear,1,10|up,fair,2,5|up,none,10,0|far,stay,1e14,0",
    )
    solution = lpmdp.solve(table_model(moves, costs, header="state,action,cost,spend"), [lpmdp.Budget(5)])
    assert solution.cost_rate == approx(2) and -1.6 - 1e-9 <= solution.constraints[0]["shadow_price"] <= -0.2 + 1e-9
    assert lpmdp.verify("model.toml", solution).passed
