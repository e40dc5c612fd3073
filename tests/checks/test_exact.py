from fractions import Fraction

import pytest
from pytest import approx

import lpmdp
from tests.support import Dense, case, limits, run, run_json, solved, table_model


def test_the_machine_in_fractions():
    assert "5000/3" in run("solve", "machine", "--exact").stdout
    exact = run_json("solve", "machine", "--exact", "--set", "objective.discount_factor=0.9")["exact"]
    assert list(exact["values"].values()) == [f"{top}/2041" for top in (30510000, 33190000, 38035000, 39705000)]
    assert exact["data"] == "as typed"


def test_a_limit_in_fractions():
    exact = lpmdp.solve(case("two-state-limit", criterion="average"), ["usage<=0.5"], exact=True).exact
    assert (exact["cost_rate"], exact["constraints"][0]["shadow_price"]) == ("-3/2", "-7")
    assert {row["probability"] for row in exact["policy"]} == {"3/4", "1/4", "1"}


def test_a_tie_in_floating_point_is_settled_exactly():
    model = table_model("s,a,s,1|s,b,s,1", "s,a,1.00000000000000000001|s,b,1")
    solution = lpmdp.solve(model, exact=True)
    assert (solution.exact["present_value"], list(solution.policy["action"])) == ("10", ["b"])


def test_exponentials_are_proved_as_stored():
    solution = solved("forklift", {}, [lpmdp.Budget(600)], exact=True)
    assert "as stored" in solution.checks["exact"]["says"]
    assert float(Fraction(solution.exact["cost_rate"])) == approx(solution.cost_rate, rel=1e-12)


@pytest.mark.parametrize("factor", [0.9, None])
@pytest.mark.parametrize("seed", range(4))
def test_random_models_with_limits(seed, factor):
    model = Dense.random(seed, factor)
    exact = lpmdp.solve(model.mdp(), limits(bounds := model.bounds(0.5)), exact=True).exact
    assert float(Fraction(exact["cost_rate"])) == approx(model.least_within(bounds), rel=1e-8)


def test_the_size_limit_is_stated():
    with pytest.raises(lpmdp.InputError, match="500 states"):
        solved("k131", {"max_age": 501}, exact=True)
