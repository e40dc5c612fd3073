"""Inspections with covariates, against known parameters and a likelihood written with the matrix exponential."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.linalg import expm

import lpmdp

RATES = [0.3, 0.2, 0.4]


def simulate(units, exact=False):
    """Return made-up inspections of decks, whose rates are multiplied by exp(0.0004·traffic − 0.7·sealed)."""
    random = np.random.default_rng(0)
    rows = []
    for unit in range(units):
        traffic = random.uniform(0, 2000)
        coat = random.choice(["bare", "sealed"])
        jumps = np.cumsum(random.exponential(size=3) / RATES) / np.exp(0.0004 * traffic - 0.7 * (coat == "sealed"))
        times = np.append(0, np.cumsum(random.uniform(1, 3, 4)))
        if exact and jumps[-1] < times[-1]:
            times = np.append(times[times < jumps[-1]], jumps[-1])
        rows += [(unit, time, 1 + np.sum(jumps <= time), traffic, coat) for time in times]
    return pd.DataFrame(rows, columns=["unit", "time", "state", "traffic", "coat"])


def test_known_parameters_are_recovered():
    fit = lpmdp.fit("inspections", simulate(10_000), covariates="traffic,coat")
    assert fit.parameters["wear_rate"] == approx(RATES, rel=0.1)
    assert fit.coefficients == approx({"traffic": 0.0004, "coat=sealed": -0.7}, rel=0.15)
    assert fit.keys == {"wear_rate": fit.parameters["wear_rate"]}


@pytest.mark.parametrize("exact", [False, True])
def test_the_estimates_maximise_the_likelihood(exact):
    records = simulate(120, exact)
    fit = lpmdp.fit("inspections", records, covariates="traffic,coat", exact_level="4" if exact else None)
    previous = records.groupby("unit")[["time", "state"]].shift().dropna()
    later = records.loc[previous.index]
    before = previous["state"].to_numpy(int) - 1
    after = later["state"].to_numpy() - 1

    def log_likelihood(values):
        generator = np.diag(values[:3], 1) - np.diag([*values[:3], 0])
        ratios = np.exp(values[3] * later["traffic"] + values[4] * (later["coat"] == "sealed")).to_numpy()
        matrices = expm((ratios * (later["time"] - previous["time"]).to_numpy())[:, None, None] * generator)
        if exact:
            matrices[:, :, 3] = matrices[:, :, 2] * values[2] * ratios[:, None]
        return np.log(matrices[np.arange(len(after)), before, after]).sum()

    best = np.array([*fit.parameters["wear_rate"], *fit.coefficients.values()])
    assert fit.log_likelihood == approx(log_likelihood(best), abs=1e-5)
    for step in 1e-4 * np.vstack([np.diag(best), -np.diag(best)]):
        assert log_likelihood(best + step) < log_likelihood(best)


def test_a_move_that_never_happens_leaves_the_other_estimates_alone():
    records = simulate(200)
    chain = lpmdp.fit("inspections", records, covariates="traffic,coat")
    fit = lpmdp.fit("inspections", records, covariates="traffic,coat", moves="1:2,2:3,3:4,2:1")
    assert fit.coefficients == approx(chain.coefficients, rel=1e-4)
    assert fit.parameters["rates"]["2:1"] < 1e-5
    assert any("the rate from 2 to 1 (95% interval" in warning for warning in fit.warnings)


def test_a_covariate_that_changes_within_a_unit_is_reported():
    records = simulate(30)
    records.loc[7, "traffic"] = 5
    with pytest.raises(lpmdp.InputError, match=r"traffic.*same on every row"):
        lpmdp.fit("inspections", records, covariates="traffic")


def test_misreading_is_refused():
    with pytest.raises(lpmdp.InputError, match="misread"):
        lpmdp.fit("inspections", simulate(30), covariates="traffic", misread="2:1")
