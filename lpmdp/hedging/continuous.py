"""The hedge of a kind with continuous choices: one set of those choices for every scenario.

Each plan's cost in each scenario is certified. The choices come from a local search, so the plan is only the best
found, and so is each scenario's own optimum, from which regret is measured.
"""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from lpmdp.base import clock
from lpmdp.base.errors import InfeasibleError, InputError
from lpmdp.hedging.base import Chosen, Costing, Goal, OwnOptimum, Plan, Scenarios
from lpmdp.hedging.multimodel import DEFAULT_WORK, MultiModelAnswer, best_policy
from lpmdp.hedging.plain import PolicyHedge, deterministic_plan, explain_infeasible, likeliest_actions, plan_of
from lpmdp.hedging.policies import ScenarioModel, policy_in
from lpmdp.hedging.schedule_search import ScheduleSearch
from lpmdp.hedging.scoring import Scoring
from lpmdp.mdp.answer import Optimality, Policy
from lpmdp.mdp.rules import apply_rules
from lpmdp.problems.common.capabilities import ChoiceValues
from lpmdp.problems.common.shared_choices import (
    PolicyColumns,
    Schedule,
    ScheduleSpace,
    SharesChoices,
    SharesMenus,
    SharesSchedule,
)
from lpmdp.solving.context import Context

# The search starts from the own plans of at most this many scenarios, spread evenly by their optimal cost.
_MAX_STARTS = 9
# The ratio between neighbouring values of each menu after the first. Each menu spans a step of the one before.
_MENU_RATIOS = (1.2, 1.07, 1.025, 1.008, 1.003, 1.001)
# Many menus are solved, and none need be solved to the end, so each gets this share of the usual work.
_MENU_WORK_SHARE = 0.01
# A menu's policy need only be this close to the best of that menu.
_MENU_GAP = 1e-6


class SearchHedge(PolicyHedge):
    """Hedges in whichever of the two ways the kind can share its continuous choices."""

    # A search that is repeated on another computer finds the same cost to about this share.
    tolerance = 1e-6

    def require_supported(self, context: Context) -> None:
        if not isinstance(context.problem, SharesSchedule | SharesMenus):
            raise InputError(
                "this kind searches for continuous choices, and cannot share them between scenarios. "
                "Use sweep to see how the choices change."
            )

    def solve_scenario(self, context: Context) -> OwnOptimum:
        return _way_of(context).solve_scenario(context)

    def choose(self, context: Context, nominal: OwnOptimum, scenarios: Scenarios, goal: Goal) -> Chosen:
        return _way_of(context).choose(context, nominal, scenarios, goal)

    def cost(self, context: Context, plans: Sequence[Plan]) -> list[Costing]:
        return _way_of(context).cost(context, plans)

    def caveats(self, context: Context) -> list[str]:
        return [
            "The continuous choices are the best found by a search: their costs are proved, but not that nothing is "
            "better. The same holds for each scenario's own optimum."
        ]


class _ScheduleHedge(PolicyHedge):
    """For a kind whose answer is one schedule. A plan's choice has that schedule as its only policy."""

    def solve_scenario(self, context: Context) -> OwnOptimum:
        own = super().solve_scenario(context)
        if own.plan is None:
            return OwnOptimum(None)
        space = _space_of(context)
        schedule = space.locate(_columns_of(own))
        return OwnOptimum(own.cost_rate, _only_plan(context, space.choice(schedule)), schedule)

    def choose(self, context: Context, nominal: OwnOptimum, scenarios: Scenarios, goal: Goal) -> Chosen:
        contexts = _shared_contexts(context, scenarios)
        starts: list[Schedule] = [own.working for own in _starting_optima(nominal, scenarios, goal)]
        space = _space_of(context)
        spaces = [_space_of(each) for each in contexts]
        for judged in ScheduleSearch(space, spaces, _scoring_of(scenarios, goal)).run(starts):
            choice = space.choice(judged.schedule)
            allowed = [each.problem.admits(own.adapt(choice)) for each, own in zip(contexts, spaces, strict=True)]
            if all(allowed) and context.problem.admits(choice):
                with clock.unlimited():
                    plan = _only_plan(context, choice)
                return _best_found(plan)
        raise _nothing_found(scenarios, goal)

    def cost(self, context: Context, plans: Sequence[Plan]) -> list[Costing]:
        """The states and actions of a schedule may have other labels in this scenario, so only the choice is read."""
        space = _space_of(context)
        costings = []
        for plan in plans:
            choice = space.adapt(plan["choice"])
            if context.problem.admits(choice):
                costings += super().cost(context, [_only_plan(context, choice)])
            else:
                costings.append(Costing(None, reason="this scenario does not allow the schedule."))
        return costings


class _MenuHedge(PolicyHedge):
    """For a kind whose actions have continuous values. Ever finer menus of values are solved as multi-model MDPs."""

    def choose(self, context: Context, nominal: OwnOptimum, scenarios: Scenarios, goal: Goal) -> Chosen:
        problem = cast(SharesMenus, context.problem)
        search = _MenuSearch(_shared_contexts(context, scenarios), scenarios, goal)
        starts = _starting_optima(nominal, scenarios, goal)
        first = cast(Plan, starts[0].plan)
        search.try_menus([first["choice"]], first)
        search.try_menus(problem.coarse_menus([_columns_of(own) for own in starts]), search.best)
        for ratio in _MENU_RATIOS:
            if search.best is None or clock.out_of_time():
                break
            mdp = context.mdp(search.best["choice"])
            columns = policy_in(mdp, likeliest_actions(search.best)).columns(mdp)
            search.try_menus(problem.finer_menus(columns, ratio), search.best)
        if search.best is None:
            raise _nothing_found(scenarios, goal)
        return _best_found(search.best)


class _MenuSearch:
    """The best plan of the menus that have been tried."""

    def __init__(self, contexts: Sequence[Context], scenarios: Scenarios, goal: Goal) -> None:
        self.best: Plan | None = None
        self._score = np.inf
        self._tried: list[ChoiceValues] = []
        self._contexts = contexts
        self._optima = [own.cost_rate for own in scenarios.optima]
        self._goal = goal

    def try_menus(self, menus: Sequence[ChoiceValues], candidate: Plan | None) -> None:
        """Solve each new menu. The very first is solved even if the time has run out, so that there is a plan."""
        for menu in menus:
            if menu in self._tried or (self._tried and clock.out_of_time()):
                continue
            self._tried.append(menu)
            answer = self._solve(menu, candidate)
            if answer and answer.policy and answer.objective is not None and answer.objective < self._score:
                self.best = deterministic_plan(answer.policy, menu)
                self._score = answer.objective

    def _solve(self, menu: ChoiceValues, candidate: Plan | None) -> MultiModelAnswer | None:
        models = []
        for context, optimum in zip(self._contexts, self._optima, strict=True):
            built = context.built(menu)
            try:
                mdp = apply_rules(built, context.rules)
            except InputError:
                return None  # The rules leave some state with nothing on this menu.
            models.append(ScenarioModel(mdp, context.rows(mdp), optimum))
        return best_policy(
            models,
            self._goal.criterion.value,
            self._goal.confidence,
            [likeliest_actions(candidate)] if candidate else [],
            _MENU_GAP,
            _MENU_WORK_SHARE * DEFAULT_WORK,
        )


def _way_of(context: Context) -> PolicyHedge:
    return _ScheduleHedge() if isinstance(context.problem, SharesSchedule) else _MenuHedge()


def _space_of(context: Context) -> ScheduleSpace:
    return cast(SharesSchedule, context.problem).schedule_space(context)


def _only_plan(context: Context, choice: ChoiceValues) -> Plan:
    """Return the plan of a choice whose MDP has one policy."""
    mdp = context.mdp(choice)
    if mdp.pair_count > mdp.state_count:
        raise ValueError("its continuous choices are not one schedule")
    return plan_of(mdp, Policy.of(mdp.first_pair[:-1]), choice)


def _columns_of(own: OwnOptimum) -> PolicyColumns:
    """Return the policy table of a scenario's own optimum, with the likeliest action of each state."""
    assert own.plan is not None
    mdp, _ = own.working
    return policy_in(mdp, likeliest_actions(own.plan)).columns(mdp)


def _shared_contexts(context: Context, scenarios: Scenarios) -> list[Context]:
    """Build every scenario, and refuse them if one set of choices cannot mean the same in all."""
    contexts = [scenarios.context_of(position) for position in range(len(scenarios.optima))]
    for each in contexts:
        if reason := cast(SharesChoices, context.problem).why_not_shared(cast(Any, each.problem)):
            raise InputError(reason)
    return contexts


def _scoring_of(scenarios: Scenarios, goal: Goal) -> Scoring:
    return Scoring.of(goal.criterion.value, [own.cost_rate for own in scenarios.optima], goal.confidence, 1.0)


def _starting_optima(nominal: OwnOptimum, scenarios: Scenarios, goal: Goal) -> list[OwnOptimum]:
    """Return the nominal optimum if there is one, and a spread of the scenarios' own."""
    solved = sorted((own for own in scenarios.optima if own.plan), key=lambda own: own.cost_rate or 0.0)
    if len(solved) < max(goal.required(len(scenarios.optima)), 1):
        raise _nothing_found(scenarios, goal)
    positions = np.unique(np.linspace(0, len(solved) - 1, _MAX_STARTS).round().astype(int))
    return [own for own in (nominal, *(solved[position] for position in positions)) if own.plan]


def _best_found(plan: Plan) -> Chosen:
    if not clock.out_of_time():
        return Chosen(plan, Optimality.BEST_FOUND)
    warning = "The time limit stopped the search for the continuous choices. Allow more time, or use fewer scenarios."
    return Chosen(plan, Optimality.BEST_FOUND, stopped=True, warnings=[warning])


def _nothing_found(scenarios: Scenarios, goal: Goal) -> InfeasibleError:
    clock.stop_if_out_of_time("searching for choices that keep the limits")
    return explain_infeasible(scenarios, goal, "The search found no policy that keeps")
