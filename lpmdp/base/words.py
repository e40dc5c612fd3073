"""Numbers and lists as they read in a message."""

import difflib
import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")


def figure(value: float | None, digits: int = 6) -> str:
    """A number to so many significant digits, with an exponent only when it is very large or small."""
    if value is None or math.isnan(value):
        return "-"
    if 10**digits <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def percent(share: float) -> str:
    return f"{figure(100 * share, 3)}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def quoted(name: object) -> str:
    return f'"{name}"'


def listed(items: Iterable[object], most: int = 8, last: str = "and") -> str:
    """`a, b and c`, cut short with a count of the rest."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = list(itertools.islice(known, 10_000))
    folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.6)
    if nearest and not name.replace(".", "").isdecimal():  # 14 is not near 1.4
        return f"Did you mean {quoted(folded[nearest[0]])}?"
    return f"Choose from {listed(map(quoted, names), most=16, last='or')}." if names else "There are none."


def runs(items: Sequence[T]) -> Iterator[tuple[int, int, T]]:
    """The first and last position of each run of equal items, and the item."""
    first = 0
    for item, run in itertools.groupby(items):
        length = sum(1 for _ in run)
        yield first, first + length - 1, item
        first += length


def span(first: str, last: str) -> str:
    """`3-8` for rising numbers, `good to worn` for names."""
    if first == last:
        return first
    return (
        f"{first}-{last}" if first.isdecimal() and last.isdecimal() and int(first) < int(last) else f"{first} to {last}"
    )


def row_numbers(numbers: Iterable[int]) -> str:
    """`row 3`, `rows 14-16` or `rows 2 and 9`."""
    ordered = sorted(set(numbers))
    gaps = [number - position for position, number in enumerate(ordered)]
    spans = (span(str(ordered[first]), str(ordered[last])) for first, last, _ in runs(gaps))
    return f"{'row' if len(ordered) == 1 else 'rows'} {listed(spans, most=5)}"


def identifiers(names: Iterable[str], reserved: Collection[str] = ()) -> list[str]:
    """For another tool's file: each starts with a letter and has only plain ones, and no two are alike."""
    taken: dict[str, None] = {}
    for name in names:
        plain = re.sub(r"^(?![A-Za-z])", "n", re.sub(r"[^A-Za-z0-9]+", "_", name))
        while plain in taken or plain in reserved:
            plain += f"_{len(taken)}"
        taken[plain] = None
    return list(taken)
