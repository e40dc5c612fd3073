import pytest
from pytest import approx

import lpmdp
from tests.support import run, solved

CARBON = {"unit": "kg", "per": {"failures": 900, "downtime": 50000}, "actions": {"minimal": 400}}


def test_carbon_on_the_forklift():
    assert solved("forklift", {"measures.carbon": CARBON}).measures["carbon"] == approx(439.874488)
    limited = solved("forklift", {"measures.carbon": CARBON}, ["carbon<=400"])
    assert (limited.cost_rate, limited.constraints[0]["shadow_price"]) == approx((1568.820636, -3.076023))
    assert solved("forklift", {"measures.carbon": CARBON | {"price": 10}}).cost_rate == approx(4211.468282)
    assert "kg a year" in str(limited)


@pytest.mark.parametrize(
    ("name", "measure", "same"),
    [
        (
            "forklift",
            {"states": [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]},
            {"operating_cost": [0, 50, 100, 150, 200, 250, 300, 350, 400, 450]},
        ),
        ("turbine-age", {"actions": {"pm": 1}}, "pm_cost"),
        ("turbine-block", {"per": {"failures": 1}}, "failure_cost"),
        ("pm-periodic", {"per": {"failures": 1}}, "repair_cost"),
        ("pm-failure-limit", {"actions": {"pm": 0.001}}, {"pm_fixed_cost": 0.05}),
        ("k131", {"per": {"failures": 1}}, "failure_cost"),
        (
            "pump-station",
            {"actions": {"seal": 0.1}},
            {"components.1.planned_cost": 10, "components.1.corrective_cost": 25},
        ),
        ("deck-condition", {"actions": {"replace": 1}}, {"treatments.replace.cost": 650}),
    ],
)
def test_a_priced_measure_is_the_same_as_a_dearer_key(name, measure, same):
    same = {same: getattr(lpmdp.load(name), same) + 50} if isinstance(same, str) else same
    problem = lpmdp.load(name, {"measures.extra": measure | {"price": 50}})
    priced, plain = lpmdp.solve(problem), solved(name, same)
    assert priced.cost_rate == approx(plain.cost_rate, rel=1e-7) and priced.long_run["cost_rate"] == approx(
        plain.long_run["cost_rate"], rel=1e-4
    )
    assert priced.decisions.get("cost_rate_from_new", 0) == approx(plain.decisions.get("cost_rate_from_new", 0))
    assert lpmdp.verify(problem, priced).passed and lpmdp.simulate(problem, runs=2000).checks["simulation"]["passed"]
    parts = next(table for table in priced._tables() if table.title == "breakdown").columns
    assert sum(parts["cost"]) == approx(priced.cost_rate)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("turbine-age", {}), ("pm-periodic", {}), ("forklift", {"intervals": {"min": 0.1, "max": 2}})],
)
def test_a_search_heeds_a_limit_on_it(name, settings):
    bound = 0.9 * solved(name, settings).measures["failures"]
    own = solved(name, settings | {"measures.Risk": {"per": {"failures": 3}}}, [f"Risk<={3 * bound}"])
    assert own.cost_rate == approx(solved(name, settings, [f"failures<={bound}"]).cost_rate)


def test_states_over_a_horizon_and_in_fractions():
    measure = {"measures.poor": {"states": {4: 1, 5: 1}, "price": 2}}
    assert solved("bridge-decks", measure | {"objective.horizon": 1, "objective.start": "5"}).cost_rate == approx(22)
    assert solved("bridge-decks", measure, exact=True).checks["exact"]["passed"]


def test_a_fleet_sums_and_limits_it_by_asset_not_by_size():
    import pandas as pd

    deck = lpmdp.load("deck-condition", {"measures.carbon": {"actions": {"repair": 7}, "price": 1}})
    assets = pd.DataFrame({"asset": ["a", "b"], "state": 5, "size": [1, 3], "importance": 2})
    fleet = lpmdp.Fleet(
        periods=1, inventory=assets, classes=[{"name": "decks", "model": deck}], objective={"interest": 0.04}
    )
    free, limited = lpmdp.solve(fleet), lpmdp.solve(fleet, ["carbon<=7"])
    assert free.measures["carbon"] == approx(14) and [
        row["asset"] for row in limited.decisions["work_list"] if row["spend"]
    ] == ["b"]
    at_top = fleet.changed(
        {"classes.1.model": "deck-condition", "measures": {"carbon": {"actions": {"repair": 7}, "price": 1}}}
    )
    assert lpmdp.solve(at_top).present_value == approx(free.present_value)
    truck = lpmdp.Fleet(
        periods=2, classes=[{"name": "a", "model": "forklift-diesel", "counts": {0: 1}}], objective={"interest": 0.04}
    )
    (own,) = lpmdp.solve(truck).decisions["classes"]
    assert own["present_value"] == approx(own["present_value_alone"], rel=0.02)


@pytest.mark.parametrize(
    ("name", "measure", "said"),
    [
        ("forklift", "carbon={per={failure=1}}", 'Did you mean "failures"'),
        ("forklift", "carbon={actions={replace=1}}", "unknown action"),
        ("forklift", "carbon={states=[1]}", "Give 10"),
        ("k131", "spend={per={failures=1}}", "Rename it"),
        ("machine", "carbon={unit='kg'}", "counts nothing"),
        ("turbine-age", "carbon={states=[1]}", "no levels"),
    ],
)
def test_faults(name, measure, said):
    assert said in run("solve", name, "--set", f"measures.{measure}", status=2).stderr
