"""Keys that name records in place of numbers, such as `lifetime = { records = "failures.csv" }`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lpmdp.base.errors import InputError
from lpmdp.base.words import listed
from lpmdp.fitting.fit import fit
from lpmdp.fitting.inspections import period_matrix
from lpmdp.fitting.result import Fit
from lpmdp.problems.reading import Origin
from lpmdp.problems.settings import with_settings

_FITS = {"lifetime": "lifetimes", "wear_rate": "inspections", "wear": "inspections", "upkeep": "costs"}
_PARAMETERS = ("shape", "scale", "rate", "mu", "sigma")


@dataclass(frozen=True)
class Fitted:
    """A part's `wear` is the matrix of one period. Any other key takes what the fit gives."""

    key: str
    fit: Fit

    @property
    def value(self) -> Any:
        return self._converted(self.fit._value)

    def ends(self) -> Iterator[tuple[Any, Any]]:
        return ((self._converted(low), self._converted(high)) for low, high in self.fit._ends())

    def _converted(self, value: Any) -> Any:
        return period_matrix(np.array(value), 1.0).tolist() if self.key.endswith(".wear") else value


def with_fitted_values(keys: Mapping[str, Any], named: Mapping[str, Any], origin: Origin) -> dict[str, Any]:
    """The keys, with numbers in place of the `named` ones. The fits and their tables are kept in the origin."""
    for key, table in named.items():
        try:
            origin.fitted[key] = Fitted(key, _fit(key, dict(table), keys.get("time_unit"), origin.folder))
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        origin.sheets[key] = origin.fitted[key].fit._sheet
    return with_settings(keys, {key: origin.fitted[key].value for key in named})


def _fit(key: str, options: dict[str, Any], time_unit: str | None, folder: Path) -> Fit:
    if (what := _FITS.get(key.rpartition(".")[2])) is None:
        raise InputError(f"it cannot come from records. Only {listed(_FITS)} can.")
    records = options.pop("records")
    if what == "lifetimes":
        options["fix"] = {name: options.pop(name) for name in _PARAMETERS if name in options}
        if options.pop("repairs", False):
            what = "repairs"
            if options.pop("distribution", "weibull") != "weibull":
                raise InputError('records of repairs give a Weibull. Write distribution = "weibull".')
    elif what == "inspections":
        if options.keys() & {"time_unit", "period"}:
            raise InputError("the model's own time_unit gives the unit and the period. Delete them here.")
        options["time_unit"] = time_unit
    found = fit(what, folder / records if isinstance(records, str | Path) else records, **options)
    if found._extras.get("time_unit") and not time_unit:
        raise InputError('its records have dates, but the model has no time_unit. Add time_unit = "year", say.')
    return found
