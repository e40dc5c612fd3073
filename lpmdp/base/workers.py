"""Running independent tasks in other processes or on a Dask cluster, within the time limit.

A task is `work(point, seconds)`. Each runner yields a point with its answer as soon as it ends, with None for the
answer if the point's worker died. When the time runs out it stops, and yields nothing for the points that are left.
"""

import math
import multiprocessing
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from typing import Any, TypeVar

from lpmdp.base import clock
from lpmdp.base.errors import InputError

Point = TypeVar("Point")
Answer = TypeVar("Answer")

# A scheduler that is running answers well within this.
_CONNECT_SECONDS = 10
# The workers share the cores, so each limits the threads of its numerical libraries by these variables.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def _timeout() -> float | None:
    seconds = clock.seconds_left()
    return None if seconds == math.inf else seconds


def why_not_portable(work: object) -> str | None:
    """Return the reason why a task cannot be sent to another process, if there is one."""
    from joblib.externals.loky.backend.reduction import dumps

    try:
        dumps(work)
    except Exception as error:  # A user's object may raise anything when it is pickled.
        return str(error)
    return None


def _prepare_worker() -> None:
    """Let a worker be killed cleanly.

    Importing Pyomo makes a process lock. Under any start method but "fork" that lock has a name in the system, which a
    killed worker leaves behind, with a warning. The worker itself never forks.
    """
    if "fork" in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method("fork", force=True)


class Processes:
    """A pool of worker processes, which starts when it is first needed. `jobs` of None means one for each core."""

    def __init__(self, jobs: int | None) -> None:
        self._jobs = jobs
        self._pool: Any = None

    def run(
        self, work: Callable[[Point, float], Answer], points: Sequence[Point]
    ) -> Iterator[tuple[Point, Answer | None]]:
        """One worker's death breaks the whole pool. Each point that was then running is tried once more, alone."""
        waiting = deque(points)
        while waiting and not clock.out_of_time():
            suspects: list[Point] = []
            yield from self._run_until_broken(work, waiting, suspects)
            for point in suspects:
                lost: list[Point] = []
                yield from self._run_until_broken(work, deque([point]), lost)
                if lost:
                    yield point, None

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None

    def _run_until_broken(
        self, work: Callable[[Point, float], Answer], waiting: deque[Point], lost: list[Point]
    ) -> Iterator[tuple[Point, Answer]]:
        """Take points from `waiting`, one for each free worker. If the pool breaks, add the unfinished to `lost`."""
        running: dict[Future[Answer], Point] = {}
        try:
            while (waiting or running) and not clock.out_of_time():
                while waiting and len(running) < self._worker_count():
                    future = self._start_pool().submit(work, waiting[0], clock.seconds_left())
                    running[future] = waiting.popleft()
                for future in wait(running, _timeout(), FIRST_COMPLETED).done:
                    answer = future.result()
                    yield running.pop(future), answer
        except BrokenExecutor:
            lost.extend(running.values() or [waiting.popleft()])
            self.close()

    def _worker_count(self) -> int:
        from joblib import cpu_count

        self._jobs = self._jobs or int(cpu_count())
        return self._jobs

    def _start_pool(self) -> Any:
        if self._pool is None:
            from joblib import cpu_count
            from joblib.externals.loky import ProcessPoolExecutor

            threads = str(max(cpu_count() // self._worker_count(), 1))
            environment = {name: os.environ.get(name, threads) for name in _THREAD_VARIABLES}
            self._pool = ProcessPoolExecutor(self._worker_count(), initializer=_prepare_worker, env=environment)
        return self._pool


def on_cluster(
    work: Callable[[Point, float], Answer], points: Sequence[Point], address: str
) -> Iterator[tuple[Point, Answer | None]]:
    """Dask itself retries the task of a worker that dies. Closing the client cancels the tasks that have not begun."""
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask. Install lpmdp with its extra: pip install ".[dask]"') from None
    if clock.out_of_time():
        return
    try:
        client = distributed.Client(address, timeout=min(_CONNECT_SECONDS, clock.seconds_left()), set_as_default=False)
    except (OSError, ValueError) as error:
        if clock.out_of_time():
            return
        raise InputError(f"no Dask scheduler answers at {address} ({error}). Check the address.") from None
    with client:
        running = {client.submit(work, point, clock.seconds_left(), pure=False): point for point in points}
        try:
            for future in distributed.as_completed(running, loop=client.loop, timeout=_timeout()):
                try:
                    answer = future.result()
                except (distributed.KilledWorker, CancelledError):
                    answer = None
                yield running[future], answer
        except TimeoutError:
            return
