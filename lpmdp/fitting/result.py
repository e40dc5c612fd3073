"""The result of a fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.outline import Chart, Outline, Section, Table, versions_section
from lpmdp.base.result import Result
from lpmdp.base.words import figure
from lpmdp.fitting.likelihood import Estimates
from lpmdp.tables.sheet import Sheet

# A positive parameter is barely determined if its interval spans more than this factor.
_WIDE = 5.0


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The best form by AIC, with its `parameters` named as a model file names them, and the `ranking` of all."""

    what: str
    method: str
    _sheet: Sheet
    _ranked: Sequence[Estimates]
    _key: str
    """The model file's key that the fit gives."""
    counts: Mapping[str, int]
    _figures: Callable[[], list[Chart]]
    _warnings: Sequence[str] = ()
    _extras: Mapping[str, Any] = field(default_factory=dict)
    _more_tables: Sequence[Table] = ()

    def __repr__(self) -> str:
        return f"<Fit of {self.what}: {self._line()}>"

    @property
    def form(self) -> str:
        """The distribution, or the form of the curve."""
        return self._ranked[0].form

    @property
    def parameters(self) -> dict[str, Any]:
        return self._named(self._ranked[0], self._ranked[0].values())

    @property
    def standard_errors(self) -> dict[str, Any]:
        return self._named(self._ranked[0], self._ranked[0].standard_errors)

    @property
    def intervals(self) -> dict[str, Any]:
        return self._named(self._ranked[0], self._ranked[0].intervals)

    @property
    def log_likelihood(self) -> float:
        return self._ranked[0].log_likelihood

    @property
    def keys(self) -> dict[str, Any]:
        """As a model takes it: `lpmdp.Renewal(**fit.keys, ...)`."""
        return self._with_unit(17)

    @property
    def ranking(self) -> list[dict[str, Any]]:
        return [
            {
                "form": each.form,
                "aic": each.aic,
                "log_likelihood": each.log_likelihood,
                "parameters": self._named(each, each.values()),
                "standard_errors": self._named(each, each.standard_errors),
                "intervals": self._named(each, each.intervals),
            }
            for each in self._ranked
        ]

    @property
    def warnings(self) -> list[str]:
        best, warnings = self._ranked[0], [*self._sheet.notes, *self._warnings]
        for name, logged, spread, (low, high) in zip(best.names, best.logged, best.spread, best.intervals, strict=True):
            if 2 * best.quantile * spread > np.log(_WIDE) if logged or name == "mu" else low < 0 < high:
                span = f"{figure(low, 3)} to {figure(high, 3)}"
                warnings.append(f"The records barely determine {name}: its 95% interval runs from {span}.")
        return warnings

    def _ends(self) -> Iterator[tuple[Any, Any]]:
        """The key's value at the two ends of each independent direction in which it is uncertain."""
        return ((self._as_key(low), self._as_key(high)) for low, high in self._ranked[0].ends())

    def _named(self, estimates: Estimates, numbers: Floats) -> dict[str, Any]:
        if self._key == "lifetime":
            return dict(zip(estimates.names, numbers.tolist(), strict=True))
        curve = "exponential" if estimates.form == "exponential" else "polynomial"
        return {curve if self._key == "upkeep" else self._key: numbers.tolist()}

    def _as_key(self, values: Floats) -> Any:
        named = self._named(self._ranked[0], values)
        return {"distribution": self.form, **named} if self._key == "lifetime" else named.get(self._key, named)

    @property
    def _value(self) -> Any:
        return self._as_key(self._ranked[0].values())

    def _with_unit(self, digits: int) -> dict[str, Any]:
        """Rates from dates carry their unit, so that a model in another unit converts them."""
        unit = self._extras.get("time_unit")
        return {self._key: [f"{rate:.{digits}g} / {unit}" for rate in self._value] if unit else self._value}

    def _line(self) -> str:
        return f"{self._key} = {_toml(self._with_unit(7)[self._key])}"

    def _content(self) -> dict[str, Any]:
        return {
            "fit": self.what,
            "distribution" if self._key == "lifetime" else "form": self.form,
            **{name: part for name, part in self.ranking[0].items() if name != "form"},
            "method": self.method,
            "keys": self.keys,
            "counts": self.counts,
            **self._extras,
            "ranking": self.ranking,
            "warnings": self.warnings,
            "records": {"name": self._sheet.name, "sha256": self._sheet.digest()},
        }

    def _outline(self) -> Outline:
        estimates, counts, *others = self._tables()
        chosen = "The best form by AIC is" if len(self._ranked) > 1 else "The fit is"
        lead = [f"{chosen} {self.form}, with a log-likelihood of {figure(self.log_likelihood, 7)}. In a model file:"]
        unitless = ["Times are in the records' own unit, which must be the model's."] * (not estimates.units)
        sections = [
            Section("Estimates", [f"method: {self.method}.", *unitless], estimates),
            Section("Records", table=counts),
            *(Section(table.title.capitalize(), table=table) for table in others),
            Section("Inputs", [f"{self._sheet.name}, SHA-256 {self._sheet.digest()}"], detail=True),
            versions_section(),
        ]
        return Outline(f"Fit of {self.what}: {self._sheet.name}", [*lead, self._line()], sections, self.warnings)

    def _tables(self) -> list[Table]:
        best = self._ranked[0]
        low, high = best.intervals.T.tolist()
        estimates = {"parameter": best.names, "estimate": best.values().tolist()}
        estimates |= {"standard error": best.standard_errors.tolist(), "95% from": low, "95% to": high}
        forms = [
            {"form": each.form, "AIC": each.aic, "over the best": each.aic - best.aic}
            | {"log-likelihood": each.log_likelihood, "parameters": _toml(self._named(each, each.values()))}
            for each in self._ranked
        ]
        unit = self._extras.get("time_unit")
        return [
            Table("estimates", estimates, {"estimate": f"per {unit}"} if unit else {}),
            Table("records", {"what": list(self.counts), "count": list(self.counts.values())}),
            *[Table.of_rows("forms", forms)] * (len(forms) > 1),
            *self._more_tables,
        ]

    def _charts(self) -> list[Chart]:
        return self._figures()

    def _inputs(self) -> list[Path]:
        return [self._sheet.path] if self._sheet.path else []


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return f'"{value}"' if isinstance(value, str) else figure(value, 7)
