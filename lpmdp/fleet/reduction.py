"""The reduction of a fleet to one MDP, whose occupation measure counts assets by period, class and state."""

from typing import cast

from lpmdp.base.errors import InputError, SolverError
from lpmdp.base.outline import Json
from lpmdp.base.words import quoted
from lpmdp.fleet.census import census_of
from lpmdp.fleet.confidence import NoWorkList, describe_sufficient_budget, find_sufficient_budget
from lpmdp.fleet.frontier import budget_frontier
from lpmdp.fleet.limits import is_budget
from lpmdp.fleet.problem import Fleet
from lpmdp.fleet.replan import simulate_replanning
from lpmdp.fleet.uncertainty import can_use_prices, uncertainty_at_prices
from lpmdp.mdp.answer import Status
from lpmdp.mdp.model import MDP
from lpmdp.problems.common.capabilities import Decisions, Replanner, Replanning
from lpmdp.problems.presenter import presenter_of
from lpmdp.report.result import Result
from lpmdp.solving.context import Options
from lpmdp.solving.reductions.calendar import CalendarReduction
from lpmdp.solving.results.findings import Findings
from lpmdp.solving.results.infeasible import Infeasible
from lpmdp.solving.results.saved import Saved


class FleetReduction(CalendarReduction, Replanner):
    reports_by_state = False

    _confident_decisions: Decisions | None = None
    """With a confidence, the further decisions, which the solve itself has found."""

    @property
    def _fleet(self) -> Fleet:
        return cast(Fleet, self.context.problem)

    def with_confidence(self, confidence: float) -> Fleet:
        return self._fleet.changed({"confidence": confidence})

    def checked_options(self, options: Options) -> Options:
        if self._fleet.confidence is None:
            return options
        if self._fleet.budget is None and not any(map(is_budget, self.context.given)):
            raise InputError(
                "confidence is the probability of keeping a budget, and this fleet has none. Give it a budget, or find "
                "one with: lpmdp needs MODEL --confidence 0.9"
            )
        if options.deterministic:
            raise InputError(
                "a confidence needs a work list, and a deterministic solve makes none. Ask for one or the other."
            )
        return options

    def invert(self, found: Findings) -> Findings:
        """With a confidence, find the work list now, since the solve has failed if there is none."""
        if self._fleet.confidence is None or not (found.options and found.options.needs_decisions):
            return found
        if found.status is Status.OPTIMAL:
            try:
                self._confident_decisions = super().further_decisions(found)
            except NoWorkList as fault:
                raise self._as_public_error(fault) from None
        return found

    def _as_public_error(self, fault: NoWorkList) -> Exception:
        if not fault.is_proved:
            return SolverError(str(fault))
        conflict = [limit.label for limit in self.context.limits]
        decisions = {"confidence": self._fleet.confidence, "sufficient_budget": fault.sufficient_budget}
        return Infeasible(self.context, [str(fault)], conflict, decisions=decisions).as_error()

    def further_decisions(self, found: Findings) -> Decisions:
        return self._confident_decisions or super().further_decisions(found)

    def remedy(self) -> tuple[Decisions, list[str]]:
        """With a confidence, the least budget that meets the limits on average is not enough, so give one that is."""
        decisions, advice = super().remedy()
        if self._fleet.confidence is None or decisions["least_constant_budget"] is None:
            return decisions, advice
        mdp = self.context.mdp()
        budget = find_sufficient_budget(self._fleet._layouts.of(mdp), mdp, self.context.rows(mdp), self.context)
        advice = [describe_sufficient_budget(self._fleet.units.cost_rate, budget)]
        return {**decisions, "sufficient_budget": budget}, advice

    def uncertainty(self, found: Findings) -> Json | None:
        if can_use_prices(self._fleet, found):
            return uncertainty_at_prices(self._fleet, found)
        return super().uncertainty(found)

    def simulate_replanning(self, found: Findings, seed: int, runs: int | None) -> Replanning | None:
        return simulate_replanning(found, seed, runs)

    def require_linear(self, mdp: MDP, measure: str) -> None:
        if census_of(mdp).miscounts(measure):
            raise InputError(
                f"{quoted(measure)} counts assets, and assets of different sizes share variables here. To keep them "
                "apart, give formulate any limit on that measure, however loose."
            )

    def breakdown(self, found: Findings) -> dict[str, float]:
        """The fleet's own breakdown already includes the prices of the user's measures."""
        return presenter_of(self.context.problem).breakdown(found.plan)

    def only_checksummed(self, saved: Saved) -> list[str]:
        names = ("work_list_gap", "reserves", "confidence_cost", "schedule_status")
        return [name for name in names if saved["decisions"].get(name) is not None]

    def newly_read_columns(self, saved: Saved) -> dict[str, tuple[str, str]]:
        """Return the table and the header of each inventory column that had no role when the result was saved."""
        columns = {}
        for key, sheet in self.context.problem._origin.all_sheets().items():
            if not key.endswith("inventory"):
                continue
            saved_roles = saved.get("tables", {}).get(key, {}).get("columns", ())
            for role in ("class", "count", "size", "importance"):
                if role in sheet and role not in saved_roles:
                    columns[f"{key}.{role}"] = (sheet.name, str(sheet.column(role)))
        return columns

    def own_frontier(self, measure: str, at_least: bool) -> Result:
        if measure != "spend" or at_least:
            raise InputError(
                "a fleet's frontier is against its budget. For another limit, use: lpmdp sweep MODEL --vary "
                "KEY=LO:HI:COUNT"
            )
        if self._fleet.confidence is not None:
            raise InputError(
                "a fleet's frontier is for budgets that are kept on average. Delete the key confidence, or use: lpmdp "
                "sweep MODEL --vary budget=LO:HI:COUNT"
            )
        return budget_frontier(self.context)
