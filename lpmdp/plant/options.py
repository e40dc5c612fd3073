"""What the user says of the two tables: which column is which, and what each type of order means."""

from dataclasses import replace
from enum import IntEnum
from typing import Self

from pydantic import model_validator

from lpmdp.base.errors import InputError
from lpmdp.base.keys import Day, Headers, Keys, Names
from lpmdp.base.words import quoted
from lpmdp.tables.conversion import Quantity
from lpmdp.tables.roles import ASSET, CLASS, INSTALLED, Role

_DATE = Role(
    "date",
    aliases=(
        *("finish date", "finished", "actual finish", "completion date", "completed", "date completed", "order date"),
        "closed date",
    ),
)
_TYPE = Role("type", aliases=("order type", "work type", "wo type", "job type", "maintenance type", "work order type"))
COST = Role("cost", Quantity.MONEY, aliases=("costs", "total cost", "actual cost"))


class Work(IntEnum):
    """What an order does, by the name of the option that lists its types. On one day they are taken in this order."""

    FAILED = 0
    REPLACED = 1
    REPAIRED = 2
    SERVICED = 3
    SKIP = 4

    @property
    def option(self) -> str:
        return self.name.lower()


class PlantOptions(Keys):
    asset: str | None = None
    order_asset: str | None = None
    class_: str | None = None
    installed: str | None = None
    date: str | None = None
    type: str | None = None
    cost: Names = ()
    failed: Names = ()
    replaced: Names = ()
    repaired: Names = ()
    serviced: Names = ()
    skip: Names = ()
    since: Day | None = None
    until: Day | None = None
    date_format: str | None = None
    ignore: Headers = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        for names in ([name for work in Work for name in dict.fromkeys(self.types(work))], list(self.cost)):
            if twice := next((name for name in names if names.count(name) > 1), None):
                raise InputError(f"{quoted(twice)} is named twice. Name it once.")
        return self

    def types(self, work: Work) -> tuple[str, ...]:
        return getattr(self, work.option)

    @property
    def register_roles(self) -> list[Role]:
        return [
            ASSET.named(self.asset),
            replace(CLASS, hints=("class", "type")).named(self.class_),
            INSTALLED.named(self.installed),
        ]

    @property
    def cost_roles(self) -> list[Role]:
        if len(self.cost) < 2:
            return [COST.named(next(iter(self.cost), None))]
        return [Role(f"cost {number}", Quantity.MONEY, header=header) for number, header in enumerate(self.cost, 1)]

    @property
    def order_roles(self) -> list[Role]:
        asset = replace(ASSET, name="order_asset", meaning="asset", aliases=("asset", *ASSET.aliases))
        return [
            asset.named(self.order_asset or self.asset),
            _DATE.named(self.date),
            _TYPE.named(self.type),
            *self.cost_roles,
        ]
