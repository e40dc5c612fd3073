"""The effects of covariates: their hazard ratios, their likelihood-ratio tests, and how a summary states them."""

import contextvars
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
from scipy import special

from lpmdp.base.concurrency import run_in_two_threads
from lpmdp.base.outline import Chart, Json, Series, Table
from lpmdp.base.words import figure, listed, quoted
from lpmdp.fitting.covariates import Coding, Covariate, Design
from lpmdp.fitting.likelihood import Estimates

# A figure has room for the names of this many hazard ratios.
_MOST_RATIOS_DRAWN = 10
# A summary gives a smaller p-value only as being below this, since the χ² approximation is poor so far out.
_SMALLEST_P_VALUE = 1e-4


@dataclass(frozen=True)
class RatioTest:
    """The likelihood-ratio test that a covariate has no effect, given the others.

    The statistic and the p-value are None if the likelihood without the covariate has no maximum.
    """

    covariate: str
    statistic: float | None
    degrees_of_freedom: int
    p_value: float | None

    def to_dict(self) -> Json:
        return asdict(self)

    def __str__(self) -> str:
        if self.p_value is None:
            return f"no result for {self.covariate}"
        if self.p_value < _SMALLEST_P_VALUE:
            return f"p < {_SMALLEST_P_VALUE:g} for {self.covariate}"
        return f"p = {figure(self.p_value, 2)} for {self.covariate}"


def ratio_tests(
    design: Design, log_likelihood: float, refit: Callable[[Covariate], float | None], in_parallel: bool = False
) -> list[RatioTest]:
    """Test each covariate. `refit` returns the greatest log-likelihood without it, or None if there is none.

    Pass `in_parallel` only if `refit` may run in two threads at once.
    """
    tests = []
    covariates = design.coding.covariates
    # The refits are independent, and NumPy releases the interpreter's lock. Each keeps the caller's time limit.
    refits = [_in_callers_context(partial(refit, covariate)) for covariate in covariates]
    maxima = run_in_two_threads(refits) if in_parallel and refits else [task() for task in refits]
    for covariate, reduced in zip(covariates, maxima, strict=True):
        freedom = len(covariate.terms)
        if reduced is None:
            tests.append(RatioTest(covariate.name, None, freedom, None))
        else:
            statistic = max(2 * (log_likelihood - reduced), 0.0)
            tests.append(RatioTest(covariate.name, statistic, freedom, float(special.chdtrc(freedom, statistic))))
    return tests


def _in_callers_context(task: Callable[[], float | None]) -> Callable[[], float | None]:
    context = contextvars.copy_context()
    return lambda: context.run(task)


def hazard_ratio_rows(estimates: Estimates) -> list[Json]:
    """Return each coefficient with its standard error, and its hazard ratio with the 95% interval."""
    coefficients = estimates.coefficients(estimates.values())
    errors = estimates.coefficients(estimates.standard_errors)
    with np.errstate(over="ignore"):
        ratios = estimates.coefficients(np.exp(estimates.values()))
        intervals = estimates.coefficients(np.exp(estimates.intervals))
    return [
        {
            "term": term,
            "coefficient": coefficient,
            "standard_error": errors[term],
            "hazard_ratio": ratios[term],
            "interval": intervals[term],
        }
        for term, coefficient in coefficients.items()
    ]


def effect_tables(estimates: Estimates, tests: Sequence[RatioTest]) -> list[Table]:
    """Return the tables of the hazard ratios and of the tests, or nothing for a fit with no covariates."""
    ratios = [
        {"term": row["term"], "hazard ratio": row["hazard_ratio"]}
        | {"95% from": row["interval"][0], "95% to": row["interval"][1]}
        for row in hazard_ratio_rows(estimates)
    ]
    tested = [
        {"covariate": test.covariate, "statistic": test.statistic}
        | {"degrees of freedom": test.degrees_of_freedom, "p-value": test.p_value}
        for test in tests
    ]
    return [Table.of_rows(title, rows) for title, rows in (("hazard ratios", ratios), ("tests", tested)) if rows]


def effect_charts(estimates: Estimates) -> list[Chart]:
    """Draw the first hazard ratios with their intervals. One with an unbounded interval is left to the table."""
    rows = [row for row in hazard_ratio_rows(estimates) if 0 < row["interval"][0] <= row["interval"][1] < np.inf]
    rows = rows[:_MOST_RATIOS_DRAWN]
    if not rows:
        return []
    places = np.arange(len(rows), dtype=float)
    low, high = np.array([row["interval"] for row in rows]).T
    series = [
        Series("95% interval", low, places, "range", end=high),
        Series("estimate", [row["hazard_ratio"] for row in rows], places, "points"),
        Series("no effect", [1.0, 1.0], [-0.5, len(rows) - 0.5], "dashed"),
    ]
    title = "How each covariate multiplies the hazard"
    terms = [row["term"] for row in rows]
    return [Chart("hazard-ratios", title, "hazard ratio", "", series, y_names=terms, log_x=True)]


def effect_lines(coding: Coding, estimates: Estimates, tests: Sequence[RatioTest]) -> list[str]:
    """Return the sentences that say which unit the baseline describes, and how the others differ from it."""
    if not coding.columns:
        return []
    baseline = [f"{each.name} = {quoted(each.levels[0]) if each.levels else 0}" for each in coding.covariates]
    if coding.exposure is not None:
        baseline.append(f"an exposure ({coding.exposure}) of 1")
    lines = [f"The baseline is a unit with {listed(baseline, most=20)}."]
    rows = {row["term"]: row for row in hazard_ratio_rows(estimates)}
    for covariate in coding.covariates:
        for term in covariate.terms:
            subject = f"of {term} against {covariate.levels[0]}" if covariate.levels else f"for 1 more of {term}"
            low, high = (figure(end, 4) for end in rows[term]["interval"])
            ratio = figure(rows[term]["hazard_ratio"], 4)
            lines.append(f"The hazard ratio {subject} is {ratio}, with a 95% interval from {low} to {high}.")
    if tests:
        lines.append(f"The likelihood-ratio test of no effect gives {listed(tests, most=len(tests))}.")
    return lines
