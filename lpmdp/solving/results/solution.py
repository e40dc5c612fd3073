"""The public result of `solve`. It presents the findings as attributes, data frames, JSON and a report."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lpmdp.base.arrays import Ints
from lpmdp.base.concurrency import cached_property
from lpmdp.base.outline import Chart, Json, Outline, Table, to_json_data
from lpmdp.base.version import RESULT_FORMAT
from lpmdp.mdp.answer import Status
from lpmdp.mdp.check import as_dicts
from lpmdp.solving.results import summary
from lpmdp.solving.results.action_values import PRICED
from lpmdp.solving.results.base import ModelResult
from lpmdp.solving.results.findings import Findings
from lpmdp.solving.results.saved import add_seal, proof_of

if TYPE_CHECKING:
    import pandas as pd


class Solution(ModelResult):
    """What `solve` returns. Its attributes are the members of the JSON result.

    Examples
    --------
    >>> solution = lpmdp.solve("machine")
    >>> solution.status, solution.policy["action"].tolist()
    ('optimal', ['nothing', 'nothing', 'overhaul', 'replace'])
    """

    def __init__(self, found: Findings) -> None:
        super().__init__(found.context)
        self._found = found

    def __repr__(self) -> str:
        problem = self._context.problem
        return f"<Solution of {problem.title}: {self.status}, {self._found.describe_cost()}>"

    @property
    def status(self) -> str:
        """`optimal` if the solve ran to its end and no check failed, or else `stopped`. See also `optimality`."""
        return self._found.status.value

    @property
    def optimality(self) -> str:
        """`proved` by a certificate; `within-gap` of a proven bound; or only the `best-found`, as by a search."""
        return self._found.optimality.value

    @property
    def algorithm(self) -> str:
        """The algorithm that found the policy, such as `linear-program` or `constrained-policy-iteration`."""
        return self._found.optimum.algorithm.value

    @property
    def omitted(self) -> list[str]:
        """The further figures, such as `uncertainty`, that the time limit left out."""
        return list(self._found.omitted)

    @property
    def method(self) -> str:
        """The family of methods: `lp`, `decomposition`, `policy-iteration` or `milp`."""
        return self._found.optimum.method.value

    @property
    def cost_rate(self) -> float:
        """The policy's cost, or its reward, per time unit. None under the total criterion."""
        return self._found.plan.cost_rate

    @property
    def present_value(self) -> float | None:
        """From the start, with any terms that you added to a program's cost. None under the average criterion."""
        return self._found.present_value

    @property
    def bound(self) -> float | None:
        """A cost rate that no policy within the limits can beat. None where none is proved, as after a search."""
        return self._found.bound

    @property
    def gap(self) -> float | None:
        """The difference between the cost and the bound, as a share."""
        bound = self.bound
        return None if bound is None else abs(self.cost_rate - bound) / (max(abs(self.cost_rate), abs(bound)) or 1.0)

    @cached_property
    def values(self) -> "pd.Series":
        """The policy's present cost from each state. Under the average criterion, relative values."""
        import pandas as pd

        plan = self._found.plan
        if (objects := plan.mdp.states.objects) is None:
            return pd.Series(plan.labelled_values, name="value").rename_axis("state")
        index = pd.Index(objects, dtype=object, name="state", tupleize_cols=False)
        return pd.Series(plan.state_values[: len(objects)], index, name="value")

    @cached_property
    def policy(self) -> "pd.DataFrame":
        """A row for each state and each action that it takes, with its `probability`."""
        return self._frame(self._found.policy, self._found.plan.policy.pairs)

    @cached_property
    def action_values(self) -> "pd.DataFrame":
        """For every state and action: its `value`, the Q-value, and its `regret`, the excess over the state's best.

        Where limits bind, these are at the Lagrangian cost, and ``attrs["note"]`` says so.
        """
        found = self._found.action_values
        frame = self._frame(found.table(""), np.arange(len(found.regret)))
        frame.attrs |= {"lagrangian": found.is_priced, "note": PRICED if found.is_priced else ""}
        return frame

    def _frame(self, table: Table, pairs: Ints) -> "pd.DataFrame":
        """Convert a table of pairs to a data frame, with the user's own state and action objects and their fields."""
        import pandas as pd

        mdp = self._found.plan.mdp
        columns = dict(table.columns)
        for noun, labels, positions in (
            ("state", mdp.states, mdp.state_of(pairs)),
            ("action", mdp.actions, mdp.action_of(pairs)),
        ):
            if labels.objects is not None:
                places = (positions % len(labels.objects)).tolist()
                columns[noun] = pd.Series(labels.originals(noun, places), dtype=object)
                for name, field in labels.fields.items():
                    columns[f"{noun}_{name}" if name in columns else name] = [field[place] for place in places]
        return pd.DataFrame(
            {name: column.tolist() if isinstance(column, np.ndarray) else column for name, column in columns.items()}
        )

    @property
    def solver(self) -> str | None:
        """What solved the linear program. None if policy iteration, constrained or not, needed no solver."""
        return self._found.optimum.solver if self._found.optimum.used_solver else None

    @property
    def decisions(self) -> Json:
        """The answer in the terms of the problem's kind, such as the age at which to replace."""
        return self._found.decisions

    @property
    def measures(self) -> dict[str, float]:
        """The rate of each measure, under the objective."""
        return self._found.plan.measures

    @property
    def long_run(self) -> dict[str, float]:
        """The cost rate and the measures of the same policy, undiscounted. Empty with a horizon."""
        return self._found.long_run.figures

    @property
    def constraints(self) -> list[Json]:
        """Each limit, with its `value`, whether it is `binding`, its `shadow_price` and that price's `range`."""
        return self._found.constraints

    @property
    def free_cost_rate(self) -> float | None:
        """The optimum with no limits, if there are any."""
        return self._found.free_cost_rate

    @property
    def uncertainty(self) -> Json | None:
        """For a model fitted from records, how far the cost and the decisions move within the fit's uncertainty."""
        return self._found.uncertainty

    @property
    def exact(self) -> Json | None:
        """With `exact`, the figures as fractions."""
        return self._found.exact

    @property
    def deterministic(self) -> dict[str, float | None] | None:
        """With `deterministic`, the randomised optimum's `mixed_cost_rate`, the `extra_cost_rate`, and a `bound`."""
        return self._found.deterministic

    @property
    def own_model(self) -> Json | None:
        """From `Program.solve`: the `objective` and its `bound`, the user's `variables`, and the `duals` of rows."""
        return self._found.own_model

    @property
    def against(self) -> Json | None:
        """With `against`, that policy's `cost_rate`, the `saving` on it per time unit, and what it has `broken`."""
        if (given := self._found.against) is None:
            return None
        saving = self._found.plan.mdp.sign * (given.cost_rate - self.cost_rate)
        return {"cost_rate": given.cost_rate, "saving": saving, "broken": list(given.broken)}

    @property
    def checks(self) -> dict[str, Json]:
        """For each check, its `verdict`, whether it `passed` (did not fail), what it `says`, and its figures."""
        return as_dicts(self._found.checks)

    @property
    def warnings(self) -> list[str]:
        """Warnings about the input or the answer."""
        return self._found.warnings

    def _content(self) -> Json:
        found = self._found
        problem = self._context.problem
        asked = [name for name in ("deterministic", "exact", "own_model", "against") if getattr(self, name) is not None]
        return self._members(
            *("status", "optimality", "method", "algorithm", "solver", "cost_rate", "present_value", "bound"),
            *("decisions", "measures", "long_run", "constraints", "free_cost_rate", "uncertainty", *asked),
            *("checks", "warnings", "omitted"),
            time_unit=problem.time_unit,
            currency=problem.currency,
            values=found.plan.labelled_values,
            policy=found.policy,
            proof=self._proof(),
        )

    def _proof(self) -> Json:
        """The arrays that certify the reduced MDP's optimum, and what each reduction needs to rebuild that MDP."""
        found = self._found
        proof = proof_of(found.reduced or found.optimum, found.choice, list(found.further_decisions))
        if found.reduced:
            proof["bound_policy"] = vars(found.reduced.plan.policy)
        for reduction in found.chain.reductions:
            proof |= reduction.proof(found)
        return proof

    def to_dict(self) -> Json:
        """The result as strict JSON data, with the checksums that `verify` reads."""
        return add_seal(super().to_dict())

    def _for_writing(self) -> Json:
        return add_seal({"format": RESULT_FORMAT, **to_json_data(self._content(), keep_bulk=True)})

    def _outline(self) -> Outline:
        return summary.outline(self._found)

    def _tables(self) -> list[Table]:
        return summary.tables(self._found)

    def _charts(self) -> list[Chart]:
        return summary.charts(self._found)

    def _inputs(self) -> list[Path]:
        sheet = self._found.against.sheet if self._found.against else None
        return [*super()._inputs(), *(sheet.paths if sheet else ())]

    def _succeeded(self) -> bool:
        return self._found.status is Status.OPTIMAL
