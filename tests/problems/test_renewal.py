import numpy as np
import pytest
from pytest import approx
from scipy import stats

import lpmdp
from tests.support import bundled, solved

DISCOUNTED = {"objective.discount_rate": 0.05}
LIVES = {"policy": "lives", "replacement_cost": 2}
TURBINE = {"distribution": "gamma", "shape": 14, "scale": 1.182}


def by_age(shape, scale, pm=1, failure=5, constraints=(), **objective):
    lifetime = {"distribution": "weibull", "shape": shape, "scale": scale}
    keys = {"pm_cost": pm, "failure_cost": failure, "objective": objective or {"criterion": "average"}}
    return lpmdp.solve(lpmdp.Renewal(policy="age", lifetime=lifetime, **keys), constraints)


@pytest.mark.parametrize(
    ("name", "settings", "intervals", "cost_rate"),
    [
        ("turbine-age", {}, [3.425655], 0.1681720),
        ("turbine-age", {"life": 1}, [8.564137], 0.0672688),
        ("turbine-age", {"life": 1} | DISCOUNTED, [8.807458], 0.0541223),
        ("turbine-block", {}, [8.44996], 0.0680903),
        ("turbine-age", LIVES, [11.03434, 3.65525], 0.243016),
        ("turbine-age", LIVES | DISCOUNTED, [11.41783, 3.80260], 0.175100),
    ],
)
def test_the_turbine(name, settings, intervals, cost_rate):
    solution = solved(name, settings)
    last_digit = 1e-6 if "policy" in settings else 1e-7
    assert solution.cost_rate == approx(cost_rate, abs=last_digit / 2)
    assert solution.decisions.get("intervals", [solution.decisions["interval"]]) == approx(intervals, rel=1e-4)


@pytest.mark.parametrize(
    ("scale", "constraints", "interval", "cost_rate"),
    [
        (1000, [], 493.04696, 0.003462043),
        (1000, ["failures<=0.0002"], 345.43960, 0.003752841),
        (0.5, [], 0.2465235, 6.924086),
        (1e7, [], 4930470, 3.462043e-7),
    ],
)
def test_age_replacement(scale, constraints, interval, cost_rate):
    solution = by_age(2.5, scale, constraints=constraints)
    assert (solution.decisions["interval"], solution.cost_rate) == approx((interval, cost_rate), rel=1e-6)


@pytest.mark.parametrize(("shape", "pm", "cost_rate"), [(1, 1, 0.005), (0.8, 1, 0.004413051), (2, 6, 0.005641896)])
def test_running_to_failure(shape, pm, cost_rate):
    solution = by_age(shape, 1000, pm)
    assert (solution.decisions["interval"], solution.cost_rate) == (None, approx(cost_rate, rel=1e-6))
    assert "Run to failure" in str(solution)


def test_a_trifling_saving_is_noted():
    solution = by_age(1.2, 1000, failure=3)
    assert (solution.decisions["interval"], solution.cost_rate) == (approx(4142, abs=1), approx(0.003189043, rel=1e-6))
    assert "under 0.01%" in solution.warnings[0]


@pytest.mark.parametrize("rate", [0, 0.04])
def test_age_replacement_agrees_with_relife(rate):
    pytest.importorskip("relife")
    from relife.lifetime_models import Weibull
    from relife.policies import AgeReplacementPolicy

    peer = AgeReplacementPolicy(Weibull(3.0, 1 / 40))
    costs = {"cf": 5.0, "cp": 1.0, "discounting_rate": rate}
    age = peer.compute_optimal_ar(**costs)
    ours = by_age(3, 40, **({"discount_rate": rate} if rate else {}))
    assert ours.decisions["interval"] == approx(float(np.squeeze(age)), rel=1e-4)
    theirs = peer.asymptotic_expected_equivalent_annual_cost(ar=age, **costs)
    assert ours.cost_rate == approx(float(np.squeeze(theirs)), rel=1e-6)


@pytest.mark.parametrize(("name", "settings"), [("turbine-age", {}), ("turbine-block", {}), ("turbine-age", LIVES)])
def test_a_small_discount_gives_the_average(name, settings):
    small = solved(name, settings | {"objective.discount_rate": 1e-8})
    assert small.cost_rate == approx(solved(name, settings).cost_rate, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("turbine-age", LIVES | DISCOUNTED),
        ("turbine-block", DISCOUNTED | {"life_ratio": 1.2, "max_interval": 30, "pm_cost": 4}),
    ],
)
def test_against_simulation(name, settings):
    result = lpmdp.simulate(lpmdp.load(name, settings))
    assert result.mean == approx(result.cost_rate, abs=4 * result.standard_error)


def test_the_block_policy_reports_what_it_does_not_count():
    assert 0 < bundled("turbine-block").decisions["uncounted_failure_chance"] < 0.001
    with pytest.raises(lpmdp.InputError, match="max_interval"):
        solved("turbine-block", {"life_ratio": 1.2})


def test_the_turbines_renewal_function_and_availability():
    failures = lpmdp.quasi_renewal(TURBINE, [10, 20, 30], life_ratio=0.4, terms=2)
    assert failures.value == approx([0.050009, 1.059436, 1.910550], abs=1e-6)
    availability = lpmdp.point_availability(TURBINE, range(11, 16), life_ratio=0.4)
    assert availability.value == approx([0.99938, 0.99797, 0.99446, 0.98697, 0.97300], abs=1e-5)


@pytest.mark.parametrize("shape", [0.6, 1, 3.5, 14])
def test_the_gamma_closed_form_lies_within_the_stated_error(shape):
    times = shape * np.array([0.1, 0.7, 2, 9])
    exact = sum(stats.gamma(shape * count).cdf(times) for count in range(1, 200))
    ours = lpmdp.quasi_renewal(stats.gamma(shape), times)
    assert np.all(np.abs(ours.value - exact) <= ours.error + 1e-10)
    assert ours.value == approx(exact, abs=1e-5)


@pytest.mark.parametrize("ratio", [0.7, 1, 1.3])
@pytest.mark.parametrize("life", [stats.weibull_min(0.7), stats.weibull_min(2.5), stats.lognorm(0.8)])
def test_the_renewal_function_against_simulation(life, ratio):
    ends = np.cumsum(life.rvs((100_000, 6), random_state=1) * ratio ** np.arange(6), axis=1)
    for time in (0.5, 2.5):
        counts = (ends <= time).sum(axis=1)
        ours = lpmdp.quasi_renewal(life, time, life_ratio=ratio, terms=6).value
        assert ours == approx(counts.mean(), abs=4 * stats.sem(counts))
