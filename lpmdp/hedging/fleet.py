"""Hedging for a fleet: one work list for the first period, whichever scenario is the true one.

A fleet's plan is solved again each period, so only the first period's work is decided now. The candidates are the work
list of the nominal model and that of each scenario. `work_lists` costs a list in one scenario, with the later periods
optimised for that scenario. `work_list_choice` chooses among the lists, and `safe_bets` describes the choice.
"""

from collections.abc import Sequence

from lpmdp.base.errors import InputError, SolverError
from lpmdp.base.words import counted
from lpmdp.fleet.problem import Fleet
from lpmdp.fleet.rounding import Rounder
from lpmdp.fleet.schedule_search import find_schedule
from lpmdp.fleet.work_list import allocate
from lpmdp.hedging.base import (
    Chosen,
    Costing,
    Description,
    Goal,
    HedgeReduction,
    OwnOptimum,
    Plan,
    Scenarios,
)
from lpmdp.hedging.safe_bets import describe_work_list
from lpmdp.hedging.work_list_choice import WorkListSearch
from lpmdp.hedging.work_lists import FleetScenario, WorkList, solve_with_certificate
from lpmdp.mdp.answer import Optimality, Optimum
from lpmdp.solving.context import Context


class FleetHedge(HedgeReduction):
    noun = "work list"
    describes_own_plans = True
    rivals = "work list"

    def require_supported(self, context: Context) -> None:
        assert isinstance(context.problem, Fleet)
        if context.problem.confidence is not None:
            raise InputError(
                "the fleet's key confidence holds back a reserve for one model's failures, and hedge compares work "
                "lists by their expected spend in each scenario. Delete that key. To keep the budget in a share of the "
                "scenarios, give hedge its own --confidence."
            )

    def solve_scenario(self, context: Context) -> OwnOptimum:
        self.require_supported(context)
        return _solve(context, with_schedule=False)

    def solve_nominal(self, context: Context) -> OwnOptimum:
        return _solve(context, with_schedule=True)

    def choose(self, context: Context, nominal: OwnOptimum, scenarios: Scenarios, goal: Goal) -> Chosen:
        if not all(optimum.working.has_assets_of(nominal.working) for optimum in scenarios.optima):
            raise InputError(
                "the scenarios do not all have the model's own assets, so one work list cannot serve them. Vary the "
                "classes' models or the limits, and not the counts or the inventory. To compare fleets, use sweep."
            )
        own_plans = [optimum.plan for optimum in (nominal, *scenarios.optima) if optimum.plan is not None]
        candidates = list(dict.fromkeys(map(WorkList.from_json, own_plans)))
        search = WorkListSearch(
            nominal.working,
            [optimum.working for optimum in scenarios.optima],
            [optimum.cost_rate for optimum in scenarios.optima],
            goal,
            lambda lists: scenarios.cost([work.to_json() for work in lists]),
        )
        choice = search.choose(candidates)
        if not choice.check.passed:
            raise SolverError(f"The choice of a work list failed a check, so do not rely on it: {choice.check.says}.")

        warnings = []
        if choice.work not in candidates:
            warnings.append(
                "No scenario's own work list can be followed within the limits in enough of the scenarios, so this "
                "list was built to keep them. A cheaper one may exist."
            )
        if choice.uncosted:
            warnings.append(
                f"The choice leaves out {counted(choice.uncosted, 'work list')} that some scenario could not cost."
            )
        return Chosen(
            choice.work.to_json(),
            Optimality.PROVED if choice.is_closed else Optimality.BEST_FOUND,
            bound=choice.bound,
            stopped=choice.stopped,
            checks={"work_list_bounds": choice.check},
            warnings=warnings,
        )

    def cost(self, context: Context, plans: Sequence[Plan]) -> list[Costing]:
        scenario = FleetScenario(context)
        costings: list[Costing] = []
        for work in map(WorkList.from_json, plans):
            try:
                counts = scenario.counts_of(work)
            except ValueError as fault:
                costings.append(Costing(None, reason=str(fault)))
            else:
                costings.append(scenario.cost(counts))
        return costings

    def describe(self, context: Context, plan: Plan, optima: Sequence[OwnOptimum]) -> Description:
        own_lists = [WorkList.from_json(optimum.plan) for optimum in optima if optimum.plan is not None]
        return describe_work_list(FleetScenario(context), WorkList.from_json(plan), own_lists, len(optima))

    def caveats(self, context: Context) -> list[str]:
        assert isinstance(context.problem, Fleet)
        caveats = [
            "The work list is not chosen among all lists. The candidates are the nominal list and the scenarios' own, "
            "and another is built only if none of those keeps the limits.",
            "Each scenario's own optimum is in fractions of assets, so a regret includes the cost of whole assets.",
        ]
        if context.problem.periods > 1:
            caveats.append(
                "Only the first period's work is hedged. The later periods are optimised for each scenario, in "
                "fractions of assets and as if the scenario were then known, so these costs are optimistic."
            )
        if context.limits:
            caveats.append(
                "A limit is kept in a scenario if it holds there on average. Where the later limits cannot be met "
                "after a list, the list breaks them, and the later periods are costed with no limits."
            )
        return caveats


def _solve(context: Context, with_schedule: bool) -> OwnOptimum:
    """Find a fleet's optimum in fractions of assets, and its work list if it has one.

    If every transition is certain, the search for a schedule may replace the list. `solve` makes that search, so it is
    made here for the nominal model. It is too slow to repeat in every scenario.
    """
    scenario = FleetScenario(context)
    optimum = solve_with_certificate(scenario.mdp, scenario.rows, context.solver)
    if not isinstance(optimum, Optimum):
        return OwnOptimum(None, working=scenario.cuts(None))

    rounder = Rounder(optimum, context)
    rounding = rounder.find_best()
    counts = None if rounding is None else rounding.counts
    if with_schedule:
        search = find_schedule(scenario.assets, optimum, context, rounder.options, rounding)
        if search.first_counts is not None:
            counts = search.first_counts
    plan = None
    if counts is not None:
        plan = scenario.list_of(allocate(scenario.assets, scenario.mdp, rounder.options, counts)).to_json()
    return OwnOptimum(optimum.plan.cost_rate, plan, scenario.cuts(optimum))
