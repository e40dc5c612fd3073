"""How far the decision and its cost move within the uncertainty of fitted parameters.

The model is solved again at both ends of the 95% interval along each independent direction of each fit. The moves up,
and the moves down, add in squares, which is the delta method without assuming that the two sides are alike.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

from lpmdp.base.errors import InfeasibleError, InputError
from lpmdp.problems.settings import flattened
from lpmdp.solving.solution import Solution


def uncertainty(solve: Callable[..., Solution], central: Solution) -> dict[str, Any] | None:
    problem, added = central._request.problem, central._request.added
    directions: list[list[Solution]] = []
    unsolved = 0
    for ends in problem.variations():
        directions.append([])
        for end in ends:
            try:
                directions[-1].append(solve(end, added))
            except (InfeasibleError, InputError):
                unsolved += 1
    if not directions:
        return None

    def interval(figure_of: Callable[[Solution], float | None]) -> list[float | None]:
        centre = figure_of(central) or 0.0
        figures = [[figure_of(end) for end in ends] for ends in directions]
        # A decision that vanishes, as an interval does when running to failure wins, has no upper end.
        moves = [[math.inf if each is None else each - centre for each in ends] for ends in figures]
        down, up = (math.hypot(*(pick([0.0, *ends]) for ends in moves)) for pick in (min, max))
        return [centre - down, centre + up if math.isfinite(up) else None]

    def decision(key: str) -> list[float | None]:
        low, high = interval(lambda solution: _numbers(solution).get(key))
        if isinstance(_numbers(central)[key], int):
            return [None if end is None else round(end) for end in (low, high)]
        return [low, high]

    own = _actions(central)
    changed = {
        state for ends in directions for end in ends for state, a in _actions(end).items() if own.get(state, a) != a
    }
    return {
        "fitted": {key: fitted.fit.parameters for key, fitted in problem.fitted().items()},
        "level": 0.95,
        "method": "solved again at the ends of each principal axis of the fit; the moves add in squares",
        "cost_rate": interval(lambda solution: solution.cost_rate),
        "decisions": {key: decision(key) for key in _numbers(central)},
        "states_whose_action_moves": [state for state in own if state in changed],
        "ends_with_no_solution": unsolved,
    }


def _numbers(solution: Solution) -> dict[str, float]:
    """The decisions that are single numbers, and the first of each list of them."""
    flat = flattened({key: value for key, value in solution._own_decisions.items() if not _is_table(value)})
    firsts = {f"{key}.1": value[0] for key, value in flat.items() if isinstance(value, list) and value}
    return {key: value for key, value in (flat | firsts).items() if isinstance(value, int | float)}


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(row, dict) for row in value)


def _actions(solution: Solution) -> dict[str, str]:
    mdp = solution._plan.mdp
    names: Iterable[str] = solution._action_names()
    return dict(zip(mdp.states.texts, names, strict=True))
