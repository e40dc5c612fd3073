"""Fit a lifetime distribution to a table with a row for each unit or group of units.

This module turns the rows into censored and truncated lives. `life_likelihood` holds the likelihood.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.errors import InputError, OptionNeeded
from lpmdp.base.keys import Names
from lpmdp.base.outline import Chart, Series
from lpmdp.base.units import Units
from lpmdp.base.words import counted, listed, quoted, rounded
from lpmdp.fitting.causes import fit_causes
from lpmdp.fitting.censoring import (
    blank_open_bounds,
    read_interval_events,
    refuse_survivors_without_age,
    survey_warnings,
)
from lpmdp.fitting.covariates import Design, covariate_roles, read_design
from lpmdp.fitting.distributions import FAMILIES, LIFE_RATIO, FamilyName
from lpmdp.fitting.events import (
    LIFE_WORDS,
    WINDOW_WORDS,
    Event,
    Events,
    contradiction_warnings,
    read_events,
    refuse_unread_events,
)
from lpmdp.fitting.fitter import UNIT, unit_codes
from lpmdp.fitting.histories import HistoryFitter, drop_incomplete, total_count
from lpmdp.fitting.life_figures import CURVE_POINTS, Lifespan, cumulative_hazard, life_charts, survival_curve
from lpmdp.fitting.life_likelihood import Ages, LifeLikelihood, Observations, Windows
from lpmdp.fitting.likelihood import WALD, Estimates
from lpmdp.fitting.proof_tests import RENEWAL_CHOICES, RenewedBy, check_units_are_distinct, find_test_intervals
from lpmdp.fitting.proportional_hazards import ProportionalHazards, overflows
from lpmdp.fitting.result import Fit, LifetimeKeys
from lpmdp.tables.column import require_column
from lpmdp.tables.conversion import Quantity, Wanted
from lpmdp.tables.roles import Role, holds_counts, holds_numbers
from lpmdp.tables.sheet import Sheet

LAST_GOOD = Role(
    "last_good",
    Quantity.TIME,
    required=False,
    aliases=("last ok", "last seen good", "last seen working", "last working", "xl"),
    doubtful=("last inspected", "last inspection", "previous inspection", "lower", "left", "interval start"),
    meaning="age at which the unit was last seen working",
    suits=holds_numbers,
)
LIFE = Role("life", Quantity.NUMBER, required=False)
TRUNCATED_AT = Role("truncated_at", Quantity.TIME, required=False)

_MEANINGS = {Event.FAILED: "failed", Event.FAILED_BY: "failed by then", Event.RUNNING: "still running"}
_TEST_WORDS = {**LIFE_WORDS, **dict.fromkeys(("pass", "passed", "p", "ok"), Event.RUNNING)}
_ADVICE = (
    'A unit that had already failed when it was seen is not a failure at that time: write "left" for it, or give '
    "--last-good or --found-failed. If the numbers count failures, give each outcome a row of its own, with a count."
)
# A greater number in the column of lives is probably a length of life, and not its number.
_MAX_LIVES = 1000
# A covariate is far from 0 if its nearest value is more than this many times its range away.
_FAR_RANGES = 3


@dataclass(frozen=True)
class Lives:
    """Each row was observed from `entry`, was last seen working at `good`, and had failed by `end`.

    `end` equals `good` for an exact failure, and is infinite for a unit that is still running.
    """

    entry: Floats
    good: Ages
    end: Floats
    latest: Floats
    """The age by which the unit had to fail to be in the records. It is infinite if there is no right truncation."""

    def observations(self) -> Observations:
        exact = self.good.age == self.end
        in_window = (self.good.age < self.end) & np.isfinite(self.end)
        windows = Windows(self.good.where(in_window), self.end[in_window])
        entries = replace(self.good, age=self.entry)
        truncated = np.isfinite(self.latest)
        truncations = Windows(entries.where(truncated), self.latest[truncated])
        return Observations(self.good.where(exact), self.good, entries, windows, truncations)

    def counts(self) -> dict[str, int]:
        weight = self.good.weight
        in_window = (self.good.age < self.end) & np.isfinite(self.end)
        censored = {
            "left-censored": total_count(weight[in_window & (self.good.age == 0)]),
            "interval-censored": total_count(weight[in_window & (self.good.age > 0)]),
            "right-truncated": total_count(weight[np.isfinite(self.latest)]),
        }
        counts = {
            "units": total_count(weight),
            "failures": total_count(weight[np.isfinite(self.end)]),
            "late entries": total_count(weight[self.entry > 0]),
        }
        return counts | {name: count for name, count in censored.items() if count}


class Lifetimes(HistoryFitter):
    """The fit of a distribution to the lives of units that are not repaired."""

    last_good: str | None = None
    found_failed: bool = False
    truncated_at: str | None = None
    life: str | None = None
    distribution: FamilyName | None = None
    cause: str | None = None
    covariates: Names = ()
    exposure: str | None = None
    unit: str | None = None
    renewed_by: RenewedBy | None = None

    @property
    def needs_install_dates(self) -> bool:
        return self.renewed_by != "test"

    def roles(self) -> list[Role]:
        roles = [*super().roles(), LAST_GOOD.named(self.last_good)]
        if self.unit or self.renewed_by:
            roles.append(UNIT.named(self.unit))
        if self.truncated_at:
            roles.append(TRUNCATED_AT.named(self.truncated_at))
        if self.life:
            roles.append(LIFE.named(self.life))
        return roles + covariate_roles(self.covariates, self.exposure)

    def resolve(self, sheet: Sheet, wanted: Wanted) -> tuple[Self, Sheet]:
        if self.cause and (self.covariates or self.exposure):
            raise InputError(
                "each cause would have its own coefficients, so the sum of the hazards is not proportional. Leave out "
                "cause, or the covariates and exposure; or choose one kind of unit with where."
            )
        if self.cause:  # It takes its role here, so that the column of events may also give the cause.
            sheet = sheet.using(Role("cause"), require_column(self.cause, sheet.columns, sheet.name))
        if self.fix.keys() - {LIFE_RATIO} and not self.distribution:
            raise InputError("a parameter that is held fixed belongs to one distribution. Name the distribution.")
        if (self.failed is not None or "unit" in sheet) and "event" not in sheet:
            sheet = sheet.with_roles(Role("event"))
        fitter, sheet = super().resolve(blank_open_bounds(sheet), wanted)
        for column in sheet.unused:
            is_life = column.header.is_called("life", "life number", "life no") and holds_counts(column)
            if is_life and column not in sheet.ignored and len(set(column.sample)) > 1:
                cure = f"To fit how each differs from the one before, add --life {column}."
                sheet = sheet.noting(f"{sheet.name}: all lives were taken to be alike. {cure}")
        if "event" not in sheet:
            refuse_unread_events(sheet, LIFE_WORDS)
        if "unit" not in sheet:
            return fitter, check_units_are_distinct(sheet, self.found_failed)
        self._check_options_for_tests(sheet)
        return fitter, sheet

    def _check_options_for_tests(self, sheet: Sheet) -> None:
        """Refuse a log of tests that does not say what renews a unit, or that has what only a table of lives can."""
        if self.renewed_by is None:
            choices = {condition: {"renewed_by": renewal} for condition, renewal in RENEWAL_CHOICES.items()}
            raise OptionNeeded(f"{sheet.name}: a log of tests must say what leaves a unit as new.", choices)
        if self.until is not None:
            raise InputError(f"{sheet.name}: a unit is observed until its last test, so leave out until.")
        for role in ("entry", "last_good", "count", "life", "truncated_at", "cause"):
            if role in sheet:
                raise InputError(
                    f"{sheet.name}: a log of tests has no {role}, which was taken from {sheet.column(role)}. Leave "
                    "out any option that names that column, and name it under ignore."
                )

    def _fit_tests(self, sheet: Sheet) -> Fit:
        """Fit a log with a row for each test of each unit."""
        sheet = drop_incomplete(sheet)
        events = read_events(sheet, _TEST_WORDS, self.failed, None, "")
        installed = np.zeros(len(sheet))
        if "installed" in sheet:
            time = self.moments(sheet, "time")
            installed = self.moments(sheet, "installed")
            sheet.require(time >= installed, "time", "It must be after the unit was installed.")
        elif self.holds_dates(sheet):
            time = self.moments(sheet, "time")
            installed -= np.inf
        else:
            time = sheet.numbers("time")
            sheet.require(time >= 0, "time", "It must be 0 or more.")
        sheet, entry, age, event = find_test_intervals(
            sheet, time, installed, events.of(sheet), self.renewed_by or "test"
        )
        failed = event < Event.RUNNING
        if not failed.any():
            cure = "Name the values of the event that mean one with --failed."
            raise InputError(f"{sheet.name}: no unit failed after its first test, so no life can be fitted. {cure}")
        last_seen = Ages(np.where(failed, entry, age), sheet.counts(), self._earlier_lives(sheet))
        lives = Lives(entry, last_seen, np.where(failed, age, np.inf), np.full(len(sheet), np.inf))
        counts = {"units": unit_codes(sheet)[0], "tests used": len(sheet), "failures": int(failed.sum())}
        return replace(self.fit_lives(sheet, lives, events), _counts=counts)

    def fit_sheet(self, sheet: Sheet) -> Fit:
        if "unit" in sheet:
            return self._fit_tests(sheet)
        sheet, events = self._with_events(sheet)
        sheet, lives = self._read_lives(sheet, events)
        if self.cause:
            warnings = list(events.warnings) if events else []
            return fit_causes(sheet, lives, partial(self.fit_lives, events=events), warnings)
        return self.fit_lives(sheet, lives, events)

    def fit_lives(self, sheet: Sheet, lives: Lives, events: Events | None) -> Fit:
        """Fit the lives, of which there is one for each row of the sheet."""
        sheet, design = read_design(sheet, self.covariates, self.exposure)
        likelihood: LifeLikelihood | ProportionalHazards
        if design.coding.columns:
            design.check(sheet.name, np.isfinite(lives.end))
            likelihood = ProportionalHazards(lives.entry, lives.good, lives.end, lives.latest, design, "life" in sheet)
        else:
            likelihood = LifeLikelihood(lives.observations(), with_ratio="life" in sheet)
        forms = [self.distribution] if self.distribution else list(FAMILIES)
        fits = {form: likelihood.fit(form, self.fix) for form in forms}
        ranked = sorted(filter(None, fits.values()), key=lambda estimates: estimates.aic)
        warnings = list(events.warnings) if events else []
        unfitted = listed(form for form, estimates in fits.items() if estimates is None)
        remarks: list[str] = []
        if unfitted:
            message = (
                f"The likelihood has no maximum for {unfitted}: the failures are too few or alike, or do not suit it."
            )
            if self.covariates:
                message += " Fewer covariates may help, or measuring each number from a typical value."
            if not ranked:
                raise InputError(f"{sheet.name}: {message} Hold a parameter fixed, or choose another distribution.")
            # Records that support a Weibull life can show wear, so the failure of a rival form needs no action.
            (remarks if fits.get("weibull") else warnings).append(message)
        meanings = events.listing(_MEANINGS) if events else {}
        figures = partial(_charts, ranked, lives, self.time_unit)
        tests = []
        if isinstance(likelihood, ProportionalHazards):
            warnings += _check_baselines(sheet.name, ranked, design)
            tests = likelihood.test_covariates(ranked[0], self.fix)
            figures = partial(_residual_charts, ranked[0], lives, design)
        subject = "At the baseline, a" if design.coding.columns else "A"
        span = Lifespan.of(ranked[0])
        format_age = Units(self.time_unit).duration if self.time_unit else rounded
        return Fit(
            what="lifetimes",
            method=WALD,
            _sheet=sheet,
            _ranked=ranked,
            _naming=LifetimeKeys(),
            _counts=lives.counts(),
            _figures=figures,
            _warnings=warnings,
            time_unit=self.time_unit,
            events=meanings,
            _findings=[
                f"{subject} tenth fail by {format_age(span.b10)}, the B10 life. "
                f"The mean life is {format_age(span.mean)}.",
                *remarks,
            ],
            _extras={"b10_life": span.b10, "mean_life": span.mean},
            _coding=design.coding,
            _tests=tests,
        )

    def _with_events(self, sheet: Sheet) -> tuple[Sheet, Events | None]:
        """Interpret the events, and leave out the incomplete rows. The events are None if there is no such column."""
        open_ended = "installed" in sheet or "last_good" in sheet
        words = {**LIFE_WORDS, **WINDOW_WORDS} if "last_good" in sheet else LIFE_WORDS
        if not open_ended:
            stated = read_events(sheet, words, self.failed, None, _ADVICE).of(sheet) if "event" in sheet else None
            refuse_survivors_without_age(sheet, stated)
        sheet = drop_incomplete(sheet, "entry", "last_good", "truncated_at", *(["time"] if open_ended else []))
        if "event" not in sheet:
            which = "with a time " if open_ended else ""
            cure = "If some were still running, name the column that says so with --event."
            return sheet.noting(f"{sheet.name} has no column of events, so every unit {which}failed. {cure}"), None
        events = read_events(sheet, words, self.failed, None, _ADVICE)
        event = events.of(sheet)
        timeless = sheet.blank("time")
        no_event = (event == Event.UNKNOWN) & ~timeless
        no_time = (event < Event.RUNNING) & timeless
        return sheet.without(no_event, "with no event").without(no_time[~no_event], "with no time"), events

    def _read_lives(self, sheet: Sheet, events: Events | None) -> tuple[Sheet, Lives]:
        """Convert the rows to lives, and check that their ages are consistent."""
        until = self.ages_until(sheet)
        if until is not None:
            sheet = sheet.without(until < 0, "installed after the records end")
            until = until[until >= 0]
        if "installed" not in sheet and "last_good" in sheet:
            sheet = sheet.without(sheet.blank("time") & sheet.blank("last_good"), "with no time")
        sheet, event = self._event_of_each_row(sheet, events)
        time = self.ages(sheet, "time")
        at_birth = (event < Event.RUNNING) & (time == 0)
        if at_birth.any():
            sheet = _without_failures_at_birth(sheet, at_birth)
            time = time[~at_birth]
            event = event[~at_birth]
            until = None if until is None else until[~at_birth]
        time, good, failed = self._bounds_of_lives(sheet, event, time, until)
        entry = self.entries(sheet, time)
        if until is not None and (later := time > until).any():
            sheet = sheet.noting(
                f"{sheet.name}: {counted(int(later.sum()), 'row')} run past until, and were cut there."
            )
            failed = failed & ~later
            good = np.minimum(good, until)
            entry = np.minimum(entry, until)
        if not failed.any():
            cure = "Name the values of the event that mean one with --failed."
            raise InputError(f"{sheet.name}: there is no failure, so no life can be fitted. {cure}")
        if not np.any(entry < time):
            raise InputError(f"{sheet.name}: every unit leaves at the age at which it enters. Check the two columns.")
        last_seen = Ages(np.maximum(good, entry), sheet.counts(), self._earlier_lives(sheet))
        end = np.where(failed, time, np.inf)
        return sheet, Lives(entry, last_seen, end, self._truncation_ages(sheet, end))

    def _bounds_of_lives(
        self, sheet: Sheet, event: Ints, time: Floats, until: Floats | None
    ) -> tuple[Floats, Floats, Bools]:
        """Return each row's final age, the age at which it was last known to work, and whether it failed."""
        good = self.ages(sheet, "last_good") if "last_good" in sheet else time
        failed = (event < Event.RUNNING) & ~np.isnan(time)
        # A row with no time was still running when the records ended, or when it was last seen.
        time = np.where(np.isnan(time), good if until is None else until, time)
        if np.isnan(time).any():
            raise self.until_needed_error(sheet, int(np.isnan(time).argmax()))
        rule = "It must be after the unit was installed." if "installed" in sheet else "It must be above 0."
        sheet.require((time > 0) | ((time == 0) & ~failed), "time", rule)
        if "last_good" in sheet:
            good = np.nan_to_num(good)
            sheet.require(~failed | ((good >= 0) & (good <= time)), "last_good", "It must be from 0 to the time.")
        left_censored = (event == Event.FAILED_BY) & (good == time)
        good = np.where(left_censored, 0, good)
        return time, np.where(failed, good, time), failed

    def _event_of_each_row(self, sheet: Sheet, events: Events | None) -> tuple[Sheet, Ints]:
        event = events.of(sheet) if events else np.full(len(sheet), Event.FAILED)
        if events and "last_good" in sheet:
            lower = self.ages(sheet, "last_good")
            upper = self.ages(sheet, "time")
            sheet, event = read_interval_events(sheet, event, lower, upper, named=self.failed is not None)
        if self.found_failed:
            event = np.where(event == Event.FAILED, Event.FAILED_BY, event)
        if events:
            sheet = sheet.noting(*survey_warnings(sheet, event), *contradiction_warnings(sheet, event))
        return sheet, event

    def _truncation_ages(self, sheet: Sheet, end: Floats) -> Floats:
        if "truncated_at" not in sheet:
            return np.full(len(sheet), np.inf)
        latest = self.ages(sheet, "truncated_at")
        latest = np.where(np.isnan(latest), np.inf, latest)
        rule = "The unit had not failed by then. Leave the cell blank if it would be in the records in any case."
        sheet.require(end <= latest, "truncated_at", rule)
        return latest

    def _earlier_lives(self, sheet: Sheet) -> Ints:
        """Return the number of lives that each row's unit had before this one."""
        if "life" not in sheet.cast:
            return np.zeros(len(sheet), dtype=int)
        life = sheet.numbers("life")
        rule = f"It must be the life's number, from 1 for a new unit up to {_MAX_LIVES}."
        sheet.require((life >= 1) & (life <= _MAX_LIVES) & (life % 1 == 0), "life", rule)
        if np.ptp(life) == 0 and LIFE_RATIO not in self.fix:
            raise InputError(
                f"{sheet.name}: every row is of life {life[0]:g}, so no ratio can be fitted. Leave life out."
            )
        return life.astype(int) - 1


def _without_failures_at_birth(sheet: Sheet, rows: Bools) -> Sheet:
    """Leave out the lives of length 0, to which a continuous distribution gives no chance."""
    return sheet.without(rows, "with a life of 0").noting(
        f"{sheet.name}: the fit is of the units that worked when new. If a life of 0 is a short one that was rounded "
        "down, write half of the rounding step in its place."
    )


def _check_baselines(table: str, ranked: list[Estimates], design: Design) -> list[str]:
    """Warn if z = 0 is far from the records, and refuse the fits if it is too far for a baseline to be computed."""
    nearest = np.abs(design.matrix).min(axis=0)
    is_far = nearest > _FAR_RANGES * np.ptp(design.matrix, axis=0)
    names = [quoted(term) for term, far in zip(design.coding.terms, is_far, strict=True) if far]
    fault = f"The baseline is at 0, which is far from every value of {listed(names) or 'the covariates'}."
    cure = "Subtract a typical value from each such column, as in the years since 2000."
    if any(map(overflows, ranked)):
        raise InputError(f"{table}: {fault} Its parameters are too extreme to compute. {cure}")
    warning = f"{fault} It describes no real unit, and a model's uncertainty range may be unreliable. {cure}"
    return [warning] if names else []


def _residual_charts(best: Estimates, lives: Lives, design: Design) -> list[Chart]:
    """Draw the Cox-Snell residuals: each unit's own cumulative hazard, which is exponential if the fit is right."""
    ratios = design.exposure * np.exp(design.matrix @ best.values()[best.is_coefficient])
    stretch = best.values()[best.names.index(LIFE_RATIO)] ** lives.good.earlier if LIFE_RATIO in best.names else 1.0
    entry, good, end, latest = (
        ratios * cumulative_hazard(best, ages / stretch)
        for ages in (lives.entry, lives.good.age, lives.end, lives.latest)
    )
    records = survival_curve(entry, good, end, lives.good.weight, latest)
    greatest = float(np.max(records.x))
    if np.isfinite(latest).all():
        scaled = 1 + np.expm1(-greatest) * (1 - np.asarray(records.y))
        records = Series("records (Turnbull, scaled to the fit)", records.x, scaled, "step")
    grid = np.linspace(0, greatest, CURVE_POINTS)
    series = [records, Series(best.form, grid, np.exp(-grid))]
    axis = "each unit's fitted cumulative hazard (Cox-Snell residual)"
    return [Chart("fit", "The fit against the records", axis, "share surviving", series)]


def _charts(ranked: list[Estimates], lives: Lives, unit: str | None) -> list[Chart]:
    best = ranked[0]
    stretch = best.values()[-1] ** lives.good.earlier if LIFE_RATIO in best.names else 1.0
    entry, good, end, latest = (ages / stretch for ages in (lives.entry, lives.good.age, lives.end, lives.latest))
    records = survival_curve(entry, good, end, lives.good.weight, latest)
    if np.isfinite(latest).all():
        # Truncated records cannot tell what share of all units they hold, so that share is taken from the fit.
        family = FAMILIES[best.form]
        share = -np.expm1(-family.cumulative_hazard(end.max(), *best.values()[: len(family.names)]))
        scaled = 1 - share * (1 - np.asarray(records.y))
        records = Series("records (Turnbull, scaled to the fit)", records.x, scaled, "step")
    oldest = np.max(np.where(np.isfinite(lives.end), lives.end, lives.good.age) / stretch)
    age = "age as a first life" if LIFE_RATIO in best.names else "age"
    unit = f"{unit}s" if unit else "the records' unit"
    return life_charts(ranked, records, oldest, f"{age} ({unit})")
