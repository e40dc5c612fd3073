"""The compiled loops, against dense algebra."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog

import lpmdp
from lpmdp.dp import sweeps
from lpmdp.dp.evaluation import Evaluator
from lpmdp.mdp.answer import Policy
from lpmdp.mdp.model import Values
from tests.support import Dense

pytest.importorskip("numba")


@pytest.fixture(autouse=True)
def small_models_are_compiled(monkeypatch):
    monkeypatch.setattr(sweeps, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(sweeps, "WORTH_TWO_THREADS", 0)


@pytest.mark.parametrize("kind", ["sparse", "kronecker"])
def test_a_sweep_finds_each_states_best_rival(kind):
    mdp = Dense.random(0, 0.9, 9, 4).mdp() if kind == "sparse" else lpmdp.load("pump-station").build()
    random, count = np.random.default_rng(0), mdp.state_count
    values, taken = Values(3.0, random.normal(size=count)), random.integers(0, mdp.width, count)
    q = mdp.cost + (1 - mdp.stop_probability) * (mdp.kernel.matrix() @ (3 + values.relative)) - 3
    found = sweeps.bellman_sweep(mdp, mdp.cost, values, mdp.first_pair[:-1] + taken, compiled=True)
    others = np.where(np.arange(mdp.width) == taken[:, None], np.inf, q.reshape(count, -1))
    assert found.own == approx(q[mdp.first_pair[:-1] + taken])
    assert found.least == approx(others.min(axis=1)) == q[found.pairs]


@pytest.mark.parametrize("factor", [0.5, 0.9999])
@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_values_and_occupation(seed, share, factor):
    """Some of the chains mix fast, and some drift. With a `share`, the policy mixes."""
    random, count = np.random.default_rng(seed), 300
    following = (
        np.arange(count).repeat(2)[:, None] + random.integers(-seed, [count, 3, 6][seed], (2 * count, 4))
    ) % count
    entries = random.dirichlet(np.ones(4), 2 * count).ravel(), following.ravel(), np.arange(0, 8 * count + 1, 4)
    matrix, cost = sparse.csr_array(entries, (2 * count, count)), random.random(2 * count)
    mdp = lpmdp.MDP.from_pairs(np.arange(count).repeat(2), cost, matrix, discount_factor=factor)
    weights = np.tile([1 - share, share], count)
    plan = Evaluator(mdp).evaluate(Policy.in_proportion(mdp, np.arange(2 * count), weights, mdp.first_pair[:-1]))
    mixing = np.kron(np.eye(count), [1 - share, share])
    inverse = np.linalg.inv(np.eye(count) - factor * mixing @ matrix.toarray())
    assert plan.state_values == approx(inverse @ mixing @ cost, rel=1e-9)
    assert plan.state_occupation == approx(inverse[0], abs=1e-9 * inverse[0].sum())


@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("levels", [(6, 6, 6), (3, 9, 4, 2), (7, 7, 5), (2, 11, 3, 4)])
def test_values_and_occupation_of_parts(levels, share):
    parts = [
        {"name": f"part {k}", "levels": count, "wear": 0.1 + 0.1 * k, "planned_cost": 5 + k, "corrective_cost": 20}
        for k, count in enumerate(levels)
    ]
    mdp = lpmdp.Components(components=parts, downtime_cost=50, objective={"discount_factor": 0.99}).build()
    random, count = np.random.default_rng(0), mdp.state_count
    weights = np.zeros((count, mdp.width))
    for chance in (1 - share, share):
        weights[np.arange(count), random.integers(0, mdp.width, count) * (random.random(count) < 0.3)] += chance
    policy = Policy.in_proportion(mdp, np.arange(mdp.pair_count), weights.ravel(), mdp.first_pair[:-1])
    evaluator = Evaluator(mdp)
    plan = evaluator.evaluate(policy)
    mixing = sparse.block_diag([sparse.coo_array([row]) for row in weights])
    inverse = np.linalg.inv(np.eye(count) - 0.99 * (mixing @ mdp.kernel.matrix()).toarray())
    assert isinstance(evaluator.chain(policy)._system.compiled_solver, sweeps.CompiledParts)
    assert plan.state_values == approx(inverse @ (mixing @ mdp.cost), rel=1e-9)
    assert plan.state_occupation == approx(inverse[0], abs=1e-9 * inverse[0].sum())


def sparse_model(seed, **objective):
    """A made-up model of 300 states and 3 actions. Its rows differ in length, and its chains drift for odd seeds."""
    random, count = np.random.default_rng(seed), 300
    state = np.arange(count).repeat(3)
    following = (state[:, None] + random.integers(-2, 6 if seed % 2 else count, (len(state), 5))) % count
    dense = np.zeros((len(state), count))
    dense[np.arange(len(state))[:, None], following] = random.random(following.shape)
    dense[:, 0] += 0.05
    dense /= dense.sum(axis=1, keepdims=True)
    return lpmdp.MDP.from_pairs(state, random.random(len(state)), sparse.csr_array(dense), **objective), dense


@pytest.mark.parametrize("seed", range(2))
def test_policies_that_share_rows_keep_their_own_values(seed):
    mdp, dense = sparse_model(seed, discount_factor=0.9)
    random, evaluator = np.random.default_rng(seed), Evaluator(mdp)
    pairs, chains = mdp.first_pair[:-1], []
    for _ in range(12):
        redrawn = mdp.first_pair[:-1] + random.integers(0, 3, len(pairs))
        pairs = np.where(random.random(len(pairs)) < 0.1, redrawn, pairs)
        chains.append(evaluator.chain(Policy.of(pairs)))
        chains[-1].values(mdp.cost)
    assert 1 < len({id(chain._system._compiled._store) for chain in chains}) < 6
    for chain in chains:
        pairs = chain.policy.pairs
        equations = np.eye(len(pairs)) - 0.9 * dense[pairs]
        assert mdp.state_values(chain.values(mdp.cost)) == approx(np.linalg.solve(equations, mdp.cost[pairs]), rel=1e-9)
        assert chain.occupation() == approx(np.linalg.solve(equations.T, mdp.start), abs=1e-8)


@pytest.mark.parametrize("seed", range(2))
def test_the_screen_passes_over_only_states_that_would_not_switch(seed):
    mdp, dense = sparse_model(seed, discount_factor=0.9)
    random, screen = np.random.default_rng(seed), Evaluator(mdp).new_screen()
    cost, relative, policy, counts = mdp.cost, random.random(mdp.state_count), mdp.first_pair[:-1], []
    for _ in range(30):
        change = 0.02 * random.random(mdp.pair_count)
        cost = cost + change
        relative = relative + 0.02 * random.random(mdp.state_count)
        q = cost + 0.9 * dense @ relative
        best = mdp.first_pair[:-1] + q.reshape(-1, 3).argmin(axis=1)
        states, ranking = screen.rank(cost, Values(0.0, relative), policy, np.ptp(change))
        assert np.array_equal(states[ranking.least < ranking.own], np.flatnonzero(best != policy))
        assert ranking.own == approx(q[policy[states]])
        counts.append(len(states))
        # One state also takes an action that nothing recommended.
        policy = best
        stray = random.integers(mdp.state_count)
        policy[stray] = mdp.first_pair[stray]
    assert np.median(counts) < mdp.state_count / 2


@pytest.mark.parametrize("factor", [0.5, 0.9999])
@pytest.mark.parametrize("seed", range(2))
def test_costs_that_share_their_sweeps(seed, factor):
    """The sweeps alone must improve a rough solve, and an accurate solve must be finished."""
    mdp, dense = sparse_model(seed, discount_factor=factor)
    pairs = mdp.first_pair[:-1]
    chain = Evaluator(mdp).chain(Policy.of(pairs))
    costs = list(np.random.default_rng(seed).random((3, mdp.pair_count)) * [[1], [1e6], [1e-6]])
    guesses = [Values(0.0, np.zeros(mdp.state_count))] * 3
    inverse = np.linalg.inv(np.eye(len(pairs)) - factor * dense[pairs])
    for roughly, error in ((1e-5, 1e-3), (0.0, 1e-9)):
        found = [values for solve in chain.value_solves(costs, guesses, 1e-10, roughly) for values in solve()]
        for cost, values in zip(costs, found, strict=True):
            assert mdp.state_values(values) == approx(inverse @ cost[pairs], rel=error)


@pytest.mark.parametrize("objective", [{"discount_factor": 0.95}, {"criterion": "average"}])
@pytest.mark.parametrize("count", [1, 3])
def test_limits_against_the_whole_linear_program(count, objective):
    usage = np.random.default_rng(count).random((count, 900))
    mdp, dense = sparse_model(2, measures={f"usage {k}": row for k, row in enumerate(usage)}, **objective)
    factor = objective.get("discount_factor", 1)
    balance = np.vstack([np.eye(300).repeat(3, axis=1) - factor * dense.T, np.ones(900)])
    program = linprog(mdp.cost, usage, np.full(count, 0.42), balance, np.append((1 - factor) * mdp.start, 1))
    limits = [lpmdp.Limit(name, max=0.42) for name in mdp.measures]
    solution = lpmdp.solve(mdp, limits, method="decomposition", cross_check=False)
    assert solution.algorithm == "constrained-policy-iteration"
    assert solution.cost_rate == approx(program.fun, rel=1e-7)


def test_the_lagrangian_cost_is_written_over_the_last():
    cost, *amounts = np.random.default_rng(0).random((3, 101))
    found = sweeps.write_lagrangian_cost(cost, amounts, np.array([2.0, -3.0]), into=np.full(101, np.nan))
    assert found == approx(cost + 2 * amounts[0] - 3 * amounts[1])
