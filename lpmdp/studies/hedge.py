"""`lpmdp.hedge`: one policy for many scenarios of a model whose parameters are uncertain.

The steps are the same for every sort of problem. The table of reductions says who solves, chooses and costs.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real

from lpmdp.base import clock
from lpmdp.base.errors import InfeasibleError, InputError, LpmdpError, OutOfTime, SolverError
from lpmdp.base.outline import Json, to_json_data
from lpmdp.base.words import counted, quoted, suggestion
from lpmdp.hedging.base import Chosen, Costing, Criterion, Goal, HedgeReduction, OwnOptimum, Plan, Scenarios
from lpmdp.hedging.figures import NO_PLAN, RowStatus, ScenarioRow
from lpmdp.hedging.findings import HedgeFindings, ReportedPlan
from lpmdp.hedging.result import Hedge, NoHedge
from lpmdp.hedging.running import STOPPED, Outcome, ScenarioRunner
from lpmdp.hedging.scenarios import Scenario
from lpmdp.mdp.answer import Status
from lpmdp.problems.kinds import Model
from lpmdp.solving.context import Constraints, Context, Request
from lpmdp.solving.reductions.table import hedge_reduction_for
from lpmdp.studies.scenarios import GridScenarios, ScenarioSource, scenario_source
from lpmdp.studies.sweep.values import Vary

# With this many draws, the standard error of a mean is a tenth of the spread between scenarios.
_DEFAULT_DRAWS = 100
# Solving the scenarios takes at most this share of a time limit, since each one that is solved must also be costed.
_SHARE_FOR_SOLVING = 0.3
# The choice takes at most this share of the time that is then left, so that the fresh draws have some too.
_SHARE_FOR_CHOOSING = 0.5


def hedge(
    model: Model | Callable[..., Model],
    constraints: Constraints = (),
    *,
    vary: Vary | None = None,
    draws: int | None = None,
    seed: int = 0,
    criterion: str = "mean",
    confidence: float | None = None,
    gap: float = 1e-3,
    jobs: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
) -> Hedge:
    """Choose one policy for many scenarios, and find what the nominal policy loses in them.

    The scenarios are drawn from the model's fits and counts, unless `vary` lists them. A scenario that fails is a row
    with its reason. The result can be given to `evaluate`, `simulate` and `verify`, as a solution can.

    Parameters
    ----------
    model : problem, MDP, path, str or callable
        What to hedge. Text is a model file's path, or the name of a bundled model. A function returns a model, its
        keyword arguments are the keys, and their defaults give the nominal model.
    constraints : iterable of Limit, Forbid, Force or str
        Limits and rules beside those of the model, such as ``Budget(600)`` or ``"failures<=0.01"``.
    vary : mapping or iterable of str, optional
        Values by dotted key, or text such as ``"price=1500:2500:3"``. Every combination is a scenario.
    draws : int, optional
        How many scenarios to draw, if `vary` is not given. By default 100. As many fresh draws then judge the policy.
    seed : int
        The same seed gives the same draws.
    criterion : {"mean", "regret"}
        Whether to minimise the mean cost over the scenarios, or the worst regret against their own optima.
    confidence : float, optional
        The share of the scenarios in which all the limits must hold, such as 0.9. By default, every one.
    gap : float
        How far from its proven bound the policy may be, as a share, if the search cannot finish quickly.
    jobs : int, optional
        How many processes to use. By default, one for each core if that pays.
    scheduler : str, optional
        The address of a Dask cluster.
    time_limit : float, optional
        Seconds after which the best policy so far is returned, with the status `stopped`.

    Returns
    -------
    Hedge

    Raises
    ------
    InputError
        If the model is wrong, is of a sort that cannot be hedged, or has nothing uncertain in it.
    InfeasibleError
        If no policy keeps the limits in enough scenarios. The error's `result` has the scenarios.
    SolverError
        If the answer fails a check, or no policy was found in time.

    Examples
    --------
    >>> hedged = lpmdp.hedge("k131", vary={"failure_cost": [0, 500]})
    >>> hedged.optimality, len(hedged.scenarios)
    ('proved', 2)
    """
    goal = read_goal(criterion, confidence, gap)
    if vary and draws is not None:
        raise InputError("the scenarios are either drawn or listed. Leave out draws, or leave out vary.")
    with clock.limited_to(time_limit), ScenarioRunner(jobs, scheduler) as runner:
        source = _open_source(model, vary, constraints)
        draws = _DEFAULT_DRAWS if draws is None else draws
        scenarios = source.scenarios(draws, seed)
        fresh = source.fresh(draws, seed)
        settings: Json = {"criterion": goal.criterion.value, "confidence": goal.confidence, "gap": goal.gap}
        if isinstance(source, GridScenarios):
            settings["vary"] = source.varied
        else:
            settings |= {"draws": draws, "seed": seed}
        context = replace(source.context, request=Request("hedge", to_json_data(settings)))
        found = _find(Study(context, source, goal, runner), scenarios, fresh)
    result = Hedge(found)
    if failures := [f"{name}: {check.says}" for name, check in found.checks.items() if not check.passed]:
        raise SolverError(f"The answer failed a check, so do not rely on it. {'; '.join(failures)}.", result)
    return result


def _open_source(model: Model | Callable[..., Model], vary: Vary | None, constraints: Constraints) -> ScenarioSource:
    """Refuse a model that cannot be hedged before asking for its uncertainty, which would then be of no use."""
    if callable(model):
        return scenario_source(model, vary, constraints)
    context = Context.of(model, constraints)
    hedge_reduction_for(context)
    return scenario_source(context.problem, vary, context.added)


def read_goal(criterion: str, confidence: float | None, gap: float) -> Goal:
    names = [known.value for known in Criterion]
    if criterion not in names:
        raise InputError(f"unknown criterion {quoted(criterion)}. {suggestion(str(criterion), names)}")
    if confidence is not None and not (isinstance(confidence, Real) and 0 < confidence <= 1):
        raise InputError(
            f"the confidence is {confidence}, but it is a share of the scenarios, above 0 and at most 1. "
            "For 90%, write 0.9."
        )
    if not (isinstance(gap, Real) and 0 < gap < 1):
        raise InputError(f"the gap is {gap}, but it is a share above 0 and under 1. For 0.1%, write 0.001.")
    return Goal(Criterion(criterion), 1.0 if confidence is None else float(confidence), float(gap))


class Study:
    """The steps that a hedge and its verification share: solving the scenarios, and costing plans in them."""

    def __init__(self, context: Context, source: ScenarioSource, goal: Goal, runner: ScenarioRunner) -> None:
        self.context = context
        self.source = source
        self.goal = goal
        self.runner = runner
        self.reduction: HedgeReduction = hedge_reduction_for(context)
        self.reduction.require_supported(context)
        self.rows: list[ScenarioRow] = []
        self.solved: list[Scenario] = []
        self.optima: list[OwnOptimum] = []
        """The own optimum of each scenario in `solved`."""
        self.failures: list[Outcome[OwnOptimum]] = []
        self._costings: dict[str, list[Costing]] = {}

    def solve(self, scenarios: Sequence[Scenario]) -> None:
        """Find each scenario's own optimum, and start its row."""
        work = partial(_solve_scenario, self.reduction, self.context.solver)
        for scenario, outcome in zip(scenarios, self.runner.map(work, scenarios, "solving"), strict=True):
            if (optimum := outcome.value) is None:
                self.rows.append(_unsolved_row(scenario, outcome))
                self.failures.append(outcome)
                continue
            status = RowStatus.INFEASIBLE if optimum.cost_rate is None else RowStatus.SOLVED
            self.rows.append(ScenarioRow(scenario.values, status, optimum.cost_rate))
            self.solved.append(scenario)
            self.optima.append(optimum)

    def context_of(self, position: int) -> Context:
        return replace(self.solved[position].context(), solver=self.context.solver)

    def cost(self, plans: Sequence[Plan]) -> list[list[Costing]]:
        """Cost plans in every solved scenario. A plan that was costed before is not costed again."""
        keys = [_key_of(plan) for plan in plans]
        new = {key: plan for key, plan in zip(keys, plans, strict=True) if key not in self._costings}
        if new:
            outcomes = self._cost_in(self.solved, list(new.values()), "costing")
            if any(outcome.status == STOPPED for outcome in outcomes):
                raise OutOfTime("The time limit ran out before any plan was costed in every scenario. Allow more time.")
            for position, key in enumerate(new):
                self._costings[key] = [
                    outcome.value[position] if outcome.value else Costing(None, reason=outcome.reason)
                    for outcome in outcomes
                ]
        return [[self._costings[key][position] for key in keys] for position in range(len(self.solved))]

    def _cost_in(self, scenarios: Sequence[Scenario], plans: list[Plan], activity: str) -> list[Outcome[list[Costing]]]:
        return self.runner.map(partial(_cost_plans, self.reduction, self.context.solver, plans), scenarios, activity)

    def assess(self, chosen: Chosen, nominal_plan: Plan | None, fresh: Sequence[Scenario]) -> HedgeFindings:
        """Cost and describe both plans. The fresh draws come last, since only they can be cut off."""
        plans = [chosen.plan] if nominal_plan is None else [chosen.plan, nominal_plan]
        with clock.unlimited():
            rows = self._costed_rows(plans)
            reported = [self._report(plan) for plan in plans]
            sign = self.reduction.sign(self.context)
        return HedgeFindings(
            self.context,
            self.reduction,
            self.goal,
            sign,
            self.source.description,
            self.source.warnings(),
            chosen,
            reported[0],
            None if nominal_plan is None else reported[1],
            rows,
            self._fresh_rows(fresh, plans),
            [optimum.plan for optimum in self.optima] if self.reduction.describes_own_plans else None,
        )

    def _costed_rows(self, plans: Sequence[Plan]) -> list[ScenarioRow]:
        costings = iter(self.cost(plans))
        rows = [_with_costs(row, next(costings)) if row.is_used else row for row in self.rows]
        for number, row in enumerate(rows, 1):
            if row.is_used and row.hedged.cost_rate is None:
                noun = self.reduction.noun
                raise SolverError(f"The hedged {noun} could not be costed in scenario {number}: {row.hedged.reason}")
        return rows

    def _fresh_rows(self, fresh: Sequence[Scenario], plans: Sequence[Plan]) -> list[ScenarioRow]:
        if not fresh:
            return []
        distinct = {_key_of(plan): plan for plan in plans}
        positions = [list(distinct).index(_key_of(plan)) for plan in plans]
        rows = []
        for scenario, outcome in zip(fresh, self._cost_in(fresh, list(distinct.values()), "fresh draws"), strict=True):
            if outcome.value is None:
                rows.append(_unsolved_row(scenario, outcome))
            else:
                costings = [outcome.value[position] for position in positions]
                rows.append(_with_costs(ScenarioRow(scenario.values, RowStatus.SOLVED), costings))
        return rows

    def _report(self, plan: Plan) -> ReportedPlan:
        """Describe a plan on the model as given or, if it cannot be followed there, on the first scenario."""
        (as_given,) = self.reduction.cost(self.context, [plan])
        context = self.context_of(0) if as_given.cost_rate is None else self.context
        return ReportedPlan(plan, self.reduction.describe(context, plan, self.optima), as_given)


def _find(study: Study, scenarios: Sequence[Scenario], fresh: Sequence[Scenario]) -> HedgeFindings:
    clock.progress("solving the model as it is given")
    with clock.with_grace():
        nominal = study.reduction.solve_nominal(study.context)
    with clock.share_of_time(_SHARE_FOR_SOLVING):
        study.solve(scenarios)
    try:
        _require_enough_scenarios(study)
        clock.progress(f"choosing one {study.reduction.noun}")
        with clock.share_of_time(_SHARE_FOR_CHOOSING):
            solved = Scenarios(study.optima, study.context_of, study.cost)
            chosen = study.reduction.choose(study.context, nominal, solved, study.goal)
    except LpmdpError as error:
        status = Status.INFEASIBLE if isinstance(error, InfeasibleError) else Status.STOPPED
        error.result = NoHedge(study.context, status.value, str(error), study.rows)
        raise
    return study.assess(chosen, nominal.plan, fresh)


def _require_enough_scenarios(study: Study) -> None:
    """Raise the error that fits, if no scenario was solved, or the limits can be met in none."""
    if not study.solved:
        if any(outcome.status == STOPPED for outcome in study.failures):
            raise OutOfTime("The time limit came before any scenario was solved. Allow more time.")
        breakdowns = [outcome for outcome in study.failures if not outcome.is_bad_input]
        error = SolverError if breakdowns else InputError
        raise error(f"No scenario was solved. For example: {(breakdowns or study.failures)[0].reason}")

    if all(optimum.cost_rate is None for optimum in study.optima):
        is_proved = study.context.model.lists_every_choice
        subject = "No policy meets" if is_proved else "The search found no policy that meets"
        where = counted(len(study.optima), "scenario")
        raise InfeasibleError(f"{subject} the limits in any of the {where}. Loosen the limits.")


def _solve_scenario(reduction: HedgeReduction, solver: str, context: Context) -> OwnOptimum:
    if type(hedge_reduction_for(context)) is not type(reduction):
        raise InputError("these values make it another sort of problem than the model as it is given.")
    return reduction.solve_scenario(replace(context, solver=solver))


def _cost_plans(reduction: HedgeReduction, solver: str, plans: Sequence[Plan], context: Context) -> list[Costing]:
    return reduction.cost(replace(context, solver=solver), plans)


def _key_of(plan: Plan) -> str:
    return json.dumps(to_json_data(plan), sort_keys=True)


def _unsolved_row(scenario: Scenario, outcome: Outcome[OwnOptimum] | Outcome[list[Costing]]) -> ScenarioRow:
    status = RowStatus.STOPPED if outcome.status == STOPPED else RowStatus.FAILED
    return ScenarioRow(scenario.values, status, reason=outcome.reason)


def _with_costs(row: ScenarioRow, costings: Sequence[Costing]) -> ScenarioRow:
    """Add the costs of the hedged plan and of any nominal one, without whatever else a reduction keeps in them."""
    plain = [Costing(costing.cost_rate, costing.broken, costing.reason) for costing in costings]
    return replace(row, hedged=plain[0], nominal=plain[1] if len(plain) > 1 else NO_PLAN)
