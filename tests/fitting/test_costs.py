import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import lpmdp
from tests.support import bundled, run, solved

AGE = np.arange(12.0).repeat(3)


@pytest.mark.parametrize(
    ("cost", "parameters"),
    [
        (3 + 2 * AGE, {"polynomial": [3, 2]}),
        (3 + AGE + 0.5 * AGE**2, {"polynomial": [3, 1, 0.5]}),
        (1 + AGE + AGE**2 + AGE**3, {"polynomial": [1, 1, 1, 1]}),
        (5 + 0.01 * np.exp(AGE), {"exponential": [5, 0.01]}),
    ],
)
def test_each_form_is_recognised(cost, parameters):
    fit = lpmdp.fit("costs", pd.DataFrame({"age": AGE, "cost": cost}))
    assert fit.parameters == {name: approx(values) for name, values in parameters.items()}


def test_a_line_agrees_with_scipy():
    cost = 3 + 2 * AGE + np.random.default_rng(0).normal(size=len(AGE))
    fit, peer = lpmdp.fit("costs", pd.DataFrame({"age": AGE, "cost": cost}), form="linear"), stats.linregress(AGE, cost)
    assert fit.standard_errors["polynomial"] == approx([peer.intercept_stderr, peer.stderr])
    assert fit.intervals["polynomial"][1] == approx(stats.t(34, peer.slope, peer.stderr).interval(0.95))
    residuals = cost - peer.intercept - peer.slope * AGE
    assert fit.log_likelihood == approx(stats.norm(0, residuals.std()).logpdf(residuals).sum())


def test_the_uncertainty_of_a_fitted_model_against_drawing_from_the_fit():
    solution, random = bundled("van-from-records"), np.random.default_rng(0)
    life, upkeep = (solution._context.problem._origin.fitted[key].fit._ranked[0] for key in ("lifetime", "upkeep"))
    costs = []
    for _ in range(80):
        shape, scale = np.exp(random.multivariate_normal(life.point, life.covariance))
        keys = {"lifetime": {"distribution": "weibull", "shape": shape, "scale": scale}}
        keys["upkeep"] = {"polynomial": random.multivariate_normal(upkeep.point, upkeep.covariance).tolist()}
        costs.append(solved("van-from-records", keys, method="decomposition", cross_check=False).cost_rate)
    assert np.ptp(solution.uncertainty["cost_rate"]) == approx(2 * 1.96 * np.std(costs), rel=0.25)
    assert "Within the 95% uncertainty of the fit" in str(solution)


def test_a_slip_in_a_fits_options_is_named():
    message = run("solve", "van-from-records", "--set", "upkeep.from=cubic", status=2).stderr
    assert "upkeep" in message and 'Did you mean "form"' in message
