"""What a report says first, and how its numbers read."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import lpmdp
from lpmdp.base.units import Units
from lpmdp.base.words import rounded
from tests.support import ROOT, bundled, run, run_json, solved, write


def flat(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (1466.88, "1,467"),
        (484541.35, "484,500"),
        (-0.0071066, "-0.007107"),
        (0.999962, "0.999962"),
        (9999.7, "10,000"),
        (-0.0, "0"),
    ],
)
def test_rounding(value, text):
    assert rounded(value) == text


def test_money_and_time():
    assert [Units("year", name).money(4.55) for name in ("hundred USD", "× 100 million won", "€")] == [
        "455 USD",
        "455 million won",
        "4.55 €",
    ]
    assert [Units("year", "£").money(amount) for amount in (107100, -5, 6.428e6)] == [
        "£107,100",
        "-£5",
        "£6.428 million",
    ]
    assert Units("year", "USD").rate(447.71, up=True) == "447.8 USD a year"
    assert [*map(Units("year").duration, (0.75, 1, 2.5, 1 / 365))] == ["9 months", "1 year", "2.5 years", "1 day"]
    assert (
        Units("cycle").duration(0.5) == "0.5 cycles" and Units().amount("availability", 0.9951) == "99.51% of the time"
    )


def test_digits():
    assert "1,467 USD" in run("solve", "forklift").stdout
    assert "1,466.88242 USD" in run("solve", "forklift", "--digits", 9).stdout
    assert run_json("solve", "forklift", "--digits", 2)["cost_rate"] == bundled("forklift").cost_rate
    assert "from 1 to 17" in run("solve", "forklift", "--digits", 0, status=2).stderr


def test_the_saving_over_a_users_own_policy():
    write("own.csv", "state,action\n0,nothing\n1,nothing\n2,nothing\n3,replace\n")
    result = run_json("solve", "machine", "--against", "own.csv", "--out", "result.json")
    assert result["against"] == {"cost_rate": approx(25000 / 13), "saving": approx(25000 / 13 - 5000 / 3), "broken": []}
    assert "saves 256.4 USD a week (13.3%) over your policy" in flat(lpmdp.solve("machine", against="own.csv"))
    assert run_json("verify", "machine", "result.json")["passed"]
    assert "own.csv" in run("solve", "machine", "--against", "own.csv", "--out", "own.csv", status=2).stderr


def test_a_users_policy_that_breaks_a_limit():
    limited = solved("forklift", {}, [lpmdp.Budget(600)], against=bundled("forklift"))
    assert "Your policy would be better by 280 USD a year, but it breaks budget." in flat(limited)


def test_running_to_failure_is_costed_as_a_renewal_process():
    """Three stages of rate 2, and nothing to pay but the failure."""
    jobs = {
        "inspection": {"cost": 1},
        "failure": {"cost": 300},
        "maintenance": {"renew": {"cost": 9, "restores_to": 0}},
    }
    problem = lpmdp.Inspection(
        failure_level=3, wear_rate=2, intervals=[0.2], **jobs, objective={"criterion": "average"}
    )
    assert "over running to failure, which costs 200 per" in flat(lpmdp.solve(problem))


def test_the_rules_for_parts_cost_what_is_said():
    states = np.indices((4, 4, 5)).reshape(3, -1).T
    names = np.array(["seal", "bearing", "impeller"])
    actions = ["+".join(names[level >= 1]) if level.max() >= 3 else "none" for level in states]
    rules = pd.DataFrame({"state": ["-".join(map(str, level)) for level in states], "action": actions})
    loss, text = lpmdp.evaluate("pump-station", rules).loss, flat(bundled("pump-station"))
    assert "replace it from wear level 3, or from wear level 1, if a visit" in text
    assert f"These rules cost {rounded(100 * loss)} USD a month more" in text


def test_a_mix_is_explained_and_drawn():
    mixed = solved("deck-condition", {}, [lpmdp.Budget(0.5)])
    assert "repair on 11.9% of occasions" in flat(mixed)
    assert {text.get_text() for text in mixed.plot().texts} == {"11.9%", "88.1%"}


def test_a_measure_that_the_model_lacks_is_not_shown():
    assert "availability" not in str(bundled("k131")) and "availability" in str(bundled("forklift"))


def test_no_range_holds_an_impossible_value():
    lives = pd.DataFrame({"time": [2, 3, 9, 9, 9], "event": [1, 1, 0, 0, 0]})
    keys = {"price": 10, "upkeep": 0.1, "max_age": 6, "failure_cost": 300, "objective": {"interest": 0.05}}
    moves = lpmdp.solve(lpmdp.Replacement(lifetime={"records": lives, "distribution": "weibull"}, **keys)).uncertainty
    low, high = moves["decisions"]["replace_at"]
    assert moves["cost_rate"][0] > 0 and 1 <= low <= high <= 6


@pytest.mark.parametrize("form", ["weibull", "lognormal", "gamma"])
def test_the_b10_life_and_the_mean(form):
    fit = lpmdp.fit("lifetimes", ROOT / "data/van/lifetimes.csv", distribution=form)
    first, second = fit.parameters.values()
    life = {"weibull": stats.weibull_min, "gamma": stats.gamma}.get(form)
    life = life(first, scale=second) if life else stats.lognorm(second, scale=np.exp(first))
    assert (fit.to_dict()["b10_life"], fit.to_dict()["mean_life"]) == approx((life.ppf(0.1), life.mean()), rel=1e-8)
    assert "failed" in fit.plot(figure="probability").get_ylabel()


def test_a_functions_states_are_not_run_together_in_the_order_found():
    def outcomes(stock, order):
        yield lpmdp.Outcome((3 * stock + 2) % 7, cost=abs(order - (stock < 3)) + 1)

    about = {"name": "Store", "time_unit": "week", "currency": "k€"}
    text = flat(lpmdp.solve(lpmdp.MDP.from_function(5, [0, 1], outcomes, states=range(7), interest=0.001, **about)))
    assert text.startswith(
        "Store What to do: states 0-2: order 1 states 3-6: order 0 The best policy costs 1,000 € a week"
    )


def test_a_users_policy_may_be_written_as_the_report_writes_it():
    write("own.csv", "Grade,Treatment\n9,do nothing\n8,None\n7,nothing\n6,Repair\n5,repair\n4,REPLACE\n")
    assert "Your policy does as well" in flat(lpmdp.solve("deck-condition", against="own.csv"))
