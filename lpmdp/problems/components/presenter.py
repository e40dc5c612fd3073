"""The answer to a `components` model: thresholds for each part, and maps of the policy."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.outline import Chart, Section
from lpmdp.base.words import listed
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.model import MDP
from lpmdp.problems.common.alternatives import Alternative, best_cost_rate_among, cost_rate_of
from lpmdp.problems.common.capabilities import ChoiceValues, Decisions, SearchContext
from lpmdp.problems.common.state_charts import policy_chart, policy_map, time_chart, with_shared_colours
from lpmdp.problems.components.keys import ComponentsKeys, Part
from lpmdp.problems.presenter import Presenter

# Approximating a policy by two thresholds for each part, which a maintenance crew can follow.


# Each state has at least this share of the mean weight, so that states which are never visited still break ties.
_MIN_WEIGHT = 1e-9
# The coordinate search passes over all the thresholds this many times.
_PASSES = 2


@dataclass(frozen=True, eq=False)
class ThresholdPolicy:
    """An opportunistic replacement policy. A threshold equal to a part's number of levels is never reached."""

    shape: Sequence[int]
    """The number of levels of each part."""
    visit_levels: Ints
    """A visit is made when any part reaches its level here."""
    replace_levels: Ints
    """A visit replaces every part that has reached its level here."""
    visit_failures: int | None = None
    """A visit is also made when this many parts have failed."""

    @classmethod
    def on_failure(cls, shape: Sequence[int]) -> "ThresholdPolicy":
        """Return the policy that replaces each part when it fails, and at no other time."""
        return cls(shape, np.array(shape) - 1, np.array(shape) - 1)

    def actions(self) -> Ints:
        """Return the action in every state. An action's code has a bit for each part that it replaces."""
        levels = np.indices(self.shape, sparse=True)
        is_due = [level >= threshold for level, threshold in zip(levels, self.visit_levels, strict=True)]
        visits = functools.reduce(np.logical_or, is_due)
        if self.visit_failures:
            failed = sum(level == size - 1 for level, size in zip(levels, self.shape, strict=True))
            visits = visits | (failed >= self.visit_failures)
        replaced = sum((level >= self.replace_levels[part]) * 2**part for part, level in enumerate(levels))
        return np.ravel(visits * replaced)

    def with_threshold(self, for_visit: bool, part: int, threshold: int) -> "ThresholdPolicy":
        """Change one threshold, keeping the part's replacement level at or below its visit level."""
        visit_levels = self.visit_levels.copy()
        replace_levels = self.replace_levels.copy()
        if for_visit:
            visit_levels[part] = threshold
            replace_levels[part] = min(replace_levels[part], threshold)
        else:
            replace_levels[part] = min(threshold, visit_levels[part])
        return replace(self, visit_levels=visit_levels, replace_levels=replace_levels)


def fit_thresholds(
    shape: Sequence[int], stopping_failures: int, actions: Ints, occupation: Floats
) -> list[ThresholdPolicy]:
    """Find threshold policies that often agree with `actions`, by coordinate search from several starts.

    States are weighted by their `occupation`. The system stops once `stopping_failures` parts have failed.
    """
    weight = occupation + _MIN_WEIGHT * occupation.mean()

    def agreement(policy: ThresholdPolicy) -> float:
        return float(weight[policy.actions() == actions].sum())

    def tune(best: ThresholdPolicy) -> ThresholdPolicy:
        for _, for_visit, part in itertools.product(range(_PASSES), (False, True), range(len(shape))):
            variants = [best.with_threshold(for_visit, part, threshold) for threshold in range(shape[part] + 1)]
            best = max([best, *variants], key=agreement)
        return best

    on_failure = ThresholdPolicy.on_failure(shape)
    if stopping_failures == 1:
        return [tune(on_failure)]
    on_failure_or_stop = replace(on_failure, visit_failures=stopping_failures)
    on_stop = replace(on_failure_or_stop, visit_levels=np.array(shape))
    return [tune(on_failure), tune(on_failure_or_stop), tune(on_stop), on_stop]


# The number of pairs of parts grows quadratically, so the report maps only the first few.
_MAX_MAPS = 3
# A relative difference in cost below this may be rounding error, and is not reported.
_NEGLIGIBLE_LOSS = 10 * TOLERANCE


class ComponentsPresenter(Presenter[ComponentsKeys]):
    def decisions(self, plan: EvaluatedPolicy, choice: ChoiceValues) -> Decisions:
        """Return the lowest level at which each part is replaced: while the others are new, and in any state."""
        mdp = plan.mdp
        shape = self.problem._shape
        pairs = plan.policy.pairs[plan.policy.pairs < mdp.first_pair[math.prod(shape)]]
        levels = np.array(np.unravel_index(mdp.state_of(pairs), shape))
        action = mdp.action_of(pairs)
        alone = {}
        with_others = {}
        for index, part in enumerate(self.problem.components):
            is_replaced = (action >> index) & 1 == 1
            others_are_new = levels.sum(axis=0) == levels[index]
            alone[part.name] = _lowest(levels[index][is_replaced & others_are_new])
            with_others[part.name] = _lowest(levels[index][is_replaced])
        return {"replace_alone_at": alone, "replace_with_others_from": with_others}

    def sections(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[Section]:
        """Describe the threshold policy that is closest in cost to the optimal policy, and the difference in cost."""
        loss, rules = self._closest_thresholds(plan)
        lines = []
        if rules.visit_failures:
            lines.append(f"Make a visit whenever {rules.visit_failures} parts have failed.")
        lines += map(
            _describe_rule, self.problem.components, rules.visit_levels.tolist(), rules.replace_levels.tolist()
        )
        if abs(loss) > _NEGLIGIBLE_LOSS * abs(plan.cost_rate):
            comparison = "more than" if loss > 0 else "less, by breaking a limit, than"
            amount = self.problem.units.rate(abs(loss))
            lines.append(f"These rules cost {amount} {comparison} the best policy, which is finer.")
        names = [part.name for part in self.problem.components]
        key = f"A state gives the wear level of {listed(names, most=len(names))}, in that order. Level 0 is new."
        return [
            Section("Policy" if plan.mdp.stages is None else "Policy in period 1", lines),
            Section("How to read a state", [key], detail=True),
        ]

    def _closest_thresholds(self, plan: EvaluatedPolicy) -> tuple[float, ThresholdPolicy]:
        """Return the extra cost rate of the closest threshold policy, and that policy."""
        mdp = plan.mdp
        shape = self.problem._shape
        actions = mdp.action_of(plan.policy.main_pairs(mdp))[: math.prod(shape)]
        occupation = plan.state_occupation.reshape(-1, len(actions)).sum(axis=0)
        stopping_failures = len(shape) + 1 - (self.problem.needed or len(shape))
        policies = fit_thresholds(shape, stopping_failures, actions, occupation)
        losses = [(self._cost_rate_of(mdp, policy.actions()) - plan.cost_rate, policy) for policy in policies]
        return min(losses, key=lambda entry: abs(entry[0]))

    def _cost_rate_of(self, mdp: MDP, actions: Ints) -> float:
        """Evaluate an action for each state. Where a rule forbids that action, the best allowed one is taken."""
        wanted = np.resize(actions, mdp.state_count)
        if mdp.width == 2 ** len(self.problem.components):
            return cost_rate_of(mdp, mdp.first_pair[:-1] + wanted)
        return best_cost_rate_among(mdp, mdp.action_of(np.arange(mdp.pair_count)) == mdp.per_pair(wanted))

    def alternatives(self, plan: EvaluatedPolicy, decisions: Decisions, context: SearchContext) -> list[Alternative]:
        cost_rate = self._cost_rate_of(plan.mdp, ThresholdPolicy.on_failure(self.problem._shape).actions())
        return [Alternative("replacing each part only when it fails", cost_rate)]

    def greatest(self, decision: str) -> float:
        for part in self.problem.components:
            if decision.endswith(f".{part.name}"):
                return part.levels - 1
        return math.inf

    def start_words(self) -> str | None:
        return "new parts" if self.problem.objective.start is None else None

    def charts(self, plan: EvaluatedPolicy, choice: ChoiceValues, decisions: Decisions) -> list[Chart]:
        """Map the policy for each of the first pairs of parts, while the other parts are new."""
        parts = self.problem.components
        levels = self.problem._levels
        maps: list[Chart] = []
        for first, second in itertools.islice(itertools.combinations(range(len(parts)), 2), _MAX_MAPS):
            states = np.flatnonzero(levels[first] + levels[second] == levels.sum(axis=0))
            fields = {f"level of {parts[part].name}": levels[part, states].tolist() for part in (first, second)}
            chart = policy_map(plan, fields, states)
            title = chart.title.replace("The policy", "What to replace")
            if len(parts) > 2:
                title += ", while the others are new"
            maps.append(replace(chart, name=f"policy-{len(maps) + 1}" if maps else "policy", title=title))
        if not maps:
            maps.append(policy_chart(plan, "level"))
        return [*with_shared_colours(maps), time_chart(plan, self.problem.state_noun)]

    def breakdown(self, plan: EvaluatedPolicy) -> dict[str, float]:
        problem = self.problem
        visits = float(plan.occupation[plan.mdp.action_of(plan.policy.pairs) > 0].sum())
        setups = float(problem._by_season(problem.setup_cost)[0]) * plan.mdp.rate_factor * visits
        spend = plan.measures["spend"]
        downtime = float(problem._by_season(problem.downtime_cost)[0]) * plan.measures["downtime"]
        remainder = "operating and terminal value" if problem.objective.terminal_value else "operating"
        return {
            "set-ups": setups,
            "parts": spend - setups,
            "downtime": downtime,
            remainder: plan.cost_rate - spend - downtime,
        }


def _lowest(levels: Ints) -> int | None:
    return int(levels.min()) if len(levels) else None


def _describe_rule(part: Part, visit_level: int, replace_level: int) -> str:
    def when(level: int) -> str:
        return "when it has failed" if level == part.levels - 1 else f"from wear level {level}"

    name = f"{part.name} (fails at level {part.levels - 1})"
    if visit_level == replace_level == part.levels:
        return f"{name}: never replace it"
    if visit_level == replace_level:
        return f"{name}: replace it {when(visit_level)}"
    by_itself = "" if visit_level == part.levels else f" {when(visit_level)}, or"
    return f"{name}: replace it{by_itself} {when(replace_level)}, if a visit is being made anyway"
