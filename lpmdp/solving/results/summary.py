"""A solution in words, tables and charts."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lpmdp.base.outline import Chart, Json, Outline, Records, Section, Series, Table
from lpmdp.base.units import Units, split_scale
from lpmdp.base.words import counted, listed, percent, rounded
from lpmdp.mdp.answer import FRACTIONS, HIGHS, Algorithm, EvaluatedPolicy, Optimality
from lpmdp.mdp.check import TOLERANCE, checks_section
from lpmdp.mdp.limits import Row, measure_row
from lpmdp.mdp.model import Values
from lpmdp.problems.common.own_measures import charges
from lpmdp.problems.presenter import presenter_of
from lpmdp.solving.results.action_values import PRICED
from lpmdp.solving.results.findings import Findings
from lpmdp.solving.results.opening import build_opening
from lpmdp.solving.results.policy_words import action_phrase
from lpmdp.solving.results.state_words import name_action, name_state, table_in_words
from lpmdp.solving.results.unmixed import unmixed_sections

_ALGORITHMS = {
    Algorithm.POLICY_ITERATION: "policy iteration, with the dual linear program's certificate",
    Algorithm.CONSTRAINED_POLICY_ITERATION: "constrained policy iteration, with the dual linear program's certificate",
    Algorithm.LINEAR_PROGRAM: "the dual linear program, solved by {solver}",
    Algorithm.DANTZIG_WOLFE: "the dual linear program, by Dantzig-Wolfe decomposition",
    Algorithm.EXACT_SIMPLEX: "the dual linear program, solved by {solver}",
    Algorithm.BRANCH_AND_BOUND: "a mixed-integer program, solved by {solver}",
}
_SOLVER_NAMES = {HIGHS: "HiGHS", FRACTIONS: "the simplex method in fractions"}

# Up to this many limits each get a sentence, and as many get an exact price. A table holds them all.
_LIMITS_IN_WORDS = 4
# If there are more limits, only this many of the binding ones get a sentence.
_BINDING_LIMITS_IN_WORDS = 2
# A summary lists at most this many states or variables.
_MAX_LISTED = 6
# A fraction is printed only if it fits on one line.
_LONGEST_FRACTION = 70
# A larger table of action values would be too slow to write to a workbook.
_MOST_ACTION_VALUES = 500_000
# A shadow price is illustrated by a change in the bound that is a power of ten, and at most this part of the bound.
_STEPS_PER_BOUND = 20
# A part of the cost under this fraction of the total is rounding error.
_NEGLIGIBLE_PART = 1e-12


def outline(found: Findings) -> Outline:
    problem = found.context.problem
    first = build_opening(found)
    solver = _SOLVER_NAMES.get(found.optimum.solver, found.optimum.solver)
    method = f"method: {_ALGORITHMS[found.optimum.algorithm].format(solver=solver)}."
    mdp = found.plan.mdp
    # If the kind's advice is one action for every state, a table would only repeat it.
    is_one_action = np.ptp(mdp.action_of(found.plan.policy.pairs)) == 0
    has_said_all = is_one_action and presenter_of(problem).advice(found.plan, found.decisions)
    by_state = table_in_words(found.policy, mdp) if found.model.reports_by_state and not has_said_all else None
    sections = [
        *first.policy,
        *limit_sections(found),
        *unmixed_sections(found),
        *_near_ties(found),
        *_uncertainty(found),
        *_own_model(found),
        *(section for reduction in found.chain.reductions for section in reduction.sections(found)),
        Section("About the cost", presenter_of(problem).remarks(found.plan, found.decisions)),
        measures_section(found.plan, found.long_run.figures, problem.units),
        Section("Where the money goes", table=_breakdown_in_words(found), detail=True),
        Section("The policy, state by state", table=by_state, detail=True),
        *found.context.sections(),
        *_exact(found),
        Section("Checks", [method, *checks_section(found.checks).lines]),
    ]
    return Outline(problem.title, first.lead, sections, found.warnings, first.steps).with_state_noun(problem.state_noun)


def tables(found: Findings) -> list[Table]:
    units = found.context.problem.units
    values = {"state": list(found.plan.labelled_values), "value": list(found.plan.labelled_values.values())}
    decision_tables = [
        replace(rows.table, title=name) if isinstance(rows, Records) else Table.of_rows(name, _flatten(rows))
        for name, rows in found.decisions.items()
        if isinstance(rows, list | Records) and rows and isinstance(rows[0], dict)
    ]
    figures = {
        "cost_rate": (found.plan.cost_rate, units.cost_rate),
        "present_value": (found.present_value, units.currency),
    }
    figures |= {name: (value, "") for name, value in found.decisions.items() if isinstance(value, int | float)}
    every = [
        found.policy,
        Table.of_rows(
            "figures", [{"figure": name, "value": value, "unit": unit} for name, (value, unit) in figures.items()]
        ),
        *decision_tables,
        Table("values", values, {"value": units.currency}),
        _measures(found),
        limit_table(found),
        _breakdown(found),
    ]
    if found.minimises_cost and found.plan.mdp.pair_count <= _MOST_ACTION_VALUES:
        every.append(found.action_values.table(units.currency))
    every += policy_in_words(found)
    return [table for table in every if len(table)]


def policy_in_words(found: Findings) -> list[Table]:
    """Return the policy by the fields of the user's own objects, if it has any whose labels are not words already."""
    table = table_in_words(found.policy, found.plan.mdp)
    return [] if table is found.policy else [replace(table, title="policy_in_words")]


def _flatten(rows: list[Json]) -> list[Json]:
    """Give each entry of a cell that is a dictionary its own column, such as `percentiles_95`."""
    nested = [name for name, cell in rows[0].items() if isinstance(cell, dict)]
    if not nested:
        return rows
    return [
        {name: cell for name, cell in row.items() if name not in nested}
        | {f"{name}_{key}": cell for name in nested for key, cell in (row.get(name) or {}).items()}
        for row in rows
    ]


def charts(found: Findings) -> list[Chart]:
    """Return the kind's own charts, and one that shows the bounds of value iteration closing."""
    problem = found.context.problem
    kind_charts = presenter_of(problem).charts(found.plan, found.choice.values, found.decisions)
    kind_charts = [*kind_charts, *(chart for reduction in found.chain.reductions for chart in reduction.charts(found))]
    check = found.checks.get("value_iteration")
    if check is None or len(check.history) < 3:
        return kind_charts

    # For rewards the two bounds change places. The chart shows the best of each so far.
    sweeps, first_bounds, second_bounds = np.array(check.history).T
    lower = np.maximum.accumulate(np.minimum(first_bounds, second_bounds))
    upper = np.minimum.accumulate(np.maximum(first_bounds, second_bounds))
    # The earliest bounds are so far from the answer that they would flatten the rest, so they are left out.
    answer = found.plan.cost_rate
    window = max(abs(answer), abs(first_bounds[-1] - second_bounds[-1]))
    series = [
        Series("upper bound", sweeps, np.where(np.abs(upper - answer) <= window, upper, np.nan)),
        Series("lower bound", sweeps, np.where(np.abs(lower - answer) <= window, lower, np.nan)),
        Series("the answer", sweeps[[0, -1]], [answer, answer], "dashed"),
    ]
    title = "Value iteration's bounds close on the answer"
    axis = f"{_noun(found)} ({problem.units.cost_rate})"
    return [*kind_charts, Chart("convergence", title, "sweep", axis, series, log_x=True)]


def _noun(found: Findings) -> str:
    return "cost" if found.plan.mdp.sign > 0 else "reward"


def limit_sections(found: Findings) -> list[Section]:
    """Describe the rules, the limits with their shadow prices, and what the limits cost in all."""
    units = found.context.problem.units
    lines = [f"rule: {rule}." for rule in found.context.rules]
    if not found.constraints:
        return [Section("Limits", lines)] if lines else []
    described = list(zip(found.constraints, found.optimum.rows, strict=True))
    if len(described) > _LIMITS_IN_WORDS:
        binding = [(limit, row) for limit, row in described if limit["binding"]]
        verb = "bind" if len(binding) > 1 else "binds"
        lines.append(f"{len(binding) or 'None'} of the {counted(len(described), 'limit')} {verb}.")
        described = binding[:_BINDING_LIMITS_IN_WORDS]
    # A report that is not by state has its own table of what each limit comes to, and must not give a second figure.
    shows_values = found.model.reports_by_state or "work_list" not in found.decisions
    lines += [_limit_in_words(limit, row, units, found.plan.mdp.sign, shows_values) for limit, row in described]
    if (free := found.free_cost_rate) is not None:
        extra = abs(found.plan.cost_rate - free)
        share = f" ({percent(extra / abs(free))})" if free else ""
        if extra > TOLERANCE * abs(free):
            best = "the best" if found.optimality is Optimality.PROVED else "the best found"
            lines.append(f"The limits cost {units.rate(extra)}{share} against {best} with none, {units.rate(free)}.")
    table = limit_table(found)
    if not shows_values:
        table = replace(table, columns={name: cells for name, cells in table.columns.items() if name != "value"})
    rows = found.optimum.rows
    money_units = [_money_unit(limit, row, units) for limit, row in zip(found.constraints, rows, strict=True)]
    if any(money_units):
        table = replace(table, columns={**table.columns, "unit": money_units})
    labels = {"name": "limit", "value": "comes to", "binding": "binds", "max": "at most", "min": "at least"}
    table = table.with_labels(labels)
    return [Section("Limits", lines), Section("Limits and their prices", table=table, detail=True)]


def _money_unit(limit: Json, row: Row, units: Units) -> str | None:
    """Return the unit of a limit's bound if that is money, which a model may count in thousands or millions."""
    is_probability = "within" in limit
    if is_probability or not units.currency or units.of(limit["measure"]) != units.cost_rate:
        return None
    return units.currency if row.in_present_value else units.cost_rate


def _limit_in_words(limit: Json, row: Row, units: Units, sign: float, shows_value: bool) -> str:
    price = limit["shadow_price"]
    span = limit["range"]
    measure = limit["measure"]
    is_money = _money_unit(limit, row, units) is not None

    def amount(value: float) -> str:
        if row.in_present_value:
            return units.money(value) if is_money else rounded(value)
        return units.amount(measure, value)

    ends = " and ".join(
        f"{word} {amount(limit[end])}" for end, word in (("min", "at least"), ("max", "at most")) if end in limit
    )
    head = f"{limit['name']} ({ends})"
    if not limit["binding"]:
        is_met = limit.get("min", -math.inf) <= limit["value"] <= limit.get("max", math.inf)
        if is_met and not shows_value:
            return f"{head} does not bind."
        return f"{head} {'does not bind' if is_met else 'is BROKEN'}: it comes to {amount(limit['value'])}."
    if not price:
        return f"{head} binds: it comes to {amount(limit['value'])}." if shows_value else f"{head} binds."

    # The step is small beside the bound. For availability, it is small beside the downtime that the bound allows.
    step = 10.0 ** math.floor(math.log10((abs(limit["value"] - row.offset) or 1.0) / _STEPS_PER_BOUND))
    effect = (
        f"{units.money(abs(price) * step)} of present value" if row.in_present_value else units.rate(abs(price) * step)
    )
    cost_verb = "costs" if price > 0 else "saves"
    reward_verb = "earns" if price > 0 else "loses"
    verb = cost_verb if sign > 0 else reward_verb
    holds = "That is a local slope, with no range"
    if span:
        low, high = (amount(end) if math.isfinite(end) else None for end in span)
        holds = "That shadow price holds " + " ".join(
            f"{word} {end}" for word, end in (("from", low), ("up to", high)) if end
        )
    return f"{head} binds: raising it by {amount(step)} {verb} {effect}. {holds.rstrip()}."


def limit_table(found: Findings) -> Table:
    """Tabulate the limits, with the ends of each shadow price's range in two columns. An open end is left empty."""
    rows = []
    for limit in found.constraints:
        row = {key: value for key, value in limit.items() if key != "range"}
        for column, end in zip(("holds from", "holds to"), limit["range"] or (None, None), strict=True):
            row[column] = end if end is not None and math.isfinite(end) else None
        rows.append(row)
    return Table.of_rows("limits", rows)


def _near_ties(found: Findings) -> list[Section]:
    problem = found.context.problem
    plan = found.plan
    mdp = plan.mdp
    if not (found.minimises_cost and found.has_prices and found.model.reports_by_state):
        return []
    if found.choice.slopes is not None and found.optimum.rows:
        return []  # The Lagrangian at the search's fixed values does not charge the true shadow prices.
    lines = []
    for pair in found.action_values.near_ties():
        state = int(mdp.state_of(np.array([pair]))[0])
        code = int(mdp.action_of(np.array([pair]))[0])
        rival = action_phrase(problem, plan, code)
        regret = found.action_values.regret[pair]
        loss = (
            f"loses only {problem.units.money(regret)} each time"
            if regret > TOLERANCE * abs(plan.cost)
            else "is as good"
        )
        name = name_state(mdp, state)
        lines.append(f"{presenter_of(problem).state_words(name, name)}: {rival} {loss}.")
    if lines and found.action_values.is_priced:
        lines.append(PRICED)
    return [Section("Near-ties", lines)]


def _own_model(found: Findings) -> list[Section]:
    own = found.own_model
    if not own or (found.minimises_cost and not own["variables"]):
        return []
    lines = [f"objective: {rounded(own['objective'])}."]
    lines += [f"{name} = {rounded(value)}" for name, value in list(own["variables"].items())[:_MAX_LISTED]]
    return [Section("Your own objective and variables", lines)]


def _uncertainty(found: Findings) -> list[Section]:
    if not (moves := found.uncertainty):
        return []
    problem = found.context.problem
    units = problem.units
    least, most = moves["cost_rate"]
    lines = [f"The cost lies between {units.money(least)} and {units.rate(most)}."]
    labels = presenter_of(problem).decision_labels
    for key, (low, high) in moves["decisions"].items():
        if key not in labels:
            continue
        words, is_duration = labels[key]
        shown = units.duration if is_duration else rounded
        where = f"lies between {shown(low)} and {'never' if high is None else shown(high)}"
        lines.append(f"{words} {f'stays at {shown(low)}' if low == high else where}.")
    if (states := moves["states_whose_action_moves"]) and found.model.reports_by_state:
        places = [presenter_of(problem).state_words(state, state) for state in states]
        lines.append(f"The action may change at {listed(places, most=_MAX_LISTED)}.")
    if moves["ends_with_no_solution"]:
        lines.append("At some ends of that range the limits cannot be met, so it understates the risk.")
    return [Section("Within the 95% uncertainty of the fit", lines)]


def exact_lines(exact: Json) -> list[str]:
    def fraction(text: str) -> str:
        if len(text) <= _LONGEST_FRACTION:
            return text
        return f"a fraction of {len(text) - 1:,} digits, in full in the JSON"

    lines = [
        f"{name.replace('_', ' ')}: {fraction(exact[name])}"
        for name in ("cost_rate", "present_value")
        if exact.get(name)
    ]
    short = {
        state: text
        for state, text in list(exact.get("values", {}).items())[:_MAX_LISTED]
        if len(text) <= _LONGEST_FRACTION
    }
    lines += [f"value of state {state}: {text}" for state, text in short.items()]
    return lines + [
        f"price of {limit['name']}: {fraction(limit['shadow_price'])}"
        for limit in exact.get("constraints", [])[:_LIMITS_IN_WORDS]
    ]


def _exact(found: Findings) -> list[Section]:
    return [Section("Exactly", exact_lines(found.exact))] if found.exact else []


def _measures(found: Findings) -> Table:
    return measures_table(found.plan, found.long_run.figures, found.context.problem.units)


def measures_section(plan: EvaluatedPolicy, long_run: Mapping[str, float], units: Units) -> Section:
    """Tabulate the cost and the measures for a reader, leaving out each measure that is 0 for every action."""
    table = measures_table(plan, long_run, units)
    moved = ["cost", "reward", *(name for name in plan.measures if measure_row(plan.mdp, name).amounts.any())]
    rows = []
    for row in table.records():
        scale, unit = split_scale(row["unit"])
        if row["measure"] in moved:
            rows.append(
                {name: scale * cell if isinstance(cell, float) else cell for name, cell in row.items()} | {"unit": unit}
            )
    return Section("Measures", table=Table.of_rows("measures", rows))


def measures_table(plan: EvaluatedPolicy, long_run: Mapping[str, float], units: Units) -> Table:
    now = {"cost_rate": plan.cost_rate, **plan.measures}
    columns: dict[str, list[object]] = {"measure": ["cost" if plan.mdp.sign > 0 else "reward", *plan.measures]}
    if not plan.mdp.average:
        columns["discounted"] = list(now.values())
    elif not long_run:
        columns["long run"] = list(now.values())
    if long_run:
        columns["long run"] = [long_run[name] for name in now]
    return Table("measures", {**columns, "unit": [units.of(name) for name in now]})


def cost_by_part(found: Findings) -> dict[str, float]:
    """Split the cost rate into the kind's own parts, and one part for each priced measure of the user's."""
    plan = found.plan
    problem = found.context.problem
    presenter = presenter_of(problem)
    priced = {name: own.price * plan.measures[name] for name, own in problem.measures.items() if own.price}
    if not priced:
        return presenter.breakdown(plan)
    # A kind accounts only for its own costs, so it is shown the plan without the prices of the user's measures.
    level = plan.values.level - sum(priced.values()) / plan.mdp.rate_factor
    mdp = replace(plan.mdp, cost=plan.mdp.cost - charges(problem.measures, plan.mdp))
    own_parts = presenter.breakdown(replace(plan, mdp=mdp, values=Values(level, plan.values.relative)))
    return own_parts | {name: plan.mdp.sign * part for name, part in priced.items()}


def _breakdown_in_words(found: Findings) -> Table:
    """Return the breakdown for a reader. Unless the kind names its own parts, they are the actions."""
    table = _breakdown(found)
    parts = [name_action(found.plan.mdp.actions, part) for part in table.columns["part"]]
    return replace(table, columns={**table.columns, "part": parts})


def _breakdown(found: Findings) -> Table:
    total = found.plan.cost_rate
    noun = _noun(found)
    every = found.model.breakdown(found)
    parts = {name: part for name, part in every.items() if abs(part) > _NEGLIGIBLE_PART * abs(total)}
    order = sorted(parts, key=lambda name: -abs(parts[name]))
    columns = {
        "part": order,
        noun: [parts[name] for name in order],
        "share": [round(100 * parts[name] / total, 2) if total else None for name in order],
    }
    return Table("breakdown", columns, {noun: found.context.problem.units.cost_rate, "share": "%"})
