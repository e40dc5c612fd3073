"""Where a problem came from: its keys as they were given, its file, and the tables that it names."""

import os
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, cast

from lpmdp.base.arrays import Floats
from lpmdp.base.outline import Json, to_json_data
from lpmdp.problems.inputs.settings import as_data, with_settings
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import split_sheet

if TYPE_CHECKING:
    from lpmdp.mdp.model import MDP
    from lpmdp.problems.inputs.records import Fitted

T = TypeVar("T")


@dataclass
class Origin:
    """A problem's provenance. Its tables, fits and parts are complete once the MDP has been built."""

    keys: Mapping[str, object] = field(default_factory=dict)
    path: Path | None = None
    settings: Mapping[str, object] = field(default_factory=dict)
    """The values that `--set` changed, by dotted key."""
    reads: dict[Hashable, tuple[object, object]] = field(default_factory=dict)
    """The cache of tables and fits, which changed copies and parts share."""
    sheets: dict[str, Sheet] = field(default_factory=dict)
    fitted: dict[str, "Fitted"] = field(default_factory=dict)
    parts: dict[str, "Origin"] = field(default_factory=dict)
    """The origins of the models that this one is made of, by name."""
    working_folder: Path = field(default_factory=Path.cwd)
    """The working folder when the problem was made. Without a model file, paths are relative to it."""
    probabilities: Floats | None = None
    """In a scenario, the probabilities that replace the shares of the model's counted transitions."""

    @property
    def folder(self) -> Path:
        return self.path.parent if self.path else self.working_folder

    def changed(self, settings: Mapping[str, object]) -> "Origin":
        """Return the origin of a copy with further settings. It shares this origin's cache."""
        keys = with_settings(self.keys, settings)
        return replace(self, keys=keys, settings={**self.settings, **settings}, sheets={}, fitted={}, parts={})

    def with_probabilities(self, probabilities: Floats) -> "Origin":
        """Return the origin of a copy whose counted transitions have these probabilities."""
        return replace(self.changed({}), probabilities=probabilities)

    def at_probabilities(self, mdp: "MDP") -> "MDP":
        """Return the MDP at this origin's `probabilities`, or as it is if there are none or it is already plain."""
        if self.probabilities is None or mdp.uncertain is None:
            return mdp
        return mdp.with_probabilities(self.probabilities[mdp.uncertain.source])

    def unread(self) -> "Origin":
        """Return a copy without the cache, which is small enough to send to another process."""
        return replace(self.changed({}), reads={})

    def once(self, key: str, inputs: object, read: Callable[[], T]) -> T:
        """Return `read()`, cached under `key` until the `inputs`, or any file that they name, change."""
        cache_key = (self.path, key)
        fingerprint = self._fingerprint(inputs)
        if cache_key not in self.reads or self.reads[cache_key][0] != fingerprint:
            self.reads[cache_key] = (fingerprint, read())
        return cast(T, self.reads[cache_key][1])

    def _fingerprint(self, given: object) -> object:
        """Return a value that changes whenever `given` does, or a file that it names."""
        if isinstance(given, Mapping):
            given = list(given.items())
        if isinstance(given, list | tuple):
            return [self._fingerprint(item) for item in given]
        if hasattr(given, "to_csv"):
            return hash(given.to_csv())
        if not isinstance(given, str | Path):
            return to_json_data(given)
        # Any text may name a file. Every key of every copy of a model is tested, and pathlib is too slow for that.
        path = os.path.join(self.folder, split_sheet(str(given))[0])  # noqa: PTH118
        if not os.path.isfile(path):  # noqa: PTH113
            return str(given), None
        file = Path(path).stat()
        return str(given), (file.st_ino, file.st_size, file.st_mtime_ns)

    def all_sheets(self) -> dict[str, Sheet]:
        """Return the tables of this model and of its parts, by dotted key."""
        return self.sheets | {
            f"{name}.{key}": sheet for name, part in self.parts.items() for key, sheet in part.sheets.items()
        }

    def all_fitted(self) -> dict[str, "Fitted"]:
        """Return the fits of this model and of its parts, by dotted key."""
        return self.fitted | {
            f"{name}.{key}": fit for name, part in self.parts.items() for key, fit in part.fitted.items()
        }

    def inputs(self) -> list[Path]:
        """Return the path of every file that the model was read from."""
        models = filter(None, [self.path, *(part.path for part in self.parts.values())])
        return [*models, *(path for sheet in self.all_sheets().values() for path in sheet.paths)]

    def record(self) -> Json:
        """Return the keys as given and a digest of each table, which show later whether the model has changed."""
        parts = {"class_models": {name: part.keys for name, part in self.parts.items()}} if self.parts else {}
        tables = {key: sheet.digest() for key, sheet in self.all_sheets().items()}
        return {"keys": as_data({**self.keys, **parts}), "tables": tables}
