from dataclasses import replace

import pytest
from pytest import approx

import lpmdp
from lpmdp.problems.inspection import process
from tests.support import BUNDLED, case, run, run_json, table_model


@pytest.mark.parametrize("name", BUNDLED)
def test_every_bundled_model_agrees_with_its_exact_cost(name):
    result = lpmdp.simulate(name)
    assert abs(result.mean - result.cost_rate) <= 4 * result.standard_error <= 4 * 0.005 * result.cost_rate
    assert result.checks["simulation"]["passed"]


@pytest.mark.parametrize(
    ("model", "limits"),
    [
        ("forklift", ["spend<=500"]),
        (case("forest", discount_factor=0.9, horizon=3), []),
        (case("taxicab", criterion="average"), []),
    ],
)
def test_mixed_policies_horizons_and_rewards(model, limits):
    result = lpmdp.simulate(model, constraints=limits)
    assert result.mean == approx(result.cost_rate, abs=4 * result.standard_error)


def test_a_seed_repeats_its_runs():
    one, same, other = (run_json("simulate", "machine", "--runs", 50, "--seed", seed) for seed in (1, 1, 2))
    assert one == same and one["mean"] != other["mean"] and one["runs"] == 50


def test_failures_over_time_settle_on_the_long_run():
    problem = lpmdp.load("turbine-age", {"pm_cost": 4})
    late = [row["failures"] for row in lpmdp.simulate(problem).over_time[10:]]
    assert sum(late) / len(late) == approx(lpmdp.solve(problem).measures["failures"], rel=0.02)


def test_runs_that_are_all_alike():
    result = lpmdp.simulate(table_model("s,a,s,1", "s,a,3"))
    assert result.checks["simulation"]["passed"] and result.percentiles[50] == approx(3, rel=1e-4)


def test_it_catches_a_fault_in_the_models_construction(monkeypatch):
    true = process.cycles

    def too_cheap(*arguments):
        cycles = true(*arguments)
        return replace(cycles, amounts=cycles.amounts | {"cost": 0.95 * cycles.amounts["cost"]})

    monkeypatch.setattr(process, "cycles", too_cheap)
    assert "FAILED" in run("simulate", "forklift", status=4).stdout
