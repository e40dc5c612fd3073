"""Solving a sweep's points here, on every core or on a cluster, with each finished one kept until all are."""

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from lpmdp.base import clock
from lpmdp.base.errors import InfeasibleError, InputError, LpmdpError
from lpmdp.base.result import strict
from lpmdp.problems.reading import Origin
from lpmdp.problems.settings import flattened
from lpmdp.solving.request import Request
from lpmdp.solving.solve import solve
from lpmdp.studies.sweeping.values import Settings, is_number

Found = dict[str, Any]
"""A point's `row` of figures; and of its policy, a `signature`, and if it is small, the `actions` by state."""

_NAMED_STATES = 200
# Starting other processes takes a second or two, which a sweep with less work left than this does not repay.
_WORTH_SHARING = 4.0
_CONNECT_SECONDS = 10


def solve_point(problem_type: Any, origin: Origin, added: Any, settings: Settings) -> tuple[Settings, Found]:
    try:
        solution = solve(problem_type._from(origin.changed(settings)), added)
    except (LpmdpError, MemoryError) as error:
        status = "infeasible" if isinstance(error, InfeasibleError) else "failed"
        return settings, {"row": {"status": status, "cost_rate": None, "reason": str(error) or "The memory ran out."}}
    decisions = flattened({key: value for key, value in solution._own_decisions.items() if not isinstance(value, list)})
    row = {"status": solution.status, "cost_rate": solution.cost_rate, "present_value": solution.present_value}
    row |= {f"measures.{name}": value for name, value in solution.measures.items()}
    row |= {f"decisions.{name}": value for name, value in decisions.items() if is_number(value)}
    row["reason"] = solution._optimum.stopped
    names, mdp = solution._action_names(), solution._plan.mdp
    actions = dict(zip(mdp.states.texts, names, strict=True)) if len(names) <= _NAMED_STATES else None
    signature = hashlib.sha256("\n".join(names).encode()).hexdigest()
    return settings, strict({"row": row, "signature": signature, "actions": actions})


class Runner:
    def __init__(self, request: Request, jobs: int | None, scheduler: str | None) -> None:
        if jobs is not None and jobs < 1:
            raise InputError(f"jobs is {jobs}. Give 1 or more.")
        origin, self._jobs, self._scheduler = request.problem._origin, jobs, scheduler
        self._solve = partial(solve_point, type(request.problem), origin.changed({}), request.added)
        self._journal = _Journal(request.record(), origin.folder)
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
            yield from _on_cluster(self._solve, points, self._scheduler)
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
            yield from parallel(delayed(self._solve)(point) for point in points[done:])


def _on_cluster(work: Callable[[Settings], Any], points: list[Settings], address: str) -> Iterator[Any]:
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

    def __init__(self, record: dict[str, Any], folder: Path) -> None:
        name = hashlib.sha256(json.dumps(strict(record), sort_keys=True).encode()).hexdigest()[:24]
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        self._path, self._folder = cache / "lpmdp" / f"sweep-{name}.jsonl", folder
        self.found: dict[str, Found] = {}
        with contextlib.suppress(OSError):
            for line in self._path.read_text(encoding="utf-8").splitlines():
                with contextlib.suppress(ValueError):  # the last line may have been cut short
                    self.found.update([json.loads(line)])
        self.earlier = set(self.found)

    def key(self, point: Settings) -> str:
        """A value may name a table, whose change the model's own record would not show."""
        files = [self._folder / text.partition("#")[0] for text in flattened(point).values() if isinstance(text, str)]
        return json.dumps([point, [file.stat().st_mtime_ns for file in files if os.path.isfile(file)]], sort_keys=True)  # noqa: PTH113

    def add(self, point: Settings, found: Found) -> None:
        self.found[key := self.key(point)] = found
        with contextlib.suppress(OSError):  # with nowhere to write, the sweep still runs, and only cannot resume
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a", encoding="utf-8") as file:
                file.write(f"\n{json.dumps([key, found])}")

    def delete(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()
