"""Solve a sweep's points. Each finished point is kept on disk until all are done, so that a sweep can resume."""

import contextlib
import hashlib
import json
import math
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

from lpmdp.base import clock
from lpmdp.base.errors import InfeasibleError, InputError, LpmdpError
from lpmdp.base.outline import Json, to_json_data
from lpmdp.base.workers import Processes, on_cluster, why_not_portable
from lpmdp.mdp.answer import Status
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.rules import Rule
from lpmdp.problems.inputs.settings import flattened
from lpmdp.solving import pipeline
from lpmdp.solving.context import Context, Options
from lpmdp.solving.results.findings import Findings
from lpmdp.studies.sweep.values import Settings, is_number
from lpmdp.studies.sweep.variants import Variants, digest_of

FAILED = "failed"
# A change of policy is described state by state only in a model with at most this many states.
_MAX_NAMED_STATES = 200
# Starting other processes takes a second or two, which a sweep with fewer seconds of work left does not repay.
_WORTH_SHARING = 4.0


def cost_in(row: Json) -> float | None:
    """Return a row's cost rate or, under the total criterion, which has no rate, its total."""
    cost: float | None = row.get("present_value") if row["cost_rate"] is None else row["cost_rate"]
    return cost


@dataclass(frozen=True)
class PointResult:
    """The outcome of one point, as plain data that can cross between processes and be kept on disk."""

    row: Json
    signature: str | None = None
    """A hash of the policy, which is None if the point was not solved."""
    actions: dict[str, str] | None = None
    """Each state's action, if the model is small."""
    optimality: str | None = None
    is_bad_input: bool = False
    is_unfinished: bool = False
    """Whether the clock or the machine ended the solve, so that another attempt might succeed."""
    digest: str | None = None
    """A checksum of the model that was solved, if its keys do not describe it."""

    @classmethod
    def without_answer(
        cls, status: str, reason: str, *, bad_input: bool = False, unfinished: bool = False
    ) -> "PointResult":
        row = {"status": status, "cost_rate": None, "reason": reason}
        return cls(row, is_bad_input=bad_input, is_unfinished=unfinished)


CUT_OFF = PointResult.without_answer(Status.STOPPED.value, "The time limit came before it was solved.", unfinished=True)
_OUT_OF_MEMORY = PointResult.without_answer(FAILED, "The memory ran out.", unfinished=True)
_WORKER_LOST = PointResult.without_answer(
    FAILED, "The process that was solving it was killed, perhaps for lack of memory.", unfinished=True
)


def solve_point(variants: Variants, added: Sequence[Limit | Rule], settings: Settings, seconds: float) -> PointResult:
    """Solve one point in at most `seconds`, which is how the time limit reaches another process."""
    if seconds <= 0:
        return CUT_OFF
    with clock.limited_to(None if seconds == math.inf else seconds), clock.reporting_to(None):
        try:
            context = Context.of(variants.at(settings), added)
            findings = pipeline.run(context, Options())
            if findings.status is not Status.OPTIMAL and clock.out_of_time():
                return CUT_OFF
            return replace(_summarise(findings), digest=None if variants.is_described_by_keys else digest_of(context))
        except MemoryError:
            return _OUT_OF_MEMORY
        except InputError as error:
            return PointResult.without_answer(FAILED, str(error), bad_input=True)
        except LpmdpError as error:
            if clock.out_of_time():
                return CUT_OFF
            status = Status.INFEASIBLE.value if isinstance(error, InfeasibleError) else FAILED
            return PointResult.without_answer(status, str(error))


def _summarise(findings: Findings) -> PointResult:
    decisions = flattened({key: value for key, value in findings.own_decisions.items() if not isinstance(value, list)})
    row: Json = {
        "status": findings.status,
        "cost_rate": findings.cost_rate,
        "present_value": findings.plan.present_value,
    }
    row |= {f"measures.{name}": value for name, value in findings.plan.measures.items()}
    row |= {f"decisions.{name}": value for name, value in decisions.items() if is_number(value)}
    row["reason"] = findings.optimum.stopped and findings.optimum.stopped.value
    names = findings.actions
    actions = dict(zip(findings.plan.mdp.states.texts, names, strict=True)) if len(names) <= _MAX_NAMED_STATES else None
    signature = hashlib.sha256("\n".join(names).encode(errors="backslashreplace")).hexdigest()
    return PointResult(to_json_data(row), signature, actions, findings.optimality.value)


class Runner:
    """Solves points here, in other processes or on a cluster. Leaving its `with` block ends those processes."""

    def __init__(self, context: Context, variants: Variants, jobs: int | None, scheduler: str | None) -> None:
        if jobs is not None and jobs < 1:
            raise InputError(f"jobs is {jobs}. Give 1 or more.")
        origin = context.problem._origin
        self._variants = variants
        self._added = context.added
        self._jobs = jobs
        self._scheduler = scheduler
        self._solve = partial(solve_point, variants, context.added)
        self._solve_elsewhere = partial(solve_point, variants.portable(), context.added)
        if (scheduler or jobs not in (None, 1)) and (reason := why_not_portable(self._solve_elsewhere)):
            raise InputError(f"the model cannot be sent to another process ({reason}). Use jobs=1, and no scheduler.")
        self._processes = Processes(jobs)
        self._journal = _Journal(context.record(), origin.folder)
        self.resumed = 0
        self.is_complete = True
        """Whether every point so far was given the time and the memory that it needed."""

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        self._processes.close()

    def run(self, points: Sequence[Settings]) -> list[PointResult]:
        keys = [self._journal.key(point) for point in points]
        if not self._variants.is_described_by_keys:
            for key, point in zip(keys, points, strict=True):
                if key in self._journal.earlier and not self._is_still_true(self._journal.results[key], point):
                    self._journal.forget(key)
        waiting = {key: point for key, point in zip(keys, points, strict=True) if key not in self._journal.results}
        self.resumed += len(self._journal.earlier.intersection(keys))
        unfinished: dict[str, PointResult] = {}
        for done, (point, answer) in enumerate(self._solve_all(list(waiting.values())), 1):
            result = answer or _WORKER_LOST
            if result.is_unfinished:
                unfinished[self._journal.key(point)] = result
            else:
                self._journal.add(point, result)
            clock.progress(f"sweep: {done:,} of {len(waiting):,} points")
        results = [self._journal.results.get(key) or unfinished.get(key, CUT_OFF) for key in keys]
        self.is_complete &= not any(result.is_unfinished for result in results)
        return results

    def _is_still_true(self, result: PointResult, point: Settings) -> bool:
        """Build a point's model again, and return whether it is the one that an earlier sweep solved."""
        if result.digest is None or clock.out_of_time():
            return False
        try:
            return digest_of(Context.of(self._variants.at(point), self._added)) == result.digest
        except (LpmdpError, MemoryError):
            return False

    def finish(self) -> None:
        """Forget the finished points, unless the same sweep could use them to finish the others."""
        if self.is_complete:
            self._journal.delete()

    def _solve_all(self, points: list[Settings]) -> Iterator[tuple[Settings, PointResult | None]]:
        """Yield each point as it ends, with None if its worker was lost. It stops when the time runs out."""
        if self._scheduler:
            yield from on_cluster(self._solve_elsewhere, points, self._scheduler)
            return
        began = time.perf_counter()
        done = 0
        while done < len(points) and self._jobs in (None, 1) and not clock.out_of_time():
            yield points[done], self._solve(points[done], clock.seconds_left())
            done += 1
            spent = time.perf_counter() - began
            left = len(points) - done
            work_left = min(spent / done * left, clock.seconds_left())
            if self._jobs is None and left > 1 and spent > 1 and work_left > _WORTH_SHARING:
                if not why_not_portable(self._solve_elsewhere):
                    break
                self._jobs = 1
        yield from self._processes.run(self._solve_elsewhere, points[done:])


class _Journal:
    """A line for each finished point, in a file named for the model, so that only the same sweep finds it again.

    With nowhere to keep that file, the sweep still runs, and only cannot resume.
    """

    def __init__(self, record: Json, folder: Path) -> None:
        name = hashlib.sha256(json.dumps(to_json_data(record), sort_keys=True).encode()).hexdigest()[:24]
        cache = _cache_folder()
        self._path = None if cache is None else cache / "lpmdp" / f"sweep-{name}.jsonl"
        self._folder = folder
        self.results = dict(self._read())
        self.earlier = set(self.results)

    def _read(self) -> Iterator[tuple[str, PointResult]]:
        if self._path is None:
            return
        with contextlib.suppress(OSError):
            for line in self._path.read_bytes().splitlines():
                checksum, _, entry = line.partition(b" ")
                if checksum == _checksum(entry):  # the last line may have been cut short, and any may be damaged
                    key, result = json.loads(entry)
                    yield key, PointResult(**result)

    def key(self, point: Settings) -> str:
        """Identify a point. A value may name a file, so the key includes the time at which that file last changed."""
        files = [self._folder / text.partition("#")[0] for text in flattened(point).values() if isinstance(text, str)]
        return json.dumps([point, [file.stat().st_mtime_ns for file in files if os.path.isfile(file)]], sort_keys=True)  # noqa: PTH113

    def add(self, point: Settings, result: PointResult) -> None:
        key = self.key(point)
        self.results[key] = result
        if self._path is None:
            return
        with contextlib.suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            entry = json.dumps([key, asdict(result)]).encode()
            with self._path.open("ab") as file:
                file.write(b"\n%s %s" % (_checksum(entry), entry))

    def forget(self, key: str) -> None:
        del self.results[key]
        self.earlier.remove(key)

    def delete(self) -> None:
        if self._path is not None:
            with contextlib.suppress(OSError):
                self._path.unlink()


def _cache_folder() -> Path | None:
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    except RuntimeError:  # the user has no home folder, as in some containers
        return None


def _checksum(entry: bytes) -> bytes:
    return hashlib.sha256(entry).hexdigest()[:16].encode()
