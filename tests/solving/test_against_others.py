"""Seeded random MDPs, against brute force, a dense textbook program and QuantEcon."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse

import lpmdp
from lpmdp.dp import action_elimination, sweeps
from tests.support import Dense, limits

FACTORS = [0.5, 0.95, None]
METHODS = ["lp", "decomposition"]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.sampled_from(FACTORS), st.sampled_from(METHODS), st.integers(1, 4), st.integers(1, 3))
def test_the_optimum_is_the_best_of_all_policies(seed, factor, method, states, actions):
    model = Dense.random(seed, factor, states, actions)
    best = np.min([model.rates(policy, model.cost) for policy in model.policies()], axis=0)
    solution = lpmdp.solve(model.mdp(), method=method)
    assert solution.cost_rate == approx(best[0], rel=1e-9)
    if factor:
        assert (1 - factor) * solution.values.to_numpy() == approx(best, rel=1e-9)


@pytest.mark.parametrize("seed", range(25))
def test_several_closed_classes_against_brute_force(seed):
    model = Dense.with_classes(seed)
    best = min(model.rates(policy, model.cost)[0] for policy in model.policies())
    assert lpmdp.solve(model.mdp()).cost_rate == approx(best, rel=1e-9)


@pytest.mark.parametrize(("states", "factor"), [(30, 0.9), (400, 0.99), (3000, 0.95)])
def test_values_agree_with_quantecon(states, factor):
    pytest.importorskip("quantecon")
    from quantecon.markov import DiscreteDP

    random, pairs = np.random.default_rng(states), 3 * states
    entries = (
        random.dirichlet(np.ones(4), pairs).ravel(),
        (np.arange(pairs).repeat(4), random.integers(0, states, 4 * pairs)),
    )
    matrix, cost, state = sparse.csr_array(entries, shape=(pairs, states)), random.random(pairs), np.arange(pairs) // 3
    peer = DiscreteDP(-cost, sparse.csr_matrix(matrix), factor, state, np.arange(pairs) % 3)
    theirs = peer.solve("modified_policy_iteration", epsilon=1e-11, max_iter=10_000)
    ours = lpmdp.solve(lpmdp.MDP.from_pairs(state, cost, matrix, discount_factor=factor))
    assert ours.values.to_numpy() == approx(-theirs.v, abs=1e-9 * np.abs(theirs.v).max())
    assert ours.method == ("policy-iteration" if states > 1000 else "lp")


@pytest.mark.parametrize("seed", range(5))
def test_a_horizon_against_a_plain_recursion(seed):
    model, values = Dense.random(seed, 1.0), np.arange(4.0)
    solution = lpmdp.solve(model.mdp(horizon=6, terminal_value=values.tolist()))
    for _ in range(6):
        values = (model.cost + model.chances @ values).min(axis=1)
    assert solution.values.to_numpy() == approx(values, rel=1e-12)
    assert solution.cost_rate == approx(values[0] / 6)
    assert set(solution.policy["period"]) == set(range(1, 7))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", FACTORS)
@pytest.mark.parametrize("seed", range(8))
def test_limits_prices_and_ranges(seed, factor, method):
    model = Dense.random(seed, factor)
    bounds = model.bounds(0.6)
    solution, least = lpmdp.solve(model.mdp(), limits(bounds), method=method), model.least_within(bounds)
    assert solution.cost_rate == approx(least, rel=1e-8)
    assert solution.method == method
    assert len(solution.policy) - 4 <= sum(limit["binding"] for limit in solution.constraints)
    assert_ranges_are_whole(model, bounds, solution)


@pytest.mark.parametrize(("seed", "bound"), [(26, 0.7), (29, 0.44), (67, 0.23), (74, 0.45), (83, 0.2), (227, 0.7)])
def test_ranges_with_several_closed_classes(seed, bound):
    """In each of these, an action that is only good for passing through decides an end of the range."""
    model, bounds = Dense.with_classes(seed), {"a": bound}
    assert_ranges_are_whole(model, bounds, lpmdp.solve(model.mdp(), limits(bounds)))


def assert_ranges_are_whole(model, bounds, solution):
    """The price holds just inside each end, and not just outside."""
    least = model.least_within(bounds)
    for limit in solution.constraints:
        name, price, (low, high) = limit["name"], limit["shadow_price"], limit["range"]
        for end, outward in ((low, -1), (high, 1)):
            if np.isfinite(end):
                inside, outside = end - outward * 1e-3 * abs(end - bounds[name]), end + outward * 1e-3
                assert model.least_within(bounds | {name: inside}) == approx(
                    least + price * (inside - bounds[name]), abs=1e-8
                )
                beyond = model.least_within(bounds | {name: outside})
                assert beyond is None or beyond > least + price * (outside - bounds[name]) + 1e-9


@pytest.mark.parametrize("factor", FACTORS)
@pytest.mark.parametrize("seed", range(8))
def test_the_best_policy_that_does_not_mix(seed, factor):
    model = Dense.random(seed, factor)
    bounds = model.bounds(0.5)
    allowed = [
        model.rates(policy, model.cost)[0]
        for policy in model.policies()
        if all(model.rates(policy, model.measures[name])[0] <= bound for name, bound in bounds.items())
    ]
    if not allowed:
        with pytest.raises(lpmdp.InfeasibleError, match="No deterministic policy"):
            lpmdp.solve(model.mdp(), limits(bounds), deterministic=True)
        return
    solution = lpmdp.solve(model.mdp(), limits(bounds), deterministic=True)
    assert solution.cost_rate == approx(min(allowed), rel=1e-9)
    assert solution.deterministic["extra_cost_rate"] == approx(min(allowed) - model.least_within(bounds), abs=1e-8)
    assert len(solution.policy) == 4


@pytest.mark.parametrize("seed", range(4))
def test_decomposition_ends_on_the_whole_programs_vertex(seed):
    model = Dense.random(seed, 0.95, states=260, actions=3)
    free = lpmdp.solve(model.mdp()).measures
    whole, parts = (lpmdp.solve(model.mdp(), limits({k: 0.8 * v for k, v in free.items()}), method=m) for m in METHODS)
    assert parts.cost_rate == approx(whole.cost_rate, rel=1e-10)
    assert len(parts.policy) <= 262
    for ours, theirs in zip(parts.constraints, whole.constraints, strict=True):
        assert ours["shadow_price"] == approx(theirs["shadow_price"], rel=1e-7)
        assert ours["range"] == approx(theirs["range"], rel=1e-7)


@pytest.mark.parametrize("factor", [0.95, None])
def test_a_shortlist_of_actions_changes_nothing(factor, monkeypatch):
    """Only a machine without numba keeps a shortlist. Each ranking from it must be that of all the actions."""
    monkeypatch.setattr(sweeps, "_has_numba", lambda: False)
    model = Dense.random(0, factor, states=230, actions=12)
    bounds = limits({name: 0.6 * rate for name, rate in lpmdp.solve(model.mdp()).measures.items()})
    whole = lpmdp.solve(model.mdp(), bounds, method="decomposition")
    rank = action_elimination.ActionEliminator.rank
    shortlists = []

    def rank_and_compare(eliminator, cost, values, policy):
        before = eliminator._shortlist
        ranking = rank(eliminator, cost, values, policy)
        if before is not None and eliminator._shortlist is before:
            shortlists.append(before[1])
            q = cost.reshape(230, 12) + (factor or 1) * model.chances @ values.relative
            lowest = q.min(axis=1) - q.ravel()[policy]
            assert np.minimum(ranking.least - ranking.own, 0) == approx(lowest, abs=1e-11)
        return ranking

    monkeypatch.setattr(action_elimination, "_MIN_WORK", 0)
    monkeypatch.setattr(action_elimination, "_MIN_RANKINGS", 0)
    monkeypatch.setattr(action_elimination.ActionEliminator, "rank", rank_and_compare)
    assert lpmdp.solve(model.mdp(), bounds, method="decomposition").cost_rate == approx(whole.cost_rate, rel=1e-11)
    assert shortlists
    assert all(len(pairs) < model.cost.size / 2 for pairs in shortlists)


@pytest.mark.parametrize("factor", [0.9999, None])
def test_a_random_walk_against_dense_algebra(factor):
    """It drifts slowly both ways, and so needs a factorisation."""
    count, state = 600, np.arange(600)
    chain = (np.eye(count)[np.minimum(state + 1, count - 1)] + np.eye(count)[np.maximum(state - 1, 0)]) / 2
    cost = np.sin(state / 40) + 2
    objective = {"discount_factor": factor} if factor else {"criterion": "average"}
    mdp = lpmdp.MDP.from_pairs(state, cost, chain, measures={"same": cost}, **objective)
    flow = np.eye(count) - (factor or 1) * chain.T + (0 if factor else 1)
    expected = cost @ np.linalg.solve(flow, (1 - factor) * np.eye(count)[0] if factor else np.ones(count))
    solution = lpmdp.solve(mdp, method="decomposition", cross_check=False)
    assert (solution.cost_rate, solution.measures["same"]) == approx((expected, expected), rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", FACTORS)
def test_a_matrix_may_repeat_its_entries_in_any_order(factor, method):
    model = Dense.random(0, factor)
    halves = np.tile(model.chances.reshape(12, 4)[:, ::-1] / 2, 2)
    matrix = sparse.csr_array((halves.flatten(), np.tile([3, 2, 1, 0], 24), np.arange(0, 97, 8)), shape=(12, 4))
    objective = {"discount_factor": factor} if factor else {"criterion": "average"}
    measures, bounds = {name: table.ravel() for name, table in model.measures.items()}, model.bounds(0.6)
    mdp = lpmdp.MDP.from_pairs(np.arange(12) // 3, model.cost.ravel(), matrix, measures=measures, **objective)
    solution = lpmdp.solve(mdp, limits(bounds), method=method, exact=True)
    assert solution.cost_rate == approx(model.least_within(bounds), rel=1e-8)
    assert np.array_equal(matrix.data, halves.ravel())
