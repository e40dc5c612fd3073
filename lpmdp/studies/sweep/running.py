"""Solving a sweep's points here, on every core or on a cluster, with each finished one kept until all are."""

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from lpmdp.base import clock
from lpmdp.base.errors import InfeasibleError, InputError, LpmdpError
from lpmdp.base.outline import Json
from lpmdp.base.result import strict
from lpmdp.mdp.answer import Status
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.rules import Rule
from lpmdp.problems.loading.origin import Origin
from lpmdp.problems.loading.settings import flattened
from lpmdp.problems.problem import Problem
from lpmdp.solving.context import Context
from lpmdp.solving.solve import Options, solved
from lpmdp.studies.sweep.values import Settings, is_number

T = TypeVar("T")
_NAMED_STATES = 200
# Starting other processes takes a second or two, which a sweep with less work left than this does not repay.
_WORTH_SHARING = 4.0
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Found:
    """A point's `row` of figures; and of its policy, a `signature`, and if it is small, the `actions` by state."""

    row: Json
    signature: str | None = None
    actions: dict[str, str] | None = None


def solve_point(
    problem_type: type[Problem], origin: Origin, added: Sequence[Limit | Rule], settings: Settings
) -> tuple[Settings, Found]:
    try:
        found = solved(Context(problem_type._from(origin.changed(settings)), added), Options())
    except (LpmdpError, MemoryError) as error:
        status = Status.INFEASIBLE.value if isinstance(error, InfeasibleError) else "failed"
        return settings, Found({"status": status, "cost_rate": None, "reason": str(error) or "The memory ran out."})
    decisions = flattened({key: value for key, value in found.own_decisions.items() if not isinstance(value, list)})
    row = {"status": found.status, "cost_rate": found.plan.cost_rate, "present_value": found.plan.present_value}
    row |= {f"measures.{name}": value for name, value in found.plan.measures.items()}
    row |= {f"decisions.{name}": value for name, value in decisions.items() if is_number(value)}
    row["reason"] = found.optimum.stopped and found.optimum.stopped.value
    names, mdp = found.actions, found.plan.mdp
    actions = dict(zip(mdp.states.texts, names, strict=True)) if len(names) <= _NAMED_STATES else None
    signature = hashlib.sha256("\n".join(names).encode()).hexdigest()
    return settings, Found(strict(row), signature, actions)


class Runner:
    def __init__(self, context: Context, jobs: int | None, scheduler: str | None) -> None:
        if jobs is not None and jobs < 1:
            raise InputError(f"jobs is {jobs}. Give 1 or more.")
        origin, self._jobs, self._scheduler = context.problem._origin, jobs, scheduler
        self._solve = partial(solve_point, type(context.problem), origin, context.added)
        self._solve_elsewhere = partial(solve_point, type(context.problem), origin.unread(), context.added)
        self._journal = _Journal(context.record(), origin.folder)
        self.resumed = 0

    def run(self, points: Sequence[Settings]) -> list[Found]:
        keys = [self._journal.key(point) for point in points]
        waiting = {key: point for key, point in zip(keys, points, strict=True) if key not in self._journal.found}
        self.resumed += len(self._journal.earlier.intersection(keys))
        for done, (point, found) in enumerate(self._solved(list(waiting.values())), 1):
            self._journal.add(point, found)
            clock.progress(f"sweep: {done:,} of {len(waiting):,} points")
        return [self._journal.found[key] for key in keys]

    def finish(self) -> None:
        self._journal.delete()

    def _solved(self, points: list[Settings]) -> Iterator[tuple[Settings, Found]]:
        if self._scheduler:
            yield from _on_cluster(self._solve_elsewhere, points, self._scheduler)
            return
        began, done = time.perf_counter(), 0
        while done < len(points) and self._jobs in (None, 1):
            with clock.reporting_to(None):
                result = self._solve(points[done])
            yield result
            done += 1
            spent, left = time.perf_counter() - began, len(points) - done
            if self._jobs is None and left > 1 and spent > 1 and spent / done * left > _WORTH_SHARING:
                break
        if points[done:]:
            from joblib import Parallel, delayed

            parallel = Parallel(self._jobs or -1, return_as="generator_unordered", batch_size=1)
            yield from parallel(delayed(self._solve_elsewhere)(point) for point in points[done:])


def _on_cluster(work: Callable[[Settings], T], points: list[Settings], address: str) -> Iterator[T]:
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask. Install lpmdp with its extra: pip install ".[dask]"') from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}). Check the address.") from None
    with client:
        for future in distributed.as_completed(
            [client.submit(work, point, pure=False) for point in points], loop=client.loop
        ):
            yield future.result()


class _Journal:
    """A line for each finished point, in a file named for the model, so that only the same sweep finds it again."""

    def __init__(self, record: Json, folder: Path) -> None:
        name = hashlib.sha256(json.dumps(strict(record), sort_keys=True).encode()).hexdigest()[:24]
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        self._path, self._folder = cache / "lpmdp" / f"sweep-{name}.jsonl", folder
        self.found: dict[str, Found] = {}
        with contextlib.suppress(OSError):
            for line in self._path.read_bytes().splitlines():
                seal, _, entry = line.partition(b" ")
                if seal == _seal(entry):  # the last line may have been cut short, and any may be damaged
                    key, found = json.loads(entry)
                    self.found[key] = Found(**found)
        self.earlier = set(self.found)

    def key(self, point: Settings) -> str:
        """A value may name a table, whose change the model's own record would not show."""
        files = [self._folder / text.partition("#")[0] for text in flattened(point).values() if isinstance(text, str)]
        return json.dumps([point, [file.stat().st_mtime_ns for file in files if os.path.isfile(file)]], sort_keys=True)  # noqa: PTH113

    def add(self, point: Settings, found: Found) -> None:
        self.found[key := self.key(point)] = found
        with contextlib.suppress(OSError):  # with nowhere to write, the sweep still runs, and only cannot resume
            self._path.parent.mkdir(parents=True, exist_ok=True)
            entry = json.dumps([key, asdict(found)]).encode()
            with self._path.open("ab") as file:
                file.write(b"\n%s %s" % (_seal(entry), entry))

    def delete(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()


def _seal(entry: bytes) -> bytes:
    return hashlib.sha256(entry).hexdigest()[:16].encode()
