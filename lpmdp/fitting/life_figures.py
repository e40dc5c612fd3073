"""A fitted life against its records: the survival curve and the probability plot, with the B10 life and the mean."""

from dataclasses import dataclass

import numpy as np
from scipy import integrate, optimize

from lpmdp.base.arrays import Floats
from lpmdp.base.outline import Chart, Series
from lpmdp.base.rounding import rounded
from lpmdp.fitting.distributions import FAMILIES
from lpmdp.fitting.likelihood import Estimates

BAND = "95% confidence"


def cumulative_hazard(fitted: Estimates, ages: Floats, values: Floats | None = None) -> Floats:
    family = FAMILIES[fitted.form]
    with np.errstate(all="ignore"):
        return family.cumulative_hazard(ages, *(fitted.values() if values is None else values)[: len(family.names)])


@dataclass(frozen=True)
class Lifespan:
    """The age by which a tenth have failed, and the mean."""

    b10: float
    mean: float

    @classmethod
    def of(cls, fitted: Estimates) -> "Lifespan":
        def age_at(hazard: float) -> float:
            def excess(log_age: float) -> float:
                return min(float(cumulative_hazard(fitted, np.exp([log_age]))[0]), 1e300) - hazard

            return float(np.exp(optimize.brentq(excess, -700, 700))) if excess(-700) < 0 < excess(700) else np.nan

        # Over the logarithm of the age, the mean's integrand is smooth and dies away at both ends.
        logs = np.linspace(np.log(age_at(0.5)) - 30, np.log(age_at(200.0)), 20_001)
        mean = integrate.simpson(np.exp(logs - cumulative_hazard(fitted, np.exp(logs))), x=logs)
        return cls(age_at(-np.log(0.9)), float(mean))


def life_charts(ranked: list[Estimates], records: Series, oldest: float, axis: str) -> list[Chart]:
    """`records` is their own survival curve."""
    best, span = ranked[0], Lifespan.of(ranked[0])

    def band(ages: Floats) -> Floats:
        ends = best.band(lambda values: np.log(cumulative_hazard(best, ages, values)))
        return np.exp(-np.exp(np.clip(ends, -700, 700)))

    grid = np.linspace(oldest / 500, oldest, 200)
    curves = [
        Series(each.form, grid, np.exp(-cumulative_hazard(each, grid)), "dashed" if place else "line")
        for place, each in enumerate(ranked[:3])
    ]
    high, low = band(grid)
    survival = Chart(
        "fit",
        "The fit against the records",
        axis,
        "share surviving",
        [records, Series(BAND, grid, low, "band", high), *curves],
    )

    # Each step of the records' curve is drawn at its middle, so that neither end is at 0 or 100%.
    steps, heights = np.asarray(records.x)[1:], np.asarray(records.y)
    ages, failed = (each[np.diff(heights) < -1e-6] for each in (steps, 1 - (heights[1:] + heights[:-1]) / 2))
    marks = np.array([span.b10, span.mean])
    reach = np.append(ages, marks[np.isfinite(marks)])
    grid = np.geomspace(0.9 * reach.min(), 1.1 * reach.max(), 200)

    def on_paper(survival: Floats) -> Floats:
        return 100 * (1 - survival).clip(min(failed.min(initial=1) / 3, 0.01), 0.999)

    fitted = np.exp(-cumulative_hazard(best, grid))
    on_line = on_paper(fitted) == 100 * (1 - fitted)
    notes = [f"B10 life {rounded(span.b10)}", f"mean {rounded(span.mean)}"]
    low, high = on_paper(band(grid))
    series = [
        Series("records", ages, 100 * failed, "points"),
        Series(BAND, grid, low, "band", high),
        Series(best.form, grid[on_line], 100 * (1 - fitted[on_line])),
        Series("B10 life and mean", marks, on_paper(np.exp(-cumulative_hazard(best, marks))), "rings", notes=notes),
    ]
    title = "Probability plot: a Weibull life is straight"
    return [survival, Chart("probability", title, axis, "failed (%)", series, log_x=True, on_weibull_paper=True)]
