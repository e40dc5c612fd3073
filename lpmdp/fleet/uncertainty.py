"""The uncertainty range of a fleet with many fitted classes, from the shadow prices of its limits.

`lpmdp.solving.uncertainty` solves the whole model again at both ends of every principal axis of every fit. With n
classes that takes time in n². Here the limits are instead priced at the optimum's multipliers λ, which separates the
classes. By the envelope theorem, the change in one class's least priced cost

    min over its policies of  (cost + Σ λ(i)·amounts of limit i) · x

is the first-order change in the fleet's optimal cost. It is exact if there are no limits, and is otherwise a lower
bound, by weak duality. One backward induction gives it for every class at once. So each *round* builds one fleet in
which every class is at its next end, and the number of rounds does not grow with the number of classes.

Prices cannot show that the limits can still be met. A *witness* shows that: a plan for slightly tighter limits, which
is evaluated at each end. An end is solved in full if the witness breaks a limit there, if it moves a binding limit too
far for a first-order estimate, or if it changes the states or actions of the model.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError, OutOfTime, SolverError
from lpmdp.base.outline import Json
from lpmdp.dp.evaluation import evaluate_policy
from lpmdp.dp.induction import Induction
from lpmdp.fleet.blocks import Assets
from lpmdp.fleet.classes import Member, add_fleet_measures
from lpmdp.fleet.problem import Fleet
from lpmdp.mdp.answer import Optimum, Policy
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP
from lpmdp.problems.problem import Problem
from lpmdp.solving.context import Context
from lpmdp.solving.results.findings import Findings
from lpmdp.solving.uncertainty import SOLVED_AGAIN, End, combine_ends, solve_end

# With fewer fitted classes, solving again at every end is quick, and each class weighs heavily on the prices.
_MIN_FITTED_CLASSES = 6
# A first-order estimate is used only if the end moves each binding limit's total by at most this share of its bound.
_MAX_SHIFT = 0.03
# The witness keeps the first of these shares of every bound in reserve that the limits allow.
_RESERVES = (_MAX_SHIFT, 0.01, 0.003)
# These are the fleet's decisions that are single numbers. A table of totals has them after the cost.
_DECISIONS = ("backlog", "value_left")
# The columns of a table of totals, from this one on, are those of the limits.
_FIRST_LIMIT = 1 + len(_DECISIONS)

Settings = dict[str, Problem]


def can_use_prices(fleet: Fleet, central: Findings) -> bool:
    """Say whether the fleet has enough fitted classes, and its answer is the optimum of the plain linear program."""
    if not central.has_prices or central.program or (central.options and central.options.deterministic):
        return False
    classes = fleet._layouts.classes
    fitted_count = sum(bool(classes[indices[0]].problem._origin.fitted) for indices in fleet._classes_by_fit())
    return fitted_count >= _MIN_FITTED_CLASSES


def uncertainty_at_prices(fleet: Fleet, central: Findings) -> Json | None:
    """Return the result's `uncertainty` member. A *group* is a set of classes that share a fit."""
    groups = fleet._classes_by_fit()
    estimator = _Estimator(fleet, central, groups)
    ends: list[list[End | None]] = [[] for _ in groups]
    solved_count = 0
    variations = [itertools.chain.from_iterable(fleet._class_variations(group)) for group in groups]
    for one_round in itertools.zip_longest(*variations):
        clock.stop_if_out_of_time("pricing the classes within the uncertainty of their fits")
        settings = {group: changes for group, changes in enumerate(one_round) if changes}
        estimates = estimator.estimate(settings)
        for group, changes in settings.items():
            if group in estimates:
                ends[group].append(estimates[group])
            else:
                ends[group].append(solve_end(central, fleet.changed(changes)))
                solved_count += 1

    axes = [of_group[first : first + 2] for of_group in ends for first in range(0, len(of_group), 2)]
    return combine_ends(central, axes, _describe_method(solved_count, 2 * len(axes)))


def _describe_method(solved_count: int, end_count: int) -> str:
    if solved_count == end_count:
        return SOLVED_AGAIN
    exceptions = (
        f", except at {solved_count} of the {end_count} ends, which were solved in full" if solved_count else ""
    )
    return (
        "to first order: at the ends of each principal axis of a fit, its classes were solved again at the optimum's "
        f"shadow prices{exceptions}; the moves add in squares"
    )


@dataclass(frozen=True, eq=False)
class _Model:
    """A fleet's linear program at some values of the fitted parameters."""

    assets: Assets
    mdp: MDP
    rows: Sequence[Row]

    def has_layout_of(self, other: "_Model") -> bool:
        """Say whether the two have the same states and actions, so that a policy of one is a policy of the other."""
        return (
            np.array_equal(self.assets.block, other.assets.block)
            and np.array_equal(self.assets.own_state, other.assets.own_state)
            and np.array_equal(self.mdp.first_pair, other.mdp.first_pair)
            and np.array_equal(np.asarray(self.mdp.action), np.asarray(other.mdp.action))
            and self.mdp.actions.texts == other.mdp.actions.texts
        )

    def best_response(self, multipliers: Floats, preferred: Ints) -> Ints:
        """Return each state's best pair at these prices of the limits. A tie goes to the `preferred` pair."""
        mdp = self.mdp
        cost = mdp.cost + sum(multiplier * row.amounts for multiplier, row in zip(multipliers, self.rows, strict=True))
        best, values = Induction(mdp).backward(cost)
        q = mdp.q_values(cost, values)
        return np.where(q[preferred] - q[best] <= TOLERANCE * np.abs(values.relative), preferred, best)

    def totals(self, policy: Policy, group_of_state: Ints, group_count: int) -> Floats:
        """Return a row for each group, with its part of the cost, of each decision and of each limit's total.

        `group_of_state` has an entry for each state of one period.
        """
        assets = self.assets
        mdp = self.mdp
        pairs = policy.pairs
        occupation = evaluate_policy(mdp, policy).occupation
        states = mdp.state_of(pairs)
        group_of_pair = group_of_state[assets.locate(states)[1]]

        def total(amounts: Floats) -> Floats:
            return np.bincount(group_of_pair, occupation * amounts[pairs], group_count)

        is_last = mdp.stop_probability[pairs] == 1
        left = assets.left_at_end(mdp, pairs[is_last], occupation[is_last] / assets.discount_of(states[is_last]))
        final_discount = assets.period_discount[-1] * mdp.objective.factor
        backlog = np.bincount(group_of_state, assets.catch_up_spend * left, group_count)
        value_left = final_discount * np.bincount(group_of_state, assets.terminal * left, group_count)
        return np.column_stack([total(mdp.cost), backlog, value_left, *(total(row.amounts) for row in self.rows)])


class _Estimator:
    """Estimates the answer at the ends of the fits' axes, from the optimum at the fitted parameters."""

    def __init__(self, fleet: Fleet, central: Findings, groups: Sequence[Sequence[int]]) -> None:
        self._fleet = fleet
        self._central = central
        self._optimum = central.optimum
        mdp = central.plan.mdp
        assets = fleet._layouts.of(mdp)
        self._model = _Model(assets, mdp, central.optimum.rows)
        self._main_pairs = central.plan.policy.main_pairs(mdp)
        self._binding = np.flatnonzero(central.optimum.multipliers)

        group_of_class = {fleet.classes[index].name: number for number, group in enumerate(groups) for index in group}
        self._group_count = len(groups)
        self._group_of_state = np.array([group_of_class[member.name] for member in assets.members])[assets.member]

        self._at_optimum = self._totals(self._model, central.plan.policy)
        self._prices = self._price_figures()
        self._witness = self._find_witness()
        self._at_witness = self._totals(self._model, self._witness)

    def _totals(self, model: _Model, policy: Policy) -> Floats:
        return model.totals(policy, self._group_of_state, self._group_count)

    def _price_figures(self) -> Floats:
        """Return how the cost and each decision (columns) change when a class uses one more unit of a limit (rows).

        The rest of the fleet must then use one unit less. For the cost, that gives the multipliers. For a decision it
        is the response of the optimal basis, in which only the probabilities of the randomised states change.
        """
        policy = self._optimum.plan.policy
        states = self._model.mdp.state_of(policy.pairs)
        changes = []
        for position in np.flatnonzero(policy.pairs != self._main_pairs[states]):
            probability = np.where(states == states[position], 0.0, policy.probability)
            probability[position] = 1
            is_used = probability > 0
            switched = Policy(policy.pairs[is_used], probability[is_used])
            changes.append((self._totals(self._model, switched) - self._at_optimum).sum(axis=0))

        prices = np.zeros((len(self._model.rows), _FIRST_LIMIT))
        if changes and len(self._binding):
            table = np.array(changes)
            limits = table[:, _FIRST_LIMIT + self._binding]
            prices[self._binding] = -np.linalg.lstsq(limits, table[:, :_FIRST_LIMIT])[0]
        prices[:, 0] = self._optimum.multipliers
        return prices

    def _find_witness(self) -> Policy:
        """Return a policy that keeps some of every limit in reserve, or the optimal one if none was found."""
        optimum = self._optimum
        for reserve in _RESERVES if optimum.rows else ():
            rows = [_tighten(row, reserve) for row in optimum.rows]
            try:
                answer = self._central.context.within(optimum.plan.mdp, rows, optimum.multipliers)
            except OutOfTime:
                raise
            except SolverError:
                continue
            if isinstance(answer, Optimum):
                return answer.plan.policy
        return optimum.plan.policy

    def estimate(self, settings: dict[int, Settings]) -> dict[int, End]:
        """Estimate the answer if one group alone had its `settings`, for each group for which an estimate is safe."""
        model = self._build({key: problem for changes in settings.values() for key, problem in changes.items()})
        if model is None or not model.has_layout_of(self._model):
            return {}
        response = model.best_response(self._optimum.multipliers, self._main_pairs)
        change = self._totals(model, Policy.of(response)) - self._at_optimum
        effects = change[:, :_FIRST_LIMIT] + change[:, _FIRST_LIMIT:] @ self._prices
        shifts = (self._totals(model, self._witness) - self._at_witness)[:, _FIRST_LIMIT:]
        switched_states = np.flatnonzero(response != self._main_pairs)
        switched_groups = self._group_of_state[self._model.assets.locate(switched_states)[1]]
        return {
            group: self._as_end(effects[group], switched_states[switched_groups == group])
            for group in settings
            if self._is_safe(shifts[group])
        }

    def _build(self, settings: Settings) -> _Model | None:
        """Build the fleet with these settings, or return None if some class is not valid with them."""
        try:
            fleet = self._fleet.changed(settings)
            self._share_inventory(fleet)
            context = Context(fleet, self._central.context.added)
            mdp = context.mdp()
            return _Model(fleet._layouts.of(mdp), mdp, context.rows(mdp))
        except InputError:
            return None

    def _share_inventory(self, fleet: Fleet) -> None:
        """Give a changed fleet the assets that were already read, if its classes would read them in the same way."""
        portfolio = self._fleet._layouts.portfolio
        members = [built for built in fleet._layouts.classes if isinstance(built, Member) and built.at_age is None]
        states = [member.mdp.states.texts for member in members]
        if not portfolio.is_varied and states == [member.mdp.states.texts for member in portfolio.members]:
            fleet._layouts.portfolio = replace(portfolio, members=add_fleet_measures(fleet, members))

    def _is_safe(self, shift: Floats) -> bool:
        """Say whether this shift in the witness's totals keeps every limit, and is small on those that bind."""
        rows = self._model.rows
        totals = self._at_witness[:, _FIRST_LIMIT:].sum(axis=0) + shift
        keeps_limits = all(row.excess(total) <= TOLERANCE for row, total in zip(rows, totals.tolist(), strict=True))
        bounds = [rows[index].active_bound(self._optimum.multipliers[index]) for index in self._binding.tolist()]
        return keeps_limits and bool(np.all(np.abs(shift[self._binding]) <= _MAX_SHIFT * np.abs(bounds)))

    def _as_end(self, effects: Floats, switched_states: Ints) -> End:
        central = self._central
        mdp = central.plan.mdp
        cost_change, *decision_changes = effects.tolist()
        changes = zip(_DECISIONS, decision_changes, strict=True)
        decisions = {name: _move(central.own_decisions[name], change) for name, change in changes}
        names = mdp.states.texts
        cost_rate = central.plan.cost_rate + mdp.to_rate * cost_change
        return End(cost_rate, decisions, {names[state] for state in switched_states.tolist()})


def _move(value: float, change: float) -> float:
    """Apply a first-order change, which must not carry an amount of money below 0."""
    return max(value + change, min(value, 0.0))


def _tighten(row: Row, share: float) -> Row:
    """Move each bound inwards by a share of itself, unless the two would then cross."""
    lower = row.lower * (1 + share * np.sign(row.lower))
    upper = row.upper * (1 - share * np.sign(row.upper))
    return row.between(lower, upper) if lower <= upper else row
