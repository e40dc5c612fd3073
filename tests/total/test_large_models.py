"""The methods for large total-cost models, against brute force and dense algebra. All models are made up."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse

import lpmdp
from lpmdp.checks import total_cost
from lpmdp.checks.total_claim import TotalCostClaim
from lpmdp.checks.total_scaling import bound_by_scaling
from lpmdp.mdp.answer import Policy
from lpmdp.total import graph
from lpmdp.total.topological import BlockFactors, find_components
from tests.total_models import RandomTotalModel


def draw_model(seed, sign, count=120):
    """Return a model of two actions whose moves mostly lead onward, with its optimal pairs by the primal LP.

    Half of the pairs are free. The states are shuffled, so that their numbers say nothing of the topological order.
    """
    random = np.random.default_rng(seed)
    place = np.repeat(np.arange(count), 2)
    steps = np.column_stack([random.integers(1, 9, 2 * count), random.integers(-2, 9, (2 * count, 2))])
    successors = np.clip(place[:, None] + steps, 0, count - 1)
    successors[-2:] = count - 1
    number = np.append(random.permutation(count - 1), count - 1)
    moves = np.zeros((2 * count, count))
    pair = 2 * number[place] + np.tile([0, 1], count)
    np.add.at(moves, (pair[:, None], number[successors]), [0.8, 0.15, 0.05])
    cost = sign * random.integers(0, 2, 2 * count) * random.uniform(1, 5, 2 * count)
    cost[-2:] = 0
    outflow = np.eye(count)[place] - moves
    rough = optimize.linprog(-np.ones(count - 1), outflow[:-2, :-1], cost[:-2], bounds=(None, None)).x
    pairs = 2 * np.arange(count) + (cost - outflow[:, :-1] @ rough).reshape(-1, 2).argmin(axis=1)
    mdp = lpmdp.MDP.from_pairs(place, cost, sparse.csr_array(moves), criterion="total", terminal=[count - 1])
    return mdp, pairs


def claim_for(mdp, pairs):
    """Claim that a policy is optimal, with its values from dense algebra."""
    chain = mdp.kernel.matrix().toarray()[pairs[:-1], :-1]
    values = np.append(np.linalg.solve(np.eye(len(chain)) - chain, mdp.cost[pairs[:-1]]), 0.0)
    return TotalCostClaim(mdp, np.arange(len(pairs)) == len(chain), Policy.of(pairs), values, values)


@pytest.fixture
def as_if_large(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr(graph, "is_worth_compiling", lambda kernel: True)
    monkeypatch.setattr(total_cost, "_MAX_STATES_WITHOUT_SCALING", 0)


@pytest.mark.parametrize("seed", range(3))
def test_block_factors_solve_the_equations_and_their_transpose(seed):
    pytest.importorskip("numba")
    mdp, pairs = draw_model(seed, 1)
    dense = np.eye(len(pairs) - 1) - mdp.kernel.matrix().toarray()[pairs[:-1], :-1]
    matrix = sparse.csr_array(dense)
    component = find_components(matrix)
    assert (np.bincount(component) > 1).sum() > 1
    factors = BlockFactors(matrix, component)
    target = np.random.default_rng(seed).normal(size=len(dense))
    assert factors.solve(target, "N") == pytest.approx(np.linalg.solve(dense, target), abs=1e-11)
    assert factors.solve(target, "T") == pytest.approx(np.linalg.solve(dense.T, target), abs=1e-11)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_optimum_is_that_of_the_primal_program(as_if_large, sign):
    mdp, pairs = draw_model(4, sign)
    optimum = mdp.start @ claim_for(mdp, pairs).values
    solution = lpmdp.solve(mdp, cross_check=False)
    assert solution.present_value == pytest.approx(optimum, rel=1e-12)
    assert solution.bound == pytest.approx(optimum, rel=1e-11)
    assert solution.bound <= solution.present_value


def test_traps_and_free_and_gaining_cycles_agree_with_brute_force(as_if_large):
    verdicts = {seed: RandomTotalModel.draw(seed).verdict() for seed in range(200, 230)}
    assert not {seed: verdict for seed, verdict in verdicts.items() if verdict.startswith("wrong")}


@pytest.mark.parametrize("sign", [1, -1])
def test_scaling_covers_the_error_of_wrong_values(sign):
    right = claim_for(*draw_model(5, sign))
    wrong = right.values * (1 + 1e-7 * np.random.default_rng(0).normal(size=len(right.values)))
    errors = bound_by_scaling(replace(right, values=wrong, lagrangian_values=wrong))
    assert (errors >= np.abs(wrong - right.values) - 1e-13).all()
    # The least cost is 1, so ε is a modest multiple of the largest error.
    assert errors.max() < 100 * np.abs(wrong - right.values).max() * np.abs(right.values).max()


@pytest.mark.parametrize("sign", [1, -1])
def test_scaling_passes_no_poor_policy(monkeypatch, sign):
    monkeypatch.setattr(total_cost, "_MAX_STATES_WITHOUT_SCALING", 0)
    mdp, pairs = draw_model(6, sign)
    best = claim_for(mdp, pairs)
    poor_count = 0
    for state in range(0, len(pairs) - 1, 12):
        changed = pairs.copy()
        changed[state] ^= 1
        poor = claim_for(mdp, changed)
        regret = poor.values - best.values
        errors = bound_by_scaling(poor)
        assert errors is None or (errors >= regret - 1e-13).all()
        if regret.max() > 1e-3:
            poor_count += 1
            assert total_cost._judge_by_scaling(poor) is None
    assert poor_count >= 5
