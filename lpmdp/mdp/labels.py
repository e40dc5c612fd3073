"""Names of states and actions, built only when they are asked for."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from lpmdp.base.caching import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.words import figure, quoted, suggestion

Columns = Mapping[str, Sequence[Any]]


class Labels:
    """A table with a row for each item. An action's row may be `minimal`, `0.75`; its text is then `minimal/0.75`."""

    def __init__(self, columns: Columns | Callable[[], Columns], objects: Sequence[Hashable] | None = None) -> None:
        """`objects` are the user's own values that the labels stand for. With a horizon they repeat in each period."""
        self._source, self.objects = columns, objects

    @classmethod
    def of(cls, noun: str, objects: Sequence[Hashable]) -> "Labels":
        return cls(partial(_as_texts, noun, objects), objects)

    def originals(self, noun: str, positions: Iterable[int]) -> list[Hashable]:
        """As the user gave them, or else as text."""
        known = self.objects or self.columns[noun]
        return [known[position % len(known)] for position in positions]

    @cached_property
    def fields(self) -> dict[str, list[Any]]:
        """If the objects are all of one named tuple or dataclass, a column for each of its fields."""
        kinds = {type(each) for each in self.objects or ()}
        if len(kinds) != 1 or not self.objects:
            return {}
        kind = kinds.pop()
        names = (
            [each.name for each in dataclasses.fields(kind)]
            if dataclasses.is_dataclass(kind)
            else getattr(kind, "_fields", ())
        )
        return {name: [getattr(each, name) for each in self.objects] for name in names}

    @classmethod
    def numbered(cls, noun: str, count: int, first: int = 0) -> "Labels":
        return cls(partial(_numbered, noun, range(first, first + count)))

    @cached_property
    def columns(self) -> Columns:
        return self._source() if callable(self._source) else self._source

    @cached_property
    def texts(self) -> Sequence[str]:
        if len(self.columns) == 1:
            return next(iter(self.columns.values()))
        return [label_text(row) for row in zip(*self.columns.values(), strict=True)]

    @cached_property
    def positions(self) -> dict[str, int]:
        return {text: position for position, text in enumerate(self.texts)}

    def find(self, label: object, noun: str = "state") -> int:
        if (position := self.positions.get(str(label))) is None:
            raise InputError(f"unknown {noun} {quoted(label)}. {suggestion(str(label), self.texts)}")
        return position

    def rows(self, positions: Iterable[int]) -> dict[str, list[Any]]:
        chosen = list(positions)
        return {name: [column[position] for position in chosen] for name, column in self.columns.items()}


def label_text(parts: Iterable[object]) -> str:
    return "/".join(figure(part, 12) if isinstance(part, float) else str(part) for part in parts if part is not None)


def _numbered(noun: str, numbers: range) -> Columns:
    return {noun: [str(number) for number in numbers]}


def _as_texts(noun: str, objects: Sequence[Hashable]) -> Columns:
    """No two alike, even for 1 and "1"."""
    for form in (str, repr):
        if len(set(texts := [*map(form, objects)])) == len(texts):
            return {noun: texts}
    return {noun: [f"{each} #{number}" for number, each in enumerate(objects, 1)]}
