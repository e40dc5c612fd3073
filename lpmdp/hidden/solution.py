"""The result of solving a model with hidden wear: its summary, tables and charts."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lpmdp.base.concurrency import cached_property
from lpmdp.base.outline import Chart, Json, Outline, Section, Series, Table
from lpmdp.base.words import listed, percent, span
from lpmdp.hidden.controller import TINY
from lpmdp.hidden.findings import HiddenFindings
from lpmdp.mdp.check import checks_section
from lpmdp.solving.results import summary
from lpmdp.solving.results.opening import build_opening
from lpmdp.solving.results.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

# The chart of beliefs has a bar for at most this many of the most visited nodes, so that its labels stay legible.
_MAX_NODES_DRAWN = 24
# It groups the levels into at most this many bands, so that their colours can be told apart.
_MAX_BANDS = 8
# The summary rounds the gap to this many decimals, so that a rounding error shows as 0.
_GAP_DECIMALS = 9

# A report calls each node of the controller a step.
_PLAN_LABELS = {"node": "step", "start": "chance of starting here"}


class HiddenSolution(Solution):
    """A plan for hidden wear, with its exact cost and a lower bound.

    `policy` has a row for each node of the controller. `values` has the plan's expected cost from each true level at
    which the asset may start.
    """

    _found: HiddenFindings

    @cached_property
    def policy(self) -> "pd.DataFrame":
        import pandas as pd

        frame = pd.DataFrame(self._found.policy.columns)
        return frame.astype({name: "Int64" for name in frame if name.startswith("after ")})

    @cached_property
    def values(self) -> "pd.Series":
        import pandas as pd

        return pd.Series(self._values(), name="value").rename_axis("state")

    def _values(self) -> dict[str, float]:
        found = self._found
        starts = found.pomdp.starts
        by_start = found.controller.first @ found.plan.state_values.reshape(len(found.controller), -1)
        return {found.pomdp.levels[level]: float(by_start[start, level]) for start, level in np.argwhere(starts)}

    def _content(self) -> Json:
        return super()._content() | {"gap": self.gap, "values": self._values()}

    def _outline(self) -> Outline:
        found = self._found
        problem = self._context.problem
        units = problem.units
        first = build_opening(found, bound=self._describe_bound())
        lead = first.lead
        if not first.steps:
            lead = [f"What to do depends on the readings, as the plan of {len(found.controller):,} steps shows."]
            lead += first.lead[1:]
        sections = [
            *first.policy,
            *self._limit_sections(),
            Section("A better sensor", self._describe_sensor()),
            summary.measures_section(found.plan, found.long_run.figures, units),
            Section("The plan, step by step", table=found.policy.with_labels(_PLAN_LABELS), detail=True),
            *found.context.sections(),
            checks_section(found.checks),
        ]
        return Outline(problem.title, lead, sections, found.warnings, first.steps)

    def _describe_bound(self) -> str:
        found = self._found
        context = found.context
        scope = listed(name for name, given in (("limits", context.limits), ("rules", context.rules)) if given)
        subject = f"No plan within the {scope}" if scope else "No plan"
        claim = f"{subject} can do better than {context.problem.units.rate(found.bound)}"
        if not found.is_within:
            return f"This plan BREAKS the limits, and none that keeps them was found. {claim}."
        warning = "This plan is NOT proved near the best. " if found.optimum.stopped else ""
        return f"{warning}{claim}: the gap is {percent(round(found.gap, _GAP_DECIMALS))}."

    def _describe_sensor(self) -> list[str]:
        """The most that exact readings can save is this plan's cost less the lower bound for exact readings."""
        units = self._context.problem.units
        bound = self.decisions.get("perfect_information_bound")
        if bound is None or not self._found.is_within:
            return []
        cost = units.rate(min(self.decisions["perfect_information_cost_rate"], self.cost_rate))
        worth = units.rate(max(self.cost_rate - bound, 0.0), up=True)
        return [f"With exact readings the cost would be about {cost}, so a better sensor is worth at most {worth}."]

    def _limit_sections(self) -> list[Section]:
        sections = summary.limit_sections(self._found)
        if any(limit["shadow_price"] for limit in self.constraints):
            caveat = "With hidden wear a shadow price is the slope of the lower bound, so it is an estimate."
            sections[0] = replace(sections[0], lines=[*sections[0].lines, caveat])
        return sections

    def _tables(self) -> list[Table]:
        found = self._found
        units = self._context.problem.units
        figures = {
            name: getattr(self, name) for name in ("cost_rate", "present_value", "bound", "gap")
        } | self.decisions
        tables = [
            found.policy,
            Table("figures", {"figure": list(figures), "value": list(figures.values())}),
            summary.measures_table(found.plan, found.long_run.figures, units),
            summary.limit_table(found),
        ]
        return [table for table in tables if len(table)]

    def _charts(self) -> list[Chart]:
        charts = [self._belief_chart()]
        bracket = self._found.bracket
        if bracket and len(bracket.history) > 1:
            belief_counts, lower, upper = np.array(bracket.history).T
            to_rate = self._found.plan.mdp.to_rate
            series = [
                Series("the plan", belief_counts, to_rate * np.where(np.isfinite(upper), upper, np.nan)),
                Series("the bound", belief_counts, to_rate * lower),
            ]
            axis = self._context.problem.units.cost_rate
            charts.append(Chart("convergence", "The plan and the bound close in", "beliefs", axis, series, log_x=True))
        return charts

    def _belief_chart(self) -> Chart:
        """Draw the distribution of the true level at each node, from the occupation measure."""
        levels = self._found.pomdp.levels
        occupation = self._found.plan.occupation.reshape(-1, len(levels))
        nodes = np.sort(np.argsort(-occupation.sum(axis=1), kind="stable")[:_MAX_NODES_DRAWN])
        shares = 100 * occupation[nodes] / np.maximum(occupation[nodes].sum(axis=1, keepdims=True), TINY)
        series = []
        for band in np.array_split(np.arange(len(levels)), min(len(levels), _MAX_BANDS)):
            name = span(levels[band[0]], levels[band[-1]])
            series.append(Series(name, np.arange(len(nodes)), shares[:, band].sum(axis=1), "bars"))
        title = f"The true {self._context.problem.state_noun} at each step of the plan"
        steps = [str(node + 1) for node in nodes]
        return Chart("beliefs", title, "step", "chance (%)", series, x_names=steps, ordered=True)
