"""Tables of keys, validated strictly, with every fault reported at once in the user's terms."""

import typing
from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from lpmdp.base.caching import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.words import quoted, suggestion

FILL_IN = "FILL IN"
"""Stands, in a model file that lpmdp wrote, for a figure that the user must give."""
_DEEPEST = 32
TOO_DEEP = f"its lists or tables are nested past the limit of {_DEEPEST} deep."


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise InputError(f"{str(value).lower()} is not a number. Write a number.")
    return value


def _as_label(value: object) -> object:
    return str(value) if isinstance(value, int | float | np.number) and not isinstance(value, bool) else value


def _split(given: object) -> object:
    if isinstance(given, str):
        return [name.strip() for name in given.split(",")]
    return [given] if isinstance(given, int | float) else given


def as_list(given: object) -> Any:
    return [given] if isinstance(given, str) else given


def _as_day(given: object) -> object:
    return given.isoformat() if isinstance(given, date) else _as_label(given)


Real = Annotated[float, BeforeValidator(_not_a_flag)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Share = Annotated[Real, Field(ge=0, le=1)]
Whole = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=0)]
Count = Annotated[Whole, Field(ge=1)]
Label = Annotated[str, BeforeValidator(_as_label)]
Names = Annotated[tuple[Label, ...], BeforeValidator(_split)]
"""A list, or text with commas between the names."""
Headers = Annotated[tuple[str, ...], BeforeValidator(as_list)]
"""A list, or one text, in which a comma is only a comma."""
Day = Annotated[str, BeforeValidator(_as_day)]


if typing.TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:  # pydantic does not export it
    ModelMetaclass = type(BaseModel)


class _Checked(ModelMetaclass):
    """Raises lpmdp's error where a user calls the class. Nested tables are not called, so their faults add up."""

    def __call__(cls, *arguments: object, **keys: object) -> object:
        try:
            return super().__call__(*arguments, **keys)
        except ValidationError as error:
            raise InputError(explain(error, cls, keys, cls.__name__)) from None


class Keys(BaseModel, metaclass=_Checked):
    """A frozen table of keys. Unknown keys, NaN and infinity are refused."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        defer_build=True,
        use_attribute_docstrings=True,
        ignored_types=(cached_property,),
    )

    def one_of(self, *names: str) -> str:
        """The one of these keys that is given."""
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) != 1:
            found = f", not {' and '.join(given)} together" if given else ""
            raise InputError(f"give one of {', '.join(names)}{found}.")
        return given[0]


K = typing.TypeVar("K", bound=Keys)


def checked(model: type[K], given: Mapping[str, object], source: str, context: object = None) -> K:
    """The keys, or an error that calls them by the name of their `source`."""
    try:
        return model.model_validate(given, context=context)
    except ValidationError as error:
        raise InputError(explain(error, model, given, source)) from None


def explain(error: ValidationError, model: object, given: Mapping[str, object], source: str) -> str:
    """One line for each key at fault."""
    faults: dict[tuple[str | int, ...], tuple[int, str]] = {}
    meant = set()
    for fault in error.errors():
        path = _key_path(fault["loc"], given, keep_last=fault["type"] == "missing")
        name = ".".join(str(part + 1) if isinstance(part, int) else part for part in path)
        if fault["type"] == "extra_forbidden":
            cure = suggestion(str(path[-1]), _known_keys(model, path[:-1]))
            meant.add((*path[:-1], cure.removeprefix('Did you mean "').removesuffix('"?')))
            message = f"unknown key {quoted(name)}. {cure}"
        elif fault["type"] == "missing":
            message = f"the key {quoted(name)} is missing. Add it."
        elif fault["type"] == "value_error":
            message = f"{name}: {fault['ctx']['error']}" if name else str(fault["ctx"]["error"])
        else:
            message = f"{name} is {_shown(fault['input'])}, but {_rule(fault)}."
        # A key with several forms fails once for each. The form that got furthest is the one the user meant.
        rank = 0 if fault["type"].endswith(("_type", "_parsing")) else 1
        if rank > faults.get(path, (-1, ""))[0]:
            faults[path] = rank, message
    parents = {path[:length] for path in faults for length in range(len(path))}
    return "\n".join(
        f"{source}: {message}"
        for path, (rank, message) in faults.items()
        if (rank or path not in parents) and not (path in meant and message.startswith("the key"))
    )


def _key_path(location: tuple[str | int, ...], given: Any, keep_last: bool) -> tuple[str | int, ...]:
    """The location without pydantic's own steps, which name the forms that a key may take."""
    path: list[str | int] = []
    for step in location:
        in_table = isinstance(given, Mapping) and step in given
        if in_table or (isinstance(given, list | tuple) and isinstance(step, int) and step < len(given)):
            given = given[step]
            path.append(step)
    return (*path, location[-1]) if keep_last else tuple(path)


def _known_keys(annotation: object, path: tuple[str | int, ...]) -> list[str]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = {field.alias or name: field.annotation for name, field in annotation.model_fields.items()}
        return _known_keys(fields.get(str(path[0])), path[1:]) if path else list(fields)
    inner = path[1:] if typing.get_origin(annotation) in (list, tuple, dict) else path
    return [key for part in typing.get_args(annotation) for key in _known_keys(part, inner)]


def _shown(value: object) -> str:
    text = quoted(value) if isinstance(value, str) else repr(value)
    return text if len(text) < 60 else f"{text[:56]} ..."


def _rule(fault: ErrorDetails) -> str:
    if fault["input"] == FILL_IN:
        return "that marks a figure which the records did not give. Write a number there"
    if fault["type"] in ("model_type", "dict_type"):
        return "it should be a table, such as { key = value }"
    if fault["type"] in ("tuple_type", "list_type"):
        return "it should be a list, such as [1, 2]"
    if fault["type"] == "too_short":
        return f"it needs {fault['ctx']['min_length']} or more entries"
    return str(fault["msg"]).replace("Input should", "it should").split(", unable to parse")[0]


def check_depth(keys: object) -> None:
    """Raises RecursionError, as a parser does at a greater depth."""
    level = [keys]
    for _ in range(_DEEPEST):
        tables = (
            each.values() if isinstance(each, Mapping) else each for each in level if isinstance(each, Mapping | list)
        )
        level = [item for table in tables for item in table]
    if level:
        raise RecursionError
