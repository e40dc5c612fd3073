"""The labels of states and actions, which are built only when they are asked for."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.words import figure, is_data, quoted, suggestion
from lpmdp.mdp.object_words import describe_objects

Columns = Mapping[str, Sequence[Any]]


class Labels:
    """A table with a row for each state or action.

    A row's text joins its entries with slashes: the action with the entries `minimal` and `0.75` is `minimal/0.75`.
    """

    opening: Sequence[str] | None = None
    """If a reduction has added to the states, the model's own labels of the first ones, which are those of period 1."""

    quantity: str | None = None
    """What the user's objects stand for, such as "stock", if the argument of the user's function says so."""

    def __init__(
        self,
        columns: Columns | Callable[[], Columns],
        objects: Sequence[Hashable] | None = None,
        opening: Sequence[str] | None = None,
    ) -> None:
        """`objects` are the user's own values that the labels stand for. With a horizon they repeat in each period."""
        self._source = columns
        self.objects = objects
        self.opening = opening

    @classmethod
    def of(cls, noun: str, objects: Sequence[Hashable], quantity: str | None = None) -> "Labels":
        """Label the user's own objects, in one column headed `noun`."""
        labels = cls(partial(_as_texts, noun, objects), objects)
        labels.quantity = quantity
        return labels

    def originals(self, noun: str, positions: Iterable[int]) -> list[Hashable]:
        """Return the items at these positions as the user's own objects, or else as entries of the column `noun`."""
        known = self.objects or self.columns[noun]
        return [known[position % len(known)] for position in positions]

    @cached_property
    def fields(self) -> dict[str, list[Any]]:
        """A column for each field, if the objects are all of one named tuple or dataclass."""
        types = {type(item) for item in self.objects or ()}
        if len(types) != 1 or not self.objects:
            return {}
        common_type = types.pop()
        if dataclasses.is_dataclass(common_type):
            names = [field.name for field in dataclasses.fields(common_type)]
        else:
            names = list(getattr(common_type, "_fields", ()))
        return {name: [getattr(item, name) for item in self.objects] for name in names}

    @cached_property
    def object_labels(self) -> Sequence[str]:
        """The label of each of the user's objects, without any period."""
        return _as_texts("label", self.objects or ())["label"]

    @cached_property
    def wording(self) -> dict[str, str]:
        """The reader's words for each of the user's objects, by its label, wherever the two differ."""
        objects = self.objects or ()
        if all(type(item) in (str, int, float) for item in objects) or (words := describe_objects(objects)) is None:
            return {}
        return {label: text for label, text in zip(self.object_labels, words, strict=True) if label != text}

    @cached_property
    def are_numbers(self) -> bool:
        """Whether the user's objects are all plain numbers, which mean little without the name of their quantity."""
        return bool(self.objects) and all(isinstance(item, Real) for item in self.objects or ())

    def name_quantity(self, noun: str) -> str:
        """Return the name of what the user's numbers count, or else `noun`."""
        return self.quantity if self.quantity and self.are_numbers else noun

    def in_words(self, label: str) -> str:
        """Return an object's label as a reader should see it. Text that is saved as data keeps the label itself."""
        return label if is_data() else self.wording.get(label, label)

    def in_sentence(self, label: str) -> str:
        """Return `in_words`, in brackets if its commas could be taken for those of the sentence around it."""
        words = self.in_words(label)
        return f"({words})" if words != label and ", " in words else words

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
        """Return the position of a label. An unknown label is an error that suggests the nearest."""
        position = self.positions.get(str(label))
        if position is None:
            raise InputError(f"unknown {noun} {quoted(label)}. {suggestion(str(label), self.texts)}")
        return position

    def rows(self, positions: Iterable[int]) -> dict[str, list[Any]]:
        """Return the table's columns for the items at these positions."""
        chosen = positions if isinstance(positions, Sequence) else list(positions)
        return {name: [column[position] for position in chosen] for name, column in self.columns.items()}


def label_text(parts: Iterable[object]) -> str:
    return "/".join(figure(part, 12) if isinstance(part, float) else str(part) for part in parts if part is not None)


def _numbered(noun: str, numbers: range) -> Columns:
    return {noun: [str(number) for number in numbers]}


def _as_texts(noun: str, objects: Sequence[Hashable]) -> Columns:
    """Give each object a text that differs from all the others, even if both 1 and "1" occur."""
    for form in (str, repr):
        texts = [form(item) for item in objects]
        if len(set(texts)) == len(texts):
            return {noun: texts}
    return {noun: [f"{item} #{number}" for number, item in enumerate(objects, 1)]}
