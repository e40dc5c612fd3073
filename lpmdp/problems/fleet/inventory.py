"""A class's assets from an inventory, which may hold other classes too, and a count on each row."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lpmdp.base.commands import as_keys
from lpmdp.base.errors import InputError, OptionNeeded
from lpmdp.base.words import listed, quoted, suggestion
from lpmdp.mdp.labels import Labels
from lpmdp.problems.fleet.keys import AssetClass, FleetKeys
from lpmdp.tables.column import Column
from lpmdp.tables.headers import letters
from lpmdp.tables.reading import read_table
from lpmdp.tables.roles import ASSET, CLASS, COUNT, Role
from lpmdp.tables.sheet import Sheet

_STATE = Role("state", aliases=("level", "condition", "grade", "rating", "age"))


@dataclass(frozen=True)
class Lot:
    """One row of an inventory."""

    name: str | None
    count: int


def read_inventory(fleet: FleetKeys, keys: AssetClass) -> Sheet:
    """The rows of this class."""
    names, named = {each.name.casefold() for each in fleet.classes}, keys.columns

    def names_classes(column: Column) -> bool:
        return any(text.casefold() in names for text in column.sample)

    roles = [
        replace(ASSET, required=False, aliases=(*ASSET.aliases, "id", "name")).named(named.asset),
        _STATE.named(named.state),
        replace(CLASS, aliases=(*CLASS.aliases, "type", "group", "model"), suits=names_classes).named(named.class_),
        COUNT.named(named.count),
    ]
    try:
        read = partial(
            read_table, keys.inventory, roles, fleet._origin.folder, "inventory", ignore=named.ignore, of_records=True
        )
        sheet = fleet._origin.once(f"inventory {keys.inventory}", [keys.inventory, named, sorted(names)], read)
        if "count" not in sheet and "asset" not in sheet:
            sheet = sheet.with_roles(ASSET)
    except OptionNeeded as error:
        cures = (f"{reading}: columns = {{ {as_keys(options)} }}" for reading, options in error.choices.items())
        raise InputError(f"{error.fault} In the model file, {'; '.join(cures)}.") from None
    sharing = [each.name for each in fleet.classes if each.inventory is keys.inventory or _same_path(each, keys)]
    return _own_rows(sheet, keys.name, sharing)


def _same_path(one: AssetClass, other: AssetClass) -> bool:
    return not hasattr(one.inventory, "itertuples") and str(one.inventory) == str(other.inventory)


def _own_rows(sheet: Sheet, name: str, sharing: list[str]) -> Sheet:
    classes = sheet.labels("class", sharing) if "class" in sheet else []
    folded = {own.casefold(): own for own in sharing}
    classes = [text if text in sharing else folded.get(text.casefold(), text) for text in classes]
    if not set(classes) & set(sharing) and (not classes or len(sharing) == 1):
        if len(sharing) > 1:
            doubt = f"the classes {listed(map(quoted, sharing))} each have all of its assets"
            return sheet.noting(f'{sheet.name}: {doubt}. To share them out, add a column "class".')
        if len(set(classes)) > 1:
            fault = f"{sheet.name}: {sheet.column('class')} holds {listed(map(quoted, dict.fromkeys(classes)))}."
            cure = f"If every row is of this class, write columns = {{ ignore = [{sheet.column('class')}] }}."
            raise InputError(f"{fault} Give the class one of those names. {cure}")
        return sheet.not_using("class")
    if name not in classes:
        raise InputError(f"{sheet.name}: no row is of this class. {suggestion(name, dict.fromkeys(classes))}")
    own = np.array(classes)
    strangers = ~np.isin(own, sharing)
    for text in dict.fromkeys(own[strangers].tolist()):
        if meant := next((each for each in sharing if letters(each) == letters(text)), None):
            raise sheet.fault(classes.index(text), f"unknown class {quoted(text)}. Did you mean {quoted(meant)}?")
    sheet = sheet.without(
        strangers, f"of a class that the fleet does not have, such as {quoted(own[strangers.argmax()])}"
    )
    return sheet.without(own[~strangers] != name, "of another class", warn=False)


def lots_by_state(sheet: Sheet, states: Labels, by_age: bool) -> list[list[Lot]]:
    lots: list[list[Lot]] = [[] for _ in states.texts]
    assets: list[str | None] = [*sheet.labels("asset")] if "asset" in sheet else [None] * len(sheet)
    counts = sheet.counts().astype(int).tolist()
    seen: dict[tuple[str, str | bool], int] = {}
    for row, (asset, state, count) in enumerate(zip(assets, sheet.labels("state", states.texts), counts, strict=True)):
        # A name with a count is that of a group, whose assets may be in several states.
        if asset is not None and seen.setdefault(key := (asset, "count" in sheet and state), row) != row:
            raise sheet.fault([seen[key], row], f"the asset {quoted(asset)} is listed twice. Keep one row.")
        if state not in states.positions:
            ages = f"Give its age in whole periods, from 1 for a new one, up to max_age, {len(lots)}, for any older."
            cure = ages if by_age else suggestion(state, states.texts)
            raise sheet.fault(row, f"unknown state {quoted(state)}. {cure}")
        lots[states.positions[state]].append(Lot(asset, count))
    if not sum(counts):
        raise InputError(f"{sheet.name}: its counts add up to 0. Give the class some assets, or delete it.")
    return lots
