"""A work list and a plan that keep a fleet's budget with a stated probability.

The first period has a chance constraint (Charnes and Cooper, 1959): the list's spend, whose distribution comes from a
convolution, must be within the budget with at least the probability `confidence`, and also on average.

Each later period holds back a *reserve* from its budget: that quantile of its unplanned spend under the plan, less the
mean. The reserves change the plan, so the linear program is solved again until they settle. With carry-over, a reserve
that is not needed carries over too, so each running total holds back only the reserve of its last period.

For those reserves, the list is sought in three ways:

1. The plan holds back a *margin* in the first period too, and is rounded as usual. The margin is corrected by the
   amount by which the list's quantile misses the budget.
2. If that gives no list, the lists with the least mean and variance of spend are tried.
3. A small fleet's lists are searched by branch and bound, which finds the best one or proves that there is none.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints, inner
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import SolverError
from lpmdp.base.words import figure
from lpmdp.fleet.blocks import Assets
from lpmdp.fleet.confidence_search import ListSearch, SpendFloor
from lpmdp.fleet.limits import PeriodLimit, is_budget, period_limits
from lpmdp.fleet.rounding import Options, Rounder, Rounding
from lpmdp.fleet.spend_distribution import SpendDistribution
from lpmdp.fleet.spend_risk import Cohort, period_spends, spend_of_pairs
from lpmdp.mdp.answer import HIGHS, Optimum
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP
from lpmdp.problems.common.capabilities import Decisions, SolveContext

# Up to this many assets, branch and bound is given the nodes that it needs to finish.
_MAX_EXACT_ASSETS = 12
# This bounds even that search, in case the assets have very many actions. The result then reports its gap.
_EXACT_NODES = 2_000_000
# Up to this many assets, a short branch and bound often improves the list, and sometimes finishes.
_MAX_SEARCHED_ASSETS = 40
# That short search has this many nodes.
_SHORT_NODES = 2000
# A quantile of a discrete distribution can make the reserves cycle, so after this many rounds they may only rise.
_FREE_ROUNDS = 5
# Rising reserves settle in a few more rounds. Those that have not settled after this many are given up.
_MAX_ROUNDS = 30
# The reserves have settled when none moves by more than this share of the largest.
_SETTLED = 1e-4
# Each margin takes a linear program and a rounding, so only this many are tried.
_MAX_MARGINS = 6
# A list whose quantile is within this share of the budget leaves too little unspent to try another margin.
_CLOSE_TO_BUDGET = 1e-4
# The safest lists minimise mean + k × variance, with k at these multiples of 1 / (the standard deviation of spend).
_RISK_AVERSIONS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 16.0)
# A chance may exceed its limit only by this much, which is floating-point error.
_CHANCE_TOLERANCE = 1e-12
# A mean may exceed the budget only by this share, which is the error of a budget that is given to 12 digits.
_MEAN_TOLERANCE = 1e-11
# A computed budget's digits after these are floating-point error.
_EXACT_DIGITS = 12
# The search for a sufficient budget tries numbers of this many significant digits, as a summary shows them.
_BUDGET_DIGITS = 4
# That search first raises its lower estimate by this share, and then doubles the step.
_FIRST_STEP = 0.02
# After this many doublings the budget is 300 times the estimate, so money is not what stands in the way.
_MAX_DOUBLINGS = 14
# Each step of its bisection is a whole solve, so it stops when the ends are within this share of each other.
_BUDGET_GAP = 0.002


class NoWorkList(SolverError):
    """No list was found that keeps the confidence. If `is_proved`, none exists."""

    def __init__(self, message: str, is_proved: bool = False, sufficient_budget: float | None = None) -> None:
        super().__init__(message)
        self.is_proved = is_proved
        self.sufficient_budget = sufficient_budget


@dataclass(frozen=True, eq=False)
class ConfidentWork:
    """A work list that keeps the confidence, with the plan that later periods follow."""

    optimum: Optimum
    """The optimum in fractions, whose rows have the budgets less `held_back`."""
    rounder: Rounder
    rounding: Rounding
    """The list. Its cost is what it adds to that of `optimum`."""
    held_back: Floats
    """The margin of the first period, and then the reserve of each later one."""
    is_best: bool = False
    """Whether the list is proved to be the best one for these reserves."""
    decisions: Decisions = field(default_factory=dict)
    """The members that the confidence adds to the result, or changes."""

    @property
    def cost(self) -> float:
        """The present cost of following the list, and then the plan with its reserves."""
        assert self.rounding.cost is not None
        return self.optimum.plan.cost + self.rounding.cost


@dataclass(frozen=True, eq=False)
class _Plan:
    """An optimum in fractions, and what it holds back from each period's budget."""

    optimum: Optimum
    held_back: Floats


def choose_work(assets: Assets, optimum: Optimum, context: SolveContext) -> ConfidentWork:
    """Find the list and the reserves for `optimum`, the plan with none. Raise `NoWorkList` if there is no list."""
    planner = _Planner(assets, optimum, context)
    work = planner.find_work()
    if work is None:
        raise _explain_failure(planner)
    work = planner.align_plan(work)
    plain = planner.plain_rounding
    plain_cost = optimum.plan.cost + ((plain.cost or 0.0) if plain else 0.0)
    gap = 0.0
    if not work.is_best:
        # For these reserves, no list costs less than the plan in fractions that holds back no margin.
        relaxed = planner.with_margin(_Plan(work.optimum, work.held_back), 0.0)
        gap = max(work.cost - (relaxed.optimum if relaxed else optimum).plan.cost, 0.0)
    return _with_decisions(planner, work, max(work.cost - plain_cost, 0.0), gap)


def audit_work(
    assets: Assets, optimum: Optimum, context: SolveContext, counts: Floats, saved: Decisions
) -> ConfidentWork:
    """Compute the chance and the value of a saved list again, for its saved reserves. Raise ValueError at a fault."""
    planner = _Planner(assets, optimum, context)
    held_back = np.array([saved["work_list_margin"], *saved["reserves"][1:]], dtype=float)
    if len(held_back) != assets.fleet.periods or not np.all(held_back >= 0):
        raise ValueError("reserves: each period needs one, and none may be negative")
    plan = planner.solve(held_back)
    if plan is None:
        raise ValueError("reserves: no plan meets the limits with them")
    if not planner.keeps(plan.optimum, counts):
        raise ValueError("work_list: it does not keep the budget with the stated confidence")
    work = planner.evaluate(plan, counts)
    if work is None:
        raise ValueError("work_list: it breaks a limit, or leaves no plan that meets the later ones")
    # The searches are not repeated, so the two figures about them are taken as they were saved.
    return _with_decisions(planner, work, saved["confidence_cost"], saved["work_list_gap"])


def _with_decisions(planner: "_Planner", work: ConfidentWork, confidence_cost: float, gap: float) -> ConfidentWork:
    plan = planner.optimum.plan
    decisions = {
        "confidence": planner.confidence,
        "reserves": [0.0, *work.held_back[1:].tolist()],
        "confidence_cost": confidence_cost,
        "work_list_margin": float(work.held_back[0]),
        "work_list_value": plan.mdp.sign * work.cost,
        "rounding_cost": max(work.cost - plan.cost, 0.0),
        "work_list_gap": gap,
    }
    return replace(work, decisions=decisions)


def _period_of_budget(row: Row) -> int | None:
    """Return the period, counted from 1, in which a budget's row ends. Return None for any other row."""
    return row.limit.period if isinstance(row.limit, PeriodLimit) and is_budget(row.limit) else None


def _require_distribution(spend: SpendDistribution | None) -> SpendDistribution:
    if spend is None:
        raise SolverError(
            "An asset can spend too many different amounts in one period for the confidence to be checked. Give the "
            "continuous-time classes fewer steps."
        )
    return spend


class _Planner:
    """The search for a list under the budgets of `optimum`, which is the plan with no reserves."""

    def __init__(self, assets: Assets, optimum: Optimum, context: SolveContext) -> None:
        assert assets.fleet.confidence is not None
        self.assets = assets
        self.optimum = optimum
        self.context = context
        self.confidence = assets.fleet.confidence
        self.budget = min((row.upper for row in optimum.rows if _period_of_budget(row) == 1), default=math.inf)
        self._mdp = optimum.plan.mdp
        self._options = Options.of(self._mdp)
        self._asset_count = int(self._options.assets_in_group.sum())
        self._nothing_held_back = _Plan(optimum, np.zeros(assets.fleet.periods))

    # The plan and its reserves.

    def solve(self, held_back: Floats) -> _Plan | None:
        """Solve with these amounts taken from the budgets. Return None if the limits cannot then be met."""
        if not held_back.any():
            return self._nothing_held_back
        rows = []
        for row in self.optimum.rows:
            period = _period_of_budget(row)
            rows.append(row if period is None else row.between(row.lower, row.upper - held_back[period - 1]))
        # `verify` must reach the same one of several optimal plans, so the solver is always the same.
        context = replace(self.context, solver=HIGHS)  # type: ignore[type-var]
        answer = context.within(self._mdp, rows, self.optimum.multipliers)
        clock.stop_if_out_of_time("settling the reserves")
        return _Plan(answer, held_back) if isinstance(answer, Optimum) else None

    def _settle(self, with_margin: bool) -> _Plan | None:
        """Solve again until the plan holds back what it needs. Return None if the limits cannot be met that way."""
        plan: _Plan | None = self._nothing_held_back
        for number in range(1, _MAX_ROUNDS + 1):
            if plan is None:
                break
            clock.progress(f"reserves: round {number}")
            needed = self._reserves_under(plan.optimum)
            if with_margin:
                spend = self._spend_of(plan.optimum, Rounder(plan.optimum, self.context).round_greedily())
                needed[0] = max(spend.percentile(self.confidence) - spend.mean, 0.0)
            if number > _FREE_ROUNDS:
                needed = np.maximum(needed, plan.held_back)
            if np.abs(needed - plan.held_back).max() <= _SETTLED * needed.max():
                return plan
            plan = self.solve(needed)
        return None

    def _reserves_under(self, optimum: Optimum) -> Floats:
        reserves = np.zeros(self.assets.fleet.periods)
        fleet = Cohort.of_all(self.assets, optimum.plan.policy)
        for index, spend in enumerate(period_spends(self.assets, self._mdp, [fleet], unplanned=True)):
            if index > 0:
                unplanned = _require_distribution(spend)
                reserves[index] = max(unplanned.percentile(self.confidence) - unplanned.mean, 0.0)
        return reserves

    # One list.

    def _spend_of(self, optimum: Optimum, counts: Floats) -> SpendDistribution:
        """Return the first period's spend under a list. Further steps within that period follow `optimum`."""
        options = self._options
        used = np.flatnonzero(counts)
        if self._list_fixes_period:
            return spend_of_pairs(self.assets, self._mdp, options.pair[used], options.weight[used], counts[used])
        _, lot_of_group = np.unique(options.group_of_lot, return_index=True)
        lots = lot_of_group[options.group[used]]
        cohort = Cohort(optimum.plan.policy, lots, counts[used].astype(int), options.pair[used])
        return _require_distribution(next(period_spends(self.assets, self._mdp, [cohort], periods=1)))

    def keeps(self, optimum: Optimum, counts: Floats) -> bool:
        """Say whether a list keeps the first budget with the confidence, whatever the error of the convolution."""
        return self._keeps(self._spend_of(optimum, counts))

    def _keeps(self, spend: SpendDistribution) -> bool:
        greatest_chance = spend.chance_over(self.budget) + spend.error_at(self.budget)
        is_kept_on_average = spend.mean <= self.budget * (1 + _MEAN_TOLERANCE)
        return is_kept_on_average and greatest_chance <= 1 - self.confidence + _CHANCE_TOLERANCE

    def _need_of(self, spend: SpendDistribution) -> float:
        """Return the least budget that this spend keeps, both with the confidence and on average."""
        return max(spend.percentile_bounds(self.confidence)[1], spend.mean)

    def evaluate(self, plan: _Plan, counts: Floats) -> ConfidentWork | None:
        """Cost a list under a plan's limits, which hold on average. Return None if it breaks one."""
        rounder = Rounder(plan.optimum, self.context)
        if not rounder.meets_first_period_limits(counts):
            return None
        rounding = rounder.evaluate(counts)
        return None if rounding.cost is None else ConfidentWork(plan.optimum, rounder, rounding, plan.held_back)

    @cached_property
    def plain_rounding(self) -> Rounding | None:
        """The list that would be chosen with no confidence."""
        return Rounder(self.optimum, self.context).find_best()

    # The search for a list.

    def find_work(self, any_will_do: bool = False) -> ConfidentWork | None:
        """Take the steps of the module's description. If `any_will_do`, stop at the first list that is found."""
        is_exact = self._asset_count <= _MAX_EXACT_ASSETS and self._list_fixes_period
        settled = None if is_exact else self._settle(with_margin=True)
        settled = settled or self._settle(with_margin=False)
        if settled is None:
            return None
        without_margin = self.with_margin(settled, 0.0)
        if without_margin is None:
            return None
        if is_exact:
            return self._branch_and_bound(without_margin, None)

        best = self._search_margins(settled, any_will_do) or self._try_safest_lists(without_margin)
        if best is not None and any_will_do:
            return best
        if self._asset_count <= _MAX_SEARCHED_ASSETS:
            best = self._branch_and_bound(without_margin, best)
        return best

    def align_plan(self, work: ConfidentWork) -> ConfidentWork:
        """Hold the plan's first period to the list's mean spend, so that its later periods suit what the list leaves.

        The list and its value stay the same. A list whose spend is certain needs no margin.
        """
        spend = self._spend_of(work.optimum, work.rounding.counts)
        if work.held_back[0] or len(spend.amounts) == 1 or not self._list_fixes_period:
            return work
        margin = max(self.budget - spend.mean - _CLOSE_TO_BUDGET * self.budget, 0.0)
        plan = self.with_margin(_Plan(work.optimum, work.held_back), margin)
        aligned = plan and self.evaluate(plan, work.rounding.counts)
        return replace(aligned, is_best=work.is_best) if aligned else work

    def with_margin(self, plan: _Plan, margin: float) -> _Plan | None:
        return plan if margin == plan.held_back[0] else self.solve(np.array([margin, *plan.held_back[1:]]))

    def _search_margins(self, settled: _Plan, any_will_do: bool) -> ConfidentWork | None:
        """Round the plan at several margins. They stay between one that was too small and one that was large enough."""
        best = None
        margin = float(settled.held_back[0])
        too_small = -math.inf
        enough = math.inf
        for attempt in range(_MAX_MARGINS):
            plan = self.with_margin(settled, margin)
            if plan is None:
                break
            rounder = Rounder(plan.optimum, self.context)
            rounding = rounder.find_best()
            if rounding is None or rounding.cost is None:
                break
            spend = self._spend_of(plan.optimum, rounding.counts)
            excess = self._need_of(spend) - self.budget
            close = _CLOSE_TO_BUDGET * self.budget
            if self._keeps(spend):
                work = ConfidentWork(plan.optimum, rounder, rounding, plan.held_back)
                if best is not None and work.cost >= best.cost:
                    break
                best = work
                if any_will_do or margin == 0 or -excess <= close or rounding.stopped:
                    break
                enough = margin
                margin = max(margin + excess, 0.0)
            else:
                too_small = margin
                # The new margin excludes this list, and the step grows so that the attempts do not run out.
                margin = self.budget - spend.mean + max(excess, close) * 2**attempt
            if not too_small < margin < enough:
                margin = (max(too_small, 0.0) + enough) / 2
        return best

    def _try_safest_lists(self, plan: _Plan) -> ConfidentWork | None:
        lists = [counts for counts in self._safest_lists if self.keeps(plan.optimum, counts)]
        works = [work for counts in lists if (work := self.evaluate(plan, counts))]
        return min(works, key=lambda work: work.cost, default=None)

    @cached_property
    def _safest_lists(self) -> list[Floats]:
        """The lists on the efficient frontier of the mean and the variance of the first period's spend."""
        options = self._options
        pairs, pair_of_option = np.unique(options.pair, return_inverse=True)
        origin, amounts, probability = self._outcomes_of(pairs)
        pair_mean = np.bincount(origin, probability * amounts)
        pair_variance = np.bincount(origin, probability * (amounts - pair_mean[origin]) ** 2)
        mean = pair_mean[pair_of_option] * options.weight
        variance = pair_variance[pair_of_option] * options.weight**2
        deviation = math.sqrt(inner(variance[options.argmin_by_group(mean)], options.assets_in_group)) or 1.0
        lists = {}
        for aversion in _RISK_AVERSIONS:
            counts = np.zeros(len(options))
            counts[options.argmin_by_group(mean + aversion / deviation * variance)] = options.assets_in_group
            lists[counts.tobytes()] = counts
        return list(lists.values())

    def _outcomes_of(self, pairs: Ints) -> tuple[Ints, Floats, Floats]:
        """For each outcome of these pairs, return its pair's position, its spend and its probability."""
        outcomes = self._mdp.outcomes(pairs, None)
        spend = outcomes.measures.get("spend", np.zeros(len(outcomes.origin)))
        return outcomes.origin, spend / self.assets.measure_scale("spend"), outcomes.probability

    @cached_property
    def _floors(self) -> list[SpendFloor]:
        """The spend of one asset on each option. For a continuous-time class, it is that of the first step."""
        floors = []
        origin, amounts, probability = self._outcomes_of(self._options.pair)
        edges = np.searchsorted(origin, np.arange(len(self._options) + 1))
        for first, end, weight in zip(edges[:-1], edges[1:], self._options.weight, strict=True):
            floors.append(SpendFloor.of(weight * amounts[first:end], probability[first:end]))
        return floors

    @cached_property
    def _list_fixes_period(self) -> bool:
        """False if a continuous-time class makes further choices within the first period, which no list covers."""
        return not self.assets.phase.any()

    def _new_search(self, rounder: Rounder) -> ListSearch:
        is_exact = self._asset_count <= _MAX_EXACT_ASSETS and self._list_fixes_period
        return ListSearch(rounder, self._floors, self.confidence, _EXACT_NODES if is_exact else _SHORT_NODES)

    def _branch_and_bound(self, plan: _Plan, known: ConfidentWork | None) -> ConfidentWork | None:
        rounder = Rounder(plan.optimum, self.context)
        to_beat = None
        if known is not None:
            to_beat = Rounding(known.rounding.counts, max(known.cost - plan.optimum.plan.cost, 0.0))
        keeps = functools.partial(self.keeps, plan.optimum)
        search = self._new_search(rounder)
        rounding = search.find_cheapest(self.budget, keeps, to_beat)
        is_best = search.is_complete and self._list_fixes_period
        if rounding is None or rounding is to_beat:
            return known and replace(known, is_best=is_best)
        return ConfidentWork(plan.optimum, rounder, rounding, plan.held_back, is_best)

    # What can be said if there is no list.

    def proves_no_list(self) -> bool:
        """Say whether every list is ruled out, even with no reserves in the later periods."""
        if not self._list_fixes_period or self._asset_count > _MAX_SEARCHED_ASSETS:
            return False
        search = self._new_search(Rounder(self.optimum, self.context))

        def may_keep(counts: Floats) -> bool:
            spend = self._spend_of(self.optimum, counts)
            least_chance = spend.chance_over(self.budget) - spend.error_at(self.budget)
            return least_chance <= 1 - self.confidence + _CHANCE_TOLERANCE

        return search.find_cheapest(self.budget, may_keep, None) is None and search.is_complete

    def estimate_first_budget(self) -> float:
        """Return the least budget that a list was found to need in the first period. `optimum` must have no budgets."""

        def need_of(counts: Floats) -> float:
            return self._need_of(self._spend_of(self.optimum, counts))

        least = None
        if self._asset_count <= _MAX_EXACT_ASSETS:
            least = self._new_search(Rounder(self.optimum, self.context)).find_least_budget(need_of)
        return min(map(need_of, self._safest_lists)) if least is None else least


def _explain_failure(planner: _Planner) -> NoWorkList:
    fleet = planner.assets.fleet
    is_proved = planner.proves_no_list()
    goal = f"the budget with a confidence of {planner.confidence:g}"
    if is_proved:
        fault = f"No work list meets the limits and keeps {goal}."
    else:
        fault = f"No work list was found that keeps {goal} in every period. That does not prove that there is none."
    budget = find_sufficient_budget(planner.assets, planner.optimum.plan.mdp, planner.optimum.rows, planner.context)
    return NoWorkList(f"{fault} {describe_sufficient_budget(fleet.units.cost_rate, budget)}", is_proved, budget)


def describe_sufficient_budget(unit: str, budget: float | None) -> str:
    if budget is None:
        return "No budget was found that would do: loosen another limit."
    return (
        f"The least constant budget found for a work list and its reserves is {figure(budget, _EXACT_DIGITS)} {unit}. "
        "Raise the budget, or lower the confidence. If the model file has a budget, change it there or with "
        "--set budget=AMOUNT, since --budget only adds another."
    )


def find_sufficient_budget(assets: Assets, mdp: MDP, rows: Sequence[Row], context: SolveContext) -> float | None:
    """Return the least constant budget at which a list and its reserves were found, in place of the budgets in `rows`.

    Success need not be monotone in the budget, so the bisection returns only a budget that it has tried.
    """
    other_rows = [row for row in rows if _period_of_budget(row) is None]
    periods = assets.fleet.periods

    def planner_for(rows: Sequence[Row]) -> _Planner | None:
        answer = context.within(mdp, rows, np.zeros(len(rows)))
        clock.stop_if_out_of_time("finding the budget that keeps the confidence")
        return _Planner(assets, answer, context) if isinstance(answer, Optimum) else None

    def is_enough(budget: float) -> bool:
        budget_rows = [limit.row(mdp) for limit in period_limits(assets, [budget] * periods, [])[:periods]]
        planner = planner_for([*budget_rows, *other_rows])
        return planner is not None and planner.find_work(any_will_do=True) is not None

    unbudgeted = planner_for(other_rows)
    if unbudgeted is None:
        return None
    low = float(figure(max(unbudgeted.estimate_first_budget(), 0.0), _EXACT_DIGITS))
    if is_enough(low):
        return low

    # If the first period needs nothing, the plan's mean spend in a period gives the scale of the steps.
    step = _FIRST_STEP * (low or unbudgeted.optimum.plan.rate("spend"))
    for doubling in range(_MAX_DOUBLINGS + 1):
        high = _round_to_shown(low + step * 2**doubling)
        if is_enough(high):
            break
        low = high
    else:
        return None
    while high - low > _BUDGET_GAP * high:
        middle = _round_to_shown((low + high) / 2)
        if not low < middle < high:
            break
        if is_enough(middle):
            high = middle
        else:
            low = middle
    return high


def _round_to_shown(budget: float) -> float:
    return float(f"{budget:.{_BUDGET_DIGITS}g}")
