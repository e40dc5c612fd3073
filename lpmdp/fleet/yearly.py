"""The one set of figures that a fleet's report gives for each period, which its opening, table and chart all read.

The figures are those of the schedule. If there is no schedule, the first period's spend is that of the work list, and
everything else is that of the plan in fractions of assets.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from lpmdp.base.outline import Json, Section, Table
from lpmdp.base.words import figure, listed
from lpmdp.fleet.display import chance_as_cell, label_columns
from lpmdp.fleet.keys import FleetKeys
from lpmdp.fleet.limits import SHARE
from lpmdp.problems.common.capabilities import Decisions

# An allowance under this fraction of a period's spend is floating-point error.
_NEGLIGIBLE_ALLOWANCE = 1e-9
# A table with more columns than this would not fit across a sheet of paper.
_MAX_COLUMNS = 8

_Column = tuple[str, str, list[float | None]]
"""A column's header, its unit and its cells."""


@dataclass(frozen=True)
class PeriodFigures:
    """One period's expected `spend`, its parts and its spread. A figure that the result lacks is None."""

    period: int
    spend: float
    budget: float | None
    planned: float | None = None
    allowance: float | None = None
    low: float | None = None
    """The 5th percentile of the spend."""
    high: float | None = None
    """The 95th percentile of the spend."""
    chance_over_budget: float | None = None
    """With carry-over, this is the chance that the running total of spend passes that of the budgets."""
    chance_error: float = 0.0

    @property
    def is_random(self) -> bool:
        """Whether these figures show that the spend depends on what happens to the assets."""
        return bool(self.allowance) or self.low != self.high or 0 < (self.chance_over_budget or 0) < 1

    def with_parts(self, planned: float, allowance: float, spend: float) -> "PeriodFigures":
        if abs(allowance) <= _NEGLIGIBLE_ALLOWANCE * abs(spend):
            allowance = 0.0
        return replace(self, planned=planned, allowance=allowance, spend=spend)

    def with_spread(self, risk: Json) -> "PeriodFigures":
        percentiles = {str(share): amount for share, amount in (risk["percentiles"] or {}).items()}
        return replace(
            self,
            spend=self.spend if risk["mean"] is None else risk["mean"],
            low=percentiles.get("5"),
            high=percentiles.get("95"),
            chance_over_budget=risk["chance_over_budget"],
            chance_error=risk.get("error") or 0.0,
        )


def figures_by_period(decisions: Decisions) -> list[PeriodFigures]:
    """Start from the plan in fractions, and replace its figures by those in whole assets wherever there are any."""
    budgets = decisions.get("budgets") or [row["budget"] for row in decisions["periods"]]
    figures = {
        row["period"]: PeriodFigures(row["period"], row["spend"], budget)
        for row, budget in zip(decisions["periods"], budgets, strict=True)
    }
    for row in decisions.get("spend_by_period") or ():
        figures[row["period"]] = figures[row["period"]].with_spread(row)
    if risk := decisions.get("spend_risk"):
        figures[1] = figures[1].with_spread(risk).with_parts(risk["planned"], risk["allowance"], risk["mean"])
    elif decisions.get("work_list") and not decisions.get("spend_by_period"):
        figures[1] = replace(figures[1], spend=sum(row["spend"] for row in decisions["work_list"]))
    for row in decisions.get("schedule_periods") or ():
        figures[row["period"]] = figures[row["period"]].with_parts(row["planned"], row["allowance"], row["spend"])
    return list(figures.values())


def yearly_sections(fleet: FleetKeys, decisions: Decisions, state_noun: str) -> list[Section]:
    """Tabulate each period's spend beside its budget, and every other limited measure beside its bounds.

    Limits that do not fit beside the spend go into further tables, and no limit is parted from its bounds.
    """
    figures = figures_by_period(decisions)
    money = _money_columns(fleet, figures)
    times: Json = {_time_header(fleet): [_time_of(fleet, row.period) for row in figures]}
    units = dict.fromkeys(money, fleet.units.currency) | {"chance of overspending": "%"}

    columns = times | money
    if any(row.is_random for row in figures):
        columns["chance of overspending"] = [chance_as_cell(row.chance_over_budget) for row in figures]
    if any(decisions.get("budget_prices") or []):
        columns["shadow_price"] = decisions["budget_prices"]
    tables = [{header: cells for header, cells in columns.items() if any(cell is not None for cell in cells)}]

    for limit_columns in _limit_columns(fleet, decisions.get("limited_measures") or []):
        if len(tables[-1]) + len(limit_columns) > _MAX_COLUMNS:
            tables.append(dict(times))
        for header, unit, cells in limit_columns:
            tables[-1][header] = cells
            units[header] = unit

    sections = []
    for number, columns in enumerate(tables):
        lines = _explain_targets(fleet, columns, state_noun)
        if number == 0:
            title = "The plan by period"
            lines = [*_explain_spend(fleet, decisions, columns), *lines]
        else:
            title = "The other limits by period" + (", continued" if number > 1 else "")
        sections.append(Section(title, lines, label_columns(Table("", columns, units), fleet)))
    return sections


def _time_header(fleet: FleetKeys) -> str:
    return "year" if fleet.first_year else "period"


def _time_of(fleet: FleetKeys, period: int) -> int:
    return fleet.first_year + period - 1 if fleet.first_year else period


def _money_columns(fleet: FleetKeys, figures: Sequence[PeriodFigures]) -> Json:
    columns: Json = {}
    if any(row.allowance for row in figures):
        columns["planned work"] = [row.planned for row in figures]
        columns["allowance"] = [row.allowance for row in figures]
    columns["expected spend"] = [row.spend for row in figures]
    if any(row.is_random for row in figures):
        columns["95th percentile"] = [row.high for row in figures]
    columns["budget"] = [row.budget for row in figures]
    if fleet.objective.inflation:
        columns["cash_spend"] = [fleet.cash_factor(row.period) * row.spend for row in figures]
        columns["cash_budget"] = [
            None if row.budget is None else fleet.cash_factor(row.period) * row.budget for row in figures
        ]
    return columns


def _limit_columns(fleet: FleetKeys, rows: Sequence[Json]) -> list[list[_Column]]:
    """Return the columns of each limit: its value, and each bound that it has."""
    rows_by_limit: dict[tuple[str, str], list[dict[int, Json]]] = {}
    for row in rows:
        # Two limits may have one name. The second row for a period then belongs to the second limit.
        namesakes = rows_by_limit.setdefault((row["limit"], row["measure"]), [{}])
        if row["period"] in namesakes[-1]:
            namesakes.append({})
        namesakes[-1][row["period"]] = row

    limits = []
    periods = range(1, fleet.periods + 1)
    for (label, measure), namesakes in rows_by_limit.items():
        unit, scale = _unit_of(fleet, measure)
        for number, by_period in enumerate(namesakes, 1):
            name = label if number == 1 else f"{label} #{number}"
            headers = {"value": f"{name}, expected", "min": f"{name}, at least", "max": f"{name}, at most"}
            columns = []
            for key, header in headers.items():
                values = [by_period.get(period, {}).get(key) for period in periods]
                if any(value is not None for value in values):
                    columns.append((header, unit, [None if value is None else scale * value for value in values]))
            limits.append(columns)
    return limits


def _unit_of(fleet: FleetKeys, measure: str) -> tuple[str, float]:
    """Return the unit in which one period's total of a measure is shown, and the factor that converts to it."""
    units = fleet.units
    if measure in units.own:
        return units.own[measure], 1.0
    if measure in (SHARE, "availability", "downtime"):
        return "%", 100.0
    return (units.currency if measure in ("spend", "upkeep") else ""), 1.0


def _explain_spend(fleet: FleetKeys, decisions: Decisions, columns: Json) -> list[str]:
    if decisions.get("schedule_periods"):
        lines = ["These figures are for following the schedule, in whole assets, with no replanning."]
    elif decisions.get("work_list"):
        lines = [f"The spend of {fleet.in_words(1)} is the work list's. The other figures are for fractions of assets."]
    else:
        lines = ["These figures are for fractions of assets."]
    if "allowance" in columns and decisions.get("schedule_periods"):
        lines.append(
            "Planned work counts each scheduled job at its price times its chance. The allowance is for failures and "
            "less likely jobs."
        )
    if fleet.carry_over and "budget" in columns:
        lines.append(
            f"Unspent money carries over, so a {fleet.units.time} overspends only if the spend so far is more than the "
            "budgets so far."
        )
    if "95th percentile" in columns:
        lines.append("The spend stays within its 95th percentile at least 19 times in 20.")
    if "shadow_price" in columns:
        lines.append(_explain_shadow_prices(fleet, columns["shadow_price"]))
    return lines


def _explain_shadow_prices(fleet: FleetKeys, prices: Sequence[float | None]) -> str:
    """Define a shadow price, and put the first one that saves money into words."""
    meaning = (
        f"A shadow price is the change in present value for one more unit of that {fleet.units.time}'s budget, for "
        "fractions of assets."
    )
    for period, price in enumerate(prices, 1):
        if price is not None and price < 0:
            rise = f"A small rise in the budget of {fleet.in_words(period)}"
            return f"{meaning} {rise} saves {figure(-price, 4)} times that rise."
    return meaning


def _explain_targets(fleet: FleetKeys, columns: Json, state_noun: str) -> list[str]:
    lines = []
    for number, target in enumerate(fleet.targets, 1):
        if f"target {number}, expected" in columns:
            assets = target.of or "the fleet"
            states = listed(target.states, last="or")
            place = f"{'in' if state_noun == 'state' else 'at'} {state_noun} {states}"
            lines.append(f"Target {number} is on the share of {assets} that starts each {fleet.units.time} {place}.")
    return lines
