"""Imperfect repair, against published fits, a peer and known parameters; and its use in a model."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import lpmdp
from tests.support import ROOT, records, run, run_json, write

OVERHAULS = ROOT / "tests" / "cases" / "records" / "overhauls.csv"
OF_PMS = {"failed": "repair", "serviced": "pm", "improves": "pm"}
TRUCKS = ["--unit", "System", "--event", "Type", "--failed=-1"]
COSTS = {"replacement_cost": 50, "repair_cost": 2, "objective": {"criterion": "average"}}


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("valve-seats.csv", ["--unit", "engine", "--time", "days", "--failed", "replacement"], [1.399579, 553.643]),
        ("truck-engines.csv", TRUCKS, [2.125225, 16714.95]),
        ("truck-engines.csv", [*TRUCKS, "--improves", "repair"], [2.457550, 15585.78, 0.528549]),
        ("truck-engines.csv", [*TRUCKS, "--improves", "repair", "--kijima", 2], [2.416952, 15696.73, 0.459447]),
    ],
)
def test_published_records(name, flags, expected):
    assert list(run_json("fit", "repairs", records(name), *flags)["parameters"].values()) == approx(expected, rel=1e-6)


def simulated(factor, kijima, units, seed=0):
    random, rows = np.random.default_rng(seed), []
    for unit in range(units):
        age = virtual = 0.0
        while (age := age + (gap := (virtual**2.5 + 3**2.5 * random.exponential()) ** 0.4 - virtual)) < 10:
            virtual = virtual + (1 - factor) * gap if kijima == 1 else (1 - factor) * (virtual + gap)
            rows.append((unit, age, 1))
        rows.append((unit, 10, 0))
    return pd.DataFrame(rows, columns=["unit", "time", "event"])


@pytest.mark.parametrize(("kijima", "name"), [(1, "i"), (2, "ii")])
def test_known_parameters_and_surpyval(kijima, name):
    pytest.importorskip("surpyval")
    from surpyval.recurrent import GeneralizedRenewal

    rows = simulated(0.6, kijima, 150)
    fit = lpmdp.fit("repairs", rows.sample(frac=1, random_state=0), improves="repair", kijima=kijima)
    for key, true in {"shape": 2.5, "scale": 3, "improvement_factor": 0.6}.items():
        assert abs(fit.parameters[key] - true) < 4 * fit.standard_errors[key]
    peer = GeneralizedRenewal.fit(rows.time.to_numpy(), rows.unit.to_numpy(), 1 - rows.event.to_numpy(), kijima=name)
    assert list(fit.parameters.values()) == approx([*peer.model.params[::-1], 1 - peer.q], rel=2e-3)
    assert fit.to_dict()["no_improvement"]["rejected"]


def test_repairs_that_do_nothing():
    fits = [lpmdp.fit("repairs", simulated(0, 1, 6, seed), improves="repair") for seed in range(20)]
    assert sum(fit.to_dict()["no_improvement"]["rejected"] for fit in fits) <= 3
    on_edge = next(fit for fit in fits if fit.parameters["improvement_factor"] == 0)
    assert on_edge.intervals["improvement_factor"][0] == 0 < on_edge.intervals["improvement_factor"][1]
    assert "is not rejected" in str(on_edge)


def test_gaps_dates_counts_and_start_and_stop_rows_give_the_same_fit():
    rows = simulated(0.5, 1, 12).assign(time=lambda rows: np.ceil(365 * rows.time))
    before = rows.groupby("unit").time.shift(fill_value=0)
    dated = rows.assign(time=pd.Timestamp("2010-01-01") + pd.to_timedelta(rows.time, "D"), installed="2010-01-01")
    expected = approx(lpmdp.fit("repairs", rows, improves="repair").parameters, rel=1e-6)
    for same, options in (
        (rows.assign(time=rows.time - before), {"gaps": True}),
        (rows.assign(start=before), {}),
        (rows.assign(qty=3), {}),
        (dated[dated.event == 1], {"until": "2019-12-30", "time_unit": "day"}),
    ):
        assert lpmdp.fit("repairs", same, improves="repair", **options).parameters == expected


def test_a_pm_from_records_to_a_schedule():
    fit = lpmdp.fit("repairs", OVERHAULS, **OF_PMS)
    assert list(fit.parameters.values()) == approx([2.668414, 1.921765, 0.665653], rel=1e-6)
    problem = lpmdp.ImperfectPM(
        schedule="periodic", lifetime={"records": OVERHAULS, **OF_PMS}, improvement={"cost": 5}, **COSTS
    )
    solution = lpmdp.solve(problem)
    assert solution.decisions["intervals"] == approx([2.30007] * 4, abs=1e-5)
    assert solution.cost_rate == approx(11.29955, abs=1e-5)
    assert lpmdp.verify(problem, solution).passed and lpmdp.evaluate(problem, solution).loss == 0
    assert solution.uncertainty["cost_rate"][0] < solution.cost_rate
    with pytest.raises(lpmdp.InputError, match="Kijima 1"):
        problem.changed({"lifetime.kijima": 2})


@pytest.mark.parametrize("schedule", ["sequential", "failure-limit"])
def test_a_known_pm_in_other_schedules(schedule):
    keys = {"lifetime": {"distribution": "weibull", "shape": 3, "scale": 2}, "improvement": {"factor": 0.7, "cost": 4}}
    problem = lpmdp.ImperfectPM(schedule=schedule, min_reliability=0.05, **keys, **COSTS)
    solution = lpmdp.solve(problem)
    ends = np.array(solution.decisions["intervals"])
    starts = 0.3 * (ends.cumsum() - ends)
    failures = np.sum((starts + ends) ** 3 - starts**3) / 8
    assert len(ends) > 1 and solution.cost_rate == approx((50 + 4 * (len(ends) - 1) + 2 * failures) / ends.sum())
    assert solution.decisions["pm_costs"] == [4] * (len(ends) - 1) and solution.plot().lines


def test_a_pm_that_no_flag_names_is_refused():
    assert "--serviced VALUES" in run("fit", "repairs", OVERHAULS, "--failed", "repair", status=2).stderr
    assert (
        "another row"
        in run("fit", "repairs", write("r.csv", "unit,time,event,entry\na,5,1,1\na,9,0,2"), status=2).stderr
    )
