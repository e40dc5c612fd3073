"""Counts, windows, dates, lives and groups, against published fits, a peer and known parameters."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import lpmdp
from tests.support import ROOT, records, run_json, write

SHRINKING = ROOT / "tests" / "cases" / "records" / "shrinking-lives.csv"
AGE_POLICY = {"policy": "age", "pm_cost": 1, "failure_cost": 5, "objective": {"criterion": "average"}}


def weibull(source, **options):
    return lpmdp.fit("lifetimes", source, distribution="weibull", **options)


def test_the_bearing_cages_and_the_turbine_wheels():
    for name, expected in (("bearing-cages.csv", (2.035319, 11792.18)), ("turbine-wheels.csv", (2.175780, 46.77723))):
        fit = run_json("fit", "lifetimes", records(name), "--time", "hours", "--distribution", "weibull")
        assert tuple(fit["parameters"].values()) == approx(expected, rel=5e-7)
    lifetime = {"distribution": "weibull", "records": records("bearing-cages.csv"), "time": "hours"}
    assert lpmdp.solve(lpmdp.Renewal(lifetime=lifetime, **AGE_POLICY)).decisions["interval"] == approx(
        5983.62, abs=0.01
    )


def test_lives_that_shrink():
    fit = run_json("fit", "lifetimes", SHRINKING, "--life", "life", "--distribution", "weibull")
    assert fit["parameters"] == approx({"shape": 3.022662, "scale": 931.9895, "life_ratio": 0.726589}, rel=1e-6)
    problem = lpmdp.Renewal(
        lifetime={"distribution": "weibull", "records": SHRINKING, "life": "life"}, life=2, **AGE_POLICY
    )
    assert problem.life_ratio == fit["keys"]["life_ratio"]
    assert len({end.life_ratio for ends in problem._variations() for end in ends}) > 2
    assert "--life" in weibull(SHRINKING).warnings[0]


def inspected(count, seed=0):
    """Late entry, and failures that are seen at once, at the next of uneven inspections, or not yet."""
    random = np.random.default_rng(seed)
    life, entry = 10 * random.weibull(2.5, count), random.uniform(-6, 4, count).clip(min=0)
    looks = entry[:, None] + np.column_stack([0 * life, random.uniform(1, 5, (count, 3)).cumsum(axis=1)])
    passed, exact = (looks < life[:, None]).sum(axis=1).clip(min=1), random.random(count) < 0.3
    good, time = looks[np.arange(count), passed - 1], looks[np.arange(count), passed.clip(max=3)]
    exact &= passed < 4
    rows = {"time": np.where(exact, life, time), "last_good": np.where(exact, life, good), "event": (passed < 4) * 1}
    return pd.DataFrame({**rows, "entry": entry, "count": random.integers(1, 4, count)})[life > entry]


def test_windows_agree_with_surpyval():
    pytest.importorskip("surpyval")
    from surpyval import Weibull

    rows = inspected(400)
    code = np.select([rows.event == 0, rows.last_good == rows.time], [1, 0], 2)
    ages = np.column_stack([np.where(code == 2, rows.last_good, rows.time), rows.time])
    peer = Weibull.fit(x=ages, c=code, n=rows["count"].to_numpy(), tl=rows.entry.to_numpy())
    fit = weibull(rows)
    assert [fit.parameters["scale"], fit.parameters["shape"]] == approx(list(peer.params), rel=1e-4)
    assert fit.plot().get_legend().get_texts()[0].get_text() == "records (Turnbull)"


def test_many_windows_recover_the_parameters():
    fit = weibull(inspected(25_000).drop(columns="count"))
    assert all(
        abs(fit.parameters[k] - true) < 4 * fit.standard_errors[k] for k, true in (("shape", 2.5), ("scale", 10))
    )


@pytest.mark.parametrize("form", ["gamma", "lognormal"])
def test_a_life_ratio_is_recovered(form):
    random = np.random.default_rng(1)
    life = random.integers(1, 6, 8000)
    time = (stats.gamma(4) if form == "gamma" else stats.lognorm(0.4)).rvs(8000, random_state=random) * 0.8 ** (
        life - 1
    )
    end = random.uniform(0.5, 6, 8000)
    rows = pd.DataFrame({"time": np.minimum(time, end), "event": time < end, "k": life})
    fit = lpmdp.fit("lifetimes", rows, life="k", distribution=form)
    assert abs(fit.parameters["life_ratio"] - 0.8) < 4 * fit.standard_errors["life_ratio"] < 0.02


def test_a_count_is_the_same_as_repeated_rows():
    rows = inspected(60)
    counted, repeated = weibull(rows), weibull(rows.loc[rows.index.repeat(rows["count"])].drop(columns="count"))
    assert (counted.parameters, counted.aic) == (approx(repeated.parameters), approx(repeated.aic))


def test_dates():
    file = write("d.csv", "Fitted,Removed\n2020-01-01,2020-12-31\n2019-01-01,2020-12-31\n2021-01-01,\n2023-05-01,\n")
    with pytest.raises(lpmdp.InputError, match="--installed COLUMN"):
        weibull(file, time="Removed")
    with pytest.raises(lpmdp.InputError, match="--until YYYY-MM-DD"):
        weibull(file, time="Removed", installed="Fitted")
    fit = weibull(file, time="Removed", installed="Fitted", until="2022-01-01", fix={"shape": 1}, time_unit="day")
    assert (fit.parameters["scale"], fit.time_unit) == (approx((365 + 730 + 365) / 2), "day")


def test_groups_and_filters():
    north, south = (inspected(300, seed).drop(columns="count") for seed in (1, 2))
    alike = pd.concat([north.assign(site="N"), south.assign(site="S"), north[north.event == 0].assign(site="W")])
    fit = weibull(alike, by="Site").to_dict()
    assert fit["groups"].keys() == {"N", "S"} and 'The group "W" has no fit' in " ".join(fit["warnings"])
    assert fit["groups"]["S"]["parameters"] == weibull(south).parameters == weibull(alike, where="site=S").parameters
    assert fit["pooling"]["better"] == "pooled"
    assert fit["pooling"]["pooled_aic"] == approx(weibull(alike, where={"site": ["N", "S"]}).aic)
    unlike = pd.concat([north.assign(site="N"), (south * [2, 2, 1, 2]).assign(site="S")])
    assert "a fit for each group is better" in str(weibull(unlike, by="site"))
    with pytest.raises(lpmdp.InputError, match='no row has "E"'):
        weibull(alike, where="site=N,E")


def test_weights_of_costs_agree_with_numpy():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"age": range(9), "cost": random.normal(50, 5, 9), "n": random.integers(1, 30, 9)})
    fit = lpmdp.fit("costs", rows, weight="n", form="quadratic")
    assert fit.parameters["polynomial"] == approx(np.polyfit(rows.age, rows.cost, 2, w=np.sqrt(rows.n))[::-1])
