"""A fleet's MDP with only the states that each block can reach in each period of the plan.

Where every asset has a model of its own, a copy of every state for every asset and period would be too large, and
almost all of it would be out of reach: an asset that is 40 years old cannot be 70 within a ten-year plan. Leaving such
states out changes no value of the others.

The terminal values do need the whole model. So the blocks are taken a part at a time: each part is built in full,
solved with no limits, and then cut down.
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, compact, constant, join_ranges, pick, squeeze_constant
from lpmdp.base.clock import with_grace
from lpmdp.base.concurrency import cached_property
from lpmdp.base.memory import release_free_memory
from lpmdp.fleet.blocks import Assets, Portfolio
from lpmdp.fleet.census import Census
from lpmdp.fleet.counted_outcomes import CountedOutcomes
from lpmdp.fleet.outcomes import join_outcomes
from lpmdp.mdp.horizon import period_label
from lpmdp.mdp.kernel import SparseKernel, check_size, index_type
from lpmdp.mdp.labels import Columns, Labels
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Outcomes, OutcomeSource, StoredOutcomes, varies

# A part has about this many transition probabilities before it is cut down, which bounds the memory that it needs.
_ENTRIES_IN_PART = 500_000
# With more pairs than this, the parts that have been joined leave over 100 MB of free memory behind.
_PAIRS_WORTH_RELEASING = 1_000_000


@dataclass(frozen=True, eq=False)
class _Part:
    """What is kept of some blocks. States and pairs are numbered within the part."""

    lots: Ints
    states: Ints
    """The kept states, among all those of the blocks."""
    reached: Bools
    """By period and kept state, whether an asset can be there."""
    first_state: Ints
    by_state: dict[str, np.ndarray]
    by_pair: dict[str, np.ndarray]
    measures: dict[str, Floats]
    matrix: sparse.csr_array
    averaged: tuple[str, ...]
    sources: list[OutcomeSource]
    """The outcomes of the pairs in the plan. Each pair has a `source` and a `place` in it, in `by_pair`."""


class ReachableAssets(Assets):
    """An arrangement whose periods have only the states that can be reached in them.

    `single` has the states that can be reached in any period or just after the last. Those in which the plan can start
    come first, so that they have the same indices there as in the unrolled MDP.
    """

    def _lay_out(self, copies: int) -> None:
        with with_grace():
            self._assemble([self._cut_down(lots) for lots in self._lots_by_part()])
        if self.single.pair_count > _PAIRS_WORTH_RELEASING:
            release_free_memory()

    def _assemble(self, parts: Sequence[_Part]) -> None:
        """Number the states of all the parts, and build `single` from them."""
        reached = np.concatenate([part.reached for part in parts], axis=1)
        by_state = {name: np.concatenate([part.by_state[name] for part in parts]) for name in parts[0].by_state}

        order = np.argsort(~(reached[0] & (by_state["phase"] == 0)), kind="stable")
        self._new_state = np.argsort(order).astype(index_type(len(order)))
        self._by_state = {name: column[order] for name, column in by_state.items() if name != "choices"}
        self.block = self._by_state["block"]
        self.own_state = self._by_state["own_state"]
        self.phase = self._by_state["phase"] = squeeze_constant(self._by_state["phase"])
        self.member = self._block_member[self.block]

        self.first_state = np.zeros(len(self.lots), dtype=int)
        first_of_part = np.cumsum([0, *(len(part.states) for part in parts)])
        for part, first in zip(parts, first_of_part, strict=False):
            self.first_state[part.lots] = self._new_state[first + part.first_state]
        kept_states = [np.flatnonzero(in_period[order]) for in_period in reached]
        kept_states = [states[np.argsort(self.phase[states], kind="stable")] for states in kept_states]
        self._first_of_period = np.cumsum([0, *map(len, kept_states)])
        self._stationary = np.concatenate(kept_states, dtype=self._new_state.dtype)
        weight = self.lots.size / self.mean_size[self._lot_block]
        kept_states = np.split(self._stationary, self._first_of_period[1:-1])
        self.census = Census(self.first_state, self.lots.count, weight, self.fleet.periods, kept_states)
        self._single = self._join(parts, by_state["choices"], order)
        self._sources: list[OutcomeSource] = [
            partial(self._outcomes_in_part, source, first)
            for part, first in zip(parts, first_of_part, strict=False)
            for source in part.sources
        ]

    def _lots_by_part(self) -> Iterator[Ints]:
        """Divide the blocks into parts of about equal size, and yield the lots of each."""
        entries = np.array([member.steps * member.mdp.kernel.nonzeros for member in self.members])
        part_of_lot = (np.cumsum(entries[self._block_member]) // _ENTRIES_IN_PART)[self._lot_block]
        parts = np.unique(part_of_lot)
        for number, part in enumerate(parts, 1):
            clock.progress(f"valuing each asset: part {number} of {len(parts)}")
            clock.stop_if_out_of_time("valuing the assets at the end of the plan")
            yield np.flatnonzero(part_of_lot == part)

    @contextmanager
    def _in_full(self, lots: Ints) -> Iterator[Assets]:
        """Yield the blocks of these lots, with all their states. They cannot be used after the `with` statement."""
        portfolio = Portfolio(self.members, self.lots.take(lots), ())
        full = Assets(self.fleet, portfolio, by_size=False, block_of_lot=self._lot_block[lots])
        yield full
        # The blocks and their MDP refer to each other, so their arrays would otherwise wait for the garbage collector.
        vars(full).clear()

    def _cut_down(self, lots: Ints) -> _Part:
        with self._in_full(lots) as full:
            return self._reachable_part(lots, full)

    def _reachable_part(self, lots: Ints, full: Assets) -> _Part:
        mdp = full.single
        block = full.block + self._lot_block[lots].min()
        matrix = mdp.kernel.matrix().copy()
        matrix.eliminate_zeros()
        starts = self._is_whole[block] & (full.phase == 0)
        starts[full.first_state] = True
        reached, at_end = _reach(mdp, matrix, full.phase, starts, self._is_whole[block], self.fleet.periods)
        in_plan = np.logical_or.reduce(reached)
        is_kept = in_plan | at_end
        states = np.flatnonzero(is_kept)
        new_state = np.cumsum(is_kept) - 1

        # A state that is reached only after the plan needs just its value, and so it has no pairs in the plan. It
        # keeps one that leads back to it, since every state of an MDP must have a pair.
        is_used = mdp.per_pair(in_plan)
        is_kept_pair = is_used.copy()
        is_kept_pair[mdp.first_pair[states]] = True
        pairs = np.flatnonzero(is_kept_pair)
        unused = np.flatnonzero(~is_used[pairs])
        shape = (len(pairs), len(states))
        loops = sparse.csr_array((np.ones(len(unused)), (unused, new_state[mdp.state_of(pairs[unused])])), shape)
        moves = sparse.diags_array(is_used[pairs].astype(float)) @ matrix[pairs][:, states]

        sources, source, place = _store_outcomes(full, pairs, is_used[pairs], np.where(is_kept, new_state, -1))
        by_state = {
            "block": block,
            "phase": full.phase,
            "own_state": self._class_states(full),
            "choices": np.where(in_plan, mdp.choices, 1),
            "terminal": full.terminal,
            "catch_up_spend": full.catch_up_spend,
            "cost_if_left": full.cost_if_left,
        }
        fleet_action = np.array([self._actions.positions[name] for name in mdp.actions.texts])
        return _Part(
            lots=lots,
            states=states,
            reached=reached[:, states],
            first_state=new_state[full.first_state],
            by_state={name: column[states] for name, column in by_state.items()},
            by_pair={
                "cost": mdp.cost[pairs],
                "stop_probability": pick(mdp.stop_probability, pairs),
                "duration": squeeze_constant(mdp.duration[pairs]),
                "action": fleet_action[mdp.action_of(pairs)].astype(np.int32),
                "source": source,
                "place": place,
            },
            measures={name: _squeeze_zeros(amounts[pairs]) for name, amounts in mdp.measures.items()},
            matrix=_with_small_indices(sparse.csr_array(moves + loops)),
            averaged=mdp.averaged,
            sources=sources,
        )

    @cached_property
    def _is_whole(self) -> Bools:
        """Mark the blocks that keep every state: the first of each class, and any that has a state that those lack.

        Rules, targets and reports then know every state of the class, whether or not an asset can reach it.
        """
        is_whole = np.zeros(len(self._block_member), dtype=bool)
        known: dict[str, set[str]] = {}
        for index, block in zip(*np.unique(self._block_member, return_index=True), strict=True):
            member = self.members[index]
            names = known.setdefault(member.name, set())
            is_whole[block] = not names.issuperset(member.mdp.states.texts)
            names.update(member.mdp.states.texts)
        return is_whole

    @cached_property
    def _actions(self) -> Labels:
        members = [self.members[index] for index in np.unique(self._block_member)]
        return Labels({"action": list(dict.fromkeys(name for member in members for name in member.mdp.actions.texts))})

    @cached_property
    def _state_numbers(self) -> dict[tuple[str, str], int]:
        """A number for each class and name of a state, which all the members of the class share."""
        states = dict.fromkeys((member.name, text) for member in self.members for text in member.mdp.states.texts)
        return {state: number for number, state in enumerate(states)}

    def _class_states(self, full: Assets) -> Ints:
        numbers = np.zeros(len(full.block), dtype=int)
        for index in np.unique(full.lots.member):
            member = self.members[index]
            of_member = full.member == index
            by_own_state = np.array([self._state_numbers[member.name, text] for text in member.mdp.states.texts])
            numbers[of_member] = by_own_state[full.own_state[of_member]]
        return numbers

    def _join(self, parts: Sequence[_Part], choices: Ints, order: Ints) -> MDP:
        """Put the parts side by side, with their states in this `order`."""
        pairs = _pairs_of(np.append(0, np.cumsum(choices)), order)
        by_pair = {name: np.concatenate([part.by_pair[name] for part in parts])[pairs] for name in parts[0].by_pair}
        measures = {}
        for name in dict.fromkeys(name for part in parts for name in part.measures):
            amounts = [part.measures.get(name, constant(0, part.matrix.shape[0])) for part in parts]
            measures[name] = _squeeze_zeros(np.concatenate(amounts)[pairs])
        matrix = sparse.block_diag([part.matrix for part in parts], format="csr")[pairs]
        columns = self._new_state[matrix.indices].astype(matrix.indices.dtype)
        matrix = sparse.csr_array((matrix.data, columns, matrix.indptr), matrix.shape)
        first_source = np.cumsum([0, *(len(part.sources) for part in parts[:-1])], dtype=np.int32)
        self._source = by_pair["source"] + np.repeat(first_source, [part.matrix.shape[0] for part in parts])[pairs]
        self._place = by_pair["place"]
        return MDP(
            first_pair=np.append(0, np.cumsum(choices[order])),
            cost=by_pair["cost"],
            kernel=SparseKernel(matrix),
            stop_probability=squeeze_constant(by_pair["stop_probability"]),
            duration=squeeze_constant(by_pair["duration"]),
            measures=measures,
            states=Labels(self._labels),
            actions=self._actions,
            action=by_pair["action"],
            start=np.bincount(self.first_state, self.census.count * self.census.weight, len(self.block)),
            objective=self.fleet.objective,
            rate_factor=self.fleet.objective.stop_probability,
            averaged=tuple(dict.fromkeys(text for part in parts for text in part.averaged)),
        )

    @property
    def single(self) -> MDP:
        return self._single

    @property
    def terminal(self) -> Floats:
        return self._by_state["terminal"]

    @property
    def catch_up_spend(self) -> Floats:
        return self._by_state["catch_up_spend"]

    @property
    def cost_if_left(self) -> Floats:
        return self._by_state["cost_if_left"]

    @cached_property
    def state_names(self) -> np.ndarray:
        return np.array([text for _, text in self._state_numbers], object)[self.own_state]

    def locate(self, states: Ints) -> tuple[Ints, Ints]:
        period = np.searchsorted(self._first_of_period, states, side="right") - 1
        return period, self._stationary[states].astype(int)

    def left_at_end(self, mdp: MDP, last_pairs: Ints, amounts: Floats) -> Floats:
        # Rules and commitments may have removed pairs, so each is found again by its state and its action.
        single = self.single
        states = self._stationary[mdp.state_of(last_pairs)]
        candidates = _pairs_of(single.first_pair, states)
        choices = single.choices[states]
        is_taken = single.action_of(candidates) == np.repeat(mdp.action_of(last_pairs), choices)
        return single.kernel.take(candidates[is_taken]).spread(np.repeat(amounts, choices)[is_taken])

    # The unrolled MDP.

    @cached_property
    def _first_pair(self) -> Ints:
        return np.append(0, np.cumsum(self.single.choices[self._stationary]))

    @cached_property
    def _ends_period(self) -> Bools:
        """Whether each pair of `single` leads into the next period."""
        matrix = self.single.kernel.matrix()
        return self.phase[matrix.indices[matrix.indptr[:-1]]] <= self.single.per_pair(self.phase)

    @cached_property
    def _has_steps(self) -> bool:
        return bool(self.phase.any())

    def _unroll(self) -> MDP:
        single = self.single
        first_pair = self._first_pair
        pairs = _pairs_of(single.first_pair, self._stationary)
        last = slice(first_pair[self._first_of_period[-2]], None)
        ends_plan = self._ends_period[pairs[last]]
        cost = single.cost[pairs]
        cost[last] += ends_plan * ((1 - single.stop_probability) * single.kernel.expect(self.terminal))[pairs[last]]
        stop_probability = single.stop_probability[pairs]
        stop_probability[last][ends_plan] = 1
        changes_phase = np.flatnonzero(np.diff(self.phase[self._stationary])) + 1
        return replace(
            single,
            first_pair=first_pair,
            cost=cost,
            kernel=self._unroll_kernel(pairs),
            stop_probability=stop_probability,
            duration=pick(single.duration, pairs),
            measures={name: pick(amounts, pairs) for name, amounts in single.measures.items()},
            states=Labels(self._labels_by_period),
            action=single.action_of(pairs),
            start=np.bincount(self.first_state, self.census.count * self.census.weight, len(self._stationary)),
            stages=np.union1d(self._first_of_period, changes_phase),
            blocks=self.block.astype(index_type(len(self.block)))[self._stationary],
            by_outcome=self._outcomes,
        )

    def _unroll_kernel(self, pairs: Ints) -> SparseKernel:
        """Give each unrolled pair the row of its pair in `single`, pointed at the states of the right period."""
        matrix = self.single.kernel.matrix()
        check_size(int(np.diff(matrix.indptr)[pairs].sum()))
        rows = matrix[pairs]
        index = index_type(rows.nnz)
        columns = np.zeros(rows.nnz, dtype=index)
        for period, (first, end) in enumerate(itertools.pairwise(self._first_pair[self._first_of_period])):
            entries = slice(rows.indptr[first], rows.indptr[end])
            pair = np.repeat(np.arange(first, end), np.diff(rows.indptr[first : end + 1]))
            columns[entries] = self._next_states(period, pair, pairs[pair], rows.indices[entries])
        shape = (len(pairs), len(self._stationary))
        unrolled = sparse.csr_array((rows.data, columns, rows.indptr.astype(index)), shape)
        unrolled.sum_duplicates()
        return SparseKernel(unrolled)

    def _next_states(self, period: int, pairs: Ints, single_pairs: Ints, next_states: Ints) -> Ints:
        """Return the unrolled states to which some moves of one period lead, given the states of `single`.

        A move that ends the plan leads back to its own state, which does no harm because the process stops there.
        """
        within = self._unrolled_states(period)[next_states] if self._has_steps else -1
        if period + 1 < self.fleet.periods:
            beyond = self._unrolled_states(period + 1)[next_states]
        else:
            beyond = np.searchsorted(self._first_pair, pairs, side="right") - 1
        states = np.where(self._ends_period[single_pairs], beyond, within)
        assert states.min(initial=0) >= 0
        return states

    def _unrolled_states(self, period: int) -> Ints:
        """For each state of `single`, return its index in this period of the unrolled MDP, or −1 if it has none."""
        states = np.full(len(self.block), -1, dtype=index_type(len(self._stationary)))
        first, end = self._first_of_period[period : period + 2]
        states[self._stationary[first:end]] = np.arange(first, end)
        return states

    def _labels_by_period(self) -> Columns:
        labels = self._labels()
        states = self._stationary
        periods: list[float] = []
        for number, (first, end) in enumerate(itertools.pairwise(self._first_of_period), 1):
            for phase, count in zip(*np.unique(self.phase[states[first:end]], return_counts=True), strict=True):
                periods += [period_label(number, float(phase))] * count
        return {
            "class": np.array(labels["class"], object)[states].tolist(),
            "period": periods,
            "state": self.state_names[states].tolist(),
        }

    @cached_property
    def _committed_pairs(self) -> Bools:
        is_committed = np.zeros(self._first_pair[-1], dtype=bool)
        action_of_block = np.full((self.fleet.periods, len(self.mean_size)), -1)
        for work in self.commitments:
            action_of_block[work.period - 1, self._lot_block[work.lot]] = self._actions.positions[work.action]
        if self.commitments:
            period, states = self.locate(np.arange(len(self._stationary)))
            wanted = np.repeat(action_of_block[period, self.block[states]], self.single.choices[states])
            is_committed = self.single.action_of(_pairs_of(self.single.first_pair, states)) == wanted
        return is_committed

    @cached_property
    def committed_states(self) -> Bools:
        return np.logical_or.reduceat(self._committed_pairs, self._first_pair[:-1])

    # Outcomes, for the spread of spend and for simulation.

    def _outcomes_in_part(
        self, source: OutcomeSource, first_state: int, pairs: Ints, random: np.random.Generator | None
    ) -> Outcomes:
        """Give the outcomes of some pairs of `single` that share a source, with every measure that has amounts."""
        table = source(self._place[pairs], random)
        fixed = {
            name: amounts[pairs][table.origin]
            for name, amounts in self.single.measures.items()
            if name not in table.measures and (len(compact(amounts)) > 1 or amounts[0] != 0)
        }
        next_state = self._new_state[first_state + table.next_state].astype(int)
        return replace(table, next_state=next_state, measures={**fixed, **table.measures})

    def _outcomes(self, pairs: Ints, random: np.random.Generator | None) -> Outcomes:
        """Give the outcomes of unrolled pairs. Those that end the plan also pay the value of their next state."""
        single = self.single
        states = np.searchsorted(self._first_pair, pairs, side="right") - 1
        period, stationary = self.locate(states)
        single_pairs = single.first_pair[stationary] + pairs - self._first_pair[states]
        table = join_outcomes(self._sources, self._source[single_pairs], single_pairs, random)

        periods = np.unique(period).tolist()
        period = period[table.origin]
        single_pairs = single_pairs[table.origin]
        next_state = np.zeros(len(period), dtype=int)
        for number in periods:
            rows = period == number if len(periods) > 1 else slice(None)
            next_state[rows] = self._next_states(
                number, pairs[table.origin[rows]], single_pairs[rows], table.next_state[rows]
            )
        ends_plan = (period == self.fleet.periods - 1) & self._ends_period[single_pairs]
        value_left = (1 - single.stop_probability[single_pairs]) * self.terminal[table.next_state]
        return replace(table, next_state=next_state, cost=table.cost + ends_plan * value_left)


def _with_small_indices(matrix: sparse.csr_array) -> sparse.csr_array:
    index = index_type(matrix.nnz)
    return sparse.csr_array((matrix.data, matrix.indices.astype(index), matrix.indptr.astype(index)), matrix.shape)


def _squeeze_zeros(amounts: Floats) -> Floats:
    """Store a measure that is 0 for every pair as one number."""
    return amounts if amounts.any() else constant(0, len(amounts))


def _store_outcomes(
    full: Assets, pairs: Ints, is_used: Bools, new_state: Ints
) -> tuple[list[OutcomeSource], Ints, Ints]:
    """Store the outcomes of those `pairs` that are used. `new_state` renumbers the states, with −1 for any left out.

    Return the sources, and for each pair its source and its place there.
    """
    is_counted = full.mark_pairs(lambda member: member.stack is not None)[pairs]
    counted = np.flatnonzero(is_used & is_counted)
    listed = np.flatnonzero(is_used & ~is_counted)
    new_state = new_state.astype(np.int32)
    sources: list[OutcomeSource] = []
    source = np.zeros(len(pairs), dtype=np.int32)
    place = np.zeros(len(pairs), dtype=np.int32)
    if len(counted):
        table = full.single.outcomes(pairs[counted])
        is_repaired = full.mark_pairs(lambda member: False if member.is_repaired is None else member.is_repaired)
        table = replace(table, next_state=new_state[table.next_state])
        place[counted] = np.arange(len(counted))
        sources.append(CountedOutcomes(table, is_repaired[pairs[counted]]))
    if len(listed):
        table = full.single.outcomes(pairs[listed])
        possible = (table.probability > 0) & (new_state[table.next_state] >= 0)
        origin = table.origin[possible]
        measures = {name: amounts[possible] for name, amounts in table.measures.items()}
        measures = {name: amounts for name, amounts in measures.items() if varies(origin, amounts)}
        next_state = new_state[table.next_state[possible]]
        kept = Outcomes(origin, table.probability[possible], next_state, table.cost[possible], measures)
        source[listed] = len(sources)
        place[listed] = np.arange(len(listed))
        sources.append(StoredOutcomes(kept))
    return sources, source, place


def _pairs_of(first_pair: Ints, states: Ints) -> Ints:
    """Return all the pairs of these states, in their order."""
    choices = first_pair[states + 1] - first_pair[states]
    return join_ranges(first_pair[states], choices)


def _reach(
    mdp: MDP, matrix: sparse.csr_array, phase: Floats, starts: Bools, always: Bools, periods: int
) -> tuple[Bools, Bools]:
    """Mark the states that some policy can reach from `starts` in each period, and just after the last.

    The states in `always` count as reached in every period.
    """
    moves = (np.ones(matrix.nnz), matrix.indices, matrix.indptr[mdp.first_pair])
    leads_to = sparse.csr_array(moves, (mdp.state_count, mdp.state_count)).T
    steps = [phase == fraction for fraction in np.unique(phase)]
    reached = np.zeros((periods, mdp.state_count), dtype=bool)
    for in_period in reached:
        in_period |= starts | always
        starts = np.zeros(mdp.state_count, dtype=bool)
        for at_step in steps:
            following = leads_to @ (in_period & at_step).astype(float) > 0
            in_period |= following & ~steps[0]
            starts |= following & steps[0]
    return reached, starts
