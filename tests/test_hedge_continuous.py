"""Hedges of continuous choices, against closed forms on fine grids. All the models are made up."""

import numpy as np
import pytest
from scipy import special

import lpmdp

AVERAGE = {"criterion": "average"}
LIFE = {"distribution": "weibull", "shape": 2.5, "scale": 10}
SCALES = np.array([[6.0], [10.0], [15.0]])
VARIED_SCALE = {"lifetime.scale": SCALES.ravel().tolist()}


def assert_matches_grid(hedged, costs, criterion="mean", is_allowed=True, tolerance=1e-6):
    """Compare a hedge with the best column of a table of costs by scenario and schedule."""
    scores = costs.mean(axis=0) if criterion == "mean" else (costs - costs.min(axis=1, keepdims=True)).max(axis=0)
    found = hedged.mean_cost_rate if criterion == "mean" else hedged.worst_regret
    assert found == pytest.approx(np.where(is_allowed, scores, np.inf).min(), abs=tolerance * costs.min())
    assert hedged.optimality == "best-found"


def age_replacement():
    """Return the problem, and its rates of cost and of failure by scale and age (Barlow and Proschan, 1965)."""
    hazard = (np.linspace(1, 12, 110_001) / SCALES) ** 2.5
    length = SCALES * special.gamma(1.4) * special.gammainc(0.4, hazard)
    failed = -np.expm1(-hazard)
    problem = lpmdp.Renewal(policy="age", lifetime=LIFE, pm_cost=1, failure_cost=5, objective=AVERAGE)
    return problem, (1 + 4 * failed) / length, failed / length


@pytest.mark.parametrize("criterion", ["mean", "regret"])
def test_one_age_for_every_scale(criterion):
    problem, costs, _ = age_replacement()
    hedged = lpmdp.hedge(problem, vary=VARIED_SCALE, criterion=criterion, jobs=1)
    assert_matches_grid(hedged, costs, criterion, tolerance=3e-5)


@pytest.mark.parametrize(("confidence", "required"), [(None, 3), (0.6, 2)])
def test_a_limit_holds_in_the_required_scenarios(confidence, required):
    problem, costs, failures = age_replacement()
    hedged = lpmdp.hedge(problem, ["failures<=0.02"], vary=VARIED_SCALE, confidence=confidence, jobs=1)
    assert_matches_grid(hedged, costs, is_allowed=(failures <= 0.02).sum(axis=0) >= required, tolerance=2e-4)


def test_the_age_keeps_to_the_tightest_max_interval():
    problem, _, _ = age_replacement()
    assert lpmdp.hedge(problem, vary={"max_interval": [3, 30]}, jobs=1).decisions["interval"] == 3


def test_a_known_pm_has_each_scenarios_own_improvement_factor():
    keys = {"lifetime": LIFE, "replacement_cost": 50, "repair_cost": 8, "improvement": {"factor": 0.7, "cost": 5}}
    problem = lpmdp.ImperfectPM(schedule="periodic", **keys, max_intervals=12, objective=AVERAGE)
    factors = np.array([[0.3], [0.9]])
    lengths = np.linspace(2, 25, 10_001)
    failures = 0.0
    by_count = []
    for pms in range(12):
        age = pms * (1 - factors) * lengths
        failures = failures + ((age + lengths) / 10) ** 2.5 - (age / 10) ** 2.5
        by_count.append((50 + 5 * pms + 8 * failures) / ((pms + 1) * lengths))
    hedged = lpmdp.hedge(problem, vary={"improvement.factor": [0.3, 0.9]}, jobs=1)
    assert_matches_grid(hedged, np.hstack(by_count))
    assert all(check["passed"] for check in lpmdp.verify(problem, hedged.to_dict()).checks.values())


def test_a_failure_limit_schedule_is_refused_if_the_life_is_uncertain():
    keys = {"lifetime": LIFE, "replacement_cost": 50, "repair_cost": 8, "max_intervals": 4, "objective": AVERAGE}
    problem = lpmdp.ImperfectPM(schedule="failure-limit", min_reliability=0.7, **keys)
    with pytest.raises(lpmdp.InputError, match=r'no schedule in common. Use schedule = "periodic"'):
        lpmdp.hedge(problem, vary=VARIED_SCALE, jobs=1)


@pytest.mark.parametrize("intervals", [{"min": 1, "max": 365}, [7, 20, 35, 50, 200]])
def test_one_proof_test_interval_for_every_failure_rate(intervals):
    jobs = {"inspection": {"cost": 120}, "failure": {"cost": 2000}, "downtime_cost": 200}
    life = {"distribution": "exponential", "scale": 1500}
    problem = lpmdp.PeriodicInspection(lifetime=life, hidden=True, intervals=intervals, **jobs, objective=AVERAGE)
    means = np.array([[400.0], [6000.0]])
    tried = np.array(intervals) if isinstance(intervals, list) else np.linspace(1, 365, 36_401)
    failed = -np.expm1(-tried / means)
    costs = (120 + 2000 * failed + 200 * (tried - means * failed)) / tried
    assert_matches_grid(lpmdp.hedge(problem, vary={"lifetime.scale": [400, 6000]}, jobs=1), costs)


@pytest.mark.parametrize("periodic", [False, True])
def test_intervals_from_a_range_do_as_well_as_every_policy_on_a_grid(periodic):
    jobs = {"inspection": {"cost": 1}, "failure": {"cost": 50}, "maintenance": {"renew": {"cost": 6, "restores_to": 0}}}
    keys = {"failure_level": 2, **jobs, "objective": AVERAGE}
    problem = lpmdp.Inspection(wear_rate=0.3, intervals={"min": 0.1, "max": 10}, periodic=periodic, **keys)
    hedged = lpmdp.hedge(problem, vary={"wear_rate": [0.1, 0.5]}, jobs=1)

    # Renew whenever wear is found. The rows are the interval after finding none, and the columns that after a renewal.
    mean_costs = 0.0
    for rate in (0.1, 0.5):
        wear = rate * np.geomspace(0.3, 3, 801)
        worn = wear * np.exp(-wear)
        survives = np.exp(-wear) + worn
        cost = survives + 50 * (1 - survives)
        length = (2 - (2 + wear) * np.exp(-wear)) / rate
        cycle_cost = np.outer(cost, 1 - worn) + np.outer(worn, cost + 6)
        mean_costs += cycle_cost / (np.outer(length, 1 - worn) + np.outer(worn, length)) / 2
    least = np.min(np.diagonal(mean_costs) if periodic else mean_costs)
    assert hedged.mean_cost_rate == pytest.approx(least, rel=1e-5)
    assert hedged.mean_cost_rate < hedged.to_dict()["nominal"]["mean_cost_rate"]
