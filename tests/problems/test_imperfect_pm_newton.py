"""Newton's method for sequential schedules, against the complex step, finite differences and SLSQP."""

import numpy as np
import pytest
from pytest import approx

import lpmdp
from lpmdp.problems.common.complex_step import with_jacobian
from lpmdp.problems.imperfect_pm import schedules
from lpmdp.problems.imperfect_pm.cycle import cycle_totals
from lpmdp.problems.imperfect_pm.derivatives import SequentialCycle
from lpmdp.problems.imperfect_pm.newton import Expansion, newton_descent


def sequential(**keys):
    life = {"distribution": "weibull", "shape": 2.5, "scale": 5}
    costs = {"replacement_cost": 50, "repair_cost": 12, "pm_fixed_cost": 0.4, "pm_downtime": 0.01}
    return lpmdp.ImperfectPM(schedule="sequential", lifetime=life, **costs, **keys)


@pytest.mark.parametrize("objective", [{"criterion": "average"}, {"discount_rate": 0.07}])
def test_the_derivatives_of_the_cost(objective):
    problem = sequential(objective=objective)
    family = schedules.ScheduleFamily(problem, 6)
    random = np.random.default_rng(0)
    point = family.point(random.uniform(0.2, 0.9, 5), random.normal(-1, 0.4, 6))

    def cost_gradient(at):
        return with_jacobian(lambda points: family.rates(points)["cost"][None], at)[1][0]

    weights = cycle_totals(problem, *np.eye(4))["cost"]
    lengths, improvement = family.schedule(point[None])
    cycle = SequentialCycle(problem, lengths[0], improvement[0])
    gradients, hessian = cycle.derivatives(weights)
    differences = [(cost_gradient(point + step) - cost_gradient(point - step)) / 2e-5 for step in 1e-5 * np.eye(11)]
    assert weights @ cycle.rates == approx(family.rates(point[None])["cost"][0], rel=1e-12)
    assert weights @ gradients == approx(cost_gradient(point), rel=1e-9)
    assert hessian == approx(np.array(differences), abs=1e-6)


@pytest.mark.parametrize(("highest", "expected"), [(2.0, [0.6, 0.8]), (0.7, [0.7, 0.7]), (-0.9, None)])
def test_a_linear_objective_on_a_disc_within_bounds(highest, expected):
    slope = np.array([-0.6, -0.8])

    def expand(point):
        values = np.array([slope @ point, point @ point - 1])
        return Expansion(values, lambda weights: (np.array([slope, 2 * point]), (1e-6 + 2 * weights[1]) * np.eye(2)))

    bounds = (np.full(2, -2.0), np.full(2, highest))
    end = newton_descent(expand, np.array([-1.5, -1.0]), bounds, np.ones(2), 1e-14)
    assert end is None if expected is None else end == approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {"objective": {"criterion": "average"}, "improvement": {"factor": 0.8, "cost": 1}},
        {"objective": {"discount_rate": 0.05}, "constraints": [{"measure": "failures", "max": 0.15}]},
    ],
)
def test_the_search_matches_slsqp_on_every_count(monkeypatch, keys):
    problem = sequential(max_intervals=13, **keys)
    found = lpmdp.solve(problem)
    monkeypatch.setattr(schedules, "_MIN_INTERVALS_FOR_NEWTON", 100)
    monkeypatch.setattr(schedules, "_EVERY_COUNT_UP_TO", 100)
    monkeypatch.setattr(schedules, "_RANDOM_STARTS", 0)
    expected = lpmdp.solve(problem)
    assert found.cost_rate == approx(expected.cost_rate, rel=1e-9)
    assert found.decisions["intervals"] == approx(expected.decisions["intervals"], rel=1e-4)


def test_bisection_finds_the_best_count_among_those_skipped():
    planned = schedules._counts_to_try(sequential(objective={"criterion": "average"}, max_intervals=60))
    assert len(planned) < 20
    for optimum in range(1, 61):
        tried = {count: abs(count - optimum - 0.1) for count in planned}
        while skipped := schedules._skipped_count(min(tried, key=tried.get), tried, planned):
            tried[skipped] = abs(skipped - optimum - 0.1)
        assert min(tried, key=tried.get) == optimum
