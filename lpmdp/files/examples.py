"""The bundled models: listing them, and copying one to edit."""

import os
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lpmdp.base.bundled import DATA, MODELS, bundled_models
from lpmdp.base.disk import make_folder, writing
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Outline, Section, Table
from lpmdp.base.result import Result
from lpmdp.base.words import quoted, suggestion


@dataclass(frozen=True)
class Examples(Result):
    """`models` has the `name`, `kind` and `title` of each."""

    models: list[dict[str, str]]

    def __repr__(self) -> str:
        return f"<Examples: {', '.join(model['name'] for model in self.models)}>"

    def _content(self) -> dict[str, Any]:
        return {"models": self.models}

    def _outline(self) -> Outline:
        lead = "Solve one with: lpmdp solve NAME. Copy one to edit with: lpmdp init NAME."
        return Outline("Bundled models", [lead], [Section("Models", table=self._tables()[0])])

    def _tables(self) -> list[Table]:
        return [Table.of_rows("models", self.models)]


def examples() -> Examples:
    """The bundled models."""
    keys = {name: tomllib.loads(path.read_text(encoding="utf-8")) for name, path in bundled_models().items()}
    return Examples([{"name": name, "kind": own["kind"], "title": own["name"]} for name, own in keys.items()])


def init(name: str, folder: str | os.PathLike[str] = ".") -> Path:
    """Copy a bundled model into a folder, with the files that it names, and return the copy's path."""
    models = bundled_models()
    if name not in models:
        raise InputError(f"there is no bundled model {quoted(name)}. {suggestion(name, models)}")
    copies = {Path(folder) / target: data for target, data in _files(models[name]).items()}
    for path, data in copies.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == data):
            raise InputError(f"{path}: this exists, and will not be written over. Choose another folder.")
    for path, data in copies.items():
        make_folder(path.parent)
        with writing(path) as draft:
            draft.write_bytes(data)
    return Path(folder) / models[name].name


def _files(model: Path) -> dict[str, bytes]:
    """A copy keeps its data beside it, in `data`."""
    text = model.read_text(encoding="utf-8")
    files = {model.name: text.replace('"../data/', '"data/').encode()}
    files |= {f"data/{table}": (DATA / table).read_bytes() for table in re.findall(r'"\.\./data/([^"]+)"', text)}
    for other in re.findall(r'^model = "([^"]+)"', text, re.MULTILINE):
        files |= _files(MODELS / other)
    return files
