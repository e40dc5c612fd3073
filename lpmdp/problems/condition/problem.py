"""The `condition` kind. In each period the asset may be treated, incurs its new grade's operating cost, and wears."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.mdp.intervals import UncertainRows
from lpmdp.mdp.kernel import SparseKernel
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.model import MDP, build_mdp
from lpmdp.mdp.outcome import Outcomes, follow_rows
from lpmdp.mdp.pairs import Pairs, first_pairs, stochastic
from lpmdp.mdp.pomdp import POMDP
from lpmdp.problems.common.capabilities import ChoiceValues, Hideable
from lpmdp.problems.common.hidden_hooks import HasHiddenHooks, HiddenHooks
from lpmdp.problems.condition.hidden import ConditionHooks, condition_pomdp
from lpmdp.problems.condition.keys import ConditionKeys
from lpmdp.problems.condition.presenter import ConditionPresenter


class Condition(ConditionKeys, Hideable, HasHiddenHooks):
    """Graded assets and their treatments, as asset managers keep them in a spreadsheet.

    Examples
    --------
    >>> keys = {"grades": ["good", "poor"], "wear": {"rates": [0.2]}, "operating_cost": [0, 9]}
    >>> renew = {"renew": {"cost": 20, "restores_to": "good"}}
    >>> lpmdp.solve(lpmdp.Condition(**keys, treatments=renew, objective={"interest": 0.04})).decisions["treatments"]
    {'poor': 'renew'}
    """

    def presenter(self) -> ConditionPresenter:
        return ConditionPresenter(self)

    @property
    def is_hidden(self) -> bool:
        return self.inspections is not None

    def pomdp(self, exact: bool = False) -> POMDP:
        if self.counted_wear is not None and not self.counted_wear.has_nominal:
            raise InputError(
                "wear.counts has a row in which every count is 0, and hidden wear needs the probabilities of every "
                "grade. Add observations to that row, or give wear.matrix."
            )
        return condition_pomdp(self, self.objective, exact)

    def hidden_hooks(self) -> HiddenHooks:
        return ConditionHooks(self)

    def build(self, choice: ChoiceValues = None) -> MDP:
        treatments = list(self.choices.values())
        costs = np.array([treatment.costs(self.grades) for treatment in treatments]).T
        grade, action = np.nonzero(np.isfinite(costs))
        after_treatment = np.array([treatment.effect(self.grades) for treatment in treatments])[action, grade]
        downtimes = np.array([treatment.downtime for treatment in treatments])
        measures = {"spend": costs[grade, action], "downtime": downtimes[action]}
        for code, name in enumerate(self.treatments, start=1):  # Action 0 does nothing.
            measures[name] = (action == code).astype(float)
        rows = after_treatment @ self.wear_matrix
        by_outcome = None
        # If a treatment has several outcomes, the cost of a period depends on which one occurs.
        if np.count_nonzero(after_treatment) > len(after_treatment):
            effect = SparseKernel(sparse.csr_array(after_treatment))
            wear = SparseKernel(sparse.csr_array(self.wear_matrix))
            by_outcome = partial(_treat_and_wear, effect, wear, measures["spend"], self.operating_costs)
        pairs = Pairs(
            first_pair=first_pairs(grade, len(self.grades)),
            cost=measures["spend"] + after_treatment @ self.operating_costs,
            kernel=stochastic(sparse.csr_array(rows), rows.sum(axis=1)),
            measures=measures,
            states=Labels({"state": list(self.grades)}),
            actions=Labels({"action": list(self.choices)}),
            action=action,
            by_outcome=by_outcome,
            uncertain=self._uncertain_rows(after_treatment),
        )
        return build_mdp(pairs, self.objective)

    def _uncertain_rows(self, after_treatment: Floats) -> UncertainRows | None:
        """Give each pair the row of counted wear of each grade that its treatment may leave."""
        if self.counted_wear is None:
            return None
        pair, grade = np.nonzero(after_treatment)
        rows = self.counted_wear.select_rows(grade, pair, after_treatment[pair, grade])
        if rows.has_row_per_pair:
            return rows
        deviation = self.operating_costs[grade] - (after_treatment @ self.operating_costs)[pair]
        return replace(rows, cost_deviation=deviation[rows.row_of_entry])


def _treat_and_wear(
    effect: SparseKernel,
    wear: SparseKernel,
    spend: Floats,
    operating_costs: Floats,
    pairs: Ints,
    random: np.random.Generator | None,
) -> Outcomes:
    """List the outcomes. Each is a grade after treatment, which sets the operating cost, and a grade after wear."""
    origin, chance_of_grade, grade = follow_rows(effect, pairs, random)
    treated, chance_of_wear, next_grade = follow_rows(wear, grade, random)
    cost = spend[pairs[origin]] + operating_costs[grade]
    return Outcomes(origin[treated], chance_of_grade[treated] * chance_of_wear, next_grade, cost[treated])
