"""The keys of a `fleet` model."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from lpmdp.base.errors import InputError
from lpmdp.base.keys import Count, Headers, Keys, Label, NonNegative, Share, Whole
from lpmdp.base.words import quoted, suggestion
from lpmdp.problems.problem import Problem


class InventoryColumns(Keys):
    asset: str | None = None
    """The header of the assets' names."""
    state: str | None = None
    """The header of their states."""
    class_: str | None = Field(default=None, alias="class")
    """The header of their classes, by which each class takes its own rows."""
    count: str | None = None
    """The header of how many assets each row stands for."""
    ignore: Headers = ()
    """Headers that have no role."""


class AssetClass(Keys):
    name: Label
    """What results and an inventory call the class."""
    model: Any
    """A `table`, `replacement` or `components` model, as a path or a bundled name. The fleet's objective replaces its
    own, and its rules hold."""
    counts: dict[Label, Whole] | None = None
    """Whole numbers of assets by state."""
    inventory: Any = None
    """In place of `counts`: a table with a row for each asset."""
    columns: InventoryColumns = Field(default_factory=InventoryColumns)
    """The inventory's own headers."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("counts", "inventory")
        if self.counts is not None and not sum(self.counts.values()):
            raise InputError("its counts add up to 0. Give it some assets, or delete the class.")
        return self


class Target(Keys):
    of: Label | None = Field(default=None, alias="class")
    """The class that it is for. By default, all."""
    states: Annotated[tuple[Label, ...], Field(min_length=1)]
    """The states that it counts."""
    max_share: Share | None = None
    """The most of those assets that may start a period in those states."""
    min_share: Share | None = None
    """The least that must."""
    from_period: Count = 1
    """The first period in which it holds."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("max_share", "min_share")
        return self


class FleetKeys(Problem):
    kind: Literal["fleet"] = "fleet"
    """The kind of model, whose page has its own keys."""
    periods: Annotated[Count, Field(le=1000)]
    """How many the plan has, up to 1,000."""
    budget: NonNegative | tuple[NonNegative, ...] | None = None
    """The most `spend` in each period: one number, or a list."""
    classes: Annotated[tuple[AssetClass, ...], Field(min_length=1)]
    """A table for each class."""
    targets: tuple[Target, ...] = ()
    """A table for each target."""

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
