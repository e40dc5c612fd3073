import itertools

import numpy as np
import pytest
from pytest import approx

import lpmdp
from tests.support import run, solved


def test_the_pump_station():
    assert solved("pump-station").present_value == approx(455.577216, abs=1e-6)
    assert solved("pump-station", {"needed": 2}).present_value == approx(296.464634, abs=1e-6)


def test_the_structured_kernel_is_the_written_out_one():
    mdp, random = lpmdp.load("pump-station").build(), np.random.default_rng(0)
    wear = [part.matrix() for part in lpmdp.load("pump-station").components]
    rows = [
        np.einsum(
            "i,j,k",
            *(m[0 if action >> at & 1 else level] for at, (m, level) in enumerate(zip(wear, levels, strict=True))),
        ).ravel()
        for levels in itertools.product(range(4), range(4), range(5))
        for action in range(8)
    ]
    values, weights = random.random(80), random.random(640)
    assert mdp.kernel.matrix().toarray() == approx(np.array(rows))
    assert mdp.kernel.expect(values) == approx(np.array(rows) @ values)
    assert mdp.kernel.spread(weights) == approx(weights @ np.array(rows))


def test_identical_parts_under_a_budget_mix_in_one_state():
    part = {"levels": 4, "wear": 0.2, "planned_cost": 5, "corrective_cost": 20}
    parts = [part | {"name": name} for name in "abc"]
    problem = lpmdp.Components(components=parts, setup_cost=20, downtime_cost=100, objective={"discount_factor": 0.95})
    budget = [lpmdp.Budget(0.7 * lpmdp.solve(problem).measures["spend"])]
    whole, decomposed = (lpmdp.solve(problem, budget, method=method) for method in ("lp", "decomposition"))
    assert decomposed.cost_rate == approx(whole.cost_rate, rel=1e-10)
    assert len(decomposed.policy) <= 65


def test_a_model_over_the_size_limit_is_refused_until_it_is_raised(monkeypatch):
    assert "LPMDP_MAX_SIZE" in run("solve", "pump-station", "--set", "components.1.levels=100000000", status=2).stderr
    monkeypatch.setenv("LPMDP_MAX_SIZE", "100")
    with pytest.raises(lpmdp.InputError, match="limit is 100 "):
        solved("pump-station")
