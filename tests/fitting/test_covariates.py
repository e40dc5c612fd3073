"""Lifetimes with covariates and exposure. All records but ReLife's are made up."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lpmdp

BASELINES = {
    "weibull": ({"shape": 2.0, "scale": 10.0}, lambda shape, scale: stats.weibull_min(shape, scale=scale)),
    "gamma": ({"shape": 3.0, "scale": 3.0}, lambda shape, scale: stats.gamma(shape, scale=scale)),
    "lognormal": ({"mu": 2.0, "sigma": 0.6}, lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
    "exponential": ({"scale": 10.0}, lambda scale: stats.expon(scale=scale)),
    "gompertz": ({"shape": 0.2, "rate": 0.2}, lambda shape, rate: stats.gompertz(shape, scale=1 / rate)),
}
OPTIONS = {"covariates": "material,load", "exposure": "km"}


def simulate(form="weibull", count=600):
    random = np.random.default_rng(1)
    truth, make = BASELINES[form]
    table = pd.DataFrame({"material": random.choice(["steel", "iron"], count), "load": random.normal(1, 1, count)})
    table["km"] = random.uniform(0.5, 2, count)
    table["entry"] = random.uniform(-3, 3, count).clip(min=0)
    ratio = table.km * np.exp(-0.7 * (table.material == "steel") + 0.4 * table.load)
    baseline = make(**truth)
    life = baseline.isf(baseline.sf(table.entry) * random.uniform(size=count) ** (1 / ratio))
    end = table.entry + random.uniform(2, 15, count)
    return table.assign(time=np.minimum(life, end), event=(life < end) * 1)


@pytest.mark.parametrize("form", BASELINES)
def test_known_parameters_are_recovered(form):
    fit = lpmdp.fit("lifetimes", simulate(form, 3000), distribution=form, **OPTIONS)
    assert fit.parameters.keys() == BASELINES[form][0].keys()
    for name, value in BASELINES[form][0].items():
        assert abs(fit.parameters[name] - value) < 4 * fit.standard_errors[name] < 0.7 * value
    assert fit.coefficients == pytest.approx({"material=steel": -0.7, "load": 0.4}, abs=0.12)


@pytest.mark.parametrize("form", BASELINES)
def test_every_kind_of_censoring_agrees_with_a_likelihood_from_scipy(form):
    table = simulate(form)
    position = np.arange(len(table))
    failed = table.event == 1
    table["last_good"] = np.where(failed & (position % 3 == 0), (table.entry + table.time) / 2, table.time)
    table["latest"] = np.where(failed & (position % 5 == 0), table.time + 4, np.nan)
    table["count"] = 1 + position % 2
    table["life"] = 1 + position % 7 // 4
    fit = lpmdp.fit("lifetimes", table, distribution=form, truncated_at="latest", life="life", **OPTIONS)

    def log_likelihood(values):
        *parameters, life_ratio, steel, load = values
        baseline = BASELINES[form][1](*parameters)
        stretch = life_ratio ** (table.life.to_numpy() - 1)
        ratio = (table.km * np.exp(steel * (table.material == "steel") + load * table.load)).to_numpy()
        entry, good, end, latest = (
            baseline.sf(table[name].fillna(np.inf) / stretch) ** ratio
            for name in ("entry", "last_good", "time", "latest")
        )
        density = end * ratio * baseline.pdf(table.time / stretch) / baseline.sf(table.time / stretch) / stretch
        chance = np.where(failed, np.where(table.last_good < table.time, good - end, density), end)
        return table["count"] @ np.log(chance / (entry - latest))

    best = np.array([*fit.parameters.values(), *fit.coefficients.values()])
    errors = [*fit.standard_errors.values(), *(row["standard_error"] for row in fit.to_dict()["hazard_ratios"])]
    assert fit.log_likelihood == pytest.approx(log_likelihood(best), abs=1e-6)
    size = 0.002
    steps = size * np.diag(errors)
    slopes = [(log_likelihood(best + step) - log_likelihood(best - step)) / (2 * size) for step in steps]
    assert slopes == pytest.approx(np.zeros(len(best)), abs=1e-3)
    sums = np.array([[log_likelihood(best + a + b) - log_likelihood(best + a - b) for a in steps] for b in steps])
    sums += np.array([[log_likelihood(best - a - b) - log_likelihood(best - a + b) for a in steps] for b in steps])
    assert np.linalg.inv(-sums / (4 * size**2)).diagonal() == pytest.approx(1, rel=1e-2)


def test_estimates_and_tests_agree_with_lifelines():
    lifelines = pytest.importorskip("lifelines")
    table = simulate().drop(columns="km")
    fit = lpmdp.fit("lifetimes", table, distribution="weibull", covariates="material,load")
    coded = table.assign(material=(table.material == "steel") * 1.0)

    def peer(columns):
        return lifelines.WeibullAFTFitter().fit(columns, "time", "event", entry_col="entry")

    full = peer(coded)
    shape = np.exp(full.params_["rho_", "Intercept"])
    assert fit.log_likelihood == pytest.approx(full.log_likelihood_, abs=1e-4)
    expected = [-shape * full.params_["lambda_", name] for name in ("material", "load")]
    assert list(fit.coefficients.values()) == pytest.approx(expected, abs=1e-3)
    for test in fit.to_dict()["covariate_tests"]:
        statistic = 2 * (full.log_likelihood_ - peer(coded.drop(columns=test["covariate"])).log_likelihood_)
        assert test["statistic"] == pytest.approx(statistic, abs=1e-3)
        assert test["p_value"] == pytest.approx(stats.chi2.sf(statistic, 1), rel=1e-2)


def test_the_insulator_strings_of_relife():
    table = pd.DataFrame(pytest.importorskip("relife.datasets").load_insulator_string())
    fit = lpmdp.fit("lifetimes", table, distribution="weibull", covariates=list(table.columns[3:]))
    assert fit.parameters == pytest.approx({"shape": 2.174278, "scale": 50.70631}, rel=1e-6)
    assert list(fit.coefficients.values()) == pytest.approx([4.410647, -2.991315, 3.845880], rel=1e-6)
    assert fit.log_likelihood == pytest.approx(-12108.4613, abs=1e-4)


def test_a_table_that_is_interpolated_and_sampled_has_the_exact_likelihood():
    table = simulate(count=45_000)
    fit = lpmdp.fit("lifetimes", table, distribution="weibull", **OPTIONS)
    shape, scale = fit.parameters.values()
    steel, load = fit.coefficients.values()
    ratio = table.km * np.exp(steel * (table.material == "steel") + load * table.load)
    expected = ratio * ((table.time / scale) ** shape - (table.entry / scale) ** shape)
    log_hazard = np.log(ratio * shape / scale * (table.time / scale) ** (shape - 1))
    assert fit.log_likelihood == pytest.approx(table.event @ log_hazard - expected.sum(), abs=1e-5)
    assert expected.sum() == pytest.approx(table.event.sum(), rel=1e-8)


def test_a_covariate_far_from_zero_changes_only_the_baseline():
    table = simulate()
    near = lpmdp.fit("lifetimes", table, distribution="weibull", **OPTIONS)
    far = lpmdp.fit("lifetimes", table.assign(load=table.load + 200), distribution="weibull", **OPTIONS)
    assert far.coefficients == pytest.approx(near.coefficients)
    assert any('far from every value of "load"' in warning for warning in far.warnings)
    with pytest.raises(lpmdp.InputError, match="Subtract a typical value"):
        lpmdp.fit("lifetimes", table.assign(load=table.load + 20_000), distribution="weibull", **OPTIONS)


def test_hazard_ratios_of_other_units():
    fit = lpmdp.fit("lifetimes", simulate(), distribution="weibull", fix={"scale": 10}, **OPTIONS)
    steel, load = fit.coefficients.values()
    units = {"material": ["iron", "Steel"], "load": [0, "2"], "km": [3, 1]}
    assert fit.risk_columns == ["material", "load", "km"]
    assert fit.hazard_ratios(units) == pytest.approx([3, np.exp(steel + 2 * load)])
    assert f"The hazard ratio of material=steel against iron is {np.exp(steel):.4g}," in " ".join(str(fit).split())
    assert fit._charts()[0].series[0].y[-1] < 0.1
    for name, values in (("material", ["iron", "clay"]), ("load", [1, None]), ("km", [1, 0])):
        with pytest.raises(lpmdp.InputError, match=f'position 1: "{name}"'):
            fit.hazard_ratios(units | {name: values})


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda table: 3 - 2 * table.load, '"load" and "extra" are collinear'),
        (lambda table: 5, '"extra" has the same value in every row'),
        (lambda table: np.where(table.event, "b", "a"), 'no failure with "extra=a"'),
        (lambda table: 1 - table.event, 'no failure except where "extra" is 0'),
        (lambda table: table.km.mask(table.index == 4), r'row \d+: "extra" is empty'),
        (lambda table: table.material.mask(table.index == 4, "n/a"), r'row \d+: "extra" is "n/a"'),
    ],
)
def test_a_covariate_with_no_estimate_is_named(column, message):
    with pytest.raises(lpmdp.InputError, match=message):
        lpmdp.fit("lifetimes", simulate().assign(extra=column), covariates="material,load,extra")


@pytest.mark.parametrize("spelling", ["Steel", "steel.", "<b>steel</b>", "**steel**"])
def test_levels_that_look_alike_get_a_warning(spelling):
    table = simulate()
    table.loc[(table.material == "steel") & (table.index < 100), "material"] = spelling
    fit = lpmdp.fit("lifetimes", table, distribution="exponential", **OPTIONS)
    assert any('were read as different levels of "material"' in warning for warning in fit.warnings)
