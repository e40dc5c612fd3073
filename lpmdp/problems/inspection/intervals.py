"""Choosing inspection intervals that are not on a list, or the same one for every level.

A continuous range is solved by column generation: SciPy minimises each level's reduced cost over the interval, and the
intervals that would lower the cost join the linear program, until none does.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, largest
from lpmdp.base.errors import InputError
from lpmdp.mdp.answer import FarkasCertificate, Optimum
from lpmdp.mdp.check import Check
from lpmdp.mdp.limits import measure_row
from lpmdp.mdp.model import MDP
from lpmdp.problems.common.protocols import Choice, SearchContext
from lpmdp.problems.common.search import SEARCH_TOLERANCE, refined_minimum, scan_check
from lpmdp.problems.inspection.keys import InspectionKeys, Range
from lpmdp.problems.inspection.process import Cycles, cycles, inspection_mdp

_FIRST_OFFER, _SEARCH_GRID, _CHECK_GRID, _PERIODIC_GRID = 5, 64, 601, 17
_MOST_ROUNDS = 60
_WORTH_ADDING = 1e-10


def generate_intervals(keys: InspectionKeys, within: Range, context: SearchContext) -> Choice | None:
    rate, grid = keys.objective.rate, np.geomspace(within.min, within.max, _SEARCH_GRID)
    on_grid = cycles(keys, grid, rate)
    offered = [spread_over(within, _FIRST_OFFER) for _ in range(keys.failure_level)]
    for round_number in range(1, _MOST_ROUNDS + 1):
        clock.progress(f"column generation: round {round_number}")
        answer = context.trial(inspection_mdp(keys, offered, keys.objective))
        prices = _Pricing(keys, answer, context)
        added = False
        for level, interval in _gaining(prices, grid, prices.losses(on_grid)):
            if (interval := _rounded(interval, within)) not in offered[level]:
                offered[level].append(interval)
                added = True
        if not added or clock.out_of_time():
            break
    if isinstance(answer, FarkasCertificate):
        return None
    dense = np.array_split(np.geomspace(within.min, within.max, _CHECK_GRID), 10)
    gain = -min(prices.losses(cycles(keys, part, rate))[:, prices.allowed].min() for part in dense)
    scanned = f"{_CHECK_GRID} intervals, at each level and with each action"
    return Choice([sorted(own) for own in offered], scan_check(gain, scanned))


def _gaining(prices: "_Pricing", grid: Floats, losses: Floats) -> list[tuple[int, float]]:
    """For each job and level, the best interval near the grid's best, if it would lower the cost.

    All are sought at once.
    """
    from scipy.optimize.elementwise import find_minimum

    def loss(intervals: Floats, job: Ints, level: Ints) -> Floats:
        distinct, place = np.unique(intervals, return_inverse=True)
        return prices.losses(cycles(prices.keys, distinct, prices.keys.objective.rate))[place, job, level]

    job, level = np.nonzero(prices.allowed)
    around = (losses[:, job, level].argmin(axis=0) + np.array([[-1], [0], [1]])).clip(0, len(grid) - 1)
    near = losses[around, job, level]
    # Between two points of the grid the loss cannot dip by more than it changes from one to the next.
    hopeful = near[1] <= np.ptp(near, axis=0)
    job, level, least, (low, best, high) = job[hopeful], level[hopeful], near[1, hopeful], grid[around[:, hopeful]]
    if len(job):
        inside = np.where((best == low) | (best == high), best + 1e-4 * (low + high - 2 * best), best)
        found = find_minimum(loss, (low, inside, high), args=(job, level), tolerances={"xrtol": 1e-6, "fatol": 1e-14})
        best, least = np.where(found.f_x < least, [found.x, found.f_x], [best, least])
    return list(zip(level[least < -_WORTH_ADDING].tolist(), best[least < -_WORTH_ADDING].tolist(), strict=True))


@dataclass
class _Pricing:
    """What an answer's dual solution says of any interval."""

    keys: InspectionKeys
    answer: Optimum | FarkasCertificate
    context: SearchContext

    def __post_init__(self) -> None:
        answer, goal = self.answer, self.context.goal
        mdp = answer.plan.mdp if isinstance(answer, Optimum) else answer.mdp
        self._weights = {"cost": 0.0} | dict.fromkeys(mdp.measures, 0.0)
        for limit, price in zip(self.context.limits, answer.multipliers, strict=True):
            self._weights[_stored(mdp, limit.measure)] += price
        if isinstance(answer, Optimum):
            weight = 1.0 if goal is None else goal.direction * np.sign(measure_row(mdp, goal.measure).factor)
            self._weights["cost" if goal is None else _stored(mdp, goal.measure)] += weight
        values, self._per_time = answer.lagrangian_values, 1.0 if mdp.average else mdp.objective.rate
        self._level, self._relative = float(np.max(values.level)), values.relative[:-1]
        self._size = self._per_time * largest(self._level + (not mdp.average) * self._relative) or 1.0
        # A rule may have taken some jobs away from some levels.
        pairs, names = np.arange(mdp.first_pair[-2]), list(self.keys.jobs)
        job = [names.index(mdp.actions.columns["action"][code]) for code in mdp.action_of(pairs)]
        self.allowed: Bools = np.zeros((len(names), self.keys.failure_level), dtype=bool)
        self.allowed[job, mdp.state_of(pairs)] = True

    def losses(self, steps: Cycles) -> Floats:
        """Reduced costs per time unit, as shares of the cost rate."""
        cost = sum(weight * steps.amounts[name] for name, weight in self._weights.items())
        reduced = cost + steps.expect(self._relative) - self._relative
        return (reduced / steps.length - self._per_time * self._level) / self._size


def best_single_interval(keys: InspectionKeys, context: SearchContext) -> tuple[float, Optimum] | None:
    """The best interval to use at every level, or None if none meets the limits."""
    answers: dict[float, Optimum | None] = {}

    def cost(interval: float, limited: bool = True) -> float:
        mdp = inspection_mdp(keys, [[interval]] * keys.failure_level, keys.objective)
        try:
            answer = context.trial(mdp, None if limited else [])
        except InputError:
            if not context.has_rules:
                raise
            return np.inf  # a rule names another interval
        if limited:
            answers[interval] = answer if isinstance(answer, Optimum) else None
        return answer.plan.cost if isinstance(answer, Optimum) else np.inf

    given = keys.intervals
    grid = np.geomspace(given.min, given.max, _PERIODIC_GRID) if isinstance(given, Range) else np.unique(given)
    costs = np.array([cost(interval, limited=not context.limits) for interval in grid.tolist()])
    if context.limits:  # a limit only adds cost, so an interval that loses without them need not be solved with them
        free, costs = costs, np.full(len(grid), np.inf)
        for at in np.argsort(free):
            if free[at] < costs.min():
                costs[at] = cost(float(grid[at]))
    if not np.isfinite(costs.min()):
        return None
    best = float(grid[costs.argmin()])
    if isinstance(given, Range):
        refined = refined_minimum(lambda interval: cost(_rounded(interval, given)), grid, costs, tolerance=1e-5)[0]
        best = refined if refined in answers else _rounded(refined, given)
    answer = answers[best]
    return None if answer is None else (best, answer)


def check_single_interval(keys: InspectionKeys, context: SearchContext, best: Optimum) -> Check:
    assert isinstance(keys.intervals, Range)
    least, grid = best.plan.cost, np.geomspace(keys.intervals.min, keys.intervals.max, _CHECK_GRID // 6).tolist()
    for interval in grid:
        mdp = inspection_mdp(keys, [[interval]] * keys.failure_level, keys.objective)
        free = context.trial(mdp, [])
        if isinstance(free, Optimum) and free.plan.cost < least - SEARCH_TOLERANCE * abs(least) / 10:
            answer = context.trial(mdp)
            least = min(least, answer.plan.cost) if isinstance(answer, Optimum) else least
    return scan_check((best.plan.cost - least) / (abs(least) or 1.0), f"{len(grid)} single intervals")


def on_bounds(used: Sequence[tuple[str, float | None]], within: Range) -> dict[str, list[str]]:
    """The levels whose interval lies at each end of the range."""
    ends = {"min": within.min, "max": within.max}
    found = {key: [level for level, interval in used if interval == end] for key, end in ends.items()}
    return {key: list(dict.fromkeys(levels)) for key, levels in found.items() if levels}


def spread_over(within: Range, count: int) -> list[float]:
    return [_rounded(interval, within) for interval in np.geomspace(within.min, within.max, count)]


def _rounded(interval: float, within: Range) -> float:
    """Six digits make a label that reads well, and near an optimum cost about 1e-12."""
    if min(interval / within.min, within.max / interval) < 1 + 1e-6:
        return within.min if interval / within.min < 1 + 1e-6 else within.max
    return float(np.clip(float(f"{interval:.6g}"), within.min, within.max))


def _stored(mdp: MDP, measure: str) -> str:
    """The measure that a limit on this name is about."""
    return next(name for name, amounts in mdp.measures.items() if amounts is measure_row(mdp, measure).amounts)
