"""The time limit and the progress of long work, which any loop may consult without being handed them."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from lpmdp.base.errors import InputError

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextmanager
def limited_to(seconds: float | None) -> Iterator[None]:
    """Run the block under a time limit, or under none, whatever the limit outside it."""
    if seconds is not None and not seconds > 0:
        raise InputError(f"The time limit is {seconds:g}. Give a number of seconds above 0.")
    token = _deadline.set(math.inf if seconds is None else time.monotonic() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def seconds_left() -> float:
    return max(0.0, _deadline.get() - time.monotonic())


def out_of_time() -> bool:
    return seconds_left() == 0


@contextmanager
def reporting_to(listener: Callable[[str], None] | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def progress(message: str) -> None:
    if listener := _listener.get():
        listener(message)
