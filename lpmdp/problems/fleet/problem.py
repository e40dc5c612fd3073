"""Many assets, in several classes, under one budget a period."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self

from lpmdp.base.caching import cached_property
from lpmdp.base.outline import Chart, Section
from lpmdp.base.words import counted, quoted
from lpmdp.mdp.answer import EvaluatedPolicy, Optimum
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.model import MDP
from lpmdp.problems.common.protocols import ChoiceValues, Decisions, SolveContext
from lpmdp.problems.fleet import account
from lpmdp.problems.fleet.assets import Assets
from lpmdp.problems.fleet.keys import FleetKeys
from lpmdp.problems.fleet.limits import period_limits
from lpmdp.problems.fleet.work_list import rounded, work_rows


class Fleet(FleetKeys):
    """Many assets, in classes, under limits that hold in each period. A class's `model` may also be a problem.

    Examples
    --------
    >>> decks = {"name": "decks", "model": "bridge-decks", "counts": {6: 10}}
    >>> problem = lpmdp.Fleet(periods=3, budget=120, classes=[decks], objective={"interest": 0.04})
    >>> round(lpmdp.solve(problem).decisions["periods"][0]["spend"])
    120
    """

    @cached_property
    def _assets(self) -> Assets:
        return Assets(self)

    def build(self, choice: ChoiceValues = None) -> MDP:
        return self._assets.over_periods()

    def limits_by_period(self, given: Sequence[Limit]) -> list[Limit]:
        return period_limits(self, self._assets, given)

    def doubts(self) -> list[str]:
        members, common = self._assets.members, super().doubts()
        own = (f"class {quoted(m.name)}: {text}" for m in members for text in m.problem.doubts())
        return common + [text for text in own if not any(known.endswith(text.rpartition(": ")[2]) for known in common)]

    def _variations(self) -> Iterator[tuple[Self, Self]]:
        """Classes that name one model share its fit, and so move together."""
        models = [str(keys.model) if isinstance(keys.model, str | Path) else id(keys.model) for keys in self.classes]
        for model in dict.fromkeys(models):
            keys = [f"classes.{number}.model" for number, other in enumerate(models, 1) if other == model]
            for low, high in self._assets.members[models.index(model)].problem._variations():
                yield self.changed(dict.fromkeys(keys, low)), self.changed(dict.fromkeys(keys, high))

    def decisions(self, plan: EvaluatedPolicy, choice: ChoiceValues) -> Decisions:
        return account.by_period(self._assets, plan, self.budgets)

    def follow_up(self, optimum: Optimum, context: SolveContext) -> Decisions:
        rounding = rounded(optimum, context)
        return {
            "budget_prices": None if self.budget is None else (0.0 - optimum.multipliers[: self.periods]).tolist(),
            "work_list": rounding and work_rows(self._assets, optimum, rounding.numbers),
            "rounding_cost": rounding and rounding.cost,
        }

    def remedy(self, context: SolveContext) -> tuple[Decisions, list[str]]:
        budgets = [limit for limit in context.limits if limit.measure == "spend" and limit.min is None]
        if not budgets:
            return {"least_constant_budget": None}, []
        least = context.least_common_bound(
            self.build(), budgets, [each for each in context.limits if each not in budgets]
        )
        if least is None:
            return {"least_constant_budget": None}, ["No budget would do: loosen a target, or start it later."]
        return {"least_constant_budget": least}, [
            f"The least constant budget that would do is {self.units.rate(least, 9)}."
        ]

    def advice(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        money, lines = self.units.money, []
        if decisions.get("rounding_cost") is not None:
            work = [row for row in decisions["work_list"] if row["spend"]]
            lines.append(
                f"In period 1, spend {money(sum(row['spend'] for row in work))} on "
                f"{counted(sum(row['assets'] for row in work), 'asset')}. Rounding to whole assets adds "
                f"{money(decisions['rounding_cost'], 4)} to the present value."
            )
        backlog = money(decisions["backlog"])
        return [
            *lines,
            f"After period {self.periods} the plan assumes no limits, and a backlog of {backlog} paid at once.",
        ]

    def cautions(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[str]:
        if "work_list" not in decisions:
            return ["There is no work list in whole assets: only a plain solve that runs to its end makes one."]
        if decisions["work_list"] is None:
            return ["No work list in whole assets was found near the plan that keeps period 1's limits."]
        if decisions["rounding_cost"] is None:
            return [
                "After this work list in whole assets, the later limits cannot all be met. No better list was found."
            ]
        return []

    def sections(self, plan: EvaluatedPolicy, decisions: Decisions) -> list[Section]:
        return account.sections(decisions, self.units)

    def breakdown(self, plan: EvaluatedPolicy) -> dict[str, float]:
        decisions = self.decisions(plan, None)
        spend = sum(row["spend"] * worth for row, worth in zip(decisions["periods"], self._assets.worth, strict=True))
        parts = {
            "spend": self.objective.stop_probability * spend,
            "after the plan": self.objective.stop_probability * decisions["value_left"],
        }
        return {**parts, "other costs": plan.cost_rate - sum(parts.values())}

    def charts(self, plan: EvaluatedPolicy, choice: ChoiceValues, decisions: Decisions) -> list[Chart]:
        return account.charts(self._assets, decisions, self.units)
