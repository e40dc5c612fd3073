import pyomo.environ as pyomo
import pytest
from pytest import approx

import lpmdp
from lpmdp.lp.other_solvers import OtherSolver, _is_installed
from tests.support import run, run_json, solved


@pytest.fixture(params=["glpk", "gurobi_direct", "gurobi_persistent", "appsi_highs"])
def solver(request):
    if not _is_installed(request.param):
        pytest.skip(f"{request.param} is not installed")
    return request.param


def test_its_answer_is_certified(solver):
    found = run_json("solve", "forklift", "--budget", 600, "--solver", solver)
    assert (found["solver"], found["cost_rate"]) == (solver, approx(1746.86271)) and lpmdp.verify(
        "forklift", found
    ).passed
    assert found["constraints"][0]["shadow_price"] == approx(-4.835, abs=1e-3) and not any(
        "solver" in text for text in found["warnings"]
    )
    assert solved("machine", solver=solver).cost_rate == approx(5000 / 3)
    assert solved("bridge-fleet", solver=solver).present_value == approx(484541.351)
    assert solved("forklift", {}, [lpmdp.Budget(600)], solver=solver, deterministic=True).cost_rate == approx(1757.0068)
    assert "447.765" in run("solve", "forklift", "--budget", 300, "--solver", solver, status=3).stderr


def test_the_users_own_rows(solver):
    program = lpmdp.formulate("forklift")
    model = program.model
    model.z = pyomo.Var(domain=pyomo.Binary)
    model.crew = pyomo.Constraint(expr=program.rate("downtime") <= 0.0048 + 1e6 * model.z)
    model.cost.expr = model.cost.expr + 2000 * model.z
    solution = program.solve(solver=solver)
    assert (solution.solver, solution.cost_rate) == (solver, approx(1531.93648))


@pytest.mark.parametrize("limits", [[], [lpmdp.Budget(600)]])
def test_a_wrong_answer_is_found_out(limits, monkeypatch):
    true = OtherSolver.set_cost
    monkeypatch.setattr(OtherSolver, "set_cost", lambda self, cost, scale=None: true(self, cost[::-1], scale))
    solution = solved("forklift", {}, limits, solver="appsi_highs")
    assert (
        solution.cost_rate == approx(solved("forklift", {}, limits).cost_rate)
        and '"appsi_highs"' in solution.warnings[0]
    )


@pytest.mark.parametrize("name", ["knitroampl", "no such"])
def test_one_that_is_absent_lists_those_that_are_not(name):
    assert '"highs"' in run("solve", "forklift", "--solver", name, status=2).stderr
