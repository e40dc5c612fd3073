"""The uncertainty range of a fleet from its shadow prices, against solving it again at every end."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import lpmdp
from lpmdp.solving.uncertainty import SOLVED_AGAIN, uncertainty


def plant(**keys):
    """Six made-up classes, each with a Weibull scale that is fitted to its own lifetimes."""
    random = np.random.default_rng(0)
    classes = []
    for number in range(6):
        records = f"lives-{number}.csv"
        pd.DataFrame({"time": (6 + number / 2) * random.weibull(3, 400)}).to_csv(records, index=False)
        lifetime = {"distribution": "weibull", "shape": 3, "records": records}
        costs = {"price": 10, "failure_cost": 25 + number, "upkeep": {"polynomial": [0.5, 0.1]}}
        model = lpmdp.Replacement(lifetime=lifetime, max_age=9, objective={"interest": 0.05}, **costs)
        classes.append({"name": f"class {number}", "model": model, "counts": {1: 8, 3: 10, 5: 12}})
    return lpmdp.Fleet(periods=3, classes=classes, objective={"interest": 0.05}, **keys)


def both_ranges(fleet):
    solution = lpmdp.solve(fleet)
    return solution, solution.uncertainty, uncertainty(solution._found)


def test_with_no_limits_the_prices_give_the_same_range():
    _, priced, solved = both_ranges(plant())
    assert priced["method"].startswith("to first order")
    assert list(priced) == list(solved)
    assert priced["cost_rate"] == approx(solved["cost_rate"], rel=1e-9)
    assert priced["decisions"] == {key: approx(ends, rel=1e-9) for key, ends in solved["decisions"].items()}
    assert priced["states_whose_action_moves"] == solved["states_whose_action_moves"]


def test_under_a_binding_budget_the_range_is_right_to_first_order():
    solution, priced, solved = both_ranges(plant(budget=920))
    assert min(solution.decisions["budget_prices"]) < 0
    assert priced["method"].startswith("to first order")
    assert "in full" not in priced["method"]
    moves = [np.subtract(found["cost_rate"], solution.cost_rate) for found in (priced, solved)]
    assert moves[0] == approx(moves[1], rel=0.05)
    for key, ends in solved["decisions"].items():
        assert priced["decisions"][key] == approx(ends, abs=0.05 * np.ptp(ends))


def test_ends_that_cannot_meet_the_budget_are_counted():
    with pytest.raises(lpmdp.InfeasibleError) as error:
        lpmdp.solve(plant(budget=1))
    least = error.value.result.decisions["least_constant_budget"]
    _, priced, solved = both_ranges(plant(budget=1.002 * least))
    assert priced["ends_with_no_solution"] == solved["ends_with_no_solution"] > 0
    assert priced["method"] == SOLVED_AGAIN or "solved in full" in priced["method"]
