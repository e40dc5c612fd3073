"""The kind `fleet`: many assets, in several classes, under limits that hold in each period.

This module connects the parts of the package to the pipeline. In the order of a solve, they are:

- `keys`, `classes`, `inventory` and `commitments`, which read the model;
- `variants`, which builds the models of assets that have values of their own;
- `assets`, `blocks`, `reachable` and `limits`, which build the MDP and its rows;
- `rounding` and `work_list`, which turn the first period of the optimum into whole assets;
- `schedule_search`, which gives each asset a policy for the later periods, and `schedule`, which evaluates those;
- `decisions`, with `programme` and `baselines`, which gives the answer as data;
- `presenter` and `charts`, which give it in words and figures.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar, Self

from lpmdp.base.concurrency import cached_property
from lpmdp.base.units import Units
from lpmdp.base.words import percent, quoted
from lpmdp.fleet import least_budget
from lpmdp.fleet.assets import Layouts
from lpmdp.fleet.classes import MAX_STEP_ERROR, model_key
from lpmdp.fleet.commitments import warn_of_void_commitments
from lpmdp.fleet.decisions import audit_decisions, describe_budgets, plan_work
from lpmdp.fleet.keys import FleetKeys
from lpmdp.fleet.limits import PeriodLimit, check_commitments, is_budget, period_limits
from lpmdp.fleet.presenter import FleetPresenter
from lpmdp.mdp.answer import Optimum
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.model import MDP
from lpmdp.problems.common.capabilities import Audited, Calendar, ChoiceValues, Decisions, SolveContext, WorkPlanner
from lpmdp.problems.problem import Problem


class Fleet(FleetKeys, Calendar, WorkPlanner, Audited):
    """Many assets, in classes, under limits that hold in each period. A class's `model` may also be a problem or
    an MDP.

    Examples
    --------
    >>> decks = {"name": "decks", "model": "bridge-decks", "counts": {6: 10}}
    >>> problem = lpmdp.Fleet(periods=3, budget=120, classes=[decks], objective={"interest": 0.04})
    >>> round(lpmdp.solve(problem).decisions["periods"][0]["spend"])
    120
    """

    counts_own_measures: ClassVar[bool] = True

    @cached_property
    def _layouts(self) -> Layouts:
        return Layouts(self)

    @property
    def units(self) -> Units:
        """The fleet's units, with those of the measures that its classes define."""
        measure_units: dict[str, str] = {}
        for member in self._layouts.portfolio.members:
            measure_units.update(member.problem.units.own)
        units = super().units
        return replace(units, own={**measure_units, **units.own})

    def presenter(self) -> FleetPresenter:
        return FleetPresenter(self, self._layouts)

    def doubts(self) -> list[str]:
        """Return the warnings about the input: the fleet's own, its classes', and those about commitments."""
        portfolio = self._layouts.portfolio
        fleet_warnings = super().doubts()
        class_warnings = []
        step_warnings = []
        for member in portfolio.members:
            for text in member.problem.doubts():
                # The fleet's own warnings already include those about its classes' tables and fits.
                without_place = text.rpartition(": ")[2]
                if not any(known.endswith(without_place) for known in fleet_warnings):
                    class_warnings.append(f"class {quoted(member.name)}: {text}")
            if member.step_error > MAX_STEP_ERROR:
                step_warnings.append(
                    f"class {quoted(member.name)}: in {member.steps} steps a period, its cost is "
                    f"{percent(member.step_error)} off its own. Give it more steps."
                )
        void = warn_of_void_commitments(portfolio.commitments, portfolio.members, portfolio.lots)
        return list(dict.fromkeys([*fleet_warnings, *class_warnings, *step_warnings, *void]))

    def _variations(self) -> Iterator[tuple[Self, Self]]:
        for classes in self._classes_by_fit():
            for low, high in self._class_variations(classes):
                yield self.changed(low), self.changed(high)

    def _classes_by_fit(self) -> list[list[int]]:
        """Group the indices of the classes. Classes that name one model share its fit, and move together."""
        sharing_a_fit: dict[object, list[int]] = {}
        for index, (asset_class, built) in enumerate(zip(self.classes, self._layouts.classes, strict=True)):
            fits = repr({key: fitted.parameters for key, fitted in built.problem._origin.fitted.items()})
            sharing_a_fit.setdefault((model_key(asset_class)[0], fits), []).append(index)
        return list(sharing_a_fit.values())

    def _class_variations(self, indices: Sequence[int]) -> Iterator[tuple[dict[str, Problem], dict[str, Problem]]]:
        """Yield the settings that put these classes, which share a fit, at the two ends of each of its axes."""
        models = {index: model_key(self.classes[index]) for index in indices}
        problems = {models[index]: self._layouts.classes[index].problem for index in indices}
        for ends in zip(*(problem._variations() for problem in problems.values()), strict=True):
            ends_of = dict(zip(problems, ends, strict=True))
            low = {f"classes.{index + 1}.model": ends_of[models[index]][0] for index in indices}
            high = {f"classes.{index + 1}.model": ends_of[models[index]][1] for index in indices}
            yield low, high

    def _parts(self) -> list[tuple[str, str, Problem]]:
        """Return the key, the name and the problem of each class."""
        numbered = enumerate(self._layouts.classes, 1)
        return [(f"classes.{number}.model", built.name, built.problem) for number, built in numbered]

    # The MDP and its limits.

    def build(self, choice: ChoiceValues = None) -> MDP:
        return self._layouts.pooled.over_periods

    def over_periods(self, given: Sequence[Limit]) -> MDP:
        return self._layouts.for_limits(given).over_periods

    def limits_by_period(self, given: Sequence[Limit]) -> list[Limit]:
        assets = self._layouts.for_limits(given)
        limits = period_limits(assets, self.budgets, given)
        if assets.commitments:
            check_commitments(assets, assets.commitments, limits)
        return list(limits)

    # The decisions that take further solves.

    def work(self, optimum: Optimum, context: SolveContext) -> Decisions:
        return plan_work(self._layouts.of(optimum.plan.mdp), optimum, context)

    def follow_up(self, optimum: Optimum, context: SolveContext) -> Decisions:
        return describe_budgets(self._layouts.of(optimum.plan.mdp), optimum, context) | self.work(optimum, context)

    def audit(self, optimum: Optimum, context: SolveContext, saved: Decisions) -> Decisions:
        return audit_decisions(self._layouts.of(optimum.plan.mdp), optimum, context, saved)

    # The least constant budget.

    def least_constant_budget(self, context: SolveContext) -> float | None:
        """Estimate the least constant budget that meets the other limits, or return None if no budget does."""
        return least_budget.estimate(self._layouts, context)

    def limits_at_budget(self, budget: float, given: Sequence[Limit]) -> list[PeriodLimit]:
        """Return the limits by period, with this constant budget in place of every other budget."""
        return least_budget.limits_at_budget(self._layouts, budget, given)

    def remedy(self, context: SolveContext) -> tuple[Decisions, list[str]]:
        if not any(is_budget(limit) for limit in context.limits):
            return {"least_constant_budget": None}, []
        least = self.least_constant_budget(context)
        least_budget.check_estimate(self._layouts, context, least)
        if least is None:
            advice = "No budget would do: loosen a target, or start it later."
        else:
            advice = f"The least constant budget that would do is {self.units.precise_rate(least)}."
        return {"least_constant_budget": least}, [advice]
