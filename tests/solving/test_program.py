import pyomo.environ as pyomo
import pytest
from pytest import approx

import lpmdp


def test_a_row_of_the_users_own_has_a_dual():
    program = lpmdp.formulate(lpmdp.load("forklift"))
    program.model.crew = pyomo.Constraint(expr=program.rate("downtime") <= 0.0048)
    solution = program.solve()
    assert solution.cost_rate == approx(1531.93648, abs=1e-5)
    assert solution.constraints[0]["shadow_price"] == approx(-749086.8, abs=0.1)
    assert program.model.x["1", "minimal/0.75"].value > 0


def test_an_integer_variable_buys_budget_in_steps():
    program = lpmdp.formulate("forklift")
    model = program.model
    model.steps = pyomo.Var(domain=pyomo.NonNegativeIntegers, bounds=(0, 5))
    model.money = pyomo.Constraint(expr=program.rate("spend") <= 500 + 50 * model.steps)
    model.cost.set_value(model.cost.expr + 4000 * model.steps)
    solution = program.solve()
    each = [lpmdp.solve("forklift", [lpmdp.Budget(500 + 50 * n)]).present_value + 4000 * n for n in range(6)]
    assert solution.own_model["objective"] == approx(min(each))
    assert model.steps.value == each.index(min(each))
    assert "integer_search" in solution.checks


def test_a_nonlinear_row_is_refused():
    program = lpmdp.formulate("forklift")
    program.model.curve = pyomo.Constraint(expr=program.rate("spend") ** 2 <= 1e6)
    with pytest.raises(lpmdp.InputError, match="linear"):
        program.solve()


def test_infeasible_rows_are_named():
    program = lpmdp.formulate("forklift")
    program.model.thrift = pyomo.Constraint(expr=program.rate("spend") <= 300)
    with pytest.raises(lpmdp.InfeasibleError, match="thrift"):
        program.solve()


def test_pyomos_own_solver_takes_the_model():
    model = lpmdp.formulate("forklift", [lpmdp.Budget(600)]).model
    pyomo.SolverFactory("highs").solve(model)
    assert 0.05 * pyomo.value(model.cost) == approx(1746.86271, rel=1e-6)
