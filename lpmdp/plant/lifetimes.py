"""Fit one class's Weibull lifetime, or its power-law process where failures are repaired."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.words import quoted
from lpmdp.fitting.fit import fitter_of
from lpmdp.fitting.life_likelihood import Ages, LifeLikelihood, Observations
from lpmdp.plant.histories import Lives
from lpmdp.plant.register import Register
from lpmdp.plant.risk import Risk
from lpmdp.tables.conversion import Wanted

# A Weibull has two parameters, so it cannot be fitted to fewer failures than this.
_LEAST_FAILURES = 2


@dataclass(frozen=True)
class Repairs:
    """The failures that were repaired: the index of each one's life, and the age at which it happened."""

    life: Ints
    age: Floats


@dataclass(frozen=True)
class FittedLife:
    """A class's failure records, as the columns to write, and their fit. `parameters` is None if there is no fit."""

    records: dict[str, np.ndarray]
    risk: Risk
    is_repaired: bool
    notes: list[str]
    parameters: dict[str, float] | None = None
    coefficients: dict[str, float] = field(default_factory=dict)
    least_hazard_ratio: float = 1.0
    refusal: str | None = None
    """The reason that the fit gave for refusing the records."""

    @property
    def failures(self) -> int:
        return int(self.records["event"].sum())


def fit_life(register: Register, lives: Lives, repairs: Repairs | None) -> FittedLife:
    """Fit the lives of one class. `repairs` is None if a failure ends a life."""
    risk = register.risk.varying_among(lives.asset)
    notes = [
        f"all its assets have the same {quoted(header)}, so its fit leaves out that covariate."
        for header in register.risk.covariates
        if header not in risk.covariates
    ]
    names = np.array([register.names[asset] for asset in lives.asset.tolist()], dtype=object)
    if repairs is None:
        records = {"asset": names, "time": lives.age, "event": lives.failed.astype(int), "entry": lives.entry}
        records |= risk.columns(lives.asset)
    else:
        records = _repair_records(names, lives, repairs, risk)
    life = FittedLife(records, risk, repairs is not None, notes)
    if life.failures < _LEAST_FAILURES or not np.any(lives.entry < lives.age):
        return life
    if repairs is None and not risk.fit_options:
        return replace(life, parameters=_fit_weibull(lives))
    return _fit_records(life)


def _repair_records(names: np.ndarray, lives: Lives, repairs: Repairs, risk: Risk) -> dict[str, np.ndarray]:
    """Return a row for each repair, and one for the end of each life.

    Each life is a unit. The unit in place has its asset's name, by which a fleet finds its frailty.
    """
    number = np.arange(len(names)) - np.searchsorted(lives.asset, lives.asset) + 1
    units = names.copy()
    for index in np.flatnonzero(np.diff(lives.asset, append=-1) == 0).tolist():
        units[index] = f"{names[index]} (life {number[index]})"
    life = np.append(repairs.life, np.arange(len(names)))
    age = np.append(repairs.age, lives.age)
    event = (np.arange(len(life)) < len(repairs.life)).astype(int)
    order = np.lexsort((age, life))
    life = life[order]
    records = {"unit": units[life], "time": age[order], "event": event[order], "entry": lives.entry[life]}
    return records | risk.columns(lives.asset[life])


def _fit_records(life: FittedLife) -> FittedLife:
    """Fit the records exactly as the model will when it is read."""
    options = life.risk.fit_options if life.is_repaired else {"distribution": "weibull", **life.risk.fit_options}
    fitter = fitter_of("repairs" if life.is_repaired else "lifetimes", options)
    try:
        fit = fitter.fit(pd.DataFrame(life.records), Wanted(time="year"))
    except InputError as error:
        return replace(life, refusal=str(error).removeprefix("the data frame: "))
    life = replace(life, parameters=dict(fit.parameters))
    if not life.risk.values:
        return life
    ratios = fit.hazard_ratios({header: life.records[header].tolist() for header in life.risk.values})
    return replace(life, coefficients=dict(fit.coefficients), least_hazard_ratio=float(ratios.min()))


def _fit_weibull(lives: Lives) -> dict[str, float] | None:
    weight = np.ones(len(lives.age))
    exits = Ages.of_first_lives(lives.age, weight)
    entries = Ages.of_first_lives(lives.entry, weight)
    estimates = LifeLikelihood(Observations(exits.where(lives.failed), exits, entries)).fit("weibull", {})
    return dict(zip(estimates.names, estimates.values().tolist(), strict=True)) if estimates else None
