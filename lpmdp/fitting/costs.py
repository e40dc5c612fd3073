"""Upkeep by age, by least squares: b0 + b1·age + … up to a cubic, or b0 + b1·e^age."""

from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import special

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.keys import Keys
from lpmdp.base.outline import Chart, Series
from lpmdp.fitting.likelihood import Estimates
from lpmdp.fitting.result import Fit
from lpmdp.tables.reading import read_table

_TERMS = {"linear": 2, "quadratic": 3, "cubic": 4, "exponential": 2}
_METHOD = "least squares, which is maximum likelihood for normal errors of one size; 95% Student's t intervals"
_OLDEST_EXPONENTIAL = 300


class Costs(Keys):
    age: str = "age"
    cost: str = "cost"
    form: Literal["linear", "quadratic", "cubic", "exponential"] | None = None

    def fit(self, records: Any) -> Fit:
        sheet = read_table(records, [self.age, self.cost])
        age, cost = sheet.numbers(self.age), sheet.numbers(self.cost)
        sheet.require(age >= 0, self.age, "It must be 0 or more.")
        fits = [_least_squares(form, age, cost) for form in ([self.form] if self.form else _TERMS)]
        if not (ranked := sorted(filter(None, fits), key=lambda each: each.aic)):
            terms = _TERMS[self.form or "linear"]
            small = f", all under {_OLDEST_EXPONENTIAL}" if self.form == "exponential" else ""
            raise InputError(f"{sheet.name}: this fit needs {terms + 1} rows or more, at {terms} or more ages{small}.")
        counts = {"rows": len(age), "ages": len(np.unique(age))}
        return Fit("costs", _METHOD, sheet, ranked, "upkeep", counts, partial(_charts, ranked, age, cost))


def _design(form: str, age: Floats) -> Floats:
    return np.vander(np.exp(age) if form == "exponential" else age, _TERMS[form], increasing=True)


def _least_squares(form: str, age: Floats, cost: Floats) -> Estimates | None:
    rows, terms = len(age), _TERMS[form]
    if rows <= terms or len(np.unique(age)) < terms or (form == "exponential" and age.max() >= _OLDEST_EXPONENTIAL):
        return None
    design = _design(form, age)
    scale = np.abs(design).max(axis=0)
    inverse = np.linalg.pinv(design / scale) / scale[:, None]
    point = inverse @ cost
    # Where several forms fit to rounding, the one with the fewest terms should win.
    squares = max(float(np.sum((cost - design @ point) ** 2)), 1e-24 * float(cost @ cost), 1e-300)
    return Estimates(
        form=form,
        names=[f"b{power}" for power in range(terms)],
        point=point,
        covariance=squares / (rows - terms) * inverse @ inverse.T,
        logged=np.zeros(terms, dtype=bool),
        log_likelihood=float(-rows / 2 * (np.log(2 * np.pi * squares / rows) + 1)),
        free=terms + 1,
        quantile=float(special.stdtrit(rows - terms, 0.975)),
    )


def _charts(ranked: list[Estimates], age: Floats, cost: Floats) -> list[Chart]:
    grid = np.linspace(age.min(), age.max(), 200)
    curves = [
        Series(each.form, grid, _design(each.form, grid) @ each.point, "dashed" if place else "line")
        for place, each in enumerate(ranked[:3])
    ]
    series = [Series("records", age, cost, "points"), *curves]
    return [Chart("fit", "The fit against the records", "age (the records' unit)", "cost (the records' unit)", series)]
