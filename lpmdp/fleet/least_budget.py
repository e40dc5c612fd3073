"""The least constant budget under which a fleet can meet its other limits.

One linear program minimises a bound that the budget rows of all periods share. It runs on a smaller model than the
user's, so its answer is only an estimate until it has been checked on the user's own model.
"""

from collections.abc import Sequence

from lpmdp.base import clock
from lpmdp.base.errors import SolverError
from lpmdp.fleet.assets import Assets, Layouts
from lpmdp.fleet.limits import PeriodLimit, is_budget, period_limits
from lpmdp.mdp.answer import Optimum
from lpmdp.mdp.limits import Limit
from lpmdp.problems.common.capabilities import SolveContext

BUDGET_ACCURACY = 1e-6
"""The true least budget is checked to lie within this share of the one that is reported."""


def estimate(layouts: Layouts, context: SolveContext) -> float | None:
    """Estimate the least constant budget. Return None if the other limits cannot be met under any budget."""
    assets, unit_budgets, others = smaller_program(layouts, context)
    return context.least_common_bound(assets.over_periods, unit_budgets, others)


def smaller_program(layouts: Layouts, context: SolveContext) -> tuple[Assets, list[PeriodLimit], list[PeriodLimit]]:
    """Return the assets merged as far as the limits allow, their limits for a budget of 1, and their other limits."""
    periods = layouts.fleet.periods
    other_limits = _drop_budgets(context.given)
    assets = layouts.for_feasibility(other_limits, context.rules)
    limits = period_limits(assets, [1.0] * periods, other_limits)
    return assets, limits[:periods], limits[periods:]


def limits_at_budget(layouts: Layouts, budget: float, given: Sequence[Limit]) -> list[PeriodLimit]:
    """Return the limits on the user's own model at this constant budget. The budget of each period comes first."""
    other_limits = _drop_budgets(given)
    return period_limits(layouts.for_limits(other_limits), [budget] * layouts.fleet.periods, other_limits)


def check_estimate(layouts: Layouts, context: SolveContext, least: float | None) -> None:
    """Raise SolverError unless slightly more than `least` is feasible on the user's model, and slightly less is not.

    If `least` is None, the other limits must be infeasible even with no budget.
    """
    mdp = layouts.for_limits(context.given).over_periods

    def is_feasible(limits: Sequence[Limit]) -> bool:
        answer = context.trial(mdp, limits)
        clock.stop_if_out_of_time("checking the least budget")
        return isinstance(answer, Optimum)

    if least is None:
        other_limits = limits_at_budget(layouts, 0.0, context.given)[layouts.fleet.periods :]
        passed = not is_feasible(other_limits)
    else:
        above = limits_at_budget(layouts, least * (1 + BUDGET_ACCURACY), context.given)
        below = limits_at_budget(layouts, least * (1 - BUDGET_ACCURACY), context.given)
        passed = is_feasible(above) and (least <= 0 or not is_feasible(below))
    if not passed:
        raise SolverError("The least budget failed its check.")


def _drop_budgets(limits: Sequence[Limit]) -> list[Limit]:
    return [limit for limit in limits if not is_budget(limit)]
