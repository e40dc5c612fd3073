"""A robust solution in words, tables and charts. Every figure says whether it is a worst case or a nominal one."""

from dataclasses import replace

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.outline import Chart, Outline, Section, Series, Table
from lpmdp.base.words import counted, figure, listed
from lpmdp.mdp.answer import Status
from lpmdp.mdp.check import TOLERANCE, checks_section
from lpmdp.mdp.horizon import opening_states
from lpmdp.mdp.limits import measure_row
from lpmdp.problems.presenter import presenter_of
from lpmdp.robust.findings import RobustFindings
from lpmdp.robust.nature import uncertain_rows
from lpmdp.solving.results.opening import describe_checks, describe_policy
from lpmdp.solving.results.state_words import table_in_words

# Two certified cost rates within this relative distance may be equal.
_EQUAL_COSTS = 10 * TOLERANCE
# A probability that nature moves by less than this has only been rounded.
_LEAST_MOVE = 1e-12
# The summary shows nature's rows up to this many outcomes, so that they fit on a screen.
_MAX_OUTCOMES_SHOWN = 16
# A larger table would be too slow to write to a workbook.
_MAX_TABLE_ROWS = 500_000
# The chart names each state if there are at most this many, so that its labels stay legible.
_MAX_NAMED_STATES = 20


def outline(found: RobustFindings) -> Outline:
    problem = found.context.problem
    opening = describe_policy(found)
    lead = [
        *opening.lead,
        _describe_worst_case(found),
        _describe_nominal_cost(found),
        _compare_with_nominal_optimum(found),
        _compare_with_rival(found),
        f"{_describe_guarantee(found)} {describe_checks(found.checks)}",
    ]
    sections = [
        *opening.policy,
        Section("Limits", [f"rule: {rule}." for rule in found.context.rules]),
        _nature_section(found),
        _measures_section(found),
        Section("The policy, state by state", table=table_in_words(found.policy, found.plan.mdp), detail=True),
        Section("Values, state by state", table=table_in_words(_values(found), found.plan.mdp), detail=True),
        *found.context.sections(),
        Section("Checks", ["method: robust policy iteration.", *checks_section(found.checks).lines]),
    ]
    summary = Outline(problem.title, [line for line in lead if line], sections, found.warnings, opening.steps)
    return summary.with_state_noun(problem.state_noun)


def _verb(found: RobustFindings) -> str:
    return "costs" if found.plan.mdp.sign > 0 else "earns"


def _noun(found: RobustFindings) -> str:
    return "cost" if found.plan.mdp.sign > 0 else "reward"


def _no_policy(found: RobustFindings) -> str:
    return "No policy within the rules" if found.context.rules else "No policy"


def _describe_worst_case(found: RobustFindings) -> str:
    problem = found.context.problem
    units = problem.units
    plan = found.plan
    mdp = plan.mdp
    start = ""
    if np.count_nonzero(mdp.start) == 1:
        label = mdp.states.columns["state"][int(mdp.start.argmax())]
        start = f" from {problem.state_noun} {mdp.states.in_sentence(label)}"
    line = (
        f"In the worst case this policy {_verb(found)} {units.rate(plan.cost_rate)}, "
        f"{problem.objective.describe(units)}. "
        f"Its worst-case present value{start} is {units.money(mdp.sign * plan.cost)}."
    )
    if found.status is Status.OPTIMAL:
        return f"{line} {_no_policy(found)} has a better worst case."
    line += " It is not proven best."
    if found.checks["certificate"].passed and found.bound is not None:
        line += f" {_no_policy(found)} has a better worst case than {units.rate(found.bound)}."
    return line


def _describe_nominal_cost(found: RobustFindings) -> str:
    if found.nominal_plan is None:
        return "The model has no nominal probabilities for some rows, so there is no nominal figure."
    rate = found.context.problem.units.rate(found.nominal_plan.cost_rate)
    return f"At the nominal probabilities it {_verb(found)} {rate}."


def _differs(first: float, second: float) -> bool:
    return abs(first - second) > _EQUAL_COSTS * max(abs(first), abs(second))


def _compare_with_nominal_optimum(found: RobustFindings) -> str:
    other = found.nominal_optimum
    if other is None or found.nominal_plan is None:
        return ""
    if not _differs(other.plan.cost_rate, found.nominal_plan.cost_rate):
        return f"{_no_policy(found)} does better at the nominal probabilities, so this caution gives nothing up."
    rate = found.context.problem.units.rate
    verb = _verb(found)
    return (
        f"The nominal optimum {verb} {rate(other.plan.cost_rate)} at the nominal probabilities, and "
        f"{rate(other.worst_case_cost_rate)} in its own worst case."
    )


def _compare_with_rival(found: RobustFindings) -> str:
    rival = found.against
    if rival is None:
        return ""
    rate = found.context.problem.units.rate
    saving = found.plan.mdp.sign * (rival.cost_rate - found.plan.cost_rate)
    comparison = "which is as good as"
    if _differs(rival.cost_rate, found.plan.cost_rate):
        comparison = f"which is {rate(abs(saving))} {'worse' if saving > 0 else 'better'} than"
    line = (
        f"In its own worst case your policy {_verb(found)} {rate(rival.cost_rate)}, {comparison} this policy's worst "
        "case."
    )
    return f"{line} Yours breaks {listed(rival.broken)}." if rival.broken else line


def _describe_guarantee(found: RobustFindings) -> str:
    claim = f"The expected {_noun(found)} is no worse than the worst case if every probability lies in its interval."
    if uncertain_rows(found.game.mdp).counts is None:
        return claim
    confidence = figure(100 * found.game.confidence, 12)
    return f"{claim} The intervals come from the counts, and all hold together with at least {confidence}% confidence."


def _nature_section(found: RobustFindings) -> Section:
    """Show the rows that nature moves, for the most visited states."""
    title = "Nature's worst-case rows"
    uncertain = uncertain_rows(found.game.mdp)
    entries = found.entries
    if uncertain.has_nominal:
        is_open = np.abs(found.game.probability[entries] - uncertain.probability[entries]) > _LEAST_MOVE
        nothing = "Nature leaves the rows of this policy's actions at their nominal probabilities."
    else:
        low, high = uncertain.bounds(found.game.confidence)
        is_open = high[entries] > low[entries]
        nothing = "The intervals of this policy's actions leave nature no choice."
    if not is_open.any():
        return Section(title, [nothing])

    state = found.game.mdp.state_of(uncertain.pair_of_entry[entries])
    moved = np.unique(state[is_open])
    shown = _most_visited(moved, found.plan.state_occupation, np.bincount(state))
    shown_entries = entries[np.isin(state, shown)]
    lines = []
    if len(shown) < len(moved) or len(shown_entries) > _MAX_OUTCOMES_SHOWN:
        lines.append(
            f"Nature chooses a row in {counted(len(moved), 'state')}. These outcomes are from the most visited ones, "
            "and the table nature has the rest."
        )
    table = found.tabulate_nature(shown_entries[:_MAX_OUTCOMES_SHOWN])
    return Section(title, lines, table_in_words(table, found.plan.mdp))


def _most_visited(states: Ints, occupation: Floats, outcome_counts: Ints) -> Ints:
    """Return as many of the most visited states as fit in the summary, and at least one."""
    ranked = states[np.argsort(-occupation[states], kind="stable")]
    count = np.count_nonzero(np.cumsum(outcome_counts[ranked]) <= _MAX_OUTCOMES_SHOWN)
    return ranked[: max(count, 1)]


def _measures(found: RobustFindings) -> Table:
    units = found.context.problem.units
    plan = found.plan
    names = [name for name in plan.measures if measure_row(found.game.mdp, name).amounts.any() or plan.rate(name)]
    columns: dict[str, list[object]] = {
        "measure": [_noun(found), *names],
        "at the worst-case rows": [plan.cost_rate, *(plan.measures[name] for name in names)],
    }
    if (nominal := found.nominal_plan) is not None:
        columns["nominal"] = [nominal.cost_rate, *(nominal.measures[name] for name in names)]
    return Table("measures", columns | {"unit": [units.of(name) for name in ("cost_rate", *names)]})


def _measures_section(found: RobustFindings) -> Section:
    table = _measures(found)
    if len(table) == 1:
        return Section("Measures")
    caution = f"Nature's rows are the worst for the {_noun(found)}. Other rows could make another measure worse."
    return Section("Measures", [caution], table)


def _values(found: RobustFindings) -> Table:
    """Tabulate the robust policy's present value from each state. With a horizon, these are the states of period 1."""
    worst = found.plan.labelled_values
    columns = {"state": list(worst), "worst_case_value": list(worst.values())}
    if found.nominal_plan is not None:
        columns["nominal_value"] = list(found.nominal_plan.labelled_values.values())
    currency = found.context.problem.units.currency
    return Table("values", columns, {"worst_case_value": currency, "nominal_value": currency})


def _figures(found: RobustFindings) -> Table:
    units = found.context.problem.units
    figures = {
        "worst_case_cost_rate": (found.plan.cost_rate, units.cost_rate),
        "worst_case_present_value": (found.present_value, units.currency),
    }
    if (nominal := found.nominal_plan) is not None:
        figures["nominal_cost_rate"] = (nominal.cost_rate, units.cost_rate)
        figures["nominal_present_value"] = (nominal.present_value, units.currency)
    if (other := found.nominal_optimum) is not None:
        figures["nominal_optimum.worst_case_cost_rate"] = (other.worst_case_cost_rate, units.cost_rate)
        figures["nominal_optimum.nominal_cost_rate"] = (other.plan.cost_rate, units.cost_rate)
    rows = [{"figure": name, "value": value, "unit": unit} for name, (value, unit) in figures.items()]
    return Table.of_rows("figures", rows)


def _action_values(found: RobustFindings) -> Table:
    table = found.action_values.table(found.context.problem.units.currency)
    names = {"value": "worst_case_value", "regret": "worst_case_regret"}
    return replace(
        table,
        columns={names.get(name, name): column for name, column in table.columns.items()},
        units={names[name]: unit for name, unit in table.units.items()},
    )


def tables(found: RobustFindings) -> list[Table]:
    every = [found.policy, _figures(found), _values(found), _measures(found)]
    if len(found.entries) <= _MAX_TABLE_ROWS:
        every.append(found.tabulate_nature(found.entries))
    if found.plan.mdp.pair_count <= _MAX_TABLE_ROWS:
        every.append(_action_values(found))
    return every


def charts(found: RobustFindings) -> list[Chart]:
    """Return the chart of values by state, and then the kind's own charts, which are drawn at nature's rows."""
    presenter = presenter_of(found.context.problem)
    own = presenter.charts(found.plan, found.choice.values, found.decisions)
    return [_values_chart(found), *(replace(chart, title=f"{chart.title} (worst case)") for chart in own)]


def _values_chart(found: RobustFindings) -> Chart:
    problem = found.context.problem
    mdp = found.plan.mdp
    names = [*map(mdp.states.in_words, opening_states(mdp))]
    count = len(names)
    positions = np.arange(count)
    series = [Series("this policy, worst case", positions, found.plan.state_values[:count])]
    if found.nominal_plan is not None:
        series.append(Series("this policy, nominal", positions, found.nominal_plan.state_values[:count]))
    other = found.nominal_optimum
    if other is not None and not np.array_equal(other.plan.policy.pairs, found.plan.policy.pairs):
        worst = mdp.sign * mdp.state_values(other.worst_values)
        series.append(Series("nominal optimum, worst case", positions, worst[:count], "dashed"))
        series.append(Series("nominal optimum, nominal", positions, other.plan.state_values[:count], "dashed"))
    kinds = "worst-case" if found.nominal_plan is None else "worst-case and nominal"
    is_named = count <= _MAX_NAMED_STATES
    currency = problem.units.currency
    return Chart(
        "worst_case",
        f"The {kinds} present {_noun(found)} from each {problem.state_noun}",
        problem.state_noun if is_named else f"{problem.state_noun}, by its position in the model",
        f"present {_noun(found)} ({currency})" if currency else f"present {_noun(found)}",
        series if count > 1 else [replace(line, style="points") for line in series],
        x_names=names if is_named else (),
    )
