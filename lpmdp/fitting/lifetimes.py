"""A life distribution from one row a unit, with right censoring and late entry."""

from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field

from lpmdp.base.arrays import Bools, Floats
from lpmdp.base.errors import InputError
from lpmdp.base.keys import Keys, Real
from lpmdp.base.outline import Chart, Series
from lpmdp.base.words import listed, quoted
from lpmdp.fitting.distributions import FAMILIES, Ages
from lpmdp.fitting.likelihood import WALD, Estimates
from lpmdp.fitting.result import Fit
from lpmdp.tables.reading import read_table
from lpmdp.tables.sheet import Sheet

_EVENTS = dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "y", "failed", "failure", "repair"), True)
_EVENTS |= dict.fromkeys(("0", "0.0", "0,0", "false", "no", "n", "running", "censored", "end"), False)


class Lifetimes(Keys):
    time: str = "time"
    event: str = "event"
    entry: str | None = None
    distribution: Literal["weibull", "gamma", "lognormal", "exponential", "gompertz"] | None = None
    fix: dict[str, Real] = Field(default_factory=dict)

    def fit(self, records: Any) -> Fit:
        sheet = read_table(records, [self.time, self.event, *filter(None, [self.entry])])
        time, failed = timed_events(sheet, self.time, self.event, "1 for failed or 0 for still running")
        entry, warnings = self._entries(sheet, time)
        if "censor" in self.event.casefold():
            warnings.append(f"1 in {quoted(self.event)} was read as failed. If it means still running, swap 0 and 1.")
        if self.fix and not self.distribution:
            raise InputError("a parameter that is held fixed belongs to one distribution. Name the distribution.")
        ages = Ages(time[failed], time, entry)
        fits = {form: ages.fitted(form, self.fix) for form in ([self.distribution] if self.distribution else FAMILIES)}
        ranked = sorted(filter(None, fits.values()), key=lambda each: each.aic)
        if lost := listed(form for form, found in fits.items() if found is None):
            message = f"The likelihood has no maximum for {lost}: the failures are too few or alike, or do not suit it."
            if not ranked:
                raise InputError(f"{sheet.name}: {message} Hold a parameter fixed, or choose another distribution.")
            warnings.append(message)
        counts = {"units": len(time), "failures": int(failed.sum()), "late entries": int(np.count_nonzero(entry))}
        figures = partial(_charts, ranked, time, failed, entry)
        return Fit("lifetimes", WALD, sheet, ranked, "lifetime", counts, figures, warnings)

    def _entries(self, sheet: Sheet, time: Floats) -> tuple[Floats, list[str]]:
        column = self.entry or "entry"
        if column not in sheet:
            likely = [name for name in sheet.columns if "entry" in name or "trunc" in name]
            doubt = "was not read. If it holds the ages at which observation began, name it as the entry column."
            return np.zeros(len(time)), [f"The column {quoted(name)} {doubt}" for name in likely]
        entry = sheet.numbers(column, blank=0.0)
        sheet.require(entry >= 0, column, "It must be 0 or more.")
        sheet.require(entry <= time, column, f"That is past the age in {quoted(self.time)}. Correct one of them.")
        if not np.any(entry < time):
            raise InputError(f"{sheet.name}: every unit leaves at the age at which it enters. Check the two columns.")
        return entry, []


def timed_events(sheet: Sheet, time_column: str, event_column: str, meaning: str) -> tuple[Floats, Bools]:
    cells = sheet.cells(event_column)
    readings = {text: _EVENTS.get(text.casefold()) for text in set(cells)}
    if None in readings.values():
        sheet.require(np.array([readings[cell] is not None for cell in cells]), event_column, f"Write {meaning}.")
    if sheet.is_dated(time_column):
        cure = "Add a column of each date less the date of installation, in the model's time unit."
        raise InputError(f"{sheet.name}: {quoted(time_column)} holds dates, and this fit needs ages. {cure}")
    time, happened = sheet.numbers(time_column), np.array([readings[cell] for cell in cells])
    sheet.require((time > 0) | ((time == 0) & ~happened), time_column, "It must be above 0.")
    if not happened.any():
        raise InputError(
            f"{sheet.name}: there is no failure, so no life can be fitted. In {quoted(event_column)}, write {meaning}."
        )
    return time, happened


def observed_hazard(failures: Floats, exits: Floats, entries: Floats) -> tuple[Floats, Floats]:
    """Each age at which something failed, and the failures then for each unit under observation."""
    ages, count = np.unique(failures, return_counts=True)
    watched = np.searchsorted(np.sort(entries), ages) - np.searchsorted(np.sort(exits), ages)
    return ages, count / np.maximum(watched, 1)


def _charts(ranked: list[Estimates], time: Floats, failed: Bools, entry: Floats) -> list[Chart]:
    ages, hazard = observed_hazard(time[failed], time, entry)
    grid = np.linspace(time.max() / 500, time.max(), 200)
    series = [
        Series("records (Kaplan-Meier)", np.append(0, ages), np.append(1, np.cumprod(1 - hazard.clip(max=1))), "step")
    ]
    for place, each in enumerate(ranked[:3]):
        survival = np.exp(-FAMILIES[each.form].cumulative_hazard(grid, *each.values()))
        series.append(Series(each.form, grid, survival, "dashed" if place else "line"))
    return [Chart("fit", "The fit against the records", "age (the records' unit)", "share surviving", series)]
