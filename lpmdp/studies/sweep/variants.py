"""What a sweep varies: the keys of a model, or the arguments of a function that returns one."""

import hashlib
import inspect
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from lpmdp.base.errors import InputError, LpmdpError
from lpmdp.base.outline import to_json_data
from lpmdp.base.words import listed, quoted, suggestion
from lpmdp.mdp.fingerprint import exact_digest
from lpmdp.mdp.model import MDP
from lpmdp.problems.inputs.origin import Origin
from lpmdp.problems.inputs.settings import as_data
from lpmdp.problems.kinds import Model, as_problem
from lpmdp.problems.problem import Problem
from lpmdp.solving.context import Context
from lpmdp.studies.sweep.values import Settings

# A sweep's rows have these columns, so an argument of the same name would be overwritten.
_OWN_COLUMNS = ("varied", "status", "cost_rate", "present_value", "elasticity", "policy_number", "reason", "optimality")


class Variants(Protocol):
    """The models at the points of a sweep. An instance can be sent to another process."""

    @property
    def is_described_by_keys(self) -> bool:
        """Whether the keys and the tables say all that there is to say about each model."""

    def at(self, settings: Settings) -> Problem:
        """Return the model at a point."""

    def portable(self) -> "Variants":
        """Return the same variants without any cache."""


@dataclass(frozen=True)
class KeyVariants:
    """The variants of a problem that is made from keys."""

    problem_type: type[Problem]
    origin: Origin
    is_described_by_keys: bool

    def at(self, settings: Settings) -> Problem:
        return self.problem_type._from(self.origin.changed(settings))

    def portable(self) -> "KeyVariants":
        return replace(self, origin=self.origin.unread())


@dataclass(frozen=True)
class ObjectiveVariants:
    """The variants of an MDP object, whose only keys are those of its objective."""

    problem: Problem
    is_described_by_keys: bool = False

    def at(self, settings: Settings) -> Problem:
        return self.problem.changed(settings)

    def portable(self) -> "ObjectiveVariants":
        return self


def variants_of(problem: Problem) -> Variants:
    if not problem.is_built_from_keys:
        return ObjectiveVariants(problem)
    return KeyVariants(type(problem), problem._origin, not any(_mdps_among(problem._origin.keys)))


def refuse_unfit_keys(problem: Problem, values: Mapping[str, Sequence[object]], grid: bool) -> None:
    """Refuse each key for which the model accepts no value, alone or, on a grid, beside the other keys."""
    other_settings = {key: key_values[0] for key, key_values in values.items()} if grid else {}
    for key, key_values in values.items():
        _refuse_if_none_fits(problem, key, key_values, other_settings)


def _refuse_if_none_fits(problem: Problem, key: str, values: Sequence[object], others: Settings) -> None:
    """Refuse a key for which the model accepts no value, since its name is then probably misspelled."""
    faults = []
    for value in values:
        for settings in ({key: value}, {**others, key: value}):
            try:
                problem.changed(settings)
            except InputError as error:
                faults.append(error)
            else:
                return
    raise faults[0]


class FunctionVariants:
    """The models that a user's function returns. A dotted key, which no argument can be, changes the returned model.

    A point holds plain data, so `labels` stands in for the user's values, and the function is given the values.
    """

    is_described_by_keys = False

    def __init__(self, function: Callable[..., Model], values: Mapping[str, Sequence[object]]) -> None:
        self._function = function
        self._name = getattr(function, "__name__", "the function")
        parameters = inspect.signature(function).parameters.values()
        named = [item for item in parameters if item.kind in (item.POSITIONAL_OR_KEYWORD, item.KEYWORD_ONLY)]
        self._defaults = {item.name: item.default for item in named if item.default is not item.empty}
        self._declared_real = {item.name for item in named if item.annotation in (float, "float")}
        self.required = [item.name for item in named if item.default is item.empty]
        takes_any = any(item.kind is item.VAR_KEYWORD for item in parameters)
        names = [item.name for item in named]
        for key in values:
            if key in _OWN_COLUMNS:
                raise InputError(f"{quoted(key)} is the name of one of a sweep's own columns. Rename the argument.")
            if "." not in key and key not in names and not takes_any:
                raise InputError(f"{self._name} has no keyword argument {quoted(key)}. {suggestion(key, names)}")
        self.labels = {key: _distinct_labels(key_values) for key, key_values in values.items()}
        self._values = {
            (key, json.dumps(label)): value
            for key, labels in self.labels.items()
            for label, value in zip(labels, values[key], strict=True)
        }

    def at(self, settings: Settings) -> Problem:
        given = {key: self._values.get((key, json.dumps(label)), label) for key, label in settings.items()}
        arguments = {key: value for key, value in given.items() if "." not in key}
        changes = {key: value for key, value in given.items() if "." in key}
        call = f"{self._name}({', '.join(f'{key}={settings[key]!r}' for key in arguments)})"
        try:
            problem = as_problem(self._function(**arguments))
        except InputError as error:
            raise InputError(f"{call}: {error}") from error
        except (LpmdpError, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"{call} raised {error!r}.") from error
        return problem.changed(changes) if changes else problem

    def portable(self) -> "FunctionVariants":
        return self

    def first_model(self, points: Sequence[Settings]) -> Problem:
        """Return the model at the default arguments or, failing that, at the first point that gives one."""
        if missing := [name for name in self.required if not all(name in point for point in points)]:
            raise InputError(
                f"{self._name} has no default for {listed(missing)}. Give it one, or vary it with grid=True."
            )
        faults = []
        for settings in points if self.required else [{}, *points]:
            try:
                return self.at(settings)
            except InputError as error:
                faults.append(error)
        raise faults[0]

    def default_of(self, key: str, problem: Problem) -> object:
        """Return the value that a key has where it is not varied, as plain data."""
        return as_data(problem._value_of(key)) if "." in key else _label(self._defaults.get(key))

    def is_integer(self, key: str, problem: Problem) -> bool:
        """Whether a bisection must keep to whole numbers, because nothing shows that the key takes fractions."""
        if "." in key:
            return type(problem._value_of(key)) is int
        is_real = key in self._declared_real or isinstance(self._defaults.get(key), float)
        return not is_real and all(type(label) is int for label in self.labels[key])


def _label(value: object) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return getattr(value, "__name__", None) or to_json_data(value)


def _distinct_labels(values: Sequence[object]) -> list[Any]:
    """Label each value. Different objects that print alike are told apart by their place in the list."""
    first_with: dict[str, object] = {}
    labels = []
    for number, value in enumerate(values, 1):
        label = _label(value)
        is_new = first_with.setdefault(json.dumps(label), value) is value
        labels.append(label if is_new or isinstance(value, int | float | str | np.number) else f"{label} #{number}")
    return labels


def digest_of(context: Context) -> str | None:
    """Return a checksum of the model as it is built now, or None if no checksum can be sure to cover it.

    A function may read anything, such as a global variable or a file, so only its result shows whether it has changed.
    A model with a search cannot be built without solving it. A model that is made of MDP objects may depend on their
    single outcomes, which the checksum of an MDP leaves out.
    """
    if not context.model.builds_without_solving or any(_mdps_among(context.problem._origin.keys)):
        return None
    mdp = context.mdp()
    digest = hashlib.sha256(exact_digest(mdp).encode())
    for row in context.rows(mdp):
        digest.update(np.asarray(row.amounts, dtype=float).tobytes())
    digest.update(json.dumps(to_json_data(context.record()), sort_keys=True).encode())
    return digest.hexdigest()


def _mdps_among(keys: object) -> Iterator[bool]:
    """Yield True for each MDP object among some nested keys, such as those of a fleet's classes."""
    if isinstance(keys, MDP):
        yield True
    elif isinstance(keys, Mapping):
        yield from _mdps_among(list(keys.values()))
    elif isinstance(keys, list | tuple):
        for item in keys:
            yield from _mdps_among(item)
    elif hasattr(keys, "model"):
        yield from _mdps_among(keys.model)
