"""What budget a fleet needs: the least constant one that meets its targets, and what it would spend with none.

A linear program on a smaller model estimates the least budget. The estimate is then checked on the user's own model, as
`solve` builds it: a certified plan must exist at the budget that is reported, and a certificate must rule out any plan
at slightly less.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import inner
from lpmdp.base.clock import with_grace
from lpmdp.base.errors import InputError, OutOfTime, SolverError
from lpmdp.base.outline import Chart, Json, Outline, Section, Series, Table
from lpmdp.base.words import figure, listed, percent
from lpmdp.fleet.budget_proof import check_less_is_infeasible, estimate_least_budget, find_certified_budget
from lpmdp.fleet.confidence import find_sufficient_budget
from lpmdp.fleet.display import label_columns, name_states
from lpmdp.fleet.keys import Target
from lpmdp.fleet.limits import is_budget, share_weights
from lpmdp.fleet.presenter import with_cash
from lpmdp.fleet.problem import Fleet
from lpmdp.mdp.answer import Optimality, Status
from lpmdp.mdp.check import Check, as_dicts, checks_section
from lpmdp.mdp.limits import Limit
from lpmdp.problems.kinds import Model
from lpmdp.solving import pipeline
from lpmdp.solving.context import Constraints, Context, Options
from lpmdp.solving.results.base import ModelResult
from lpmdp.solving.results.findings import Findings


def needs(
    model: Model,
    constraints: Constraints = (),
    *,
    hold: Iterable[str | int] | str = (),
    time_limit: float | None = None,
    confidence: float | None = None,
) -> "Needs":
    """The least constant budget that meets a fleet's targets, and its spend in each period with no budget.

    Parameters
    ----------
    model : problem, path or str
        A fleet. Its own budget is left out.
    constraints : iterable of Limit, Forbid, Force or str
        Limits and rules beside those of the model.
    hold : iterable, optional
        States whose share must be no more than today's, from period 2 on.
    time_limit : float, optional
        Seconds after which the status is `stopped`, and the result has only a budget that is proved to be enough.
    confidence : float, optional
        The least probability with which the budget must be kept, such as 0.9. By default, the fleet's own, if any.

    Returns
    -------
    Needs

    Examples
    --------
    >>> round(lpmdp.needs("bridge-fleet").least_constant_budget)
    17104
    """
    with clock.limited_to(time_limit):
        given = Context.of(model, constraints, confidence)
        if not isinstance(given.problem, Fleet):
            raise InputError(
                "needs is for a fleet, which has a budget for each period. For one asset, use: lpmdp frontier MODEL"
            )
        context = without_budgets(given)
        held = None
        if isinstance(hold, str):
            held_states = [state.strip() for state in hold.split(",")]
        else:
            held_states = [str(state) for state in hold]
        if held_states:
            context, held = _add_hold_target(context, held_states)
        with with_grace():
            free = pipeline.run(context, Options())
        if free.optimum.stopped:
            raise OutOfTime(
                "The time limit ran out before any plan was proved to meet the targets, so there is no result. "
                "Allow more time."
            )
        result = _find_least_budget(Needs(context, None, budget_that_pays_for(free), held, free, free.checks))
        return result if given.problem.confidence is None else _add_confidence(result, given.problem.confidence)


def _add_confidence(result: "Needs", confidence: float) -> "Needs":
    """Replace the budget that is enough on average by the least one found at which `solve` keeps the confidence."""
    context = Context(result._context.problem.changed({"confidence": confidence}), result._context.added)
    assert isinstance(context.problem, Fleet)
    mdp = context.mdp()
    budget = find_sufficient_budget(context.problem._layouts.of(mdp), mdp, context.rows(mdp), context)
    if budget is None:
        raise SolverError("No budget was found at which whole assets meet the other limits. Loosen one of them.")
    renamed = {"least_budget": "budget_on_average"}
    return replace(
        result,
        _context=context,
        least_constant_budget=budget,
        sufficient_budget=budget,
        confidence=confidence,
        _checks={renamed.get(name, name): check for name, check in result._checks.items()},
        budget_on_average=result.least_constant_budget,
    )


def _find_least_budget(result: "Needs") -> "Needs":
    """Complete a result that has only the plan with no budget, as far as the time allows."""
    context = result._context
    mdp = result._free.plan.mdp
    try:
        estimate = estimate_least_budget(context, mdp)
        least = find_certified_budget(context, mdp, estimate)
        if least is None:
            tried = figure(estimate.budget, 9)
            check = Check(False, f"no plan for the whole model was certified at a budget of {tried}")
        else:
            result = replace(result, sufficient_budget=least)
            below = check_less_is_infeasible(context, mdp, least, estimate)
            says = f"on the whole model, a certified plan meets the targets at this budget, and {below.says}"
            check = Check(True, says) if below.passed else below
    except OutOfTime:
        return result
    result = replace(result, _checks={"least_budget": check, **result._checks})
    if not check.passed:
        raise SolverError(f"The least budget failed its check: {check.says}.", result)
    return replace(result, least_constant_budget=least)


def budget_that_pays_for(findings: Findings) -> float:
    """Return the least constant budget within which this one plan stays."""
    fleet = findings.context.problem
    assert isinstance(fleet, Fleet)
    spend = np.array([row["spend"] for row in findings.own_decisions["periods"]])
    if fleet.carry_over:
        spend = np.cumsum(spend) / np.arange(1, fleet.periods + 1)
    return max(float(spend.max()), 0.0)


def without_budgets(context: Context) -> Context:
    """Return the same problem with no budget, whether that was a key, a constraint of the model or an added limit."""
    model_limits = [keys.limit() for keys in context.problem.constraints]
    kept = [limit.to_keys() for limit in model_limits if not is_budget(limit)]
    added = [item for item in context.added if not (isinstance(item, Limit) and is_budget(item))]
    changes: dict[str, object] = {"budget": None, "constraints": kept}
    if isinstance(context.problem, Fleet) and context.problem.confidence is not None:
        changes["confidence"] = None
    return Context(context.problem.changed(changes), added)


def _add_hold_target(context: Context, states: Sequence[str]) -> tuple[Context, Json]:
    """Add a target that keeps the share of assets in these states at today's or less. Return the target too."""
    fleet = context.problem
    assert isinstance(fleet, Fleet)
    if fleet.periods < 2:
        raise InputError("hold is from period 2 on, and this plan has one period. Raise periods.")
    assets = fleet._layouts.pooled
    weights = share_weights(assets, Target(states=tuple(states), max_share=1), "hold")
    today = min(inner(weights, assets.single.start), 1.0)
    target = {"states": list(states), "max_share": today, "from_period": 2}
    targets = [existing.model_dump(by_alias=True, exclude_none=True) for existing in fleet.targets]
    return Context(fleet.changed({"targets": [*targets, target]}), context.added), target


@dataclass(frozen=True, eq=False, repr=False)
class Needs(ModelResult):
    """The result of `needs`. `periods` has the `spend` of the best plan that meets the targets with no budget.

    `least_constant_budget` is None unless it was proved. `sufficient_budget` is the least budget that was proved to be
    enough, and is the same figure unless the status is `stopped`. `hold` is the target that was added, if any.

    With a `confidence`, both are the least budget at which a work list and its reserves were found, and the status is
    `best-found`. `budget_on_average` is then the proved least budget with no confidence.
    """

    least_constant_budget: float | None
    sufficient_budget: float
    hold: Json | None
    _free: Findings
    _checks: Mapping[str, Check]
    confidence: float | None = None
    budget_on_average: float | None = None

    def __repr__(self) -> str:
        problem = self._context.problem
        at_most = "" if self._succeeded() else "at most "
        return f"<Needs of {problem.title}: {at_most}{problem.units.rate(self.sufficient_budget, up=True)}>"

    @property
    def status(self) -> str:
        """`optimal` if the least budget was proved, `best-found` with a confidence, or else `stopped`."""
        if self.confidence is not None:
            return Optimality.BEST_FOUND.value
        return (Status.OPTIMAL if self._succeeded() else Status.STOPPED).value

    @property
    def periods(self) -> list[Json]:
        return [
            {name: value for name, value in row.items() if name != "budget"}
            for row in self._free.own_decisions["periods"]
        ]

    @property
    def present_value(self) -> float | None:
        """The present value of the best plan with no budget."""
        return self._free.present_value

    @property
    def checks(self) -> dict[str, Json]:
        return as_dicts(self._checks)

    @property
    def warnings(self) -> list[str]:
        fleet = self._context.problem
        assert isinstance(fleet, Fleet)
        warnings = fleet.doubts()
        if not {"least_budget", "budget_on_average"} & self._checks.keys():
            warnings.insert(0, "The time limit came before the least budget was proved. Allow more time.")
        return warnings

    def _content(self) -> Json:
        return self._members(
            "status",
            "least_constant_budget",
            "sufficient_budget",
            *(() if self.confidence is None else ("confidence", "budget_on_average")),
            "hold",
            "periods",
            "present_value",
            "checks",
            "warnings",
        )

    def _outline(self) -> Outline:
        problem = self._context.problem
        assert isinstance(problem, Fleet)
        units = problem.units
        spend = [row["spend"] for row in self.periods]
        budget = units.rate(self.sufficient_budget, up=True)
        if self.confidence is not None:
            lead = [
                f"The least constant budget found for a confidence of {self.confidence:g} is "
                f"{budget}. It covers a work list in whole assets, and a reserve in each later period."
            ]
            if len(spend) > 1:
                lead.append(
                    "A reserve does not prove a later period's chance, and the least budget leaves little room to "
                    "replan. Check each period with: lpmdp simulate MODEL --budget BUDGET --confidence "
                    f"{self.confidence:g}"
                )
            if self.budget_on_average is not None:
                lead.append(f"To be kept only on average, {units.rate(self.budget_on_average, up=True)} would do.")
        elif not self._succeeded():
            lead = [f"The least constant budget was not found. A budget of {budget} is enough, and less may do."]
        elif self._context.limits:
            lead = [f"The least constant budget that meets the targets is {budget}."]
        else:
            lead = [
                f"There are no targets, so the least budget is {budget}. To keep today's condition, add --hold with "
                "the poor states."
            ]
        if self.hold:
            state_noun = name_states(problem._layouts.portfolio.members)
            lead.append(
                f"That holds the share of assets whose {state_noun} is {listed(self.hold['states'], last='or')} "
                f"at today's {percent(self.hold['max_share'])}, by size."
            )
        later = f", and then {units.rate(float(np.mean(spend[1:])))} on average" if spend[1:] else ""
        lead.append(f"With no budget, the best plan spends {units.money(spend[0])} at once{later}.")
        if self.confidence is None:
            lead.append("Budgets are for expected spend, with fractions of assets. Whole assets may need more.")
        lead.append(problem.describe_prices())
        money = dict.fromkeys(("spend", "cash_spend"), units.currency)
        table = Table.of_rows("periods", with_cash(problem, self.periods), money)
        if problem.first_year:
            table = replace(table, columns={name: cells for name, cells in table.columns.items() if name != "period"})
        sections = [
            Section("Spend with no budget", table=label_columns(table, problem)),
            checks_section(self._checks),
            *self._context.sections(),
        ]
        return Outline(f"{problem.title}: budget needs", lead, sections, self.warnings)

    def _tables(self) -> list[Table]:
        return [Table.of_rows("periods", self.periods, {"spend": self._context.problem.units.currency})]

    def _charts(self) -> list[Chart]:
        when = "year" if "year" in self.periods[0] else "period"
        times = [row[when] for row in self.periods]
        least = [self.sufficient_budget] * 2
        label = "least constant budget" if self.status == Status.OPTIMAL else "a budget that is enough"
        series = [
            Series("with no budget", times, [row["spend"] for row in self.periods], "bars"),
            Series(label, [times[0] - 0.5, times[-1] + 0.5], least, "dashed"),
        ]
        return [
            Chart(
                "needs",
                "What the fleet needs",
                when if when == "year" else self._context.problem.units.time,
                f"spend ({self._context.problem.units.currency or 'money'})",
                series,
            )
        ]

    def _succeeded(self) -> bool:
        return self.least_constant_budget is not None
