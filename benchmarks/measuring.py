"""Timing work in a process of its own, under a cap, with its peak memory. It needs Linux."""

import multiprocessing
import re
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from multiprocessing import connection
from pathlib import Path
from typing import Any

import numpy as np

Work = Callable[[], Any]
Preparation = Callable[[], Work]
"""Does what is not timed, such as converting the arrays, and returns what is."""

_MOST_RUNS, _ENOUGH_SECONDS, _SECONDS_TO_END = 7, 2.5, 30.0


@dataclass(frozen=True)
class Measured:
    """The best of some runs. `added` is the peak memory over that at the start, and `peak` all of it, in MiB."""

    seconds: float
    answer: Any = None
    added: float = np.nan
    peak: float = np.nan

    def __str__(self) -> str:
        return f"over {self.seconds:.3g}" if self.answer is None else f"{self.seconds:.3g}"


def _memory(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _child(prepare: Preparation, pipe: connection.Connection, enough: float, least_runs: int) -> None:
    work, times = prepare(), []
    before = _memory("VmRSS")
    pipe.send(None)
    while len(times) < least_runs or (len(times) < _MOST_RUNS and sum(times) < enough):
        began = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - began)
    pipe.send(Measured(min(times), answer, _memory("VmHWM") - before, _memory("VmHWM")))


def measure(*rivals: Preparation, cap: float = 900.0, fresh: bool = False, least_runs: int = 1) -> Measured:
    """The first of the rivals to give an answer; they run side by side. A `fresh` process inherits no memory."""
    context = multiprocessing.get_context("spawn" if fresh else "fork")
    pipes = [context.Pipe(duplex=False) for _ in rivals]
    children = [
        context.Process(target=_child, args=(each, end, min(cap, _ENOUGH_SECONDS), least_runs))
        for each, (_, end) in zip(rivals, pipes, strict=True)
    ]
    for child, (_, end) in zip(children, pipes, strict=True):
        child.start()
        end.close()
    try:
        waiting = {pipe: child for child, (pipe, _) in zip(children, pipes, strict=True) if pipe.recv() is None}
        deadline = time.monotonic() + cap + min(cap, _ENOUGH_SECONDS)
        while waiting and (ready := connection.wait(list(waiting), max(deadline - time.monotonic(), 0))):
            pipe = next(each for each in waiting if each in ready)
            child = waiting.pop(pipe)
            if (measured := pipe.recv()).answer is not None:
                if fresh:  # it may hold the semaphores of its workers, which a kill would leak
                    child.join(_SECONDS_TO_END)
                return measured
        return Measured(cap)
    finally:
        for child in children:
            child.kill()
            child.join()


def row(*cells: object) -> None:
    print(f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in cells)} |", flush=True)


def header(title: str, names: Sequence[str]) -> None:
    print(f"\n## {title}\n")
    row(*names)
    print("|---" * len(names) + "|")


def geometric_mean(ratios: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(ratios)))))
