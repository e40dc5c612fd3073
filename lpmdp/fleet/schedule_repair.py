"""Round the later periods of a plan to one deterministic policy for each asset, and repair the limits that it breaks.

1. The plan randomises in only a few states. In each block it is split into a mixture of deterministic policies
   (Feinberg and Rothblum, 2012), and the block's assets are shared among them in about those proportions.
2. More policies come from backward induction, at prices scattered around the plan's own.
3. A local search moves one asset at a time to another policy. It takes the move that costs least for the weighted
   excess that it removes, and raises the weights of the broken limits whenever it is stuck (the breakout method;
   Morris, 1993). Once every limit is kept, it takes the moves that save most.

Steps 2 and 3 involve only a *core* of the fleet, so their work does not grow with its size. The search is a heuristic.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, join_ranges
from lpmdp.dp.induction import Induction
from lpmdp.fleet.blocks import Assets
from lpmdp.fleet.schedule import LIMIT_TOLERANCE, Schedule, discounted, follow
from lpmdp.fleet.work_list import Allocation
from lpmdp.mdp.answer import Optimum
from lpmdp.mdp.limits import Row, lagrangian_cost
from lpmdp.mdp.model import MDP, select_blocks

# Beside the blocks in which the plan randomises, the core has blocks up to this many pairs in all.
_CORE_PAIRS = 40_000
# The local search may move the assets of this many parts of the fleet, which keeps each of its steps quick.
_CORE_PARTS = 100
# A block's mixture is cut off at this many policies. A vertex needs at most one more than there are limits.
_MAX_MIXED = 64
# A smaller share of a block's assets is floating-point error.
_NEGLIGIBLE = 1e-9
# The number of random price vectors. More give a wider choice of policies, but slow every step of the search.
_PRICE_COUNT = 48
# The scatter of the prices, relative to their size, runs from a nudge that breaks ties to one that overrides the cost.
_SCATTER = (0.003, 30.0)
# The local search takes at most this many steps. One that has not succeeded by then is usually cycling.
_MAX_STEPS = 150
# A move must remove at least this share of the weighted excess, so that the search takes few steps.
_LEAST_RELIEF = 0.01
# The factor by which the penalty of a broken limit grows.
_PENALTY_GROWTH = 1.5
# A schedule whose cost is within this share of the plan's is not worth improving.
_CLOSE_ENOUGH = 1e-5


def round_and_repair(assets: Assets, mdp: MDP, allocation: Allocation, later: Optimum, rows: Sequence[Row]) -> Schedule:
    """Return a schedule that starts with `allocation`. It breaks some of the `rows` if the search fails.

    `later` is the optimum in fractions of the periods after that work list, under what the list leaves of the `rows`.
    """
    origins, origin_of_entry = np.unique(allocation.pair, return_inverse=True)
    main = later.plan.policy.main_pairs(mdp)
    first_states = mdp.state_of(origins)

    def choose(course: Ints, state: Ints) -> Ints:
        return np.where(state == first_states[course], origins[course], main[state])

    visits = follow(mdp, first_states, choose)
    schedule = Schedule.of(assets, mdp, allocation.lot, allocation.count, origin_of_entry, visits)
    if not later.rows or not later.plan.policy.is_randomised(mdp):
        return schedule

    core = _Core(mdp, later)
    return _improve(core.share_out(schedule), core, rows)


class _Core:
    """The blocks whose assets may leave the plan's main policy, as an MDP of their own."""

    def __init__(self, mdp: MDP, later: Optimum) -> None:
        assert mdp.blocks is not None
        self._mdp = mdp
        self._blocks = mdp.blocks
        self.later = later
        plan = later.plan
        is_used = plan.occupation > 0
        used = plan.policy.pairs[is_used]
        occupied, actions_used = np.unique(mdp.state_of(used), return_counts=True)
        self.is_split = np.zeros(mdp.blocks.max() + 1, dtype=bool)
        self.is_split[mdp.blocks[occupied[actions_used > 1]]] = True
        self.has_block = self._choose_blocks(occupied, used)
        self._part, has_pair = select_blocks(replace(mdp, start=plan.mdp.start), self.has_block)
        self._pairs = np.flatnonzero(has_pair)
        self._place_of_state = np.cumsum(self.has_block[mdp.blocks]) - 1
        occupation = np.zeros(len(self._pairs))
        occupation[np.searchsorted(self._pairs, used[has_pair[used]])] = plan.occupation[is_used][has_pair[used]]
        self.mixed, self._shares = self._split(occupation, plan.policy.main_pairs(mdp))

    def _choose_blocks(self, occupied: Ints, used: Ints) -> Bools:
        """Mark the split blocks, and those whose cheapest change of action has the least reduced cost.

        `occupied` and `used` are the states and the pairs that have any occupation under the plan.
        """
        mdp = self._mdp
        later = self.later
        changes = join_ranges(mdp.first_pair[occupied], mdp.choices[occupied])
        changes = changes[~np.isin(changes, used, kind="table")]
        states = mdp.state_of(changes)
        values = mdp.state_values(later.lagrangian_values)
        rows = [replace(row, amounts=row.amounts[changes]) for row in later.rows]
        future = (1 - mdp.stop_probability[changes]) * mdp.kernel.take(changes).expect(values)
        reduced_cost = lagrangian_cost(mdp.cost[changes], rows, later.multipliers) + future - values[states]
        cheapest = np.where(self.is_split, -np.inf, np.inf)
        np.minimum.at(cheapest, self._blocks[states], reduced_cost)
        order = np.argsort(cheapest, kind="stable")
        sizes = np.bincount(self._blocks, mdp.choices)[order]
        has_block = self.is_split.copy()
        has_block[order[np.cumsum(sizes) - sizes < _CORE_PAIRS]] = True
        return has_block

    def _split(self, occupation: Floats, main: Ints) -> tuple[Ints, Floats]:
        """Split the plan into deterministic policies. Return them, and the share of each in each block of the core.

        Each pass takes the commonest remaining action of every state, and removes as much of that policy as fits.
        """
        part = self._part
        assert part.blocks is not None
        induction = Induction(part)
        negligible = _NEGLIGIBLE * np.bincount(part.blocks, part.start)[part.blocks]
        default = np.searchsorted(self._pairs, main[self.has_block[self._blocks]])
        unshared = np.ones(part.blocks.max() + 1)
        policies: list[Ints] = []
        shares = []
        while unshared.max() > _NEGLIGIBLE and len(policies) < _MAX_MIXED:
            commonest = part.argmin_by_state(-occupation)
            policy = np.where(occupation[commonest] > 0, commonest, default)
            flow = induction.forward(policy)
            binds = (flow > negligible) & (occupation[policy] > 0)
            share = unshared.copy()
            np.minimum.at(share, part.blocks[binds], occupation[policy[binds]] / flow[binds])
            left = occupation[policy] - share[part.blocks] * flow
            occupation[policy] = np.where(left > _NEGLIGIBLE * occupation[policy], left, 0.0)
            unshared -= share
            policies.append(policy)
            shares.append(share)
        return np.array(policies), np.array(shares)

    def follow(self, origins: Ints, policies: Ints) -> sparse.csr_array:
        """Follow each of the core's `policies` after each first pair. The courses of one first pair are consecutive."""
        first_pairs = np.repeat(origins, len(policies))
        first_states = self._mdp.state_of(first_pairs)

        def choose(course: Ints, state: Ints) -> Ints:
            later_pairs = self._pairs[policies[course % len(policies), self._place_of_state[state]]]
            return np.where(state == first_states[course], first_pairs[course], later_pairs)

        return follow(self._mdp, first_states, choose)

    def block_of(self, pairs: Ints) -> Ints:
        return self._blocks[self._mdp.state_of(pairs)]

    def share_out(self, schedule: Schedule) -> Schedule:
        """Share the assets that start alike in a split block among its policies, by size."""
        first_pair = schedule.first_pair
        is_shared = self.is_split[self.block_of(first_pair)]
        parts = np.flatnonzero(is_shared)
        if not len(parts):
            return schedule
        parts = parts[np.lexsort((-schedule.weight[parts], first_pair[parts]))]
        origins, first, origin = np.unique(first_pair[parts], return_index=True, return_inverse=True)
        weight = schedule.weight[parts]
        count = schedule.count[parts]
        before = np.cumsum(weight * count) - weight * count
        before -= before[first][origin]

        # The assets of an origin stand in a line, which is cut where the policies' cumulative shares fall.
        shares = self._shares[:, (np.cumsum(self.has_block) - 1)[self.block_of(origins)]]
        cuts = shares.cumsum(axis=0) / shares.sum(axis=0) * np.bincount(origin, weight * count)
        up_to_cut = np.clip(np.round((cuts[:, origin] - before) / weight), 0, count).astype(int)
        up_to_cut[-1] = count
        counts = np.diff(up_to_cut, axis=0, prepend=0)
        policy, part = np.nonzero(counts)
        courses = origin[part] * len(self.mixed) + policy
        return _reassign(schedule, parts[part], counts[policy, part], courses, self.follow(origins, self.mixed))

    def typical_prices(self) -> Floats:
        """Return a positive price for each later row: its own, or a guess at its order of size if that is more."""
        later = self.later
        own = np.abs(later.multipliers)
        sizes = np.array([np.abs(row.amounts[self._pairs]).sum() for row in later.rows])
        worth = float(np.mean(own * sizes)) or float(np.abs(self._part.cost).mean()) or 1.0
        return np.maximum(own, worth / len(own) / np.where(sizes > 0, sizes, np.inf))

    def scatter(self, count: int) -> Ints:
        """Return the optimal policies of the core at `count` random prices around the plan's, and at a few others."""
        part = self._part
        assert part.stages is not None
        later = self.later
        random = np.random.default_rng(0)
        noise = random.standard_normal((len(later.rows), count)) * np.geomspace(*_SCATTER, count)
        # Every second price vector only tightens limits, and some tighten one alone, so that an excess can be removed.
        tightening = np.array([1.0 if np.isfinite(row.upper) else -1.0 for row in later.rows])
        noise[:, 1::2] = np.abs(noise[:, 1::2]) * tightening[:, None]
        alone = np.diag(tightening)
        noise = np.hstack([noise, alone, _SCATTER[1] * alone, _SCATTER[1] * tightening[:, None]])
        count = noise.shape[1]
        prices = later.multipliers[:, None] + self.typical_prices()[:, None] * noise
        amounts = sparse.csr_array(np.column_stack([row.amounts[self._pairs] for row in later.rows]))
        transitions = part.kernel.matrix()
        values = np.zeros((part.state_count, count))
        policies = np.zeros((part.state_count, count), dtype=int)
        for first, end in reversed(list(itertools.pairwise(part.stages.tolist()))):
            pairs = slice(part.first_pair[first], part.first_pair[end])
            future = (1 - part.stop_probability[pairs, None]) * (transitions[pairs] @ values)
            q_values = part.cost[pairs, None] + amounts[pairs] @ prices + future
            starts = part.first_pair[first:end] - pairs.start
            values[first:end] = np.minimum.reduceat(q_values, starts)
            is_best = q_values == np.repeat(values[first:end], part.choices[first:end], axis=0)
            numbers = np.where(is_best, np.arange(pairs.start, pairs.stop)[:, None], part.pair_count)
            policies[first:end] = np.minimum.reduceat(numbers, starts)
        return policies.T


def _reassign(schedule: Schedule, parts: Ints, counts: Ints, courses: Ints, visits: sparse.csr_array) -> Schedule:
    """Move `counts` assets of some `parts` to new `courses`, which are rows of `visits`."""
    staying = schedule.count - np.bincount(parts, counts, len(schedule.count)).astype(int)
    return Schedule.of(
        schedule.assets,
        schedule.mdp,
        lot=np.concatenate([schedule.lot, schedule.lot[parts]]),
        count=np.concatenate([staying, counts]),
        course=np.concatenate([schedule.course, courses + schedule.visits.shape[0]]),
        visits=sparse.vstack([schedule.visits, visits], format="csr"),
    )


def _improve(schedule: Schedule, core: _Core, rows: Sequence[Row]) -> Schedule:
    """Search the core for moves that bring the schedule within the limits cheaply."""
    mdp = schedule.mdp
    block = core.block_of(schedule.first_pair)
    parts = np.random.default_rng(0).permutation(np.flatnonzero(core.has_block[block]))
    # Take one part of each course, then a second of each, and so on, with the split blocks first in each turn.
    parts = parts[np.argsort(schedule.course[parts], kind="stable")]
    turn = np.arange(len(parts)) - np.searchsorted(schedule.course[parts], schedule.course[parts])
    parts = parts[np.lexsort((~core.is_split[block[parts]], turn))[:_CORE_PARTS]]

    origins, origin = np.unique(schedule.first_pair[parts], return_inverse=True)
    policies = np.unique(np.concatenate([core.mixed, core.scatter(_PRICE_COUNT)]), axis=0)
    new_visits = core.follow(origins, policies)
    visits = sparse.vstack([new_visits, schedule.visits[schedule.course[parts]]], format="csr")
    occupation = discounted(schedule.assets, mdp, visits)
    columns = [mdp.cost, *(row.amounts for row in rows)]
    amounts = np.column_stack([occupation @ column for column in columns])

    # Each part's menu starts with its present course, and has each distinct course that follows its first pair.
    distinct = []
    for first in range(0, new_visits.shape[0], len(policies)):
        distinct.append(first + np.unique(amounts[first : first + len(policies)], axis=0, return_index=True)[1])
    menus = [np.append(new_visits.shape[0] + number, distinct[index]) for number, index in enumerate(origin)]
    course = np.concatenate(menus)
    owner = np.repeat(np.arange(len(parts)), [len(menu) for menu in menus])
    counts = np.where(course >= new_visits.shape[0], schedule.count[parts][owner], 0)

    counts = _search_locally(
        amounts=amounts[course] * schedule.weight[parts][owner, None],
        owner=owner,
        counts=counts,
        totals=np.array([schedule.total(column) for column in columns]),
        rows=rows,
        prices=core.typical_prices(),
        good_cost=schedule.cost + _CLOSE_ENOUGH * abs(schedule.cost) if len(schedule.lot) > _CORE_PARTS else -np.inf,
        most_steps=_MAX_STEPS,
    )
    return _reassign(schedule, parts[owner], counts, course, visits)


def _search_locally(
    amounts: Floats,
    owner: Ints,
    counts: Ints,
    totals: Floats,
    rows: Sequence[Row],
    prices: Floats,
    good_cost: float,
    most_steps: int,
) -> Ints:
    """Move assets until the rows are kept, and then while that saves money. The answer may still break a row.

    Each item is a course that the assets of its `owner` may take. `amounts` has its cost and then its share of each
    row, and `totals` has the same for the whole fleet. A move takes one asset to another item of the same owner.
    """
    slack = np.array([LIMIT_TOLERANCE / 2 * row.scale(0.0) for row in rows])
    lower = np.array([row.lower for row in rows]) - slack
    upper = np.array([row.upper for row in rows]) + slack
    first_item = np.searchsorted(owner, owner)
    menu_length = np.bincount(owner)[owner]

    def excess(figures: Floats) -> Floats:
        return np.maximum(np.maximum(figures[..., 1:] - upper, lower - figures[..., 1:]), 0.0)

    counts = counts.copy()
    penalties = prices.copy()
    for _ in range(most_steps):
        is_broken = excess(totals) > 0
        if clock.out_of_time() or (totals[0] <= good_cost and not is_broken.any()):
            break
        held = np.flatnonzero(counts)
        lengths = menu_length[held]
        source = np.repeat(held, lengths)
        target = join_ranges(first_item[held], lengths)
        changes = amounts[target] - amounts[source]
        excess_after = excess(totals + changes)
        if is_broken.any():
            relief = (excess(totals) - excess_after) @ penalties
            helps = relief > _LEAST_RELIEF * (excess(totals) @ penalties)
            if not helps.any():
                penalties[is_broken] *= _PENALTY_GROWTH
                continue
            move = np.flatnonzero(helps)[np.argmin(changes[helps, 0] / relief[helps])]
        else:
            savings = np.where(excess_after.any(axis=1), 0.0, -changes[:, 0])
            move = savings.argmax()
            if savings[move] <= LIMIT_TOLERANCE * abs(totals[0]):
                break
        counts[source[move]] -= 1
        counts[target[move]] += 1
        totals = totals + changes[move]
    return counts
