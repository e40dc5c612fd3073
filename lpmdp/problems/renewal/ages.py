"""The search for the age of each life, or for the block's period.

A point holds the logarithm of each age over its life's median. The search covers every age at which the life has any
chance of ending, so it depends on neither the time unit nor a window. Its top end stands for running to failure.
"""

from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats
from lpmdp.base.caching import cached_property
from lpmdp.base.words import figure
from lpmdp.dp.evaluation import Evaluator
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.mdp.check import Check
from lpmdp.problems.common.protocols import Choice, SearchContext
from lpmdp.problems.common.search import (
    FULL_DESCENT,
    SCAN_DESCENT,
    Candidate,
    Rates,
    ScheduleProgram,
    clearly_better,
    gain_over,
    scan_check,
)
from lpmdp.problems.renewal.keys import RenewalKeys
from lpmdp.problems.renewal.spells import BUY, cycle_rates, spell, spells_mdp

MOST_OVERFLOW = 1e-3
"""The chance of more failures than are counted that a block's period may have."""
_BLOCK_MEANS, _LIMITED_BLOCK_MEANS = 40, 170
_SEARCH_GRID, _CHECK_GRID, _PATIENCE, _RANDOM_STARTS = 150, 2000, 4, 8
# The share of the cost by which the best age on a grid may miss the best of all.
_GRID_ERROR = 1e-3


@dataclass
class _Space:
    keys: RenewalKeys
    program: ScheduleProgram

    def bounds(self, count: int) -> tuple[Floats, Floats]:
        keys, life = self.keys, self.keys.lifetime.life
        longest = np.full(count, self._longest_block if keys.policy == "block" else life.span[1])
        if keys.max_interval:
            longest = np.minimum(longest, keys.max_interval / keys.scales(count))
        upper = np.log(longest / life.median)
        return np.minimum(np.log(1e-8), upper - 1), upper

    @cached_property
    def _longest_block(self) -> float:
        keys = self.keys
        if keys.life_ratio > 1:
            longest = keys.max_interval or 0.0
        else:
            longest = keys.lifetime.life.mean * (_LIMITED_BLOCK_MEANS if self.program.limits else _BLOCK_MEANS)
        if keys.terms is None:
            return longest
        from scipy.optimize import brentq

        def excess(period: float) -> float:
            return float(keys.process(keys.objective.rate).overflow(period).value) - MOST_OVERFLOW

        period = float(keys.lifetime.life.age_at_survival(1 - MOST_OVERFLOW / 2))
        while period < longest and excess(2 * period) < 0:
            period *= 2
        return longest if period >= longest else min(longest, brentq(excess, period, 2 * period, xtol=1e-13 * period))

    def grid(self, size: int) -> Floats:
        """Points for the first life: even in the logarithm, and even in the chance of failing."""
        life, (lower, upper) = self.keys.lifetime.life, self.bounds(1)
        chances = np.concatenate([np.linspace(0, 1, size // 2)[1:-1], np.geomspace(1e-8, 0.01, size // 8)])
        quantiles = np.log(life.age_at_survival(np.append(chances, 1 - chances[-size // 8 :])) / life.median)
        return np.unique(np.clip(np.append(np.linspace(lower[0], upper[0], size // 4), quantiles), lower[0], upper[0]))

    def ages(self, points: Floats) -> Floats:
        return self.keys.lifetime.life.median * self.keys.scales(points.shape[1]) * np.exp(points)

    def rates(self, points: Floats) -> Rates:
        return cycle_rates(self.keys, self.ages(points))

    def scanned(self, count: int, size: int) -> tuple[Floats, Rates]:
        """Schedules in which every life is cut at the same quantile."""
        points = np.clip(self.grid(size)[:, None] * np.ones(count), *self.bounds(count))
        if self.keys.may_run_to_failure:
            points = np.vstack([np.full(count, np.inf), points])
        return points, self.rates(points)

    def is_ruled_out(self, count: int, best: Candidate) -> bool:
        """Whether no cycle of so many lives can come near the best: a Lagrangian bound, by induction over the lives."""
        if self.keys.policy != "lives" or not np.isfinite(best.objective):
            return False
        excess, near = 0.0, best.objective + _GRID_ERROR * abs(best.objective)
        for life in reversed(range(count)):
            rates, length, end = self._spells[life][life == count - 1]
            excess = float((length * (self.program.lagrangian(rates, best) - near) + end * excess).min())
        return excess > 0

    @cached_property
    def _spells(self) -> list[list[tuple[Rates, Floats, Floats]]]:
        """By life, and by whether new is bought after it: the rates, length and last discount of each age on a grid."""
        keys, count = self.keys, self.keys.max_lives
        ages = self.ages(np.clip(self.grid(_CHECK_GRID // 2)[:, None], *self.bounds(count)))
        ages = np.vstack([ages, np.full(count, np.inf)]) if keys.may_run_to_failure else ages

        def in_rates(life: int, buys: bool) -> tuple[Rates, Floats, Floats]:
            own = spell(keys, keys.scales(count)[life], ages[:, life], keys.objective.rate, buys)
            length, end = own.pop("length"), own.pop("end")
            return {name: amount / length for name, amount in own.items()}, length, end

        return [[in_rates(life, buys) for buys in (False, True)] for life in range(count)]

    def descend(self, start: Floats, tolerance: float = FULL_DESCENT) -> Candidate:
        """Then each life runs to failure if that costs no more."""
        bounds = self.bounds(len(start))
        best = self.program.minimise(self.rates, np.clip(start, *bounds), *bounds, tolerance)
        for life in range(len(start)) if self.keys.may_run_to_failure else ():
            point = np.where(np.arange(len(start)) == life, np.inf, best.point)
            other = self.program.fixed(self.rates(point[None]), point)
            if np.isfinite(other.objective) and not clearly_better(best.objective, other.objective):
                best = Candidate(point, other.objective, best.slopes * np.isfinite(point).any())
        return best


def search_ages(keys: RenewalKeys, context: SearchContext) -> Choice | None:
    space = _Space(keys, ScheduleProgram(context, keys.measures))
    on_grid, cycle = _best_on_grid(space, _SEARCH_GRID) if keys.policy == "lives" else (np.zeros(1), 1)
    best = None
    for count in range(1, len(on_grid) + 1):
        if best and context.limits and space.is_ruled_out(count, best):
            continue
        clock.progress(f"searching cycles of {count} lives")
        points, rates = space.scanned(count, _SEARCH_GRID)
        timed = slice(int(keys.may_run_to_failure), None)
        starts = [points[timed][space.program.most_promising({name: rate[timed] for name, rate in rates.items()})]]
        for found in map(space.descend, starts + ([on_grid[:count]] if keys.policy == "lives" else [])):
            if best is None or clearly_better(found.objective, best.objective):
                best = found
        assert best is not None
        settled = np.isfinite(best.objective) and count >= max(cycle, len(best.point)) + _PATIENCE
        if (settled and not context.limits and not context.goal) or clock.out_of_time():
            break
    if best is None or not np.isfinite(best.objective):
        return None
    fixed = bool(context.limits or context.goal)
    # With no limits the linear program may also run to failure, and buy new after any life, earlier or later.
    point = best.point if fixed else np.append(best.point, on_grid[len(best.point) :])
    spare = [None] if keys.may_run_to_failure and not fixed else []
    ages = [[age, *spare] if np.isfinite(age) else [None] for age in space.ages(point[None])[0].tolist()]
    values = {"ages": ages, "fixed": fixed}
    check = _check(space, best) if context.is_checked else None
    return Choice(values, check, _warnings(space, best), best.slopes.tolist(), best.objective)


def _best_on_grid(space: _Space, size: int) -> tuple[Floats, int]:
    """With no limits, the best point of the grid for every life at once, and how many lives its cycle has."""
    keys = space.keys
    points = np.clip(space.grid(size)[:, None] * np.ones(keys.max_lives), *space.bounds(keys.max_lives))
    mdp = spells_mdp(
        keys, {"ages": [[None, *ages] for ages in space.ages(points).T.tolist()], "fixed": False}, keys.objective
    )
    best = mdp.actions.rows(mdp.action_of(policy_iteration(Evaluator(mdp), mdp.cost).pairs))
    ages = np.array([np.inf if age is None else age for age in best["interval"]])
    cycle = next(life for life, action in enumerate(best["action"], 1) if action.endswith(BUY))
    return np.log(ages / (keys.lifetime.life.median * keys.scales(len(ages)))), cycle


def _check(space: _Space, best: Candidate) -> Check:
    keys, program = space.keys, space.program
    if keys.policy != "lives":
        points, rates = space.scanned(1, _CHECK_GRID)
        return scan_check(gain_over(best.objective, program.scores(rates).min()), f"{len(points):,} intervals")
    point, cycle = _best_on_grid(space, _CHECK_GRID // 2)
    least = float(program.scores(space.rates(point[None, :cycle]))[0])
    random, grid = np.random.default_rng(0), space.grid(_SEARCH_GRID)
    for count in np.clip(len(best.point) + random.integers(-1, 2, _RANDOM_STARTS), 1, keys.max_lives):
        least = min(least, space.descend(random.choice(grid, count), SCAN_DESCENT).objective)
    scanned = f"about {_CHECK_GRID // 2:,} ages for every life, and descents from {_RANDOM_STARTS} random starts,"
    return scan_check(gain_over(best.objective, least), scanned)


def _warnings(space: _Space, best: Candidate) -> list[str]:
    keys, (lower, upper), warnings = space.keys, space.bounds(len(best.point)), []
    if np.any(best.point <= lower + 1e-9):
        warnings.append("An interval is on the lower bound of the search, a hundred-millionth of its life's median.")
    if np.any(on_top := np.isfinite(best.point) & (best.point >= upper - 1e-9)):
        age = float(space.ages(best.point[None])[0][on_top][0])
        if keys.max_interval and age >= keys.max_interval * (1 - 1e-8):
            bound = "max_interval"
        elif keys.policy == "block" and keys.terms:
            bound = (
                f"past it, more than {keys.terms} failures have a chance over {MOST_OVERFLOW}. Raise failures_counted"
            )
        else:
            bound = "the longest that it tries"
        warnings.append(f"The interval {figure(age)} is on a bound of the search: {bound}.")
    if keys.policy == "lives" and len(best.point) == keys.max_lives > 1:
        warnings.append(f"The cycle has max_lives = {keys.max_lives} lives, a bound of the search. More may cost less.")
    return warnings
