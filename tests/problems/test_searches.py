"""What makes the searches quick changes none of their answers."""

import numpy as np
import pytest
from pytest import approx

import lpmdp
from benchmarks.searches import MODELS
from lpmdp.problems.common.life import Life
from lpmdp.problems.common.lifetime import Lifetime
from lpmdp.problems.inspection import process


@pytest.mark.parametrize(("name", "cost"), [*zip(MODELS, [2294.985385, 1.221914, 6.010318], strict=True)])
def test_searches_under_a_limit(name, cost):
    assert lpmdp.solve(MODELS[name]()).cost_rate == approx(cost, abs=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {"distribution": "weibull", "shape": 0.7, "scale": 3},
        {"distribution": "gamma", "shape": 3, "scale": 2},
        {"distribution": "lognormal", "mu": 1, "sigma": 0.4},
        {"distribution": "exponential", "scale": 5},
        {"distribution": "gompertz", "shape": 0.1, "rate": 0.3},
    ],
)
def test_closed_forms_are_scipys(keys):
    life, ages = Lifetime(**keys).life, np.append(0, np.geomspace(1e-6, 15, 30))
    for function in ("survival", "failed", "cumulative_hazard", "hazard"):
        assert getattr(life, function)(ages) == approx(getattr(Life(life.distribution), function)(ages), rel=1e-10)


def test_the_poisson_mix_is_the_matrix_exponential(monkeypatch):
    keys, intervals = (
        lpmdp.load("forklift", {"wear_rate": [0.2, 9, 0.5, 1, 1, 3, 0.1, 2, 2, 4]}),
        np.geomspace(1e-4, 90, 9),
    )
    mixed = process.run_integrals(keys, intervals, 0.05, keys.running_costs)
    monkeypatch.setattr(process, "_MOST_POWERS", 0)
    for own, exponential in zip(mixed, process.run_integrals(keys, intervals, 0.05, keys.running_costs), strict=True):
        assert own == approx(exponential, rel=1e-10, abs=1e-13 * exponential.max())
