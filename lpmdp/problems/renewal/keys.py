"""The keys of a `renewal` model."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from lpmdp.base.arrays import Floats
from lpmdp.base.caching import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.keys import Count, NonNegative, Positive
from lpmdp.problems.common.lifetime import Lifetime
from lpmdp.problems.common.own_measures import Amounts, extended, require_actions
from lpmdp.problems.common.quantities import Duration, Interval
from lpmdp.problems.problem import Problem
from lpmdp.problems.renewal.quasi import SHRINKING_TERMS, QuasiRenewal

_ONLY_FOR = {
    "life": "age",
    "failures_counted": "block",
    "replacement_cost": "lives",
    "replacement_downtime": "lives",
    "max_lives": "lives",
}


class RenewalKeys(Problem):
    kind: Literal["renewal"] = "renewal"
    """The kind of model, whose page has its own keys."""
    policy: Literal["age", "block", "lives"]
    """`age`, `block` or `lives`."""
    lifetime: Lifetime
    """A lifetime: that of the first life."""
    pm_cost: Positive
    """Of one PM."""
    failure_cost: NonNegative
    """Of one failure."""
    life_ratio: Positive = 1.0
    """u, which records of lives can give."""
    life: Count = 1
    """For `age`: the number of the life that every one is like."""
    failures_counted: Annotated[Count, Field(le=1000)] | None = None
    """For `block`: the terms of Q. By default 20 if u < 1, or else all."""
    max_interval: Interval | None = None
    """The longest T. `block` needs it if u > 1."""
    replacement_cost: NonNegative | None = None
    """For `lives`: the price of buying new."""
    max_lives: Annotated[Count, Field(le=200)] = 20
    """For `lives`: the most in one cycle."""
    pm_downtime: Duration = 0.0
    """A duration that counts toward availability, and does not move the clock."""
    repair_downtime: Duration = 0.0
    """The same for a repair."""
    replacement_downtime: Duration = 0.0
    """The same for buying new."""

    default_time_unit: ClassVar[str] = "time unit"
    counts_own_measures: ClassVar[bool] = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_actions(self.measures, ("pm", "buy"), states=False)
        if self.policy == "lives" and self.replacement_cost is None:
            raise InputError("the lives policy needs a replacement_cost, the price of buying new. Add it.")
        if self.policy == "block" and self.life_ratio > 1 and self.max_interval is None:
            raise InputError("with lives that grow, an ever longer block looks ever cheaper. Give a max_interval.")
        last = {"age": self.life, "lives": self.max_lives, "block": 1}[self.policy]
        if abs((last - 1) * np.log10(self.life_ratio)) > 60:
            raise InputError(f"life {last} is too short or long to compute with. Lower life or max_lives.")
        return self

    def doubts(self) -> list[str]:
        unused = [key for key, policy in _ONLY_FOR.items() if key in self.model_fields_set and policy != self.policy]
        return super().doubts() + [f"{key} is not used: only the {_ONLY_FOR[key]} policy heeds it." for key in unused]

    def with_own_measures(self, amounts: Amounts, pms: Floats | float, purchases: Floats | float) -> Amounts:
        return extended(
            self.measures, amounts, lambda _, own: pms * own.of_action("pm") + purchases * own.of_action("buy")
        )

    def scales(self, count: int) -> Floats:
        """The size of each life in turn, against the lifetime's."""
        return self.life_ratio ** (np.arange(count, dtype=float) + (self.life - 1 if self.policy == "age" else 0))

    @property
    def may_run_to_failure(self) -> bool:
        return self.policy != "block" or self.life_ratio == 1

    @property
    def terms(self) -> int | None:
        return self.failures_counted or (SHRINKING_TERMS if self.life_ratio < 1 else None)

    def process(self, rate: float) -> QuasiRenewal:
        if rate not in self._processes:
            self._processes[rate] = QuasiRenewal(self.lifetime.life, self.life_ratio, self.terms, rate)
        return self._processes[rate]

    @cached_property
    def _processes(self) -> dict[float, QuasiRenewal]:
        return {}
