"""The keys of a `fleet` model."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from lpmdp.base.errors import InputError
from lpmdp.base.keys import Count, Headers, Keys, Label, NonNegative, Share, Whole
from lpmdp.base.words import quoted, suggestion
from lpmdp.problems.problem import Problem


class InventoryColumns(Keys):
    asset: str | None = None
    state: str | None = None
    class_: str | None = Field(default=None, alias="class")
    count: str | None = None
    ignore: Headers = ()


class AssetClass(Keys):
    name: Label
    model: Any
    counts: dict[Label, Whole] | None = None
    inventory: Any = None
    columns: InventoryColumns = Field(default_factory=InventoryColumns)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("counts", "inventory")
        if self.counts is not None and not sum(self.counts.values()):
            raise InputError("its counts add up to 0. Give it some assets, or delete the class.")
        return self


class Target(Keys):
    of: Label | None = Field(default=None, alias="class")
    states: Annotated[tuple[Label, ...], Field(min_length=1)]
    max_share: Share | None = None
    min_share: Share | None = None
    from_period: Count = 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("max_share", "min_share")
        return self


class FleetKeys(Problem):
    kind: Literal["fleet"] = "fleet"
    periods: Count
    budget: NonNegative | tuple[NonNegative, ...] | None = None
    classes: Annotated[tuple[AssetClass, ...], Field(min_length=1)]
    targets: tuple[Target, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.objective.average or self.objective.horizon or self.objective.start is not None:
            raise InputError(
                "a fleet runs for its periods from its own counts, and values what is left at a discount. "
                "Keep only interest, discount_rate or discount_factor in [objective]."
            )
        if isinstance(self.budget, tuple) and len(self.budget) != self.periods:
            raise InputError(
                f"budget has {len(self.budget)} entries. Give one number, or {self.periods}, one a period."
            )
        names = [each.name for each in self.classes]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise InputError(f"two classes are named {quoted(twice)}. Rename one.")
        for number, target in enumerate(self.targets, 1):
            if target.of is not None and target.of not in names:
                raise InputError(f"targets.{number}: unknown class {quoted(target.of)}. {suggestion(target.of, names)}")
            if target.from_period > self.periods:
                raise InputError(f"targets.{number}.from_period is past the last period, {self.periods}. Lower it.")
        return self

    @property
    def budgets(self) -> list[float | None]:
        return list(self.budget) if isinstance(self.budget, tuple) else [self.budget] * self.periods
