"""A hedge in words, tables and charts."""

import json
from collections.abc import Sequence
from dataclasses import replace

from lpmdp.base.outline import Chart, Json, Outline, Section, Series, Table
from lpmdp.base.units import Units
from lpmdp.base.words import counted, listed, percent
from lpmdp.hedging.base import Criterion
from lpmdp.hedging.figures import RowStatus, ScenarioRow
from lpmdp.hedging.findings import HedgeFindings
from lpmdp.mdp.answer import Optimality
from lpmdp.mdp.check import checks_section
from lpmdp.solving.results.opening import describe_checks

# A difference under this many standard errors could well be due to the draws.
_SIGNIFICANT_ERRORS = 2
# Fewer draws than this cannot show what happens in one draw out of ten.
_DRAWS_FOR_BAD_CASE = 10
# A summary names at most this many limits that a plan breaks.
_MAX_LIMITS_NAMED = 4
# A summary ranks at most this many parameters. The full table holds them all.
_MAX_PARAMETERS_SHOWN = 6
# Up to this many scenarios are listed in the terminal, and drawn one by one.
_MAX_SCENARIOS_SHOWN = 12
# A share of the variance is shown to this many decimal places, so that rounding error shows as 0.
_SHARE_PLACES = 3
_COST_COLUMNS = ("optimal_cost_rate", "hedged_cost_rate", "hedged_regret", "nominal_cost_rate", "nominal_regret")
# A page can split a wider table to fit, but only if its rows are not to be sorted.
_MAX_SORTED_COLUMNS = 8


def outline(found: HedgeFindings) -> Outline:
    problem = found.context.problem
    description = found.hedged.description
    lead = [
        *description.advice,
        *_fresh_costs(found),
        _scenario_costs(found),
        " ".join(filter(None, [_claim(found), describe_checks(found.checks) if found.checks else ""])),
    ]
    importance = Table.of_rows(
        "importance", [_importance_in_words(row) for row in found.importance[:_MAX_PARAMETERS_SHOWN]]
    )
    is_long = len(found.rows) > _MAX_SCENARIOS_SHOWN or bool(found.fresh_rows)
    scenarios = _brief_scenarios(found)
    worth = [*_nominal_costs(found), *_worth_of_data(found), *_most_important(found)]
    sections = [
        Section("What the uncertainty costs", worth),
        *description.sections,
        Section("Hedged against nominal", table=_comparison(found)),
        Section("Limits", _limit_lines(found)),
        Section(
            "Share of the variance that each parameter explains", table=importance if len(importance) > 1 else None
        ),
        Section("Scenarios", table=scenarios, detail=is_long, sortable=len(scenarios.columns) <= _MAX_SORTED_COLUMNS),
        Section("What is not claimed", found.reduction.caveats(found.context)),
        Section(
            f"The hedged {found.reduction.noun} in full",
            table=description.policy_in_words or description.policy,
            detail=True,
        ),
        *found.context.sections(),
        checks_section(found.checks),
    ]
    summary = Outline(f"{problem.title}: hedged", lead, sections, found.warnings, description.steps)
    return summary.with_state_noun(problem.state_noun)


def _verb(found: HedgeFindings) -> str:
    return "costs" if found.sign > 0 else "earns"


def _is_negligible(found: HedgeFindings, difference: float) -> bool:
    return abs(difference) <= found.reduction.tolerance * found.cost_scale


def _fresh_costs(found: HedgeFindings) -> list[str]:
    fresh = found.fresh
    if not fresh or not fresh["hedged"]:
        return []
    units = found.context.problem.units
    figures = fresh["hedged"]
    line = (
        f"On {counted(fresh['costed'], 'fresh draw')}, which had no part in choosing it, this {found.reduction.noun} "
        f"{_verb(found)} {units.rate(figures['mean_cost_rate'])} on average"
    )
    if fresh["costed"] < _DRAWS_FOR_BAD_CASE:
        return [f"{line}."]
    worse = "more" if found.sign > 0 else "less"
    return [f"{line}, and {units.money(figures['bad_case_cost_rate'])} or {worse} in one draw out of ten."]


def _scenario_costs(found: HedgeFindings) -> str:
    problem = found.context.problem
    units = problem.units
    figures = found.hedged_figures
    scenarios = counted(len(found.rows), "scenario")
    if len(found.used_rows) < len(found.rows):
        scenarios = f"the {len(found.used_rows):,} that were solved of {scenarios}"
    # Scenarios that the user lists may differ in their objective, so only drawn ones are sure to share the model's.
    basis = f", {problem.objective.describe(units)}" if found.fresh_rows else ""
    mean = units.rate(figures["mean_cost_rate"])
    line = f"Over {scenarios} {found.source}, it {_verb(found)} {mean} on average{basis}."
    if figures["worst_regret"] is None:
        return line
    if _is_negligible(found, figures["worst_regret"]):
        return f"{line} No scenario's own optimum does better."
    return f"{line} Its worst regret, against a scenario's own optimum, is {units.rate(figures['worst_regret'])}."


def _nominal_costs(found: HedgeFindings) -> list[str]:
    noun = found.reduction.noun
    figures = found.nominal_figures
    if found.nominal is None or figures is None:
        return [f"There is no nominal {noun} to compare with, since solve finds none within the limits."]
    units = found.context.problem.units
    subject = f"The nominal {noun}, which solve gives,"
    if all(_cost_the_same(found, row) for row in (*found.used_rows, *found.fresh_rows)):
        return [f"{subject} matches it in every scenario, so hedging gains nothing here."]
    if figures["mean_cost_rate"] is None:
        return [f"{subject} cannot be followed in {counted(figures['cannot_be_followed'], 'scenario')}."]

    line = f"{subject} {_verb(found)} {units.rate(figures['mean_cost_rate'])} over those scenarios"
    if figures["worst_regret"] is not None:
        line += f", with a worst regret of {units.money(_without_rounding(found, figures['worst_regret']) or 0.0)}"
    line += "."
    if figures["keeps_limits"] < 1:
        line += f" It breaks a limit in {percent(1 - figures['keeps_limits'])} of them."
    if found.fresh and found.fresh["nominal"]:
        line += f" {_fresh_saving(found, found.fresh)}"
    return [line]


def _without_rounding(found: HedgeFindings, difference: float | None) -> float | None:
    return 0.0 if difference is not None and _is_negligible(found, difference) else difference


def _cost_the_same(found: HedgeFindings, row: ScenarioRow) -> bool:
    hedged = row.hedged.cost_rate
    nominal = row.nominal.cost_rate
    if hedged is None or nominal is None:
        return hedged is nominal
    return _is_negligible(found, hedged - nominal) and row.hedged.broken == row.nominal.broken


def _fresh_saving(found: HedgeFindings, fresh: Json) -> str:
    units = found.context.problem.units
    saving = _without_rounding(found, fresh["saving"]) or 0.0
    error = fresh["standard_error"]
    gain = "saves" if found.sign > 0 else "gains"
    line = (
        f"On the fresh draws it {_verb(found)} {units.money(fresh['nominal']['mean_cost_rate'])}, so hedging "
        f"{gain if saving >= 0 else 'loses'} {units.rate(abs(saving))} on average"
    )
    if error is None:
        return f"{line}, though one draw shows little."
    line += f", with a standard error of {units.money(error)}."
    if abs(saving) < _SIGNIFICANT_ERRORS * error:
        line += " That difference could be due to chance."
    if saving < 0 and fresh["hedged"]["keeps_limits"] > fresh["nominal"]["keeps_limits"]:
        line += (
            f" In return, the hedged {found.reduction.noun} keeps the limits in "
            f"{percent(fresh['hedged']['keeps_limits'])} of those draws, against "
            f"{percent(fresh['nominal']['keeps_limits'])}."
        )
    return line


def _worth_of_data(found: HedgeFindings) -> list[str]:
    perfect = found.perfect_information_cost_rate
    if perfect is None:
        return []
    units = found.context.problem.units
    infeasible = found.counts[RowStatus.INFEASIBLE]
    line = f"Knowing the true scenario would bring the mean to {units.rate(perfect)}"
    if infeasible:
        return [f"{line}, leaving out the {counted(infeasible, 'scenario')} in which the limits cannot be met."]
    if found.hedged_figures["keeps_limits"] < 1:
        return [f"{line}, with the limits kept in every scenario."]
    worth = _without_rounding(found, found.hedged_figures["mean_regret"]) or 0.0
    if worth <= 0:
        return [f"Knowing the true scenario would gain nothing over this {found.reduction.noun}."]
    most = "at most" if found.context.model.lists_every_choice else "up to about"
    return [f"{line}, so for this choice better data are worth {most} {units.rate(worth)}."]


def _most_important(found: HedgeFindings) -> list[str]:
    if not found.importance or not found.importance[0]["share_of_cost"]:
        return []
    first = found.importance[0]
    if len(found.importance) == 1:
        return [f"The only parameter that varies is {first['parameter']}."]
    amount = "cost" if found.sign > 0 else "reward"
    about = "about " if found.fresh_rows else ""
    return [
        f"The parameter that matters most is {first['parameter']}, which explains {about}"
        f"{percent(first['share_of_cost'])} of the variance of this {found.reduction.noun}'s {amount}."
    ]


def _claim(found: HedgeFindings) -> str:
    """Say how much is proved about whether another plan would do better."""
    noun = found.reduction.noun
    aim = "the least worst regret"
    if found.goal.criterion is Criterion.MEAN:
        aim = "the least mean cost" if found.sign > 0 else "the greatest mean reward"
    restrictions = [name for name, given in (("limits", found.limit_labels), ("rules", found.context.rules)) if given]
    scope = "over these scenarios" + (f", within the {listed(restrictions)}" if restrictions else "")
    if not all(check.passed for check in found.checks.values()):
        return f"Do not rely on this {noun}."
    if found.chosen.optimality is Optimality.PROVED:
        return f"It is proved to have {aim} {scope}, of any {found.reduction.rivals}."
    line = f"It has {aim} that was found {scope}"
    if found.chosen.bound is None or found.gap is None:
        return f"{line}, and a better {noun} may exist."
    bound = found.context.problem.units.rate(_without_rounding(found, found.chosen.bound) or 0.0)
    return (
        f"{line}. No {found.reduction.rivals} can do better than {bound}, which leaves a gap of {percent(found.gap)}."
    )


def _limit_lines(found: HedgeFindings) -> list[str]:
    lines = [f"rule: {rule}." for rule in found.context.rules]
    if not found.limit_labels:
        return lines
    fresh = found.fresh or {}
    for name, figures in (("hedged", found.hedged_figures), ("nominal", found.nominal_figures)):
        if figures is None:
            continue
        line = (
            f"The {name} {found.reduction.noun} keeps the limits in {percent(figures['keeps_limits'])} of the scenarios"
        )
        if fresh.get(name):
            line += f", and in {percent(fresh[name]['keeps_limits'])} of the fresh draws"
        broken = [f"{label} in {percent(share)}" for label, share in figures["breaks"].items() if share]
        if broken:
            line += f". Of the scenarios, it breaks {listed(broken, most=_MAX_LIMITS_NAMED)}"
        lines.append(f"{line}.")
    if infeasible := found.counts[RowStatus.INFEASIBLE]:
        lines.append(f"The limits cannot be met in {counted(infeasible, 'scenario')}, where there is no regret.")
    return lines


def _comparison(found: HedgeFindings) -> Table:
    """Return a row for each plan, with its main figures."""
    fresh = found.fresh or {}
    plans = (("hedged", found.hedged, found.hedged_figures), ("nominal", found.nominal, found.nominal_figures))
    rows = []
    for name, plan, figures in plans:
        if plan is None or figures is None:
            continue
        row: Json = {found.reduction.noun: name}
        if not plan.description.steps:
            row["what to do"] = plan.description.advice[0]
        row["mean"] = figures["mean_cost_rate"]
        row["worst regret"] = _without_rounding(found, figures["worst_regret"])
        row["in the model as given"] = plan.as_given.cost_rate
        if fresh.get(name):
            row["mean of fresh draws"] = fresh[name]["mean_cost_rate"]
        rows.append(row)
    names = ("mean", "worst regret", "in the model as given", "mean of fresh draws")
    return Table.of_rows("comparison", rows, dict.fromkeys(names, found.context.problem.units.cost_rate))


def _importance_in_words(row: Json) -> Json:
    shares = {"of the cost": row["share_of_cost"], "of the regret": row["share_of_regret"]}
    return {"parameter": row["parameter"]} | {
        name: percent(round(share, _SHARE_PLACES)) for name, share in shares.items() if share is not None
    }


def scenario_table(title: str, records: Sequence[Json], units: Units) -> Table:
    """Give each of a scenario's values a column of its own. One that has the name of a figure gets a prefix."""
    rows = []
    for number, record in enumerate(records, 1):
        figures = {name: cell for name, cell in record.items() if name != "values"}
        figures |= {name: "; ".join(cell) for name, cell in figures.items() if isinstance(cell, list)}
        row: Json = {"scenario": number}
        for name, value in record["values"].items():
            header = f"values.{name}" if name in figures or name == "scenario" else name
            row[header] = json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value
        rows.append(row | figures)
    return Table.of_rows(title, rows, dict.fromkeys(_COST_COLUMNS, units.cost_rate))


def _brief_scenarios(found: HedgeFindings) -> Table:
    """Return the scenarios for a summary, without the columns that say little."""
    units = found.context.problem.units
    records = [row.record(found.sign) for row in found.rows]
    if found.fresh_rows and len(records[0]["values"]) > _MAX_PARAMETERS_SHOWN:
        # So many drawn values would crowd out the costs. The full table of scenarios has them.
        records = [record | {"values": {}} for record in records]
    table = scenario_table("scenarios", records, units)
    hidden = {"hedged_regret", "nominal_regret", "reason"}
    hidden |= {name for name in ("hedged_breaks", "nominal_breaks") if not any(table.columns[name])}
    if all(row.status is RowStatus.SOLVED for row in found.rows):
        hidden.add("status")
    headers = {"hedged_cost_rate": "hedged", "nominal_cost_rate": "nominal"}
    headers |= {"hedged_breaks": "hedged breaks", "nominal_breaks": "nominal breaks"}
    headers = {name: header for name, header in headers.items() if header not in table.columns}
    columns = {headers.get(name, name): cells for name, cells in table.columns.items() if name not in hidden}
    return Table(table.title, columns, {headers.get(name, name): unit for name, unit in table.units.items()})


def tables(found: HedgeFindings) -> list[Table]:
    units = found.context.problem.units
    description = found.hedged.description
    every = [
        _comparison(found),
        *description.tables,
        scenario_table("scenarios", [row.record(found.sign) for row in found.rows], units),
        scenario_table("fresh draws", found.fresh["scenarios"] if found.fresh else [], units),
        Table.of_rows("importance", found.importance),
    ]
    if found.nominal:
        every.append(replace(found.nominal.description.policy, title=f"nominal {found.reduction.noun}"))
    return [description.policy, *(table for table in every if len(table))]


def charts(found: HedgeFindings) -> list[Chart]:
    """Return the costs and the regrets of both plans, scenario by scenario if there are few, and else in order."""
    units = found.context.problem.units
    rows = found.used_rows
    amount = "cost" if found.sign > 0 else "reward"
    costs = {
        "hedged": [row.hedged.cost_rate for row in rows],
        "nominal": [row.nominal.cost_rate for row in rows],
        "the scenario's own optimum": [row.optimum for row in rows],
    }
    regrets = {
        "hedged": [row.regret(row.hedged, found.sign) for row in rows],
        "nominal": [row.regret(row.nominal, found.sign) for row in rows],
    }
    if all(_cost_the_same(found, row) for row in rows):
        # One series would hide the other.
        costs = {"hedged and nominal": costs["hedged"], "the scenario's own optimum": [row.optimum for row in rows]}
        regrets = {"hedged and nominal": regrets["hedged"]}
    numbers = [number for number, row in enumerate(found.rows, 1) if row.is_used]
    every = []
    for name, figures in (("regret", regrets), (amount, costs)):
        axis = f"{name} ({units.cost_rate})"
        if len(found.rows) <= _MAX_SCENARIOS_SHOWN:
            series = [_by_scenario(label, numbers, amounts) for label, amounts in figures.items()]
            chart = Chart(name, f"The {name} in each scenario", "scenario", axis, series)
        else:
            series = [_distribution(label, amounts) for label, amounts in figures.items()]
            chart = Chart(name, f"The {name} over the scenarios", axis, "share of scenarios at or below (%)", series)
        every.append(replace(chart, series=[one for one in series if len(one.x)]))
    return [*(chart for chart in every if chart.series), *found.hedged.description.charts]


def _by_scenario(label: str, numbers: Sequence[int], amounts: Sequence[float | None]) -> Series:
    known = {number: amount for number, amount in zip(numbers, amounts, strict=True) if amount is not None}
    return Series(label, list(known), list(known.values()), "points")


def _distribution(label: str, amounts: Sequence[float | None]) -> Series:
    ordered = sorted(amount for amount in amounts if amount is not None)
    shares = [100 * rank / len(ordered) for rank in range(1, len(ordered) + 1)]
    return Series(label, ordered, shares, "step")
