"""The public results of `hedge`."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lpmdp.base.errors import InputError
from lpmdp.base.outline import Chart, Json, Outline, Section, Table
from lpmdp.hedging import report
from lpmdp.hedging.base import HedgeReduction
from lpmdp.hedging.figures import ScenarioRow
from lpmdp.hedging.findings import HedgeFindings, unsolved_warnings
from lpmdp.mdp.answer import Status
from lpmdp.mdp.check import as_dicts
from lpmdp.problems.inputs.settings import flattened
from lpmdp.solving.context import Context
from lpmdp.solving.given_policy import ChosenPolicy
from lpmdp.solving.results.base import ModelResult
from lpmdp.solving.results.saved import Saved
from lpmdp.tables.sources import paths_of

if TYPE_CHECKING:
    import pandas as pd

# `verify` cannot compute these members again, so each has a checksum. The scenarios' values are among them.
_SEALED = ("status", "optimality", "bound", "checks", "warnings", "versions", "settings", "proof", "scenarios", "fresh")
# This many hexadecimal digits make it very unlikely that an accidental edit goes unnoticed.
_CHECKSUM_DIGITS = 12


class Hedge(ChosenPolicy):
    """What `hedge` returns. Its attributes are the members of the JSON result.

    Where the model maximises, every cost rate is a reward rate, and a regret is still a loss.
    """

    def __init__(self, found: HedgeFindings) -> None:
        super().__init__(found.context)
        self._found = found

    def __repr__(self) -> str:
        return f"<Hedge of {self._context.problem.title}: {self.status}, {self._found.describe_cost()}>"

    @property
    def status(self) -> str:
        """`optimal` if the hedge ran to its end and no check failed, or else `stopped`. See also `optimality`."""
        return self._found.status.value

    @property
    def optimality(self) -> str:
        """`proved` by branch and bound; `within-gap` of a proven bound; or only the `best-found`."""
        return self._found.chosen.optimality.value

    @property
    def criterion(self) -> str:
        return self._found.goal.criterion.value

    @property
    def policy(self) -> "pd.DataFrame":
        """The hedged policy, with the columns of a solution's. For a fleet, the work list."""
        return _frame(self._found.hedged.description.policy)

    @property
    def decisions(self) -> Json:
        """The hedged policy in the terms of the problem's kind. A cost among them is for the model as it is given."""
        return self._found.hedged.description.decisions

    @property
    def mean_cost_rate(self) -> float:
        return self._found.hedged_figures["mean_cost_rate"]

    @property
    def worst_regret(self) -> float | None:
        return self._found.hedged_figures["worst_regret"]

    @property
    def mean_regret(self) -> float | None:
        """If the policy keeps the limits in every scenario, this is the most that better data could be worth."""
        return self._found.hedged_figures["mean_regret"]

    @property
    def nominal_cost_rate(self) -> float | None:
        """What the hedged policy costs in the model as it is given."""
        return self._found.hedged.as_given.cost_rate

    @property
    def breaks(self) -> dict[str, float]:
        """For each limit, the share of the scenarios in which the hedged policy breaks it."""
        return self._found.hedged_figures["breaks"]

    @property
    def keeps_limits(self) -> float:
        """The share of the scenarios in which the hedged policy keeps all the limits."""
        return self._found.hedged_figures["keeps_limits"]

    @property
    def bound(self) -> float | None:
        """A mean cost rate, or a worst regret, that no policy within the limits can beat. None after a search."""
        return self._found.chosen.bound

    @property
    def gap(self) -> float | None:
        """The difference between the criterion's value and the bound, as a share."""
        return self._found.gap

    @property
    def nominal(self) -> Json | None:
        """The same members for the policy that `solve` gives. None if that finds none within the limits."""
        nominal = self._found.nominal
        if nominal is None:
            return None
        return {
            "policy": nominal.description.policy.records(),
            "decisions": nominal.description.decisions,
            "nominal_cost_rate": nominal.as_given.cost_rate,
            **(self._found.nominal_figures or {}),
        }

    @property
    def perfect_information_cost_rate(self) -> float | None:
        """The mean of the scenarios' own optima, over those in which the limits can be met."""
        return self._found.perfect_information_cost_rate

    @property
    def scenarios(self) -> list[Json]:
        """A row for each scenario, with its `values`, `status` and `optimal_cost_rate`, and both policies' costs."""
        return [row.record(self._found.sign) for row in self._found.rows]

    @property
    def counts(self) -> dict[str, int]:
        """How many scenarios were `solved`, `infeasible`, `failed` and `stopped`."""
        return self._found.counts

    @property
    def fresh(self) -> Json | None:
        """With drawn scenarios, both policies' costs on as many draws again, and the `saving` from hedging."""
        return self._found.fresh

    @property
    def importance(self) -> list[Json]:
        """Each `parameter`, with its share of the variance of the hedged policy's cost and regret, greatest first."""
        return self._found.importance

    @property
    def checks(self) -> dict[str, Json]:
        return as_dicts(self._found.checks)

    @property
    def warnings(self) -> list[str]:
        return self._found.warnings

    def _as_policy(self) -> "pd.DataFrame":
        noun = self._found.reduction.noun
        if noun != HedgeReduction.noun:
            raise InputError(
                f"this hedge chose a {noun}, which is not a policy for every state and period. Its cost in each "
                "scenario is in the hedge's own result. Give the result of solve instead."
            )
        return self.policy

    def _content(self) -> Json:
        found = self._found
        problem = self._context.problem
        proof = {
            "hedged": found.hedged.plan,
            "nominal": found.nominal.plan if found.nominal else None,
            "own_plans": found.own_plans,
            "stopped": found.chosen.stopped,
        }
        return self._members(
            *("status", "optimality", "criterion", "decisions", "mean_cost_rate", "worst_regret", "mean_regret"),
            *("bound", "gap", "nominal_cost_rate", "breaks", "keeps_limits", "perfect_information_cost_rate"),
            *("nominal", "importance", "counts", "scenarios", "fresh", "checks", "warnings"),
            time_unit=problem.time_unit,
            currency=problem.currency,
            policy=found.hedged.description.policy.records(),
            proof=proof,
        )

    def to_dict(self) -> Json:
        """The result as strict JSON data, with the checksums that `verify` reads."""
        saved = super().to_dict()
        return saved | {"seal": seal_of(saved)}

    def _outline(self) -> Outline:
        return report.outline(self._found)

    def _tables(self) -> list[Table]:
        return report.tables(self._found)

    def _charts(self) -> list[Chart]:
        return report.charts(self._found)

    def _inputs(self) -> list[Path]:
        return super()._inputs() + _files_named(self._context, self._found.rows)

    def _succeeded(self) -> bool:
        return self._found.status is Status.OPTIMAL


@dataclass(frozen=True, eq=False, repr=False)
class NoHedge(ModelResult):
    """The `result` of an error from `hedge`. It has no policy, but it holds what was learnt of each scenario."""

    status: str
    explanation: str
    _rows: Sequence[ScenarioRow]

    def __repr__(self) -> str:
        return f"<No hedge of {self._context.problem.title}: {self.status}>"

    @property
    def scenarios(self) -> list[Json]:
        names = ("values", "status", "optimal_cost_rate", "reason")
        return [{name: cell for name, cell in row.record(1.0).items() if name in names} for row in self._rows]

    @property
    def warnings(self) -> list[str]:
        return [*self._context.problem.doubts(), *unsolved_warnings(self._rows, "scenario")]

    def _content(self) -> Json:
        return self._members("status", "explanation", "scenarios", "warnings", policy=[], mean_cost_rate=None)

    def _outline(self) -> Outline:
        sections = [Section("Scenarios", table=self._tables()[0]), *self._context.sections()]
        return Outline(f"{self._context.problem.title}: no hedge", [self.explanation], sections, self.warnings)

    def _tables(self) -> list[Table]:
        return [report.scenario_table("scenarios", self.scenarios, self._context.problem.units)]

    def _inputs(self) -> list[Path]:
        return super()._inputs() + _files_named(self._context, self._rows)


def _frame(table: Table) -> "pd.DataFrame":
    import pandas as pd

    columns = table.columns.items()
    return pd.DataFrame({name: cells.tolist() if isinstance(cells, np.ndarray) else cells for name, cells in columns})


def _files_named(context: Context, rows: Sequence[ScenarioRow]) -> list[Path]:
    """A scenario may name a table of its own, and the scenarios may all have been read in other processes."""
    origin = context.problem._origin
    named = list(flattened(origin.keys).values())
    named += [value for row in rows for value in flattened(row.values).values() if not isinstance(value, float)]
    return [path for value in named for path in paths_of(value, origin.folder)]


def seal_of(saved: Saved) -> dict[str, str]:
    """Return a checksum of each part that `verify` cannot compute again. It shows an edit, but stops no forger."""
    seal = {}
    for name in _SEALED:
        # Another program may write 600.0 back as 600.
        text = json.dumps(json.loads(json.dumps(saved[name]), parse_int=float), sort_keys=True)
        seal[name] = hashlib.sha256(text.encode()).hexdigest()[:_CHECKSUM_DIGITS]
    return seal
