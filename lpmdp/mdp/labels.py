"""Names of states and actions, built only when they are asked for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from lpmdp.base.caching import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.words import figure, quoted, suggestion

Columns = Mapping[str, Sequence[Any]]


class Labels:
    """A table with a row for each item. An action's row may be `minimal`, `0.75`; its text is then `minimal/0.75`."""

    def __init__(self, columns: Columns | Callable[[], Columns]) -> None:
        self._source = columns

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
