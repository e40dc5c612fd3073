import numpy as np
import pandas as pd
import pytest
from pytest import approx

import lpmdp
from tests.support import ROOT, bundled, run, solved, write

GRADES = list("987654")


def deck_matrix():
    moves = pd.read_csv(ROOT / "data" / "bridge-decks" / "transitions.csv", dtype={"state": str, "next_state": str})
    wide = moves.query("action == 'nothing'").pivot(index="state", columns="next_state", values="probability")
    return wide.loc[GRADES, GRADES].fillna(0)


def test_it_is_the_table_model_with_the_same_matrix():
    deck_matrix().to_csv("wear.csv")
    for matrix in (deck_matrix().to_numpy().tolist(), deck_matrix()):
        solution = solved("deck-condition", {"wear": {"matrix": matrix}})
        assert solution.values.to_dict() == approx(bundled("bridge-decks").values.to_dict(), rel=1e-12)
    write(
        "model.toml",
        lpmdp.init("deck-condition")
        .read_text()
        .replace("rates = [0.24773, 0.11578, 0.02902, 0.02672, 0.01803]", 'matrix = "wear.csv"'),
    )
    assert lpmdp.solve("model.toml").present_value == approx(solution.present_value)
    assert bundled("deck-condition").present_value == approx(solution.present_value, rel=1e-3)
    assert 60 <= solution.measures["spend"] / solution.measures["repair"] <= 150


@pytest.mark.parametrize(
    ("effect", "row"),
    [
        ({"improves_by": 2}, [0, 0, 1, 0, 0, 0]),
        ({"outcomes": {1: 0.25, 3: 0.75}}, [0, 0.75, 0, 0.25, 0, 0]),
        ({"outcomes": {9: 0.5, 7: 0.5}}, [0.5, 0, 0.5, 0, 0, 0]),
        ({"outcomes": {"to 5": 0.5, "to 8": 0.5}}, [0, 0.5, 0, 0, 0.5, 0]),
    ],
)
def test_effects(effect, row):
    problem = lpmdp.load(
        "deck-condition", {"treatments": {"patch": {"cost": 1, **effect}}, "wear": {"matrix": np.eye(6).tolist()}}
    )
    assert problem.build().kernel.matrix()[[9]].toarray()[0] == approx(row)


def test_outcomes_with_two_readings_are_doubted():
    assert (
        "numbers of grades gained"
        in solved("deck-condition", {"treatments": {"patch": {"cost": 1, "outcomes": {5: 1}}}}).warnings[0]
    )


def test_wear_from_records_gives_the_grades():
    rows = "".join(f"{unit},0,A\n{unit},2,{'AB'[unit < 3]}\n" for unit in range(10))
    wear = {"records": write("seen.csv", "unit,time,state\n" + rows), "order": ["A", "B"]}
    problem = lpmdp.Condition(wear=wear, operating_cost={"B": 1}, objective={"discount_factor": 0.5})
    stay = 0.7**0.5
    assert problem.grades == ("A", "B") and lpmdp.solve(problem).present_value == approx(
        (1 - stay) / (1 - stay / 2), rel=1e-6
    )


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("wear.rates=[1, 2]", "Give 5"),
        ("operating_cost=[1]", "Give 6"),
        ("treatments.repair.restores_to=3", 'treatments.repair: unknown grade "3"'),
        ("treatments.repair.from=[4]", "has no cost"),
        ("treatments.spend={cost = 1, improves_by = 1}", "is taken"),
        ("grades=[9, 9, 7, 6, 5, 4]", "twice"),
        (f"wear={{matrix = {(0.9 * np.eye(6)).tolist()}}}", "row 1"),
    ],
)
def test_faults(setting, said):
    assert said in run("solve", "deck-condition", "--set", setting, status=2).stderr
