"""The manual's tables of keys, from the keys' own descriptions. `python -m tests.key_tables` writes them again."""

import re
import typing
from pathlib import Path

from pydantic import BaseModel

import lpmdp
from lpmdp.problems.common.lifetime import Lifetime
from lpmdp.problems.problem import Problem

DOCS = Path(__file__).resolve().parents[1] / "docs"
TABLE = re.compile(r"<!-- keys: (\w+) -->\n(?:\|.*\n)*")


def inner_tables(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for part in typing.get_args(annotation):
        yield from inner_tables(part)


def rows(model, prefix="", without=()):
    for name, key in model.model_fields.items():
        if name not in without:
            default = key.default if isinstance(key.default, str | int | float) else ""
            shown = str(default).lower() if isinstance(default, bool) else str(default).removesuffix(".0")
            meaning = " ".join(key.description.split()).removesuffix(".")
            yield f"| `{prefix}{key.alias or name}` | {meaning} | {'needed' if key.is_required() else shown} |\n"
            for inner in inner_tables(key.annotation):
                if inner is not Lifetime and f"{prefix}{name}" != "classes.columns":
                    yield from rows(inner, f"{prefix}{name}.")


def table(name):
    model = {"Problem": Problem, "Lifetime": Lifetime}.get(name) or getattr(lpmdp, name)
    common = Problem.model_fields if model is not Problem and issubclass(model, Problem) else ()
    return f"<!-- keys: {name} -->\n| Key | Meaning | Default |\n|---|---|---|\n" + "".join(rows(model, without=common))


def current(page):
    return TABLE.sub(lambda match: table(match[1]), page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in DOCS.rglob("*.md"):
        page.write_text(current(page), encoding="utf-8")
