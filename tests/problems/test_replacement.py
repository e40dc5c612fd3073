import pytest
from pytest import approx

import lpmdp
from tests.support import bundled, solved, write


@pytest.mark.parametrize(
    ("settings", "present_value", "age"),
    [
        ({}, 10690.44834, 9),
        ({"lifetime.rate": 0.0017}, 10644.20473, 9),
        ({"lifetime.rate": 0.0025}, 10734.59017, 9),
        ({"lifetime": None}, 10429.66894, 9),
        ({"survival": "conditional"}, 10629.51907, 9),
        ({"survival": "conditional", "failure_cost": 500}, 11686.16221, 6),
    ],
)
def test_the_k131(settings, present_value, age):
    solution = solved("k131", settings)
    assert (solution.present_value, solution.decisions["replace_at"]) == (approx(present_value, abs=1e-5), age)


def test_the_classical_lives():
    decisions = bundled("k131").decisions
    assert decisions["equivalent_annual_cost"] == {"life": 9, "cost": approx(346.89626, abs=1e-5)}
    assert decisions["average_system_cost"] == {"life": 8, "cost": approx(316.86879, abs=1e-5)}
    assert solved("k131", {"lifetime": None}).decisions["cost_rate_from_new"] == approx(346.89626, abs=1e-5)
    assert "ages 1-8: keep" in str(bundled("k131"))


def test_a_table_of_ages_is_the_same_as_lists():
    common = {"price": 100, "objective": {"interest": 0.1}}
    table = write("ages.csv", "age,upkeep,resale\n0,5,\n1,10,70\n2,40,50\n3,,30\n")
    lists = lpmdp.Replacement(max_age=3, upkeep=[5, 10, 40], resale=[70, 50, 30], **common)
    assert lpmdp.solve(lpmdp.Replacement(ages=table, **common)).values.equals(lpmdp.solve(lists).values)


def test_resale_at_the_end_of_a_horizon():
    objective = {"discount_factor": 1, "horizon": 1, "terminal_value": "resale"}
    problem = lpmdp.Replacement(max_age=2, price=100, upkeep=[5, 10], resale=[70, 50], objective=objective)
    assert list(lpmdp.solve(problem).values) == approx([min(10 - 50, 30 + 5 - 70), 50 + 5 - 70])
