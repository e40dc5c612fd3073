"""A solution in words, tables and charts."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lpmdp.base.outline import Chart, Outline, Section, Series, Table
from lpmdp.base.units import Units
from lpmdp.base.words import counted, figure, listed, percent
from lpmdp.mdp.answer import Plan
from lpmdp.mdp.check import checks_section
from lpmdp.mdp.limits import Row
from lpmdp.solving.policy_words import policy_sections

if TYPE_CHECKING:
    from lpmdp.solving.solution import Solution

_METHODS = {
    "lp": "the dual linear program, solved by HiGHS",
    "milp": "a mixed-integer program, solved by HiGHS",
    "decomposition": "the dual linear program, by Dantzig-Wolfe decomposition",
    "policy-iteration": "policy iteration, with the dual linear program's certificate",
}
_LIMITS_IN_WORDS, _LONGEST_FRACTION = 4, 70


def outline(solution: "Solution") -> Outline:
    problem, plan = solution._request.problem, solution._plan
    checks = checks_section(solution._checks)
    sections = [
        *policy_sections(problem, plan, solution.decisions),
        *_limits(solution),
        *_own_model(solution),
        *_uncertainty(solution),
        *_exact(solution),
        Section("Measures", table=_measures(solution)),
        Section("Where the money goes", table=_breakdown(solution), detail=True),
        Section(checks.title, [f"method: {_METHODS[solution.method]}.", *checks.lines]),
        Section("The policy, state by state", table=solution._policy, detail=True),
        *solution._request.sections(),
    ]
    return Outline(problem.title, _lead(solution), sections, solution.warnings)


def tables(solution: "Solution") -> list[Table]:
    units = solution._request.problem.units
    values = {"state": list(solution._plan.labelled_values), "value": list(solution._plan.labelled_values.values())}
    own = [
        Table.of_rows(name, rows)
        for name, rows in solution.decisions.items()
        if isinstance(rows, list) and rows and isinstance(rows[0], dict)
    ]
    figures = {
        "cost_rate": (solution.cost_rate, units.cost_rate),
        "present_value": (solution.present_value, units.currency),
    }
    figures |= {name: (value, "") for name, value in solution.decisions.items() if isinstance(value, int | float)}
    every = [
        solution._policy,
        Table.of_rows(
            "figures", [{"figure": name, "value": value, "unit": unit} for name, (value, unit) in figures.items()]
        ),
        *own,
        Table("values", values, {"value": units.currency}),
        _measures(solution),
        _limit_table(solution),
        _breakdown(solution),
    ]
    return [table for table in every if len(table)]


def charts(solution: "Solution") -> list[Chart]:
    problem = solution._request.problem
    own = problem.charts(solution._plan, solution._choice.values, solution.decisions)
    check = solution._checks.get("value_iteration")
    if check is None or len(check.history) < 3:
        return own
    sweep, one, other = np.array(check.history).T
    # The first bounds are far out, and would flatten the rest.
    reach = max(abs(solution.cost_rate), abs(one[-1] - other[-1]))
    best = np.maximum.accumulate(np.minimum(one, other)), np.minimum.accumulate(np.maximum(one, other))
    lower, upper = (np.where(np.abs(end - solution.cost_rate) <= reach, end, np.nan) for end in best)
    series = [Series("upper bound", sweep, upper), Series("lower bound", sweep, lower)]
    series.append(Series("the answer", sweep[[0, -1]], [solution.cost_rate] * 2, "dashed"))
    title = "Value iteration's bounds close on the answer"
    return [
        *own,
        Chart("convergence", title, "sweep", f"{_noun(solution)} ({problem.units.cost_rate})", series, log_x=True),
    ]


def _noun(solution: "Solution") -> str:
    return "cost" if solution._plan.mdp.sign > 0 else "reward"


def _lead(solution: "Solution") -> list[str]:
    problem, mdp, units = solution._request.problem, solution._plan.mdp, solution._request.problem.units
    subject = "The best policy" + " within the limits" * bool(solution._optimum.rows)
    if solution.status != "optimal":
        subject = "This policy is not proven best. It"
    verb = "costs" if mdp.sign > 0 else "earns"
    lines = [f"{subject} {verb} {units.rate(solution.cost_rate, 9)}, {problem.objective.describe(units)}."]
    if solution.present_value is not None:
        single = np.count_nonzero(mdp.start) == 1 and mdp.start.max() == 1
        start = f" from {problem.state_noun} {mdp.states.columns['state'][int(mdp.start.argmax())]}" if single else ""
        lines[0] += f" Its present value{start} is {units.money(solution.present_value, 9)}."
    if solution._optimum.stopped and solution.bound is not None:
        lines.append(f"No policy can do better than {units.rate(solution.bound, 9)}.")
    if unmixed := solution.deterministic:
        lines.append(f"Not mixing actions costs {units.rate(abs(unmixed['extra_cost_rate']))} extra.")
    return lines + problem.advice(solution._plan, solution.decisions)


def _limits(solution: "Solution") -> list[Section]:
    rules, units = solution._request.rules, solution._request.problem.units
    lines = [f"rule: {rule}." for rule in rules]
    if not solution.constraints:
        return [Section("Limits", lines)] if lines else []
    both = list(zip(solution.constraints, solution._optimum.rows, strict=True))
    if len(both) > _LIMITS_IN_WORDS:
        binding = [pair for pair in both if pair[0]["binding"]]
        lines.append(f"{len(binding)} of the {counted(len(both), 'limit')} bind.")
        both = binding[:2]
    lines += [_limit_in_words(limit, row, units, solution._plan.mdp.sign) for limit, row in both]
    if (free := solution.free_cost_rate) is not None:
        extra = abs(solution.cost_rate - free)
        share = f" ({percent(extra / abs(free))})" if free else ""
        if extra > 1e-9 * abs(free):
            lines.append(f"The limits cost {units.rate(extra)}{share} against the free optimum, {figure(free, 9)}.")
    return [Section("Limits", lines), Section("Limits and their prices", table=_limit_table(solution), detail=True)]


def _limit_in_words(limit: Mapping[str, Any], row: Row, units: Units, sign: float) -> str:
    price, span, measure = limit["shadow_price"], limit["range"], limit["measure"]
    head = f"{limit['name']} ({row.limit})"
    if not limit["binding"] or not price:
        broken = not limit["binding"] and not limit.get("min", -math.inf) <= limit["value"] <= limit.get(
            "max", math.inf
        )
        state = "binds" if limit["binding"] else "is BROKEN" if broken else "does not bind"
        return f"{head} {state}: {measure} is {figure(limit['value'])}."
    # A step that is small beside the bound, or for availability, beside the downtime that it allows.
    size = abs(limit["value"] - row.offset) or 1.0
    step = min(1.0, 10.0 ** math.floor(math.log10(size / 10)))
    is_money = units.of(measure) == units.cost_rate and units.currency
    amount = figure(step) if units.of(measure) == "share of time" else f"{figure(step)} {units.of(measure)}"
    if row.in_present_value:
        amount, effect = (
            f"{figure(step)} {units.currency * bool(is_money)}".strip(),
            f"{units.money(abs(price) * step, 3)} of present value",
        )
    else:
        effect = units.rate(abs(price) * step, 3)
    verb = {(True, 1): "costs", (False, 1): "saves", (True, -1): "earns", (False, -1): "loses"}[price > 0, int(sign)]
    what = "budget" if measure == "spend" and price * sign < 0 else measure
    holds = "that is a local slope, with no range"
    if span:
        holds = f"that holds from {figure(span[0], 7)} up to {figure(span[1], 7)}"
    return f"{head} binds: each extra {amount} of {what} {verb} {effect}; {holds}."


def _limit_table(solution: "Solution") -> Table:
    rows = [
        {key: value for key, value in limit.items() if key != "range"}
        | {
            key: end if end is not None and math.isfinite(end) else None
            for key, end in zip(("holds from", "holds to"), limit["range"] or (None, None), strict=True)
        }
        for limit in solution.constraints
    ]
    return Table.of_rows("limits", rows)


def _own_model(solution: "Solution") -> list[Section]:
    own = solution._extras.get("own_model")
    if not own or not own["variables"]:
        return []
    lines = [f"objective: {figure(own['objective'], 9)}."]
    lines += [f"{name} = {figure(value)}" for name, value in list(own["variables"].items())[:6]]
    return [Section("Your own variables", lines)]


def _uncertainty(solution: "Solution") -> list[Section]:
    if not (moves := solution.uncertainty):
        return []
    problem = solution._request.problem
    lines = [f"The cost lies between {figure(moves['cost_rate'][0])} and {problem.units.rate(moves['cost_rate'][1])}."]
    for key, (low, high) in list(moves["decisions"].items())[:2]:
        if low == high:
            lines.append(f"{key} stays at {figure(low)}.")
        else:
            lines.append(f"{key} lies between {figure(low)} and {'no limit' if high is None else figure(high)}.")
    if states := moves["states_whose_action_moves"]:
        lines.append(f"The action may change at {problem.state_noun} {listed(states, most=6)}.")
    if moves["ends_with_no_solution"]:
        lines.append("At some ends of that range the limits cannot be met, so it understates the risk.")
    return [Section("Within the 95% uncertainty of the fit", lines)]


def exact_lines(exact: Mapping[str, Any]) -> list[str]:
    def fraction(text: str) -> str:
        return (
            text if len(text) <= _LONGEST_FRACTION else f"a fraction of {len(text) - 1:,} digits, in full in the JSON"
        )

    lines = [
        f"{name.replace('_', ' ')}: {fraction(exact[name])}"
        for name in ("cost_rate", "present_value")
        if exact.get(name)
    ]
    short = {state: text for state, text in list(exact.get("values", {}).items())[:6] if len(text) <= _LONGEST_FRACTION}
    lines += [f"value of state {state}: {text}" for state, text in short.items()]
    return lines + [
        f"price of {limit['name']}: {fraction(limit['shadow_price'])}" for limit in exact.get("constraints", [])[:4]
    ]


def _exact(solution: "Solution") -> list[Section]:
    return [Section("Exactly", exact_lines(solution.exact))] if solution.exact else []


def _measures(solution: "Solution") -> Table:
    return measures_table(solution._plan, solution.long_run, solution._request.problem.units)


def measures_table(plan: Plan, long_run: Mapping[str, float], units: Units) -> Table:
    now = {"cost_rate": plan.cost_rate, **plan.measures}
    columns: dict[str, list[Any]] = {"measure": ["cost" if plan.mdp.sign > 0 else "reward", *plan.measures]}
    if not plan.mdp.average:
        columns["discounted"] = list(now.values())
    if long_run:
        columns["long run"] = [long_run[name] for name in now]
    return Table("measures", {**columns, "unit": [units.of(name) for name in now]})


def _breakdown(solution: "Solution") -> Table:
    total, noun = solution.cost_rate, _noun(solution)
    parts = {
        name: part
        for name, part in solution._request.problem.breakdown(solution._plan).items()
        if abs(part) > 1e-12 * abs(total)
    }
    order = sorted(parts, key=lambda name: -abs(parts[name]))
    columns = {
        "part": order,
        noun: [parts[name] for name in order],
        "share": [round(100 * parts[name] / total, 2) if total else None for name in order],
    }
    return Table("breakdown", columns, {noun: solution._request.problem.units.cost_rate, "share": "%"})
