"""The likelihood of a life distribution, from the ages at which units failed, left observation and entered it:

    log L = Σ_failures log h(t) − Σ_exits H(t) + Σ_entries H(t)

h is the hazard and H its integral. Censoring, late entry and minimal repair are all of this form.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.words import quoted, suggestion
from lpmdp.fitting.likelihood import FLAT, Estimates, condensed, maximum

_MOST_TIMES = 4096


@dataclass(frozen=True)
class Family:
    """`start` makes a first guess from a typical life."""

    names: tuple[str, ...]
    log_hazard: Callable[..., Floats]
    cumulative_hazard: Callable[..., Floats]
    start: Callable[[float], tuple[float, ...]]


def _gamma_total(t: Floats, shape: float, scale: float) -> Floats:
    return -np.log(special.gammaincc(shape, t / scale))


def _gamma_log_hazard(t: Floats, shape: float, scale: float) -> Floats:
    return shape * np.log(t / scale) - np.log(t) - t / scale - special.gammaln(shape) + _gamma_total(t, shape, scale)


def _lognormal_total(t: Floats, mu: float, sigma: float) -> Floats:
    return -special.log_ndtr((mu - np.log(t)) / sigma)


def _lognormal_log_hazard(t: Floats, mu: float, sigma: float) -> Floats:
    log_density = -(((np.log(t) - mu) / sigma) ** 2) / 2 - np.log(t * sigma * np.sqrt(2 * np.pi))
    return log_density + _lognormal_total(t, mu, sigma)


FAMILIES = {
    "weibull": Family(
        ("shape", "scale"),
        lambda t, shape, scale: np.log(shape / t) + shape * np.log(t / scale),
        lambda t, shape, scale: (t / scale) ** shape,
        lambda life: (1.0, life),
    ),
    "gamma": Family(("shape", "scale"), _gamma_log_hazard, _gamma_total, lambda life: (1.0, life)),
    "lognormal": Family(("mu", "sigma"), _lognormal_log_hazard, _lognormal_total, lambda life: (np.log(life), 1.0)),
    "exponential": Family(
        ("scale",), lambda t, scale: np.full(len(t), -np.log(scale)), lambda t, scale: t / scale, lambda life: (life,)
    ),
    "gompertz": Family(
        ("shape", "rate"),
        lambda t, shape, rate: np.log(shape * rate) + rate * t,
        lambda t, shape, rate: shape * np.expm1(rate * t),
        lambda life: (1.0, 0.5 / life),
    ),
}


class Ages:
    def __init__(self, failures: Floats, exits: Floats, entries: Floats) -> None:
        self._every = [times[times > 0] for times in (failures, exits, entries)]
        self._few = [condensed(times, np.zeros(len(times), dtype=int), 1, _MOST_TIMES) for times in self._every]
        self._typical = max(float(exits.sum() - entries.sum()) / len(failures), float(exits.max()) / 20)

    def fitted(self, form: str, fixed: Mapping[str, float]) -> Estimates | None:
        """None if the likelihood has no maximum."""
        family = FAMILIES[form]
        logged = np.array([name != "mu" for name in family.names])
        for name, value in fixed.items():
            if name not in family.names:
                raise InputError(f"the {form} distribution has no {quoted(name)}. {suggestion(name, family.names)}")
            if name != "mu" and value <= 0:
                raise InputError(f"{name} is held at {value:g}. It must be above 0.")
        given = np.array(
            list((dict(zip(family.names, family.start(self._typical), strict=True)) | dict(fixed)).values())
        )
        free = np.array([name not in fixed for name in family.names])

        def terms(point: Floats, failures: Floats, exits: Floats, entries: Floats) -> list[Floats]:
            values, total = np.where(logged, np.exp(point), point), family.cumulative_hazard
            return [family.log_hazard(failures, *values), -total(exits, *values), total(entries, *values)]

        def log_likelihood(point: Floats) -> float:
            parts = terms(point, *(times for times, _ in self._few))
            return float(sum(np.sum(weights * part) for (_, weights), part in zip(self._few, parts, strict=True)))

        point, covariance = maximum(log_likelihood, np.log(given, where=logged, out=given.copy()), free)
        with np.errstate(all="ignore"):
            total = float(sum(part.sum() for part in terms(point, *self._every)))
        if not (
            np.isfinite(total)
            and covariance.diagonal().max() < FLAT**2
            and self._is_peak(log_likelihood, point, covariance)
        ):
            return None
        # A parameter that is held comes back as it was given, and not through its logarithm.
        return Estimates(
            form, family.names, np.where(free, point, given), covariance, logged & free, total, int(free.sum())
        )

    @staticmethod
    def _is_peak(log_likelihood: Callable[[Floats], float], point: Floats, covariance: Floats) -> bool:
        """Whether a tenth of a standard error lowers the likelihood, whichever way it is taken."""
        variances, axes = np.linalg.eigh(covariance)
        steps = (0.1 * np.sqrt(variances.clip(min=0)) * axes).T[variances > 0]
        with np.errstate(all="ignore"):
            return all(
                log_likelihood(point + side * step) < log_likelihood(point) for step in steps for side in (-1, 1)
            )
