"""A saved result of `solve`, read without its model, in a form in which two results can be matched."""

import json
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from lpmdp.base.disk import read_bytes
from lpmdp.base.errors import InputError
from lpmdp.base.keys import TOO_DEEP
from lpmdp.base.outline import Json
from lpmdp.base.units import Units
from lpmdp.base.version import RESULT_FORMAT
from lpmdp.fleet.work_list import IDLE_ACTIONS
from lpmdp.mdp.answer import Status
from lpmdp.mdp.labels import label_text
from lpmdp.problems.inputs.settings import flattened
from lpmdp.report.result import Result
from lpmdp.solving.results.saved import Saved, fitted_parameters

CURE = "Give a file that lpmdp solve saved with --out result.json."
# A kind's decisions also hold figures that follow from them. Their names contain one of these words.
_FIGURE_WORDS = ("cost", "saving", "error", "chance", "backlog", "value_left", "gap")

Source = Result | Mapping[str, object] | str | os.PathLike[str]


class Job(NamedTuple):
    """An asset's work. `time` is a calendar year or a period, and `assets` counts the members of a group."""

    time: int
    action: str
    assets: int


@dataclass(frozen=True)
class Asset:
    facts: Json
    """Its class, state, size, importance and count."""
    jobs: list[Job]


def read_solve(source: Source, role: str) -> "SavedSolve":
    """Read a result or its file. `role` is "old" or "new", and names a result that has no file."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    name = str(path) if path else f"the {role} result"
    saved: object = source.to_dict() if isinstance(source, Result) else source
    if path:
        data = read_bytes(path)
        try:
            saved = json.loads(data)
        except RecursionError:
            raise InputError(f"{name}: {TOO_DEEP} {CURE}") from None
        except ValueError as error:
            raise InputError(f"{name}: this is not valid JSON ({error}). {CURE}") from None
    if isinstance(saved, Mapping) and "scenarios" in saved:
        raise InputError(f"{name}: this is the result of hedge, and diff compares two solves. {CURE}")
    if not isinstance(saved, Mapping) or not {"format", "kind", "status", "policy", "decisions"} <= saved.keys():
        raise InputError(f"{name}: this is not the result of a solve. {CURE}")
    if saved["format"] != RESULT_FORMAT:
        raise InputError(
            f"{name}: its format is {saved['format']!r}, and this release reads {RESULT_FORMAT}. Upgrade lpmdp."
        )
    return SavedSolve(saved, name, path)


@dataclass(frozen=True)
class SavedSolve:
    saved: Saved
    name: str
    path: Path | None

    @property
    def keys(self) -> Saved:
        return self.saved["model"]["keys"]

    @property
    def is_feasible(self) -> bool:
        return bool(self.saved["status"] != Status.INFEASIBLE.value)

    @property
    def is_robust(self) -> bool:
        """Whether its figures are worst cases over intervals of the transition probabilities."""
        return bool(self.saved.get("robust"))

    @property
    def is_plan(self) -> bool:
        """Whether it plans classes of assets over a number of periods."""
        return "classes" in self.keys and "periods" in self.keys

    @property
    def is_controller(self) -> bool:
        """Whether its policy is a graph whose nodes have arbitrary numbers, and not a table by state."""
        return any("node" in row and "start" in row for row in self.saved["policy"][:1])

    def unit(self, name: str) -> str:
        return str(self.saved.get(name) or self.keys.get(name) or "")

    @property
    def units(self) -> Units:
        return Units(self.unit("time_unit").removesuffix("s") or "period", self.unit("currency"), {})

    @property
    def limits(self) -> dict[str, Json]:
        return {limit["name"]: limit for limit in self.saved["constraints"]}

    def times(self, by_year: bool) -> range:
        """Return a plan's calendar years, or the numbers of its periods."""
        first = int(self.keys["first_year"]) if by_year else 1
        return range(first, first + int(self.keys["periods"]))

    def key_values(self) -> Json:
        """Return the keys and the added constraints by dotted name. A class goes by its name, not by its position."""
        keys = {name: value for name, value in self.keys.items() if name != "class_models"}
        if self.is_plan:
            keys["classes"] = {str(entry["name"]): self._class_keys(entry) for entry in keys["classes"]}
        settings = self.saved["settings"]
        added = {f"added {name}": settings[name] for name in ("constraints", "rules") if settings[name]}
        if self.is_robust:
            added["confidence"] = self.saved["confidence"]
        return flattened(keys | added)

    def _class_keys(self, entry: Saved) -> Json:
        """Put the keys of a class's model in place of its path. They hold its settings, and the fleet's objective."""
        model = self.keys.get("class_models", {}).get(str(entry["name"]))
        if model is None:
            return dict(entry)
        own = {name: value for name, value in entry.items() if name != "settings"}
        return own | {"model": {name: value for name, value in model.items() if name != "objective"}}

    def fitted_values(self) -> Json:
        return flattened(dict(fitted_parameters(self.saved)))

    def row_count(self, table: str) -> int | None:
        return self.saved.get("tables", {}).get(table, {}).get("counts", {}).get("rows")

    def _own_decisions(self, are_figures: bool) -> Json:
        decisions = self.saved["decisions"]
        if self.is_plan:
            decisions = {name: value for name, value in decisions.items() if isinstance(value, float)}
        return {name: value for name, value in flattened(decisions).items() if _is_figure(name, value) == are_figures}

    def choices(self) -> Json:
        """Return the kind's own decisions, such as an age of replacement, without the costs that go with them."""
        choices = self._own_decisions(are_figures=False)
        if self.is_controller:
            starts = [row for row in self.saved["policy"] if row["start"]]
            actions = {" and ".join(filter(None, [row["action"], row.get("inspection")])) for row in starts}
            choices["first action"] = " or ".join(sorted(actions))
        return choices

    def figures(self, by_year: bool) -> Json:
        figures = {name: self.saved.get(name) for name in ("cost_rate", "present_value", "free_cost_rate")}
        figures |= {f"measures.{name}": value for name, value in self.saved["measures"].items()}
        figures |= self._own_decisions(are_figures=True)
        if self.is_plan and self.is_feasible:
            for time, row in zip(self.times(by_year), self.saved["decisions"]["periods"], strict=True):
                figures[f"spend, {name_time(time, by_year)}"] = row["spend"]
        return figures

    def actions_by_state(self) -> dict[str, list[Json]]:
        """Return each state's actions, each with its probability and any values such as an interval."""
        rows = self.saved["policy"]
        columns = list(rows[0])
        count = self._count_state_columns(columns)
        actions: dict[str, list[Json]] = {}
        for row in rows:
            state = label_text(row[name] for name in columns[:count])
            actions.setdefault(state, []).append({name: row[name] for name in columns[count:]})
        return actions

    def _count_state_columns(self, columns: list[str]) -> int:
        """The columns of the state come first in a policy, and together they give a label of the saved values."""
        if "action" in columns:
            return columns.index("action")
        first = self.saved["policy"][0]
        counts = range(1, len(columns))
        labels = {count: label_text(first[name] for name in columns[:count]) for count in counts}
        return next((count for count in counts if labels[count] in self.saved["values"]), 1)

    @cached_property
    def named_rows(self) -> list[Json]:
        """The rows of the work list that name their asset. The list has every asset, even one that is left alone."""
        return [row for row in self.saved["decisions"].get("work_list") or [] if row.get("asset")]

    def repeated_names(self) -> set[str]:
        """Return the names that assets of several classes share."""
        classes = Counter(name for name, _ in {(row["asset"], row["class"]) for row in self.named_rows})
        return {name for name, count in classes.items() if count > 1}

    def assets(self, by_year: bool, repeated: set[str]) -> dict[tuple[str, str], Asset]:
        """Return each named asset with its next job, by its name and, if that name is `repeated`, by its class."""

        def identify(row: Json) -> tuple[str, str]:
            return row["asset"], row["class"] if row["asset"] in repeated else ""

        times = self.times(by_year)
        assets: dict[tuple[str, str], Asset] = {}
        for row in self.named_rows:
            facts: dict[str, Any] = {"class": row["class"], "state": row["state"], "count": 0}
            facts |= {name: row.get(name) or 1.0 for name in ("size", "importance")}
            asset = assets.setdefault(identify(row), Asset(facts, []))
            asset.facts["count"] += row["assets"]
            if row["spend"] and row["action"] not in IDLE_ACTIONS:
                asset.jobs.append(Job(times[0], row["action"], row["assets"]))
        for row in self.saved["decisions"].get("likeliest_work") or []:
            if identify(row) in assets:
                jobs = assets[identify(row)].jobs
                job = Job(times[row["period"] - 1], row["action"], row.get("assets", 1))
                if row["period"] > 1 or job not in jobs:
                    jobs.append(job)
        return assets

    def work(self, by_year: bool) -> dict[tuple[int, str, str], float]:
        """Return the expected number of jobs by time, class and action."""
        times = self.times(by_year)
        return {
            (times[row["period"] - 1], row["class"], row["action"]): row["assets"]
            for row in self.saved["decisions"]["work"]
            if row["action"] not in IDLE_ACTIONS
        }


def _is_figure(name: str, value: object) -> bool:
    return not isinstance(value, list | str) and any(word in name.rpartition(".")[2] for word in _FIGURE_WORDS)


def name_time(time: int, by_year: bool) -> str:
    return str(time) if by_year else f"period {time}"
