"""The register and the log as arrays, with every row that cannot be used set aside under its reason."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.errors import InputError, OptionNeeded
from lpmdp.base.units import is_time_unit
from lpmdp.base.words import counted, listed, quoted, suggestion
from lpmdp.fitting.fitter import as_written
from lpmdp.plant.options import PlantOptions, Work
from lpmdp.tables.column import called
from lpmdp.tables.conversion import Wanted, currency_of
from lpmdp.tables.dates import read_day_option
from lpmdp.tables.headers import letters
from lpmdp.tables.numbers import without_zero_decimals
from lpmdp.tables.reading import read_table
from lpmdp.tables.roles import COUNT, Role
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import Source

ONE_CLASS = "assets"
_COST_WORDS = ("labour", "labor", "material", "part", "cost", "contractor", "service", "spare", "amount", "expense")
_NOT_MONEY = {"no", "number", "centre", "center", "code", "id"}
# 2 January 1900. Systems write a day up to this one where they have none.
_NO_DAY = -25_566
_TWICE = "equal to an earlier row"


@dataclass(frozen=True)
class Register:
    """Days count from 1970."""

    sheet: Sheet
    names: list[str]
    classes: list[str]
    class_of: Ints
    installed: Ints


@dataclass(frozen=True)
class Orders:
    """`cost` is NaN for a renewal whose cost is not known. `since` and `until` are the days that the log covers."""

    sheet: Sheet
    asset: Ints
    day: Ints
    work: Ints
    cost: Floats
    since: int
    until: int
    currency: str | None


def read_plant(register_source: Source, order_source: Source, options: PlantOptions) -> tuple[Register, Orders]:
    # No column is required at first, so that one message can list all that is missing.
    assets, log = (
        read_table(source, [role.optional for role in roles], name=name, of_records=True)
        for source, roles, name in (
            (register_source, options.register_roles, "the register"),
            (order_source, options.order_roles, "the orders"),
        )
    )
    assets, log = _ignoring(assets, log, options.ignore)
    _require_options(assets, log, options)
    log = log.without(_repeats(log), _TWICE)
    log = log.without(log.missing("date"), "with no date")
    log = log.without(_days(log, "date", options) <= _NO_DAY, "with no date")
    since, until = _window(log, options)
    register = _register(assets, options, until)
    return register, _orders(log, register, options, since, until)


def _ignoring(assets: Sheet, log: Sheet, headers: Sequence[str]) -> tuple[Sheet, Sheet]:
    if absent := next((each for each in headers if not called(each, [*assets.columns, *log.columns])), None):
        known = [column.header.text for column in (*assets.columns, *log.columns)]
        raise InputError(f"ignore: neither table has a column {quoted(absent)}. {suggestion(absent, known)}")

    def without(sheet: Sheet) -> Sheet:
        ignored = list(filter(None, (called(header, sheet.columns) for header in headers)))
        return replace(
            sheet.not_using(*(name for name, each in sheet.cast.items() if each in ignored)), ignored=ignored
        )

    return without(assets), without(log)


def _require_options(assets: Sheet, log: Sheet, options: PlantOptions) -> None:
    faults: list[str] = []
    found: dict[str, object] = {}
    for sheet, roles in ((assets, options.register_roles), (log, options.order_roles)):
        for role in roles:
            option = {"class": "class_"}.get(role.name, role.name.split()[0])
            if role.name in sheet.cast:
                header = sheet.cast[role.name].header.text
                if role.header is None and not (option == "order_asset" and header == found.get("asset")):
                    found[option] = header
            elif role.required:
                faults.append(_absent(sheet, role))
                found[option] = _likely_costs(log) if option == "cost" else "COLUMN"
    lines = [f"{sheet.name} has the columns {listed(sheet.columns, most=40)}." for sheet in (assets, log)]
    unnamed = ["?"]
    if "type" in log.cast:
        types, codes = log.coded("type")
        named = {text for work in Work for texts in as_written(options.types(work), types).values() for text in texts}
        tally = dict(zip(types, np.bincount(codes).tolist(), strict=True))
        lines.append(f"Its order types are {listed((f'{quoted(t)} ({n:,})' for t, n in tally.items() if t), most=40)}.")
        if unnamed := [text for text in types if text and text not in named]:
            place = log.place(int(np.argmax(codes == types.index(unnamed[0]))))
            faults.append(
                f"{place}: no flag says what an order of type {listed(map(quoted, unnamed), last='or')} does."
            )
    if unnamed and not any(options.types(work) for work in Work):
        found |= dict.fromkeys((work.option for work in Work if work is not Work.SKIP), "TYPES")
    elif unnamed:
        found["skip"] = [*options.skip, "TYPES"]
    if unnamed:
        lines.append(
            "Name each type under one flag: --failed replaces an asset that has failed, --replaced one that is still "
            "running, --repaired and --serviced are upkeep, and --skip is neither."
        )
    if faults:
        raise OptionNeeded("\n".join([*faults, *lines]), {"complete this command": found})


def _absent(sheet: Sheet, role: Role) -> str:
    if role.header is None:
        return f"{sheet.name}: no column is known to be the {role}."
    near = suggestion(role.header, (column.header.text for column in sheet.columns))
    return f"{sheet.name}: there is no column {quoted(role.header)}. {near if near.startswith('Did') else ''}".rstrip()


def _likely_costs(log: Sheet) -> list[str]:
    """A total stands for its parts, and hours are no money."""
    columns = [column for column in log.columns if column.is_numeric and column not in log.ignored]
    likely = [each.header for each in columns if any(word.startswith(_COST_WORDS) for word in each.header.words)]
    likely = [each for each in likely if not is_time_unit(each.unit) and not _NOT_MONEY & set(each.words)]
    totals = [header for header in likely if "total" in header.words]
    return [header.text for header in totals[:1] or likely] or ["COLUMNS"]


def _repeats(sheet: Sheet) -> Bools:
    """The rows that equal an earlier one in every column."""
    row = np.zeros(len(sheet), dtype=np.int64)
    for column in sheet.columns:
        texts, codes = column.coded
        _, first, row = np.unique(row * len(texts) + codes[sheet.kept], return_index=True, return_inverse=True)
        if len(first) == len(sheet):
            break
    return first[row] != np.arange(len(sheet))


def _days(sheet: Sheet, role: str, options: PlantOptions) -> Ints:
    """One pattern may not suit both tables, so a column of which it reads no cell is read without it."""
    pattern = options.date_format
    if pattern and np.isnat(sheet.column(role).dates(pattern, local=True)).all():
        pattern = None if not np.isnat(sheet.column(role).dates(local=True)).all() else pattern
    return sheet.dates(role, pattern, local=True).astype("datetime64[D]").astype(int)


def _window(log: Sheet, options: PlantOptions) -> tuple[int, int]:
    day = _days(log, "date", options)
    since, until = (
        int(
            default
            if given is None
            else np.datetime64(read_day_option(given, name, options.date_format), "D").astype(int)
        )
        for name, given, default in (("since", options.since, day.min()), ("until", options.until, day.max()))
    )
    _refuse_stray_ends(log, day, options)
    if since >= until:
        raise InputError(
            f"{log.name}: the log would run from {as_date(since)} to {as_date(until)}. Check since and until."
        )
    return since, until


def _refuse_stray_ends(log: Sheet, day: Ints, options: PlantOptions) -> None:
    """One mistyped year would stretch the log, and every life with it."""
    first, last = np.quantile(day, [0.02, 0.98], method="nearest").astype(int).tolist()
    for name, given, far in (("since", options.since, day.argmin()), ("until", options.until, day.argmax())):
        if given is None and max(first - day[far], day[far] - last) > max((last - first) // 2, 730):
            fault = f"{log.shown(int(far), 'date')} Nearly all other orders are of {as_date(first)} to {as_date(last)}."
            raise OptionNeeded(fault, {"correct it, or give the day": {name: "YYYY-MM-DD"}})


def as_date(day: int) -> str:
    return str(np.datetime64(day, "D"))


def _register(sheet: Sheet, options: PlantOptions, until: int) -> Register:
    for column in sheet.unused:
        if COUNT.is_heading(column.header) and column not in sheet.ignored and np.any(column.values > 1):
            fault = f"{sheet.name}: the column {column} may count assets, but orders need a row for each asset."
            raise OptionNeeded(fault, {"if each row is one asset": {"ignore": [column.header.text]}})
    sheet = sheet.without(_repeats(sheet), _TWICE)
    sheet = sheet.without(sheet.blank("asset"), "with no name")
    names, code = sheet.coded("asset")
    if len(names) < len(sheet):
        rows = np.flatnonzero(code == np.bincount(code).argmax())
        raise sheet.fault(rows, f"the asset {quoted(names[code[rows[0]]])} is listed twice. Keep one row.")
    sheet = sheet.without(sheet.missing("installed"), "with no install date")
    sheet = sheet.without(_days(sheet, "installed", options) <= _NO_DAY, "with no install date")
    if "class" in sheet:
        sheet = sheet.without(sheet.blank("class"), "with no class")
    sheet = sheet.without(_days(sheet, "installed", options) > until, "installed after the log ends")
    classes, class_of = sheet.coded("class") if "class" in sheet else ([ONE_CLASS], np.zeros(len(sheet), dtype=int))
    folded = Counter(map(letters, classes))
    if alike := [name for name in classes if folded[letters(name)] > 1]:
        sheet = sheet.noting(
            f"{sheet.name}: {listed(map(quoted, alike))} are separate classes. Spell one class one way."
        )
    return Register(sheet, sheet.cells("asset"), classes, class_of, _days(sheet, "installed", options))


def _orders(log: Sheet, register: Register, options: PlantOptions, since: int, until: int) -> Orders:
    roles = [role.name for role in options.cost_roles]
    signs = [
        sign for name in roles for sign in (*log.column(name).currencies, currency_of(log.column(name).header.unit))
    ]
    currency = next(filter(None, signs), None)
    log = log.in_units(Wanted(currency=currency))
    tags, types = log.column("order_asset").coded, log.column("type").coded
    asset = _places(tags[0], register)[tags[1]]
    meaning = {
        text: work for work in Work for own in as_written(options.types(work), types[0]).values() for text in own
    }
    work = np.array([meaning.get(text, -1) for text in types[0]])[types[1]]
    log = log.noting(*_unseen_types(options, log))
    day = np.zeros(len(work), dtype=int)
    day[log.kept] = _days(log, "date", options)
    is_renewal = work <= Work.REPLACED
    for rows, reason, warn in (
        (work == -1, "with no type", True),
        (work == Work.SKIP, "of a type that is skipped", False),
        (asset == -2, "of an asset that is left out", True),
        (asset == -1, "with an unknown tag", True),
        (day < register.installed[asset], "before the install date", True),
        ((day == register.installed[asset]) & is_renewal, "a renewal on the install date", True),
        (day > until, "after until", False),
        ((day < since) & ~is_renewal, "before since", False),
    ):
        log = log.without(rows[log.kept], reason, warn=warn)
    log, cost = _costs(log, roles)
    reversal = (cost < 0) & is_renewal[log.kept]
    log, cost = log.without(reversal, "a renewal whose cost is under 0, as a reversal's is"), cost[~reversal]
    again, cost = _renewed_again(asset[log.kept], day[log.kept], work[log.kept], cost)
    log, cost = log.without(again, "a second renewal on one day, whose cost goes to the first"), cost[~again]
    if free := int(np.sum((cost == 0) & is_renewal[log.kept])):
        log = log.noting(f"{log.name}: {counted(free, 'renewal')} cost 0, which lowers the mean. If unknown, write NA.")
    no_cost = np.isnan(cost) & ~is_renewal[log.kept]
    log, cost = log.without(no_cost, "with no cost"), cost[~no_cost]
    if unknown := int(np.isnan(cost).sum()):
        log = log.noting(
            f"{log.name}: {counted(unknown, 'renewal')} with no cost each end a life, but are in no mean cost."
        )
    return Orders(log, asset[log.kept], day[log.kept], work[log.kept], cost, since, until, currency)


def _places(tags: list[str], register: Register) -> Ints:
    """Each tag's place in the register: −1 if it is not there, and −2 if its row was left out."""
    places = dict.fromkeys(register.sheet.column("asset").coded[0], -2) | {"": -1}
    places |= {name: place for place, name in enumerate(register.names)}
    plain = {without_zero_decimals(name): place for name, place in places.items()}
    return np.array([places.get(tag, plain.get(without_zero_decimals(tag), -1)) for tag in tags])


def _unseen_types(options: PlantOptions, log: Sheet) -> list[str]:
    named = [name for work in Work if work is not Work.SKIP for name in options.types(work)]
    found = as_written(tuple(named), log.column("type").coded[0])
    return [f"{log.name}: no order is of the type {quoted(name)}." for name in named if not found[name]]


def _renewed_again(asset: Ints, day: Ints, work: Ints, cost: Floats) -> tuple[Bools, Floats]:
    """One renewal is often several rows on one day. This marks all but the first, and gives it the cost of all."""
    order = np.lexsort((work, day, asset))
    order = order[work[order] <= Work.REPLACED]
    again, cost = np.zeros(len(day), dtype=bool), cost.copy()
    again[order[1:]] = (np.diff(asset[order]) == 0) & (np.diff(day[order]) == 0)
    cost[order[~again[order]]] = np.bincount(np.cumsum(~again[order]) - 1, cost[order])
    return again, cost


def _costs(log: Sheet, roles: Sequence[str]) -> tuple[Sheet, Floats]:
    """An empty cell beside a filled one is 0, as where an order took no material. Any other lack makes NaN."""
    blank, missing = (np.array([test(name) for name in roles]) for test in (log.blank, log.missing))
    known = ((missing & ~blank).sum(axis=0) == 0) & (blank.sum(axis=0) < len(roles))
    cost = np.full(len(log), np.nan)
    cost[known] = np.sum([log.only(known).numbers(name, blank=0.0) for name in roles], axis=0)
    if partly := int(np.sum(known & blank.any(axis=0))):
        log = log.noting(f"{log.name}: in {counted(partly, 'order')}, an empty cost beside a filled one was read as 0.")
    for column in log.unused:
        if column.header.text in _likely_costs(log) and not any("total" in log.column(r).header.words for r in roles):
            log = log.noting(f"{log.name}: the column {column} was not read. If it is part of the cost, name it too.")
    return log, cost
