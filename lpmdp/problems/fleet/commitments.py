"""Work that is already decided."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.base.errors import InputError
from lpmdp.base.words import quoted, suggestion
from lpmdp.problems.fleet.classes import Member
from lpmdp.problems.fleet.inventory import Lots
from lpmdp.problems.fleet.keys import Commitment, FleetKeys
from lpmdp.tables.conversion import Quantity
from lpmdp.tables.reading import read_table
from lpmdp.tables.roles import ASSET, Role

_ROLES = (
    replace(ASSET, aliases=(*ASSET.aliases, "id", "name")),
    Role("period", Quantity.NUMBER, aliases=("year",)),
    Role("action", aliases=("treatment", "work")),
)


@dataclass(frozen=True)
class Committed:
    """`place` is where the user wrote it."""

    lot: int
    period: int
    action: str
    place: str


def read_commitments(fleet: FleetKeys, members: Sequence[Member], lots: Lots) -> list[Committed]:
    if not (entries := list(_entries(fleet))):
        return []
    named: dict[str, list[int]] = {}
    for lot, name in enumerate(lots.name):
        named.setdefault(name, []).append(lot)
    found: dict[tuple[int, int], Committed] = {}
    for place, asset, period, action in entries:
        if asset not in named:
            raise InputError(f"{place}: unknown asset {quoted(asset)}. {suggestion(asset, filter(None, named))}")
        for lot in named[asset]:
            if action not in (actions := members[lots.member[lot]].mdp.actions).positions:
                raise InputError(f"{place}: unknown action {quoted(action)}. {suggestion(action, actions.texts)}")
            new = Committed(lot, fleet.period_of(period, f"{place}: the period"), action, place)
            if (old := found.setdefault((lot, new.period), new)).action != action:
                raise InputError(
                    f"{place}: {quoted(asset)} is committed to {quoted(old.action)} then too, in {old.place}. Keep one."
                )
    return list(found.values())


def idle_commitments(commitments: Sequence[Committed], members: Sequence[Member], lots: Lots) -> Iterator[str]:
    for each in commitments:
        mdp, state = members[lots.member[each.lot]].mdp, lots.state[each.lot]
        allowed = mdp.action_of(np.arange(*mdp.first_pair[state : state + 2]))
        if each.period == 1 and mdp.actions.positions[each.action] not in allowed:
            yield (
                f"{each.place}: the asset's state, {quoted(mdp.states.texts[state])}, does not allow "
                f"{quoted(each.action)}, so this commits nothing."
            )


def _entries(fleet: FleetKeys) -> Iterator[tuple[str, str, float, str]]:
    if isinstance(fleet.committed, tuple):
        for number, each in enumerate(fleet.committed, 1):
            if not isinstance(each, Commitment):
                raise InputError(f"committed.{number} should be a table with asset, period and action.")
            yield f"committed.{number}", each.asset, each.period, each.action
        return
    sheet = fleet._origin.sheets["committed"] = read_table(fleet.committed, _ROLES, fleet._origin.folder, "committed")
    places = map(sheet.place, range(len(sheet)))
    yield from zip(places, sheet.labels("asset"), sheet.numbers("period").tolist(), sheet.labels("action"), strict=True)
