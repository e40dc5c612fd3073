"""Constrained policy iteration and its knapsack, against SciPy's linear programs."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog

import lpmdp
from benchmarks.families import FAMILIES, parts, wear
from benchmarks.solvers import binding_bounds, solution
from lpmdp.lp import constrained
from lpmdp.lp.decomposition import Decomposition
from lpmdp.lp.knapsack import solve_knapsack


@pytest.mark.parametrize("seed", range(20))
def test_the_knapsack(seed):
    """Whole numbers make ties."""
    random, rows = np.random.default_rng(seed), 1 + seed % 4
    matrix = np.hstack([np.eye(rows), -np.eye(rows), random.normal(size=(rows, 60)).round(seed % 2 * 9)])
    cost = np.append(np.full(2 * rows, 5.0), random.normal(size=60).round(seed % 2 * 9))
    width, right = np.append(np.full(2 * rows, np.inf), random.random(60)), 5 * random.normal(size=rows)
    packed = solve_knapsack(cost, matrix, width, right, np.arange(rows))
    z = np.where(packed.full, width, 0)
    z[packed.basis] = packed.amounts
    assert matrix @ z == approx(right)
    assert cost @ z == approx(linprog(cost, A_eq=matrix, b_eq=right, bounds=np.column_stack([0 * cost, width])).fun)


def solved_both_ways(family, size, factor, shares):
    """Each limit has its least and its most as shares of the free rate."""
    arrays = FAMILIES[family](size)
    usage, (pairs, states) = arrays.usage(len(shares)), arrays.matrix.shape
    objective = {"discount_factor": factor} if factor else {"criterion": "average"}
    mdp = lpmdp.MDP.from_pairs(arrays.state, arrays.cost, arrays.matrix, measures=usage, **objective)
    free = lpmdp.solve(mdp, cross_check=False).measures
    ends = np.array(shares, dtype=float) * np.array([free[name] for name in usage])[:, None]
    limits = [
        lpmdp.Limit(name, min=low or None, max=high) for name, (low, high) in zip(usage, ends.tolist(), strict=True)
    ]
    balance = sparse.csr_array((np.ones(pairs), (arrays.state, range(pairs)))) - (factor or 1) * arrays.matrix.T
    amounts, start = np.array(list(usage.values())), (1 - (factor or 1)) * np.eye(states)[0]
    rows = np.vstack([amounts, -amounts]), np.append(ends[:, 1], -ends[:, 0])
    plain = linprog(arrays.cost, *rows, sparse.vstack([balance, np.ones(pairs)]), np.append(start, 1))
    return lpmdp.solve(mdp, limits, method="decomposition", cross_check=False), plain.fun


@pytest.mark.parametrize("shares", [[(0, 0.8)], [(0, 0.9), (1.05, 9), (0, 9)], [(0.9, 0.9), (0.5, 0.95)]])
@pytest.mark.parametrize(("family", "factor"), [("wear", 0.99), ("random", 0.99), ("random", None)])
def test_it_ends_at_a_vertex(family, factor, shares, monkeypatch):
    if family == "random" or len(shares) == 1:
        monkeypatch.setattr(Decomposition, "minimise", lambda *_: pytest.fail("the master program was needed"))
    solution, least = solved_both_ways(family, 250, factor, shares)
    assert solution.cost_rate == approx(least, rel=1e-6)
    assert len(solution.policy) <= len(solution.values) + len(shares)


def test_the_master_program_takes_over(monkeypatch):
    monkeypatch.setattr(constrained, "_MAX_ROUNDS", 3)
    solution, least = solved_both_ways("random", 250, 0.99, [(0, 0.7), (0, 0.7)])
    assert solution.algorithm == "dantzig-wolfe"
    assert solution.cost_rate == approx(least, rel=1e-6)


def test_a_sample_stands_for_all_the_states(monkeypatch):
    monkeypatch.setattr(constrained, "_MAX_COLUMNS", 40)
    monkeypatch.setattr(constrained, "_MIN_CANDIDATES", 10)
    solution, least = solved_both_ways("random", 250, 0.99, [(0, 0.7)])
    assert solution.algorithm == "constrained-policy-iteration"  # or else the master program has covered for it
    assert solution.cost_rate == approx(least, rel=1e-6)


@pytest.mark.parametrize("share", [0.8, 0.9])
def test_many_tied_states_and_few_candidates(share, monkeypatch):
    """States that differ only in the parts that are replaced change their choice at the same price."""
    for name, value in {"_MIN_CANDIDATES": 1, "_CANDIDATES_PER_SWITCH": 0, "_MAX_ROUNDS": 32}.items():
        monkeypatch.setattr(constrained, name, value)
    monkeypatch.setattr(Decomposition, "minimise", lambda *_: pytest.fail("the master program was needed"))
    model = parts(4, 0.99)
    budget = [lpmdp.Budget(share * lpmdp.solve(model, cross_check=False).measures["spend"])]
    found = lpmdp.solve(model, budget, method="decomposition", cross_check=False)
    monkeypatch.undo()
    assert found.cost_rate == approx(lpmdp.solve(model, budget, method="lp", cross_check=False).cost_rate, rel=1e-8)


def test_limits_on_a_seldom_used_action_do_not_defeat_the_iteration():
    """Repairs lie so far ahead that their discounted total is tiny, although their multipliers are not huge."""
    arrays = wear(2000)
    bounds = binding_bounds(arrays, 0.9, 3)
    found = solution(arrays, 0.9, arrays.usage(3), bounds)
    assert found.algorithm == "constrained-policy-iteration"
    assert all(found.measures[name] <= bound * (1 + 1e-9) for name, bound in bounds.items())
