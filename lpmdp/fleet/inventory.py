"""Read a fleet's assets, from the counts in its model file and from its inventories."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.commands import as_keys
from lpmdp.base.errors import InputError, OptionNeeded
from lpmdp.base.words import counted, listed, quoted, suggestion
from lpmdp.fleet.classes import Member, VariedClass
from lpmdp.fleet.keys import AssetClass, FleetKeys, InventoryColumns
from lpmdp.fleet.variants import column_roles, read_variants
from lpmdp.mdp.pairs import by_state
from lpmdp.tables.column import Column
from lpmdp.tables.conversion import Quantity
from lpmdp.tables.headers import letters
from lpmdp.tables.reading import read_table
from lpmdp.tables.roles import ASSET, CLASS, COUNT, Role, holds_numbers
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import Source

_STATE = Role("state", aliases=("level", "condition", "grade", "rating", "age"))
_GRADE_HEADER = re.compile(r"cond|rating|grade|score|health|wear|\b(state|level|index|rank|pci|bci|ci)\b")
_SIZE = Role("size", Quantity.NUMBER, required=False, hints=("area", "length", "capacity"), suits=holds_numbers)
_IMPORTANCE = Role("importance", Quantity.NUMBER, required=False, hints=("criticality",), suits=holds_numbers)
# Larger counts could not be added up exactly in floating point.
_MAX_COUNT = 10**12


@dataclass(frozen=True, eq=False)
class Lots:
    """The fleet's assets, as lots of identical ones. A lot is one row of an inventory, or one state of `counts`."""

    member: Ints
    """The index of the lot's member, which is its class unless the class has several."""
    state: Ints
    """The index of its state in that class's own MDP."""
    count: Ints
    size: Floats
    importance: Floats
    name: np.ndarray
    """Its name in the inventory, or None."""
    variant: Ints
    """Which of its member's variants it is."""

    def __len__(self) -> int:
        return len(self.count)

    def take(self, rows: Ints) -> "Lots":
        return Lots(**{column.name: getattr(self, column.name)[rows] for column in fields(self)})

    @classmethod
    def concatenate(cls, parts: Sequence["Lots"]) -> "Lots":
        """Join several tables of lots, leaving out the lots that have no assets."""
        columns = {}
        for column in fields(cls):
            columns[column.name] = np.concatenate([getattr(part, column.name)[part.count > 0] for part in parts])
        return cls(**columns)


Classes = Sequence[Member | VariedClass]


def read_lots(fleet: FleetKeys, classes: Classes) -> tuple[list[Member], Lots]:
    """Read each class's assets from its counts, from its own inventory, or else from the fleet's inventory.

    Return the members, in the order of their classes, and the lots.
    """
    # The members of a varied class are added after the classes as its rows are read, and are put in order at the end.
    members = list(classes)
    parts = []
    sharing = []
    for number, (keys, member) in enumerate(zip(fleet.classes, classes, strict=True)):
        try:
            if keys.counts is not None:
                assert isinstance(member, Member)
                parts.append(_lots_from_counts(keys.counts, member, number))
            elif keys.inventory is not None:
                sheet = _select_class_rows(_read_inventory(fleet, keys.inventory, keys.columns, [member]), fleet, keys)
                lots, sheet = _lots_from_sheet(fleet, sheet, np.full(len(sheet), number), members)
                fleet._origin.sheets[f"{keys.name}.inventory"] = sheet
                parts.append(lots)
            else:
                sharing.append(number)
        except InputError as error:
            raise InputError(f"class {quoted(keys.name)}: {error}") from None
    if sharing:
        sheet = _read_inventory(fleet, fleet.inventory, fleet.columns, [classes[number] for number in sharing])
        sheet, class_of_row = _assign_classes(sheet, classes, sharing)
        lots, sheet = _lots_from_sheet(fleet, sheet, class_of_row, members)
        fleet._origin.sheets["inventory"] = sheet
        parts.append(lots)
    return _in_order_of_class(members, Lots.concatenate(parts))


def _in_order_of_class(members: Classes, lots: Lots) -> tuple[list[Member], Lots]:
    """Put the members of each varied class in that class's place, and renumber the lots to match."""
    names = list(dict.fromkeys(member.name for member in members))
    built = {index: member for index, member in enumerate(members) if isinstance(member, Member)}
    order = sorted(built, key=lambda index: names.index(built[index].name))
    new_index = np.zeros(len(members), dtype=int)
    new_index[order] = np.arange(len(order))
    return [built[index] for index in order], replace(lots, member=new_index[lots.member])


def _lots_from_counts(counts: Mapping[str, int], member: Member, class_index: int) -> Lots:
    """Make one unnamed lot for each state of the class. In a continuous-time class, a number is read as an age."""
    by_label: Counter[str] = Counter()
    for text, count in counts.items():
        if count > _MAX_COUNT:
            raise InputError(f"counts.{text} is too large. Give a number of assets up to {_MAX_COUNT:,}.")
        if member.at_age and re.fullmatch(r"\d+\.?\d*", text):
            by_label[member.at_age(float(text))] += count
        else:
            by_label[text] += count
    state_count = member.mdp.state_count
    return Lots(
        member=np.full(state_count, class_index),
        state=np.arange(state_count),
        count=by_state(by_label, member.mdp.states, "counts").astype(int),
        size=np.ones(state_count),
        importance=np.ones(state_count),
        name=np.full(state_count, None),
        variant=np.zeros(state_count, dtype=int),
    )


def _read_inventory(fleet: FleetKeys, source: Source, named: InventoryColumns, classes: Classes) -> Sheet:
    """Read an inventory, and find the role of each column. `named` has the headers that the user has given."""
    names = {asset_class.name.casefold() for asset_class in fleet.classes}

    def names_classes(column: Column) -> bool:
        return any(text.casefold() in names for text in column.sample)

    roles = [
        replace(ASSET, required=False, aliases=(*ASSET.aliases, "id", "name")).named(named.asset),
        _STATE.named(named.state),
        replace(CLASS, aliases=(*CLASS.aliases, "type", "group", "model"), suits=names_classes).named(named.class_),
        COUNT.named(named.count),
        _SIZE.named(named.size),
        _IMPORTANCE.named(named.importance),
    ]
    varied = [asset_class for asset_class in classes if isinstance(asset_class, VariedClass)]
    roles += column_roles(varied, roles)
    try:
        read = partial(
            read_table, source, roles, fleet._origin.folder, "inventory", ignore=named.ignore, of_records=True
        )
        sheet = fleet._origin.once(
            f"inventory {source}", [source, named, sorted(names), [role.name for role in roles]], read
        )
        for role in ("count", "size", "importance"):
            if role in sheet and not getattr(named, role) and np.isnan(sheet.column(role).values).all():
                sheet = _drop_role(sheet, role, "holds no numbers")
        return sheet if "count" in sheet or "asset" in sheet else sheet.with_roles(ASSET)
    except OptionNeeded as error:
        cures = (f"{reading}: columns = {{ {as_keys(options)} }}" for reading, options in error.choices.items())
        raise InputError(f"{error.fault} In the model file, {'; '.join(cures)}.") from None


def _drop_role(sheet: Sheet, role: str, why: str) -> Sheet:
    return sheet.not_using(role).noting(f"{sheet.name}: the column {sheet.column(role)} {why}, and was not used.")


def _classes_of(sheet: Sheet, names: Sequence[str]) -> list[str]:
    """Return each row's class, spelled as in `names` if it differs from one of them only in case."""
    folded = {name.casefold(): name for name in names}
    return [text if text in names else folded.get(text.casefold(), text) for text in sheet.labels("class", names)]


def _assign_classes(sheet: Sheet, members: Classes, sharing: list[int]) -> tuple[Sheet, Ints]:
    """Return the fleet's inventory with any warnings, and each row's class, among the classes in `sharing`."""
    numbers = {members[number].name: number for number in sharing}
    if "class" not in sheet and len(sharing) > 1:
        raise InputError(
            f'{sheet.name}: there is no column "class" to share its assets among {listed(map(quoted, numbers))}. Add '
            f'one, or name yours: columns = {{ class = "COLUMN" }}.'
        )
    classes = _classes_of(sheet, list(numbers)) if "class" in sheet else [*numbers] * len(sheet)
    unknown = next((name for name in classes if name not in numbers), None)
    if unknown:
        raise sheet.fault(classes.index(unknown), f"unknown class {quoted(unknown)}. {suggestion(unknown, numbers)}")
    empty = [f"{sheet.name}: no row is of the class {quoted(name)}." for name in numbers if name not in classes]
    return sheet.noting(*empty), np.array([numbers[name] for name in classes])


def _share_inventory(one: AssetClass, other: AssetClass) -> bool:
    return one.inventory is other.inventory or (
        not hasattr(one.inventory, "itertuples") and str(one.inventory) == str(other.inventory)
    )


def _select_class_rows(sheet: Sheet, fleet: FleetKeys, keys: AssetClass) -> Sheet:
    """Keep the rows of one class in that class's own inventory, which may hold other classes too."""
    names = [asset_class.name for asset_class in fleet.classes]
    sharing = [asset_class.name for asset_class in fleet.classes if _share_inventory(asset_class, keys)]
    if "class" in sheet and not set(_classes_of(sheet.only(~sheet.blank("class")), names)) & set(names):
        sheet = _drop_role(sheet, "class", "names no class of this fleet")
    if "class" not in sheet:
        if len(sharing) <= 1:
            return sheet
        return sheet.noting(
            f"{sheet.name}: the classes {listed(map(quoted, sharing))} each have all of its assets. To share them "
            'out, add a column "class".'
        )

    classes = _classes_of(sheet, names)
    if keys.name not in classes:
        raise InputError(f"{sheet.name}: no row is of this class. {suggestion(keys.name, dict.fromkeys(classes))}")
    class_of_row = np.array(classes)
    is_unknown = ~np.isin(class_of_row, sharing)
    for text in dict.fromkeys(class_of_row[is_unknown].tolist()):
        for name in sharing:
            if letters(name) == letters(text):
                raise sheet.fault(classes.index(text), f"unknown class {quoted(text)}. Did you mean {quoted(name)}?")
    example = quoted(class_of_row[is_unknown.argmax()])
    sheet = sheet.without(is_unknown, f"of a class that the fleet does not have, such as {example}")
    return sheet.without(class_of_row[~is_unknown] != keys.name, "of another class", warn=False)


def _lots_from_sheet(
    fleet: FleetKeys, sheet: Sheet, class_of_row: Ints, members: list[Member | VariedClass]
) -> tuple[Lots, Sheet]:
    """Make a lot of each row. Return the lots, and the sheet with any warnings added.

    The members that the rows of a varied class need are appended to `members`.
    """
    counts = sheet.counts()
    if "count" in sheet:
        sheet.require(counts <= _MAX_COUNT, "count", f"Give a number of assets up to {_MAX_COUNT:,}.")
    count = counts.astype(int)
    if not count.sum():
        raise InputError(f"{sheet.name}: its counts add up to 0. Give it some assets.")
    size = sheet.numbers("size") if "size" in sheet else np.ones(len(sheet))
    importance = sheet.numbers("importance") if "importance" in sheet else np.ones(len(sheet))
    if "size" in sheet:
        sheet.require(size > 0, "size", "A size must be above 0.")
    if "importance" in sheet:
        sheet.require(importance >= 0, "importance", "An importance must be 0 or more.")

    state = np.zeros(len(sheet), dtype=int)
    member_of_row = class_of_row.copy()
    variant = np.zeros(len(sheet), dtype=int)
    for number in np.unique(class_of_row).tolist():
        asset_class = members[number]
        if isinstance(asset_class, VariedClass):
            in_class = class_of_row == number
            variants = read_variants(fleet, asset_class, sheet.only(in_class))
            member_of_row[in_class] = len(members) + variants.member
            variant[in_class] = variants.variant
            members += variants.members
            sheet = sheet.noting(*variants.notes)

    clipped_rows = 0
    for number in np.unique(member_of_row).tolist():
        member = members[number]
        assert isinstance(member, Member)
        of_member = member_of_row == number
        state[of_member], clipped = _read_states(sheet.only(of_member), member)
        clipped_rows += clipped
    names = _read_names(sheet, state)
    if clipped_rows:
        sheet = sheet.noting(
            f"{sheet.name}: {counted(clipped_rows, 'row')} with an age of 0 or over max_age got the nearest state."
        )
    return Lots(member_of_row, state, count, size, importance, names, variant), sheet


def _read_names(sheet: Sheet, state: Ints) -> np.ndarray:
    """Return each row's name, or None if the inventory has no names. Refuse an asset that is listed twice."""
    if "asset" not in sheet:
        return np.full(len(sheet), None)
    names = np.array(sheet.labels("asset"), dtype=object)
    first_row: dict[tuple[str, int], int] = {}
    for row, name in enumerate(names):
        # A name with a count is that of a group, whose assets may be in several states.
        key = (name, state[row] if "count" in sheet else 0)
        if first_row.setdefault(key, row) != row:
            cure = "Keep one row, such as its latest survey."
            raise sheet.fault([first_row[key], row], f"the asset {quoted(name)} is listed twice. {cure}")
    return names


def _refuse_ages_as_grades(sheet: Sheet) -> None:
    """Refuse to take a column of ages for states that need not be ages, while another column may hold the grades."""
    state = sheet.column("state")
    if sheet.roles["state"].header is not None or not state.header.is_called("age"):
        return
    for column in sheet.unused:
        if column not in sheet.ignored and _GRADE_HEADER.search(" ".join(column.header.words)):
            raise InputError(
                f"{sheet.name}: {state} and {column} could each be the state. In the model file, if it is {column}: "
                f"columns = {{ {as_keys({'state': column.header.text})} }}; if it is {state}: "
                f"columns = {{ {as_keys({'state': state.header.text})} }}."
            )


def _read_states(sheet: Sheet, member: Member) -> tuple[Ints, int]:
    """Return each row's state in the class's MDP, and the number of rows whose age was outside the model's range."""
    states = member.mdp.states
    states_are_ages = member.problem.kind == "replacement"
    if not states_are_ages and not member.at_age:
        _refuse_ages_as_grades(sheet)
    texts = sheet.labels("state", states.texts)
    # A successor's states follow those of the unit in place, whose labels are its ages.
    oldest = sum(text.isdecimal() for text in states.texts)
    needs_ages = member.at_age or (states_are_ages and not states.positions.keys() >= set(texts))
    ages = sheet.column("state").values[sheet.kept].tolist() if needs_ages else [np.nan] * len(texts)

    state_of_text = {}
    clipped = set()
    for text, age in dict(zip(texts, ages, strict=True)).items():
        if member.at_age and age >= 0:
            state_of_text[text] = states.positions[member.at_age(age)]
        elif text in states.positions:
            state_of_text[text] = states.positions[text]
        elif len(alike := [name for name in states.texts if name.casefold() == text.casefold()]) == 1:
            state_of_text[text] = states.positions[alike[0]]
        elif states_are_ages and (age == 0 or age > oldest):
            state_of_text[text] = oldest - 1 if age else 0
            clipped.add(text)
        else:
            if member.at_age:
                cure = "Give its age, 0 or more."
            elif states_are_ages:
                cure = "Give its age in whole periods, from 1 for a new one."
            else:
                cure = suggestion(text, states.texts)
            raise sheet.fault(texts.index(text), f"unknown state {quoted(text)}. {cure}")
    return np.array([state_of_text[text] for text in texts]), sum(text in clipped for text in texts)
