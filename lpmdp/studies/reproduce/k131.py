"""Park and Kim (2003), on replacing the K-131 utility vehicle."""

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.outline import Json
from lpmdp.base.words import percent
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.problems.replacement.problem import ACTIONS, Replacement
from lpmdp.studies.reproduce.comparison import Comparison, compared, solved

_PERIODS, _NEAR = 31, 0.002


def comparisons(printed: Json) -> list[Comparison]:
    exact, last = solved("k131"), len(printed["upkeep"])
    problem = exact._context.problem.changed({"max_age": last + 1})
    assert isinstance(problem, Replacement)
    ages = problem._ages
    ours = {"upkeep": ages.upkeep, "replacement": problem.price - ages.resale + ages.upkeep[0]}
    costs = [
        compared(f"{name} at age {age}", figure, float(column[age]), 1)
        for name, column in ours.items()
        for age, figure in enumerate(printed[name], 1)
    ]
    plans = exact._found.plan, solved("k131", {"objective.horizon": _PERIODS})._found.plan
    cheaper, dearer = _values(printed, [[_cost_of(action, plan, last) for action in (0, 1)] for plan in plans])
    decisions = [
        compared("age of replacement", printed["replace_at"], exact.decisions["replace_at"]),
        compared("economic life", printed["economic_life"], exact.decisions["equivalent_annual_cost"]["life"]),
    ]
    others = [
        compared(f"rate {rate}", age, solved("k131", {"lifetime.rate": rate}).decisions["replace_at"])
        for rate, age in printed["other_rates"]
    ]
    short = f"These match a horizon of {_PERIODS} periods, to within {percent(_NEAR)}, and not an endless one."
    return [
        Comparison("the decision", decisions),
        Comparison("Table 4, costs by age", costs, "It follows price·(1 − 0.85^age), and not the printed equation 16."),
        Comparison("Table 6, the cheaper action", cheaper, short),
        Comparison("Table 6, the dearer action", dearer, "They are held to the same horizon and margin."),
        Comparison("the age at other failure rates", others, "The best age does not move."),
    ]


def _values(printed: Json, ours: list[list[Floats]]) -> tuple[list[Json], list[Json]]:
    """`ours` is by horizon, action and age."""
    cheaper: list[Json] = []
    dearer: list[Json] = []
    for at, figures in enumerate(zip(printed["keep"], printed["replace"], strict=True)):
        for action, figure in enumerate(figures):
            meant = printed["misprints"].get(str(figure), figure)
            item = f"{ACTIONS[action]} at age {at + 1}" + (f", misprinted for {meant}" if meant != figure else "")
            ever, short = (float(horizon[action][at]) for horizon in ours)
            row = compared(item, meant, ever, _NEAR * meant, short) | {"printed": figure}
            (cheaper if action == int(figures[1] <= figures[0]) else dearer).append(row)
    return cheaper, dearer


def _cost_of(action: int, plan: EvaluatedPolicy, ages: int) -> Floats:
    """Of this action now, and the best ones after. At the last age the only action is to replace."""
    mdp = plan.mdp
    pairs = np.minimum(mdp.first_pair[:ages] + action, mdp.first_pair[1 : ages + 1] - 1)
    return mdp.q_values(mdp.cost, plan.values)[pairs] + plan.values.level
