"""The distribution of a fleet's spend in each period, in that period's own money, for assets that fail independently.

One asset of its block's mean size is followed forward from each starting point, which gives the law of its spend in a
period. A real asset spends its weight times that amount, and `convolve` adds the assets up. An asset's spend in one
period depends on its spend in earlier ones, so a running total is carried along with the state.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints, join_ranges
from lpmdp.base.outline import Json
from lpmdp.fleet.blocks import Assets
from lpmdp.fleet.spend_distribution import SAME_AMOUNT, Laws, SpendDistribution, convolve
from lpmdp.mdp.answer import Policy
from lpmdp.mdp.model import MDP

PERCENTILES = (5, 50, 80, 95)

# A history with a smaller probability is dropped. All of them together are below floating-point error.
_NEGLIGIBLE_HISTORY = 1e-22
# Histories are given up if one step has more branches than this, which would take several seconds and much memory.
_MAX_BRANCHES = 4_000_000
# A fleet whose distinct moves are themselves that many may have this many branches for each of them.
_BRANCHES_PER_MOVE = 4
# Outcomes come with every measure, so they are listed for this many pairs at a time, and only their spend is kept.
_PAIRS_PER_BATCH = 10_000


@dataclass(frozen=True, eq=False)
class Cohort:
    """Assets that follow one `policy` on the fleet's MDP: `count[i]` of the assets of lot `lot[i]`.

    If `pair` is given, they take that pair first, and follow the policy from wherever it leads. Where the policy is
    randomised, each asset draws its action independently.
    """

    policy: Policy
    lot: Ints
    count: Ints
    pair: Ints | None = None

    @classmethod
    def of_all(cls, assets: Assets, policy: Policy) -> "Cohort":
        """Return the whole fleet, following a policy from the start."""
        return cls(policy, np.arange(len(assets.lots)), assets.lots.count)


def cohorts_of_courses(assets: Assets, lot: Ints, count: Ints, course: Ints, visits: sparse.csr_array) -> list[Cohort]:
    """Return the cohorts of a schedule, in which `count[i]` assets of `lot[i]` follow `course[i]`.

    A course is a deterministic policy from one starting state, and its row of `visits` marks the pairs that it uses.
    Blocks share no states, so one cohort's policy holds a course of every block, in the states that those reach.
    """
    courses, first_part, position = np.unique(course, return_index=True, return_inverse=True)
    block = assets.block[assets.first_state[lot[first_part]]]
    order = np.argsort(block, kind="stable")
    turn = np.empty(len(courses), dtype=int)
    turn[order] = np.arange(len(courses)) - np.searchsorted(block[order], block[order])
    cohorts = []
    for number in range(turn.max() + 1):
        rows = visits[courses[turn == number]]
        parts = turn[position] == number
        policy = Policy.of(np.sort(rows.indices[rows.data > 0]).astype(int))
        cohorts.append(Cohort(policy, lot[parts], count[parts]))
    return cohorts


def spend_of_pairs(assets: Assets, mdp: MDP, pair: Ints, weight: Floats, count: Ints) -> SpendDistribution:
    """Return the spend of independent assets, of which `count[i]` have the weight `weight[i]` and take `pair[i]`.

    This covers one step. A continuous-time class has further steps in the period, which `period_spends` includes.
    """
    pairs, law = np.unique(pair, return_inverse=True)
    moves = _list_moves(assets, mdp, pairs)
    laws = _Paths(moves.origin, moves.state, moves.amount, moves.probability).laws()
    return convolve(laws, law, weight, np.rint(count).astype(int))


def period_spends(
    assets: Assets,
    mdp: MDP,
    cohorts: Sequence[Cohort],
    periods: int | None = None,
    unplanned: bool = False,
    running: bool = False,
) -> Iterator[SpendDistribution | None]:
    """Yield the distribution of the spend in each of the first `periods`, or in all of them.

    If `unplanned`, the least that each asset's opening action can spend is left out, since it is known when the work is
    chosen. If `running`, each distribution is of the total up to and including its period. A distribution is None if
    single assets have too many different histories to list.
    """
    periods = periods or assets.fleet.periods
    walks = [_Walk(assets, mdp, cohort, unplanned) for cohort in cohorts]
    first_laws = np.cumsum([0, *(walk.origin_count for walk in walks)])[:-1]
    law = np.concatenate([walk.origin + first for walk, first in zip(walks, first_laws, strict=True)])
    weight = assets.census.weight[np.concatenate([cohort.lot for cohort in cohorts])]
    count = np.concatenate([cohort.count for cohort in cohorts])
    # Assets with one law and one weight form a group, whose sum is a power of one distribution.
    order = np.lexsort((weight, law))
    starts = np.flatnonzero(np.append(True, (np.diff(law[order]) != 0) | (np.diff(weight[order]) != 0)))
    groups = law[order[starts]], weight[order[starts]], np.rint(np.add.reduceat(count[order], starts)).astype(int)

    for period in range(periods):
        parts = [part for walk in walks if (part := walk.cross(period, running)) is not None]
        if len(parts) < len(walks):
            yield from [None] * (periods - period)
            return
        laws = Laws(
            np.concatenate([part.law + first for part, first in zip(parts, first_laws, strict=True)]),
            np.concatenate([part.amount for part in parts]),
            np.concatenate([part.probability for part in parts]),
        )
        yield convolve(laws, *groups)


def describe_spend_risk(assets: Assets, mdp: MDP, work: Cohort, budgets: Sequence[float]) -> Json | None:
    """Return `decisions.spend_risk` for a work list, which is a cohort with its first pairs."""
    assert work.pair is not None
    spend = next(period_spends(assets, mdp, [work], periods=1))
    if spend is None:
        return None
    pairs, position = np.unique(work.pair, return_inverse=True)
    least = _list_moves(assets, mdp, pairs).least_amounts()[position]
    planned = float(np.sum(least * assets.census.weight[work.lot] * work.count))
    allowance = spend.mean - planned if len(spend.amounts) > 1 else 0.0
    budget = budgets[0] if budgets else None
    return {**_describe_spread(spend), **_describe_chance(spend, budget), "planned": planned, "allowance": allowance}


def describe_spend_by_period(
    assets: Assets, mdp: MDP, cohorts: Sequence[Cohort], budgets: Sequence[float]
) -> list[Json]:
    """Return `decisions.spend_by_period`, for cohorts that keep to their policies whatever has been spent.

    The mean and the percentiles are of the period's own spend. With carry-over, the chance is that the running total of
    spend passes the running total of the budgets. A figure is None if the histories behind it are too many to list.
    """
    fleet = assets.fleet
    carries_over = bool(fleet.carry_over and budgets)
    totals = period_spends(assets, mdp, cohorts, running=True)
    rows = []
    for period, spend in enumerate(period_spends(assets, mdp, cohorts)):
        budget = budgets[period] if budgets else None
        if carries_over:
            chance = _describe_chance(next(totals), sum(budgets[: period + 1]))
        else:
            chance = _describe_chance(spend, budget)
        rows.append({**fleet.dated(period + 1), **_describe_spread(spend), "budget": budget, **chance})
    return rows


def _describe_spread(spend: SpendDistribution | None) -> Json:
    if spend is None:
        return {"mean": None, "percentiles": None, "percentile_error": None}
    percentiles = {}
    error = 0.0
    for percent in PERCENTILES:
        amount = percentiles[str(percent)] = spend.percentile(percent / 100)
        low, high = spend.percentile_bounds(percent / 100)
        error = max(error, amount - low, high - amount)
    return {"mean": spend.mean, "percentiles": percentiles, "percentile_error": error}


def _describe_chance(spend: SpendDistribution | None, budget: float | None) -> Json:
    if spend is None:
        return {"chance_over_budget": None, "error": None}
    if budget is None:
        return {"chance_over_budget": None, "error": spend.error}
    return {"chance_over_budget": spend.chance_over(budget), "error": spend.error_at(budget)}


@dataclass(frozen=True, eq=False)
class _Paths:
    """Rows that each give the probability of going from an `origin` to a `state`, having spent an `amount`."""

    origin: Ints
    state: Ints
    amount: Floats
    probability: Floats

    def take(self, rows: np.ndarray) -> "_Paths":
        return _Paths(self.origin[rows], self.state[rows], self.amount[rows], self.probability[rows])

    def merged(self) -> "_Paths":
        """Sort the rows by origin, state and amount, and add up those that agree in all three."""
        key = self.origin.astype(np.int64) * (int(self.state.max()) + 1) + self.state
        order = _sort_within(key, self.amount)
        amount = self.amount[order]
        is_new = (np.diff(key[order]) != 0) | (np.diff(amount) > SAME_AMOUNT * np.abs(amount[1:]))
        starts = np.flatnonzero(np.append(True, is_new))
        probability = np.add.reduceat(self.probability[order], starts)
        return _Paths(self.origin[order][starts], self.state[order][starts], amount[starts], probability)

    def laws(self) -> Laws:
        """Return the distribution of the amount from each origin, whatever the state."""
        paths = _Paths(self.origin, np.zeros_like(self.state), self.amount, self.probability).merged()
        return Laws(paths.origin, paths.amount, paths.probability)

    def least_amounts(self) -> Floats:
        """Return the least amount from each origin, given rows that are sorted by origin."""
        return np.minimum.reduceat(self.amount, np.flatnonzero(np.diff(self.origin, prepend=-1)))


def _join(parts: Sequence[_Paths]) -> _Paths:
    if len(parts) == 1:
        return parts[0]
    return _Paths(
        np.concatenate([part.origin for part in parts]),
        np.concatenate([part.state for part in parts]),
        np.concatenate([part.amount for part in parts]),
        np.concatenate([part.probability for part in parts]),
    )


def _list_moves(assets: Assets, mdp: MDP, pairs: Ints) -> _Paths:
    """List the outcomes of some pairs. The origin is the position among `pairs`."""
    batches = []
    for first in range(0, max(len(pairs), 1), _PAIRS_PER_BATCH):
        outcomes = mdp.outcomes(pairs[first : first + _PAIRS_PER_BATCH])
        spend = outcomes.measures.get("spend", np.zeros(len(outcomes.origin))) / assets.measure_scale("spend")
        moves = _Paths(first + outcomes.origin, outcomes.next_state, spend, outcomes.probability)
        batches.append(moves.take(outcomes.probability > 0))
    return _join(batches)


def _sort_within(key: Ints, amount: Floats) -> Ints | slice:
    """Return the order that sorts rows by key and then by amount. Outcomes are often listed in that order already."""
    steps = np.diff(key)
    is_sorted = np.all((steps > 0) | ((steps == 0) & (amount[1:] >= amount[:-1])))
    return slice(None) if is_sorted else np.lexsort((amount, key))


class _Walk:
    """Follows one asset forward from each of a cohort's origins, which are its distinct first pairs or states.

    Two kinds of state are added after the MDP's own: one that ends the plan, and then one for each forced first pair.
    """

    def __init__(self, assets: Assets, mdp: MDP, cohort: Cohort, unplanned: bool) -> None:
        self._assets = assets
        self._mdp = mdp
        self._unplanned = unplanned
        end = mdp.state_count
        if cohort.pair is None:
            forced = np.zeros(0, dtype=int)
            starts, self.origin = np.unique(assets.first_state[cohort.lot], return_inverse=True)
        else:
            forced, self.origin = np.unique(cohort.pair, return_inverse=True)
            starts = end + 1 + np.arange(len(forced))
        self.origin_count = len(starts)
        self._paths = _Paths(np.arange(len(starts)), starts, np.zeros(len(starts)), np.ones(len(starts)))
        # A choice is a pair that is taken in a state, with some chance. The choices are in the order of their states.
        self._pair = np.append(cohort.policy.pairs, forced)
        self._state = np.append(mdp.state_of(cohort.policy.pairs), end + 1 + np.arange(len(forced)))
        self._chance = np.append(cohort.policy.probability, np.ones(len(forced)))

    def _moves_from(self, states: Ints) -> _Paths:
        """List the policy's moves from some distinct states. The origin is the position among `states`."""
        assets = self._assets
        mdp = self._mdp
        first = np.searchsorted(self._state, states)
        lengths = np.searchsorted(self._state, states, side="right") - first
        choices = join_ranges(first, lengths)
        pairs = self._pair[choices]
        moves = _list_moves(assets, mdp, pairs)
        amount = moves.amount
        if self._unplanned:
            opens_period = assets.phase[assets.locate(mdp.state_of(pairs))[1]] == 0
            amount = amount - (moves.least_amounts() * opens_period)[moves.origin]
        return _Paths(
            origin=np.repeat(np.arange(len(states)), lengths)[moves.origin],
            state=np.where((mdp.stop_probability[pairs] == 1)[moves.origin], mdp.state_count, moves.state),
            amount=amount,
            probability=moves.probability * self._chance[choices][moves.origin],
        )

    def cross(self, period: int, running: bool) -> Laws | None:
        """Move on to the end of a period, counted from 0, and return each origin's spend, or None if that is too long.

        Unless the total is `running`, the spend of earlier periods is forgotten first.
        """
        paths = self._paths
        state_count = self._mdp.state_count
        finished = []
        while len(paths.state):
            paths = paths.merged()
            states, position = np.unique(paths.state, return_inverse=True)
            moves = self._moves_from(states)
            move_count = np.bincount(moves.origin, minlength=len(states))
            branches = move_count[position]
            if branches.sum() > max(_MAX_BRANCHES, _BRANCHES_PER_MOVE * len(moves.state)):
                return None
            rows = join_ranges((np.cumsum(move_count) - move_count)[position], branches)
            probability = np.repeat(paths.probability, branches) * moves.probability[rows]
            amount = np.repeat(paths.amount, branches) + moves.amount[rows]
            paths = _Paths(np.repeat(paths.origin, branches), moves.state[rows], amount, probability)
            is_kept = probability > _NEGLIGIBLE_HISTORY
            next_period, _ = self._assets.locate(np.minimum(paths.state, state_count - 1))
            is_finished = (next_period > period) | (paths.state == state_count)
            finished.append(paths.take(is_kept & is_finished))
            paths = paths.take(is_kept & ~is_finished)
        paths = _join(finished)
        laws = paths.laws()
        self._paths = paths if running else replace(paths, amount=np.zeros(len(paths.state))).merged()
        return laws
