import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import lpmdp
from tests.support import records, run, run_json, write

TRUE = {
    "weibull": ({"shape": 2.5, "scale": 10}, stats.weibull_min(2.5, scale=10)),
    "gamma": ({"shape": 4, "scale": 2}, stats.gamma(4, scale=2)),
    "lognormal": ({"mu": 2, "sigma": 0.5}, stats.lognorm(0.5, scale=np.exp(2))),
    "exponential": ({"scale": 9}, stats.expon(scale=9)),
    "gompertz": ({"shape": 0.05, "rate": 0.3}, stats.gompertz(0.05, scale=1 / 0.3)),
}


def simulated(form, count, seed=0):
    random = np.random.default_rng(seed)
    life, entry = TRUE[form][1].rvs(count, random_state=random), random.uniform(-4, 5, count).clip(min=0)
    end = entry + random.uniform(2, 15, count)
    return pd.DataFrame({"time": np.minimum(life, end), "event": (life < end) * 1, "entry": entry})[life > entry]


def test_the_transformers():
    path = records("transformer-lifetimes.csv")
    fit = run_json("fit", "lifetimes", path, "--distribution", "weibull")
    assert fit["parameters"] == approx({"shape": 3.46597, "scale": 81.4432}, rel=1e-6)
    assert fit["standard_errors"] == approx({"shape": 0.1845, "scale": 1.557}, rel=4e-4)
    assert fit["log_likelihood"] == approx(-1698.243, abs=1e-3)
    keys = {"policy": "age", "lifetime": {"distribution": "weibull", "records": path}, "pm_cost": 1, "failure_cost": 5}
    for objective, expected in (
        ({"criterion": "average"}, (42.2155, 0.0336732)),
        ({"discount_rate": 0.04}, (51.3169, 0.0144965)),
    ):
        solution = lpmdp.solve(lpmdp.Renewal(**keys, objective=objective))
        assert (solution.decisions["interval"], solution.cost_rate) == approx(expected, rel=4e-6)


def test_the_transformers_repairs():
    path = records("transformer-repairs.csv")
    assert run_json("fit", "repairs", path)["parameters"] == approx({"shape": 1.994486, "scale": 24365.76}, rel=3e-7)
    keys = {"replacement_cost": 1, "repair_cost": 15, "max_intervals": 1, "objective": {"criterion": "average"}}
    problem = lpmdp.ImperfectPM(schedule="periodic", lifetime={"records": path, "repairs": True}, **keys)
    assert lpmdp.solve(problem).decisions["intervals"] == approx([6285.1], abs=0.1)


@pytest.mark.parametrize("form", TRUE)
def test_many_rows_recover_the_parameters_and_the_likelihood(form):
    rows = simulated(form, 20_000)
    fit, (true, distribution) = lpmdp.fit("lifetimes", rows, distribution=form), TRUE[form]
    assert all(abs(fit.parameters[name] - value) < 4 * fit.standard_errors[name] for name, value in true.items())
    ours = lpmdp.Renewal(policy="age", pm_cost=1, failure_cost=2, objective={"interest": 0.1}, **fit.keys).lifetime.life

    def log_likelihood(life):
        return np.sum(np.where(rows.event, life.logpdf(rows.time), life.logsf(rows.time)) - life.logsf(rows.entry))

    assert fit.log_likelihood == approx(log_likelihood(ours.distribution), rel=1e-10)
    assert fit.log_likelihood > log_likelihood(distribution)


@pytest.mark.parametrize("form", ["weibull", "lognormal", "gompertz"])
def test_aic_picks_the_true_distribution(form):
    assert lpmdp.fit("lifetimes", simulated(form, 3000)).form == form


@pytest.mark.parametrize("count", [300, 12_000])
def test_weibull_agrees_with_relife(count):
    pytest.importorskip("relife")
    from relife.lifetime_models import Weibull

    rows = simulated("weibull", count)
    peer = Weibull().fit(rows.time.to_numpy(), event=rows.event.to_numpy() == 1, entry=rows.entry.to_numpy())
    shape, rate = peer.get_params()
    assert lpmdp.fit("lifetimes", rows, distribution="weibull").parameters == approx(
        {"shape": shape, "scale": 1 / rate}, rel=1e-4
    )


def test_intervals_cover_about_95_times_in_100():
    fits = [lpmdp.fit("lifetimes", simulated("weibull", 150, seed), distribution="weibull") for seed in range(200)]
    for name, value in TRUE["weibull"][0].items():
        assert 0.91 <= np.mean([fit.intervals[name][0] < value < fit.intervals[name][1] for fit in fits]) <= 0.99


def test_years_and_hours_give_one_fit():
    rows = simulated("weibull", 100)
    years, hours = (lpmdp.fit("lifetimes", rows * [unit, 1, unit]) for unit in (1, 8760))
    assert [each["form"] for each in years.ranking] == [each["form"] for each in hours.ranking]
    one, other = (
        next(each for each in fit.ranking if each["form"] == "weibull")["intervals"] for fit in (years, hours)
    )
    assert other["shape"] == approx(one["shape"], rel=1e-5)
    assert other["scale"] == approx(8760 * np.array(one["scale"]), rel=1e-5)


def test_ties_and_a_shape_held_fixed():
    path = write("ties.csv", "Age,Failed\n" + "5,yes\n" * 10 + "5,no\n" * 30)
    fit = run_json(
        "fit",
        "lifetimes",
        path,
        "--time",
        "age",
        "--event",
        "failed",
        "--distribution",
        "weibull",
        "--fix",
        "shape=1.7",
    )
    assert fit["parameters"] == {"shape": 1.7, "scale": approx(5 * 4 ** (1 / 1.7))}
    assert "no maximum" in run("fit", "lifetimes", path, "--time", "age", "--event", "failed").stderr


def test_few_failures_draw_a_warning():
    path = write("few.csv", "time,event,entry_age\n3,1,0\n7,1,0\n9,0,0\n9,0,0\n")
    fit = lpmdp.fit("lifetimes", path, distribution="weibull")
    (warning,) = fit.warnings
    low, high = fit.ranking[0]["intervals"]["shape"]
    assert f"say little about the shape, which sets how the risk changes with age (95% interval {low:.3g} to" in warning
    assert f" to {high:.3g})" in warning and "A plan that rests on this fit" in warning
    assert 'entry from "entry_age"' in str(fit)


def test_a_rival_form_that_cannot_be_fitted_is_no_warning():
    """These lives have a falling hazard, which a Gompertz life cannot have."""
    path = write("early.csv", "time\n" + "\n".join(str(age**3) for age in range(1, 31)) + "\n200000\n900000\n")
    fit = lpmdp.fit("lifetimes", path)
    assert "no maximum for gompertz" in str(fit) and "no maximum" not in " ".join(fit.warnings)


def test_an_uncertain_upkeep_is_described_without_its_symbol():
    path = write("flat.csv", "age,cost\n1,100\n2,104\n3,97\n4,103\n5,99\n")
    warning = lpmdp.fit("costs", path, form="linear").warnings[-1]
    assert "the part of the upkeep that is proportional to age (95% interval -" in warning and "b1" not in warning


def test_repairs_against_the_closed_form_for_one_end():
    random = np.random.default_rng(0)
    times = [10 * random.random(random.poisson(4)) ** 0.5 for _ in range(50)]
    rows = [(unit, time, int(time < 10)) for unit, own in enumerate(times) for time in (*own, 10)]
    every = np.concatenate(times)
    shape = len(every) / np.log(10 / every).sum()
    fit = lpmdp.fit("repairs", pd.DataFrame(rows, columns=["unit", "time", "event"]))
    assert fit.parameters == approx({"shape": shape, "scale": 10 / (len(every) / 50) ** (1 / shape)}, rel=1e-7)
    assert fit.standard_errors["shape"] == approx(shape / np.sqrt(len(every)), rel=1e-4)


@pytest.mark.parametrize(
    ("what", "text", "said"),
    [
        ("lifetimes", "time,event\n3,0\n4,0", "no failure"),
        ("lifetimes", "time,event,entry\n3,1,0\n4,1,5", "row 3.*past the age"),
        ("lifetimes", "time,event\n3,1\n4,2", "row 3.*1 for failed"),
        ("lifetimes", "time,event\n-1,1\n4,1", "row 2.*above 0"),
        ("lifetimes", 'time,event\n"1,234",1\n4,1', "two readings"),
        ("repairs", "unit,time,event\na,3,0\na,4,1", "row 2.*later row"),
        ("costs", "age,cost\n1,3\n2,4", "3 rows or more"),
    ],
)
def test_bad_records_are_refused(what, text, said):
    with pytest.raises(lpmdp.InputError, match=f"records.csv.*{said}"):
        lpmdp.fit(what, write("records.csv", text))
