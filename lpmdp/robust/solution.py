"""The result of a robust solve, as attributes and JSON."""

from typing import TYPE_CHECKING

import numpy as np

from lpmdp.base.concurrency import cached_property
from lpmdp.base.outline import Chart, Json, Outline, Table, records_of
from lpmdp.robust import report
from lpmdp.robust.findings import RobustFindings
from lpmdp.robust.nature import uncertain_rows
from lpmdp.solving.results.solution import Solution

if TYPE_CHECKING:
    import pandas as pd


class RobustSolution(Solution):
    """The policy with the best worst case.

    `cost_rate`, `present_value`, `values`, `bound`, `action_values` and `against` are worst cases. `measures` are at
    nature's rows, which are the worst for the cost. Every figure at the plain probabilities is named "nominal".
    """

    _found: RobustFindings

    @property
    def algorithm(self) -> str:
        return "robust-policy-iteration"

    @property
    def confidence(self) -> float | None:
        """The probability with which the intervals made from counts all hold. None if the intervals were given."""
        game = self._found.game
        return None if uncertain_rows(game.mdp).counts is None else game.confidence

    @property
    def nominal_cost_rate(self) -> float | None:
        """This policy's cost rate at the plain probabilities. None if the model has none."""
        plan = self._found.nominal_plan
        return None if plan is None else plan.cost_rate

    @property
    def nominal_present_value(self) -> float | None:
        """This policy's present value at the plain probabilities. None if the model has none."""
        plan = self._found.nominal_plan
        return None if plan is None else plan.present_value

    @property
    def nominal_measures(self) -> dict[str, float] | None:
        """The rate of each measure under this policy, at the plain probabilities. None if the model has none."""
        plan = self._found.nominal_plan
        return None if plan is None else plan.measures

    @property
    def nominal_optimum(self) -> Json | None:
        """For the best policy at the plain probabilities: its `nominal_cost_rate` and its `worst_case_cost_rate`."""
        optimum = self._found.nominal_optimum
        if optimum is None:
            return None
        return {"nominal_cost_rate": optimum.plan.cost_rate, "worst_case_cost_rate": optimum.worst_case_cost_rate}

    @cached_property
    def nature(self) -> "pd.DataFrame":
        """For each outcome of the policy's actions: its `low`, `high`, `nominal` and `worst_case` probability."""
        import pandas as pd

        found = self._found
        columns = found.tabulate_nature(found.entries).columns
        return pd.DataFrame({name: np.asarray(column).tolist() for name, column in columns.items()})

    @cached_property
    def action_values(self) -> "pd.DataFrame":
        """For every state and action: its worst-case Q-value, `value`, and its `regret` over the state's best."""
        frame = super().action_values
        frame.attrs["note"] = "These are worst-case values."
        return frame

    def _robust_members(self) -> Json:
        """Return the members that only a robust result's JSON has."""
        found = self._found
        names = ("confidence", "nominal_cost_rate", "nominal_present_value", "nominal_measures", "nominal_optimum")
        members = {"robust": True} | {name: getattr(self, name) for name in names}
        return members | {"nature": records_of(found.tabulate_nature(found.entries).columns)}

    def _content(self) -> Json:
        robust_members = self._robust_members()  # This comes first, since it can add to `omitted`.
        return super()._content() | robust_members

    def _outline(self) -> Outline:
        return report.outline(self._found)

    def _tables(self) -> list[Table]:
        return report.tables(self._found)

    def _charts(self) -> list[Chart]:
        return report.charts(self._found)
