"""Run a function on each scenario: in this process, in several processes or on a Dask cluster.

A scenario that fails does not stop the others. Its outcome holds the reason, so that a report can count it.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from lpmdp.base import clock
from lpmdp.base.errors import InfeasibleError, InputError, LpmdpError
from lpmdp.base.workers import Processes, on_cluster, why_not_portable
from lpmdp.hedging.scenarios import Scenario
from lpmdp.solving.context import Context

Item = TypeVar("Item")
Value = TypeVar("Value")

DONE = "done"
INFEASIBLE = "infeasible"
STOPPED = "stopped"
FAILED = "failed"

# One slow start, such as an import, should not decide whether to start other processes.
_TRIAL_SECONDS = 1.0
# Starting other processes takes a few seconds, which fewer seconds of remaining work than this do not repay.
_WORTH_SHARING_SECONDS = 8.0
# The items of a batch share one reading of the model's tables. This many batches still keep a cluster busy.
_TARGET_BATCH_COUNT = 32
# The time limit loses the batches that are running, so each is kept short.
_MAX_BATCH_SIZE = 16

Batch = list[tuple[int, Any]]
"""Some items, each with its position among all the items."""


@dataclass(frozen=True)
class Outcome(Generic[Value]):
    """The value that a function returned for one scenario, or the reason why there is none."""

    value: Value | None
    status: str = DONE
    """One of "done", "infeasible", "stopped" (by the time limit) and "failed"."""
    reason: str | None = None
    is_bad_input: bool = False
    """Whether it failed because the model does not accept the scenario's values."""

    @property
    def is_done(self) -> bool:
        return self.status == DONE


_CUT_OFF: Outcome[Any] = Outcome(None, STOPPED, "The time limit came before it was solved.")
_OUT_OF_MEMORY: Outcome[Any] = Outcome(None, FAILED, "The memory ran out.")
_WORKER_LOST: Outcome[Any] = Outcome(
    None, FAILED, "The process that was solving it was killed, perhaps for lack of memory."
)


class ScenarioRunner:
    """Runs functions on scenarios side by side. Leaving its `with` block ends the processes that it started.

    With `jobs` of None, the work starts in this process, and moves to one process for each core if that pays.
    """

    def __init__(self, jobs: int | None = 1, scheduler: str | None = None) -> None:
        if jobs is not None and jobs < 1:
            raise InputError(f"jobs is {jobs}. Give 1 or more.")
        self._jobs = jobs
        self._scheduler = scheduler
        self._processes = Processes(jobs)

    def __enter__(self) -> "ScenarioRunner":
        return self

    def __exit__(self, *_: object) -> None:
        self._processes.close()

    def map(
        self, function: Callable[[Context], Value], scenarios: Sequence[Scenario], activity: str = "hedge"
    ) -> list[Outcome[Value]]:
        """Return the outcome of `function(scenario.context())` for each scenario, in their order."""
        return self.map_items(partial(_call_with_context, function), scenarios, activity)

    def map_items(
        self, function: Callable[[Item], Value], items: Sequence[Item], activity: str = "hedge"
    ) -> list[Outcome[Value]]:
        """Return the outcome of `function(item)` for each item. `activity` begins the progress messages."""
        outcomes: list[Outcome[Value]] = [_CUT_OFF] * len(items)
        for count, (position, outcome) in enumerate(self._run(function, list(enumerate(items))), 1):
            outcomes[position] = outcome
            clock.progress(f"{activity}: {count:,} of {len(items):,} scenarios")
        return outcomes

    def _run(self, function: Callable[[Any], Value], waiting: Batch) -> Iterator[tuple[int, Outcome[Value]]]:
        """Yield each item's position and outcome as it ends. Stop when the time runs out."""
        if self._scheduler or self._jobs not in (None, 1):
            if reason := why_not_portable((function, waiting)):
                raise InputError(
                    f"the model cannot be sent to another process ({reason}). Use jobs=1, and no scheduler."
                )
            yield from self._run_elsewhere(function, waiting)
            return
        may_share = self._jobs is None
        began = time.perf_counter()
        for done, (position, item) in enumerate(waiting, 1):
            if clock.out_of_time():
                return
            yield position, _attempt(function, item)
            if may_share and _is_worth_sharing(time.perf_counter() - began, done, len(waiting) - done):
                may_share = False
                if not why_not_portable((function, waiting[done:])):
                    yield from self._run_elsewhere(function, waiting[done:])
                    return

    def _run_elsewhere(self, function: Callable[[Any], Value], waiting: Batch) -> Iterator[tuple[int, Outcome[Value]]]:
        """Run the items in batches. If a batch's worker dies, try each of its items alone, to find the one at fault."""
        size = min(max(len(waiting) // _TARGET_BATCH_COUNT, 1), _MAX_BATCH_SIZE)
        batches = [_Task(waiting[first : first + size]) for first in range(0, len(waiting), size)]
        work = partial(_run_task, function)
        while batches:
            lost: list[_Task] = []
            ended = (
                on_cluster(work, batches, self._scheduler) if self._scheduler else self._processes.run(work, batches)
            )
            for task, answers in ended:
                if answers is not None:
                    yield from answers
                elif len(task.batch) == 1:
                    yield task.batch[0][0], _WORKER_LOST
                else:
                    lost.extend(_Task([entry]) for entry in task.batch)
            batches = lost


@dataclass(frozen=True, eq=False)
class _Task:
    """A batch as one object, so that Dask does not look inside its lists and tuples for tasks of its own."""

    batch: Batch


def _is_worth_sharing(seconds_spent: float, done: int, left: int) -> bool:
    work_left = min(seconds_spent / done * left, clock.seconds_left())
    return left > 1 and seconds_spent > _TRIAL_SECONDS and work_left > _WORTH_SHARING_SECONDS


def _call_with_context(function: Callable[[Context], Value], scenario: Scenario) -> Value:
    return function(scenario.context())


def _run_task(function: Callable[[Any], Value], task: _Task, seconds: float) -> list[tuple[int, Outcome[Value]]]:
    """Run a batch in at most `seconds`, which is how the time limit reaches another process."""
    if seconds <= 0:
        return []
    with clock.limited_to(None if seconds == math.inf else seconds):
        return [(position, _attempt(function, item)) for position, item in task.batch if not clock.out_of_time()]


def _attempt(function: Callable[[Item], Value], item: Item) -> Outcome[Value]:
    """Call the function. A value that arrives after the time limit is discarded, since its solve may have stopped."""
    outcome: Outcome[Value]
    try:
        with clock.reporting_to(None):
            outcome = Outcome(function(item))
    except MemoryError:
        return _OUT_OF_MEMORY
    except InputError as error:
        return Outcome(None, FAILED, str(error), is_bad_input=True)
    except LpmdpError as error:
        outcome = Outcome(None, INFEASIBLE if isinstance(error, InfeasibleError) else FAILED, str(error))
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        outcome = Outcome(None, FAILED, f"Its values are too extreme to compute with ({error}).")
    return _CUT_OFF if clock.out_of_time() else outcome
