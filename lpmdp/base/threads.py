"""A second thread, for array work that lets go of Python's lock."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Answer = TypeVar("Answer")

WORTH_TWO_THREADS = 800_000
"""Under this many multiplications, handing half of them to another thread costs more than it saves."""


def side_by_side(tasks: Sequence[Callable[[], Answer]]) -> list[Answer]:
    """The second thread takes tasks from the back.

    This one does any that it has not begun, so none waits in a queue.
    """
    if not has_second_core():
        return [task() for task in tasks]
    handed = [_second_thread(os.getpid()).submit(task) for task in tasks[:0:-1]][::-1]
    answers = [tasks[0]()]
    for task, future in zip(tasks[1:], handed, strict=True):
        answers.append(task() if future.cancel() else future.result())
    return answers


def has_second_core() -> bool:
    """A worker of a parallel sweep is told, through this variable, to keep to one thread."""
    return _cores() > 1 and os.environ.get("OMP_NUM_THREADS") != "1"


@cache
def _cores() -> int:
    return os.cpu_count() or 1


@cache
def _second_thread(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child does not inherit threads."""
    return ThreadPoolExecutor(1)
