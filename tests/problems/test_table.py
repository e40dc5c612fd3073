import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import sparse

import lpmdp
from tests.support import Dense, case, run, table_model


def actions(solution):
    return list(solution.policy["action"])


def test_howards_automobile():
    average = lpmdp.solve("howard-automobile")
    assert average.cost_rate == approx(150.945836, abs=1e-6)
    assert actions(average) == ["buy12"] * 2 + ["keep"] * 23 + ["buy12"] * 15
    discounted = lpmdp.solve(case("howard-automobile", discount_factor=0.97))
    assert discounted.values["1"] == approx(3924.709294, abs=1e-6)
    assert [age for age, action in enumerate(actions(discounted), 1) if action == "keep"] == list(range(4, 27))


@pytest.mark.parametrize(
    ("name", "objective", "values"),
    [
        ("taxicab", {"discount_factor": 0.9}, [121.653471, 135.306276, 122.836903]),
        ("machine", {"discount_factor": 0.9}, np.array([30510000, 33190000, 38035000, 39705000]) / 2041),
        ("forest", {"discount_factor": 0.9}, [26.244, 29.484, 33.484]),
        ("forest", {"discount_factor": 0.9, "horizon": 3}, [2.6973, 5.9373, 9.9373]),
        ("bridge-decks", {"interest": 0.04}, [28.231237, 32.700795, 43.775223, 103.775223, 193.775223, 628.231237]),
    ],
)
def test_known_values(name, objective, values):
    assert list(lpmdp.solve(case(name, **objective)).values) == approx(values, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "gain", "policy"),
    [
        ("taxicab", 13.344538, ["stand"] * 3),
        ("machine", 5000 / 3, ["nothing", "nothing", "overhaul", "replace"]),
        ("two-state-limit", -8 / 3, None),
    ],
)
def test_known_gains(name, gain, policy):
    solution = lpmdp.solve(case(name, criterion="average"))
    assert (solution.cost_rate, solution.present_value) == (approx(gain, abs=1e-6), None)
    assert policy in (None, actions(solution))


@pytest.mark.parametrize(
    "chances", [["0.06", "0.94"], ["0.1"] * 10, ["0.333333"] * 3, ["7/8", "12.5%"]], ids=lambda each: each[0]
)
def test_rows_that_add_up_and_repeats(chances):
    model = table_model("|".join(f"s,a,s,{chance}" for chance in chances), "s,a,1")
    assert lpmdp.solve(model).present_value == approx(10, rel=1e-12)


def test_rows_in_any_order():
    rows = ["a,x,a,0.5", "a,x,b,0.5", "b,x,a,1", "a,y,b,1"]
    one, other = (lpmdp.solve(table_model("|".join(each), "a,x,1|b,x,3|a,y,2")).values for each in (rows, rows[::-1]))
    assert one.equals(other)


def test_labels_stay_text():
    names = ["01", "1.0", "1", "NA", "None", "마모"]
    model = table_model("|".join(f"{n},a,{n},1" for n in names), "|".join(f"{n},a,{i}" for i, n in enumerate(names)))
    assert lpmdp.solve(model).values.to_dict() == approx({name: 10 * i for i, name in enumerate(names)})


@pytest.mark.parametrize("objective", ["discount_factor = 0.9", 'criterion = "average"'])
def test_ties_give_one_answer_on_every_run(objective):
    model = table_model("a,x,b,1|a,y,b,1|b,x,a,1|b,y,a,1", "a,x,0|a,y,0|b,x,0|b,y,0", objective)
    first, second = lpmdp.solve(model), lpmdp.solve(model)
    assert first.cost_rate == 0 and first.to_dict() == second.to_dict()


def test_a_state_that_is_never_reached():
    solution = lpmdp.solve(table_model("a,x,a,1|b,x,b,1|b,y,a,1", "a,x,1|b,x,5|b,y,7"))
    assert (solution.values["b"], actions(solution)) == (approx(16), ["x", "y"])


def test_two_states_that_alternate():
    solution = lpmdp.solve(table_model("a,x,b,1|b,x,a,1", "a,x,1|b,x,4", 'criterion = "average"'))
    assert solution.cost_rate == approx(2.5) and solution.checks["value_iteration"]["converged"]


def test_two_absorbing_states():
    solution = lpmdp.solve(table_model("a,x,a,1|b,x,b,1", "a,x,1|b,x,4", 'criterion = "average"\nstart = "b"'))
    assert solution.cost_rate == approx(4) and "depends on the start" in solution.warnings[0]


@pytest.mark.parametrize("scale", [1e12, 1e-9])
@pytest.mark.parametrize("factor", [0.9, 0.999999])
def test_scale_changes_nothing(scale, factor):
    model = Dense.random(1, factor)
    best = min(model.policies(), key=lambda policy: model.rates(policy, model.cost)[0])
    cost_rate, model.cost = model.rates(best, model.cost)[0], model.cost * scale
    solution = lpmdp.solve(model.mdp())
    assert (solution.cost_rate / scale, actions(solution)) == (approx(cost_rate, rel=1e-9), list(map(str, best)))


def test_interest_of_5_draws_a_warning():
    assert "500%" in run("solve", table_model("s,a,s,1", "s,a,1", "interest = 5")).stderr


def test_an_infinite_cost_bars_the_action():
    assert actions(lpmdp.solve(table_model("s,a,s,1|s,b,s,1", "s,a,inf|s,b,3"))) == ["b"]


def test_durations_against_the_closed_form():
    model = table_model("s,a,s,1", "s,a,3,2", "discount_rate = 0.1", header="state,action,cost,duration")
    assert lpmdp.solve(model).present_value == approx(3 / (1 - math.exp(-0.2)))


def test_a_long_chain():
    count = 50_000
    chain = sparse.csr_array((np.ones(count), (np.arange(count), np.minimum(np.arange(count) + 1, count - 1))))
    solution = lpmdp.solve(lpmdp.MDP.from_pairs(np.arange(count), np.arange(count), chain, discount_factor=0.99))
    assert solution.present_value == approx(0.99 / 0.01**2, rel=1e-6)
    assert len(str(solution).splitlines()) < 30


def test_from_frames():
    transitions = pd.DataFrame({"state": [1, 2], "action": "go", "next_state": ["2", "1"], "probability": 1.0})
    costs = pd.DataFrame({"state": ["1", "2"], "action": "go", "reward": [1, 3]})
    assert lpmdp.solve(lpmdp.MDP.from_frames(transitions, costs, criterion="average")).cost_rate == approx(2)


@pytest.mark.parametrize(
    ("transitions", "costs", "said"),
    [
        ("s,a,s,0.5|s,a,s,0.3", "s,a,1", ["transitions.csv, rows 2-3", "0.8"]),
        ("s,a,s,-0.5|s,a,s,1.5", "s,a,1", ["transitions.csv, row 2", "from 0 to 1"]),
        ("s,a,s,1.5", "s,a,1", ["row 2", "from 0 to 1"]),
        ("s,a,s,", "s,a,1", ["row 2", "empty"]),
        ("s,a,s,NaN", "s,a,1", ["row 2", "NaN"]),
        ("s,a,s,1", "s,a,NaN", ["costs.csv, row 2", "NaN"]),
        ("s,a,s,1", "s,a,1|s,a,2", ["costs.csv, rows 2-3", "twice"]),
        ("s,a,s,1", "s,a,1|s,b,2", ["costs.csv, row 3", "no rows in transitions.csv"]),
        ("s,a,s,1|s,b,s,1", "s,a,1", ["transitions.csv, row 3", "no row in costs.csv"]),
        ("worn,a,wonr,1", "worn,a,1", ["row 2", 'Did you mean "worn"']),
        ("s,a,s,1", "s,a,inf", ["costs.csv, row 2", "Allow one"]),
        ("s,a,s,1", 's,a,"1,234"', ["costs.csv, row 2", "two readings"]),
    ],
)
def test_bad_tables_are_refused(transitions, costs, said):
    message = run("solve", table_model(transitions, costs), status=2).stderr
    assert all(part in message for part in said), message


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"cost": [1, math.nan]}, r"cost\[1\]"),
        ({"transitions": [[0.8, 0], [0, 1]]}, "row 0.*0.8"),
        ({"transitions": [[-1, 2], [0, 1]]}, "row 0.*not a probability"),
        ({"state": [0, 0]}, "no action"),
        ({"measures": {"spend": [1]}}, "one entry for each"),
        ({"discount_factor": 1}, "horizon.*average"),
    ],
)
def test_bad_arrays_are_refused(changes, said):
    with pytest.raises(lpmdp.InputError, match=said):
        lpmdp.MDP.from_pairs(
            **{"state": [0, 1], "cost": [1, 2], "transitions": np.eye(2), "discount_factor": 0.9} | changes
        )
