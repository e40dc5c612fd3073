"""The multi-model solver, against enumerating every policy with dense linear algebra. All the models are made up."""

import itertools
import math

import numpy as np
import pytest

import lpmdp
from lpmdp.base import clock
from lpmdp.hedging.multimodel import ScenarioModel, best_policy, required_count
from lpmdp.hedging.policies import cost_policy, policy_in

OBJECTIVES = {
    "discounted": {"discount_factor": 0.9},
    "nearly undiscounted": {"discount_factor": 0.999999},
    "average": {"criterion": "average"},
    "horizon": {"discount_factor": 1, "horizon": 3},
}


def draw_arrays(random, states, actions, density):
    """Return costs, spending and sparse transitions. Sparse rows give unreached states and several closed classes."""
    weights = random.random((states, actions, states)) * (random.random((states, actions, states)) < density)
    for state, action in np.argwhere(weights.sum(axis=2) == 0):
        weights[state, action, random.integers(states)] = 1
    cost, spend = random.random((2, states, actions))
    return cost, spend, weights / weights.sum(axis=2, keepdims=True)


def build(arrays, objective, maximize=False):
    cost, spend, moves = arrays
    options = {"axes": "state-first", "measures": {"spend": spend}, "maximize": maximize}
    return lpmdp.MDP.from_arrays(cost, moves, **options, **objective)


def dense_rates(arrays, objective, policy):
    """Return a policy's rates of cost and spend. With a horizon the policy has a row for each period."""
    cost, spend, moves = arrays
    states = np.arange(len(cost))
    shares = np.eye(len(cost))[0]
    if "horizon" in objective:
        rates = np.zeros(2)
        for row in np.reshape(policy, (objective["horizon"], -1)):
            rates += [shares @ cost[states, row], shares @ spend[states, row]]
            shares = shares @ moves[states, row]
        return rates / objective["horizon"]
    chain = moves[states, policy]
    if "criterion" in objective:
        limit = (np.eye(len(cost)) + chain) / 2
        for _ in range(40):
            limit = limit @ limit
            limit /= limit.sum(axis=1, keepdims=True)
        shares = shares @ limit
    else:
        shares = np.linalg.solve((np.eye(len(cost)) - objective["discount_factor"] * chain).T, shares)
        shares /= shares.sum()
    return np.array([shares @ cost[states, policy], shares @ spend[states, policy]])


def compare_with_enumeration(seed, name):
    random = np.random.default_rng(seed)
    objective = OBJECTIVES[name]
    states, actions = (2, 2) if name == "horizon" else (4, 2 + seed % 2)
    scenarios = [draw_arrays(random, states, actions, random.choice([0.2, 0.7])) for _ in range(4)]
    policies = itertools.product(range(actions), repeat=states * objective.get("horizon", 1))
    rates = np.array([[dense_rates(arrays, objective, list(policy)) for arrays in scenarios] for policy in policies])
    sign = -1 if seed % 3 == 0 else 1
    costs = sign * rates[:, :, 0]
    optima = costs.min(axis=0)
    mdps = [build(arrays, objective, maximize=sign < 0) for arrays in scenarios]
    low, high = np.quantile(rates[:, :, 1], [0.15, 0.7]) + 1e-5

    for bounds, confidence in (({}, None), ({"max": high}, None), ({"min": low, "max": high}, 0.75)):
        limits = [lpmdp.Limit("spend", **bounds)] if bounds else []
        keeps = (rates[:, :, 1] <= bounds.get("max", math.inf)) & (rates[:, :, 1] >= bounds.get("min", -math.inf))
        is_feasible = keeps.mean(axis=1) >= (confidence or 1)
        models = [
            ScenarioModel(mdp, [limit.row(mdp) for limit in limits], sign * optimum)
            for mdp, optimum in zip(mdps, optima, strict=True)
        ]
        for criterion, scores in (("mean", costs.mean(axis=1)), ("regret", (costs - optima).max(axis=1))):
            answer = best_policy(models, criterion, confidence)
            if not is_feasible.any():
                assert (answer.status, answer.policy) == ("infeasible", None)
                continue
            least = scores[is_feasible].min()
            shown = sign * least if criterion == "mean" else least
            assert answer.status == "optimal"
            assert [answer.objective, answer.bound] == pytest.approx([shown, shown], abs=1e-9)

            costed = [cost_policy(model.mdp, model.rows, answer.policy) for model in models]
            own = sign * np.array([cost.cost_rate for cost in costed])
            assert (own.mean() if criterion == "mean" else (own - optima).max()) == pytest.approx(least, abs=1e-9)
            assert np.mean([not cost.broken for cost in costed]) >= (confidence or 1)
            assert all(cost.check.passed for cost in costed)


@pytest.mark.parametrize(("seed", "name"), [(1, "discounted"), *((0, name) for name in OBJECTIVES)])
def test_the_search_agrees_with_enumeration(seed, name):
    compare_with_enumeration(seed, name)


@pytest.mark.parametrize("objective", [{"discount_rate": 0.2}, {"criterion": "average"}])
def test_durations_that_differ_by_scenario(objective):
    random = np.random.default_rng(3)
    policies = [list(policy) for policy in itertools.product(range(2), repeat=4)]
    states = np.arange(4)
    rate = objective.get("discount_rate", 0)
    models = []
    means = np.zeros(len(policies))
    for _ in range(3):
        cost, duration, moves = draw_arrays(random, 4, 2, 1.0)
        mdp = lpmdp.MDP.from_arrays(cost, moves, axes="state-first", duration=duration, **objective)
        models.append(ScenarioModel(mdp))
        for number, policy in enumerate(policies):
            chain = np.exp(-rate * duration[states, policy])[:, None] * moves[states, policy]
            if rate:
                means[number] += rate * np.linalg.solve(np.eye(4) - chain, cost[states, policy])[0] / 3
            else:
                shares = np.linalg.matrix_power(chain, 200)[0]
                means[number] += shares @ cost[states, policy] / (shares @ duration[states, policy]) / 3
    assert best_policy(models).objective == pytest.approx(means.min(), rel=1e-9)


def hard_models():
    random = np.random.default_rng(5)
    return [ScenarioModel(build(draw_arrays(random, 6, 2, 1.0), OBJECTIVES["discounted"])) for _ in range(10)]


def test_a_search_that_runs_out_of_work_brackets_the_optimum():
    models = hard_models()
    optimum = best_policy(models).objective
    stopped = best_policy(models, max_work=1)
    assert stopped.status == "work-limit"
    assert stopped.bound < optimum <= stopped.objective + 1e-12
    assert stopped.gap == pytest.approx(1 - stopped.bound / stopped.objective)


def test_a_search_with_no_time_left_still_has_a_policy_and_a_bound():
    models = hard_models()
    with clock.limited_to(1e-9):
        stopped = best_policy(models)
    assert (stopped.status, stopped.nodes, len(stopped.policy)) == ("time-limit", 1, 6)
    assert stopped.bound < stopped.objective


def test_a_loose_gap_is_not_called_optimal():
    answer = best_policy(hard_models(), gap=0.2)
    assert answer.status == "within-gap"
    assert 0 < answer.gap <= 0.2


def test_an_accepted_gap_does_not_cut_a_short_proof():
    assert best_policy(hard_models(), accepted_gap=0.2).status == "optimal"


def fork(costs, actions_at_end):
    """Return a model that goes left or right once, and then repeats one of the actions that it has at that end."""

    def actions(state):
        return ["left", "right"] if state == "start" else actions_at_end[state]

    def outcomes(state, action):
        yield lpmdp.Outcome(action if state == "start" else state, cost=costs.get(action, 0))

    return lpmdp.MDP.from_function("start", actions, outcomes, discount_factor=0.5)


def test_a_state_with_no_common_action_is_avoided():
    first = fork({"right": 4}, {"left": ["a"], "right": ["c"]})
    second = fork({"right": 8}, {"left": ["b"], "right": ["c"]})
    answer = best_policy([ScenarioModel(first), ScenarioModel(second)])
    assert (answer.policy["start"], answer.objective) == ("right", pytest.approx(3))
    assert cost_policy(second, [], answer.policy).cost_rate == pytest.approx(4)
    with pytest.raises(lpmdp.InputError, match='takes the action "a" in state "left"'):
        policy_in(second, {"start": "left", "left": "a"})
    with pytest.raises(lpmdp.InputError, match='no action for state "left"'):
        policy_in(second, {"start": "left"})


def test_scenarios_with_no_common_policy_are_infeasible():
    first = fork({}, {"left": ["a"], "right": ["c"]})
    second = fork({}, {"left": ["b"], "right": ["d"]})
    assert best_policy([ScenarioModel(first), ScenarioModel(second)]).status == "infeasible"


def test_the_required_count_is_not_raised_by_rounding():
    assert [required_count(100, share) for share in (None, 0.07, 0.071, 1e-12)] == [100, 7, 8, 1]
