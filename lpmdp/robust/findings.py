"""The findings of a robust solve.

`plan` is the robust policy on the MDP at nature's worst rows, so every inherited figure is a worst-case one. A figure
at the plain probabilities always has "nominal" in its name.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import SolverError
from lpmdp.base.outline import Table
from lpmdp.checks.certificate import certify
from lpmdp.checks.robust import certify_robust
from lpmdp.dp.evaluation import Evaluator, evaluate_policy
from lpmdp.lp.oracle import Oracle
from lpmdp.mdp.answer import EvaluatedPolicy, Method, Optimum, Policy
from lpmdp.mdp.model import MDP, Values
from lpmdp.problems.common.alternatives import Alternative
from lpmdp.robust.nature import Nature, entries_of_pairs, uncertain_rows
from lpmdp.robust.policy_iteration import evaluate_worst_case
from lpmdp.solving.results.findings import Findings
from lpmdp.solving.results.long_run import LongRun


@dataclass(frozen=True, eq=False)
class Game:
    """A model with intervals, and nature's answer to the robust policy."""

    mdp: MDP
    """The MDP at the plain probabilities, with its intervals."""
    confidence: float
    probability: Floats
    """Nature's choice for each outcome of every pair."""
    nominal_pairs: Ints | None
    """The best policy at the plain probabilities. It is None if there are none, or if no time was left to find it."""

    def evaluate_nominally(self, policy: Policy) -> EvaluatedPolicy | None:
        """Evaluate a policy at the plain probabilities, if the model has them."""
        return Evaluator(self.mdp).evaluate(policy) if uncertain_rows(self.mdp).has_nominal else None


def certified_worst_case(plan: EvaluatedPolicy, confidence: float, name: str) -> Values:
    """Return the worst-case values of a deterministic policy. `name` names it if they cannot be certified."""
    pairs = plan.policy.pairs
    worst = evaluate_worst_case(Nature(plan.mdp, confidence), pairs, plan.values)
    check = certify_robust(plan.mdp, confidence, pairs, worst.values, worst.probability, optimal=False)
    if not check.passed:
        raise SolverError(f"The worst case of {name} could not be certified: {check.says}.")
    return worst.values


@dataclass(frozen=True, eq=False)
class NominalOptimum:
    """The best policy at the plain probabilities, evaluated at them, with its values in its own worst case."""

    plan: EvaluatedPolicy
    worst_values: Values

    @classmethod
    def of(cls, game: Game, pairs: Ints) -> Self:
        """Evaluate the policy in both ways. Raise SolverError unless it is certified."""
        plan = evaluate_policy(game.mdp, Policy.of(pairs))
        check = certify(Optimum(plan, (), np.zeros(0), plan.values, Method.POLICY_ITERATION), Oracle())
        if not check.passed:
            raise SolverError(f"The nominal optimum could not be certified: {check.says}.")
        return cls(plan, certified_worst_case(plan, game.confidence, "the nominal optimum"))

    @property
    def worst_case_cost_rate(self) -> float:
        mdp = self.plan.mdp
        return mdp.to_rate * mdp.start_value(self.worst_values)


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustFindings(Findings):
    game: Game
    nominal_plan: EvaluatedPolicy | None
    """The robust policy at the plain probabilities, if the model has them."""
    _comparison_faults: list[str] = field(default_factory=list)

    def describe_cost(self) -> str:
        return f"{super().describe_cost()} in the worst case"

    def complete(self) -> None:
        _ = self.nominal_optimum
        super().complete()

    @cached_property
    def nominal_optimum(self) -> NominalOptimum | None:
        """The comparison with the nominal optimum. One that cannot be certified is no reason to lose the answer."""
        pairs = self.game.nominal_pairs
        if pairs is None:
            if self.nominal_plan is not None:
                self.omitted.append("nominal_optimum")
            return None
        try:
            return self._in_time("nominal_optimum", lambda: NominalOptimum.of(self.game, pairs), None)
        except SolverError as error:
            self._comparison_faults.append(f"{error} The report leaves that comparison out.")
            return None

    @cached_property
    def warnings(self) -> list[str]:
        _ = self.nominal_optimum
        return [*super().warnings, *self._comparison_faults]

    @cached_property
    def alternatives(self) -> list[Alternative]:
        """A kind costs its simple rules at fixed probabilities, so they cannot be set beside a worst case."""
        return []

    @cached_property
    def long_run(self) -> LongRun:
        """Nature's rows are the worst for the discounted cost only, so their long run is no guarantee."""
        return LongRun(None)

    @cached_property
    def entries(self) -> Ints:
        """The positions of the outcomes of the policy's pairs, among those of all pairs."""
        return entries_of_pairs(uncertain_rows(self.game.mdp), self.plan.policy.pairs)

    def tabulate_nature(self, entries: Ints) -> Table:
        """Tabulate these outcomes, each with its interval, its nominal probability and nature's choice."""
        mdp = self.game.mdp
        uncertain = uncertain_rows(mdp)
        pairs = uncertain.pair_of_entry[entries]
        columns: dict[str, np.ndarray] = {}
        for labels, positions in ((mdp.states, mdp.state_of(pairs)), (mdp.actions, mdp.action_of(pairs))):
            columns |= {name: np.array(column, object)[positions] for name, column in labels.columns.items()}
        if not uncertain.has_row_per_pair:
            # An action with several results has one row for each, which counts with that result's probability.
            rows = uncertain.row_of_entry[entries]
            columns["result"] = rows - np.searchsorted(uncertain.pair, pairs) + 1
            columns["weight"] = uncertain.weight[rows]
        columns["next_state"] = np.array(mdp.states.columns["state"], object)[uncertain.next_state[entries]]
        low, high = uncertain.bounds(self.game.confidence)
        columns |= {"low": low[entries], "high": high[entries]}
        if uncertain.has_nominal:
            columns["nominal"] = uncertain.probability[entries]
        columns["worst_case"] = self.game.probability[entries]
        return Table("nature", columns)
