"""Plans for hidden wear, against reference values, brute force and simulation."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lpmdp
from tests.hidden_models import Small
from tests.support import bundled, run, run_json, solved, write


def test_the_seal():
    seal = solved("seal", gap=1e-5)
    assert (seal.status, seal.present_value) == ("optimal", pytest.approx(85.04376, abs=1e-5))
    assert seal.decisions["perfect_information_cost_rate"] / 0.05 == pytest.approx(73.391, abs=1e-3)
    assert seal.bound <= seal.cost_rate * (1 + 1e-12) and seal.gap <= 1e-5


def test_the_seal_with_fewer_inspections():
    visual = {"visual": lpmdp.load("seal").inspections["visual"].model_dump()}
    looked_at = solved("seal", {"inspections": visual}, gap=1e-5)
    assert looked_at.present_value == pytest.approx(85.9975, abs=5e-4) and looked_at.present_value >= 85.9971
    assert solved("seal", {"inspections": {}}, gap=1e-5).present_value == pytest.approx(105.8573, abs=1e-4)
    known = lpmdp.load("seal").model_dump(exclude={"inspections", "evident"}, exclude_unset=True, by_alias=True)
    assert lpmdp.solve(lpmdp.Condition(**known)).present_value == pytest.approx(64.728814, abs=1e-6)


def test_a_limit_is_kept_and_priced_and_simulation_agrees():
    limited = solved("seal", None, ["inspections<=0.1"], gap=1e-5)
    assert (limited.status, limited.present_value) == ("optimal", pytest.approx(93.69365, abs=1e-5))
    assert limited.constraints[0]["shadow_price"] == pytest.approx(-6.082, abs=1e-3)
    assert limited.measures["inspections"] <= 0.1
    assert run_json("simulate", "seal", "--limit", "inspections<=0.1", "--runs", 4000)["checks"]["simulation"]["passed"]


def test_the_misread_forklift():
    forklift = bundled("forklift-misread")
    assert forklift.bound <= 1560.72 and 1560.51 <= forklift.cost_rate <= 1560.72 * 1.001
    assert forklift.decisions["perfect_information_cost_rate"] == pytest.approx(1466.88242, rel=1e-4)
    assert forklift.decisions["naive_cost_rate"] > forklift.cost_rate
    assert run_json("simulate", "forklift-misread", "--runs", 2000)["checks"]["simulation"]["passed"]


@pytest.mark.parametrize("limits", [[], ["spend<=600"]])
def test_true_readings_give_the_answer_for_a_known_state(limits):
    hidden = solved("forklift", {"reading": np.eye(10).tolist()}, limits, gap=1e-6)
    assert hidden.cost_rate == pytest.approx(solved("forklift", None, limits).cost_rate, rel=2e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_ends_bracket_brute_force(seed):
    model = Small.random(seed)
    solution, (least, most) = lpmdp.solve(model.file(), gap=1e-5), model.ends()
    assert solution.bound / (1 - model.factor) <= most and least <= solution.present_value <= most * (1 + 1e-5)


def test_a_stopped_plan_still_has_its_bound():
    stopped = solved("forklift-misread", gap=1e-12, time_limit=0.01)
    assert stopped.status == "stopped" and stopped.bound < 1560.72 and stopped.cost_rate > 1560.51


def test_limits_that_cannot_be_met():
    with pytest.raises(lpmdp.InfeasibleError, match="No plan meets"):
        solved("seal", None, ["inspections>=2"])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda saved: saved.update(cost_rate=saved["cost_rate"] * 0.99),
        lambda saved: saved.update(bound=saved["bound"] * 1.0005),
        lambda saved: saved["proof"]["controller"]["action"].reverse(),
        lambda saved: saved["proof"]["mixes"].update(weight=[2 * each for each in saved["proof"]["mixes"]["weight"]]),
    ],
)
def test_verify_checks_both_ends(spoil):
    bundled("forklift-misread").save("plan.json")
    assert lpmdp.verify("forklift-misread", "plan.json").passed
    saved = json.loads(Path("plan.json").read_text())
    spoil(saved)
    with pytest.raises(lpmdp.SolverError, match=r"do not follow from the model|no mix of the set"):
        lpmdp.verify("forklift-misread", saved)


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["solve", "seal", "--exact"], "exact does not apply"),
        (["solve", "seal", "--budget", "2", "--deterministic"], "deterministic does not apply"),
        (["solve", "seal", "--set", "objective={ criterion = 'average' }"], "need a discount"),
        (["solve", "seal", "--set", "inspections.test.reading=[[1,0,0,0],[0,0.9,0,0],[0,0,1,0],[0,0,0,1]]"], "worn"),
        (["frontier", "seal", "--measure", "spend"], "hidden"),
        (["export", "seal", "seal.lp"], "hidden"),
        (["advise", "forklift", "history.csv"], "state is seen"),
    ],
)
def test_refusals(arguments, says):
    assert says in " ".join(run(*arguments, status=2).output.split())


def test_a_sweep_and_a_comparison():
    swept = lpmdp.sweep("seal", {"inspections.test.cost": [2, 1e4]}).rows
    assert [row["cost_rate"] / 0.05 for row in swept] == pytest.approx([85.04376, 85.9975], rel=1e-3)
    compared = lpmdp.compare(["forklift", "forklift-misread"]).rows
    assert [row["cost_rate"] for row in compared] == pytest.approx([1466.88, 1560.6], rel=1e-3)


def test_advice_follows_bayes():
    history = pd.DataFrame({"asset": ["a", "b"], "action": "nothing", "inspection": ["visual", "test"]})
    a, b = lpmdp.advise("seal", history.assign(reading=["worn", "poor"])).rows
    joint = np.array([0.85 * 0.15, 0.12 * 0.6, 0.02 * 0.25, 0])
    assert list(a["belief"].values()) == pytest.approx(joint / joint.sum())
    assert (a["action"], b["action"], b["belief"]["poor"]) == ("nothing", "replace", 1)


def test_an_impossible_reading_is_refused_with_its_row():
    write("history.csv", "action,inspection,reading\nnothing,test,poor\nnothing,test,good\n")
    assert "history.csv, row 3" in run("advise", "seal", "history.csv", status=2).output


def test_a_note_under_a_history_is_no_asset():
    write("history.csv", "asset,action,reading\nP1,nothing,\nchecked on Monday,,\n")
    assert "row 3: it has no action" in run("advise", "seal", "history.csv", status=2).output


def test_dates_order_a_history_and_fill_its_idle_months():
    dated = "Date,Action,Inspection,Reading\n2026-05-11,None,Visual,Worn\n2026-01-15,do nothing,test,good\n"
    plain = "action,inspection,reading\nnothing,test,good\n" + "nothing,,\n" * 3 + "nothing,visual,worn\n"
    one, other = (lpmdp.advise("seal", write("history.csv", text)).rows for text in (dated, plain))
    assert one == other
    write("history.csv", dated.replace("05-11", "01-20"))
    assert "fall in one period" in run("advise", "seal", "history.csv", status=2).output


@pytest.mark.parametrize(("pace", "factor"), [(1, 0.9936), (0.4, 0.97)])
def test_slow_wear_with_long_waits(pace, factor):
    """The first beliefs after a renewal call for no action, so the bound gains by them only once later ones join."""
    rates, reading = pace * np.array([0.06, 0.12, 0.28]), lpmdp.load("seal").inspections["visual"].reading
    gearbox = solved(
        "seal",
        {
            "wear": {"rates": rates.tolist()},
            "operating_cost": [0, 0.5, 3, 200],
            "treatments.replace.cost": {"good": 60, "worn": 60, "poor": 60, "failed": 300},
            "inspections": {"oil": {"cost": 0.6, "reading": reading}, "scope": {"cost": 5}},
            "objective.discount_factor": factor,
        },
        gap=0.005,
    )
    assert gearbox.status == "optimal"
