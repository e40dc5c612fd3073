"""A fleet's answer in sentences and tables."""

from collections.abc import Sequence

import numpy as np

from lpmdp.base.outline import Chart, Json, Records, Section, Table
from lpmdp.base.words import percent
from lpmdp.fleet.assets import Layouts
from lpmdp.fleet.charts import condition_chart, spend_chart
from lpmdp.fleet.commitments import warn_of_unlikely_commitments
from lpmdp.fleet.decisions import describe_plan
from lpmdp.fleet.display import label_columns, name_states, round_job_chance
from lpmdp.fleet.keys import FleetKeys
from lpmdp.fleet.opening import write_opening
from lpmdp.fleet.programme import Outlook
from lpmdp.fleet.work_list import IDLE_ACTIONS
from lpmdp.fleet.yearly import figures_by_period, yearly_sections
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.mdp.check import TOLERANCE
from lpmdp.problems.common.alternatives import Alternative
from lpmdp.problems.common.capabilities import ChoiceValues, Decisions, SearchContext
from lpmdp.problems.presenter import Presenter

# With more jobs than this, the first screen adds them up by class, state and action, and names no asset.
_MAX_NAMED_JOBS = 12

_MONEY_COLUMNS = ("spend", "expected spend", "price", "cost_of_deferring", "present_value", "saving")

_EXPECTED_SPEND_NOTE = (
    "Expected spend is an average over what may happen to an asset, such as a failure. It can therefore differ from a "
    "job's price, and an asset that is left alone can have some."
)
_RULES_OF_THUMB_NOTES = (
    "Both rules do the jobs that would be best with no budget, until the money runs out. Worst-first starts with the "
    "assets in the worst condition, and the other rule with the jobs that save most for what they spend.",
    "The rules and the plan are compared in fractions of assets.",
)


class FleetPresenter(Presenter[FleetKeys]):
    """The decisions lack a `work_list` if the solve allowed no rounding, and it is None if rounding found no list."""

    def __init__(self, problem: FleetKeys, layouts: Layouts) -> None:
        super().__init__(problem)
        self._layouts = layouts

    def decisions(self, plan: EvaluatedPolicy, choice: ChoiceValues) -> Decisions:
        return describe_plan(self._layouts.of(plan.mdp), plan)

    def decision_tolerances(self, plan: EvaluatedPolicy) -> dict[str, tuple[float, float]]:
        """These decisions are small differences of large costs, so their error is judged against the plan's cost."""
        return {"rounding_cost": (1e-6, 1e-2 * abs(plan.cost)), "baselines": (1e-6, 1e-3 * abs(plan.cost))}

    def advice(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        return write_opening(self.problem, decisions)

    def remarks(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        fleet = self.problem
        money = fleet.units.money
        backlog = f"a backlog of {money(decisions['backlog'])} paid at once" if decisions["backlog"] else "no backlog"
        lines = [
            f"After {fleet.in_words(fleet.periods)} the plan assumes no limits, and {backlog}.",
            self._describe_prices(decisions),
        ]
        if (decisions.get("rounding_cost") or 0.0) > TOLERANCE * abs(plan.cost):
            cause = "The work list, with its confidence," if decisions.get("confidence") else "Rounding to whole assets"
            lines.append(f"{cause} adds {money(decisions['rounding_cost'])} to the present value.")
        if decisions.get("schedule_value") is not None:
            lines.append(self._describe_schedule_value(plan, decisions["schedule_value"]))
        if decisions.get("baselines"):
            worst_first = decisions["baselines"][0]
            if worst_first["overspends_in_period"]:
                lines.append(
                    f"Worst-first overspends the budget in {fleet.in_words(worst_first['overspends_in_period'])} on "
                    "work that cannot wait, so no saving is measured against it."
                )
            elif not worst_first["keeps_limits"]:
                lines.append("Worst-first keeps to the budget, but it breaks another limit.")
        return lines

    def _describe_schedule_value(self, plan: EvaluatedPolicy, value: float) -> str:
        money = self.problem.units.money
        excess = plan.mdp.sign * (value - (plan.present_value or 0.0))
        gap = f"{money(excess)} more than" if excess > TOLERANCE * abs(plan.cost) else "the same as"
        return f"The schedule has a present value of {money(value)}, which is {gap} the plan in fractions of assets."

    def _describe_prices(self, decisions: Decisions) -> str:
        """Say that money is in constant prices and, with inflation, what the whole plan spends in cash."""
        fleet = self.problem
        if not fleet.objective.inflation:
            return fleet.describe_prices()
        base = fleet.price_year if fleet.price_year and fleet.first_year else fleet.in_words(1)
        total = sum(fleet.cash_factor(row.period) * row.spend for row in figures_by_period(decisions))
        return (
            f"{fleet.describe_prices()} In cash, with {percent(fleet.objective.inflation)} inflation "
            f"{fleet.units.per} from {base}, the plan spends {fleet.units.money(total)} in all."
        )

    def alternatives(self, plan: EvaluatedPolicy, decisions: Decisions, context: SearchContext) -> list[Alternative]:
        """Compare with worst-first, if there is a budget and that rule keeps to it."""
        if not decisions.get("baselines"):
            return []
        worst_first = decisions["baselines"][0]
        if worst_first["overspends_in_period"]:
            return []
        return [Alternative("worst-first on the same budget", plan.mdp.to_rate * worst_first["present_value"])]

    def cautions(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        warnings = _warn_of_missing_work(decisions)
        if decisions.get("work_list_stopped"):
            warnings.append(
                "The time limit ended the search for a work list. Another list could save up to "
                f"{self.problem.units.money(decisions['work_list_gap'])}."
            )
        commitments = self._layouts.portfolio.commitments
        warnings += warn_of_unlikely_commitments(self.problem, commitments, self._commitment_rows(plan, decisions))
        return warnings

    def _commitment_rows(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[Json]:
        """A result with no work list in its decisions still reports its commitments, under the plan as it is."""
        if "commitments" in decisions or not self._layouts.portfolio.commitments:
            return decisions.get("commitments", [])
        return Outlook(self._layouts.of(plan.mdp), plan).commitments()

    def sections(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[Section]:
        work_list = decisions.get("work_list") or []
        work_in_brief, work_by_asset = _split_work_list(work_list)
        work_notes = []
        if work_in_brief and any(row["steps"] > 1 for row in decisions.get("classes", ())):
            work_notes.append("For a continuous-time class, this list covers only the first step of the period.")
        if work_in_brief and figures_by_period(decisions)[0].is_random:
            work_notes.append(_EXPECTED_SPEND_NOTE)
            work_in_brief = _call_spend_expected(work_in_brief)
            work_by_asset = _call_spend_expected(work_by_asset)

        table = self._make_table

        def long_section(title: str, rows: Sequence[Json] | None, lines: Sequence[str] = ()) -> Section:
            return Section(title, list(lines), table(rows), detail=True, sortable=True)

        commitments = self._commitment_rows(plan, decisions)
        priorities = _rank_only_jobs(decisions.get("priorities") or [])
        schedule = decisions.get("schedule")
        if schedule and _names_no_asset(schedule):
            schedule = _add_up_schedule(schedule)
        condition = round_to_whole_assets(decisions["condition"])
        return [
            Section(f"Work in {self.problem.in_words(1)}, in whole assets", work_notes, table(work_in_brief)),
            *yearly_sections(self.problem, decisions, self._state_noun),
            Section("Committed work, and how likely it is to be carried out", table=table(commitments)),
            Section("Continuous-time classes: one new asset, with no limits", table=table(decisions.get("classes"))),
            long_section("The schedule", schedule, _explain_schedule(decisions)),
            long_section("The work list, asset by asset", work_by_asset),
            long_section("Expected work, in fractions of assets", _expected_work(decisions)),
            long_section("Priorities", priorities, _explain_priorities(self.problem) if priorities else ()),
            self._compare_rules_of_thumb(plan, decisions),
            long_section("Expected condition before rounding, to the nearest asset", condition),
        ]

    @property
    def _state_noun(self) -> str:
        return name_states(self._layouts.portfolio.members)

    def _compare_rules_of_thumb(self, plan: EvaluatedPolicy, decisions: Decisions) -> Section:
        """A saving that is only floating-point error is shown as 0."""
        rows = [
            row | {"saving": row["saving"] if abs(row["saving"]) > TOLERANCE * abs(plan.cost) else 0.0}
            for row in decisions.get("baselines") or ()
        ]
        table = self._make_table(rows).with_labels({"name": "rule", "saving": "the plan saves"})
        return Section("Rules of thumb, on the same budget", _RULES_OF_THUMB_NOTES if rows else (), table, detail=True)

    def _make_table(self, rows: Sequence[Json] | None) -> Table:
        """Make a table that leaves out uninformative columns, and the period's number where its year is shown."""
        units = dict.fromkeys(_MONEY_COLUMNS, self.problem.units.currency) | {"share": "%", "chance": "%"}
        table = rows.table if isinstance(rows, Records) else Table.of_rows("", rows or [])
        columns = {name: cells for name, cells in table.columns.items() if any(cell is not None for cell in cells)}
        if self.problem.first_year:
            columns.pop("period", None)
        if "asset" in columns and all(count == 1 for count in columns.get("assets", ())):
            columns.pop("assets", None)
        if len(self.problem.classes) == 1 and "action" in columns:
            columns.pop("class", None)
        if "chance" in columns:
            columns["chance"] = [round_job_chance(float(chance)) for chance in columns["chance"]]
        return label_columns(Table("", columns, units), self.problem, self._state_noun)

    def breakdown(self, plan: EvaluatedPolicy) -> dict[str, float]:
        to_rate = self.problem.objective.stop_probability
        parts = {
            "spend": to_rate * plan.total(self._layouts.pooled.spend(plan.mdp)),
            "after the plan": to_rate * self.decisions(plan, None)["value_left"],
        }
        return {**parts, "other costs": plan.cost_rate - sum(parts.values())}

    def charts(self, plan: EvaluatedPolicy, choice: ChoiceValues, decisions: Decisions) -> list[Chart]:
        return [spend_chart(self.problem, decisions), condition_chart(self._layouts.of(plan.mdp), decisions)]


def with_cash(fleet: FleetKeys, periods: Sequence[Json]) -> list[Json]:
    """If the objective has inflation, add each period's spend and any budget in the cash of that period."""
    if not fleet.objective.inflation:
        return list(periods)
    rows = []
    for row in periods:
        factor = fleet.cash_factor(row["period"])
        cash = {f"cash_{name}": factor * row[name] for name in ("spend", "budget") if row.get(name) is not None}
        rows.append(row | cash)
    return rows


def _warn_of_missing_work(decisions: Decisions) -> list[str]:
    if "work_list" not in decisions:
        return ["There is no work list in whole assets: it needs a solve that may mix actions, and runs to its end."]
    if decisions["work_list"] is None:
        return ["No work list in whole assets was found near the plan that keeps period 1's limits."]
    if decisions["rounding_cost"] is None:
        return ["After this work list in whole assets, the later limits cannot all be met. No better list was found."]
    if isinstance(decisions["programme"], Records):
        return ["The programme is too long for JSON. Save it with --out programme.csv --table programme."]
    return []


def _explain_schedule(decisions: Decisions) -> list[str]:
    if decisions.get("schedule") is None:
        return []
    if not len(decisions["schedule"]):
        return ["No job is more likely than not to be done in any one period."]
    lines = ["The schedule lists each job that is more likely than not to be done in its period, at its full price."]
    if _names_no_asset(decisions["schedule"]):
        lines.append("The assets have no names, so like jobs are added up, and the chance is their mean.")
    return lines


def _names_no_asset(schedule: Sequence[Json]) -> bool:
    return all(job["asset"] is None for job in schedule)


def _add_up_schedule(schedule: Sequence[Json]) -> list[Json]:
    """Add up the jobs of one period, class and action. The chance is the mean over their assets."""
    groups: dict[tuple[int, str, str], list[Json]] = {}
    for job in schedule:
        groups.setdefault((job["period"], job["class"], job["action"]), []).append({"assets": 1, **job})
    rows = []
    for jobs in groups.values():
        labels = {name: jobs[0].get(name) for name in ("period", "year", "class", "action")}
        assets = sum(job["assets"] for job in jobs)
        chance = sum(job["assets"] * job["chance"] for job in jobs) / assets
        rows.append(labels | {"assets": assets, "chance": chance, "price": sum(job["price"] for job in jobs)})
    return rows


def _rank_only_jobs(priorities: Sequence[Json]) -> Sequence[Json]:
    """Leave out the rows that rank leaving an asset alone, which can spend more on failures than its job would."""
    if isinstance(priorities, Records):
        is_job = ~np.isin(priorities.table.columns["action"], IDLE_ACTIONS)
        return Records(Table("", {name: cells[is_job] for name, cells in priorities.table.columns.items()}))
    return [row for row in priorities if row["action"] not in IDLE_ACTIONS]


def _explain_priorities(fleet: FleetKeys) -> list[str]:
    return [
        f"The cost of waiting is what it costs to put a job off for one {fleet.units.time}. If it is negative, waiting "
        "is cheaper.",
        "The jobs are ranked by their benefit for the money, which is the cost of waiting divided by the spend. "
        f"A funded job is on the work list of {fleet.in_words(1)}, or cannot wait.",
        "A job that spends no more on average than leaving the asset alone competes for no money, and is not ranked.",
    ]


def _expected_work(decisions: Decisions) -> list[Json]:
    """Return the plan's work in fractions, for those periods in which the yearly table has that plan's spend."""
    if decisions.get("schedule") is not None or any(decisions.get("reserves") or ()):
        return []
    first = 2 if decisions.get("work_list") else 1
    return [row for row in decisions["work"] if row["spend"] and row["period"] >= first]


def _split_work_list(work_list: Sequence[Json]) -> tuple[list[Json], list[Json]]:
    """Return the rows for the first screen, and the rows of named assets if the first screen leaves any out."""
    paid_rows = [row for row in work_list if row["spend"]]
    jobs = [row for row in paid_rows if row["action"] not in IDLE_ACTIONS]
    allowances = [row for row in paid_rows if row["action"] in IDLE_ACTIONS]
    names_each_job = len(jobs) <= _MAX_NAMED_JOBS and any(row["asset"] for row in jobs)
    shown_jobs = jobs if names_each_job else _add_up(jobs, "class", "state", "action")
    in_brief = shown_jobs + _add_up(allowances, "class", "action")
    if names_each_job and not allowances:
        return in_brief, []
    return in_brief, [row for row in paid_rows if row["asset"]]


def _call_spend_expected(rows: Sequence[Json]) -> list[Json]:
    """Rename the column of spend, so that a mean that includes failures is not taken for a job's price."""
    return [{"expected spend" if name == "spend" else name: cell for name, cell in row.items()} for row in rows]


def _add_up(rows: Sequence[Json], *keys: str) -> list[Json]:
    """Add up the assets and the spend of the rows that agree in these keys."""
    totals: dict[tuple[str, ...], Json] = {}
    for row in rows:
        labels = {key: row[key] for key in keys}
        total = totals.setdefault(tuple(labels.values()), {**labels, "assets": 0, "spend": 0.0})
        total["assets"] += row["assets"]
        total["spend"] += row["spend"]
    return list(totals.values())


def round_to_whole_assets(condition: Sequence[Json]) -> list[Json]:
    """Round the rows of a table of condition for display, with shares in percent. Drop those that round to no asset."""
    return [
        row | {"assets": round(row["assets"]), "share": round(100 * row["share"], 1)}
        for row in condition
        if round(row["assets"]) > 0
    ]
