import pandas as pd
import pytest
from pytest import approx

import lpmdp
from tests.support import run, run_json

TRUCKS = ["forklift-fuel-cell", "forklift-diesel", "forklift-battery"]


def steady(name, cost, **keys):
    moves = pd.DataFrame([{"state": "up", "action": "run", "next_state": "up", "probability": 1, "cost": cost}])
    return lpmdp.Table(
        name=name, transitions=moves, **{"time_unit": "year", "objective": {"discount_factor": 0.9}, **keys}
    )


def test_one_basis_by_arithmetic():
    monthly = steady("hire", 10, time_unit="month", objective={"interest": 0.5})
    rows = lpmdp.compare(steady("buy", 50, purchase_cost=400), monthly).rows
    hire = 0.1 * 10 / (1 - 0.9 ** (1 / 12))
    assert [(row["name"], row["cost_rate"], row["over_best"]) for row in rows] == [
        ("buy", approx(90), 0),
        ("hire", approx(hire), approx(hire - 90)),
    ]


def test_a_break_even_by_arithmetic():
    found = lpmdp.compare(
        [steady("buy", 50, purchase_cost=400), steady("hire", 120)], break_even="purchase_cost=0:1000"
    ).break_even
    assert (found["value"], found["below"], found["above"]) == (approx(700), "buy", "hire")


def test_a_replacement_model_is_from_new():
    rows = lpmdp.compare("k131", lpmdp.load("k131", {"name": "older", "objective.start": "5"})).rows
    assert [row["cost_rate"] for row in rows] == approx([lpmdp.solve("k131").decisions["cost_rate_from_new"]] * 2)


def test_the_forklifts():
    found = run_json("compare", *TRUCKS, "--limit", "carbon<=10000", "--out", "a.html", "--out", "a.xlsx")
    assert [row["status"] for row in found["rows"]] == [
        "optimal",
        "optimal",
        "infeasible",
    ] and "inspect after" in found["rows"][0]["policy"]
    changes = lpmdp.compare(TRUCKS, break_even=("measures.carbon.price", 0, 1)).break_even["changes"]
    assert [each["above"] for each in changes] == ["Battery forklift", "Fuel-cell forklift"]
    assert lpmdp.compare(TRUCKS, settings={"measures.carbon.price": changes[1]["value"]}).rows[1]["over_best"] < 1e-3


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["forklift"], "two models"),
        (["forklift", "k131"], "one currency"),
        ([*TRUCKS, "--break-even", "wear=0:1"], "unknown key"),
        ([*TRUCKS, "--break-even", "wear_rate=1"], "KEY=LO:HI"),
    ],
)
def test_faults(arguments, said):
    assert said in run("compare", *arguments, status=2).stderr
