"""Cassandra's `.pomdp` format. Any text is read, or refused with its line."""

import math
import re
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.words import figure, listed, quoted, suggestion
from lpmdp.mdp.build.pairs import ROW_SUM_TOLERANCE
from lpmdp.mdp.size import check_size

_SIZES = ("states", "actions", "observations")
_KEYWORDS = ("discount", "values", *_SIZES, "start", "T", "O", "R")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_INDEX = re.compile(r"\d{1,9}", re.ASCII)
# What each entry is indexed by, and how many of those it must name.
_AXES = {
    "T": (("actions", "states", "states"), 1),
    "O": (("actions", "states", "observations"), 1),
    "R": (("actions", "states", "states", "observations"), 2),
}


@dataclass(frozen=True)
class Parsed:
    """`amounts` are the expected rewards or costs, by action and state."""

    discount: float
    has_rewards: bool
    states: list[str]
    actions: list[str]
    observations: list[str]
    start: Floats
    moves: Floats
    reading: Floats
    amounts: Floats


def parse(text: str, name: str) -> Parsed:
    return _Parser(text, name).parsed()


class _Parser:
    def __init__(self, text: str, name: str) -> None:
        lines = re.split(r"\r\n|\r|\n", text)
        self._tokens = [
            (word, number)
            for number, line in enumerate(lines, 1)
            for word in re.findall(r":|[^\s:]+", line.partition("#")[0])
        ]
        self._name, self._at, self._line = name, 0, 1
        self._names: dict[str, dict[str, int]] = {}
        self._preamble: dict[str, float] = {}
        self._tables: dict[str, Floats] = {}
        self._set_at: dict[str, Ints] = {}
        self._start: Floats | None = None

    def parsed(self) -> Parsed:
        while self._at < len(self._tokens):
            if (keyword := self._take("a keyword")) not in _KEYWORDS:
                raise self._fault(
                    f"{quoted(keyword[:40])} is out of place. Expected {listed(_KEYWORDS, most=9, last='or')}."
                )
            if keyword == "start":
                self._read_start()
                continue
            self._colon()
            if keyword in _AXES:
                self._read_entry(keyword)
            elif keyword in self._preamble or keyword in self._names or self._tables:
                raise self._fault(f"{keyword} is given twice, or after the first entry. Give it once, at the top.")
            elif keyword in _SIZES:
                self._read_names(keyword)
            else:
                self._read_setting(keyword)
        self._allocate()
        moves, reading = (self._stochastic(keyword) for keyword in "TO")
        start = np.ones(moves.shape[1]) if self._start is None else self._start
        amounts = np.einsum("aij,ajo,aijo->ai", moves, reading, self._tables["R"])
        states, actions, observations = (list(self._names[each]) for each in _SIZES)
        rewards = bool(self._preamble.get("values", True))
        return Parsed(
            self._preamble["discount"],
            rewards,
            states,
            actions,
            observations,
            start / start.sum(),
            moves,
            reading,
            amounts,
        )

    def _fault(self, message: str, line: int = 0) -> InputError:
        return InputError(f"{self._name}, line {line or self._line}: {message}")

    def _peek(self, ahead: int = 0) -> str:
        return self._tokens[self._at + ahead][0] if self._at + ahead < len(self._tokens) else ""

    def _take(self, wanted: str) -> str:
        if self._at == len(self._tokens):
            raise self._fault(f"the file ends where {wanted} should follow. Complete it.")
        (word, self._line), self._at = self._tokens[self._at], self._at + 1
        return word

    def _colon(self) -> None:
        if (word := self._take("a colon")) != ":":
            raise self._fault(f"{quoted(word[:40])} stands where a colon should. Add one.")

    def _words(self) -> list[str]:
        """Up to the next keyword."""
        words = []
        while self._peek() not in ("", ":") and not (
            self._peek() in _KEYWORDS and self._peek(1) in (":", "include", "exclude")
        ):
            words.append(self._take("a name"))
        return words

    def _number(self, word: str, is_chance: bool) -> float:
        if not _NUMBER.fullmatch(word) or not abs(number := float(word)) < 1e100:
            raise self._fault(f"{quoted(word[:40])} stands where a number should. Check how many this entry needs.")
        if is_chance and not 0 <= number <= 1:
            raise self._fault(f"{word} is not a probability from 0 to 1. Correct it.")
        return number

    def _read_setting(self, keyword: str) -> None:
        word = self._take("its value")
        if keyword == "values" and word not in ("reward", "cost"):
            raise self._fault(f"values is {quoted(word[:40])}. Write reward or cost.")
        self._preamble[keyword] = word == "reward" if keyword == "values" else self._number(word, is_chance=True)
        if keyword == "discount" and not 0 < self._preamble[keyword] < 1:
            raise self._fault(f"the discount is {word}. It must be above 0 and under 1.")

    def _read_names(self, keyword: str) -> None:
        names = self._words()
        if len(names) == 1 and _INDEX.fullmatch(names[0]):
            self._check_size(20 * int(names[0]) ** (1 + (keyword == "states")))
            names = [*map(str, range(int(names[0])))]
        if not names or len(set(names)) < len(names) or "*" in names:
            raise self._fault(f"{keyword} needs a number above 0, or names that all differ.")
        self._names[keyword] = {name: at for at, name in enumerate(names)}

    def _check_size(self, entries: float) -> None:
        try:
            check_size(entries)
        except InputError as error:
            raise self._fault(str(error)) from None

    def _allocate(self) -> None:
        if missing := [each for each in ("discount", *_SIZES) if each not in {**self._preamble, **self._names}]:
            raise self._fault(f"{listed(missing)} must be given before this. Add that at the top.")
        if not self._tables:
            shapes = {keyword: [len(self._names[axis]) for axis in axes] for keyword, (axes, _) in _AXES.items()}
            self._check_size(math.prod(shapes["R"]))
            self._tables = {keyword: np.zeros(shape) for keyword, shape in shapes.items()}
            self._set_at = {keyword: np.zeros(shape[:2], dtype=int) for keyword, shape in shapes.items()}

    def _index(self, word: str, axis: str) -> int | slice:
        known = self._names[axis]
        if word == "*":
            return slice(None)
        if word in known or (_INDEX.fullmatch(word) and int(word) < len(known)):
            return known[word] if word in known else int(word)
        raise self._fault(f"unknown {axis[:-1]} {quoted(word[:40])}. {suggestion(word[:40], known)}")

    def _read_start(self) -> None:
        self._allocate()
        how = self._take("a colon") if self._peek() in ("include", "exclude") else ""
        self._colon()
        words, count = self._words(), len(self._names["states"])
        if not how and len(words) == count and all(map(_NUMBER.fullmatch, words)) and words != ["0"]:
            self._start = np.array([self._number(word, is_chance=True) for word in words])
            if abs(self._start.sum() - 1) > ROW_SUM_TOLERANCE:
                raise self._fault(f"the start's probabilities add up to {figure(self._start.sum())}, not 1.")
            return
        named = np.zeros(count, dtype=bool)
        for word in ["*"] if words == ["uniform"] else words:
            named[self._index(word, "states")] = True
        self._start = (~named if how == "exclude" else named) * 1.0
        if not self._start.any() or (not how and len(words) != 1):
            raise self._fault(
                f"start needs {count} probabilities, uniform, one state, or include or exclude with some states."
            )

    def _read_entry(self, keyword: str) -> None:
        self._allocate()
        (axes, least), table = _AXES[keyword], self._tables[keyword]
        place = [self._index(self._take("an action"), axes[0])]
        while len(place) < least or (len(place) < len(axes) and self._peek() == ":"):
            self._colon()
            place.append(self._index(self._take("a name"), axes[len(place)]))
        shape, is_chance, first_line = table.shape[len(place) :], keyword != "R", self._line
        words = {
            "uniform": is_chance and shape,
            "identity": keyword == "T" and len(shape) == 2,
            "reset": keyword == "T" and len(shape) == 1,
        }
        if words.get(self._peek()):
            word, start = self._take("a word"), np.ones(shape[-1]) if self._start is None else self._start
            values = (
                np.eye(shape[-1])
                if word == "identity"
                else start / start.sum()
                if word == "reset"
                else np.full(shape, 1 / shape[-1])
            )
            lines = np.full(shape, first_line)
        else:
            read = [(self._number(self._take("a number"), is_chance), self._line) for _ in range(math.prod(shape))]
            values, lines = (np.reshape(each, shape) for each in zip(*read, strict=True))
        table[tuple(place)] = values
        self._set_at[keyword][tuple(place[:2])] = lines[:, 0] if len(place) == 1 else lines.flat[0]

    def _stochastic(self, keyword: str) -> Floats:
        sums = self._tables[keyword].sum(axis=2)
        if np.any(wrong := np.abs(sums - 1) > ROW_SUM_TOLERANCE):
            action, state = np.argwhere(wrong)[0]
            row = (
                f"action {quoted(list(self._names['actions'])[action])}, state "
                f"{quoted(list(self._names['states'])[state])}"
            )
            message = f"the probabilities of {keyword} for {row} add up to {figure(sums[action, state])}, not 1."
            raise self._fault(message, int(self._set_at[keyword][action, state]))
        return self._tables[keyword] / sums[..., None]
