"""What budget a fleet needs: the least constant one that meets its targets, and what it would spend with none."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import inner
from lpmdp.base.errors import InputError, SolverError
from lpmdp.base.outline import Chart, Json, Outline, Section, Series, Table
from lpmdp.base.words import figure, listed, percent
from lpmdp.lp.optimiser import Optimiser
from lpmdp.mdp.answer import FarkasCertificate, Optimum
from lpmdp.mdp.check import Check, as_dicts, checks_section
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.rules import apply_rules
from lpmdp.problems.fleet.keys import Target
from lpmdp.problems.fleet.limits import period_limits, shares
from lpmdp.problems.fleet.problem import Fleet
from lpmdp.problems.loading.kinds import Model
from lpmdp.solving.context import Constraints, Context
from lpmdp.solving.proving import proven
from lpmdp.solving.results.base import ModelResult
from lpmdp.solving.results.findings import Findings
from lpmdp.solving.solve import Options, solved

# The least budget is proved to lie within this share of the one that is given.
_NEAR = 1e-6


def needs(model: Model, constraints: Constraints = (), *, hold: Iterable[str | int] | str = ()) -> "Needs":
    """The least constant budget that meets a fleet's targets, and its spend in each period with no budget.

    Parameters
    ----------
    model : problem, path or str
        A fleet. Its own budget is left out.
    constraints : iterable of Limit, Forbid, Force or str
        Limits and rules beside those of the model.
    hold : iterable, optional
        States whose share must be no more than today's, from period 2 on.

    Returns
    -------
    Needs

    Examples
    --------
    >>> round(lpmdp.needs("bridge-fleet").least_constant_budget)
    17104
    """
    given = Context.of(model, constraints)
    if not isinstance(given.problem, Fleet):
        raise InputError(
            "needs is for a fleet, which has a budget for each period. For one asset, use: lpmdp frontier MODEL"
        )
    context, held = without_budgets(given), None
    if hold := [state.strip() for state in hold.split(",")] if isinstance(hold, str) else [*map(str, hold)]:
        context, held = _holding(context, hold)
    free = solved(context, Options())
    assert isinstance(context.problem, Fleet)
    if (least := context.problem.least_constant_budget(context)) is None:
        raise SolverError("The limits are too near the edge of the possible to decide. Loosen one a little.")
    result = Needs(
        context, max(least, 0.0), held, free, {"least_budget": _proof(context, context.problem, least), **free.checks}
    )
    if not result._succeeded():
        raise SolverError("The least budget failed its check, so do not rely on it.", result)
    return result


def without_budgets(context: Context) -> Context:
    def is_budget(limit: object) -> bool:
        return isinstance(limit, Limit) and limit.measure == "spend" and limit.min is None

    kept = [keys.limit().to_keys() for keys in context.problem.constraints if not is_budget(keys.limit())]
    return Context(
        context.problem.changed({"budget": None, "constraints": kept}),
        [each for each in context.added if not is_budget(each)],
    )


def _holding(context: Context, states: Sequence[str]) -> tuple[Context, Json]:
    fleet = context.problem
    assert isinstance(fleet, Fleet)
    if fleet.periods < 2:
        raise InputError("hold is from period 2 on, and this plan has one period. Raise periods.")
    today = min(
        inner(shares(fleet._assets, Target(states=tuple(states), max_share=1), "hold"), fleet._assets.single.start), 1.0
    )
    target = {"states": list(states), "max_share": today, "from_period": 2}
    targets = [each.model_dump(by_alias=True, exclude_none=True) for each in fleet.targets]
    return Context(fleet.changed({"targets": [*targets, target]}), context.added), target


def _proof(context: Context, fleet: Fleet, least: float) -> Check:
    """A certified plan just above the least budget, and a certificate that there is none just below."""
    assets = fleet.alike(context.given)
    mdp = apply_rules(assets.over_periods, context.rules)
    for budget, expected in ((least * (1 + _NEAR), Optimum), (least * (1 - _NEAR), FarkasCertificate))[
        : 1 + (least > 0)
    ]:
        rows = [limit.row(mdp) for limit in period_limits(assets, [budget] * fleet.periods, context.given)]
        answer, check = proven(Optimiser(mdp, rows))
        if not (isinstance(answer, expected) and check.passed):
            return Check(False, f"a budget of {figure(budget, 9)} does not bear the answer out")
    return Check(
        True,
        f"a certified plan meets the targets with {_NEAR:.0e} more" + ", and none can with as much less" * (least > 0),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Needs(ModelResult):
    """`periods` has the `spend` of the best plan that keeps the targets with no budget.

    `hold` is the target that was added.
    """

    least_constant_budget: float
    hold: Json | None
    _free: Findings
    _checks: Mapping[str, Check]

    def __repr__(self) -> str:
        return (
            f"<Needs of {self._context.problem.title}: "
            f"{self._context.problem.units.rate(self.least_constant_budget, up=True)}>"
        )

    @property
    def periods(self) -> list[Json]:
        return [
            {name: each for name, each in row.items() if name != "budget"}
            for row in self._free.own_decisions["periods"]
        ]

    @property
    def present_value(self) -> float | None:
        """With no budget."""
        return self._free.present_value

    @property
    def checks(self) -> dict[str, Json]:
        return as_dicts(self._checks)

    @property
    def warnings(self) -> list[str]:
        return self._context.problem.doubts()

    def _content(self) -> Json:
        return self._members("least_constant_budget", "hold", "periods", "present_value", "checks", "warnings")

    def _outline(self) -> Outline:
        problem, spend = self._context.problem, [row["spend"] for row in self.periods]
        units = problem.units
        lead = [
            f"The least constant budget that meets the targets is {units.rate(self.least_constant_budget, up=True)}."
        ]
        if not self._context.limits:
            lead = [
                f"There are no targets, so the least budget is {units.rate(self.least_constant_budget, up=True)}. To "
                "keep "
                "today's condition, add --hold with the poor states."
            ]
        if self.hold:
            lead.append(
                f"That holds the share in state {listed(self.hold['states'])} at today's "
                f"{percent(self.hold['max_share'])}, by size."
            )
        later = f", and then {units.rate(float(np.mean(spend[1:])))} on average" if spend[1:] else ""
        lead.append(f"With no budget, the best plan spends {units.money(spend[0])} at once{later}.")
        sections = [
            Section("Spend with no budget", table=self._tables()[0]),
            checks_section(self._checks),
            *self._context.sections(),
        ]
        return Outline(f"{problem.title}: budget needs", lead, sections, self.warnings)

    def _tables(self) -> list[Table]:
        return [Table.of_rows("periods", self.periods, {"spend": self._context.problem.units.currency})]

    def _charts(self) -> list[Chart]:
        when = "year" if "year" in self.periods[0] else "period"
        times, least = [row[when] for row in self.periods], [self.least_constant_budget] * 2
        series = [
            Series("with no budget", times, [row["spend"] for row in self.periods], "bars"),
            Series("least constant budget", [times[0] - 0.5, times[-1] + 0.5], least, "dashed"),
        ]
        return [
            Chart(
                "needs",
                "What the fleet needs",
                when,
                f"spend ({self._context.problem.units.currency or 'money'})",
                series,
            )
        ]

    def _succeeded(self) -> bool:
        return all(check.passed for check in self._checks.values())
