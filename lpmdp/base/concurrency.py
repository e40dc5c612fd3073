"""Support for threads: a worker thread for array operations, a limit on BLAS, and a cached property with no lock.

NumPy and SciPy release Python's global interpreter lock in large operations, so two of them can run at once.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING, TypeVar

Answer = TypeVar("Answer")

# Under this many multiplications, handing half of them to another thread costs more than it saves.
WORTH_TWO_THREADS = 800_000

if TYPE_CHECKING:
    from functools import cached_property as cached_property
elif sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """A cached property without Python 3.11's lock.

        All instances share that lock, so unrelated solves would wait for each other, or deadlock.
        """

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            if self.attrname not in instance.__dict__:
                instance.__dict__[self.attrname] = self.func(instance)
            return instance.__dict__[self.attrname]


def run_in_two_threads(tasks: Sequence[Callable[[], Answer]]) -> list[Answer]:
    """Run the tasks, and return their results in order.

    The calling thread works from the first task forwards, and the worker thread from the last task backwards. The
    caller takes back any task that the worker has not begun, so it never waits for a task that is only queued.
    """
    if not has_second_core():
        return [task() for task in tasks]
    futures = [_worker_thread(os.getpid()).submit(task) for task in reversed(tasks[1:])]
    futures.reverse()
    answers = [tasks[0]()]
    for task, future in zip(tasks[1:], futures, strict=True):
        answers.append(task() if future.cancel() else future.result())
    return answers


def has_second_core() -> bool:
    """Return whether a second thread may be used. A parallel sweep forbids it through `OMP_NUM_THREADS`."""
    return _core_count() > 1 and os.environ.get("OMP_NUM_THREADS") != "1"


class _BlasLimit:
    """The limit on BLAS's threads belongs to the whole process, so the last thread that needs it lifts it."""

    lock = threading.Lock()
    holders = 0
    restoring = ExitStack()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep dense linear algebra on one thread. On small matrices, waking the others takes longer than the work."""
    from threadpoolctl import threadpool_limits

    with _BlasLimit.lock:
        if _BlasLimit.holders == 0:
            _BlasLimit.restoring.enter_context(threadpool_limits(1, user_api="blas"))
        _BlasLimit.holders += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.holders -= 1
            if _BlasLimit.holders == 0:
                _BlasLimit.restoring.close()


@cache
def _core_count() -> int:
    return os.cpu_count() or 1


@cache
def _worker_thread(process_id: int) -> ThreadPoolExecutor:
    """Return this process's worker. The cache is keyed by process, since a fork does not inherit threads."""
    return ThreadPoolExecutor(1)
