"""The table of reductions: which ones apply to a problem, and in what order.

This is the only place where the pipeline learns what sort of problem it has. A row names its class as text, so that
the class is imported only for a problem that needs it.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from lpmdp.base.errors import InputError
from lpmdp.problems.common.capabilities import Calendar

if TYPE_CHECKING:
    from lpmdp.solving.context import Context
    from lpmdp.solving.reductions.base import Reduction


@dataclass(frozen=True)
class Entry:
    """A reduction, as a class or as `"module:Class"`, and the test of whether it applies."""

    reduction: "str | type[Reduction]"
    accepts: "Callable[[Context], bool]"
    builds_mdp: bool = False
    """Whether it starts from the problem. Of the entries that do, only the first that accepts a problem is used."""

    def load(self) -> "type[Reduction]":
        return pkgutil.resolve_name(self.reduction) if isinstance(self.reduction, str) else self.reduction


def _asks_for_robustness(context: "Context") -> bool:
    return context.asks_for("robust")


def _has_chances(context: "Context") -> bool:
    return bool(context.chances)


def _has_total_criterion(context: "Context") -> bool:
    return context.problem.objective.total


def _has_hidden_state(context: "Context") -> bool:
    return context.problem.is_hidden


def _is_fleet(context: "Context") -> bool:
    return context.problem.kind == "fleet" and _has_calendar(context)


def _has_calendar(context: "Context") -> bool:
    return isinstance(context.problem, Calendar)


def _has_continuous_choices(context: "Context") -> bool:
    return context.problem.searches


def _has_rules_on_states(context: "Context") -> bool:
    # A hidden state cannot be named in a rule, so the belief reduction applies the rules to the actions itself.
    return context.has_rules and not _has_hidden_state(context)


IN_CONTINUOUS_TIME = "counts periods, and this model runs in continuous time. Limit the rate of the measure instead."


def why_chances_are_refused(context: "Context") -> str | None:
    """If the problem cannot keep a limit on a probability, return the rest of a sentence about such a limit."""
    if _has_calendar(context):
        return "is for one asset, and not for a fleet. Solve a class's model alone, or give the budget a confidence."
    if _has_hidden_state(context):
        return "needs the state to be seen, and this model's is hidden. Leave the limit out."
    if _has_continuous_choices(context):
        return IN_CONTINUOUS_TIME
    if context.problem.objective.average:
        return "is on the first periods, which have no weight under the average criterion. Discount the costs instead."
    if _has_total_criterion(context):
        return "is not available under the total criterion. Set a horizon, with discount_factor = 1, instead."
    return None


REDUCTIONS = [
    # The caller's request overrides the model's own sort, and its reduction refuses the models that it does not cover.
    Entry("lpmdp.robust.reduction:RobustReduction", _asks_for_robustness, builds_mdp=True),
    # This entry comes next, because it refuses the problems that cannot keep a limit on a probability.
    Entry("lpmdp.solving.reductions.chance:ChanceReduction", _has_chances, builds_mdp=True),
    Entry("lpmdp.total.reduction:TotalCostReduction", _has_total_criterion, builds_mdp=True),
    Entry("lpmdp.hidden.reduction:BeliefReduction", _has_hidden_state, builds_mdp=True),
    Entry("lpmdp.fleet.reduction:FleetReduction", _is_fleet, builds_mdp=True),
    Entry("lpmdp.solving.reductions.calendar:CalendarReduction", _has_calendar, builds_mdp=True),
    Entry("lpmdp.solving.reductions.search:SearchReduction", _has_continuous_choices, builds_mdp=True),
    Entry("lpmdp.solving.reductions.base:ModelReduction", lambda context: True, builds_mdp=True),
    Entry("lpmdp.solving.reductions.base:RuleReduction", _has_rules_on_states),
]


def reductions_for(context: "Context") -> "tuple[Reduction, ...]":
    """Return new instances of the reductions that apply. The first builds an MDP, and the others transform it."""
    builder = next(entry for entry in REDUCTIONS if entry.builds_mdp and entry.accepts(context))
    transformations = [entry for entry in REDUCTIONS if not entry.builds_mdp and entry.accepts(context)]
    return tuple(entry.load()(context) for entry in (builder, *transformations))


# A hedge reduces a problem with many scenarios to a sequence of ordinary problems. The first entry that accepts the
# problem is used, and its class is a `lpmdp.hedging.base.HedgeReduction`.
HEDGES = [
    Entry("lpmdp.hedging.fleet:FleetHedge", _is_fleet),
    Entry("lpmdp.hedging.continuous:SearchHedge", _has_continuous_choices),
    Entry("lpmdp.hedging.plain:PolicyHedge", lambda context: True),
]


def _why_hedge_is_refused(context: "Context") -> str | None:
    if _has_chances(context):
        return (
            "hedge does not cover a limit on a probability, whose policy must remember whether the event has happened. "
            "Limit the rate of the measure instead, or use sweep."
        )
    if _has_total_criterion(context):
        return (
            "hedge compares cost rates, and the total criterion has none. Discount the costs or set a horizon, in "
            "place of the criterion and its terminal states, or use sweep."
        )
    if _has_hidden_state(context):
        return (
            "hedge chooses an action for each state, and this model's state is hidden. Use sweep to see how the "
            "answer moves with each key."
        )
    if _has_calendar(context) and not _is_fleet(context):
        return "hedge covers limits in each period only for the kind fleet. Use sweep."
    return None


def hedge_reduction_for(context: "Context") -> Any:
    """Return the `HedgeReduction` of a problem, or refuse a problem that has none."""
    if reason := _why_hedge_is_refused(context):
        raise InputError(reason)
    reduction: Any = next(entry for entry in HEDGES if entry.accepts(context)).load()
    return reduction()
