"""How far the decisions and the cost move within the uncertainty of fitted parameters.

The model is solved again at both ends of the 95% interval along each principal axis of each fit. The increases are
combined as a root sum of squares, and so are the decreases. This is the delta method, except that it does not assume
the two sides to be symmetric. A figure that must stay positive is combined on the log scale if it would otherwise not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from lpmdp.base import clock
from lpmdp.base.errors import InfeasibleError, InputError
from lpmdp.base.outline import Json, Records
from lpmdp.mdp.answer import HIGHS
from lpmdp.problems.inputs.settings import flattened
from lpmdp.problems.presenter import presenter_of
from lpmdp.problems.problem import Problem
from lpmdp.solving import pipeline
from lpmdp.solving.context import Context, Options
from lpmdp.solving.results.findings import Findings

SOLVED_AGAIN = "solved again at the ends of each principal axis of the fit; the moves add in squares"


@dataclass(frozen=True)
class End:
    """The answer at one end of a principal axis."""

    cost_rate: float
    decisions: dict[str, float]
    changed_states: set[str]
    """The states whose action differs from the one that is best at the fitted parameters."""


def uncertainty(central: Findings) -> Json | None:
    """Return the result's `uncertainty` member, given the findings at the fitted parameters themselves."""
    axes = [[solve_end(central, problem) for problem in ends] for ends in central.context.problem._variations()]
    return combine_ends(central, axes, SOLVED_AGAIN)


def solve_end(central: Findings, problem: Problem) -> End | None:
    """Solve the problem at one end of an axis. Return None if it has no solution."""
    options = replace(central.options or Options(), exact=False, cross_check=False, solver=HIGHS, needs_decisions=False)
    clock.stop_if_out_of_time("solving again within the uncertainty of the fit")
    try:
        found = pipeline.run(Context(problem, central.context.added), options)
    except (InfeasibleError, InputError):
        return None
    central_actions = _action_by_state(central)
    changed = {
        state for state, action in _action_by_state(found).items() if central_actions.get(state, action) != action
    }
    return End(found.plan.cost_rate, _numeric_decisions(found), changed)


def combine_ends(central: Findings, axes: Sequence[Sequence[End | None]], method: str) -> Json | None:
    """Combine the ends of every axis into the `uncertainty` member. An end with no solution is None."""
    if not axes:
        return None
    problem = central.context.problem
    solved = [[end for end in ends if end is not None] for ends in axes]
    changed_states = {state for ends in solved for end in ends for state in end.changed_states}

    def decision_interval(key: str, centre: float) -> list[float | None]:
        low, high = _combine_axes(centre or 0.0, [[end.decisions.get(key) for end in ends] for ends in solved])
        if high is not None:
            high = min(high, presenter_of(problem).greatest(key))
        if isinstance(centre, int):
            # A count whose lower end is positive is at least 1.
            return [max(round(low), 1) if low else 0, None if high is None else round(high)]
        return [low, high]

    return {
        "fitted": {key: fitted.parameters for key, fitted in problem._origin.all_fitted().items()},
        "level": 0.95,
        "method": method,
        "cost_rate": _combine_axes(central.plan.cost_rate, [[end.cost_rate for end in ends] for ends in solved]),
        "decisions": {key: decision_interval(key, centre) for key, centre in _numeric_decisions(central).items()},
        "states_whose_action_moves": [state for state in _action_by_state(central) if state in changed_states],
        "ends_with_no_solution": sum(end is None for ends in axes for end in ends),
    }


def _combine_axes(centre: float, axes: Sequence[Sequence[float | None]]) -> list[float | None]:
    """Return the interval of a figure, given its value at the centre and at the ends of each axis.

    A value of None means that the decision vanishes there, as an interval does when running to failure is best. The
    interval then has no upper end.
    """
    known = [[centre, *(value for value in ends if value is not None)] for ends in axes]
    lowest = [min(values) for values in known]
    low = centre - math.hypot(*(value - centre for value in lowest))
    if low <= 0 and min(lowest) == 0:
        low = min(lowest)
    elif low <= 0 < min(lowest):
        low = centre * math.exp(-math.hypot(*(math.log(value / centre) for value in lowest)))

    increase = math.hypot(*(max(values) - centre for values in known))
    is_unbounded = any(None in ends for ends in axes) or not math.isfinite(increase)
    return [low, None if is_unbounded else centre + increase]


def _numeric_decisions(found: Findings) -> dict[str, float]:
    """Return the decisions that are single numbers, and the first entry of each list of numbers."""
    flat = flattened({key: value for key, value in found.own_decisions.items() if not _is_table(value)})
    firsts = {f"{key}.1": value[0] for key, value in flat.items() if isinstance(value, list) and value}
    return {key: value for key, value in (flat | firsts).items() if isinstance(value, int | float)}


def _is_table(value: object) -> bool:
    return isinstance(value, list | Records) and any(isinstance(row, dict) for row in value)


def _action_by_state(found: Findings) -> dict[str, str]:
    return dict(zip(found.plan.mdp.states.texts, found.actions, strict=True))
