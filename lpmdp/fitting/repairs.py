"""The power-law process: under minimal repair, a unit expects (t / scale)^shape failures by age t."""

from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.keys import Keys, Real
from lpmdp.base.outline import Chart, Series
from lpmdp.base.words import counted
from lpmdp.fitting.distributions import FAMILIES, Ages
from lpmdp.fitting.lifetimes import observed_hazard, timed_events
from lpmdp.fitting.likelihood import WALD, Estimates
from lpmdp.fitting.result import Fit
from lpmdp.tables.reading import read_table


class Repairs(Keys):
    unit: str = "unit"
    time: str = "time"
    event: str = "event"
    fix: dict[str, Real] = Field(default_factory=dict)

    def fit(self, records: Any) -> Fit:
        sheet = read_table(records, [self.unit, self.time, self.event])
        time, repaired = timed_events(sheet, self.time, self.event, "1 for a repair or 0 for the end of observation")
        names, unit = np.unique(sheet.labels(self.unit), return_inverse=True)
        last = np.zeros(len(names))
        np.maximum.at(last, unit, time)
        rule = "That ends the unit's observation, but it has a later row. Give each unit one end, at its greatest age."
        sheet.require(repaired | (time == last[unit]), self.time, rule)
        estimates = Ages(time[repaired], last, np.zeros(0)).fitted("weibull", self.fix)
        if estimates is None:
            raise InputError(f"{sheet.name}: the repairs are too few or alike to fit a shape. Hold the shape fixed.")
        open_ended = len(names) - len(np.unique(unit[~repaired]))
        warning = (
            f"With no row for the end of observation, {counted(open_ended, 'unit')} counted up to the last repair."
        )
        counts = {"units": len(names), "repairs": int(repaired.sum())}
        figures = partial(_charts, estimates, time[repaired], last)
        return Fit("repairs", WALD, sheet, [estimates], "lifetime", counts, figures, [warning] * bool(open_ended))


def _charts(estimates: Estimates, repairs: Floats, last: Floats) -> list[Chart]:
    ages, hazard = observed_hazard(repairs, last, np.zeros(len(last)))
    grid = np.linspace(0, last.max(), 200)
    series = [
        Series("records (Nelson-Aalen)", np.append(0, ages), np.append(0, hazard.cumsum()), "step"),
        Series("power law", grid, FAMILIES["weibull"].cumulative_hazard(grid, *estimates.values())),
    ]
    return [Chart("fit", "The fit against the records", "age (the records' unit)", "repairs for each unit", series)]
