"""Keys that name records in place of numbers, such as `lifetime = { records = "failures.csv" }`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.commands import as_keys, offer_choices
from lpmdp.base.errors import InputError, OptionNeeded
from lpmdp.base.keys import validate_keys
from lpmdp.base.outline import Json
from lpmdp.base.words import figure, listed, quoted
from lpmdp.fitting.distributions import LIFE_RATIO
from lpmdp.fitting.fit import fitter_of
from lpmdp.fitting.fitter import Fitter
from lpmdp.fitting.inspections import WearKeys
from lpmdp.fitting.result import Fit
from lpmdp.fitting.virtual_age import FACTOR
from lpmdp.problems.common.life_risk import Risk
from lpmdp.problems.inputs.amounts import Amounts
from lpmdp.problems.inputs.origin import Origin
from lpmdp.problems.inputs.saved_fits import named_parameters, values_to_use
from lpmdp.problems.inputs.settings import value_at, with_settings
from lpmdp.tables.conversion import Wanted

# The keys that can come from records, with the type of fit for each.
_FIT_BY_KEY = {
    "lifetime": "lifetimes",
    "delay": "lifetimes",
    "wear_rate": "inspections",
    "wear": "inspections",
    "upkeep": "costs",
    "degradation": "degradation",
}
# Each entry of this table is an amount by age, and is fitted like upkeep.
_AGE_MEASURES = "age_measures"
# A lifetime parameter that is given beside the records is held fixed in the fit.
_PARAMETERS = ("shape", "scale", "rate", "mu", "sigma")
# Any of these options shows that the records are of repairs, and not of whole lives.
_REPAIR_OPTIONS = ("improves", "kijima", "serviced", "gaps", "frailty")
# A schedule divides by the factor, so a PM that was fitted to do nothing does next to nothing.
_MIN_FACTOR = 1e-6

# This many significant digits preserve a float exactly.
_ALL_DIGITS = 17

Settings = Json


@dataclass(frozen=True)
class Fitted:
    """The fit behind a key. `also` gives, by dotted name, the other keys that take one of its parameters."""

    key: str
    fit: Fit
    also: Mapping[str, str]
    doubts: list[str]
    kept: Json = field(default_factory=dict)
    """The entries of the key that are not fitted, such as a failure threshold."""
    values: Floats | None = None
    """The parameter values that the model uses, if they come from a saved result and not from this computer's fit."""
    unit_values: Json = field(default_factory=dict)
    """The unit's value of each covariate, where wear was fitted with covariates."""

    @property
    def vector(self) -> Floats:
        """The parameter values that the model uses, in the order of the fit's estimates."""
        return self.fit._ranked[0].values() if self.values is None else self.values

    @property
    def parameters(self) -> Json:
        """The parameter values that the model uses, by name."""
        return named_parameters(self.fit, self.vector)

    @property
    def settings(self) -> Settings:
        return self.settings_at(self.vector)

    def ends(self) -> Iterator[tuple[Settings, Settings]]:
        """Yield the settings at the two ends of each independent direction in which the fit is uncertain."""
        return ((self.settings_at(low), self.settings_at(high)) for low, high in self.fit._ranked[0].ends())

    def settings_at(self, values: Floats) -> Settings:
        """Return the model's keys, by dotted name, for a vector of parameter values."""
        naming = self.fit._naming
        best = self.fit._ranked[0]
        if isinstance(naming, WearKeys) and self.fit.risk_columns:
            values = self._with_rates_of_unit(values, int(naming.moves.sum()))
        if isinstance(naming, WearKeys) and self.key == "wear":
            return {"wear": {"matrix": naming.matrix(values).tolist()}, "grades": naming.levels}
        if isinstance(naming, WearKeys) and self.key.endswith(".wear"):  # a part's wear is the matrix of one period
            return {self.key: naming.matrix(values).tolist()}
        if isinstance(naming, WearKeys):
            return naming.keys(best, values, _ALL_DIGITS) | {self.key: values[: naming.moves.sum()].tolist()}
        if self.kept:
            return {self.key: naming.parameters(best, values) | self.kept}
        parameters = naming.parameters(best, values)
        also = {key: max(parameters[name], _MIN_FACTOR) for key, name in self.also.items()}
        # A delay is fitted as a lifetime is, and has the same keys.
        name = "lifetime" if self.key == "delay" else _kind_of_key(self.key)
        setting = naming.keys(best, values, _ALL_DIGITS)[name]
        if name == "lifetime" and _differs_by_unit(self.fit):
            setting = setting | {"risk": self._risk(values)}
        return {self.key: setting, **also}

    def _risk(self, values: Floats) -> Risk:
        """Return the covariates, exposure and frailties for a vector of parameter values."""
        fit = self.fit
        coefficients = fit._ranked[0].coefficients(values)
        frailties = fit._frailties_at(values) if fit._frailties_at else {}
        return Risk(fit.risk_columns, partial(fit._coding.hazard_ratios, coefficients), coefficients, frailties)

    def _with_rates_of_unit(self, values: Floats, rate_count: int) -> Floats:
        """Multiply the baseline's transition rates, which come first in `values`, by this unit's hazard ratio."""
        columns = {name: [value] for name, value in self.unit_values.items()}
        ratio = self._risk(values).hazard_ratios(columns, lambda _: f"{self.key}.covariates")[0]
        return np.concatenate([ratio * values[:rate_count], values[rate_count:]])


def substitute_fitted_values(keys: Mapping[str, object], named: Json, kind: str, origin: Origin) -> Json:
    """Return `keys` with fitted numbers in place of the `named` ones. Store the fits and their tables in `origin`."""
    units = [keys.get("time_unit"), keys.get("currency")]
    wanted = Wanted(*(unit if isinstance(unit, str) else None for unit in units))
    for key, table in named.items():
        grades = keys.get("grades") if key == "wear" else None
        table = {"order": grades, **table} if grades else dict(table)
        kept = {"threshold": table.pop("threshold")} if key == "degradation" and "threshold" in table else {}
        try:
            if value_at(keys, key) is None:
                raise InputError("a name with a full stop in it cannot take records. Rename it.")
            unit_values = _take_unit_values(key, table)
            fit = origin.once(key, [table, wanted], partial(_fit, key, dict(table), wanted, origin.folder))
            _require_use_of_risk(key, fit, kind, unit_values)
            also, doubts = _dependent_keys(fit, keys, kind)
            origin.fitted[key] = Fitted(key, fit, also, doubts, kept, values_to_use(fit), unit_values)
        except OptionNeeded as error:
            raise InputError(f"{key}: {offer_choices(error, {}, lambda more: f'add {as_keys(more)}')}") from None
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        if isinstance(grades, list | tuple) and [*map(str, grades)] != fit._extras["levels"]:
            raise InputError("grades differs from the order of wear's records. Delete one, or make them the same.")
        origin.sheets[key] = fit._sheet
    return with_settings(keys, {name: value for key in named for name, value in origin.fitted[key].settings.items()})


def _kind_of_key(key: str) -> str:
    """Return the last step of a dotted key. A measure by age counts as upkeep, whatever its name."""
    return "upkeep" if _is_age_measure(key) else key.rpartition(".")[2]


def _is_age_measure(key: str) -> bool:
    return key.split(".")[-2:-1] == [_AGE_MEASURES]


def _differs_by_unit(fit: Fit) -> bool:
    return bool(fit.risk_columns or fit.frailties)


def _take_unit_values(key: str, table: Json) -> Json:
    """Return the values in a wear's `covariates = { COLUMN = value }`, and leave only the columns in `table`."""
    given = table.get("covariates")
    if not isinstance(given, Mapping):
        return {}
    if _FIT_BY_KEY.get(_kind_of_key(key)) != "inspections":
        raise InputError(
            'here covariates is a list of columns, such as ["material"]. A replacement model gives the values of its '
            "unit in its own key covariates."
        )
    table["covariates"] = list(given)
    return dict(given)


def _require_use_of_risk(key: str, fit: Fit, kind: str, unit_values: Json) -> None:
    """Refuse a fit whose covariates, exposure or frailty the model would ignore."""
    if not _differs_by_unit(fit):
        return
    if isinstance(fit._naming, WearKeys):
        if not unit_values:
            example = ", ".join(f"{quoted(column)} = …" for column in fit.risk_columns)
            raise InputError(
                f"the fitted rates depend on {listed(map(quoted, fit.risk_columns))}, so the model needs this unit's "
                f"values. In {key}, write covariates = {{ {example} }} in place of the list."
            )
    elif kind != "replacement":
        raise InputError(
            f"the fitted hazard differs from unit to unit, but a model of the kind {kind} has one lifetime for all "
            "units. Delete covariates, exposure and frailty, and choose alike units with where = { COLUMN = VALUE }. "
            'Or use kind = "replacement", which takes them.'
        )


def _fit(key: str, options: Json, wanted: Wanted, folder: Path) -> Fit:
    """Fit the records that `options` names, in the `wanted` units. A relative path starts from `folder`."""
    fit_type = _FIT_BY_KEY.get(_kind_of_key(key))
    if fit_type is None:
        raise InputError(f"it cannot come from records. Only {listed(_FIT_BY_KEY)} can.")
    records = options.pop("records")
    if "by" in options:
        raise InputError('a model takes one fit. Choose a group in place of by: where = { site = "North" }.')
    if options.keys() & {"time_unit", "period"}:
        raise InputError("the model's own time_unit gives the unit and the period. Delete them here.")
    if fit_type == "lifetimes":
        fixed_parameters = {name: options.pop(name) for name in _PARAMETERS if name in options}
        fix = options.get("fix", {})
        options["fix"] = {**fix, **fixed_parameters} if isinstance(fix, Mapping) else fix
        if options.get("frailty") is False:
            del options["frailty"]
        if options.pop("repairs", any(name in options for name in _REPAIR_OPTIONS)):
            fit_type = "repairs"
            if options.pop("distribution", "weibull") != "weibull":
                raise InputError('records of repairs give a Weibull. Write distribution = "weibull".')
    if _is_age_measure(key):
        fitter: Fitter = validate_keys(Amounts, options | {"measure": key.rpartition(".")[2]}, "fit costs")
    else:
        fitter = fitter_of(fit_type, options)
    fit = fitter.fit(folder / records if isinstance(records, str | Path) else records, wanted)
    if fit.time_unit and not wanted.time:
        header = fit._sheet.column("time").header
        # A header that the user has typed with its unit, or that is only a unit, says what the model's unit is.
        if not header.unit or header.unit not in options.get("time", header.stem):
            have = f"are in {header.unit}" if header.unit else "have dates"
            cure = f'Add time_unit = "{fit.time_unit}", say.'
            raise InputError(f"its records {have}, but the model has no time_unit. {cure}")
    if key == "wear_rate" and "wear_rate" not in fit.keys:
        cure = "Leave moves out, or use the fit as the wear of a part in a components model."
        raise InputError(f"in this kind a level can only rise by one. {cure}")
    return fit


def _dependent_keys(fit: Fit, keys: Mapping[str, object], kind: str) -> tuple[dict[str, str], list[str]]:
    """Return the keys that take the fit's life ratio or improvement factor, and a warning if the model ignores one."""
    if LIFE_RATIO in fit.parameters:
        ratio = figure(fit.parameters[LIFE_RATIO], 4)
        if kind != "renewal":
            return {}, [f"Each life is {ratio} times the one before, but this kind takes every life to be a first one."]
        if keys.get(LIFE_RATIO) is not None:
            return {}, [f"The model's own life_ratio is used, though the records give {ratio}."]
        return {LIFE_RATIO: LIFE_RATIO}, []
    if fit.reading and kind != "inspection":
        return {}, ["The model does not use the fitted misreading. To use it, give it as an inspection's reading."]
    if FACTOR not in fit.parameters:
        return {}, []
    factor = figure(fit.parameters[FACTOR], 4)
    event = fit._extras["improves"]
    is_pm = kind == "imperfect-pm" and event == "pm" and fit._extras["kijima"] == 1
    if value_at(keys, "improvement.cost") is None or value_at(keys, "improvement.factor") is not None:
        cure = " To use it, write improvement = { cost = … }, with the cost of that PM." if is_pm else ""
        return {}, [f"The model does not use the fitted improvement factor of a {event}, {factor}.{cure}"]
    if not is_pm or keys.get("age_reduction", "proportional") != "proportional":
        raise InputError(
            'a PM takes its factor from records only with improves = "pm", Kijima 1 and the proportional '
            "age_reduction, "
            "which are the same model. Fit them so, or give improvement.factor."
        )
    return {"improvement.factor": FACTOR}, []
