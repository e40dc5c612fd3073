"""The answer for units that share crews, spares and seasons: a simple rule, and what it loses."""

import itertools

import numpy as np

from lpmdp.base.outline import Chart, Section, Series, Table
from lpmdp.base.words import figure, listed, percent, span
from lpmdp.dp.evaluation import Evaluator
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.problems.common.alternatives import Alternative
from lpmdp.problems.common.capabilities import ChoiceValues, Decisions, SearchContext
from lpmdp.problems.components.keys import ComponentsKeys, Part
from lpmdp.problems.components.simple_rule import evaluate_rule, rule_on_failure
from lpmdp.problems.components.simple_rule_tables import Tables
from lpmdp.problems.components.space import StateSpace
from lpmdp.problems.presenter import Presenter

# A rule of more sentences than this is left to its table, so that the cost stays on the first screen.
_MAX_SENTENCES = 14
# The loss is a difference of two costs, so `verify` compares it to within this share of the cost.
_LOSS_TOLERANCE = 1e-6
# The report draws the rule for only the first few parts.
_MAX_RULE_CHARTS = 3


class SharedPresenter(Presenter[ComponentsKeys]):
    def decisions(self, plan: EvaluatedPolicy, choice: ChoiceValues) -> Decisions:
        """Return the policy's visits and replacements in a period. The simple rule takes further solves."""
        _, actions = StateSpace(self.problem).decode_pairs(plan.mdp, plan.policy.pairs)
        units = np.sum([counts.sum(axis=1) for counts in actions.replaced], axis=0)
        return {"visits": _rate(plan, units > 0), "replacements": _rate(plan, units)}

    def decision_tolerances(self, plan: EvaluatedPolicy) -> dict[str, tuple[float, float]]:
        # A floor of 1 suits the rates of events, of which a rare one is known only to an absolute accuracy.
        return dict.fromkeys(("visits", "replacements", "simple_rule"), (_LOSS_TOLERANCE, 1.0))

    def start_words(self) -> str | None:
        if self.problem.objective.start is not None:
            return None
        stocks = " and full stocks" if any(part.spares for part in self.problem.components) else ""
        season = " in season 1" if self.problem.seasons > 1 else ""
        return f"new units{stocks}{season}"

    def advice(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        rule = decisions.get("simple_rule")
        if not rule:
            per = self.problem.units.per
            visits = figure(decisions["visits"], 3)
            replacements = figure(decisions["replacements"], 3)
            return [f"The policy makes {visits} visits and {replacements} replacements {per}."]
        lines = [
            line for part in self.problem.components for line in self._describe_part(part, rule["parts"][part.name])
        ]
        if len(lines) > _MAX_SENTENCES:
            return ['Follow the table "Simple rule".', self._describe_loss(plan, rule)]
        return [
            f"A simple rule for {listed(part.name for part in self.problem.components)}:",
            *lines,
            self._describe_loss(plan, rule),
        ]

    def _describe_part(self, part: Part, rows: list[Decisions]) -> list[str]:
        """Write a sentence for each group of seasons that share their levels, or their stock figures."""
        lines = []
        for describe in [_describe_levels, _describe_stock] if part.spares else [_describe_levels]:
            groups: dict[str, list[int]] = {}
            for row in rows:
                groups.setdefault(describe(part, row), []).append(row["season"])
            for text, seasons in groups.items():
                when = f", {_name_seasons(seasons)}" if len(groups) > 1 else ""
                lines.append(f"{part.name}{when}: {text}.")
        return lines

    def _describe_loss(self, plan: EvaluatedPolicy, rule: Decisions) -> str:
        units = self.problem.units
        loss = rule["loss"]
        share = f" ({percent(abs(loss) / plan.cost_rate)})" if plan.cost_rate > 0 else ""
        comparison = "the same as"
        if loss:
            comparison = f"{units.rate(abs(loss))}{share} {'more' if loss > 0 else 'less'} than"
        line = f"This rule costs {units.rate(rule['cost_rate'])}, which is {comparison} the best policy."
        if rule["broken_limits"]:
            line += f" It breaks {listed(rule['broken_limits'])}, and no simple rule was found that keeps every limit."
        if rule["has_exceptions"]:
            line += " Where your own rules bar its action, that cost assumes the best policy's action."
        return line

    def sections(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[Section]:
        rule = decisions.get("simple_rule")
        whole = "The full policy, with a row for each state, is in the saved result."
        if not rule:
            return [Section("Policy", [whole], self._tabulate_seasons(plan))]
        rows = [
            {"part": name} | {key.replace("_", " "): value for key, value in row.items()}
            for name, part_rows in rule["parts"].items()
            for row in part_rows
        ]
        lines = [
            "Level 0 is new, and the last level is failed. An empty cell means never.",
            "A visit replaces the most worn units first, as far as the crews and the stock allow.",
        ]
        if any(part.spares for part in self.problem.components):
            lines.append("Stock counts the spares on hand and on order, after the period's replacements.")
        return [
            Section("Simple rule", [*lines, whole], Table.of_rows("Simple rule", rows)),
            Section("The best policy by season", table=self._tabulate_seasons(plan), detail=True),
            Section("How to read a state", self._explain_states(), detail=True),
        ]

    def _explain_states(self) -> list[str]:
        parts = self.problem.components
        lines = []
        if len(parts) > 1:
            lines.append(
                f"Dashes separate the parts, in the order {listed((part.name for part in parts), len(parts))}."
            )
        lines.append(
            "A single unit shows its level. For like units, 3:2:1 means 3 at level 0, 2 at level 1 and 1 at level 2."
        )
        if any(part.spares for part in parts):
            lines.append('"stock 1+2" means 1 spare on hand, and 2 that arrive in the next period.')
        return lines

    def _tabulate_seasons(self, plan: EvaluatedPolicy) -> Table:
        """Give the mean work in a period of each season that the policy reaches, weighted as the cost is."""
        states, actions = StateSpace(self.problem).decode_pairs(plan.mdp, plan.policy.pairs)
        replaced = actions.replaced
        season = states.season
        time = np.bincount(season, plan.occupation)
        reached = np.flatnonzero(time > 0)
        corrective = np.sum([counts[:, -1] for counts in replaced], axis=0)
        planned = np.sum([counts[:, :-1].sum(axis=1) for counts in replaced], axis=0)
        amounts = {"visits": planned + corrective > 0, "planned": planned, "corrective": corrective}
        columns = {"season": (reached + 1).tolist()}
        for name, amount in amounts.items():
            columns[name] = (np.bincount(season, plan.occupation * amount)[reached] / time[reached]).tolist()
        return Table("Visits and replacements by season", columns)

    def alternatives(self, plan: EvaluatedPolicy, decisions: Decisions, context: SearchContext) -> list[Alternative]:
        tables = Tables(self.problem, plan.mdp)
        on_failure = evaluate_rule(tables, rule_on_failure(tables), plan, Evaluator(plan.mdp))
        name = "replacing each unit only when it fails"
        if any(part.has_spares for part in tables.parts):
            name += ", with the stock kept full"
        if on_failure.is_barred.any():
            name += ", as far as your rules allow"
        return [Alternative(name, on_failure.plan.cost_rate)]

    def charts(self, plan: EvaluatedPolicy, choice: ChoiceValues, decisions: Decisions) -> list[Chart]:
        columns = self._tabulate_seasons(plan).columns
        seasons = [str(season) for season in columns["season"]]
        bars = [Series(name, range(len(seasons)), columns[name], "bars") for name in ("planned", "corrective")]
        y_label = f"replacements {self.problem.units.per}"
        work = Chart("policy", "When the policy replaces units", "season", y_label, bars, x_names=seasons)
        rules = []
        if rule := decisions.get("simple_rule"):
            for number, part in enumerate(self.problem.components[:_MAX_RULE_CHARTS], 1):
                rules.append(_map_rule(f"rule-{number}", part, rule["parts"][part.name]))
        return [work, *rules]

    def breakdown(self, plan: EvaluatedPolicy) -> dict[str, float]:
        problem = self.problem
        states, actions = StateSpace(problem).decode_pairs(plan.mdp, plan.policy.pairs)
        replaced = actions.replaced
        season = states.season
        used = [counts.sum(axis=1) for counts in replaced]
        setups = problem._by_season(problem.setup_cost)[season] * np.any(used, axis=0)
        costs = {"set-ups": _rate(plan, setups), "parts": 0.0}
        for index, part in enumerate(problem.components):
            planned = problem._by_season(part.planned_cost)[season] * replaced[index][:, :-1].sum(axis=1)
            corrective = problem._by_season(part.corrective_cost)[season] * replaced[index][:, -1]
            costs["parts"] += _rate(plan, planned + corrective)
            if part.spares:
                held = _rate(plan, states.stock[index][:, 0] - used[index])
                orders = _rate(plan, actions.ordered[index] > 0)
                costs["holding spares"] = costs.get("holding spares", 0.0) + part.spares.holding_cost * held
                costs["orders"] = costs.get("orders", 0.0) + part.spares.order_cost * orders
        is_down = plan.mdp.measures["downtime"][plan.policy.pairs]
        costs["downtime"] = _rate(plan, problem._by_season(problem.downtime_cost)[season] * is_down)
        remainder = "operating and terminal value" if problem.objective.terminal_value else "operating"
        return costs | {remainder: plan.cost_rate - sum(costs.values())}


def _rate(plan: EvaluatedPolicy, amounts: np.ndarray) -> float:
    """Return the rate of an amount that is given for each of the policy's pairs."""
    return plan.mdp.rate_factor * float(np.sum(plan.occupation * amounts))


def _name_seasons(seasons: list[int]) -> str:
    """Name increasing seasons, as in "seasons 1-3 and 12"."""
    runs = []
    for _, members in itertools.groupby(enumerate(seasons), lambda entry: entry[1] - entry[0]):
        run = [str(season) for _, season in members]
        runs.append(span(run[0], run[-1]))
    return f"season{'s' if len(seasons) > 1 else ''} {listed(runs, most=len(runs))}"


def _describe_levels(part: Part, row: Decisions) -> str:
    failed = part.levels - 1
    if row["replace_from"] is None:
        return "replace none"
    which = "failed units" if row["replace_from"] == failed else f"units from level {row['replace_from']}"
    if row["visit_from"] is None:
        return f"replace {which} only if a visit is being made anyway"
    trigger = "has failed" if row["visit_from"] == failed else f"has reached level {row['visit_from']}"
    return f"visit when a unit {trigger}, and replace {which}"


def _describe_stock(part: Part, row: Decisions) -> str:
    if row["reorder_point"] is None:
        return "order no spares"
    stock = f"{row['reorder_point']} or fewer" if row["reorder_point"] else "0"
    return f"when the stock is {stock}, order up to {row['order_up_to']}"


def _map_rule(name: str, part: Part, rows: list[Decisions]) -> Chart:
    """Map what the rule does with a unit, by season and level."""
    cells: dict[str, list[tuple[int, int]]] = {"leave": [], "replace during a visit": [], "visit and replace": []}
    for (season, row), level in itertools.product(enumerate(rows), range(part.levels)):
        thresholds_reached = sum(level >= (row[key] or part.levels) for key in ("replace_from", "visit_from"))
        list(cells.values())[thresholds_reached].append((season, level))
    series = [
        Series(action, [x for x, _ in places], [y for _, y in places], "cells")
        for action, places in cells.items()
        if places
    ]
    seasons = [str(row["season"]) for row in rows]
    levels = [str(level) for level in range(part.levels)]
    return Chart(name, f"The simple rule for {part.name}", "season", "level", series, x_names=seasons, y_names=levels)
