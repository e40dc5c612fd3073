"""The classes of a fleet, side by side in one MDP, and that MDP over the plan's periods.

x[class, period, state, action] is an expected number of assets, discounted to period 1. What is left after the last
period is valued at its optimal value with no limits, so the plan does not run the fleet down at its end.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats
from lpmdp.base.caching import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.units import singular
from lpmdp.base.words import quoted
from lpmdp.dp.evaluation import FINE_ACCURACY, Evaluator
from lpmdp.dp.policy_iteration import GreedyPolicy, policy_iteration
from lpmdp.mdp.build.pairs import Pairs, build_mdp, by_state
from lpmdp.mdp.horizon import unrolled
from lpmdp.mdp.kernel import SparseKernel
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.model import MDP
from lpmdp.mdp.rules import apply_rules
from lpmdp.mdp.size import check_size
from lpmdp.problems.fleet.inventory import Lot, lots_by_state, read_inventory
from lpmdp.problems.fleet.keys import AssetClass, FleetKeys
from lpmdp.problems.loading.kinds import as_problem, find_model, read_model
from lpmdp.problems.problem import Problem

_PER_PERIOD = "A class must be a per-period model: a table with no durations, replacement or components."


@dataclass(frozen=True)
class Member:
    """One class. `lots` holds the assets in each state."""

    name: str
    problem: Problem
    mdp: MDP
    counts: Floats
    lots: Sequence[Sequence[Lot]]


def member(fleet: FleetKeys, keys: AssetClass, read: dict[str, Problem]) -> Member:
    """`read` holds the models that other classes have named."""
    try:
        if (name := str(keys.model if isinstance(keys.model, str | Path) else id(keys.model))) not in read:
            read[name] = _own_problem(fleet, keys)
        problem = read[name]
        fleet._origin.parts[keys.name] = problem._origin
        mdp = apply_rules(problem.build(), [rule.rule() for rule in problem.rules])
        if mdp.continuous or mdp.sign < 0:
            raise InputError(_PER_PERIOD if mdp.continuous else "its model has rewards. Give it costs.")
        if fleet.budget is not None and "spend" not in mdp.measures:
            raise InputError('its model has no measure "spend" for the budget to limit. Add that column to its costs.')
        if keys.counts is not None:
            counts = by_state(keys.counts, mdp.states, "counts")
            return Member(keys.name, problem, mdp, counts, [[Lot(None, int(count))] for count in counts])
        sheet = fleet._origin.sheets[f"{keys.name}.inventory"] = read_inventory(fleet, keys)
        lots = lots_by_state(sheet, mdp.states, by_age=problem.kind == "replacement")
        return Member(keys.name, problem, mdp, np.array([sum(lot.count for lot in own) for own in lots], float), lots)
    except InputError as error:
        raise InputError(f"class {quoted(keys.name)}: {error}") from None


def _own_problem(fleet: FleetKeys, keys: AssetClass) -> Problem:
    settings = {"objective": fleet.objective.model_dump(exclude_none=True)}
    if isinstance(keys.model, str | Path):
        path = find_model(
            keys.model, fleet._origin.folder if isinstance(keys.model, str) else fleet._origin.working_folder
        )
        problem = read_model(path, settings, within=fleet._origin)
    else:
        problem = as_problem(keys.model).changed(settings)
    if problem.kind not in ("table", "replacement", "components"):
        raise InputError(f"its model is of the kind {problem.kind}. {_PER_PERIOD}")
    if problem.constraints:
        raise InputError("its model has constraints, which a fleet cannot keep for each asset. Move them to the fleet.")
    for unit in ("time_unit", "currency"):
        own, common = (getattr(each, unit) for each in (problem, fleet))
        if own and common and singular(own) != singular(common):
            raise InputError(f"its {unit} is {quoted(own)}, and the fleet's is {quoted(common)}. Make them the same.")
    return problem


class Assets:
    def __init__(self, fleet: FleetKeys) -> None:
        read: dict[str, Problem] = {}
        self.members = [member(fleet, keys, read) for keys in fleet.classes]
        self._objective, self._periods = fleet.objective, fleet.periods
        self.counts = np.concatenate([each.counts for each in self.members])
        self.worth = fleet.objective.factor ** np.arange(fleet.periods)
        """What each period's money is worth in period 1."""

    @cached_property
    def single(self) -> MDP:
        """One period, repeated for ever."""
        parts = [each.mdp for each in self.members]
        check_size(sum(part.kernel.nonzeros for part in parts) * self._periods)
        taken = [part.actions.texts[code] for part in parts for code in part.action_of(np.arange(part.pair_count))]
        codes = {name: code for code, name in enumerate(dict.fromkeys(taken))}
        measures = {
            name: np.concatenate([part.measures.get(name, np.zeros(part.pair_count)) for part in parts])
            for name in dict.fromkeys(name for part in parts for name in part.measures)
        }
        states = {
            "class": [each.name for each in self.members for _ in each.counts],
            "state": [state for part in parts for state in part.states.texts],
        }
        pairs = Pairs(
            first_pair=np.cumsum(np.concatenate([[0], *(part.choices for part in parts)])),
            cost=np.concatenate([part.cost for part in parts]),
            kernel=SparseKernel(sparse.csr_array(sparse.block_diag([part.kernel.matrix() for part in parts]))),
            measures=measures,
            states=Labels(states),
            actions=Labels({"action": list(codes)}),
            action=np.array([codes[name] for name in taken]),
        )
        return replace(build_mdp(pairs, self._objective), start=self.counts)

    @cached_property
    def free(self) -> GreedyPolicy:
        return policy_iteration(Evaluator(self.single, FINE_ACCURACY), self.single.cost)

    @property
    def terminal(self) -> Floats:
        return self.free.values.level + self.free.values.relative

    def over_periods(self) -> MDP:
        mdp = unrolled(self.single, self._periods, self.terminal)
        measures = {name: amounts * self.stretch(name) for name, amounts in mdp.measures.items()}
        return replace(mdp, rate_factor=self._objective.stop_probability, measures=measures)

    def stretch(self, measure: str) -> float:
        """The cost runs on for ever, but a measure stops with the plan. This makes its rate a mean over the periods."""
        # Downtime is a share of the whole fleet's time. Every other measure is a sum over its assets.
        among = float(self.counts.sum()) if measure == "downtime" else 1.0
        return 1 / (among * self._objective.stop_probability * float(self.worth.sum()))
