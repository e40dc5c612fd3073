"""The methods that only a large fleet uses, made to run on small ones, against methods that share no code with them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats

import lpmdp
from lpmdp.fleet import terminal
from lpmdp.lp import block_decomposition
from lpmdp.lp.optimiser import Optimiser
from lpmdp.mdp.answer import FarkasCertificate, Method
from lpmdp.mdp.equations import discounted_inflow, incidence

OBJECTIVE = {"interest": 0.04}


def make_fleet(seed, count, on_failure, budget_per_asset):
    random = np.random.default_rng(seed)
    inventory = pd.DataFrame(
        {
            "asset": [f"M{number}" for number in range(count)],
            "age": random.integers(1, 12, count),
            "risk": random.lognormal(0, 0.5, count),
            "renewal": random.uniform(20, 60, count),
        }
    )
    model = lpmdp.Replacement(
        price=40,
        max_age=20,
        upkeep=0,
        on_failure=on_failure,
        failure_cost=2,
        consequence=60,
        lifetime={"distribution": "weibull", "shape": 2.5, "scale": 14},
        successor={"hazard_ratio": 0.5},
        objective=OBJECTIVE,
    )
    per_asset = {"hazard_ratio": "risk", "price": "renewal"}
    classes = [{"name": "all", "model": model, "inventory": inventory, "per_asset": per_asset}]
    return lpmdp.Fleet(periods=4, budget=budget_per_asset * count, classes=classes, objective=OBJECTIVE), inventory


@pytest.mark.parametrize(
    ("seed", "on_failure", "budget"), [(0, "repair", 3), (1, "replace", 7), (2, "repair", 5), (3, "replace", 0.1)]
)
@pytest.mark.parametrize("price_error", [1e-6, 0.3])
def test_sifting_agrees_with_the_whole_linear_program(seed, on_failure, budget, price_error, monkeypatch):
    monkeypatch.setattr(block_decomposition, "_MAX_BLOCKS_WITHOUT_SIFTING", 10)
    monkeypatch.setattr(block_decomposition, "_MIN_WORKING_BLOCKS", 12)
    sift = block_decomposition.BlockDecomposition._sift
    sifted = []

    def record_sifting(*arguments):
        sifted.append(sift(*arguments))
        return sifted[-1]

    monkeypatch.setattr(block_decomposition.BlockDecomposition, "_sift", record_sifting)
    fleet, _ = make_fleet(seed, 120, on_failure, budget)
    mdp = fleet.build()
    rows = [limit.row(mdp) for limit in fleet.limits_by_period([])]
    whole = optimize.linprog(
        mdp.cost,
        A_ub=np.array([row.amounts for row in rows]),
        b_ub=[row.upper for row in rows],
        A_eq=sparse.csr_array(incidence(mdp) - discounted_inflow(mdp)),
        b_eq=mdp.start,
    )
    optimiser = Optimiser(mdp, rows, Method.DECOMPOSITION)
    optimiser.prices = -whole.ineqlin.marginals * (1 + price_error) if whole.success else np.ones(len(rows))
    answer = optimiser.solve()
    assert isinstance(answer, FarkasCertificate) == (not whole.success)
    if whole.success:
        assert answer.plan.cost == pytest.approx(whole.fun, rel=1e-9)
        assert answer.dual_objective == pytest.approx(whole.fun, rel=1e-9)
        assert max(map(answer.plan.excess, rows)) < 1e-9
    if whole.success and price_error < 0.1:
        assert sifted[0] is not None


@pytest.mark.parametrize("on_failure", ["repair", "replace"])
def test_the_values_of_a_regenerating_block_are_those_of_value_iteration(on_failure, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr(terminal, "is_worth_compiling", lambda kernel: True)
    mdp = make_fleet(0, 1, on_failure, 1)[0].classes[0].model.build()
    values = np.zeros(mdp.state_count)
    for _ in range(1000):
        values = np.minimum.reduceat(mdp.cost + mdp.kernel.matrix() @ values / 1.04, mdp.first_pair[:-1])
    best = terminal.solve_regenerating_blocks(mdp, np.zeros(mdp.state_count, dtype=int))
    assert best.values.relative == pytest.approx(values, rel=1e-12)


def test_a_block_with_two_renewal_states_is_left_to_policy_iteration(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr(terminal, "is_worth_compiling", lambda kernel: True)
    mdp = lpmdp.MDP.from_pairs([0, 1], [1, 3], [[0.5, 0.5], [0.5, 0.5]], discount_factor=0.9)
    assert terminal.solve_regenerating_blocks(mdp, np.zeros(2, dtype=int)) is None


def test_the_repairs_of_each_asset_are_poisson_with_its_own_mean():
    fleet, inventory = make_fleet(0, 5, "repair", 3)
    assets = fleet._layouts.pooled
    mdp = assets.over_periods
    for state, asset in zip(assets.first_state, inventory.itertuples(), strict=True):
        kept = mdp.outcomes(mdp.first_pair[[state]])
        mean = asset.risk * (((asset.age + 1) / 14) ** 2.5 - (asset.age / 14) ** 2.5)
        counts = np.arange(len(kept.cost))
        assert kept.probability == pytest.approx(stats.poisson.pmf(counts, mean), rel=1e-9)
        assert kept.cost == pytest.approx(62 * counts)
        assert kept.measures["spend"] == pytest.approx(2 * counts * assets.measure_scale("spend"))
