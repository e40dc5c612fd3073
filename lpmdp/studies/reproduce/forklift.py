"""Hong's thesis on forklift fuel cells."""

import numpy as np

from lpmdp.base.arrays import Ints, largest
from lpmdp.base.outline import Json
from lpmdp.base.words import percent
from lpmdp.mdp.model import MDP, Values
from lpmdp.studies.reproduce.comparison import Comparison, compared, solved

_ACTIONS = ("none", "minimal", "major")
_STOPPING_STEP, _NEAR = 5.0, 0.006


def comparisons(printed: Json) -> list[Comparison]:
    costs, policies = [], []
    for case in printed["cases"]:
        (exact, exact_policy), (early, early_policy) = _both_ways(case["set"])
        costs.append(compared(case["name"], case["cost"], exact, _NEAR * case["cost"], early))
        if "policy" in case:
            policies.append(compared(case["name"], case["policy"], exact_policy, as_the_paper_did=early_policy))
    sensitivity = []
    for row in printed["sensitivity"]:
        for value in row["values"]:
            (_, exact_policy), (_, early_policy) = _both_ways({row["key"]: value})
            sensitivity.append(compared(f"{row['key']} = {value}", row["policy"], exact_policy, 0, early_policy))
    cells = [np.array([row[name].split() for row in sensitivity]) for name in ("printed", "exact", "as_the_paper_did")]
    free = solved("forklift", {"intervals": {"min": 0.25, "max": 10}}).cost_rate
    saving = percent(1 - free / costs[0]["exact"])
    stopped = f"value iteration from zero, stopped when no yearly figure moves by more than {_STOPPING_STEP:g}"
    return [
        Comparison("costs", costs, f"The printed costs match {stopped}, to within {percent(_NEAR)}."),
        Comparison("the main policy", policies[:1], f"A free choice of intervals from 0.25 to 10 saves {saving}."),
        Comparison("the policy with no efficiency loss", policies[1:], "It differs at level 8."),
        Comparison(
            "Tables 4.5 to 4.9, sensitivity",
            sensitivity,
            f"Of {cells[0].size} cells, the exact policies match {np.sum(cells[0] == cells[1])}, and the iteration "
            f"stopped early matches {np.sum(cells[0] == cells[2])}.",
        ),
    ]


def _both_ways(settings: Json) -> list[tuple[float, str]]:
    """The cost and the policy: exactly, and from the iteration stopped early."""
    plan = solved("forklift", settings)._found.plan
    mdp, values = plan.mdp, np.zeros(plan.mdp.state_count)
    while True:
        ahead = mdp.q_values(mdp.cost, Values(0.0, values))
        last, values = values, mdp.min_by_state(ahead)
        if mdp.rate_factor * largest(values - last) <= _STOPPING_STEP:
            early = mdp.rate_factor * float(values[0]), _as_printed(mdp, mdp.argmin_by_state(ahead))
            return [(plan.cost_rate, _as_printed(mdp, plan.policy.pairs)), early]


def _as_printed(mdp: MDP, pairs: Ints) -> str:
    actions = mdp.actions.rows(mdp.action_of(pairs[:-1]))
    return " ".join(
        f"{_ACTIONS.index(job)}/{str(interval).lstrip('0')}" for job, interval in zip(*actions.values(), strict=True)
    )
