"""The result of a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.outline import Chart, Json, Outline, Section, Table, versions_section
from lpmdp.base.words import figure, listed, quoted
from lpmdp.fitting.covariates import Coding
from lpmdp.fitting.distributions import FAMILIES, LIFE_RATIO
from lpmdp.fitting.likelihood import COEFFICIENT, Estimates
from lpmdp.fitting.parameter_words import describe_parameter
from lpmdp.fitting.significance import RatioTest, effect_charts, effect_lines, effect_tables, hazard_ratio_rows
from lpmdp.report.result import Result
from lpmdp.tables.sheet import Sheet

Named = Json

# A positive parameter is barely determined if its interval spans more than this factor.
_WIDE = 5.0
# An improvement factor, which lies from 0 to 1, is barely determined if its interval is wider than this.
_WIDE_SHARE = 0.8
_CONSEQUENCE = (
    "A plan that rests on this fit may cost more or less than it says, and more records may change its decisions. "
    "Add records, or check that the plan holds across the interval."
)


class Naming(Protocol):
    """How a fit's numbers are named in its result, and as a model's keys."""

    def parameters(self, estimates: Estimates, numbers: Floats) -> Named:
        """Name an array with an entry for each parameter, such as the values or their standard errors."""

    def keys(self, estimates: Estimates, values: Floats, digits: int) -> Named:
        """Return a model's keys for these values. A number that is written with a unit keeps this many `digits`."""


class LifetimeKeys:
    """Names the estimates as a model's `lifetime` and `life_ratio` keys do."""

    def parameters(self, estimates: Estimates, numbers: Floats) -> Named:
        return dict(zip(estimates.names, numbers.tolist(), strict=True))

    def keys(self, estimates: Estimates, values: Floats, digits: int) -> Named:
        named = self.parameters(estimates, values)
        lifetime = {"distribution": estimates.form} | {name: named[name] for name in FAMILIES[estimates.form].names}
        keys: Named = {"lifetime": lifetime}
        if LIFE_RATIO in named:
            keys[LIFE_RATIO] = named[LIFE_RATIO]
        return keys


@dataclass(frozen=True)
class Pooling:
    """The AIC of one fit for all groups, and the sum of those of a fit for each. The lower is better."""

    pooled_aic: float
    separate_aic: float

    @property
    def better(self) -> str:
        return "pooled" if self.pooled_aic <= self.separate_aic else "separate"


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The best form by AIC, with its `parameters` named as a model file names them, and the `ranking` of all."""

    what: str
    method: str
    _sheet: Sheet
    _ranked: Sequence[Estimates]
    _naming: Naming
    _counts: Mapping[str, int]
    _figures: Callable[[], list[Chart]]
    _warnings: Sequence[str] = ()
    time_unit: str | None = None
    events: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The values of the event column, grouped by what they were taken to mean."""
    groups: Mapping[str, "Fit"] | None = None
    pooling: Pooling | None = None
    _findings: Sequence[str] = ()
    _extras: Mapping[str, object] = field(default_factory=dict)
    _more_tables: Sequence[Table] = ()
    _coding: Coding = field(default_factory=Coding)
    _tests: Sequence[RatioTest] = ()
    frailties: dict[str, float] = field(default_factory=dict)
    """The mean multiplier of each unit's intensity, given its own failures. It is empty in a fit with no frailty."""
    _frailties_at: Callable[[Floats], dict[str, float]] | None = None
    """The frailties at other values of the parameters."""

    def __repr__(self) -> str:
        return f"<Fit of {self.what}: {'; '.join(self._lines())}>"

    @property
    def form(self) -> str:
        """The distribution, or the form of the curve."""
        return self._ranked[0].form

    @property
    def parameters(self) -> Named:
        return self.ranking[0]["parameters"]

    @property
    def coefficients(self) -> dict[str, float]:
        """The coefficient β of each numeric covariate, and of each level of a text but the first."""
        return self._ranked[0].coefficients(self._ranked[0].values())

    @property
    def risk_columns(self) -> list[str]:
        """The columns of the covariates and of the exposure, as the user named them."""
        return self._coding.columns

    def hazard_ratios(self, values: Mapping[str, Sequence[Any]]) -> Floats:
        """Return exposure × exp(β·z) for many units, whose `values` are given for each of the `risk_columns`.

        A missing value or an unknown level is reported with its position, counted from 0.
        """
        return self._coding.hazard_ratios(self.coefficients, values, "position {}".format)

    @property
    def standard_errors(self) -> Named:
        return self.ranking[0]["standard_errors"]

    @property
    def intervals(self) -> Named:
        return self.ranking[0]["intervals"]

    @property
    def log_likelihood(self) -> float:
        return self._ranked[0].log_likelihood

    @property
    def aic(self) -> float:
        return self._ranked[0].aic

    @property
    def keys(self) -> Named:
        """The estimates as a model takes them, as in `lpmdp.Renewal(**fit.keys, ...)`."""
        return self._naming.keys(self._ranked[0], self._ranked[0].values(), 17)

    @property
    def ranking(self) -> list[Named]:
        """Every form that was fitted, with its estimates, from the lowest AIC to the highest."""

        def named(estimates: Estimates, numbers: Floats) -> Named:
            everything = self._naming.parameters(estimates, numbers)
            return {name: part for name, part in everything.items() if not name.startswith(COEFFICIENT)}

        return [
            {
                "form": estimates.form,
                "aic": estimates.aic,
                "log_likelihood": estimates.log_likelihood,
                "parameters": named(estimates, estimates.values()),
                "standard_errors": named(estimates, estimates.standard_errors),
                "intervals": named(estimates, estimates.intervals),
            }
            | ({"coefficients": estimates.coefficients(estimates.values())} if self.risk_columns else {})
            for estimates in self._ranked
        ]

    @property
    def columns(self) -> dict[str, str]:
        """The header that took each role."""
        return self._sheet.account()["columns"]

    @property
    def unused_columns(self) -> list[str]:
        return self._sheet.account()["unused_columns"]

    @property
    def counts(self) -> dict[str, int]:
        """What the records hold, and the rows that were left out, by the reason."""
        left_out = self._sheet.account()["counts"]
        if self.what == "inspections":  # This fit counts its rows under the name "inspections".
            del left_out["rows"]
        return {**self._counts, **left_out}

    @property
    def warnings(self) -> list[str]:
        best = self._ranked[0]
        warnings = [*self._sheet.notes, *self._warnings]
        uncertain = []
        for name, logged, spread, (low, high) in zip(best.names, best.logged, best.spread, best.intervals, strict=True):
            is_log_scale = logged or name == "mu"
            is_wide = 2 * best.quantile * spread > np.log(_WIDE)
            is_vague = is_wide if is_log_scale else low < 0 < high
            if is_vague or (name == "improvement_factor" and high - low > _WIDE_SHARE):
                span = f"{figure(low, 3)} to {figure(high, 3)}"
                uncertain.append(f"{describe_parameter(name, best.form)} (95% interval {span})")
        if uncertain:
            warnings.append(f"The records say little about {listed(uncertain, most=len(uncertain))}. {_CONSEQUENCE}")
        for name, group in (self.groups or {}).items():
            warnings += [f"Group {quoted(name)}: {text}" for text in group.warnings if text not in warnings]
        return warnings

    @property
    def reading(self) -> list[list[float]] | None:
        """The fitted probability of each reading, with a row for each true level. None if misreading was not fitted."""
        return self.keys.get("reading")

    def _lines(self) -> list[str]:
        """Return the estimates as lines of a model file."""
        keys = self._naming.keys(self._ranked[0], self._ranked[0].values(), 7)
        return [f"{key} = {_toml(value)}" for key, value in keys.items()]

    def _content(self) -> Named:
        account = self._sheet.account()
        content = {
            "fit": self.what,
            "distribution" if isinstance(self._naming, LifetimeKeys) else "form": self.form,
            **{name: part for name, part in self.ranking[0].items() if name != "form"},
            "method": self.method,
            "keys": self.keys,
            "time_unit": self.time_unit,
            **account,
            "counts": self.counts,
            "events": self.events,
            **self._extras,
            "ranking": self.ranking,
            "warnings": self.warnings,
            "records": {"name": self._sheet.name, "sha256": self._sheet.digest()},
        }
        if self.risk_columns:
            content["hazard_ratios"] = hazard_ratio_rows(self._ranked[0])
            content["covariate_tests"] = [test.to_dict() for test in self._tests]
        if self.groups is not None:
            content["groups"] = {name: group._content() for name, group in self.groups.items()}
            content["pooling"] = self.pooling and {**vars(self.pooling), "better": self.pooling.better}
        return content

    def _outline(self) -> Outline:
        estimates, counts, *others = self._tables()
        chosen = "The best form by AIC is" if len(self._ranked) > 1 else "The fit is"
        if self.groups is not None:
            chosen = f"For all groups together, {chosen[0].lower()}{chosen[1:]}"
        lead = [f"{chosen} {self.form}. {'Its baseline, in' if self.risk_columns else 'In'} a model file:"]
        unit = f"{self.time_unit}s" if self.time_unit else "the records' own unit"
        units = [] if estimates.units else [f"Times are in {unit}, which must be the model's."]
        meanings = [f"Read as {name}: {listed(map(quoted, texts), most=20)}." for name, texts in self.events.items()]
        sections = [
            Section(
                "Estimates",
                [f"method: {self.method}.", f"log-likelihood: {figure(self.log_likelihood, 7)}.", *units],
                estimates,
            ),
            Section("Records", [*self._sheet.account_lines(), *meanings], counts),
            *(Section(table.title.capitalize(), table=table) for table in others),
            Section("Inputs", [f"{self._sheet.name}, SHA-256 {self._sheet.digest()}"], detail=True),
            versions_section(),
        ]
        lead += effect_lines(self._coding, self._ranked[0], self._tests)
        lead += [*self._findings, *self._pooling_lines()]
        return Outline(f"Fit of {self.what}: {self._sheet.name}", lead, sections, self.warnings, self._lines())

    def _pooling_lines(self) -> list[str]:
        if self.pooling is None:
            return []
        pooled = figure(self.pooling.pooled_aic, 7)
        separate = figure(self.pooling.separate_aic, 7)
        verdict = (
            "pooling the groups is better" if self.pooling.better == "pooled" else "a fit for each group is better"
        )
        return [f"By AIC, {verdict}: {pooled} pooled, and {separate} separate."]

    def _tables(self) -> list[Table]:
        best = self._ranked[0]
        low, high = best.intervals.T.tolist()
        estimates = {"parameter": best.names, "estimate": best.values().tolist()}
        estimates |= {"standard error": best.standard_errors.tolist(), "95% from": low, "95% to": high}
        rates = self.time_unit and self.what == "inspections" and "reading" not in self._extras
        tables = [
            Table("estimates", estimates, {"estimate": f"per {self.time_unit}"} if rates else {}),
            Table("records", {"what": list(self.counts), "count": list(self.counts.values())}),
        ]
        if self.groups:
            groups = [
                {
                    "group": name,
                    "rows": len(group._sheet),
                    "AIC": group.aic,
                    "in a model file": "; ".join(group._lines()),
                }
                for name, group in self.groups.items()
            ]
            tables.append(Table.of_rows("groups", groups))
        if len(self._ranked) > 1:
            forms = [
                {"form": entry["form"], "AIC": entry["aic"], "over the best": entry["aic"] - best.aic}
                | {"log-likelihood": entry["log_likelihood"], "parameters": _toml(entry["parameters"])}
                for entry in self.ranking
            ]
            tables.append(Table.of_rows("forms", forms))
        return [*tables, *effect_tables(best, self._tests), *self._more_tables]

    def _charts(self) -> list[Chart]:
        return [*self._figures(), *effect_charts(self._ranked[0])]

    def _inputs(self) -> list[Path]:
        return list(self._sheet.paths)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return f'"{value}"' if isinstance(value, str) else figure(value, 7)
