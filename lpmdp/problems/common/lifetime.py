"""The `lifetime` key: a named distribution, or any frozen SciPy one."""

import math
from typing import Any, Literal, Self

from pydantic import ModelWrapValidatorHandler, PrivateAttr, model_validator

from lpmdp.base.caching import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.keys import Keys, Positive, Real
from lpmdp.problems.common.closed_forms import ClosedForm
from lpmdp.problems.common.life import Life
from lpmdp.problems.common.quantities import Interval, PositiveRate

_FORMS = {
    "weibull": [{"shape", "scale"}, {"shape", "rate"}],
    "gamma": [{"shape", "scale"}],
    "lognormal": [{"mu", "sigma"}],
    "exponential": [{"scale"}],
    "gompertz": [{"shape", "rate"}],
}


class Lifetime(Keys):
    distribution: Literal["weibull", "gamma", "lognormal", "exponential", "gompertz"]
    """`weibull`, `gamma`, `lognormal`, `exponential` or `gompertz`."""
    shape: Positive | None = None
    """Of a Weibull, a gamma or a Gompertz."""
    scale: Interval | None = None
    """Of a Weibull, a gamma or an exponential: a duration."""
    rate: PositiveRate | None = None
    """Of a Gompertz, whose hazard is shape·rate·e^(rate·t); or of a Weibull, for R(t) = exp(−rate·t^shape)."""
    mu: Real | None = None
    """Of a lognormal: the mean of the life's logarithm."""
    sigma: Positive | None = None
    """Of a lognormal: that logarithm's standard deviation."""

    _frozen: object = PrivateAttr(default=None)

    @model_validator(mode="wrap")
    @classmethod
    def _read(cls, given: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if hasattr(given, "logsf"):
            if not hasattr(given, "logpdf") or not hasattr(given, "args") or not given.support()[0] >= 0:
                raise InputError("it must be a frozen, continuous SciPy distribution of times that are 0 or more.")
            lifetime = cls.model_construct(distribution=given.dist.name)
            lifetime._frozen = given
            return lifetime
        lifetime = validate(given)
        keys = {key for key in ("shape", "scale", "rate", "mu", "sigma") if getattr(lifetime, key) is not None}
        if lifetime._frozen is None and keys not in (forms := _FORMS[lifetime.distribution]):
            wanted = ", or ".join(" and ".join(sorted(form)) for form in forms)
            raise InputError(f"the {lifetime.distribution} distribution takes {wanted}. Give just those.")
        if (
            lifetime.distribution == "weibull"
            and "rate" in keys
            and isinstance(given, dict)
            and isinstance(given["rate"], str)
        ):
            raise InputError(
                "a Weibull rate multiplies time to a power, so it takes no unit. Give a number, or a scale."
            )
        return lifetime

    @cached_property
    def life(self) -> Life:
        try:
            if self._frozen:
                return Life(self._frozen)
            return Life(named := self._distribution(), ClosedForm.of(named))
        except OverflowError:
            raise InputError("lifetime: its scale is too large or small to compute with. Check its keys.") from None

    def _distribution(self) -> object:
        from scipy import stats

        shape, rate = self.shape or 1.0, self.rate or 1.0
        match self.distribution:
            case "weibull":
                return stats.weibull_min(shape, scale=self.scale or rate ** (-1 / shape))
            case "gamma":
                return stats.gamma(shape, scale=self.scale)
            case "lognormal":
                return stats.lognorm(self.sigma, scale=math.exp(self.mu or 0.0))
            case "exponential":
                return stats.expon(scale=self.scale)
            case "gompertz":
                return stats.gompertz(shape, scale=1 / rate)
