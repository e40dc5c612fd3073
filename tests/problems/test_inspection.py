import numpy as np
import pytest
from pytest import approx
from scipy import stats

import lpmdp
from tests.support import bundled, solved

THESIS = ["none/0.75"] + ["minimal/0.75"] * 2 + ["minimal/0.25"] * 4 + ["major/0.75"] * 3
FREE = ["none/2.5", "minimal/2.5"] + ["minimal/0.25"] * 4 + ["major/2.5"] * 4
RANGE = {"intervals": {"min": 0.25, "max": 10}}


def policy(solution):
    return [f"{row.action}/{row.interval:.4g}" for row in solution.policy.itertuples()][:-1]


@pytest.mark.parametrize(
    ("settings", "cost_rate", "expected"),
    [
        ({}, 1466.88242, THESIS),
        ({"intervals": [0.5]}, 1765.67412, [each.split("/")[0] + "/0.5" for each in THESIS]),
        ({"efficiency_loss": 0}, 1083.93205, ["none/0.75"] * 7 + ["minimal/0.75"] * 2 + ["minimal/0.25"]),
        ({"efficiency_loss": 0, "intervals": [0.5]}, 1401.87487, ["none/0.5"] * 7 + ["minimal/0.5"] * 3),
        ({"wear_rate": np.linspace(0.3, 0.75, 10).tolist()}, 1147.44360, THESIS),
        ({"intervals": (np.arange(1, 41) / 4).tolist()}, 1190.78009, FREE),
    ],
)
def test_the_forklift(settings, cost_rate, expected):
    solution = solved("forklift", settings)
    assert solution.cost_rate == approx(cost_rate, abs=1e-5)
    assert policy(solution) == expected
    assert solution.checks["value_iteration"]["converged"]


def test_the_average_against_poisson_and_erlang_closed_forms():
    solution, day = solved("forklift", {"objective.criterion": "average"}), 1 / 365
    jobs = {"none": (0, 0), "minimal": (1100, day), "major": (11000, 3 * day)}
    fuel = 28.44 * 365 * (1 / (1 - 0.03 * np.arange(10)) - 1)
    chain, cost, time = np.zeros((10, 10)), np.zeros(10), np.zeros(10)
    for level, row in enumerate(solution.policy[:10].itertuples()):
        after = {"none": level, "minimal": level - 1, "major": 0}[row.action]
        steps = stats.poisson(0.5 * row.interval)
        stay, fails = steps.sf(np.arange(10 - after)) / 0.5, steps.sf(9 - after)
        chain[level, after:] = steps.pmf(np.arange(10 - after))
        chain[level, 0] += fails
        down = jobs[row.action][1] + day * (1 + 9 * fails)
        cost[level] = jobs[row.action][0] + fuel[after:] @ stay + 100 + 34900 * fails + 400 * 365 * down
        time[level] = stay.sum() + down
    visits = np.linalg.matrix_power(chain, 4096)[0]
    assert solution.cost_rate == approx(visits @ cost / (visits @ time), rel=1e-12)
    assert solution.cost_rate == approx(1502.36046, rel=2e-8)  # the reference figure is 1502.36048 in the closed form


def test_the_forklifts_values_and_measures():
    solution = bundled("forklift")
    values = [1466.882, 1541.671, 1630.176, 1729.960, 1833.449, 1940.906, 2051.954, *[2076.029] * 3, 3412.205]
    assert list(0.05 * solution.values) == approx(values, abs=1e-3)
    assert (solution.measures["spend"], solution.measures["downtime"]) == approx((663.91454, 0.00492329), rel=1e-6)


def test_a_continuous_range_of_intervals():
    solution = solved("forklift", RANGE)
    assert solution.cost_rate == approx(1190.5246, abs=1e-4)
    assert policy(solution) == [each.replace("2.5", "2.403") for each in FREE]
    assert solution.cost_rate < solved("forklift", {"intervals": [0.25, 2.402]}).cost_rate
    assert solution.checks["search"]["passed"] and solution.method == "lp"
    assert any("bound of the search" in text for text in solution.warnings)


def test_the_best_single_interval():
    periodic, free = solved("forklift", RANGE | {"periodic": True}), solved("forklift", RANGE)
    interval = periodic.policy["interval"][0]
    assert periodic.policy["interval"].nunique() == 1
    assert all(
        solved("forklift", {"intervals": [interval * step]}).cost_rate > periodic.cost_rate for step in (0.99, 1.01)
    )
    assert free.decisions["periodic_cost_rate"] == approx(periodic.cost_rate)
    assert free.decisions["saving"] == approx(1 - free.cost_rate / periodic.cost_rate)


def test_a_limit_steers_the_continuous_intervals():
    limits = [lpmdp.Availability(0.998)]
    free, listed = (
        solved("forklift", keys, limits) for keys in (RANGE, {"intervals": np.linspace(0.25, 10, 196).tolist()})
    )
    assert free.constraints[0]["binding"]
    assert free.cost_rate <= listed.cost_rate == approx(free.cost_rate, rel=1e-3)


def test_a_small_discount_gives_the_average():
    assert solved("forklift", {"objective.discount_rate": 1e-8}).cost_rate == approx(1502.36046, rel=1e-6)


def test_chance_outcomes_and_costs_by_level_against_simulation():
    problem = lpmdp.Inspection(
        failure_level=4,
        wear_rate=[0.5, 1, 1.5, 2],
        intervals=[0.5, 1.5],
        operating_cost=[0, 5, 20, 60],
        downtime_cost=100,
        inspection={"cost": 3, "duration": 0.05},
        failure={"cost": 200, "duration": 0.3},
        maintenance={"patch": {"cost": 10, "duration": 0.1, "outcomes": {1: 0.7, 2: 0.3}}},
        objective={"discount_rate": 0.3},
    )
    result = lpmdp.simulate(problem, runs=60_000)
    assert result.mean == approx(result.cost_rate, abs=4 * result.standard_error)
