"""From an asset register and a work-order log to a fleet that solves."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from lpmdp.base.clock import limited_to, stop_if_out_of_time
from lpmdp.base.commands import command_line, offer_choices
from lpmdp.base.disk import writing_new
from lpmdp.base.errors import InputError, OptionNeeded, OutOfTime
from lpmdp.base.keys import validate_keys
from lpmdp.base.outline import Json, Outline, Section, Table, versions_section
from lpmdp.base.words import counted, figure
from lpmdp.plant.classes import PERIODS, AssetClass, fit_classes
from lpmdp.plant.components import Components, prepare_components
from lpmdp.plant.files import FLEET, INTEREST, LEFT_OUT, MISSED_RENEWALS, build_files, file_stems
from lpmdp.plant.meters import check_meter_options
from lpmdp.plant.options import PlantOptions
from lpmdp.plant.orders import Orders
from lpmdp.plant.reading import read_plant
from lpmdp.plant.register import Register
from lpmdp.plant.rows import as_date
from lpmdp.plant.update import SAVED, Update, describe_preparation, read_saved, update_folder
from lpmdp.report.result import Result
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import Source
from lpmdp.tables.writing import write_csv


def prepare(
    register: Source,
    orders: Source,
    folder: str | os.PathLike[str],
    *,
    time_limit: float | None = None,
    **options: object,
) -> "Preparation":
    """Turn an asset register and a work-order log into tables, a model for each class, and a fleet.

    Parameters
    ----------
    register, orders : path or DataFrame
        A row for each asset, and a row for each work order.
    folder : path
        Where to write. Nothing is written over, except that `update=True` refreshes a folder that was prepared before.
    time_limit : float, optional
        Seconds. If they run out, it raises `SolverError` and leaves no files.
    **options
        The command's flags, with `class_` for `--class`.

    Returns
    -------
    Preparation

    Examples
    --------
    >>> register = lpmdp.init("plant")
    >>> types = {"failed": "BRK", "replaced": "REPL", "repaired": "CM", "serviced": "PM"}
    >>> list(lpmdp.prepare(register, "work-orders.csv", "plant", cost="Labour,Material", **types).classes)
    ['Centrifugal', 'Submersible']
    """
    given = {name: value for name, value in options.items() if value is not None}
    folder = Path(folder)
    is_update = validate_keys(PlantOptions, {"update": given.get("update", False)}, "prepare").update
    saved = read_saved(folder) if is_update else None
    settings = validate_keys(PlantOptions, saved.flags_with(given) if saved else given, "prepare")
    with limited_to(time_limit):
        try:
            check_meter_options(settings)
            assets, log = read_plant(register, orders, settings)
            components = prepare_components(assets, log, settings)
            classes = fit_classes(assets, log)
            contents = build_files(assets, log, classes) | components.files
            update = update_folder(folder, contents, saved, settings, log, given) if saved else None
        except OptionNeeded as error:
            paths = (register, orders, folder)
            words = [str(path) if isinstance(path, str | os.PathLike) else "FILE" for path in paths]
            given |= {
                name: getattr(settings, name)
                for name in ("where", "order_where", "measure", "per_asset")
                if name in given
            }
            if saved:
                # A proposed list takes the place of the saved one, so it has to repeat what was saved.
                given |= {"ignore": list(settings.ignore)} if settings.ignore else {}
                given |= {name: getattr(settings, name) for name in ("where", "order_where") if getattr(settings, name)}
            if time_limit is not None:
                given["time_limit"] = time_limit
            raise offer_choices(error, given, lambda completed: command_line(["prepare", *words], completed)) from None
        if not update:
            contents[SAVED] = describe_preparation(contents, settings, log)
            _write_all_or_none(folder, {folder / name: content for name, content in contents.items()})
    files = update.files if update else [folder / name for name in contents]
    return Preparation(folder / FLEET, files, assets, log, classes, components, update)


def _write_all_or_none(folder: Path, files: Mapping[Path, str | Table]) -> None:
    if os.path.lexists(folder / SAVED):
        raise InputError(
            f"{folder}: this exists, and will not be written over. Choose another folder, or add --update to "
            "refresh this one and keep your edits."
        )
    inner_folders = {path.parent for path in files} - {folder}
    new_folders = [path for path in (*inner_folders, folder, *folder.parents) if not os.path.lexists(path)]
    try:
        with writing_new(list(files)) as drafts:
            for draft, content in zip(drafts, files.values(), strict=True):
                stop_if_out_of_time("writing the files")
                if isinstance(content, Table):
                    write_csv(content, draft)
                else:
                    draft.write_text(content, encoding="utf-8")
    except OutOfTime:
        for path in new_folders:
            with suppress(OSError):  # Another program may have put a file there meanwhile.
                path.rmdir()
        raise


@dataclass(frozen=True, eq=False, repr=False)
class Preparation(Result):
    """The result of `prepare`. `fleet` is the path of the model to solve, and `files` lists all that were written."""

    fleet: Path
    files: Sequence[Path]
    _register: Register
    _orders: Orders
    _classes: Sequence[AssetClass]
    _components: Components
    _update: Update | None

    def __repr__(self) -> str:
        return f"<Preparation of {self.fleet}: {counted(len(self._register.names), 'asset')}>"

    @property
    def classes(self) -> dict[str, Json]:
        stems = file_stems([asset_class.name for asset_class in self._classes])
        return {
            asset_class.name: {
                "assets": len(asset_class.states),
                "lives": len(asset_class.lives.age),
                "failures": asset_class.failures,
                "price": asset_class.price,
                "failure_cost": asset_class.failure_cost,
                "lifetime": asset_class.lifetime,
                "max_age": asset_class.max_age,
                "model": f"{stem}.toml",
                **({"coefficients": asset_class.life.coefficients} if asset_class.life.coefficients else {}),
            }
            for asset_class, stem in zip(self._classes, stems, strict=True)
        }

    @property
    def components(self) -> list[Json]:
        """A row for each class and component with failures, with its fitted lifetime and its best interval."""
        return self._components.rows

    @property
    def warnings(self) -> list[str]:
        warnings = [note for sheet in self._sheets.values() for note in sheet.notes]
        older = int((self._register.installed < self._orders.since).sum())
        if older:
            since = as_date(self._orders.since)
            warnings.append(f"{counted(older, 'asset')} entered service before {since}. {MISSED_RENEWALS}")
        warnings += [text for asset_class in self._classes for text in asset_class.warnings]
        warnings += self._components.warnings
        if self._update:
            # What is left to fill in depends on the user's edits, so the update itself reports that.
            return self._update.warnings + [text for text in warnings if "until you fill in" not in text]
        return warnings

    @property
    def _asset_years(self) -> float:
        return sum(asset_class.asset_years for asset_class in self._classes)

    @property
    def _sheets(self) -> Mapping[str, Sheet]:
        return {"register": self._register.sheet, "orders": self._orders.sheet}

    def _content(self) -> Json:
        return {
            "fleet": self.fleet,
            "since": as_date(self._orders.since),
            "until": as_date(self._orders.until),
            "price_year": self._orders.price_year,
            "asset_years": self._asset_years,
            "classes": self.classes,
            "components": self.components,
            "update": self._update.content() if self._update else None,
            "tables": {key: {"name": sheet.name, **sheet.account()} for key, sheet in self._sheets.items()},
            "files": self.files,
            "warnings": self.warnings,
        }

    def _outline(self) -> Outline:
        classes, rows, *_ = self._tables()
        ready = not any(asset_class.lacking for asset_class in self._classes)
        if self._update:
            ready = self._update.is_ready
        lead = [
            f"Wrote {counted(len(self.files), 'file')} to {self.fleet.parent}, from the orders of "
            f"{as_date(self._orders.since)} to {as_date(self._orders.until)}.",
            f"They assume {PERIODS} years, {INTEREST:.0%} interest and no resale, as the top of each model says.",
            f"{'Next' if ready else 'Fill in what is marked, then'}: {command_line(['solve', str(self.fleet)], {})}",
        ]
        if self._update:
            lead[1] = f"Your edits to the models are kept, and the files as they were are in {self._update.previous}."
        if self._orders.price_year is not None:
            lead.insert(1, f"Costs are restated in the prices of {self._orders.price_year}.")
        lines = [line for sheet in self._sheets.values() for line in sheet.account_lines()]
        lines.append(f"The assets were observed for {figure(self._asset_years)} asset-years.")
        if any(sheet.left_out for sheet in self._sheets.values()):
            lines.append(f"{LEFT_OUT} lists each row that was left out.")
        sections = [
            *(self._update.sections() if self._update else []),
            Section("Classes", table=classes),
            *self._components.sections(),
            Section("Records", lines, rows),
            versions_section(),
        ]
        return Outline("Prepared for a plan", lead, sections, self.warnings)

    def _tables(self) -> list[Table]:
        classes = [
            {"class": name, **{key: value for key, value in figures.items() if key not in ("lifetime", "coefficients")}}
            | {key: (figures["lifetime"] or {}).get(key) for key in ("shape", "scale")}
            for name, figures in self.classes.items()
        ]
        rows = [
            {"table": sheet.name, "what": what, "count": count}
            for sheet in self._sheets.values()
            for what, count in sheet.account()["counts"].items()
        ]
        tables = [Table.of_rows("classes", classes, {"scale": "years"}), Table.of_rows("records", rows)]
        return tables + self._components.tables()

    def _inputs(self) -> list[Path]:
        return [*self.files, *(path for sheet in self._sheets.values() for path in sheet.paths)]
