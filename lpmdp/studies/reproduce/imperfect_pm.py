"""Hong, Park and Lie (2010), on PMs whose improvement depends on their cost."""

import math

from lpmdp.base.outline import Json
from lpmdp.solving.results.solution import Solution
from lpmdp.studies.reproduce.comparison import Comparison, compared, solved


def comparisons(printed: Json) -> list[Comparison]:
    limit, periodic, costs = [], [], []
    for b, pm_cost, improvement, count, cost in printed["failure_limit"]:
        ours = solved("pm-failure-limit", {"improvement.b": b})
        limit += [
            *_decisions(b, ours, pm_cost, improvement, count),
            compared(f"b = {b}: cost", cost, ours.cost_rate, 0.01),
        ]
    for b, pm_cost, improvement, period, count, cost in printed["periodic"]:
        ours = solved("pm-periodic", {"improvement.b": b, "age_reduction": "geometric"})
        periodic += _decisions(b, ours, pm_cost, improvement, count)
        periodic.append(compared(f"b = {b}: T", period, ours.decisions["intervals"][0], 0.01))
        costs.append(compared(f"b = {b}", cost, ours.cost_rate, 0.01, math.sqrt(10) * ours.cost_rate))
    geometric = "These come with geometric age reduction, though the paper's text describes the proportional kind."
    return [
        Comparison("Table 2, failure limit", limit, "Each figure is judged to one unit of its last digit."),
        Comparison("Table 4, periodic decisions", periodic, geometric),
        Comparison("Table 4, periodic costs", costs, "The printed costs are √10 times the exact ones."),
    ]


def _decisions(b: float, ours: Solution, pm_cost: float, improvement: float, count: int) -> list[Json]:
    return [
        compared(f"b = {b}: PM cost", pm_cost, ours.decisions["pm_costs"][0], 0.1),
        compared(f"b = {b}: improvement", improvement, ours.decisions["improvement_factors"][0], 0.01),
        compared(f"b = {b}: N", count, ours.decisions["intervals_per_cycle"]),
    ]
